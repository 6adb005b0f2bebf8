import os
import sys
from types import SimpleNamespace

import psutil
import pytest

import pyomo_tipa
from pyomo_tipa.runtime import cgroups, limits
from pyomo_tipa.runtime.limits import GIB, MIB, available_cores, available_memory
from pyomo_tipa.runtime.options import Options

NO_LIMIT_V1 = 9223372036854771712


@pytest.fixture(autouse=True)
def machine(monkeypatch, tmp_path):
    """64 cores and 100 GiB, without control groups or a job."""
    monkeypatch.setattr(cgroups, "PROCESS", tmp_path / "proc")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GIB))
    for name in (*limits.CORE_VARIABLES, *sum(limits.MEMORY_VARIABLES, ())):
        monkeypatch.delenv(name, raising=False)


def confine(top, membership, mounts, files):
    """Each mount is the group at its root, its folder, its kind and its options."""
    lines = (
        f"30 23 0:26 {root} {(top / folder).as_posix().replace(' ', chr(92) + '040')} "
        f"rw,nosuid shared:4 - {kind} cgroup {options}"
        for root, folder, kind, options in mounts
    )
    others = "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
    for name, text in {
        "proc/cgroup": membership,
        "proc/mountinfo": others + "\n".join(lines),
        **files,
    }.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(f"{text}\n")


def test_without_limits_the_machine_counts():
    assert (available_cores(), available_memory()) == (64, 100 * GIB)


def test_a_container_on_version_2(tmp_path):
    files = {
        "c g/memory.max": 4 * GIB,
        "c g/memory.high": "max",
        "c g/memory.current": 3 * GIB,
        "c g/memory.stat": f"anon {GIB}\nfile 7\ninactive_file {GIB}\nactive_file {GIB // 2}",
        "c g/cpu.max": "150000 100000",
    }
    confine(tmp_path, "0::/", [("/", "c g", "cgroup2", "rw")], files)
    assert (available_cores(), available_memory()) == (2, 2.5 * GIB)
    assert (Options().cores, Options(threads=5).cores) == (2, 5)
    with pytest.raises(pyomo_tipa.LimitError, match=r"2\.0 GiB can be had"):
        limits.require_memory(2.1 * GIB, "It", "")


def test_the_tightest_of_nested_groups_counts(tmp_path):
    files = {
        "cg/job/memory.max": 8 * GIB,
        "cg/job/memory.current": 7 * GIB,
        "cg/job/cpu.max": "300000 100000",
        "cg/job/step/memory.max": "max",
        "cg/job/step/cpu.max": "max 100000",
        "cg/job/step/task/memory.high": 4 * GIB,
        "cg/job/step/task/memory.current": GIB,
        "cg/other/memory.max": 1,
    }
    confine(tmp_path, "0::/job/step/task", [("/", "cg", "cgroup2", "rw")], files)
    assert (available_cores(), available_memory()) == (3, GIB)
    (tmp_path / "cg/job/memory.current").write_text(str(2 * GIB))
    assert available_memory() == 3 * GIB


@pytest.mark.parametrize(
    ("root", "own"), [("/", "docker/abc"), ("/docker/abc", "."), ("/elsewhere", ".")]
)
def test_version_1_wherever_the_group_is_mounted(tmp_path, root, own):
    files = {
        "memory/memory.limit_in_bytes": NO_LIMIT_V1,
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100000,
        f"memory/{own}/memory.limit_in_bytes": 2 * GIB,
        f"memory/{own}/memory.usage_in_bytes": GIB,
        f"memory/{own}/memory.stat": f"inactive_file 5\ntotal_inactive_file {GIB // 4}",
        f"cpu/{own}/cpu.cfs_quota_us": 25000,
        f"cpu/{own}/cpu.cfs_period_us": 50000,
    }
    mounts = [
        (root, "memory", "cgroup", "rw,memory"),
        (root, "cpu", "cgroup", "rw,cpu,cpuacct"),
        ("/", "unified", "cgroup2", "rw"),
    ]
    membership = "5:cpuset:/\n4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n0::/"
    confine(tmp_path, membership, mounts, files)
    assert (available_cores(), available_memory()) == (1, 1.25 * GIB)


def test_files_that_make_no_sense_set_no_limit(tmp_path):
    files = {"cg/memory.max": "plenty", "cg/cpu.max": "5 0"}
    confine(tmp_path, "what\n0::/../..", [("/", "cg", "cgroup2", "rw")], files)
    assert (available_cores(), available_memory()) == (64, 100 * GIB)


@pytest.mark.parametrize(
    ("variables", "cores", "granted"),
    [
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "16"}, 4, None),
        ({"SLURM_CPUS_ON_NODE": "16", "SLURM_MEM_PER_CPU": "1024"}, 16, 16 * GIB),
        ({"SLURM_MEM_PER_NODE": "8192", "NSLOTS": "100"}, 64, 8 * GIB),
        ({"SLURM_MEM_PER_NODE": "0", "NCPUS": "3", "PYTHON_CPU_COUNT": "default"}, 3, None),
        ({"AWS_LAMBDA_FUNCTION_MEMORY_SIZE": "512", "LSB_DJOB_NUMPROC": "2"}, 2, GIB // 2),
    ],
)
def test_a_job_gets_what_its_scheduler_says(monkeypatch, variables, cores, granted):
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=200 * MIB))
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert available_cores() == cores
    assert available_memory() == (granted - 200 * MIB if granted else 100 * GIB)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these")
@pytest.mark.parametrize(("kind", "usage"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_a_mesh_past_ulimit_is_refused(kind, usage):
    import resource

    build, kind = pyomo_tipa.poisson, getattr(resource, kind)
    before = resource.getrlimit(kind)
    room = getattr(psutil.Process().memory_info(), usage) + 300 * MIB
    resource.setrlimit(kind, (room, before[1]))
    try:
        with pytest.raises(pyomo_tipa.LimitError, match=r"0\.2 GiB can be had"):
            build(cells=900, steps=2, seed=1)
    finally:
        resource.setrlimit(kind, before)
