"""Withholding known values in the shapes of the holes, to measure how well those are filled."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bigdmd.filling.in_time import Gaps, Timeline

_WITHHELD_SHARE = 0.05
_MOST_SHIFTS, _ENOUGH = 64, 200
_CLASSES_TO_A_DOUBLING = 3


@dataclass(frozen=True)
class Withheld:
    """The flat indices of some known values, and the weight of each in an error.

    `untested` is the share of the holes that lie twice as deep in their gaps as any of these values.
    """

    places: np.ndarray
    weights: np.ndarray
    untested: float

    def squares(self, values: np.ndarray) -> float:
        """The weighted sum of the squares of one value for each place."""
        total = float(self.weights @ np.abs(values) ** 2)
        return total if math.isfinite(total) else math.inf


def withhold(
    holes: np.ndarray, timeline: Timeline, row_weights: np.ndarray, random: np.random.Generator, *, any_row: bool
) -> Withheld:
    """Choose known values to withhold, under copies of the holes that are moved in time.

    So they fall in the same rows as the holes, and have their extent in space and time.

    With `any_row`, they are moved to other rows too if their own have room for only a few.
    """
    chosen, wanted = np.zeros_like(holes), _WITHHELD_SHARE * holes.size
    chance, has_holes = wanted / max(1, holes.sum()), holes.any(axis=1)
    for attempt in range(_MOST_SHIFTS if holes.shape[1] > 1 else 0):
        has_room = chosen.mean(axis=1) < 2 * _WITHHELD_SHARE
        is_cramped = not (has_room & has_holes).any()
        if chosen.sum() >= wanted / 2 or (is_cramped and (chosen.sum() >= _ENOUGH or not any_row)):
            break
        shifts = (random.integers(len(holes)) * is_cramped, random.integers(1, holes.shape[1]))
        copies = _some_gaps(holes, timeline, chance, random, with_longest=not attempt)
        chosen |= np.roll(copies, shifts, axis=(0, 1)) & ~holes & has_room[:, None]
    chosen[(chosen | holes).all(axis=1)] = False

    # A copy that lands beside a hole makes a longer gap. The weights give each depth its share among the true holes.
    true, tried = Gaps.of(holes, timeline), Gaps.of(holes | chosen, timeline)
    is_chosen = chosen.take(tried.places)
    places, classes, true_classes = tried.places[is_chosen], _depth_classes(tried)[is_chosen], _depth_classes(true)
    weights, true_weights = (row_weights[each // holes.shape[1]] for each in (places, true.places))
    if not len(places):
        return Withheld(places, weights, 1.0)
    # Holes of a depth that was not tried count with the next deeper one that was.
    present = np.unique(classes)
    stand_ins = present[np.minimum(present.searchsorted(true_classes), len(present) - 1)]
    wanted_totals, totals = np.bincount(stand_ins, true_weights, present[-1] + 1), np.bincount(classes, weights)
    untested = true_weights[true_classes > present[-1] + _CLASSES_TO_A_DOUBLING].sum() / true_weights.sum()
    return Withheld(places, weights * wanted_totals[classes] / totals[classes], float(untested))


def _depth_classes(gaps: Gaps) -> np.ndarray:
    """How deep each hole lies in its gap: the logarithm of the harmonic mean of its distances to the two ends."""
    from_left, span = gaps.places - gaps.for_each_hole(gaps.firsts) + 1, gaps.for_each_hole(gaps.lengths) + 1
    return np.asarray(_CLASSES_TO_A_DOUBLING * np.log2(2 * from_left * (span - from_left) / span), int)


def _some_gaps(
    holes: np.ndarray, timeline: Timeline, chance: float, random: np.random.Generator, *, with_longest: bool
) -> np.ndarray:
    """Pick each gap with this chance. Gaps that begin together are picked together, as is a whole snapshot."""
    whole = np.atleast_2d(holes.all(axis=0))
    some = np.zeros_like(holes)
    for part in (whole, holes & ~whole):
        gaps, kept = Gaps.of(part, timeline), np.zeros(part.shape, bool)
        first_columns, is_taken = gaps.firsts % holes.shape[1], np.asarray(random.random(holes.shape[1]) < chance)
        if with_longest and len(first_columns):
            is_taken[first_columns[gaps.lengths.argmax()]] = True
        kept.put(gaps.places[gaps.for_each_hole(is_taken[first_columns])], True)
        some |= kept
    return some
