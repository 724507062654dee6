"""A series of any length as a few thousand points that look the same when drawn."""

from __future__ import annotations

import numpy as np

# More bins than a plot has pixels across. Each gives up to three points, so a shorter series is kept whole.
_BINS, _POINTS_OF_A_BIN = 2000, 3


class Thinned:
    """Takes a series of `length` real values in parts, and keeps what a plot of it would show.

    Of each `stride` values, that is the highest, the lowest, and a NaN if there is one.
    """

    def __init__(self, length: int) -> None:
        self.stride = 1 if length <= _POINTS_OF_A_BIN * _BINS else -(-length // _BINS)
        shape = (_POINTS_OF_A_BIN, -(-length // self.stride))
        self._merits, self._steps, self._values = np.full(shape, -np.inf), np.full(shape, -1), np.zeros(shape)
        self._count = 0

    def extend(self, values: np.ndarray) -> None:
        if not len(values):
            return
        places = np.arange(len(values))
        bins = (self._count + places) // self.stride
        firsts = np.flatnonzero(np.diff(bins, prepend=-1))
        values = values.astype(float)
        gaps = np.isnan(values)
        merits = (np.where(gaps, -np.inf, values), np.where(gaps, -np.inf, -values), np.where(gaps, 0, -np.inf))
        for kind, merit in enumerate(merits):
            best = np.maximum.reduceat(merit, firsts)
            at = np.maximum.reduceat(np.where(merit == best[bins - bins[0]], places, 0), firsts)
            at = at[best > self._merits[kind, bins[firsts]]]  # the first bin may have had better before
            own = (kind, bins[at])
            self._merits[own], self._steps[own], self._values[own] = merit[at], self._count + at, values[at]
        self._count += len(values)

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """The steps that were kept, in order, and the values there."""
        kept = self._steps >= 0
        steps, firsts = np.unique(self._steps[kept], return_index=True)
        return steps, self._values[kept][firsts]
