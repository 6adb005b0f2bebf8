"""The memory and the cores that this process may use, and refusing work that would not fit."""

import math
import os
import sys
from collections.abc import Iterator

import psutil

from pyomo_tipa.errors import LimitError
from pyomo_tipa.runtime import cgroups

MIB, GIB = 2**20, 2**30
# The rest is left for the temporaries that no estimate counts, and for other programs.
USABLE_SHARE = 0.8
# How Slurm, PBS, Torque, LSF and Grid Engine tell a job its cores, and how Python's user does.
CORE_VARIABLES = (
    *("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN"),
    *("LSB_DJOB_NUMPROC", "NSLOTS", "PYTHON_CPU_COUNT"),
)
# Each product is a job's memory in MiB. Not every site enforces it by a control group.
MEMORY_VARIABLES = (
    ("SLURM_MEM_PER_NODE",),
    ("SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"),
    ("AWS_LAMBDA_FUNCTION_MEMORY_SIZE",),
)


def require_memory(size: float, what: str, way_out: str) -> None:
    """Raise `LimitError` unless `size` bytes can be had for `what`."""
    usable = USABLE_SHARE * available_memory()
    if size > usable:
        raise LimitError(
            f"{what} would need about {size / GIB:,.1f} GiB of memory, "
            f"and {usable / GIB:,.1f} GiB can be had. {way_out}"
        )


def available_memory() -> int:
    """The bytes left under the tightest limit: the machine's, a container's, a job's, ulimit's."""
    machine = psutil.virtual_memory().available
    return max(min([machine, *cgroups.memory_left(), *_left_to_job(), *_left_by_ulimit()]), 0)


def available_cores() -> int:
    """The same for cores. A part of a core's time counts as a core."""
    if hasattr(os, "sched_getaffinity"):
        allowed = len(os.sched_getaffinity(0))
    elif hasattr(psutil.Process, "cpu_affinity"):
        allowed = len(psutil.Process().cpu_affinity())
    else:
        allowed = os.cpu_count() or 1
    quotas = map(math.ceil, cgroups.core_quotas())
    return min(filter(None, [allowed, *quotas, *map(_variable, CORE_VARIABLES)]), default=1)


def _left_to_job() -> Iterator[int]:
    for factors in MEMORY_VARIABLES:
        if granted := math.prod(map(_variable, factors)):
            yield granted * MIB - psutil.Process().memory_info().rss


def _left_by_ulimit() -> Iterator[int]:
    # Windows has no such limits, and macOS does not hold a process to them.
    if sys.platform == "linux":
        import resource

        for kind, usage in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - getattr(psutil.Process().memory_info(), usage)


def _variable(name: str) -> int:
    """Its whole number, or else 0, which is also how Slurm says that there is no limit."""
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0
