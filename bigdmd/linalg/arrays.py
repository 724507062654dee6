"""Between lazy matrices and the arrays that users have: NumPy, zarr, HDF5, xarray and dask."""

from __future__ import annotations

import itertools
import math
import mmap
import sys
import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.linalg.blocks import block_spans
from bigdmd.linalg.matrix import Dense, Matrix, length, overlaps, regular_cuts
from bigdmd.runtime.memory import MB

Box = tuple[slice, ...]


def is_dask(array: Any) -> bool:
    return "dask.array" in sys.modules and isinstance(array, sys.modules["dask.array"].Array)


def as_array(array: Any, name: str) -> Any:
    """`array` if it can be sliced like a NumPy array of numbers, else a NumPy array made from it."""
    if hasattr(array, "dims") and hasattr(array, "variable") and array.chunks is not None:
        array = array.data  # an xarray around dask
    if not all(hasattr(array, needed) for needed in ("shape", "dtype", "__getitem__")) or hasattr(array, "iloc"):
        try:
            array = np.asarray(array)
        except ValueError as error:
            raise BigDMDError(f"{name} is not a rectangular array: {error}") from error
    if hasattr(array, "toarray"):
        raise BigDMDError(f"{name} is a sparse matrix. Pass a dense array: {name}.toarray().")
    if np.dtype(array.dtype).kind not in "biufc":
        raise BigDMDError(f"{name} must be an array of numbers, not of {array.dtype}.")
    if any(math.isnan(size) for size in array.shape):
        raise BigDMDError(f"{name} has chunks of unknown size. Call its compute_chunk_sizes() first.")
    return array


def as_matrix(array: Any, column_axis: int = -1) -> Matrix:
    """One axis of an array as the columns, and the others, flattened in C order, as the rows."""
    column_axis %= len(array.shape)
    if type(array) is np.ndarray and array.ndim == 2 and _mapping_of(array) is None:
        return Dense(array if column_axis else array.T)
    return (_DaskField if is_dask(array) else Field)(array, column_axis)


def _boxes(shape: tuple[int, ...], start: int, stop: int) -> Iterator[Box]:
    """The fewest boxes that cover the flat indices start..stop of an array of this shape, in order."""
    if not shape:
        yield ()
        return
    slab = math.prod(shape[1:])
    while start < stop:
        index, offset = divmod(start, slab)
        if whole := (0 if offset else (stop - start) // slab):
            yield (slice(index, index + whole), *(slice(0, size) for size in shape[1:]))
            start += whole * slab
        else:
            end = min(slab, offset + stop - start)
            yield from ((slice(index, index + 1), *box) for box in _boxes(shape[1:], offset, end))
            start += end - offset


def _mapping_of(array: Any) -> mmap.mmap | None:
    """The file mapping behind an array, if dropping its pages loses nothing."""
    while isinstance(array, np.ndarray):
        if isinstance(array.base, mmap.mmap) and getattr(array, "mode", "c") != "c":
            return array.base if hasattr(mmap, "MADV_DONTNEED") else None
        array = array.base
    return None


class Field(Matrix):
    """Any array that can be sliced, read chunk by chunk."""

    def __init__(self, array: Any, column_axis: int) -> None:
        self.array, self.column_axis = array, column_axis
        self.dtype = np.dtype(array.dtype).newbyteorder("=")
        if isinstance(array, np.ma.MaskedArray):
            self.dtype = np.result_type(self.dtype, np.float32)
        self.row_axes = [axis for axis in range(len(array.shape)) if axis != column_axis]
        self.field_shape = tuple(int(array.shape[axis]) for axis in self.row_axes)
        self.shape = (math.prod(self.field_shape), int(array.shape[column_axis]))
        encoding = getattr(array, "encoding", {})
        chunks = getattr(array, "chunks", None) or encoding.get("chunks") or encoding.get("chunksizes")
        self.edges = None
        if chunks is not None and len(chunks) == len(array.shape):
            self.edges = [
                np.unique(np.cumsum([0, *chunk])) if isinstance(chunk, tuple) else regular_cuts(size, chunk)
                for size, chunk in zip(array.shape, chunks, strict=True)
            ]

    def cuts(self, axis: int) -> np.ndarray | None:
        if self.edges is None:
            return self._cuts_of_contiguous(axis)
        if axis == 1:
            return self.edges[self.column_axis]
        # Flat rows follow the chunks down to the first axis whose chunks are thicker than one.
        cuts, slab = np.array([0]), self.shape[0]
        for row_axis, size in zip(self.row_axes, self.field_shape, strict=True):
            slab //= size
            cuts = np.add.outer(cuts, self.edges[row_axis][:-1] * slab).ravel()
            if len(self.edges[row_axis]) <= size:
                break
        return np.append(cuts, self.shape[0])

    def _cuts_of_contiguous(self, axis: int) -> np.ndarray | None:
        """A file without chunks is read in runs of at least a page along its last axis."""
        in_memory = isinstance(self.array, np.ndarray) and _mapping_of(self.array) is None
        flags = getattr(self.array, "flags", None)
        fortran = getattr(self.array, "fortran", False) if flags is None else not flags.c_contiguous
        fastest = int(self.column_axis == (0 if fortran else len(self.array.shape) - 1))
        return None if in_memory or axis != fastest else regular_cuts(self.shape[axis], 512)

    @property
    def chunk_bytes(self) -> int:
        sizes = (int(np.diff(edges).max(initial=0)) for edges in self.edges or ())
        return math.prod(sizes) * self.dtype.itemsize

    @property
    def overhead(self) -> int:
        if isinstance(self.array, np.ndarray):
            return 0 if _mapping_of(self.array) is None else 4 * _PIECE_BYTES
        return 3 * max(self.chunk_bytes, min(_PIECE_BYTES, self.nbytes)) + getattr(self.array, "held_bytes", 0)

    @property
    def portable(self) -> bool:
        store = getattr(self.array, "store", None)  # of a zarr array
        root = getattr(store, "root", None)
        return getattr(self.array, "portable", hasattr(store, "fs") or (root is not None and root.is_absolute()))

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        by_columns = self.column_axis == 0 and bool(self.row_axes)
        block = np.empty((length(rows), length(columns)), self.dtype, order="F" if by_columns else "C")
        top = 0
        for box in _boxes(self.field_shape, rows.start, rows.stop):
            extent = [length(span) for span in box]
            target = block[top : top + math.prod(extent)].reshape(*extent, length(columns))
            top += math.prod(extent)
            source = (*box[: self.column_axis], columns, *box[self.column_axis :])
            self._fill(np.moveaxis(target, -1, self.column_axis), source)
        return block

    def _fill(self, target: np.ndarray, box: Box) -> None:
        """Copy a box in halves until each is small or one chunk, since readers decode many chunks at once."""
        mapping = _mapping_of(self.array)
        axes: Any = range(len(box))
        if mapping is not None:  # mapped pages count as resident, so the bytes spanned matter
            strides = np.abs(self.array.strides)
            size = sum((length(span) - 1) * stride for span, stride in zip(box, strides, strict=True))
            axes = np.argsort(-strides)
        elif self.edges is None:
            size = target.nbytes
        else:
            met = (len(overlaps(edges, span)) for edges, span in zip(self.edges, box, strict=True))
            size = math.prod(met) * self.chunk_bytes
        for axis in axes if size > _PIECE_BYTES else ():
            span = box[axis]
            inner: Any = range(span.start + 1, span.stop)
            if self.edges is not None:
                inner = [span.start + place.start for _, _, place in overlaps(self.edges[axis], span)[1:]]
            if inner:
                middle = inner[len(inner) // 2]
                halves = np.split(target, [middle - span.start], axis)
                for half, part in zip(halves, (slice(span.start, middle), slice(middle, span.stop)), strict=True):
                    self._fill(half, (*box[:axis], part, *box[axis + 1 :]))
                return
        self._copy(target, box)
        if mapping is not None:
            mapping.madvise(mmap.MADV_DONTNEED)

    def _copy(self, target: np.ndarray, box: Box) -> None:
        values = self.array[box]
        target[...] = np.ma.filled(values.astype(self.dtype), np.nan) if np.ma.isMaskedArray(values) else values


_PIECE_BYTES = 8 * MB


class _DaskField(Field):
    """Computes the chunks under a rectangle inside the task that wants it."""

    def __init__(self, array: Any, column_axis: int) -> None:
        super().__init__(array, column_axis)
        self.starts = [np.cumsum([0, *chunks]) for chunks in array.chunks]
        self._graph: Any = None

    @property
    def portable(self) -> bool:
        return False

    def _tasks_for(self, key: Any) -> dict[Any, Any]:
        from dask._task_spec import convert_legacy_graph

        if self._graph is None:
            self._graph = convert_legacy_graph(dict(self.array.__dask_graph__()))
        needed, waiting = {}, [key]
        while waiting:
            if (key := waiting.pop()) not in needed and key in self._graph:
                needed[key] = self._graph[key]
                waiting.extend(needed[key].dependencies)
        return needed

    @property
    def self_contained(self) -> bool:
        """False if a chunk needs much of the graph (a mean over all chunks, say) or lives on a cluster."""
        if "distributed" in sys.modules and sys.modules["distributed"].futures_of(self.array):
            return False
        needed = len(self._tasks_for((self.array.name, *[0] * self.array.ndim)))
        return needed <= max(64, 4 * len(self._graph) / self.array.npartitions)

    def _copy(self, target: np.ndarray, box: Box) -> None:
        from dask.local import get_sync

        for pieces in itertools.product(*map(overlaps, self.starts, box)):
            index, inside, place = zip(*pieces, strict=True)
            key = (self.array.name, *index)
            target[place] = np.ma.filled(get_sync(self._tasks_for(key), key)[inside], np.nan)


def tangled_dask_array(matrix: Matrix) -> Any:
    """The dask array behind a matrix, as (rows, columns), if only dask's own scheduler can compute it well."""
    if not isinstance(matrix, _DaskField) or matrix.self_contained:
        return None
    return np.moveaxis(matrix.array, matrix.column_axis, -1).reshape(matrix.shape)


class _Sliceable:
    """What `dask.array.from_array` wants."""

    ndim = 2

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.shape, self.dtype = matrix, matrix.shape, matrix.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        block = self.matrix[key].load()
        return block if block.flags.owndata else block.copy()  # the user may write to it


def to_dask(matrix: Matrix, spans: tuple[list[slice], list[slice]] | None = None) -> Any:
    """A dask array whose chunks are read on demand."""
    import dask.array

    if 0 in matrix.shape:
        return dask.array.zeros(matrix.shape, dtype=matrix.dtype)
    return dask.array.from_array(
        _Sliceable(matrix),
        chunks=tuple(tuple(map(length, along)) for along in spans or block_spans(matrix, 32 * MB)),
        name=f"bigdmd-{uuid.uuid4().hex}",
        getitem=_read_chunk,
        meta=np.empty((0, 0), matrix.dtype),
    )


def _read_chunk(source: _Sliceable, key: Any, asarray: bool = True, lock: Any = None) -> np.ndarray:
    return source[key]
