import sys
import tracemalloc

import numpy as np
import pytest

import trmanifold as trm
from trmanifold._base import checks
from trmanifold._base.checks import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's /proc")


@pytest.fixture(params=[("RLIMIT_AS", 0, "-v"), ("RLIMIT_DATA", 5, "-d")], ids=lambda p: p[0])
def flag(request):
    """Leave this process 4 GiB more, and return the flag of ulimit that would."""
    import resource

    name, field, flag = request.param
    with open("/proc/self/statm") as file:
        used = int(file.read().split()[field]) * resource.getpagesize()
    soft, hard = resource.getrlimit(kind := getattr(resource, name))
    if soft != resource.RLIM_INFINITY or min(memory._rooms())[0] < 2**32:
        pytest.skip("memory is limited already")
    resource.setrlimit(kind, (used + 2**32, hard))
    yield flag
    resource.setrlimit(kind, (soft, hard))


@pytest.mark.parametrize("rank", [100, 150])
def test_a_rank_too_large_for_the_rlimit(flag, rank):
    with pytest.raises(MemoryError, match=rf"\(ulimit {flag}\) has room.*Lower the rank"):
        trm.complete(np.ones((15, 14, 13)), rank)


@pytest.mark.parametrize("size", [10**8, 10**9])
def test_a_mode_too_long_for_the_rlimit(flag, size):
    data = trm.Observations([[k, 0, 0] for k in range(100)], np.ones(100), (size, 2, 2))
    with pytest.raises(MemoryError, match="Number only the indices that have samples"):
        trm.complete(data)


@pytest.mark.parametrize("name", ["a.csv", "a.tns", "a.npy"])
def test_readers_ask_for_what_they_take(tmp_path, monkeypatch, name):
    rows = np.c_[np.argwhere(np.ones((30, 30, 30))) + 1, np.ones(30**3, int)]
    path, asked = tmp_path / name, []
    np.save(path, rows) if "npy" in name else np.savetxt(path, rows, "%d")
    trm.read_observations(path)  # which imports its libraries

    def ask(what, size, fix):
        asked.append(tracemalloc.get_traced_memory()[0] + size)

    monkeypatch.setattr(checks, "fits_in_memory", ask)
    tracemalloc.start()
    try:
        trm.read_observations(path)
        assert tracemalloc.get_traced_memory()[1] < max(asked)
    finally:
        tracemalloc.stop()


def test_a_ring_needs_only_the_room_of_its_cores(flag):
    ring = trm.TensorRing.random((5, 5, 5), 500)
    assert ring.rank == (500,) * 3
    with pytest.raises(MemoryError, match="Lower the ranks"):
        ring.norm()
    with pytest.raises(MemoryError, match="Lower the rank"):
        trm.TensorRing.random((5, 5, 5), 10**4)


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 2**30}),
        ("0::/job", {"job/memory.max": 2**31, "job/memory.high": 2**30}),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": 2**30}),
        ("4:memory:/seen/from/the/host", {"memory/memory.limit_in_bytes": 2**30}),
    ],
)
def test_a_cgroup_leaves_its_limit_less_what_is_held(tmp_path, monkeypatch, line, files):
    pages = 2**29 // memory.mmap.PAGESIZE
    process = {"cgroup": f"1:cpu:/other\n{line}", "statm": f"{pages} {pages} 0 0 0 {pages} 0"}
    for name, content in (files | process).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    checks.fits_in_memory("It", 2**29, "")
    with pytest.raises(ValueError, match=r"cgroup\) has room for 0\.5 GiB"):
        checks.fits_in_memory("It", 2**29 + 1, "")
