"""The two Blackwell-Rao methods, from the run's Gibbs chains."""

from lowl_hpc.cli import gibbs
from lowl_hpc.cli.job import Job, Recipe
from lowl_hpc.likelihoods.base import Likelihood
from lowl_hpc.likelihoods.blackwell_rao import BlackwellRao
from lowl_hpc.likelihoods.gaussianized_br import GaussianizedBlackwellRao, require_one_spectrum


def recipe(job: Job, method: str) -> Recipe[Likelihood]:
    if method == "gaussianized-br":
        require_one_spectrum(job.variation, job.run.gibbs.bins)
        return Recipe(gibbs.inputs(job), lambda: GaussianizedBlackwellRao.from_chains(gibbs.chains_of(job)))
    return Recipe(
        gibbs.inputs(job), lambda: BlackwellRao.from_chains(gibbs.chains_of(job), data=job.data, comm=job.engine)
    )
