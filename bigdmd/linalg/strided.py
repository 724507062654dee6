"""Every so many columns of a lazy matrix."""

from __future__ import annotations

import itertools

import numpy as np

from bigdmd.linalg.matrix import Filled, Matrix, length, regular_cuts
from bigdmd.runtime.memory import MB

# The columns between those that are wanted are read too, in pieces of this size, where that saves many small reads.
_PIECE_BYTES, _LONGEST_GAP_READ = 4 * MB, 32


def columns_in(matrix: Matrix, kept: range) -> Matrix:
    """The columns of a matrix in the range `kept`. Files that lie before or after them are let go."""
    if not kept:
        return Filled((matrix.shape[0], 0), 0, matrix.dtype)
    columns = slice(kept[0], kept[-1] + 1)
    window = matrix[:, columns]
    if matrix.costly:
        window = matrix.only(slice(0, matrix.shape[0]), columns)[:, columns]
    return window if kept.step == 1 else _Strided(window, kept.step)


class _Strided(Matrix):
    """Every `stride`-th column of a matrix. A chunk is read once if it has any of them, and otherwise not at all."""

    def __init__(self, matrix: Matrix, stride: int) -> None:
        self.parts, self.stride, self.dtype = [matrix], stride, matrix.dtype
        self.shape = (matrix.shape[0], -(-matrix.shape[1] // stride))
        cuts = matrix.cuts(1)
        self.is_chunked = cuts is not None
        if cuts is None:
            self.edges = regular_cuts(self.shape[1], 1 if stride > _LONGEST_GAP_READ else 256)
        else:
            self.edges = np.unique(-(-cuts // stride))

    def _in_part(self, first: int, stop: int) -> slice:
        return slice(first * self.stride, (stop - 1) * self.stride + 1)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        block = np.empty((length(rows), length(columns)), self.dtype)
        inner = self.edges[self.edges.searchsorted(columns.start, "right") : self.edges.searchsorted(columns.stop)]
        edges = [columns.start, *inner.tolist(), columns.stop]
        for first, stop in itertools.pairwise(edges) if block.size else ():
            source, target = self._in_part(first, stop), slice(first - columns.start, stop - columns.start)
            height = max(1, max(block.size, _PIECE_BYTES // self.dtype.itemsize) // length(source))
            for top in range(rows.start, rows.stop, height):
                piece = self.parts[0].read(slice(top, min(top + height, rows.stop)), source)
                block[top - rows.start : top - rows.start + height, target] = piece[:, :: self.stride]
        return block

    def only(self, rows: slice, columns: slice) -> Matrix:
        if not length(columns):
            return self
        return self.with_parts([self.parts[0].only(rows, self._in_part(columns.start, columns.stop))])

    def cuts(self, axis: int) -> np.ndarray | None:
        if axis == 0:
            return self.parts[0].cuts(0)
        return self.edges if self.is_chunked else None

    @property
    def overhead(self) -> int:
        return super().overhead + 2 * min(_PIECE_BYTES, self.parts[0].nbytes)
