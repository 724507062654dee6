"""What a reader reports: the labelled arrays in a file, the large ones not read yet."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats.lazy_arrays import read_whole
from bigdmd.formats.meshes import AnyMesh
from bigdmd.runtime.memory import Size

# The two orders of a symmetric tensor's components: that of OpenFOAM and XDMF, and that of VTK and ParaView.
TENSOR_BY_ROWS = ("xx", "xy", "xz", "yy", "yz", "zz")
TENSOR_DIAGONAL_FIRST = ("xx", "yy", "zz", "xy", "yz", "xz")


@dataclass(frozen=True)
class Reading:
    """The options that readers need. `delimiter` is that of an earlier file in the same series.

    With `picks_columns`, the user has named the columns to use, so a bad cell in another is no error.
    """

    memory: Size | None = None
    decimal: str | None = None
    storage_options: dict[str, Any] | None = None
    delimiter: str | None = None
    picks_columns: bool = False


@dataclass
class Entry:
    """A sliceable array, with whatever its source says of it.

    `context` has the numbers in its own attributes and those of the groups above it. An `auxiliary` array only
    describes others, and `problem` says why one cannot be used. With `maskable`, NaN may mark points that never exist.
    An auxiliary one with a reason in `aside` is a field all the same, so the user is told that it is left out.
    `inherited` has the numbers of groups above it that are not in `context`. Those count only if they are named.
    """

    array: Any
    dims: tuple[str, ...] | None = None
    coordinates: dict[str, Entry] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)
    context: dict[str, np.ndarray] = field(default_factory=dict)
    auxiliary: bool = False
    problem: str | None = None
    maskable: bool = True
    aside: str | None = None
    inherited: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def unreadable(cls, problem: str) -> Entry:
        return cls(np.empty((), object), problem=problem)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def long_axes(self) -> list[int]:
        """The axes whose length is not 1."""
        return [axis for axis, size in enumerate(self.shape) if size != 1]

    @property
    def is_numeric(self) -> bool:
        return getattr(self.array.dtype, "kind", "O") in "biufc"

    def values(self) -> np.ndarray:
        return read_whole(self.array)


@dataclass
class Column:
    """One column of a table.

    `kind` is "number", "date" or "duration" (both in microseconds), or "text" (an index into `labels`). Dates count
    from `origin`, in microseconds since 1970, so that a float can hold their nanoseconds. `values`, if given, stand in
    place of the table's. `fault` is the error for its first bad cell, to be raised if the column is used.

    Dates in text have no origin. Their `labels` are their days as written, and `days` has what those are, as counts
    since 1970, for each order of day, month and year that all of them allow.
    """

    name: str | None
    kind: str
    example: str = ""
    labels: dict[str, int] = field(default_factory=dict)
    days: dict[str, list[int]] = field(default_factory=dict)
    values: np.ndarray | None = None
    is_index: bool = False
    origin: int = 0
    fault: str | None = None


def refuse_bad_cells(columns: Iterable[Column]) -> None:
    """Raise the error of the first of these columns that has a bad cell."""
    for column in columns:
        if column.fault:
            raise BigDMDError(column.fault)


@dataclass(frozen=True)
class MeshSource:
    """A mesh that is loaded only if it is wanted. `cells` and `points` are fingerprints, to compare meshes by."""

    load: Callable[[], AnyMesh]
    cells: object = None
    points: object = None


@dataclass
class Catalogue:
    """What one file holds: its entries by path, such as `train/3/x`.

    A table has `columns`, and one entry "table" of shape (rows, columns). With `fields`, the entries have plain names
    and not paths, and are the variables of one system.

    `sources` are other files that hold some of the values, or the folder that has those of a whole series. `parsed`
    says that the whole file had to be read to list it, and `reading` then has what was learnt that holds for the rest
    of its series.

    A file that only lists the `steps` of a series has no entries. It may have `skipped` some times, each for a reason.
    If its fields depend on which steps are chosen, `narrowed` lists those anew, with notes on the fields left out.
    """

    path: str
    entries: dict[str, Entry]
    notes: list[str] = field(default_factory=list)
    columns: list[Column] | None = None
    sources: list[str] = field(default_factory=list)
    fields: bool = False
    parsed: bool = False
    reading: Reading | None = None
    steps: list[Step] = field(default_factory=list)
    mesh: MeshSource | None = None
    skipped: dict[float, str] = field(default_factory=dict)
    narrowed: Callable[[list[Step]], Catalogue] | None = None


@dataclass(frozen=True)
class Format:
    """A file format: its usual suffixes, a pattern that the first bytes of such a file match, and its reader."""

    suffixes: tuple[str, ...]
    signature: bytes | None
    read: Callable[[str, Reading], Catalogue]


@dataclass(frozen=True)
class Step:
    """One step of a series, not read yet. `name` is for messages. It can be sent to a worker.

    `files` are those that it reads. If `quick`, listing it reads none of its values.
    """

    name: str
    read: Callable[[], Catalogue]
    time: float | None = None
    files: tuple[str, ...] = ()
    quick: bool = False


def checksum(*arrays: np.ndarray) -> tuple[tuple[int, int], ...]:
    """The size and the CRC of each array, as a fingerprint of their values."""
    return tuple((array.size, zlib.crc32(np.ascontiguousarray(array).data)) for array in arrays)


def on_mesh(
    array: Any,
    dims: tuple[str, ...],
    coordinates: Mapping[str, np.ndarray] | None = None,
    tensor: Sequence[str] | None = TENSOR_BY_ROWS,
) -> Entry:
    """An entry for a field with these dimensions. If the array has one more axis, that has the components.

    `tensor` names the components if there are six. With None they are numbered.
    """
    labelled = {name: Entry(values, (name,)) for name, values in (coordinates or {}).items()}
    if len(array.shape) > len(dims):
        count = array.shape[-1]
        names: Sequence[object] = range(count)
        if count <= 3:
            names = "xyz"[:count]
        elif tensor and count == len(tensor):
            names = tensor
        dim = "component" if count <= 3 else f"component_{count}"
        dims = (*dims, dim)
        labelled[dim] = Entry(np.array(list(names)), (dim,))
    return Entry(array, dims, labelled)
