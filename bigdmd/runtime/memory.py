"""How much memory there is, and how much this process holds."""

from __future__ import annotations

import contextlib
import ctypes
import math
import os
import sys
from collections.abc import Callable
from numbers import Real
from pathlib import Path

import psutil

from bigdmd.errors import BigDMDError
from bigdmd.runtime.forking import one_for_each_process

MB = 2**20
Size = int | float | str
# What no plan counts: late imports and allocator slack, and for each thread its BLAS buffers.
RESERVE, THREAD_RESERVE = 40 * MB, 16 * MB
_this_process = one_for_each_process(psutil.Process)

# For cgroup v2 and v1: the folder under the mount point, then the limit, the usage and the idle cache.
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def parse_size(size: Size) -> int:
    from dask.utils import parse_bytes

    with contextlib.suppress(ValueError, OverflowError):
        if isinstance(size, str) and any(character.isdigit() for character in size):
            size = parse_bytes(size)
        if isinstance(size, Real) and not isinstance(size, bool) and int(size) > 0:
            return int(size)
    raise BigDMDError(f"memory must be a number of bytes or a size such as '512MB' or '4GB', not {size!r}.")


def format_size(size: float, rounding: Callable[[float], float] = math.ceil) -> str:
    """Three digits in decimal units, by default rounded up so that a stated need is enough."""
    for unit, scale in (("PB", 1e15), ("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            step = 10 ** (math.floor(math.log10(size / scale)) - 2)
            return f"{rounding(size / scale / step - 1e-9) * step:.4g} {unit}"
    return f"{size:.0f} B"


def resident() -> int:
    return int(_this_process().memory_info().rss)


def _system_text(file: Path) -> str:
    """A file of the kernel's, decoded as paths are: the names of processes and groups in it may be any bytes."""
    return os.fsdecode(file.read_bytes())


def peak_resident() -> int:
    """The most memory, in bytes, that this process has held since it started."""
    with contextlib.suppress(OSError):
        # Unlike ru_maxrss, this does not inherit the peak of the parent process.
        for line in _system_text(Path("/proc/self/status")).splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def container_free(mount: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> float:
    """The bytes that the tightest control group around this process still allows; infinite if there is none."""
    free = math.inf
    with contextlib.suppress(OSError):
        for line in _system_text(membership).splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            for folder, *files in _CGROUP_FILES:
                if folder in controllers.split(","):
                    levels = (mount / folder / level for level in (group, *group.parents))
                    free = min(free, *(_group_free(level, *files) for level in levels))
    return free


def _group_free(folder: Path, limit: str, usage: str, cache: str) -> float:
    try:
        free = int(_system_text(folder / limit)) - int(_system_text(folder / usage))
        counters = dict(line.split() for line in _system_text(folder / "memory.stat").splitlines())
        return free + int(counters.get(cache, 0))
    except (OSError, ValueError):  # no such group here, or its limit is "max"
        return math.inf


def default_ceiling() -> int:
    """What this process holds now, and 80% of the memory that is free for it."""
    return resident() + int(0.8 * min(psutil.virtual_memory().available, container_free()))


_resident_when_released = 0


def release_freed() -> None:
    """Hand freed heap back to the system: glibc keeps it, and it would count against the ceiling."""
    global _resident_when_released
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # musl has no such call
            ctypes.CDLL(None).malloc_trim(0)
    _resident_when_released = resident()


def release_if_tight(room: float, used: float) -> None:
    """Hand freed heap back after tasks that `used` so much, unless it can only be a small part of the `room`.

    Whatever is handed back, the next tasks have to fault in again. That takes longer than small tasks do.
    """
    if room < 8 * used and room < 8 * (resident() - _resident_when_released):
        release_freed()
