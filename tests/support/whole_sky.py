"""Whole-sky maps and spectra whose harmonics are known, and the closed form of their likelihood."""

import healpy as hp
import numpy as np

from tests.support.plain import SPECTRA

PAIRS = [["TEB".index(mode) for mode in name] for name in SPECTRA]


def matrix(cl):
    """Six spectra at one multipole, as a 3×3 matrix."""
    return np.asarray(cl)[[[0, 3, 4], [3, 1, 5], [4, 5, 2]]]


def drawn_spectra(total, count, seed=0):
    """(count, 6, l): the spectra of 2l + 1 Gaussian modes at each multipole."""
    rng, spectra = np.random.default_rng(seed), np.zeros((count, *total.shape))
    for ell in range(2, total.shape[1]):
        modes = rng.multivariate_normal(np.zeros(3), matrix(total[:, ell]), (count, 2 * ell + 1), method="eigh")
        spectra[:, :, ell] = np.transpose([np.mean(modes[..., a] * modes[..., b], axis=1) for a, b in PAIRS])
    return spectra


def band_limited_maps(total, nside, count, seed=0):
    """TQU maps (count, 3, npix) drawn from `total`, and the spectra (count, 6, l) of their own harmonics."""
    rng, lmax = np.random.default_rng(seed), total.shape[1] - 1
    ell, m = hp.Alm.getlm(lmax)
    roots = np.array([np.linalg.cholesky(matrix(cl)) if cl.any() else np.zeros((3, 3)) for cl in total.T])
    maps, spectra = [], []
    for real, imaginary in rng.standard_normal((count, 2, 3, len(ell))):
        white = np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2))
        alm = np.einsum("iab,bi->ai", roots[ell], white, order="C")
        maps.append(hp.alm2map(alm, nside, lmax=lmax, pol=True))
        spectra.append([hp.alm2cl(alm[a], alm[b]) for a, b in PAIRS])
    return np.array(maps), np.array(spectra)


def observed(cl, beam, rms, nside):
    """The power in maps with this beam (2, l) and white noise (T, P) per pixel."""
    beams = beam[[0, 1, 1]]
    total = cl * np.array([beams[a] * beams[b] for a, b in PAIRS])
    total[:3, 2:] += np.array(rms)[[0, 1, 1], None] ** 2 * 4 * np.pi / (12 * nside**2)
    return total


def wishart(measured, total, modes, multipoles):
    """ln L (maps,) of the fields `modes`, up to a constant."""
    kept, result = np.ix_(*[["TEB".index(mode) for mode in modes]] * 2), np.zeros(len(measured))
    for ell in multipoles:
        model = matrix(total[:, ell])[kept]
        traces = [np.trace(np.linalg.solve(model, matrix(cl[:, ell])[kept])) for cl in measured]
        result -= (ell + 0.5) * (np.array(traces) + np.linalg.slogdet(model)[1])
    return result
