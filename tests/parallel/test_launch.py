"""How a job starts and ends on real ranks, and how it shares out its cores."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from lowl_hpc.parallel import resources
from tests.support.command import launcher, refusal

# The last rank fails while the others wait for it in a collective.
FAILING = """
import os, sys
from lowl_hpc.cli import main
from lowl_hpc.errors import InputError

def run(command, words, comm, stop):
    if comm.rank == comm.size - 1:
        {failure}
    comm.barrier()
    print("went on")

main._run = run
main.main(["qml"])
"""


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("ranks", "failure", "status", "words"),
    [
        (2, "raise InputError('a bad file')", 2, "error: a bad file"),
        (3, "raise MemoryError('9 GB')", 1, "error: out of memory"),
        (4, "1 / 0", 1, "ZeroDivisionError"),
        (2, "os.kill(os.getpid(), 9)", None, ""),
    ],
)
def test_a_failure_on_one_rank_ends_them_all(ranks, failure, status, words):
    line = [*launcher(ranks), sys.executable, "-c", FAILING.format(failure=failure)]
    result = subprocess.run(line, capture_output=True, text=True, timeout=300, stdin=subprocess.DEVNULL)
    assert "went on" not in result.stdout
    if status is None:
        assert result.returncode not in (0, 2, 75)
    else:
        assert result.returncode == status and result.stderr.count(words) == 1, result.stderr


@pytest.mark.ranks
def test_ranks_that_mpi_does_not_see_give_a_message():
    assert "launcher started 2 ranks" in refusal(
        "qml", "run.toml", env={"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0"}
    )


@pytest.mark.ranks
def test_mpich_under_open_mpi_s_launcher_gives_a_message():
    if not (mpich := Path(sys.prefix, "lib/libmpi.so.12")).exists():
        pytest.skip("needs the MPICH of .[local]")
    variables = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0", "MPI4PY_LIBMPI": str(mpich)}
    assert "the launcher is Open MPI's" in refusal("qml", "run.toml", env=variables)


@pytest.mark.parametrize(
    ("ranks", "bound", "variables", "threads"),
    [
        (1, False, {}, 16),
        (3, False, {}, 5),
        (32, False, {}, 1),
        (2, True, {}, 2),
        (2, False, {"SLURM_CPUS_ON_NODE": "4"}, 2),
        (2, False, {"SLURM_CPUS_PER_TASK": "3"}, 3),
        (1, False, {"OMP_NUM_THREADS": "4,2"}, 4),
    ],
)
def test_threads_follow_the_cores_of_the_job(ranks, bound, variables, threads, monkeypatch):
    cores = [{2 * rank, 2 * rank + 1} if bound else set(range(16)) for rank in range(ranks)]
    monkeypatch.setattr(resources, "_affinity", lambda: cores[0])
    monkeypatch.setattr(resources, "_cpu_quotas", list)
    monkeypatch.setattr(resources.os, "environ", variables)
    assert (
        resources.thread_share(SimpleNamespace(node=SimpleNamespace(size=ranks, allgather=lambda _: cores))) == threads
    )
