import numpy as np
import pytest
from numpy.testing import assert_allclose

from lowl_hpc.sky.dataset import DataSet
from lowl_hpc.sky.simulate import simulate
from tests.support import plain
from tests.support.sky import toy_data, toy_spectra

SPECTRA = toy_spectra(8, parity_odd=True)


@pytest.mark.parametrize("dense", [False, True])
def test_maps_have_the_plain_covariance(dense):
    data, count = toy_data(nside=2, dense=dense), 4000
    root = np.linalg.cholesky(plain.signal(data, SPECTRA) + plain.noise(data))
    white = np.linalg.solve(root, data.footprint.pack(simulate(data, SPECTRA, count)).T)
    errors = (white @ white.T / count - np.eye(len(root))) * np.sqrt(count / (1 + np.eye(len(root))))
    assert np.abs(errors).max() < 4.7 and abs(errors.std() - 1) < 0.04


@pytest.mark.mpi
def test_a_map_depends_only_on_its_seeds_and_number(engine):
    data = toy_data(dense=True)
    whole = simulate(data, SPECTRA, 9, seed=4)
    assert_allclose(simulate(data, SPECTRA, 7, seed=4, first=2, comm=engine), whole[2:], rtol=0, atol=1e-11)
    parts = simulate(data, SPECTRA, 9, seed=4, noise=False), simulate(data, None, 9, noise_seed=4)
    assert_allclose(data.footprint.pack(sum(parts)), data.footprint.pack(whole), rtol=0, atol=1e-11)


def test_singular_noise_can_be_drawn():
    stripe = np.linspace(1, 2, 12)
    data = DataSet.from_arrays(fields="T", nside=1, beam=np.ones(3), noise_covariance=np.outer(stripe, stripe))
    amplitudes = simulate(data, None, 500)[:, 0] / stripe
    assert np.ptp(amplitudes, axis=1).max() < 1e-3 and abs(amplitudes.std() - 1) < 0.1
