"""A container's or a batch job's limits hold, wherever in the hierarchy they are set."""

import math
import os

import pytest

from bgre_jax._runtime import checks as cgroups
from bgre_jax._runtime.checks import machine_bytes
from bgre_jax._runtime.programs import available_cores, share_of_cores

V2 = "30 1 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw"
V1 = """31 1 0:27 {0} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct
32 1 0:28 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory"""


def v1_limits(group, memory, quota):
    return {
        f"memory/{group}/memory.limit_in_bytes": memory,
        f"cpu,cpuacct/{group}/cpu.cfs_quota_us": quota,
        f"cpu,cpuacct/{group}/cpu.cfs_period_us": 100_000,
    }


LAYOUTS = {
    "container": ("0::/", V2, {"memory.max": 10**8, "cpu.max": "250000 100000"}),
    "nested": (
        "0::/jobs/7/step",
        V2,
        {"jobs/7/step/memory.max": "max", "jobs/7/memory.max": 10**8, "jobs/memory.max": 10**9}
        | {"jobs/7/step/cpu.max": "max 100000", "jobs/cpu.max": "125000 50000"}
        | {"jobs/8/memory.max": 1},
    ),
    "container, version 1": (
        "4:memory:/docker/ab\n3:cpu,cpuacct:/docker/ab\n2:cpuset:/",
        V1.format("/docker/ab"),
        v1_limits(".", 10**8, 250_000),
    ),
    "nested, version 1": (
        "4:memory:/jobs/7\n3:cpu,cpuacct:/jobs/7\n0::/",
        V1.format("/"),
        v1_limits("jobs/7", 2**63 - 4096, -1) | v1_limits("jobs", 10**8, 250_000),
    ),
}


@pytest.fixture
def root(tmp_path, monkeypatch):
    def forget():
        cgroups.memory_limit.cache_clear()
        cgroups.core_limit.cache_clear()

    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    forget()
    yield tmp_path
    forget()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_limit_holds(root, layout):
    groups, mounts, limits = LAYOUTS[layout]
    files = {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    for name, text in (files | {f"sys/fs/cgroup/{name}": n for name, n in limits.items()}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    assert (machine_bytes(), available_cores()) == (10**8, 3)


def test_without_control_groups_the_whole_machine_is_shared_out(root):
    assert cgroups.memory_limit() == math.inf
    for jobs, cores in [(5, 12), (99, 1)]:
        with share_of_cores(jobs):
            assert available_cores() == cores
    assert available_cores() == 64
