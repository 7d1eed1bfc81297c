import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lowl_hpc._ext import covariance_baseline
from lowl_hpc.operators.covariance import covariance
from lowl_hpc.sky.dataset import DataSet
from tests.support import plain
from tests.support.sky import toy_data, toy_spectra


def assert_close_to_diagonal(found, expected, tolerance):
    sigma = np.sqrt(np.diag(expected))
    assert np.abs((found - expected) / np.outer(sigma, sigma)).max() < tolerance


@pytest.mark.mpi
@pytest.mark.parametrize("fields", ["T", "QU", "TQU"])
@pytest.mark.parametrize("dense", [False, True])
def test_matches_the_plain_calculation(engine, fields, dense):
    data, cl = toy_data(fields, dense=dense), toy_spectra(8, parity_odd=True)
    found = covariance(data, cl, comm=engine).gather()
    assert_close_to_diagonal(found, plain.signal(data, cl) + plain.noise(data), 1e-13)
    assert (found == found.T).all()


def test_the_kernel_for_older_cpus_agrees(monkeypatch):
    monkeypatch.setattr(covariance_baseline, "has_avx2", lambda: False)
    data, cl = toy_data(), toy_spectra(8, parity_odd=True)
    assert_close_to_diagonal(covariance(data, cl).gather(), plain.signal(data, cl) + plain.noise(data), 1e-13)


def test_stays_accurate_to_four_nside_with_coincident_and_antipodal_pairs():
    """A column of S is the map of Λ Yᵀ applied to one pixel, which healpy's transforms give."""
    nside, lmax, npix = 64, 256, 12 * 64**2
    pixels = np.array([0, 1, 2, 5, 4000, 4001, npix // 2, npix // 2 + 1])
    mask = np.zeros(npix)
    mask[pixels] = mask[hp.vec2pix(nside, *-np.array(hp.pix2vec(nside, pixels)))] = 1
    data = DataSet.from_arrays(fields="TQU", nside=nside, beam=np.ones(lmax + 1), mask_t=mask, mask_p=mask)
    signal = np.array([[1.0, 0.3, -0.2], [0.3, 0.8, 0.1], [-0.2, 0.1, 0.5]])
    cl = np.outer(signal[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]], np.arange(lmax + 1) >= 2)
    found = covariance(data, cl).gather()
    for column in range(0, data.footprint.size, 5):
        unit = data.footprint.unpack(np.eye(data.footprint.size)[column])
        alm = signal @ hp.map2alm(unit, lmax=lmax, iter=0) * npix / (4 * np.pi) * (hp.Alm.getlm(lmax)[0] >= 2)
        expected = data.footprint.pack(hp.alm2map(alm, nside, lmax=lmax))
        assert_allclose(found[:, column], expected, rtol=0, atol=1e-10 * found[column, column])


@given(seed=st.integers(0, 2**32), nside=st.sampled_from([1, 2, 3]), lmax=st.integers(2, 6))
def test_any_masks_beams_and_spectra(seed, nside, lmax):
    rng = np.random.default_rng(seed)
    masks = rng.random((2, 12 * nside**2)) < rng.random((2, 1))
    masks[:, 3] = True
    data = DataSet.from_arrays(
        fields="TQU", nside=nside, beam=rng.random((2, lmax + 1)), mask_t=masks[0], mask_p=masks[1]
    )
    roots = rng.standard_normal((lmax + 1, 3, 3))
    cl = (roots @ roots.mT)[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]].T
    assert_close_to_diagonal(covariance(data, cl).gather(), plain.signal(data, cl), 1e-12)
