"""A job's tasks on a worker of a cluster. Whenever the worker joined, it is checked before its first task."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
import os
import socket
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bigdmd import version
from bigdmd.errors import BigDMDError, Unavailable
from bigdmd.runtime.blas import blas_threads
from bigdmd.runtime.folder import Folder
from bigdmd.runtime.memory import (
    RESERVE,
    THREAD_RESERVE,
    default_ceiling,
    format_size,
    release_freed,
    release_if_tight,
    resident,
)
from bigdmd.runtime.scratch import DiskScratch
from bigdmd.runtime.scratch_folders import scratch_root
from bigdmd.runtime.task import MOST_SPARE_BYTES, Task, running
from bigdmd.runtime.threads import Cancelled, cancelled_when

# A nanny pauses its worker at 80% of the worker's own limit.
USABLE_SHARE_OF_LIMIT = 0.75
_MARK = ".reachable"
_REMEMBERED_JOBS = 64


class UnfitWorker(BigDMDError):
    """A worker fails a check. That says nothing against the work that others have finished."""


class BlindWorker(UnfitWorker):
    """A worker cannot see a folder that those before it shared."""


def current_worker() -> Any:
    """The worker whose task is running in this thread, if any."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].get_worker()
    except ValueError:
        return None


def this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


_own_folders: list[str] = []
_disks: dict[str, DiskScratch] = {}
_choosing_disk = threading.Lock()


def workers_folder() -> str | None:
    """The local directory of a worker in this process, once one has run a task of ours."""
    return next((folder for folder in reversed(_own_folders) if os.path.isdir(folder)), None)


def own_disk() -> DiskScratch:
    """Scratch space on this machine, for as long as the process lives."""
    place = workers_folder() or tempfile.gettempdir()
    with _choosing_disk:
        if place not in _disks:
            _disks[place] = DiskScratch(scratch_root(place))
        return _disks[place]


def _own_ceiling(worker: Any) -> int:
    limit = worker.memory_manager.memory_limit
    return int(USABLE_SHARE_OF_LIMIT * limit) if limit else default_ceiling()


def hosted_ceiling(worker: Any) -> int:
    """The ceiling of a job that runs inside one task, which gets one thread's share of the worker's free memory."""
    held = resident()
    return held + RESERVE + max(0, _own_ceiling(worker) - held - RESERVE) // int(worker.state.nthreads)


@dataclass(frozen=True, eq=False)
class SharedPlace:
    """A folder in which the client has left a token. A worker that reads the token back sees the same folder."""

    folder: Folder
    token: bytes

    @classmethod
    def marked(cls, folder: Folder) -> SharedPlace:
        place = cls(folder, uuid.uuid4().hex.encode())
        folder.write(_MARK, place.token)
        return place

    def unmark(self) -> None:
        self.folder.remove_file(_MARK)

    def is_seen(self) -> bool:
        try:
            return self.folder.read(_MARK) == self.token
        except OSError:
            return False


@dataclass(frozen=True)
class Demands:
    """What a job asks of every worker. `ceiling` is the user's, if they gave one."""

    version: str
    ceiling: int | None
    places: tuple[SharedPlace, ...] = ()
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    def with_places(self, places: Sequence[SharedPlace]) -> Demands:
        return dataclasses.replace(self, places=tuple(places))


class Capacity(NamedTuple):
    """What a worker has to offer. Workers in one `process` share its ceiling, and the `room` under it."""

    process: tuple[str, int]
    threads: int
    ceiling: int
    room: int


class _Budget:
    """The memory that the running tasks of this process have claimed, whichever worker or job they belong to."""

    def __init__(self) -> None:
        self.claimed, self._changed = 0.0, threading.Condition()
        self._own = threading.local()

    @contextlib.contextmanager
    def claiming(self, size: float, room: float) -> Iterator[None]:
        """Wait until `size` more bytes fit in `room`, or nothing else is claimed, and claim them for the block."""
        self._take(size, room)
        try:
            yield
        finally:
            self._give_back()

    @contextlib.contextmanager
    def lending(self) -> Iterator[None]:
        """Give up this thread's claim, if it has one, for the block. Afterwards wait until it fits again.

        A task that waits for others must do so, or those sent to its own worker could never start.
        """
        size, room = self._give_back()
        try:
            yield
        finally:
            if size:
                self._take(size, room)

    def _take(self, size: float, room: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self.claimed or self.claimed + size <= room)
            self.claimed += size
        self._own.claim = size, room

    def _give_back(self) -> tuple[float, float]:
        size, room = vars(self._own).pop("claim", (0, 0))
        with self._changed:
            self.claimed -= size
            self._changed.notify_all()
        return size, room


_budget = _Budget()
lending_memory = _budget.lending
_admitted: dict[tuple[str, str], tuple[Capacity, set[bytes]]] = {}
_admitting = threading.Lock()


def capacity(demands: Demands, dask_worker: Any) -> Capacity:
    """A worker's threads and memory, measured once for each job.

    Raises UnfitWorker unless the worker has the client's version and sees the shared places.
    """
    key, who = (demands.name, dask_worker.address), f"Worker {dask_worker.address}"
    if demands.version != version.VERSION:
        raise UnfitWorker(
            f"{who} has bigdmd {version.VERSION}, and the client {demands.version}. Install one version on all."
        )
    with _admitting:
        if key not in _admitted:
            if len(_admitted) >= _REMEMBERED_JOBS:
                del _admitted[next(iter(_admitted))]
            if dask_worker.local_directory not in _own_folders:
                _own_folders.append(dask_worker.local_directory)
            _admitted[key] = (_measure(demands, dask_worker), set())
        found, seen = _admitted[key]
    for place in demands.places:
        if place.token not in seen and not place.is_seen():
            raise BlindWorker(
                f"{who} cannot see {place.folder}. Set `scratch`, and any path to write, to a folder or URL "
                "that all share."
            )
        seen.add(place.token)
    return found


def _measure(demands: Demands, worker: Any) -> Capacity:
    import scipy.linalg  # noqa: F401  (counted now, since the tasks will load it)

    release_freed()
    ceiling = _own_ceiling(worker)
    if demands.ceiling:
        ceiling = min(demands.ceiling, ceiling) if worker.memory_manager.memory_limit else demands.ceiling
    return Capacity(this_process(), worker.state.nthreads, ceiling, ceiling - resident() - RESERVE)


def call_within(
    demands: Demands, task_bytes: float, scratch: Any, function: Callable[[Any], Any], argument: Any
) -> Any:
    """Run a task once the process has memory for it, however many threads and workers it has."""
    worker = current_worker()
    found, needed = capacity(demands, worker), int(task_bytes) + THREAD_RESERVE
    # Tasks are sized to the first workers' room, which one of their kind matches only within the reserve.
    if needed > found.room + RESERVE / 2 + _budget.claimed:
        raise UnfitWorker(
            f"Worker {worker.address} has room for {format_size(max(0, found.room))} under its ceiling of "
            f"{format_size(found.ceiling)}, and a task needs {format_size(needed)} of memory. Use workers as large as "
            "the first, or give a lower `memory`."
        )
    spare = int(max(0, min(found.room / found.threads - needed, MOST_SPARE_BYTES)))
    with _budget.claiming(needed + spare, found.room), blas_threads(1), running(Task(spare, scratch)):
        try:
            with cancelled_when(functools.partial(_is_cancelled, worker, worker.get_current_task())):
                return function(argument)
        except Cancelled:  # if the scheduler has asked for the task again meanwhile, this is no failure of it
            raise sys.modules["distributed"].Reschedule from None
        except Unavailable:
            _hand_back_once(worker)
            raise
        finally:
            release_if_tight(found.room, found.threads * needed)


def _is_cancelled(worker: Any, key: Any) -> bool:
    """Whether the scheduler has withdrawn a task. dask cannot stop one that is running, and only marks it."""
    return getattr(worker.state.tasks.get(key), "state", None) == "cancelled"


_handed_back: collections.deque[Any] = collections.deque(maxlen=1024)


def _hand_back_once(worker: Any) -> None:
    """Have the scheduler place the running task again, unless this process has handed it back before.

    It may be only this worker that was cut off from the data, and only for a while.
    """
    if (key := worker.get_current_task()) not in _handed_back:
        _handed_back.append(key)
        raise sys.modules["distributed"].Reschedule
