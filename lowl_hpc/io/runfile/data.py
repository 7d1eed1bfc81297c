"""The sections that describe a data set: [data], [noise], [beam] and [model]."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from lowl_hpc.io.runfile.limits import Multipole, NonNegative, Nside


@dataclass(frozen=True)
class DataSection:
    maps: tuple[Path, ...] | None = None
    fields: str | None = None
    nside: Nside | None = None
    mask: Path | None = None
    mask_t: Path | None = None
    mask_p: Path | None = None
    unit: str | None = None


@dataclass(frozen=True)
class NoiseSection:
    rms: NonNegative | tuple[NonNegative, NonNegative] | Path | None = None
    covariance: Path | None = None
    unit: str | None = None
    ordering: Literal["RING", "NESTED", "NEST"] | None = None
    inverse: bool | None = None


@dataclass(frozen=True)
class BeamShape:
    fwhm_arcmin: NonNegative | None = None
    cosine: tuple[NonNegative, NonNegative] | None = None
    file: Path | None = None
    pixel_window: bool | None = None


@dataclass(frozen=True)
class BeamSection(BeamShape):
    t: BeamShape | None = None
    p: BeamShape | None = None


@dataclass(frozen=True)
class ModelSection:
    fiducial: Path | None = None
    lmax: Multipole | None = None
    marginalize: tuple[Literal["monopole", "dipole"] | Path, ...] = ()
