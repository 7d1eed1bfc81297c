"""Whole-sky spectra, whose distribution is known in closed form."""

import numpy as np

from lowl_hpc.sky.spectra import from_matrices, rows_of, spectra_of, to_matrices


def mode_counts(cl):
    return 2 * np.arange(2, cl.shape[1]) + 1


def draw(cl, modes, count, rng):
    """Measured spectra (count, spectra of `modes`, l from 2)."""
    matrices = []
    for matrix, size in zip(to_matrices(cl, modes)[2:], mode_counts(cl), strict=True):
        alm = rng.standard_normal((count, size, len(modes))) @ np.linalg.cholesky(matrix).T
        matrices.append(alm.mT @ alm / size)
    return from_matrices(np.stack(matrices, axis=1), modes)[:, rows_of(spectra_of(modes))]


def log_density(measured, cl, modes):
    from scipy.stats import wishart

    full = np.zeros((len(measured), 6, measured.shape[-1]))
    full[:, rows_of(spectra_of(modes))] = measured
    terms = zip(
        to_matrices(full, modes).transpose(1, 2, 3, 0), mode_counts(cl), to_matrices(cl, modes)[2:], strict=True
    )
    return sum(wishart.logpdf(values, size, matrix / size) for values, size, matrix in terms)


def covariance(cl, modes):
    def element(a, b):
        return to_matrices(cl, modes)[2:, modes.index(a), modes.index(b)]

    names = spectra_of(modes)
    return np.block(
        [
            [
                np.diag((element(a, c) * element(b, d) + element(a, d) * element(b, c)) / mode_counts(cl))
                for c, d in names
            ]
            for a, b in names
        ]
    )
