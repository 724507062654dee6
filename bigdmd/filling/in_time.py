"""Interpolating rows across their gaps in time: by straight lines, or by an autoregression."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bigdmd.linalg.matrix import adjoint

# Added to the diagonal of normal equations, relative to its size, so that exact data leave them solvable.
_JITTER = 1e-12
_MOST_BAND_VALUES, _MOST_LEARNING_VALUES = 2**19, 2**17
_LEARNING_ROUNDS = 4


class Timeline(NamedTuple):
    """The time of each column, and whether it is the first of a trajectory. Nothing is interpolated across those."""

    times: np.ndarray
    is_first: np.ndarray

    def within(self, columns: slice) -> Timeline:
        is_first = self.is_first[columns].copy()
        is_first[0] = True
        return Timeline(self.times[columns], is_first)

    @classmethod
    def joined(cls, parts: Sequence[Timeline]) -> Timeline:
        return cls(np.concatenate([part.times for part in parts]), np.concatenate([part.is_first for part in parts]))

    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """How many columns of its own trajectory lie before each column, and how many after."""
        columns, trajectory = np.arange(len(self.times)), np.cumsum(self.is_first) - 1
        edges = np.append(np.flatnonzero(self.is_first), len(columns))
        return columns - edges[trajectory], edges[trajectory + 1] - 1 - columns


class Gaps(NamedTuple):
    """Runs of holes along the rows: the flat index of every hole, and the first index and the length of each run."""

    places: np.ndarray
    firsts: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, holes: np.ndarray, timeline: Timeline) -> Gaps:
        places = np.flatnonzero(holes)
        opens = (np.diff(places, prepend=-2) > 1) | timeline.is_first[places % holes.shape[1]]
        openings = np.flatnonzero(opens)
        return cls(places, places[openings], np.diff(openings, append=len(places)))

    def for_each_hole(self, of_runs: np.ndarray) -> np.ndarray:
        """Repeat one value for each run into one for each hole."""
        return np.repeat(of_runs, self.lengths)


def by_straight_lines(values: np.ndarray, holes: np.ndarray, timeline: Timeline) -> np.ndarray:
    """The values with their holes filled by linear interpolation in time.

    A gap at a trajectory's end repeats the nearest value, and one that spans the trajectory is zero.
    """
    filled, gaps = np.array(values, order="C"), Gaps.of(holes, timeline)
    flat, width = filled.reshape(-1), values.shape[1]
    before, after = timeline.neighbours()
    left, right = gaps.firsts - 1, gaps.firsts + gaps.lengths
    has_left, has_right = before[gaps.firsts % width] > 0, after[(right - 1) % width] > 0
    left, right = np.where(has_left, left, right), np.where(has_right, right, left)
    low, high = (np.where(has_left | has_right, flat.take(end, mode="clip"), 0) for end in (left, right))
    start, stop = timeline.times[left % width], timeline.times[right % width]
    slope = (high - low) / np.where(stop == start, 1, stop - start)
    elapsed = timeline.times[gaps.places % width] - gaps.for_each_hole(start)
    flat[gaps.places] = gaps.for_each_hole(low) + gaps.for_each_hole(slope) * elapsed
    return filled


@dataclass(frozen=True)
class Interpolation:
    """Fills holes in time: by straight lines or, with `filters`, so that an autoregression's errors are least.

    A filter times order + 1 successive values is the error of predicting the last of them from the others. There is
    one for all the rows, or one for each.
    """

    filters: np.ndarray | None = None

    def __call__(self, values: np.ndarray, holes: np.ndarray, timeline: Timeline) -> np.ndarray:
        filled = by_straight_lines(values, holes, timeline)
        if self.filters is not None:
            for rows, weights in zip(_groups(len(self.filters)), self.filters, strict=True):
                _correct(filled[rows], holes[rows], timeline, weights)
        return filled

    @classmethod
    def learned(
        cls, guess: np.ndarray, holes: np.ndarray, timeline: Timeline, order: int, *, for_each_row: bool
    ) -> Interpolation:
        """Learn the filters from a first `guess` at the holes, by fitting filters and holes in turn."""
        if not for_each_row:
            spread = slice(None, None, -(-guess.size // _MOST_LEARNING_VALUES))
            guess, holes = guess[spread], holes[spread]
        filled, filters = np.array(guess, order="C"), []
        for rows in _groups(len(guess) if for_each_row else 1):
            weights = _best_filter(filled[rows], holes[rows], timeline, order)
            for _ in range(_LEARNING_ROUNDS - 1):
                _correct(filled[rows], holes[rows], timeline, weights)
                weights = _best_filter(filled[rows], holes[rows], timeline, order)
            filters.append(weights)
        return cls(np.array(filters))

    def __str__(self) -> str:
        if self.filters is None:
            return "linear interpolation in time"
        return f"an autoregression of order {self.filters.shape[1] - 1}"


def _groups(count: int) -> list[slice]:
    """The rows that each of `count` filters applies to: all of them for one filter, and else one row each."""
    return [slice(None)] if count == 1 else [slice(row, row + 1) for row in range(count)]


def _best_filter(filled: np.ndarray, holes: np.ndarray, timeline: Timeline, order: int) -> np.ndarray:
    """The autoregression's filter, by least squares over the known values that have `order` others before them."""
    targets = np.flatnonzero(~holes & (timeline.neighbours()[0] >= order))
    windows, gram = sliding_window_view(filled.reshape(-1), order + 1), np.zeros((order + 1, order + 1), filled.dtype)
    step = _MOST_BAND_VALUES // (order + 1)
    for first in range(0, len(targets), step):
        some = windows[targets[first : first + step] - order]
        gram += adjoint(some) @ some
    jitter = _JITTER * gram.trace().real or 1.0
    return np.append(-np.linalg.solve(gram[:-1, :-1] + jitter * np.eye(order), gram[:-1, -1]), 1)


def _couplings(weights: np.ndarray, timeline: Timeline) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the matrix whose quadratic form is the squared errors of predicting forward and backward in time.

    They reach `order` columns to either side, and differ only near a trajectory's ends. So this returns the distinct
    ones, with a zero appended to each, and which of them each column has.
    """
    order = len(weights) - 1
    terms = np.zeros((order + 2, 2 * order + 2), weights.dtype)
    own, other = np.indices((order + 1, order + 1))
    for each in (weights, weights[::-1].conj()):
        terms[own + 1, order + other - own] += np.outer(each.conj(), each)
    # A column counts at those offsets within a window that keep the window inside its trajectory.
    before, after = (np.minimum(count, order) for count in timeline.neighbours())
    distinct, kinds = np.unique(before * (order + 1) + after, return_inverse=True)
    stop = distinct // (order + 1) + 1
    start = np.minimum(order - distinct % (order + 1), stop)
    sums = np.cumsum(terms, axis=0)
    return sums[stop] - sums[start], kinds


def _in_whole_rows(places: np.ndarray, width: int, count: int) -> Iterator[np.ndarray]:
    """Split rising flat indices into batches of about `count`, without splitting a row."""
    cuts = np.unique(places.searchsorted(places[::count] // width * width))
    return (part for part in np.split(places, cuts) if len(part))


def _correct(filled: np.ndarray, holes: np.ndarray, timeline: Timeline, weights: np.ndarray) -> None:
    """Move the holes' values, in place, to where the filter's errors are least. Undetermined ones stay put."""
    from scipy.linalg import solveh_banded

    order, flat, width = len(weights) - 1, filled.reshape(-1), filled.shape[1]
    couplings, kinds = _couplings(weights, timeline)
    around = sliding_window_view(np.pad(flat, (order, order + 1)), 2 * order + 2)
    for places in _in_whole_rows(np.flatnonzero(holes), width, _MOST_BAND_VALUES // (2 * order + 2)):
        kind = kinds[places % width]
        gradient = np.einsum("ij,ij->i", couplings[kind], around[places])
        # Holes are coupled only within `order` of each other, so their equations form a band.
        reach = int((places.searchsorted(places + order, "right") - np.arange(len(places))).max())
        band, centres = np.zeros((max(reach, 3), len(places)), flat.dtype), kind * couplings.shape[1] + order
        for offset in range(reach):
            count = len(places) - offset
            distances = np.minimum(places[offset:] - places[:count], order + 1)
            band[offset, :count] = couplings.take(centres[:count] + distances).conj()
        band[0] += _JITTER * np.vdot(weights, weights).real
        flat[places] -= solveh_banded(band, gradient, lower=True, overwrite_ab=True, check_finite=False)
