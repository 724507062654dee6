"""Any array that can be sliced, such as NumPy's, zarr's or HDF5's, as a lazy matrix."""

from __future__ import annotations

import math
import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigdmd.linalg.arrays.guarding import guarded, local_root
from bigdmd.linalg.matrix import Matrix, length, overlaps, regular_cuts
from bigdmd.linalg.progressions import folded, unfolded
from bigdmd.runtime.memory import MB
from bigdmd.runtime.task import current_task, overlapped

Box = tuple[slice, ...]
_PIECE_BYTES = 8 * MB


def plain_values(values: Any) -> np.ndarray:
    """What an array gave, as a dense NumPy array with NaN where it was masked."""
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
    return np.asarray(values.todense() if hasattr(values, "todense") else values)


def chunks_of(array: Any) -> tuple[Any, ...] | None:
    """For each axis, a chunk's extent or those of all; None if the array has no chunks."""
    encoding = getattr(array, "encoding", {})
    chunks = getattr(array, "chunks", None) or encoding.get("chunks") or encoding.get("chunksizes")
    return tuple(chunks) if chunks is not None and len(chunks) == len(array.shape) else None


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


def mapping_of(array: Any) -> mmap.mmap | None:
    """The file mapping behind an array, if dropping its pages loses nothing."""
    while isinstance(array, np.ndarray):
        if isinstance(array.base, mmap.mmap) and getattr(array, "mode", "c") != "c":
            return array.base if hasattr(mmap, "MADV_DONTNEED") else None
        array = array.base
    return None


class Field(Matrix):
    """An array that can be sliced, as a matrix that is read chunk by chunk.

    `column_axis` gives the columns, and the other axes, flattened in C order, the rows.
    """

    def __init__(self, array: Any, column_axis: int) -> None:
        self.array, self.column_axis = guarded(array), column_axis
        self.dtype = np.dtype(array.dtype).newbyteorder("=")
        if np.ma.isMaskedArray(getattr(array, "_meta", array)):  # a dask array shows its chunks' type so
            self.dtype = np.result_type(self.dtype, np.float32)
        self.row_axes = [axis for axis in range(len(array.shape)) if axis != column_axis]
        self.field_shape = tuple(int(array.shape[axis]) for axis in self.row_axes)
        self.shape = (math.prod(self.field_shape), int(array.shape[column_axis]))
        self.edges: list[np.ndarray] | None = None
        if (chunks := chunks_of(array)) is not None:
            self.edges = [
                np.unique(np.cumsum([0, *chunk])) if isinstance(chunk, tuple) else regular_cuts(size, chunk)
                for size, chunk in zip(array.shape, chunks, strict=True)
            ]

    def __getstate__(self) -> dict[str, Any]:
        """Compress the chunks' edges: a field goes with every task, and a terabyte may have half a million."""
        return {**vars(self), "edges": None if self.edges is None else [folded(edges) for edges in self.edges]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, edges=state["edges"] and [unfolded(edges) for edges in state["edges"]])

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
        in_memory = isinstance(self.array, np.ndarray) and mapping_of(self.array) is None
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
            return 0 if mapping_of(self.array) is None else 4 * _PIECE_BYTES
        return self._decoding_bytes() + getattr(self.array, "held_bytes", 0)

    def _decoding_bytes(self) -> int:
        return 3 * max(self.chunk_bytes, min(_PIECE_BYTES, self.nbytes))

    @property
    def remote(self) -> bool:
        store = getattr(self.array, "store", self.array)
        return bool(getattr(store, "remote", hasattr(store, "fs") and local_root(store) is None))

    @property
    def portable(self) -> bool:
        store = getattr(self.array, "store", self.array)  # of a zarr array
        root = getattr(store, "root", None)
        return getattr(store, "portable", hasattr(store, "fs") or (root is not None and root.is_absolute()))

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
        depth = 1 + current_task().spare // self._decoding_bytes() if self.remote else 1
        list(overlapped(lambda piece: self._copy(*piece), self._pieces(target, box), depth))

    def _pieces(self, target: np.ndarray, box: Box) -> Iterator[tuple[np.ndarray, Box]]:
        """Halve a box and its target until each piece is small or one chunk, as readers decode many at once."""
        mapping = mapping_of(self.array)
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
                    yield from self._pieces(half, (*box[:axis], part, *box[axis + 1 :]))
                return
        yield target, box

    def _copy(self, target: np.ndarray, box: Box) -> None:
        target[...] = plain_values(self.array[box])
        if (mapping := mapping_of(self.array)) is not None:
            mapping.madvise(mmap.MADV_DONTNEED)
