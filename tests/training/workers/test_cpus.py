"""The number of workers, on made-up file systems of containers."""

import os

import pytest

from anticq_gym.training._workers._cpus import _ALLOTMENTS, usable_cpus

HOST = 64
V1 = "4:memory:/other\n3:cpu,cpuacct:/docker/abc\n"


@pytest.fixture(autouse=True)
def large_host(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(HOST), raising=False)
    for name in _ALLOTMENTS:
        monkeypatch.delenv(name, raising=False)


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("cgroups", "files", "expected"),
    [
        ("0::/\n", {"cpu.max": "200000 100000\n"}, 2),
        ("0::/\n", {"cpu.max": "max 100000\n"}, HOST),
        ("0::/\n", {"cpu.max": "10000 100000\n"}, 1),
        ("0::/\n", {"cpu.max": "125000 50000\n"}, 3),
        ("0::/\n", {"cpu.max": "99000000 100000\n"}, HOST),
        ("0::/pod/job\n", {"pod/cpu.max": "400000 100000", "pod/job/cpu.max": "max 100000"}, 4),
        ("0::/pod/job\n", {"pod/job/cpu.max": "500000 100000", "pod/other/cpu.max": "100000 100000"}, 5),
        (V1, version_1("cpu", 200_000), 2),
        (V1, version_1("cpu,cpuacct", -1) | version_1("cpu,cpuacct/docker/abc", 300_000), 3),
        (V1, version_1("cpu", -1) | version_1("cpu/other", 100_000), HOST),
        ("", {"cpu.max": "nonsense"}, HOST),
        ("", {}, HOST),
    ],
)
def test_the_quota_and_the_affinity_both_limit(tmp_path, cgroups, files, expected):
    for name, text in {"proc/self/cgroup": cgroups, **{f"sys/fs/cgroup/{key}": files[key] for key in files}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert usable_cpus(tmp_path) == expected


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "8"}, 4),
        ({"SLURM_CPUS_ON_NODE": "8"}, 8),
        ({"NSLOTS": "3"}, 3),
        ({"LSB_DJOB_NUMPROC": "200"}, HOST),
        ({"NCPUS": "0", "SLURM_CPUS_PER_TASK": "some"}, HOST),
    ],
)
def test_so_does_what_a_cluster_allots_without_binding(tmp_path, monkeypatch, variables, expected):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert usable_cpus(tmp_path) == expected
