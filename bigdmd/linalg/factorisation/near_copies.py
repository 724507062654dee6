"""A matrix that is read twice and fetched once, through copies near the tasks."""

from __future__ import annotations

import time

import numpy as np

from bigdmd.linalg.factorisation.grid import bounds_of
from bigdmd.linalg.finite import all_finite
from bigdmd.linalg.matrix import Matrix, length, own_dtype
from bigdmd.runtime.nearby import Bounds, Copies


class Kept(Matrix):
    """A matrix that is read from this process's local `copies` where it has them, and from its source elsewhere.

    If `keeping`, what is fetched from the source is added to the copies.
    """

    def __init__(self, matrix: Matrix, copies: Copies, *, keeping: bool) -> None:
        self.parts, self.shape, self.dtype = [matrix], matrix.shape, own_dtype(matrix.dtype)
        self.copies, self.keeping = copies, keeping

    def with_keeping(self, *, keeping: bool) -> Kept:
        return Kept(self.parts[0], self.copies, keeping=keeping)

    def only(self, rows: slice, columns: slice) -> Matrix:
        return self.with_parts([self.parts[0].only(rows, columns)])

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        wanted = bounds_of(rows, columns)
        missing, block = [wanted], None

        def inside(bounds: Bounds) -> tuple[slice, slice]:
            top, bottom, left, right = bounds
            return slice(top - rows.start, bottom - rows.start), slice(left - columns.start, right - columns.start)

        for bounds, values in self.copies.within(wanted):
            if bounds == wanted:
                return values
            if block is None:
                block = np.empty((length(rows), length(columns)), self.dtype)
            block[inside(bounds)] = values
            missing = [rest for each in missing for rest in _without(each, bounds)]
        if block is None:
            return self._fetch(wanted)
        for bounds in missing:
            block[inside(bounds)] = self._fetch(bounds)
        return block

    def _fetch(self, bounds: Bounds) -> np.ndarray:
        (top, bottom, left, right), started = bounds, time.perf_counter()
        values = self.parts[0].read(slice(top, bottom), slice(left, right)).astype(self.dtype, copy=False)
        if self.keeping and all_finite(values):  # or a copy would hide from the source's check where NaN is
            self.copies.keep(top, left, values, time.perf_counter() - started)
        return values


def _without(bounds: Bounds, hole: Bounds) -> list[Bounds]:
    """What is left of a rectangle around a hole, as up to four rectangles."""
    top, bottom, left, right = bounds
    upper, lower, first, last = max(top, hole[0]), min(bottom, hole[1]), max(left, hole[2]), min(right, hole[3])
    if upper >= lower or first >= last:
        return [bounds]
    around = [
        (top, upper, left, right),
        (lower, bottom, left, right),
        (upper, lower, left, first),
        (upper, lower, last, right),
    ]
    return [each for each in around if each[0] < each[1] and each[2] < each[3]]
