"""The scripts of jobs/ and of `lowl plan`, on the SLURM that with_slurm.sh starts: `make test-slurm`."""

import os
import subprocess
import time
from pathlib import Path

import pytest

from tests.support.command import lowl
from tests.support.small_run import assert_same_result, small_run

pytestmark = [pytest.mark.slow, pytest.mark.skipif("LOWL_TEST_SLURM" not in os.environ, reason="`make test-slurm`")]

JOBS = Path(__file__).resolve().parents[2] / "jobs"
LAUNCHES = {"srun": {}, "mpirun": {"LOWL_LAUNCH": "mpirun"}}

# Some seconds of sampling, so that a signal finds it under way.
LONG = "gibbs.burn_in=1000"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return small_run(tmp_path_factory.mktemp("run"))


@pytest.fixture(scope="module")
def long_chains(path):
    lowl("gibbs", path, "--set", LONG, settings={"output": path.parent / "long"})
    return path.parent / "long/gibbs.h5"


def slurm(*words, env=None):
    line = list(map(str, words))
    return subprocess.run(line, check=True, stdout=subprocess.PIPE, text=True, env=os.environ | (env or {})).stdout


class Submitted:
    def __init__(self, folder, *words, env=None):
        self._folder = folder
        self.number = slurm("sbatch", "--parsable", f"--chdir={folder}", *words, env=env).strip()

    @property
    def text(self):
        return "".join(log.read_text() for log in self._folder.rglob(f"slurm-{self.number}[._]*"))

    def field(self, name):
        return slurm("scontrol", "show", "job", self.number).partition(f" {name}=")[2].split()[0]

    def wait_until(self, condition):
        for _ in range(1200):
            ended = self.field("JobState") in ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")
            if condition():
                return
            assert not ended, self.text
            time.sleep(0.25)
        slurm("scancel", self.number)
        pytest.fail(self.text)

    def ends(self, state="COMPLETED"):
        self.wait_until(lambda: self.field("JobState") == state)


@pytest.mark.parametrize("launch", LAUNCHES)
def test_one_factorisation_on_every_core(launch, path, tmp_path):
    words = ["--ntasks=2", JOBS / "factorise.sbatch", "qml", path, "--set", "output=out"]
    job = Submitted(tmp_path, *words, env=LAUNCHES[launch])
    job.ends()
    assert "2 rank(s), each with 1 thread(s)" in job.text
    lowl("qml", path, settings={"output": tmp_path / "plain"})
    assert_same_result(tmp_path / "out/qml.h5", tmp_path / "plain/qml.h5")


def test_bad_input_fails_the_job_and_is_not_requeued(path, tmp_path):
    job = Submitted(tmp_path, "--ntasks=2", JOBS / "requeue.sbatch", "qml", path, "--set", "qml.lmax=99")
    job.ends("FAILED")
    assert job.field("ExitCode") == "2:0" and job.text.count("error: qml.lmax") == 1


@pytest.mark.parametrize(
    ("command", "each", "product"), [("simulate", 30, "simulations.npy"), ("gibbs", 1, "gibbs.h5")]
)
def test_an_array_and_its_merge_equal_one_run(command, each, product, path, tmp_path):
    array = Submitted(tmp_path, "--array=0-1", JOBS / "array.sbatch", command, path, "out", each)
    after = [f"--dependency=afterok:{array.number}", "--kill-on-invalid-dep=yes"]
    Submitted(tmp_path, *after, JOBS / "merge.sbatch", path, "out").ends()
    lowl(command, path, settings={"output": tmp_path / "plain"})
    assert_same_result(tmp_path / "out" / product, tmp_path / "plain" / product)


@pytest.mark.parametrize("launch", [*LAUNCHES, "plan"])
def test_a_signalled_job_is_requeued_and_finishes(launch, path, long_chains, tmp_path):
    settings = ["--set", LONG, f"output={tmp_path / 'out'}"]
    if launch == "plan":
        lowl("plan", path, "--command=gibbs", "--ranks=2", "--cores=2", *settings)
        job = Submitted(tmp_path, tmp_path / "out/job.sbatch")
    else:
        job = Submitted(tmp_path, "--ntasks=2", JOBS / "requeue.sbatch", "gibbs", path, *settings, env=LAUNCHES[launch])
    job.wait_until(lambda: "Gibbs steps" in job.text)
    slurm("scancel", "--batch", "--signal=USR1", job.number)
    job.wait_until(lambda: job.field("JobState") == "PENDING")
    job.ends()
    assert job.field("Restarts") == "1"
    assert job.text.count("stopped by a signal") == 1 and "gibbs.chains.h5" in job.text
    assert_same_result(tmp_path / "out/gibbs.h5", long_chains)


@pytest.mark.parametrize("launch", LAUNCHES)
def test_a_cancelled_job_saves_and_stays_cancelled(launch, path, tmp_path):
    words = ["--ntasks=2", JOBS / "requeue.sbatch", "gibbs", path, "--set", "gibbs.burn_in=100000", "output=out"]
    job = Submitted(tmp_path, *words, env=LAUNCHES[launch])
    job.wait_until(lambda: "Gibbs steps" in job.text)
    slurm("scancel", job.number)
    job.ends("CANCELLED")
    assert job.field("Restarts") == "0"
    assert (tmp_path / "out/checkpoints/gibbs.chains.h5").exists(), job.text
