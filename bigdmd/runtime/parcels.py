"""What a task leaves in scratch, as a result that dask can hold and move. This is the workers' side.

The values wait on the worker's own disk, so they count against its ceiling only while they travel.
"""

from __future__ import annotations

import collections
import contextlib
import uuid
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import google_crc32c
import numpy as np

from bigdmd.errors import Unavailable
from bigdmd.runtime.scratch import DiskScratch, Need, Scratch
from bigdmd.runtime.worker import current_worker, own_disk


class Inconsistent(Unavailable):
    """A lost task ran again, and its new result does not match what others have made of the old one."""

    def __init__(self, *_: Any) -> None:
        super().__init__(
            "Work that was lost with a worker came out differently when it was done again. Check that the data do "
            "not change, and use workers of one kind, or set `scratch` to a folder or URL that all share."
        )


def checksum_of(array: np.ndarray) -> int:
    return int(google_crc32c.value(array.ravel("K").view(np.uint8)))


class _File:
    """A matrix on this process's disk, for as long as something refers to it."""

    def __init__(self, array: np.ndarray) -> None:
        self.disk, self.name = own_disk(), uuid.uuid4().hex
        weakref.finalize(self, _remove, self.disk, self.name)
        self.disk.put(self.name, array)


def _remove(disk: DiskScratch, name: str) -> None:
    with contextlib.suppress(OSError):
        disk.folder.remove_file(name)


class Listing(NamedTuple):
    """What the client knows of a matrix that a worker holds. A `checksum` of 0 stands for none."""

    height: int
    row_bytes: int
    checksum: int

    def size(self, rows: tuple[int, int] | None) -> int:
        return self.row_bytes * (self.height if rows is None else rows[1] - rows[0])


@dataclass(frozen=True)
class _Rows:
    """Rows `start` to `stop` of the matrix in `listing`. The file's first row is row `top` of it."""

    file: _File
    listing: Listing
    top: int
    start: int
    stop: int

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.file.disk.get(self.file.name, slice(start - self.top, stop - self.top))

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, (self.read(self.start, self.stop), self.listing, self.start)


def _arrived(values: np.ndarray, listing: Listing, top: int) -> _Rows:
    return _Rows(_File(values), listing, top, top, top + len(values))


class Receipt(NamedTuple):
    """What the client learns of a parcel: who holds it, what is in it, and the checksums of its inputs."""

    worker: str
    listings: dict[str, Listing]
    used: dict[str, int]


@dataclass(frozen=True)
class Parcel:
    """A task's return value, and the matrices that it put in scratch."""

    value: Any
    contents: list[tuple[str, _Rows]]
    used: dict[str, int] = field(default_factory=dict)

    def __sizeof__(self) -> int:
        """Dask decides by this what is worth moving, and how much may travel at once."""
        from dask.sizeof import sizeof

        return int(sizeof(self.value)) + sum(rows.listing.size((rows.start, rows.stop)) for _, rows in self.contents)


def parcel_of(name: str, array: np.ndarray) -> Parcel:
    scratch = TaskScratch([], checked=True)
    scratch.put(name, np.ascontiguousarray(array))
    return scratch.parcel(None)


def select(needs: Sequence[Need], parcel: Parcel) -> Parcel:
    """A parcel of only the matrices, or the rows of them, that are needed. No value is copied until it travels."""
    held, contents = dict(parcel.contents), []
    for name, rows in needs:
        if name not in held:
            raise Inconsistent
        whole = held[name]
        contents.append((name, whole if rows is None else _Rows(whole.file, whole.listing, whole.top, *rows)))
    return Parcel(None, contents)


def pass_up(marked: str | None, parcel: Parcel) -> Parcel:
    """The part of a parcel that a merge is sent: its value, and the matrices that have `marked` in their names."""
    return Parcel(parcel.value, [each for each in parcel.contents if marked is not None and marked in each[0]])


def value_of(parcel: Parcel) -> Any:
    return parcel.value


def receipt_for(parcel: Parcel) -> Receipt:
    return Receipt(current_worker().address, {name: rows.listing for name, rows in parcel.contents}, parcel.used)


def matrices_in(needs: Sequence[Need], parcel: Parcel) -> dict[str, np.ndarray]:
    return {name: rows.read(rows.start, rows.stop) for name, rows in select(needs, parcel).contents}


class TaskScratch(Scratch):
    """The scratch as one task sees it: the parcels that it was given, and what it puts there itself.

    If `checked`, what it puts has a checksum, by which a rerun that came out differently is noticed.
    """

    def __init__(self, parcels: Iterable[Parcel], *, checked: bool = False) -> None:
        super().__init__()
        self._checked = checked
        self._given = collections.defaultdict(list)
        for parcel in parcels:
            for name, rows in parcel.contents:
                self._given[name].append(rows)
        self._made: dict[str, _Rows] = {}

    @property
    def checksums(self) -> dict[str, int]:
        return {name: pieces[0].listing.checksum for name, pieces in self._given.items()}

    def put(self, name: str, array: np.ndarray) -> None:
        array = array if array.flags.forc else np.ascontiguousarray(array)
        listing = Listing(len(array), array.shape[1] * array.itemsize, checksum_of(array) if self._checked else 0)
        self._made[name] = _arrived(array, listing, 0)

    def get(self, name: str, rows: slice | None = None) -> np.ndarray:
        pieces = [self._made[name]] if name in self._made else self._given.get(name, [])
        for piece in pieces:
            start, stop = (0, piece.listing.height) if rows is None else (rows.start, rows.stop)
            if piece.start <= start and stop <= piece.stop:
                return piece.read(start, stop)
        raise KeyError(f"This task did not say that it needs {name} (rows {rows}).")

    def drop(self, prefix: str) -> None:
        self._made = {name: rows for name, rows in self._made.items() if not name.startswith(f"{prefix}/")}

    def parcel(self, value: Any, used: dict[str, int] | None = None) -> Parcel:
        return Parcel(value, list(self._made.items()), used or {})
