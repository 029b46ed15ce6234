"""Kernels, and the CPUs and memory that containers and schedulers grant, on fake control groups."""

import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from bids_qmri import parallel

GIB = 2**30
V2, V1 = "0::/job/step\n", "5:memory:/job/step\n3:cpu,cpuacct:/job/step\n1:name=systemd:/\n0::/\n"
FIT = """
import numpy as np
from bids_qmri.models.decay import fit_decay
times = np.arange(1, 9) * 0.0025
echoes = 500 * np.exp(-20 * times)[:, None] + np.random.default_rng(0).normal(0, 9, (8, 600))
print(fit_decay(echoes, [times[:4], times[4:]]).r2star.tolist())
"""


def test_fresh_and_cached_kernels_give_the_same_bits(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    fresh, cached = (subprocess.check_output([sys.executable, "-c", FIT], env=environment) for _ in range(2))
    assert list(tmp_path.rglob("*.nbc"))
    assert fresh == cached


@pytest.fixture
def granted(tmp_path, monkeypatch):
    """A machine with 64 CPUs and 256 GiB, limited by the given files and variables."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=256 * GIB))
    monkeypatch.setattr(parallel, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(parallel, "OWN_CGROUPS", tmp_path / "own")

    def measure(files, **environment):
        monkeypatch.setattr(os, "environ", environment)
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(content))
        return parallel.granted_cpus(), parallel.granted_memory_mb()

    return measure


def legacy(group, quota, memory):
    limits = {"cpu/{}cpu.cfs_quota_us": quota, "cpu/{}cpu.cfs_period_us": 100000}
    limits["memory/{}memory.limit_in_bytes"] = memory
    return {"own": V1} | {name.format(group): value for name, value in limits.items()}


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, (64, 262144)),
        ({"own": V2, "job/step/cpu.max": "max 100000", "job/step/memory.max": "max"}, (64, 262144)),
        ({"own": "0::/\n", "cpu.max": "250000 100000", "memory.max": 4 * GIB}, (3, 4096)),
        ({"own": "0::/\n", "cpu.max": "10000 100000"}, (1, 262144)),
        ({"own": V2, "job/step/memory.max": "max", "job/memory.max": 8 * GIB, "job/cpu.max": "4 1"}, (4, 8192)),
        (legacy("job/step/", -1, 9223372036854771712), (64, 262144)),
        (legacy("job/", 600000, 2 * GIB), (6, 2048)),
        (legacy("", 200000, GIB), (2, 1024)),  # a container mounts its own group as the root
    ],
)
def test_control_groups(granted, files, expected):
    assert granted(files) == expected


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_MEM_PER_NODE": "6000"}, (4, 6000)),
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_MEM_PER_CPU": "1000"}, (4, 4000)),
        ({"SLURM_CPUS_ON_NODE": "2", "SLURM_MEM_PER_CPU": "1000"}, (2, 2000)),
        ({"SLURM_CPUS_PER_TASK": "128", "SLURM_MEM_PER_NODE": "0"}, (64, 262144)),  # --mem=0 is the whole node
        ({"NSLOTS": "8", "SLURM_CPUS_PER_TASK": ""}, (8, 262144)),
    ],
)
def test_schedulers(granted, environment, expected):
    assert granted({}, **environment) == expected


def test_the_tightest_limit_wins(granted):
    files = {"own": "0::/\n", "cpu.max": "200000 100000", "memory.max": 16 * GIB}
    assert granted(files, SLURM_CPUS_PER_TASK="8", SLURM_MEM_PER_NODE="3000") == (2, 3000)
