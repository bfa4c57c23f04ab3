"""What the machine says about its processor."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_UNITS = {"K": 1 << 10, "M": 1 << 20}


def largest_cache(default: int) -> int:
    """Give the size in bytes of the last level of cache, where Linux tells it."""
    try:
        texts = [
            p.read_text().strip() for p in Path("/sys/devices/system/cpu/cpu0/cache").glob("*/size")
        ]
        return max(int(text[:-1]) * _UNITS[text[-1]] for text in texts)
    except (OSError, ValueError, LookupError):
        return default


def usable_cores() -> int:
    """Count the cores that this process may run on, and that its container's quota can fill."""
    if hasattr(os, "process_cpu_count"):
        cores = os.process_cpu_count()
    else:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _quota()))


@cache
def _quota() -> float:
    """Find the tightest limit, in cores, of this process's control groups and those above them."""
    limits = [math.inf]
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = PurePosixPath(name.lstrip("/"))
                limits += [_limit(_GROUPS / controllers / g) for g in (group, *group.parents)]
    return min(limits)


def _limit(group: Path) -> float:
    for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:  # versions 2 and 1
        with suppress(OSError, ValueError):
            time, period = map(int, " ".join((group / n).read_text() for n in names).split())
            if time > 0 and period > 0:
                return time / period
    return math.inf
