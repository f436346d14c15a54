"""The limits of a container or a batch job."""

import os

import numpy as np
import psutil
import pytest
from support import triangle

import jaxclone as jc
from jaxclone._core import cores, limits

SLURM = {
    "proc/self/cgroup": "0::/slurm/job_7/step_0/task_3",
    "proc/self/mountinfo": "30 20 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw",
    "sys/fs/cgroup/slurm/memory.max": "9000000",
    "sys/fs/cgroup/slurm/job_7/memory.max": "5000000",
    "sys/fs/cgroup/slurm/job_7/step_0/cpu.max": "50000 100000",
    "sys/fs/cgroup/slurm/job_7/step_0/task_3/memory.max": "max",
    "sys/fs/cgroup/slurm/job_7/step_0/task_3/cpu.max": "max 100000",
    "sys/fs/cgroup/slurm/job_8/memory.max": "1",
}


OLD_CONTAINER = {
    "proc/self/cgroup": "4:memory:/docker/a/job\n3:cpu,cpuacct:/docker/a/job\n2:cpuset:/\n0::/",
    "proc/self/mountinfo": (
        "1 0 0:1 /docker/a /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n"
        "2 0 0:2 /docker/a /sys/fs/cgroup/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct"
    ),
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712",
    "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "5000000",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "50000",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000",
    "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": "-1",
    "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": "100000",
}


@pytest.mark.parametrize("files", [SLURM, OLD_CONTAINER])
def test_the_tightest_of_nested_limits_applies(files, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    assert limits.memory() > 1e8 and limits.cpu_quota() == np.inf
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert (limits.memory(), limits.cpu_quota(), cores.cores()) == (5e6, 0.5, 1)
    with pytest.raises(MemoryError, match=r"of 0.004 GB"):
        jc.scgf(triangle, "activity", 0.1, clones=10**6)


def test_a_machine_with_no_control_groups_has_all_its_memory(tmp_path, monkeypatch):
    """Windows has none, and no ``os.sysconf`` either."""
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert limits.memory() == psutil.virtual_memory().total
    assert np.isfinite(jc.scgf(triangle, "activity", 0.1).value)


def test_a_billion_k_are_refused_before_they_are_read():
    for k in range(10**9), np.broadcast_to(0.1, 10**9):
        with pytest.raises(MemoryError, match=r"1,000,000,000 value\(s\) of k"):
            jc.scgf(triangle, "activity", k)
