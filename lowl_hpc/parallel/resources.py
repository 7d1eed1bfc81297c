"""The cores and memory that this job was given, and each rank's share of them."""

import os
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

from lowl_hpc.parallel.comm import Comm


def thread_share(comm: Comm) -> int:
    """max(1, cores // ranks) on this node, and no more than the environment asks for."""
    own = _affinity()
    # A site that does not bind its jobs to cores still says how many they were given.
    given = filter(None, [*_cpu_quotas(), _number("SLURM_CPUS_ON_NODE")])
    cores = min([len(set().union(*comm.node.allgather(own))), *given])
    requested = (_number(name) for name in ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"))
    return max(1, min(cores // comm.node.size, len(own), *filter(None, requested)))


def memory_share(comm: Comm) -> int:
    """The bytes that each rank may use: the same number on all of them."""
    return min(comm.allgather(node_memory() // comm.node.size))


def node_memory() -> int:
    """The bytes that this job may use on this node."""
    import psutil

    limits = [psutil.virtual_memory().available + psutil.Process().memory_info().rss]
    limits += [int(words[0]) for words in _cgroup("memory.max", "memory.limit_in_bytes") if words[0].isdigit()]
    per_node = _number("SLURM_MEM_PER_NODE") or _number("SLURM_MEM_PER_CPU") * _number("SLURM_CPUS_ON_NODE")
    return min([*limits, per_node << 20] if per_node else limits)


def peak_memory(comm: Comm) -> int:
    """The most bytes that any rank has held so far."""
    try:
        # On Linux, getrusage would count the memory of the process that started this one.
        own = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) << 10
    except (OSError, IndexError):
        own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss << (0 if sys.platform == "darwin" else 10)
    return max(comm.allgather(own))


def amount(size: float) -> str:
    """Bytes as a message shows them."""
    unit, name = (1e6, "MB") if size < 0.9995e9 else (1e9, "GB") if size < 0.9995e12 else (1e12, "TB")
    return f"{size / unit:.3g} {name}" if size < 1e15 else f"{size / unit:.0f} {name}"


def _affinity() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _number(variable: str) -> int:
    text = os.environ.get(variable, "").split(",")[0]  # OpenMP takes a list, for nested threads
    return int(text) if text.isdigit() else 0


def _cpu_quotas() -> list[int]:
    older = (
        quota + period for quota, period in zip(_cgroup("cpu.cfs_quota_us"), _cgroup("cpu.cfs_period_us"), strict=False)
    )
    return [-(-int(quota) // int(period)) for quota, period in [*_cgroup("cpu.max"), *older] if quota.isdigit()]


def _cgroup(*names: str) -> Iterator[list[str]]:
    """The words of each such file, in this process's control groups and their parents."""
    try:
        entries = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controller, group in entries:
        for folder in (Path(group), *Path(group).parents):
            for name in names:
                try:
                    yield Path("/sys/fs/cgroup", controller, *folder.parts[1:], name).read_text().split()
                except OSError:
                    continue
