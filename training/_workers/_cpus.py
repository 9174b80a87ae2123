"""How many CPUs this process may use. A container or a cluster's job often sees many more."""

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_ALLOTMENTS = ["SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN", "NSLOTS", "LSB_DJOB_NUMPROC"]
"""The variables in which SLURM, PBS, Grid Engine and LSF tell a job its CPUs. They need not bind it to those."""


def usable_cpus(root: Path = Path("/")) -> int:
    """The CPUs that the process may run on, or what its job is allotted, or its cgroup's quota rounded up."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [quota for folder in _cgroup_folders(root) if (quota := _quota(folder))]
    allotted = [int(text) for name in _ALLOTMENTS if (text := os.environ.get(name, "")).isdecimal() and int(text)]
    return math.ceil(min([visible, *quotas, *allotted]))


def _cgroup_folders(root: Path) -> Iterator[Path]:
    """The folders of this process's cgroups and of all their ancestors, since each of them may set a limit.

    In a container the process's own cgroup is often mounted as the top one, whatever path the kernel reports.
    """
    top = root / "sys/fs/cgroup"
    paths = {PurePosixPath("/")}
    for line in _read(root / "proc/self/cgroup").splitlines():  # Each is number:controllers:path.
        controllers, _, path = line.partition(":")[2].partition(":")
        if path.startswith("/") and (not controllers or "cpu" in controllers.split(",")):
            paths |= {PurePosixPath(path), *PurePosixPath(path).parents}
    # Version 2 has one tree. Version 1 has one for each controller, under a name that varies.
    for tree in (top, top / "cpu", top / "cpu,cpuacct", top / "cpuacct,cpu"):
        yield from (tree / path.relative_to("/") for path in paths)


def _quota(folder: Path) -> float | None:
    """In CPUs. Version 2 writes "max" where there is no limit, and version 1 writes -1."""
    text = _read(folder / "cpu.max") or f"{_read(folder / 'cpu.cfs_quota_us')} {_read(folder / 'cpu.cfs_period_us')}"
    try:
        allowed, period = map(int, text.split())
    except ValueError:
        return None
    return allowed / period if allowed > 0 and period > 0 else None


def _read(file: Path) -> str:
    try:
        return file.read_text("utf-8", "replace")
    except OSError:
        return ""
