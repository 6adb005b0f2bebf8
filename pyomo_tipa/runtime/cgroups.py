"""The limits of Linux's control groups, by which containers and job schedulers confine a process.

The files are those of the kernel's admin guide, in versions 1 and 2. A limit on any group above
the process's own holds for it too.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")
# For each version: the limit, the usage, and the prefix of the statistics that count subgroups.
MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    # Past this one, a process is not killed but all but stopped.
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
# Version 1 writes "no limit" as the last whole page below 2^63.
UNLIMITED = 2**62


def memory_left() -> Iterator[int]:
    """The bytes left under each limit. Cached files count as free, since the kernel drops them."""
    for folder in _groups(PROCESS, "memory"):
        for limit_name, usage_name, prefix in MEMORY_FILES:
            for limit in _numbers(folder / limit_name):
                if limit < UNLIMITED:
                    pattern = rf"^{prefix}(?:in)?active_file (\d+)"
                    cached = re.findall(pattern, _text(folder / "memory.stat"), re.MULTILINE)
                    yield limit - sum(_numbers(folder / usage_name)) + sum(map(int, cached))


def core_quotas() -> Iterator[float]:
    """The cores' worth of time that each limit allows."""
    for folder in _groups(PROCESS, "cpu"):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        # No limit is written as "max" or -1, which leaves the period alone.
        match [number for name in names for number in _numbers(folder / name)]:
            case [quota, period] if period:
                yield quota / period


@cache
def _groups(process: Path, controller: str) -> list[Path]:
    """The folders of the process's group and of those above it, as far as they are mounted."""
    own = {}
    for line in _text(process / "cgroup").splitlines():
        with suppress(ValueError):
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    folders = []
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .*- (cgroup2?) \S+ (\S+)$"
    for root, point, kind, options in re.findall(mounts, _text(process / "mountinfo"), re.M):
        if kind in own and (kind == "cgroup2" or controller in options.split(",")):
            # A container may see its group by the host's name, but have only that one mounted.
            inside = own[kind].is_relative_to(_unescaped(root)) and ".." not in own[kind].parts
            parts = own[kind].relative_to(_unescaped(root)).parts if inside else ()
            folders += [Path(_unescaped(point), *parts[:depth]) for depth in range(len(parts) + 1)]
    return folders


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _numbers(file: Path) -> list[int]:
    return [int(word) for word in _text(file).split() if word.isdecimal()]


def _text(file: Path) -> str:
    try:
        return file.read_text("utf-8", "surrogateescape")
    except OSError:
        return ""
