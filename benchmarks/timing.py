"""Clocks and yardsticks. Times are quoted against bare LAPACK in the same run, since machines are noisy."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.linalg import lapack


def best_of(repeats: int, work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def lapack_seconds(n: int, repeats: int, invert: bool = False) -> tuple[float, float]:
    """The best times of dpotrf, and of dpotrf then dpotri, on all cores."""
    times = []
    for _ in range(repeats):
        matrix = np.full((n, n), 0.5, order="F")
        matrix[np.diag_indices(n)] = 2
        start = time.perf_counter()
        lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
        factorised = time.perf_counter()
        if invert:
            lapack.dpotri(matrix, lower=1, overwrite_c=1)
        times.append((factorised - start, time.perf_counter() - start))
    return min(first for first, _ in times), min(both for _, both in times)


@dataclass(frozen=True)
class Measured:
    seconds: float
    gigabytes: float  # the peak resident memory of the largest process
    log: str


# A fresh interpreter starts the command, since a child's peak memory begins at its parent's.
_WATCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:])
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def measure(command: list[str], cwd: Path | None = None) -> Measured:
    done = subprocess.run([sys.executable, "-c", _WATCHER, *command], capture_output=True, text=True, cwd=cwd)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}")
    *log, last = done.stdout.splitlines()
    seconds, kibibytes = map(float, last.split())
    return Measured(seconds, kibibytes * 1024 / 1e9, "\n".join(log))


def lowl(command: str, run: Path, *settings: str, ranks: int = 1, keep: Path | None = None) -> Measured:
    """A whole command from nothing, in a fresh output folder, which moves to `keep` if that is given."""
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    launcher = [str(mpirun), "-n", str(ranks)] if ranks > 1 else []
    with tempfile.TemporaryDirectory(dir=run.parent) as folder:
        overrides = [f"--set={setting}" for setting in (*settings, f"output={folder}/out")]
        measured = measure([*launcher, sys.executable, "-m", "lowl_hpc", command, str(run), *overrides])
        if keep:
            shutil.rmtree(keep, ignore_errors=True)
            Path(folder, "out").rename(keep)
    return measured
