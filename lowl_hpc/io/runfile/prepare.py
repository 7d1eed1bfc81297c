"""The [prepare] section."""

from dataclasses import dataclass

from lowl_hpc.io.runfile.data import BeamSection
from lowl_hpc.io.runfile.limits import Multipole, NonNegative, Nside


@dataclass(frozen=True)
class PrepareSection:
    nside: Nside | None = None
    lmax: Multipole | None = None
    beam: BeamSection | None = None
    regularize: NonNegative | tuple[NonNegative, NonNegative] | None = None
