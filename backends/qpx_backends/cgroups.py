"""The limits that Linux's control groups put on this process, as in a container or a batch job."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def cpu_quota() -> float:
    """The CPU seconds that may be used in a second; inf if there is no limit."""
    quotas = [math.inf]
    for folder in _groups("cpu"):
        numbers = _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(numbers) == 2:
            quotas.append(numbers[0] / numbers[1])
    return min(quotas)


def memory_limit() -> float:
    """In bytes, without swap; inf if there is no limit."""
    names = "memory.max", "memory.limit_in_bytes"
    limits = [limit for folder in _groups("memory") for limit in _numbers(folder, *names)]
    return min(limits, default=math.inf)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, in versions 1 and 2.

    A container may see its own group at the top of the mount, and the rest not at all.
    """
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text(encoding="utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                yield from (_MOUNT / controllers / each for each in (group, *group.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Those in the files that exist. No limit is written "max" or -1, which are left out."""
    words = []
    for name in names:
        with suppress(OSError):
            words += (folder / name).read_bytes().split()
    return [int(word) for word in words if word.isdigit()]
