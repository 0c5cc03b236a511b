"""What the system allows the process: cgroups, which are imitated in files, and memory."""

import math
import sys
import tracemalloc

import numpy as np
import pytest

import qpx
from qpx_backends import cgroups, memory
from qpx_backends.tree import tree_map
from tests import processes
from tests.problems import planted

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux is asked")


@pytest.fixture
def system(tmp_path, monkeypatch):
    def write(membership, files):
        for name, text in (files | ({"membership": membership} if membership else {})).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    return write


V1 = {"cpu,cpuacct/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/\n", {"cpu.max": "150000 100000\n"}, 1.5),
        ("0::/\n", {"cpu.max": "max 100000\n"}, math.inf),
        ("0::/a/b\n", {"a/cpu.max": "20000 10000\n", "a/b/cpu.max": "400000 100000\n"}, 2),
        ("0::/a\n", {"b/cpu.max": "100000 100000\n"}, math.inf),
        ("3:cpu,cpuacct:/docker/1f\n", V1 | {"cpu,cpuacct/cpu.cfs_quota_us": "300000\n"}, 3),
        ("3:cpu,cpuacct:/\n", V1 | {"cpu,cpuacct/cpu.cfs_quota_us": "-1\n"}, math.inf),
        (None, {}, math.inf),
    ],
)
def test_the_cpu_quota(membership, files, expected, system):
    system(membership, files)
    assert cgroups.cpu_quota() == expected


@on_linux
@pytest.mark.parametrize(
    ("membership", "files", "kibibytes", "limit"),
    [
        ("0::/\n", {"memory.max": "max\n"}, 930, "machine"),
        ("0::/job/step\n", {"job/memory.max": "512000\n"}, 430, "cgroup"),
        ("4:memory:/\n", {"memory/memory.limit_in_bytes": "204800\n"}, 130, "cgroup"),
        ("4:memory:/\n", {"memory/memory.limit_in_bytes": f"{2**63 - 4096}\n"}, 930, "machine"),
    ],
)
def test_the_room_in_memory(membership, files, kibibytes, limit, system):
    sizes = {"meminfo": "MemTotal:  1000 kB\nSwapFree: 30 kB\n", "self/status": "RssAnon:\t100 kB"}
    system(membership, files | sizes)
    room, cause = memory.room_on_host()
    assert room == 1024 * kibibytes and limit in cause


@pytest.mark.parametrize(("m", "dtype"), [(0, "float64"), (300, "float64"), (300, "float32")])
def test_a_dense_problem_is_refused_only_if_it_would_not_fit(m, dtype, monkeypatch):
    problem = tree_map(lambda part: part.astype(dtype), planted(0, (), 300, m, 0)[0])
    qpx.solve(problem, fuse=False, max_iter=1)  # for the imports
    tracemalloc.start()
    qpx.solve(problem, fuse=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr("qpx.engine.memory.room_on_host", lambda: (0.7 * peak, "a test"))
    qpx.solve(problem, fuse=False, max_iter=1)  # too small to ask
    monkeypatch.setattr("qpx.engine.memory._FEW_BYTES", 0)
    for refused in (qpx.solve, qpx.Solver):
        with pytest.raises(MemoryError, match=f"300 variables and {m} rows.*a test"):
            refused(problem, fuse=False)
    qpx.solve(np.eye(300, dtype=dtype), problem.q, fuse=False)  # it is sparse
    monkeypatch.setattr("qpx.engine.memory.room_on_host", lambda: (peak, "a test"))
    qpx.solve(problem, fuse=False, max_iter=1)


@on_linux
@pytest.mark.parametrize(("kind", "field", "flag"), [("AS", 0, "-v"), ("DATA", 5, "-d")])
def test_ulimit_is_respected(kind, field, flag):
    script = f"""
    import resource, numpy as np, pytest, qpx
    P = np.eye(2000) + 1  # 32 MB
    used = int(open("/proc/self/statm").read().split()[{field}]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_{kind}, (used + 3 * P.nbytes,) * 2)
    with pytest.raises(MemoryError, match="ulimit {flag} leaves"):
        qpx.solve(P, P[0], lb=0)
    """
    processes.run(script)
