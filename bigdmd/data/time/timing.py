"""When each snapshot of a record was taken: its trajectories, their true stamps, and the outages that part them."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigdmd.data.time.clock import Clock, clock_of_trajectories, converted, same_step
from bigdmd.data.time.even_steps import UnevenStamps, clock_from_stamps
from bigdmd.data.time.stamps import Stamps
from bigdmd.errors import BigDMDError, warn
from bigdmd.linalg.matrix import length, spans_between

# An outage is over so many times the upper quartile of the steps around it. So it is judged by its neighbours, whose
# size may drift, and three lost samples in a row are still bridged.
_OUTAGE, _STEPS_AROUND = 4.05, 33
_MOST_OUTAGES_LISTED = 3


class Segment(NamedTuple):
    """A trajectory of `steps` + 1 columns or, if `paired`, `steps` columns of X and then as many of Xs.

    Inputs and outputs line up with X. Under the other columns they are zero, but for the last snapshot
    of a trajectory where `last_input` or `last_output` says that one was given. `start` and `end` are its first and
    last stamp on the record's clock, if the source gave any. `parameters` has a value for each that the layout names.
    """

    steps: int
    paired: bool = False
    last_input: bool = False
    last_output: bool = False
    start: float | None = None
    end: float | None = None
    parameters: tuple[float, ...] = ()

    @property
    def shift(self) -> int:
        return self.steps if self.paired else 1

    @property
    def columns(self) -> int:
        return self.steps + self.shift


@dataclass(frozen=True, eq=False)
class Timing:
    """The clock and the segments of a record.

    `times` has a stamp for each column if the steps are uneven. Otherwise each segment goes by the clock's step.
    """

    clock: Clock
    segments: tuple[Segment, ...]
    times: np.ndarray | None = None

    @classmethod
    def of_run(cls, segment: Segment, stamps: Stamps, *, as_given: bool = False) -> Timing:
        """The timing of one trajectory. Nearly even stamps count as even, unless they are to be kept `as_given`."""
        try:
            clock, is_even = stamps.clock(), True
        except UnevenStamps as error:
            clock, is_even = stamps[:1].clock(), False
            times = _strictly_rising(stamps.numbers(), error)
        else:
            times = stamps.numbers()
        if not np.isfinite(times).all():
            return cls(clock, (segment,))
        segment = segment._replace(start=float(times[0]), end=float(times[-1]))
        return cls(clock, (segment,), None if is_even and not as_given else times)

    @classmethod
    def side_by_side(cls, runs: Sequence[Timing], names: Sequence[str]) -> Timing:
        """The timing of several trajectories together. If all are even, they must have one step."""
        if is_even := all(run.times is None for run in runs):
            clock = clock_of_trajectories([run.clock for run in runs], names)
        else:
            clock = next(run.clock for run in runs if run.segments[0].start is not None)
            runs = [run if run.segments[0].start is not None else _checked_for_a_step(run, names, runs) for run in runs]
        segments = tuple(segment for run in runs for segment in run.segments_on(clock))
        return cls(clock, segments, None if is_even else np.concatenate([run.times_on(clock) for run in runs]))

    @functools.cached_property
    def spans(self) -> list[slice]:
        """The columns of each segment."""
        return spans_between(np.cumsum([0, *(segment.columns for segment in self.segments)]))

    def clock_of(self, index: int) -> Clock:
        """The clock that starts with a segment. One without stamps is taken to start when the first does."""
        clock, start = self.clock, self.segments[index].start
        if start is None or start == clock.start:
            return clock
        return dataclasses.replace(clock, start=start, stamps=[start] if clock.stamps else [])

    def times_of(self, index: int) -> np.ndarray:
        if self.times is not None:
            return self.times[self.spans[index]]
        return self.clock_of(index).times(self.segments[index].columns)

    def times_on(self, clock: Clock) -> np.ndarray:
        """The time of every column on another clock, or on its own if the two do not compare."""
        times = np.concatenate([self.times_of(index) for index in range(len(self.segments))])
        return times if (moved := converted(times, self.clock, clock)) is None else moved

    def segments_on(self, clock: Clock) -> list[Segment]:
        """The segments with their stamps on another clock, or without any if the two do not compare."""
        segments = []
        for segment in self.segments:
            ends = None if segment.start is None else np.array([segment.start, segment.end])
            ends = None if ends is None else converted(ends, self.clock, clock)
            start, end = (None, None) if ends is None else ends.tolist()
            segments.append(segment._replace(start=start, end=end))
        return segments

    def with_step(self, dt: float) -> Timing:
        """The same segments with this even step in place of any stamps."""
        clock = dataclasses.replace(self.clock, dt=dt, stamps=[], known=True, note="", uneven=False, doubt=0.0)
        return Timing(clock, tuple(segment._replace(start=None, end=None) for segment in self.segments))

    def followed_by(self, later: Timing) -> Timing:
        """The timing with the trajectories of `later` added after its own."""
        segments = (*self.segments, *later.segments_on(self.clock))
        if self.times is None and later.times is None and not _steps_differ(self.clock, later.clock):
            return Timing(self.clock, segments)
        if any(segment.paired for segment in segments):
            raise BigDMDError("Pairs (X, Xs) cannot stand beside data with uneven steps. Keep them apart.")
        if later.segments[0].start is None and not later.clock.known:
            later = dataclasses.replace(later, clock=dataclasses.replace(later.clock, dt=self.clock.dt))
        return Timing(self.clock, segments, np.append(self.times_on(self.clock), later.times_on(self.clock)))

    def settled(self) -> Timing:
        """The timing split into trajectories at each outage, with a warning, and with the step that then suits."""
        if self.times is None:
            return self
        segments, outages = [], []
        for index, segment in enumerate(self.segments):
            times = self.times_of(index)
            parts = _parts_between_outages(times)
            outages += [times[part.start - 1 : part.start + 1] for part in parts[1:]]
            for part in parts:
                start, end = times[part][[0, -1]].tolist()
                segments.append(segment._replace(steps=length(part) - 1, start=start, end=end))
            # Each part but the last ends at a snapshot that a step started from, so it has its signals there.
            segments[-len(parts) : -1] = [
                each._replace(last_input=True, last_output=True) for each in segments[-len(parts) : -1]
            ]
        if outages:
            warn(_describe_outages(outages, self.clock))
        return Timing(self.clock, tuple(segments), self.times).with_its_step()

    def with_its_step(self) -> Timing:
        """The timing with the stamps' even step or, if they have none, the step to resample them to."""
        runs = [self.times_of(index) for index in range(len(self.segments))]
        steps = np.concatenate([np.diff(times) for times in runs])
        if not len(steps):
            return Timing(self.clock, self.segments)
        clock = dataclasses.replace(self.clock, known=True, stamps=[])
        if (even := _common_step(runs, clock.name)) is not None:
            clock = dataclasses.replace(clock, dt=even.dt, note=even.note, uneven=False, doubt=even.doubt)
            return Timing(clock, self.segments)
        note = f"the usual step: the stamps are {steps.min():.3g} to {steps.max():.3g} apart"
        clock = dataclasses.replace(clock, dt=float(f"{_usual_step(steps):.14g}"), note=note, uneven=True)
        return Timing(clock, self.segments, self.times)


def _steps_differ(clock: Clock, other: Clock) -> bool:
    return clock.known and other.known and not same_step(clock, other)


def _checked_for_a_step(run: Timing, names: Sequence[str], runs: Sequence[Timing]) -> Timing:
    """Accept a run without stamps beside uneven ones if it has a step, and raise if not."""
    if not run.clock.known:
        raise BigDMDError(
            f"The other trajectories have uneven times, and {names[runs.index(run)]} has none. Give it its times, or "
            "set one step for all with dt (--dt)."
        )
    return run


def _strictly_rising(times: np.ndarray, otherwise: BigDMDError) -> np.ndarray:
    """The times made strictly rising, by evening out rounded stamps that repeat. Raises `otherwise` if that fails."""
    if (np.diff(times) < 0).any():
        raise otherwise
    times = times.copy()
    for part in _parts_between_outages(times):
        if (np.diff(times[part]) == 0).any():
            try:
                times[part] = clock_from_stamps(times[part], "").times(length(part))
            except BigDMDError:
                raise otherwise from None
    return times


def _parts_between_outages(times: np.ndarray) -> list[slice]:
    from scipy.ndimage import percentile_filter

    steps = np.diff(times)
    moving = np.flatnonzero(steps > 0)
    if len(moving) < 2:
        return [slice(0, len(times))]
    around = percentile_filter(steps[moving], 75, min(_STEPS_AROUND, len(moving)), mode="mirror")
    return spans_between([0, *(1 + moving[steps[moving] > _OUTAGE * around]), len(times)])


def _describe_outages(outages: Sequence[np.ndarray], clock: Clock) -> str:
    listed = ["from {} to {}".format(*map(clock.describe, ends)) for ends in outages[:_MOST_OUTAGES_LISTED]]
    more = f", and in {len(outages) - len(listed):,} more places" if len(outages) > len(listed) else ""
    return (
        f"There is an outage in {clock.name!r}: no snapshot {', '.join(listed)}{more}. The run is parted there into "
        "trajectories, so that no step is learnt across it."
    )


def _common_step(runs: Sequence[np.ndarray], name: str) -> Clock | None:
    """The clock of the longest run, if all the runs are even and have the same step. Otherwise None."""
    try:
        clocks = [clock_from_stamps(times, name) for times in sorted(runs, key=len, reverse=True)]
    except UnevenStamps:
        return None
    return clocks[0] if all(clock.known and same_step(clocks[0], clock) for clock in clocks) else None


def _usual_step(steps: np.ndarray) -> float:
    """The step of the grid, if the stamps lie on one and only lack some of its points. Otherwise the mean step."""
    counts = steps / np.quantile(steps, 0.5, method="lower")
    whole = np.maximum(np.round(counts), 1)
    return float(steps.sum() / (whole.sum() if np.all(np.abs(counts - whole) < 0.1) else len(steps)))
