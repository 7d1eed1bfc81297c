"""The [gibbs] section."""

from dataclasses import dataclass

from lowl_hpc.io.runfile.limits import Count, CountOrZero, Seed


@dataclass(frozen=True)
class GibbsSection:
    chains: Count = 4
    samples: Count = 2000
    burn_in: CountOrZero = 200
    seed: Seed = 1
