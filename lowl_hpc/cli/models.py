"""The models that a run evaluates, and the summary of their ln L."""

import logging
from pathlib import Path

from lowl_hpc.cli.job import Job
from lowl_hpc.io import inputs
from lowl_hpc.io.products import read_product
from lowl_hpc.io.runfile import required
from lowl_hpc.sky.models import Models

log = logging.getLogger(__name__)


def read_models(job: Job) -> Models:
    """The run's models, up to the last varied multipole; the fiducial alone where it names none."""
    if job.run.likelihood.models is None:
        return Models(job.fiducial[None, :, : job.variation.lmax + 1], {})
    return inputs.read_models(required(job.run.likelihood.models, "likelihood.models"), job.variation, job.comm)


def report(job: Job, path: Path) -> None:
    loglike = read_product(path, ["loglike"])["loglike"]
    log.info("best model for the first map: %d, with ln L = %.6f", loglike[:, 0].argmax(), loglike[:, 0].max())
