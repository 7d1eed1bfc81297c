"""Finding ScaLAPACK, as a user meets it."""

import ctypes.util
import os
import subprocess
import sys

import pytest

from tests.support.command import launcher, lowl, refusal
from tests.support.toy_run import toy_run

pytestmark = pytest.mark.ranks


def uses_open_mpi():
    version = subprocess.run([launcher(2)[0], "--version"], capture_output=True, text=True).stdout
    return "Open MPI" in version or "OpenRTE" in version


def test_the_scalapack_of_the_launchers_mpi_is_found(tmp_path):
    log = lowl("likelihood", toy_run(tmp_path), ranks=2, settings={"parallel.threads": 2}).stdout
    (line,) = [line for line in log.splitlines() if line.startswith("ScaLAPACK")]
    assert ("Open MPI" in line) == uses_open_mpi()
    if uses_open_mpi() and ctypes.util.find_library("scalapack-openmpi"):
        assert "libscalapack-openmpi" in line


@pytest.mark.parametrize("library", ["libscalapack-of-nobody.so", "libm.so.6"])
def test_a_missing_scalapack_says_what_to_install(tmp_path, library):
    message = refusal("likelihood", toy_run(tmp_path), ranks=2, env={"LOWL_SCALAPACK": library})
    assert library in message and "pip install" in message


def test_a_scalapack_for_another_mpi_is_refused(tmp_path):
    other = ctypes.util.find_library("scalapack-mpich" if uses_open_mpi() else "scalapack-openmpi")
    if other is None:
        pytest.skip("no ScaLAPACK for another MPI is installed")
    assert "another MPI" in refusal("likelihood", toy_run(tmp_path), ranks=2, env={"LOWL_SCALAPACK": other})


def test_one_process_needs_no_mpi(tmp_path):
    broken = {"MPI4PY_LIBMPI": "libmpi-of-nobody.so", "LOWL_SCALAPACK": "libscalapack-of-nobody.so"}
    lowl("likelihood", toy_run(tmp_path), env=broken)
    assert "cannot load an MPI" in refusal("likelihood", toy_run(tmp_path), ranks=2, env=broken)


@pytest.mark.slow
def test_sizes_past_32_bits():
    """A matrix of more than 2³¹ elements, of which few pages are touched, and messages of more than 2 GiB."""
    script = """
import numpy as np
from lowl_hpc.parallel.algebra import Cholesky
from lowl_hpc.parallel.grid import Grid
from lowl_hpc.parallel.launch import world
from lowl_hpc.parallel.matrix import Matrix

np._core.multiarray._set_madvise_hugepage(False)
comm, n = world(), 47_000
matrix = Matrix.zeros(Grid.of(comm), (n, n))
matrix.add_diagonal(np.arange(1.0, n + 1))
vectors = Matrix.from_array(matrix.grid, np.ones((n, 2)))
assert np.allclose(Cholesky(matrix).solve_lower(vectors).gather()[:, 1], 1 / np.arange(1.0, n + 1))
assert matrix.take(np.array([n - 1]), np.array([n - 1])).gather().item() == n
del matrix
large = np.ones(2**28 + 5)
assert (comm.sum(large) == 2).all()
assert (comm.bcast(large if comm.is_root else None)[-9:] == 2).all()
"""
    subprocess.run([*launcher(2), sys.executable, "-c", script], check=True, env=os.environ, timeout=900)
