"""Small made-up skies and data sets."""

import healpy as hp
import numpy as np

from lowl_hpc.sky.dataset import DataSet
from tests.support import plain


def toy_spectra(lmax, parity_odd=False):
    """C_l (6, lmax + 1) of about the CMB's size, with a BB large enough to measure."""
    ell = np.arange(2, lmax + 1)
    cl = np.zeros((6, lmax + 1))
    cl[:3, 2:] = np.array([1000 + 0 * ell, 0.04 / (1 + (ell / 6) ** 2) + 0.002, 0.002 + 0 * ell])
    cl[:3, 2:] *= 2 * np.pi / (ell * (ell + 1))
    cl[3] = 0.4 * np.sqrt(cl[0] * cl[1])
    if parity_odd:
        cl[4], cl[5] = -0.2 * np.sqrt(cl[0] * cl[2]), 0.15 * np.sqrt(cl[1] * cl[2])
    return cl


def ragged_mask(nside, kept, seed):
    """Keeps the fraction `kept` of the sky, outside a band with a rough edge."""
    z = hp.pix2vec(nside, np.arange(12 * nside**2))[2]
    height = np.abs(z) + 0.1 * np.random.default_rng(seed).standard_normal(z.size)
    return height >= np.quantile(height, 1 - kept)


def toy_data(
    fields="TQU",
    nside=4,
    lmax=8,
    *,
    cl=None,
    count=2,
    kept=0.8,
    rms=(2.0, 0.05),
    dense=False,
    marginalize=(),
    seed=1,
):
    """A data set with ragged masks and uneven noise, and maps drawn from the plain covariance."""
    rng, npix = np.random.default_rng(seed), 12 * nside**2
    level = np.array([rms[field != "T"] for field in fields])[:, None] * rng.uniform(0.7, 1.4, (len(fields), npix))
    correlated = rng.standard_normal((level.size, 20)) * level.reshape(-1, 1) / 4
    options = {
        "fields": fields,
        "beam": hp.gauss_beam(np.radians(55 / nside), lmax, pol=True).T[:2] * [[1.0], [0.9]],
        "mask_t": ragged_mask(nside, kept, seed),
        "mask_p": ragged_mask(nside, kept**1.5, seed + 100),
        "noise_rms": level,
        "noise_covariance": correlated @ correlated.T if dense else None,
        "marginalize": marginalize,
    }
    empty = DataSet.from_arrays(nside=nside, **options)
    covariance = plain.signal(empty, toy_spectra(lmax) if cl is None else cl) + plain.noise(empty)
    vectors = rng.standard_normal((count, len(covariance))) @ np.linalg.cholesky(covariance).T
    return DataSet.from_arrays(empty.footprint.unpack(vectors), **options)
