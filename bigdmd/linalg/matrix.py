"""Lazy matrices: anything that can hand over a rectangle of itself.

A task reads the rectangle that it needs and drops it, so the scheduler never holds the data.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Spans = list[slice]
_PRODUCT_PIECE = 2**21


def length(span: slice) -> int:
    return int(span.stop - span.start)


def spans_between(edges: Any) -> Spans:
    return [slice(int(start), int(stop)) for start, stop in itertools.pairwise(edges)]


def shifted(span: slice, offset: int) -> slice:
    return slice(span.start + offset, span.stop + offset)


def pieces_met(edges: np.ndarray, span: slice) -> range:
    """The indices of the pieces between `edges` that a span meets."""
    return range(int(edges.searchsorted(span.start, "right")) - 1, int(edges.searchsorted(span.stop)))


def regular_cuts(size: int, step: int) -> np.ndarray:
    return np.append(np.arange(0, size, max(1, step)), size)


def working_dtype(*dtypes: Any) -> np.dtype:
    """Arithmetic is in double precision, whatever the data are stored in."""
    return np.dtype(complex if any(np.dtype(dtype).kind == "c" for dtype in dtypes) else float)


def own_dtype(dtype: Any) -> np.dtype:
    """The narrowest type that BLAS has for values of this one."""
    return np.dtype(dtype).newbyteorder("=") if np.dtype(dtype).char in "fF" else working_dtype(dtype)


def adjoint(array: np.ndarray) -> np.ndarray:
    return array.conj().T if array.dtype.kind == "c" else array.T


class Matrix:
    """A lazy 2-D array, of which any rectangle can be read.

    Subclasses set `shape` and `dtype` and define `read`. A matrix made from others lists them in `parts`.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    parts: Sequence[Matrix] = ()

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """The rectangle, given by slices with both ends in range. It may be a view: do not write to it."""
        raise NotImplementedError

    def cuts(self, axis: int) -> np.ndarray | None:
        """The chunk boundaries on an axis, both ends included; None if a read may start anywhere."""
        return self.parts[0].cuts(axis) if self.parts else None

    def only(self, rows: slice, columns: slice) -> Matrix:
        """The same matrix for a task that reads only within this rectangle, without what it needs for the rest."""
        return self

    def with_parts(self, parts: Sequence[Matrix]) -> Matrix:
        """A copy of this matrix that is made from other parts, which must hold the same values."""
        other = copy.copy(self)
        other.parts = parts
        return other

    @property
    def overhead(self) -> int:
        """Bytes that a read needs besides twice its result: a whole chunk being decoded, say."""
        return max((part.overhead for part in self.parts), default=0)

    @property
    def portable(self) -> bool:
        """Whether a pickled copy is small and works in another process."""
        return all(part.portable for part in self.parts)

    @property
    def remote(self) -> bool:
        """Whether a read mostly waits for a network, so that several should be under way at once."""
        return any(part.remote for part in self.parts)

    @property
    def costly(self) -> bool:
        """Whether any read parses whole files, so that a job should make one copy and read that."""
        return any(part.costly for part in self.parts)

    @property
    def nbytes(self) -> int:
        """The size in working precision."""
        return self.shape[0] * self.shape[1] * working_dtype(self.dtype).itemsize

    @property
    def T(self) -> Matrix:
        return _Transposed(self)

    def __getitem__(self, key: tuple[slice, slice]) -> Matrix:
        rows, columns = (slice(*span.indices(size)[:2]) for span, size in zip(key, self.shape, strict=True))
        whole = (length(rows), length(columns)) == self.shape
        return self if whole else _Window(self, rows, columns)

    def load(self) -> np.ndarray:
        """All of it, in memory."""
        if 0 in self.shape:
            return np.zeros(self.shape, self.dtype)
        return self.read(slice(0, self.shape[0]), slice(0, self.shape[1]))


def leaves(matrix: Matrix) -> list[Matrix]:
    """The matrices, made from no others, that this one is made from."""
    return [leaf for part in matrix.parts for leaf in leaves(part)] if matrix.parts else [matrix]


def with_leaves(matrix: Matrix, replace: Callable[[Matrix], Matrix]) -> Matrix:
    """A copy of a matrix with `replace(leaf)` in place of each leaf. That must hold the same values."""
    return matrix.with_parts([with_leaves(part, replace) for part in matrix.parts]) if matrix.parts else replace(matrix)


def in_own_memory(matrix: Matrix) -> Matrix:
    """A copy that depends on no scratch space and no store."""
    return matrix if isinstance(matrix, Dense | Filled) else Dense(np.array(matrix.load()))


class Dense(Matrix):
    """A matrix whose values are a NumPy array in memory."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.dtype = array, array.dtype
        self.shape = (array.shape[0], array.shape[1])

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self.array[rows, columns]

    def only(self, rows: slice, columns: slice) -> Matrix:
        return placed(Dense(self.array[rows, columns]), rows.start, columns.start, self.shape)

    @property
    def portable(self) -> bool:
        return self.array.nbytes < 2**22

    @property
    def T(self) -> Matrix:
        return Dense(self.array.T)


class Filled(Matrix):
    """A matrix with one value everywhere."""

    def __init__(self, shape: tuple[int, int], value: float, dtype: Any = float) -> None:
        self.shape, self.value, self.dtype = shape, value, np.dtype(dtype)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return np.full((length(rows), length(columns)), self.value, self.dtype)


class Repeated(Matrix):
    """Column k of `values` stands in all the columns from edges[k] to edges[k + 1]."""

    def __init__(self, values: np.ndarray, edges: np.ndarray) -> None:
        self.values, self.edges, self.shape, self.dtype = values, edges, (len(values), int(edges[-1])), values.dtype

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self.values[rows, self.edges.searchsorted(np.arange(columns.start, columns.stop), "right") - 1]


class _Transposed(Matrix):
    def __init__(self, matrix: Matrix) -> None:
        self.parts, self.shape, self.dtype = [matrix], matrix.shape[::-1], matrix.dtype

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self.parts[0].read(columns, rows).T

    def only(self, rows: slice, columns: slice) -> Matrix:
        return self.with_parts([self.parts[0].only(columns, rows)])

    def cuts(self, axis: int) -> np.ndarray | None:
        return self.parts[0].cuts(1 - axis)

    @property
    def T(self) -> Matrix:
        return self.parts[0]


class _Window(Matrix):
    def __init__(self, matrix: Matrix, rows: slice, columns: slice) -> None:
        self.parts, self.dtype = [matrix], matrix.dtype
        self.shape, self.origin = (length(rows), length(columns)), (rows.start, columns.start)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self.parts[0].read(*self._in_part(rows, columns))

    def only(self, rows: slice, columns: slice) -> Matrix:
        return self.with_parts([self.parts[0].only(*self._in_part(rows, columns))])

    def _in_part(self, rows: slice, columns: slice) -> tuple[slice, slice]:
        box = shifted(rows, self.origin[0]), shifted(columns, self.origin[1])
        if any(span.start < 0 or span.stop > size for span, size in zip(box, self.parts[0].shape, strict=True)):
            raise IndexError(f"Rows {rows} and columns {columns} lie outside the part that this task was given.")
        return box

    def cuts(self, axis: int) -> np.ndarray | None:
        cuts = self.parts[0].cuts(axis)
        if cuts is None:
            return None
        return np.union1d(np.clip(cuts - self.origin[axis], 0, self.shape[axis]), [0, self.shape[axis]])


def placed(piece: Matrix, top: int, left: int, shape: tuple[int, int]) -> Matrix:
    """A matrix of this shape, of which only the piece at (top, left) can be read."""
    if piece.shape == shape:
        return piece
    return _Window(piece, slice(-top, shape[0] - top), slice(-left, shape[1] - left))


def overlaps(edges: np.ndarray, span: slice) -> list[tuple[int, slice, slice]]:
    """For each piece between `edges` that `span` meets: its index, the overlap in it, and that in `span`."""
    found = []
    for index in pieces_met(edges, span):
        first = int(edges[index])
        start, stop = max(first, span.start), min(int(edges[index + 1]), span.stop)
        if stop > start:
            found.append((index, slice(start - first, stop - first), slice(start - span.start, stop - span.start)))
    return found


class Tiled(Matrix):
    """A grid of tiles between `edges`; subclasses define `read_tile`."""

    edges: tuple[np.ndarray, np.ndarray]

    def read_tile(self, i: int, j: int, rows: slice, columns: slice) -> np.ndarray:
        raise NotImplementedError

    def cuts(self, axis: int) -> np.ndarray | None:
        return self.edges[axis]

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        down, across = overlaps(self.edges[0], rows), overlaps(self.edges[1], columns)
        if len(down) == len(across) == 1:
            tile = self.read_tile(down[0][0], across[0][0], down[0][1], across[0][1])
            return tile.astype(self.dtype, copy=False)
        shape = (length(rows), length(columns))
        block = None
        for (i, tile_rows, block_rows), (j, tile_columns, block_columns) in itertools.product(down, across):
            tile = self.read_tile(i, j, tile_rows, tile_columns)
            if block is None:  # in the tiles' own order, so that no copy is a transposition
                by_columns = tile.shape[1] == 1 or abs(tile.strides[0]) < abs(tile.strides[1])
                block = np.empty(shape, self.dtype, order="F" if by_columns and len(tile) > 1 else "C")
            block[block_rows, block_columns] = tile
        return np.empty(shape, self.dtype) if block is None else block


class _Joined(Tiled):
    def __init__(self, parts: Sequence[Matrix], axis: int) -> None:
        self.parts, self.axis = parts, axis
        self.dtype = np.result_type(*{part.dtype for part in parts})
        along = np.cumsum([0, *(part.shape[axis] for part in parts)])
        other = np.array([0, parts[0].shape[1 - axis]])
        self.edges = (along, other) if axis == 0 else (other, along)
        self.shape = (int(self.edges[0][-1]), int(self.edges[1][-1]))

    def read_tile(self, i: int, j: int, rows: slice, columns: slice) -> np.ndarray:
        return self.parts[i + j].read(rows, columns)

    def only(self, rows: slice, columns: slice) -> Matrix:
        met = list(itertools.product(overlaps(self.edges[0], rows), overlaps(self.edges[1], columns)))
        if not met:
            return self
        parts = [self.parts[i + j].only(down, across) for (i, down, _), (j, across, _) in met]
        top, left = (int(edges[first[0]]) for edges, first in zip(self.edges, met[0], strict=True))
        piece = _Joined(parts, self.axis)
        piece.dtype = self.dtype
        return placed(piece, top, left, self.shape)

    def cuts(self, axis: int) -> np.ndarray | None:
        own = [part.cuts(axis) for part in self.parts]
        chunked = [(part, cuts) for part, cuts in zip(self.parts, own, strict=True) if cuts is not None]
        if not chunked:
            return None
        if axis != self.axis:
            return max(chunked, key=lambda pair: pair[0].nbytes)[1]
        moved = [
            start + (regular_cuts(part.shape[axis], 64) if cuts is None else cuts)
            for start, part, cuts in zip(self.edges[axis], self.parts, own, strict=False)
        ]
        return np.unique(np.concatenate(moved))


def join(parts: Sequence[Matrix], axis: int) -> Matrix:
    """Stack (axis 0) or set side by side (axis 1)."""
    kept = [part for part in parts if part.shape[axis]] or [parts[0]]
    return kept[0] if len(kept) == 1 else _Joined(kept, axis)


class Selection(Matrix):
    """The columns in some rising, disjoint spans."""

    def __init__(self, matrix: Matrix, spans: Spans) -> None:
        self.parts, self.dtype = [matrix], matrix.dtype
        self.starts = np.array([span.start for span in spans])
        self.edges = np.cumsum([0, *map(length, spans)])
        self.shape = (matrix.shape[0], int(self.edges[-1]))

    def _in_part(self, columns: np.ndarray) -> np.ndarray:
        piece = self.edges.searchsorted(columns, "right") - 1
        return np.asarray(columns + self.starts[piece] - self.edges[piece])

    def only(self, rows: slice, columns: slice) -> Matrix:
        if not length(columns):
            return self
        first, last = self._in_part(np.array([columns.start, columns.stop - 1])).tolist()
        return self.with_parts([self.parts[0].only(rows, slice(first, last + 1))])

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        wanted = self._in_part(np.arange(columns.start, columns.stop))
        # Short gaps are read over, since many short trajectories would otherwise mean many reads.
        blocks = []
        for run in np.split(wanted, np.flatnonzero(np.diff(wanted) > 2) + 1):
            block = self.parts[0].read(rows, slice(int(run[0]), int(run[-1]) + 1))
            blocks.append(block if block.shape[1] == len(run) else block[:, run - run[0]])
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)

    def cuts(self, axis: int) -> np.ndarray | None:
        cuts = self.parts[0].cuts(axis)
        if axis == 0 or cuts is None:
            return cuts
        piece = np.maximum(self.starts.searchsorted(cuts, "right") - 1, 0)
        return np.unique(self.edges[piece] + np.clip(cuts - self.starts[piece], 0, np.diff(self.edges)[piece]))


def pick_rows(matrix: Matrix, rows: Sequence[int]) -> Matrix:
    """The matrix of these rows, in the order given."""
    if list(rows) == list(range(rows[0], rows[-1] + 1)):
        return matrix[rows[0] : rows[-1] + 1, :]
    if all(np.diff(rows) > 0):
        return Selection(matrix.T, [slice(row, row + 1) for row in rows]).T
    return join([matrix[row : row + 1, :] for row in rows], 0)


class Product(Matrix):
    """left @ right, for a small inner size."""

    def __init__(self, left: Matrix, right: Matrix, dtype: Any = None) -> None:
        # Small factors are multiplied once here, not for every block.
        if _folds(left, 1, right):
            left, right = left.parts[0], Dense(left.parts[1].load() @ right.load())
        elif _folds(right, 0, left):
            left, right = Dense(left.load() @ right.parts[0].load()), right.parts[1]
        self.parts, self.shape = [left, right], (left.shape[0], right.shape[1])
        self.dtype = working_dtype(left.dtype, right.dtype) if dtype is None else np.dtype(dtype)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        left, right = self.parts
        inner = slice(0, left.shape[1])
        block = np.empty((length(rows), length(columns)), self.dtype)
        # A thin result can come from factors much larger than itself, so those are read in pieces.
        step = max(1, _PRODUCT_PIECE // max(1, inner.stop * self.dtype.itemsize))
        for _, _, down in overlaps(regular_cuts(self.shape[0], step), rows):
            factor = left.read(slice(rows.start + down.start, rows.start + down.stop), inner)
            for _, _, across in overlaps(regular_cuts(self.shape[1], step), columns):
                piece = slice(columns.start + across.start, columns.start + across.stop)
                np.matmul(factor, right.read(inner, piece), out=block[down, across])
        return block

    def __getitem__(self, key: tuple[slice, slice]) -> Matrix:
        """A right factor in memory is sliced itself, so that a later product can still be multiplied into it."""
        left, right = self.parts
        if isinstance(right, Dense) and key[1] != slice(None):
            return Product(left, Dense(right.array[:, key[1]]), self.dtype)[key[0], :]
        return super().__getitem__(key)

    def only(self, rows: slice, columns: slice) -> Matrix:
        left, right = self.parts
        inner = slice(0, left.shape[1])
        return Product(left.only(rows, inner), right.only(inner, columns), self.dtype)

    def cuts(self, axis: int) -> np.ndarray | None:
        return self.parts[axis].cuts(axis)

    @property
    def T(self) -> Matrix:
        return Product(self.parts[1].T, self.parts[0].T, self.dtype)

    @property
    def overhead(self) -> int:
        return super().overhead + sum(min(part.nbytes, 2 * _PRODUCT_PIECE) for part in self.parts)


def _folds(product: Matrix, side: int, small: Matrix) -> bool:
    """Whether `small` can be multiplied into a product's factor on one `side`: both are in memory, and none grows."""
    if type(product) is not Product or not (isinstance(product.parts[side], Dense) and isinstance(small, Dense)):
        return False
    return small.shape[side] <= product.shape[side]


class Elementwise(Matrix):
    """function(first, *others), where a part with one row or one column is broadcast."""

    def __init__(self, function: Callable[..., np.ndarray], *parts: Matrix) -> None:
        self.function, self.parts, self.shape = function, parts, parts[0].shape
        self.dtype = working_dtype(*(part.dtype for part in parts))

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        blocks = (part.read(*_broadcast_from(part, rows, columns)) for part in self.parts)
        return np.asarray(self.function(*blocks), self.dtype)

    def only(self, rows: slice, columns: slice) -> Matrix:
        return self.with_parts([part.only(*_broadcast_from(part, rows, columns)) for part in self.parts])


def _broadcast_from(part: Matrix, rows: slice, columns: slice) -> tuple[slice, slice]:
    one = slice(0, 1)
    return one if part.shape[0] == 1 else rows, one if part.shape[1] == 1 else columns
