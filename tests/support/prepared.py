"""Small helpers for the tests of `prepare`."""

import healpy as hp
import numpy as np

from lowl_hpc.parallel.engine import as_engine
from lowl_hpc.parallel.matrix import Matrix


def beam_of(fwhm_degrees, lmax):
    return hp.gauss_beam(np.radians(fwhm_degrees), lmax, pol=True).T[:2]


def rows_of_fields(fields):
    return ["TQU".index(field) for field in fields]


def noise_of(prepared, engine=None):
    matrix = Matrix.zeros(as_engine(engine).grid, (prepared.data.footprint.size,) * 2)
    prepared.data.noise.add_to(matrix)
    return matrix.gather()
