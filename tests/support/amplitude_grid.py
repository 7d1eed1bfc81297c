"""Many small skies and a grid of amplitudes, on which to compare a likelihood with the exact one."""

from functools import cache

import numpy as np

import lowl_hpc
from lowl_hpc.sky.spectra import SPECTRA, rows_of
from tests.support.sky import ragged_mask, toy_spectra

FIDUCIAL = toy_spectra(9)
AMPLITUDES = np.linspace(0.35, 2.6, 46)


def models_of(vary, amplitudes=AMPLITUDES):
    models = np.tile(FIDUCIAL, (len(amplitudes), 1, 1))
    models[:, rows_of(vary or SPECTRA)] *= np.reshape(amplitudes, (-1, 1, 1))
    return models


@cache
def observed(fields, kept, rms=0.05, count=600, noise_seed=1):
    """The same skies in every call."""
    mask = ragged_mask(4, kept, 1)
    beam = lowl_hpc.gaussian_beam(800, 9)
    data = lowl_hpc.DataSet.from_arrays(fields=fields, nside=4, beam=beam, mask_t=mask, mask_p=mask, noise_rms=[3, rms])
    return data.with_maps(lowl_hpc.simulate(data, FIDUCIAL, count, seed=7, noise_seed=noise_seed))


def posterior(loglike):
    """The mean and the width for each map."""
    weights = np.exp(loglike - loglike.max(axis=0))
    weights /= weights.sum(axis=0)
    mean = AMPLITUDES @ weights
    return mean, np.sqrt(AMPLITUDES**2 @ weights - mean**2)


def compare(loglike, exact):
    """The mean shift and its scatter, in σ, and the ratio of widths."""
    (mean, width), (exact_mean, exact_width) = posterior(loglike), posterior(exact)
    shifts = (mean - exact_mean) / exact_width.mean()
    return shifts.mean(), shifts.std(), width.mean() / exact_width.mean()
