"""The rows of a flattened field in another order: its axes swapped, or its points sorted along some."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bigdmd.linalg.matrix import Matrix, length
from bigdmd.runtime.memory import MB

_PIECE_BYTES = 4 * MB


class Reordered(Matrix):
    """A matrix whose rows are a flattened field of `shape`, with the field's axes and points reordered.

    Axis i here is the field's axis `axes[i]`, with its points in the order `picks[i]` if that is not None.
    """

    def __init__(
        self, matrix: Matrix, shape: Sequence[int], axes: Sequence[int], picks: Sequence[np.ndarray | None]
    ) -> None:
        self.parts, self.shape, self.dtype = [matrix], matrix.shape, matrix.dtype
        self.field_shape, self.axes, self.picks = tuple(shape), list(axes), picks

    def _source_rows(self, rows: slice) -> np.ndarray:
        place = np.unravel_index(np.arange(rows.start, rows.stop), [self.field_shape[axis] for axis in self.axes])
        source = list(place)
        for axis, pick, index in zip(self.axes, self.picks, place, strict=True):
            source[axis] = index if pick is None else pick[index]
        return np.asarray(np.ravel_multi_index(source, self.field_shape))

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        block = np.empty((length(rows), length(columns)), self.dtype)
        source = self._source_rows(rows)
        order = np.argsort(source, kind="stable")
        reach = max(length(rows), _PIECE_BYTES // max(1, length(columns) * self.dtype.itemsize))
        # Each read takes the rows that lie in one window of the source, `reach` rows tall.
        windows = (source[order] - source.min()) // reach
        for piece in np.split(order, 1 + np.flatnonzero(np.diff(windows))):
            top, bottom = int(source[piece[0]]), int(source[piece[-1]]) + 1
            block[piece] = self.parts[0].read(slice(top, bottom), columns)[source[piece] - top]
        return block

    def only(self, rows: slice, columns: slice) -> Matrix:
        source = self._source_rows(rows)
        reach = slice(int(source.min(initial=self.shape[0])), int(source.max(initial=-1)) + 1)
        return self.with_parts([self.parts[0].only(reach, columns)]) if length(rows) else self

    def cuts(self, axis: int) -> np.ndarray | None:
        """Where neighbouring rows come from all over the source, a read should take whole columns."""
        cuts, first = self.parts[0].cuts(axis), self.picks[0]
        stays_near = self.axes[0] == 0 and (first is None or bool(np.all(np.abs(np.diff(first)) == 1)))
        in_memory = self.parts[0].cuts(0) is None and self.parts[0].cuts(1) is None
        return cuts if axis or stays_near or in_memory else np.array([0, self.shape[0]])

    @property
    def overhead(self) -> int:
        return super().overhead + min(self.nbytes, 4 * _PIECE_BYTES)

    @property
    def portable(self) -> bool:
        return super().portable and sum(pick.nbytes for pick in self.picks if pick is not None) < _PIECE_BYTES
