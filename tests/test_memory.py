"""The memory that a container or a job allows."""

import os

import psutil
import pytest

from jaxcr import memory

V1, V2 = "memory.limit_in_bytes", "memory.max"
MEGABYTE = 2**20


@pytest.fixture
def limit(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    for name in [x for x in os.environ if x.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    return memory.host_bytes.__wrapped__


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/", {V2: 500}),
        ("0::/slurm/job/step", {f"slurm/job/step/{V2}": "max", f"slurm/job/{V2}": 500}),
        ("5:cpu:/other\n4:memory:/docker/unseen", {f"memory/{V1}": 500}),
        ("4:cpu,memory:/slurm/job", {f"memory/{V1}": 2**63, f"memory/slurm/job/{V1}": 500}),
    ],
)
def test_cgroups(limit, tmp_path, own, files):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert limit() == 500


def test_slurm_and_a_system_without_sysconf(limit, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    total = psutil.virtual_memory().total
    with monkeypatch.context() as windows:
        windows.delattr(os, "sysconf", raising=False)
        assert limit() == total
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    assert limit() == 30 * MEGABYTE
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "20")
    assert limit() == 20 * MEGABYTE
