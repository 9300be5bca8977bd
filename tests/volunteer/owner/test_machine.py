import math
import os
from types import SimpleNamespace

import psutil
import pytest

from volunteer.owner import cgroups, machine
from volunteer.owner.machine import Offer


@pytest.fixture
def container(tmp_path, monkeypatch):
    """An eight-core machine with 16 GB, 8 of them free, whose cgroup files the test writes."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=16e9, available=8e9))

    def make(files, membership="0::/pod/box", mounts="1 0 0:1 / {} rw shared:9 - cgroup2 cgroup2 rw"):
        top = tmp_path / "cgroup fs"
        for name, text in files.items():
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(f"{text}\n")
        found = cgroups.locate(membership, mounts.replace("{}", str(top).replace(" ", r"\040")))
        monkeypatch.setattr(cgroups, "own", lambda: found)

    return make


def test_by_default_every_core_and_half_the_free_memory_are_offered(container):
    container({"pod/box/cpu.max": "max 100000", "pod/box/memory.max": "max"})
    assert machine.offer(None, 100, None) == Offer(slots=8, share=1, memory=4000)


def test_the_owners_numbers_are_kept_but_memory_must_exist(container):
    container({})
    assert machine.offer(12, 50, 1000) == Offer(slots=12, share=0.5, memory=1000)
    assert machine.offer(1, 100, 64_000).memory == 16_000


def test_a_quota_on_an_ancestor_binds(container):
    container({"pod/cpu.max": "150000 100000", "pod/box/cpu.max": "400000 100000"})
    assert machine.usable_cores() == 1.5
    assert machine.offer(None, 100, 100) == Offer(slots=2, share=0.75, memory=100)


def test_slots_beyond_the_quota_lower_the_share(container):
    container({"pod/box/cpu.max": "200000 100000"})
    assert machine.offer(16, 100, None).share == 2 / 16
    assert machine.offer(4, 25, None).share == 0.25


def test_free_memory_is_the_least_headroom_and_counts_file_cache_as_free(container):
    container(
        {
            "pod/memory.max": 3_000_000_000,
            "pod/memory.current": 2_900_000_000,
            "pod/memory.stat": "anon 5\nshmem 7\nactive_file 300000000\ninactive_file 100000000",
            "pod/box/memory.max": 2_000_000_000,
            "pod/box/memory.current": 100_000_000,
        }
    )
    assert machine.free_memory() == 500
    assert machine.offer(1, 100, 4000).memory == 2000


def test_version_1_is_read_where_the_container_sees_only_its_own_group(container):
    container(
        {
            "cpu/cpu.cfs_quota_us": 50000,
            "cpu/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": 1_000_000_000,
            "memory/memory.usage_in_bytes": 300_000_000,
            "memory/memory.stat": "active_file 1\ntotal_active_file 60000000\ntotal_inactive_file 40000000",
        },
        membership="4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n0::/",
        mounts="1 0 0:1 /docker/abc {}/cpu ro - cgroup cgroup rw,cpu,cpuacct\n"
        "2 0 0:2 /docker/abc {}/memory ro - cgroup cgroup rw,memory\n"
        "3 0 0:3 / /proc rw - proc proc rw",
    )
    assert machine.offer(None, 100, None) == Offer(slots=1, share=0.5, memory=400)


def test_version_1_without_limits_limits_nothing(container):
    container(
        {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 100000, "memory.limit_in_bytes": 2**63 - 4096},
        membership="2:cpu,memory:/",
        mounts="1 0 0:1 / {} rw - cgroup cgroup rw,cpu,memory",
    )
    assert cgroups.own().cpu_quota() == math.inf
    assert machine.free_memory() == 8000


def test_this_machine_has_something_to_offer():
    assert 0 < machine.usable_cores() <= os.cpu_count()
    assert 0 < machine.free_memory() <= psutil.virtual_memory().total / 1e6
