"""From uneven stamps to even steps, lazily, with a measure of the error that this makes."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.data.layout import Layout
from bigdmd.data.record import Record
from bigdmd.data.time.clock import Clock, same_step
from bigdmd.data.time.timing import Segment
from bigdmd.errors import BigDMDError
from bigdmd.linalg.factorisation.reductions import column_squares, mean_and_spread
from bigdmd.linalg.interpolation import Averaging, Interpolating, Missing, Mixed, Polynomials
from bigdmd.linalg.matrix import Dense, Filled, Matrix, Selection, join, pick_rows, regular_cuts, spans_between
from bigdmd.linalg.spacing import spread_out
from bigdmd.runtime.job import Job

# The numbers of points that a polynomial may go through. Noisy data do best with few, and smooth data with many.
POINTS = (2, 4, 6, 8, 12)
# An error over this share of the fluctuation is worth a warning. Data with the second cannot be told from a blur.
NOTABLE, _TOO_COARSE = 0.01, 0.12
# So many rows of data that are not compressed show how smooth they are.
_ROWS_SAMPLED = 64
# A place this near to a whole step, in steps, is at it.
_ON_A_STEP = 1e-6
# The places and stamps take so many bytes for each snapshot, and as many again while they are worked out.
_BYTES_OF_A_PLACE, _PLACES_AT_ONCE = 48, 2**16


@dataclass(frozen=True, eq=False)
class Grid:
    """The times of a record's snapshots, `places`, and the times to interpolate them to, `wanted`.

    Both are in units of the even step, on one scale that rises through all the trajectories of `source`. For each
    wanted place, `inside` has the snapshot before it, and `widths` the time over which a held input is averaged.
    """

    source: Record
    places: np.ndarray
    wanted: np.ndarray
    inside: np.ndarray
    widths: np.ndarray

    @classmethod
    def through(cls, record: Record, segments: Sequence[Segment], dt: float) -> Grid:
        """The grid from a record's own stamps to the columns of `segments`, whose steps are all `dt`."""
        timing, places, inside, first = record.timing, [], [], 0
        for index, segment in enumerate(segments):
            own = snapped((timing.times_of(index) - (segment.start or 0.0)) / dt)
            places.append(first + own)
            inside.append(timing.spans[index].start + _intervals_holding(own, np.arange(segment.columns)))
            first += segment.columns
        widths = np.ones(first, np.int8)
        widths[np.cumsum([segment.columns for segment in segments]) - 1] = 0
        return cls(record, np.concatenate(places), np.arange(first, dtype=float), np.concatenate(inside), widths)

    @classmethod
    def between(cls, run: Record, wanted: np.ndarray) -> Grid:
        """The grid from one run to some `wanted` places. Those, and any `times` of the run, are in steps."""
        places = np.arange(run.states.shape[1], dtype=float) if run.times is None else run.times
        return cls(run, places, wanted, _intervals_holding(places, wanted), np.zeros(len(wanted)))

    def polynomials(self, points: int, jumps: Any = ()) -> Polynomials:
        """Polynomials through so many points, none of which crosses the end of a trajectory or a jump."""
        ends = np.append(self.source.starts[:-1], self.source.starts[1:] - 1)
        return Polynomials(self.places, np.union1d(ends, jumps).astype(int), points)

    def interpolated(self, matrix: Matrix, polynomials: Polynomials, inside: np.ndarray | None = None) -> Matrix:
        return Mixed(matrix, Interpolating(polynomials, self.wanted, self.inside if inside is None else inside))

    def held(self, matrix: Matrix) -> Matrix:
        """A signal under a zero-order hold, averaged over the width of each wanted place."""
        return Mixed(matrix, Averaging(self.places, self.wanted, self.widths))

    @functools.cached_property
    def inner(self) -> np.ndarray:
        """Whether each snapshot has a neighbour on both sides."""
        inner = np.ones(len(self.places), bool)
        inner[self.source.starts[:-1]] = inner[self.source.starts[1:] - 1] = False
        return inner

    def misses(self, matrix: Matrix, polynomials: Polynomials, inner: np.ndarray | None = None) -> Matrix:
        """How far each column is from the polynomial through its neighbours."""
        return Mixed(matrix, Missing(polynomials, self.inner if inner is None else inner))

    def squared_error(self, misses: np.ndarray) -> float:
        """The mean squared error of interpolation, from the squared leave-one-out `misses` at the snapshots.

        Between two snapshots, the error grows as the product of the distances to both. A snapshot that is left out
        shows by what factor. That is exact for straight lines, and too cautious for higher degrees.
        """
        gaps, products = np.diff(self.places), np.zeros(len(self.places))
        np.multiply(gaps[:-1], gaps[1:], out=products[1:-1], where=self.inner[1:-1])
        overall, total = misses.sum() / (products @ products or 1), 0.0
        for span in spans_between(regular_cuts(len(self.wanted), _PLACES_AT_ONCE)):
            before, wanted = self.inside[span], self.wanted[span]
            distances = (wanted - self.places[before]) * (self.places[before + 1] - wanted)
            if distances.any() and not self.inner.any():
                return math.inf
            measured, factors = products[before] ** 2 + products[before + 1] ** 2, np.full(len(before), overall)
            np.divide(misses[before] + misses[before + 1], measured, out=factors, where=measured > 0)
            total += float(factors @ distances**2)
        return total / len(self.wanted)


def snapped(places: np.ndarray) -> np.ndarray:
    """The places, with those that miss a whole number of steps only by rounding set to that number."""
    return np.where(np.abs(places - np.round(places)) < _ON_A_STEP, np.round(places), places)


def _intervals_holding(places: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted place, the index i of the interval from `places[i]` to `places[i + 1]` that holds it."""
    return np.asarray(np.clip(places.searchsorted(wanted, "right") - 1, 0, len(places) - 2))


def _even_segment(segment: Segment, times: np.ndarray, dt: float, from_end: bool) -> Segment:
    """The segment of as many steps of `dt` as fit into `times`, counted from their start or `from_end`."""
    steps = math.floor((times[-1] - times[0]) / dt + _ON_A_STEP)
    start = float(times[-1] - steps * dt if from_end else times[0])
    return segment._replace(steps=steps, start=start, end=start + steps * dt)


@dataclass(frozen=True, eq=False)
class Resampling:
    """A `record` that was resampled to even steps, with the `error` of that as a share of the fluctuation.

    `columns` are the columns of the original that were used, and `has_jumps` says whether a held input changes.
    """

    record: Record
    grid: Grid
    polynomials: Polynomials
    columns: list[slice]
    error: float
    has_jumps: bool

    def of(self, matrix: Matrix) -> Matrix:
        """Any matrix that lines up with the original's states, resampled as those were."""
        return self.grid.interpolated(Selection(matrix, self.columns), self.polynomials)


def needs_resampling(record: Record, clock: Clock) -> bool:
    """Whether the record's snapshots are off the steps of a model or of other data."""
    own = record.layout.clock
    return record.times is not None or (own.known and clock.known and not same_step(clock, own))


def step_of(clock: Clock, record: Record) -> float:
    """The clock's step in the record's unit of time, or the record's own step if the clock only counts steps."""
    return clock.dt_in(record.layout.clock.unit) if clock.known else record.layout.clock.dt


def on_steps_of(clock: Clock, record: Record, job: Job, *, from_end: bool = False) -> Record:
    """An uncompressed record on the even steps of this clock. It is resampled only if it must be."""
    if not needs_resampling(record, clock):
        return record
    rows = spread_out(record.states.shape[0], _ROWS_SAMPLED).tolist()
    return resampled(record, pick_rows(record.states, rows), step_of(clock, record), job, from_end=from_end).record


def resampled(record: Record, sample: Matrix, dt: float, job: Job, *, from_end: bool = False) -> Resampling:
    """Resample a record lazily to the even step `dt`.

    `sample` has a few rows that vary in time as the states do, such as their POD coefficients. Leaving out each of its
    columns in turn chooses the degree of the polynomials, and measures their error. The even steps start with each
    trajectory or, for the history of a forecast, count `from_end`.
    """
    timing, size = record.timing, _BYTES_OF_A_PLACE * record.states.shape[1]
    job.require_here(2 * size, f"Resampling {record.states.shape[1]:,} snapshots", "take fewer with span or stride")
    job.claim_here(size)
    segments = [_even_segment(each, timing.times_of(index), dt, from_end) for index, each in enumerate(record.segments)]
    source, columns = _without_short_runs(record, segments, dt, job)
    segments = [segment for segment in segments if segment.steps]
    grid = Grid.through(source, segments, dt)
    inputs, jumps = inputs_on(grid, job)
    polynomials, error = best_polynomials(grid, Selection(sample, columns), jumps, job)
    _check_error(error, source, dt, job, may_refuse=not from_end)
    outputs = _interpolated_signal(grid, source.outputs, polynomials, [each.last_output for each in source.segments])
    clock = dataclasses.replace(record.layout.clock, dt=dt, start=segments[0].start or 0.0, stamps=[])
    even = source.replace(
        states=grid.interpolated(source.states, polynomials),
        inputs=inputs,
        outputs=outputs,
        segments=tuple(segments),
        layout=dataclasses.replace(record.layout, clock=clock),
        times=None,
    )
    return Resampling(even, grid, polynomials, columns, error, bool(len(jumps)))


def _without_short_runs(record: Record, even: Sequence[Segment], dt: float, job: Job) -> tuple[Record, list[slice]]:
    """The record of the trajectories that are at least one step long, and their columns in the original."""
    timing = record.timing
    kept = [index for index, segment in enumerate(even) if segment.steps]
    if not kept:
        raise BigDMDError(f"No trajectory of these data is as long as one step of {dt:.6g}. Give longer ones.")
    if left_out := len(record.segments) - len(kept):
        job.warn(f"Left out, for being shorter than one step: {left_out:,} of {len(record.segments):,} trajectories.")
    return record.of_segments(kept), [timing.spans[index] for index in kept]


def best_polynomials(grid: Grid, sample: Matrix, jumps: Any, job: Job) -> tuple[Polynomials, float]:
    """The polynomials with the least leave-one-out error, and that as a share of the sample's fluctuation."""
    best: tuple[Polynomials, np.ndarray] | None = None
    for points in POINTS:
        polynomials = grid.polynomials(points, jumps)
        misses = column_squares(grid.misses(sample, polynomials), job)
        if best is not None and misses.sum() >= best[1].sum():
            break
        best = polynomials, misses
    assert best is not None
    variance = float(np.sum(np.abs(mean_and_spread(sample, job)[1]) ** 2))
    return best[0], math.sqrt(grid.squared_error(best[1]) / variance) if variance else 0.0


def inputs_on(grid: Grid, job: Job) -> tuple[Matrix, np.ndarray]:
    """The inputs at the wanted places, and the snapshots at which a held one jumps.

    An input is smooth if its neighbours on both sides say far more of each value than the one before it does.
    Any other is held, so that a switch neither rings nor moves.
    """
    source, rows, jumps = grid.source, [], np.zeros(len(grid.places), bool)
    has_last = [segment.last_input for segment in source.segments]
    inner = grid.inner.copy()
    inner[source.starts[1:] - 2] &= has_last
    for row in range(source.inputs.shape[0]):
        signal = source.inputs[row : row + 1, :]
        changes = np.abs(np.diff(signal.load()[0], prepend=0)) * grid.inner
        misses = column_squares(grid.misses(signal, grid.polynomials(2), inner), job)
        if misses.sum() < np.sum(changes[inner] ** 2) / 4:
            rows.append(_interpolated_signal(grid, signal, grid.polynomials(4), has_last))
        else:
            rows.append(grid.held(signal))
            jumps |= changes > 0
    return join(rows or [grid.held(source.inputs)], 0), np.flatnonzero(jumps)


def _interpolated_signal(grid: Grid, signal: Matrix, polynomials: Polynomials, has_last: list[bool]) -> Matrix:
    """Interpolate inputs or outputs, without using a trajectory's last snapshot if they lack it there."""
    lasts = grid.source.starts[1:][np.logical_not(has_last)] - 1
    polynomials = dataclasses.replace(polynomials, breaks=np.union1d(polynomials.breaks, lasts - 1))
    in_last_step = np.isin(grid.inside, lasts - 1) & grid.inner[grid.inside]
    return grid.interpolated(signal, polynomials, grid.inside - in_last_step)


def _check_error(error: float, source: Record, dt: float, job: Job, may_refuse: bool) -> None:
    """Refuse a resampling whose error is too large, and warn of one that is notable or passes over short steps."""
    steps = np.concatenate([np.diff(source.timing.times_of(index)) for index in range(len(source.segments))])
    uneven = f"The time steps are {steps.min():.3g} to {steps.max():.3g} long"
    if error > _TOO_COARSE and may_refuse:
        cause = f"would be off by up to {error:.0%} of their fluctuation" if error < math.inf else "cannot be checked"
        raise BigDMDError(
            f"{uneven}, and too coarse for these data: states that are resampled to a step of {dt:.6g} {cause}. Give "
            "snapshots that are closer together, or part the run at its long steps. If the snapshots are really at "
            "even times, say so with dt (--dt)."
        )
    if NOTABLE < error < math.inf:
        job.warn(
            f"{uneven}. Resampling the states to a step of {dt:.6g} has an error of up to {error:.1%} of their "
            "fluctuation, from noise or from what changes too fast for these steps."
        )
    if (short := np.mean(steps < dt / 4)) > 1 / 4:
        job.warn(
            f"{uneven}, and {short:.0%} of them are under a quarter of the step {dt:.6g} that they are resampled to. "
            "What is faster than that step is not seen. To model it, choose its times with span (--span)."
        )


def run_as_record(states: np.ndarray, inputs: np.ndarray, layout: Layout, times: np.ndarray | None = None) -> Record:
    """Arrays with a column for each snapshot of one run, in the form that a Grid takes."""
    count = states.shape[1]
    segment = Segment(count - 1, last_input=True)
    return Record(Dense(states), Dense(inputs), Filled((0, count), 0), (segment,), layout, 0.0, times=times)


def inputs_on_steps(values: np.ndarray, places: np.ndarray, layout: Layout) -> np.ndarray:
    """Inputs given at uneven `places`, as (ℓ, steps + 1) at the whole steps from 0 to the last place or past it.

    The places are in steps, and the first is at most 0.
    """
    steps = max(1, math.ceil(places[-1]))
    if places[-1] < steps:
        values, places = np.hstack([values, values[:, -1:]]), np.append(places, steps)
    run = run_as_record(values[:0], values, layout, places)
    return inputs_on(Grid.through(run, [Segment(steps, start=0.0)], 1.0), Job(local=True))[0].load()
