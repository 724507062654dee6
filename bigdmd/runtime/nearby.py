"""Rectangles of the data, kept on the disk of the process that fetched them, so that a second read need not.

A copy is only ever a short cut. What a process has not kept, or has lost, it fetches again.
"""

from __future__ import annotations

import contextlib
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import psutil

from bigdmd.errors import BigDMDError
from bigdmd.runtime import cluster
from bigdmd.runtime.folder import Folder, PathLike
from bigdmd.runtime.scratch import DiskScratch
from bigdmd.runtime.scratch_folders import local_root
from bigdmd.runtime.worker import workers_folder

# Top, bottom, left and right.
Bounds = tuple[int, int, int, int]
# Files are read by rows, so a narrow one wastes little on a read of few columns.
_FILE_WIDTH = 256
# The copies of a job whose client was killed go after this long.
_IDLE_SECONDS = 6 * 3600
_PATIENCE_SECONDS = 5


class _Shelf:
    """One matrix's rectangles in this process. They take at most half of the disk that the job leaves free."""

    def __init__(self, root: Folder, reserved: float) -> None:
        self.disk, self.used = DiskScratch(root), time.monotonic()
        self.room = 0.0 if _is_in_memory(root) else (root.free_space() - reserved) / 2
        self.bounds = np.zeros((0, 4), np.int64)
        # The seconds by which fetching has taken longer than writing. A disk slower than the source is of no use.
        self.lead = 1.0


def _is_in_memory(folder: Folder) -> bool:
    mounts = psutil.disk_partitions(all=True)
    above = [mount for mount in mounts if f"{folder}/".startswith(f"{mount.mountpoint.rstrip('/')}/")]
    if not above:
        return False
    innermost = max(reversed(above), key=lambda mount: len(mount.mountpoint))  # a later mount hides an earlier one
    return innermost.fstype in ("tmpfs", "ramfs")


_shelves: dict[str, _Shelf] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Copies:
    """A handle, for any process, on the rectangles of one matrix that it has kept on its own disk.

    `place` is the job's scratch folder, and `reserved` the bytes that its scratch may take.
    """

    place: PathLike | None
    reserved: float
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    def _shelf(self) -> _Shelf:
        with _lock:
            if self.name not in _shelves:
                idle = [name for name, shelf in _shelves.items() if time.monotonic() > shelf.used + _IDLE_SECONDS]
                for name in idle:
                    del _shelves[name]
                _shelves[self.name] = _Shelf(local_root(workers_folder() or self.place), self.reserved)
            _shelves[self.name].used = time.monotonic()
            return _shelves[self.name]

    def keep(self, top: int, left: int, values: np.ndarray, fetch_seconds: float | None = None) -> None:
        """Keep a copy of the rectangle whose corner is at (top, left).

        If `fetch_seconds` is given, it is kept only while the disk has room and writing has been faster than fetching.
        """
        with contextlib.suppress(BigDMDError):  # the disk is full, or not ours
            shelf, started = self._shelf(), time.perf_counter()
            if fetch_seconds is not None and (shelf.room < values.nbytes or shelf.lead < 0):
                return
            for start in range(-(left % _FILE_WIDTH), values.shape[1], _FILE_WIDTH):
                part = np.ascontiguousarray(values[:, max(0, start) : start + _FILE_WIDTH])
                bounds = (top, top + len(part), left + max(0, start), left + max(0, start) + part.shape[1])
                shelf.disk.put(_file_name(bounds), part)
                with _lock:
                    shelf.bounds = np.vstack([shelf.bounds, bounds])
            with _lock:
                shelf.room -= values.nbytes
                if fetch_seconds is not None:
                    shelf.lead += fetch_seconds - (time.perf_counter() - started)

    def within(self, wanted: Bounds) -> Iterator[tuple[Bounds, np.ndarray]]:
        """What this process has kept of a rectangle, piece by piece."""
        if (shelf := _shelves.get(self.name)) is None:
            return
        kept, shelf.used = shelf.bounds, time.monotonic()
        common = intersections(kept, wanted)
        for index in np.flatnonzero(areas(common)):
            first_row, _, first_column, _ = kept[index].tolist()
            top, bottom, left, right = common[index].tolist()
            try:
                rows = shelf.disk.get(_file_name(kept[index]), slice(top - first_row, bottom - first_row))
            except BigDMDError:  # something cleaned the disk
                continue
            yield (top, bottom, left, right), rows[:, left - first_column : right - first_column]

    def bounds_here(self) -> np.ndarray:
        return _shelves[self.name].bounds if self.name in _shelves else np.zeros((0, 4), np.int64)

    def release_here(self) -> None:
        with _lock:
            shelf = _shelves.pop(self.name, None)
        if shelf is not None:
            shelf.disk.abandon(keep=False)


class Nearby:
    """The local copies of one job, on all its workers. `reserved` is the disk space to leave for its scratch."""

    def __init__(self, client: Any, place: PathLike | None) -> None:
        self.client, self.place, self.reserved = client, place, 0.0
        self._in_use: list[Copies] = []

    def new_copies(self) -> Copies:
        """A handle for the copies of one more matrix. They last until `release`."""
        self._in_use.append(Copies(self.place, self.reserved))
        return self._in_use[-1]

    def give_back(self, copies: Copies) -> None:
        """Forget a handle under which nothing was kept, so that no worker need be told to release it."""
        self._in_use.remove(copies)

    def places_for(self, copies: Copies, rectangles: list[Bounds]) -> list[str | None] | None:
        """For each rectangle, the worker that has kept the most of it. None if there is no cluster."""
        if self.client is None:
            return None
        return holders(cluster.ask_workers(self.client, copies.bounds_here), rectangles)

    def release(self) -> None:
        """Remove all copies. This also follows Ctrl-C, so it does not wait long for a worker that is silent."""
        copies, self._in_use = self._in_use, []
        _release_all(copies)
        if copies and self.client is not None:
            asking = threading.Thread(target=self._release_on_workers, args=[copies], daemon=True)
            asking.start()
            asking.join(_PATIENCE_SECONDS)

    def _release_on_workers(self, copies: list[Copies]) -> None:
        with contextlib.suppress(BigDMDError):  # the cluster has gone, and its disks with it
            cluster.ask_workers(self.client, _release_all, copies)


def _release_all(copies: list[Copies]) -> None:
    for each in copies:
        each.release_here()


def _file_name(bounds: Bounds | np.ndarray) -> str:
    return "-".join(str(int(each)) for each in bounds)


def intersections(bounds: np.ndarray, other: Bounds) -> np.ndarray:
    """The intersection with `other` of each rectangle in the rows of `bounds`."""
    top, bottom, left, right = other
    return np.clip(bounds, [top, top, left, left], [bottom, bottom, right, right])


def areas(bounds: np.ndarray) -> np.ndarray:
    return np.asarray((bounds[:, 1] - bounds[:, 0]) * (bounds[:, 3] - bounds[:, 2]))


def holders(kept: dict[str, np.ndarray], wanted: list[Bounds]) -> list[str | None]:
    """For each rectangle, the worker that has kept the most of it, if any has."""
    workers, bounds = list(kept), np.vstack([np.zeros((0, 4), np.int64), *kept.values()])
    owners = np.repeat(np.arange(len(workers)), [len(each) for each in kept.values()])
    found: list[str | None] = []
    for rectangle in wanted:
        near = np.flatnonzero((bounds[:, 0] < rectangle[1]) & (bounds[:, 1] > rectangle[0]))
        shares = np.bincount(owners[near], areas(intersections(bounds[near], rectangle)))
        found.append(workers[int(shares.argmax())] if shares.any() else None)
    return found
