"""Choosing how to fill, on a sample of the data from which some known values are withheld."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bigdmd.filling.filler import Filler, Units
from bigdmd.filling.in_time import Interpolation, Timeline
from bigdmd.filling.low_rank import EXACT, Factors
from bigdmd.filling.withholding import Withheld, withhold

# So few rows are taken for separate signals, each with a scale and an autoregression of its own.
_FEW_ROWS = 64
# No better method is sought than one with this error, which is about that of the fits themselves.
ALL_BUT_EXACT = 3e-6
_LOW_RANKS, _HIGHEST_RANK, _MOST_RUNGS = (1, 2, 3, 4, 6, 8), 192, 20
_ORDERS, _HIGHEST_SHARED_ORDER, _VALUES_FOR_A_WEIGHT = (2, 4, 8, 16, 32, 64, 128), 32, 8
# A costlier method must bring the error down to this share. A ladder ends after so many rungs in a row that do not.
_CLEARLY_BETTER, _PATIENCE = 0.98, 2
# Sweeps end when one leaves more than this share of the misfit: while the rank grows, and at the chosen rank.
_ROUGHLY_SETTLED, _SETTLED, _MOST_SWEEPS = 0.7, 0.999, 24
# A small sample is tried several times, with other values withheld.
_ENOUGH_VALUES, _MOST_TRIALS = 2**15, 6
_FEWEST_TO_CHOOSE_BY = 20


class Sample(NamedTuple):
    """Some rows of the data, or some stretches of their time.

    `weights` says how many rows of the data each row stands for, and `variables` which variable it belongs to.
    `centres` has the row means of all the data if the sample does not span their time.
    """

    values: np.ndarray
    timeline: Timeline
    weights: np.ndarray
    variables: np.ndarray
    centres: np.ndarray | None


class Choice(NamedTuple):
    """The chosen filler, with its error and that of straight lines on the withheld values.

    The errors are shares of those values' fluctuation, and None if none could be withheld.
    """

    filler: Filler
    units: Units
    error: float | None
    linear_error: float | None
    untested: float


class _Method(NamedTuple):
    """One method of filling: a rung on the ladder of ranks, and the order of its autoregression.

    Rung 0 has no vectors. Order 0 is straight lines, and None is no interpolation in time.
    """

    rung: int
    order: int | None


def choose(sample: Sample, random: np.random.Generator, *, by_columns: bool, has_all_rows: bool) -> Choice:
    """Choose a filler: straight lines in time, unless another method is clearly better on withheld values."""
    holes = np.isnan(sample.values)
    # Tall data are filled a few rows at a time, which could not be matched to filters of their own.
    for_each_row = by_columns and has_all_rows and len(holes) <= _FEW_ROWS
    units = Units(sample.centres, _scales(sample, holes, np.arange(len(holes)) if for_each_row else sample.variables))
    setting = _Setting(sample.timeline, by_columns, for_each_row)
    count = min(_MOST_TRIALS, math.ceil(_ENOUGH_VALUES / holes.size))
    draws = [withhold(holes, sample.timeline, sample.weights, random, any_row=not for_each_row) for _ in range(count)]
    trials = [_Trial(sample.values, withheld, units, setting) for withheld in draws if len(withheld.places)]
    # A fit of whole rows is the same in any units, and the rows outside the sample have none.
    final_units = units if by_columns else Units()
    if not trials:
        return Choice(Filler(Interpolation()), final_units, None, None, 1.0)

    errors = _errors_in_time(trials, 0)
    linear_error = errors[_Method(0, 0)]
    if min(errors.values()) > ALL_BUT_EXACT and (rung := _best_rung(trials, random)):
        errors |= _errors_in_time(trials, rung)
    best, has_evidence = _Method(0, 0), sum(len(each.places) for each in draws) >= _FEWEST_TO_CHOOSE_BY
    for method in sorted(errors, key=lambda method: (-1 if method.order is None else method.order, method.rung)):
        if has_evidence and errors[method] < _CLEARLY_BETTER * errors[best]:
            best = method
    filler = trials[0].filler_for_all(best, sample.values, holes)
    return Choice(filler, final_units, errors[best], linear_error, min(each.untested for each in draws))


def _scales(sample: Sample, holes: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each row, the root mean square fluctuation of its group."""
    fluctuation = Units(sample.centres).standardised(sample.values, np.flatnonzero(holes))[0]
    largest = np.abs(fluctuation).max() or 1.0
    squares = np.bincount(groups, sample.weights * (np.abs(fluctuation / largest) ** 2).sum(axis=1))
    counts = np.bincount(groups, sample.weights * (~holes).sum(axis=1))
    scales = largest * np.sqrt(squares[groups] / np.maximum(counts[groups], 1))
    # A constant has only the rounding of its mean, which must not be blown up.
    sizes = np.abs(np.where(holes, 0, sample.values)).max(axis=1).astype(float)
    is_constant = scales <= 1e-12 * np.bincount(groups, sizes)[groups] / np.bincount(groups)[groups]
    return np.where(is_constant, np.maximum(largest, sizes), scales)[:, None]


def _pooled(trials: list[_Trial], squared_errors: list[float]) -> float:
    """The error over all the trials, relative to the size of their withheld values."""
    return math.sqrt(sum(squared_errors) / max(sum(trial.size for trial in trials), EXACT**2))


def _has_stalled(errors: list[float]) -> bool:
    """Whether the latest error is all but exact, or the last few have brought no clear gain."""
    earlier = min(errors[:-_PATIENCE], default=math.inf)
    return errors[-1] <= ALL_BUT_EXACT or min(errors[-_PATIENCE:]) > _CLEARLY_BETTER * earlier


def _errors_in_time(trials: list[_Trial], rung: int) -> dict[_Method, float]:
    """The error of this rung's vectors with autoregressions of rising order, for as long as that helps."""
    errors = {}
    for order, *squares in zip(trials[0].orders, *(trial.along_orders(rung) for trial in trials), strict=False):
        errors[_Method(rung, order)] = _pooled(trials, squares)
        if order is not None and _has_stalled(list(errors.values())):
            break
    return errors


def _best_rung(trials: list[_Trial], random: np.random.Generator) -> int:
    """The rung of the ladder of ranks at which the vectors alone fill best, or 0 if the mean is as good."""
    errors = [1.0]
    while len(errors) <= _MOST_RUNGS and any(trial.may_grow for trial in trials):
        errors.append(_pooled(trials, [trial.grow(random) for trial in trials]))
        # One vector explains little of a field with many equal ones, so the first rungs do not count.
        if len(errors) > len(_LOW_RANKS) and _has_stalled(errors):
            break
    best = int(np.argmin(errors))
    if best:
        for trial in trials:
            trial.factors = {best: trial.swept(trial.factors[best], _SETTLED)}
    return best


class _Setting(NamedTuple):
    """What all the fillers of one sample have in common."""

    timeline: Timeline
    by_columns: bool
    for_each_row: bool

    def lines(self, array: np.ndarray) -> np.ndarray:
        """The array with a row for each thing that is fitted to the vectors: its rows, or its snapshots."""
        return array.T if self.by_columns else array

    def orders(self, holes: np.ndarray) -> list[int]:
        """The orders of autoregression for which the trajectories are long enough and enough values are known."""
        known = (~holes).sum() / (len(holes) if self.for_each_row else 1)
        highest = min(self.timeline.neighbours()[0].max() / 3, known / _VALUES_FOR_A_WEIGHT)
        return [
            order for order in _ORDERS if order <= highest and (self.for_each_row or order <= _HIGHEST_SHARED_ORDER)
        ]

    def interpolation(self, order: int | None, guess: np.ndarray, holes: np.ndarray) -> Interpolation | None:
        if not order:
            return None if order is None else Interpolation()
        return Interpolation.learned(guess, holes, self.timeline, order, for_each_row=self.for_each_row)

    def with_vectors(self, factors: Factors, holes: np.ndarray) -> Filler:
        """A filler from the factors' vectors alone.

        The factor along time says nothing of a snapshot that is missing whole, so it is interpolated there.
        """
        if not factors.rank:
            return Filler(None)
        vectors, bridge, is_empty = factors.vectors, Interpolation(), holes.all(axis=0)
        if is_empty.any():
            series = factors.left.T if self.by_columns else factors.right
            gaps = np.broadcast_to(is_empty, series.shape)
            guess = bridge(series, gaps, self.timeline)
            orders = self._replace(for_each_row=True).orders(gaps)
            for order in [order for order in orders if order <= _HIGHEST_SHARED_ORDER][-3::2]:
                bridge = Interpolation.learned(guess, gaps, self.timeline, order, for_each_row=True)
                guess = bridge(series, gaps, self.timeline)
            if not self.by_columns:
                vectors = dataclasses.replace(vectors, rows=guess)
        return Filler(None, vectors, factors.offsets.T if self.by_columns else None, bridge)


class _Trial:
    """The sample without some withheld values, and what has been learned from it."""

    def __init__(self, sample: np.ndarray, withheld: Withheld, units: Units, setting: _Setting) -> None:
        self.setting, self.withheld, self.holes = setting, withheld, np.ascontiguousarray(np.isnan(sample))
        self.holes.put(withheld.places, True)
        self.values, centres = units.standardised(sample, np.flatnonzero(self.holes))
        self.units = Units(centres, units.scales)
        self.truth = ((sample - centres) / units.scales).take(withheld.places)
        self.size = withheld.squares(self.truth)
        self.orders: list[int | None] = [None, 0, *setting.orders(self.holes)]
        self.data, self.known = setting.lines(self.values), setting.lines(~self.holes)
        self.factors = {0: Factors.of_rank_zero(self.data, self.known, time_axis=0 if setting.by_columns else 1)}
        self._highest_rank = min(_HIGHEST_RANK, min(sample.shape) - 1)
        self.interpolations: dict[_Method, Interpolation | None] = {}
        self._is_in_a_fitted_snapshot = np.asarray(~self.holes.all(axis=0))[withheld.places % self.holes.shape[1]]

    def _misses(self, estimate: np.ndarray) -> np.ndarray:
        return np.asarray(estimate.take(self.withheld.places) - self.truth)

    def _low_rank_part(self, rung: int) -> np.ndarray:
        filler = self.setting.with_vectors(self.factors[rung], self.holes)
        return filler.low_rank_part(self.values, self.holes, self.setting.timeline)

    def along_orders(self, rung: int) -> Iterator[float]:
        """The squared error with each order in turn. Each autoregression is learned from the fill before it."""
        low_rank = self._low_rank_part(rung)
        rest = guess = np.where(self.holes, 0, self.values - low_rank)
        for order in self.orders:
            interpolation = self.interpolations[_Method(rung, order)] = self.setting.interpolation(
                order, guess, self.holes
            )
            if interpolation is not None:
                guess = interpolation(rest, self.holes, self.setting.timeline)
            yield self.withheld.squares(self._misses(low_rank + guess))

    @property
    def may_grow(self) -> bool:
        latest = self.factors[max(self.factors)]
        return not latest.is_exact and latest.rank < self._highest_rank

    def grow(self, random: np.random.Generator) -> float:
        """Add a rung with wider factors, and return their squared error."""
        rung = max(self.factors) + 1
        factors = self.factors[rung - 1]
        if self.may_grow:
            rank = next((rank for rank in _LOW_RANKS if rank > factors.rank), 2 * factors.rank)
            wider = factors.widened(self.data, self.known, min(rank, self._highest_rank), random)
            factors = self.swept(wider, _ROUGHLY_SETTLED)
        self.factors[rung] = factors
        return self.withheld.squares(self._misses(self._low_rank_part(rung)))

    def swept(self, factors: Factors, settled: float) -> Factors:
        """Improve the factors until they settle, or until the withheld values show that they overfit."""
        error = math.inf
        for _ in range(_MOST_SWEEPS):
            better = factors.improved(self.data, self.known)
            misses = self._misses(self.setting.lines(better.product()))
            new_error = self.withheld.squares(misses * self._is_in_a_fitted_snapshot)
            if new_error > error:
                break
            has_settled = math.isfinite(error) and better.noise > settled * factors.noise
            factors, error = better, new_error
            if has_settled or factors.is_exact:
                break
        return factors

    def filler_for_all(self, method: _Method, sample: np.ndarray, holes: np.ndarray) -> Filler:
        """The filler for a method, with its vectors refitted to all the known values, withheld ones too."""
        filler = Filler(None)
        if method.rung:
            factors, values = self.factors[method.rung], self.units.standardised(sample, np.flatnonzero(holes))[0]
            for _ in range(2):
                factors = factors.improved(self.setting.lines(values), self.setting.lines(~holes))
            filler = self.setting.with_vectors(factors, holes)
        return dataclasses.replace(filler, rest=self.interpolations[method])
