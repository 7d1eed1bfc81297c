"""The forms in which a caller may give a model's spectra."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from lowl_hpc.arrays import Floats
from lowl_hpc.errors import InputError
from lowl_hpc.sky.spectra import SPECTRA, Variation

Theory = ArrayLike | Mapping[str, ArrayLike]


def as_spectra(cl: Theory, variation: Variation) -> Floats:
    """`cl` as finite C_l in µK², (6, l) or (models, 6, l), that reach the last varied multipole."""
    spectra = np.asarray(cl, dtype=float)
    if spectra.ndim not in (2, 3) or spectra.shape[-2] != len(SPECTRA):
        raise InputError(f"the model has shape {spectra.shape}, not (6, l from 0) or (models, 6, l from 0)")
    if spectra.shape[-1] <= variation.lmax:
        raise InputError(f"the model stops at l = {spectra.shape[-1] - 1}, short of lmax = {variation.lmax}")
    if not np.isfinite(spectra[..., 2:]).all():
        raise InputError("the model holds a NaN or an infinity")
    return spectra
