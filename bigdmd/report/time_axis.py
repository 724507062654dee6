"""Where the steps of a record lie on the time axis of a plot."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from bigdmd.data.record import Record
from bigdmd.data.resampling import needs_resampling
from bigdmd.data.time.clock import Clock
from bigdmd.report.canvas import literal


@dataclass(frozen=True)
class TimeAxis:
    """Times on the data's own clock, on which a step of the model is `dt`. Dates count from the `origin`."""

    label: str
    dt: float
    origin: float
    is_resampled: bool

    @classmethod
    def of(cls, model_clock: Clock, record: Record) -> TimeAxis:
        """The axis for data as the user gave them. If they have no step of their own, they have the model's."""
        own = record.layout.clock
        clock = own if own.known else model_clock
        dt = model_clock.dt_in(clock.unit) if model_clock.known else clock.dt
        label = literal(f"{clock.name}{f' ({clock.unit})' if clock.unit else ''}")
        return cls(label, dt, own.start if own.dated else 0.0, needs_resampling(record, model_clock))

    @property
    def note(self) -> str:
        """A further line for under a plot, if the data are not drawn at their own stamps."""
        return f"\nThe data are resampled to the model's step of {self.dt:.3g}." if self.is_resampled else ""

    def start_of(self, record: Record, trajectory: int) -> float:
        return record.timing.clock_of(trajectory).start - self.origin


class RunsInTime:
    """Places trajectories on a time axis: at their own times if each follows the last, and else end to end.

    `record` has even steps, and each trajectory has lost its first `skipped` snapshots to a model's delays.
    """

    def __init__(self, axis: TimeAxis, record: Record, skipped: int) -> None:
        segments, self._dt = record.segments, axis.dt
        self._firsts = np.cumsum([0, *(segment.steps for segment in segments[:-1])])
        self.end_to_end = not all(
            not earlier.paired and earlier.end is not None and later.start is not None and earlier.end < later.start
            for earlier, later in itertools.pairwise(segments)
        )
        unstamped = record.layout.clock.start - skipped * record.layout.clock.dt
        stamps = np.array([unstamped if segment.start is None else segment.start for segment in segments])
        if self.end_to_end:
            stamps = stamps[0] + axis.dt * self._firsts
        self.starts = stamps - axis.origin + skipped * axis.dt

    def line(self, steps: np.ndarray, *values: np.ndarray) -> list[np.ndarray]:
        """The times of some rising steps of the record, and the values there; with a NaN in each outage."""
        runs = self._firsts.searchsorted(steps, "right") - 1
        times = self.starts[runs] + self._dt * (steps - self._firsts[runs])
        outages = 1 + np.flatnonzero(np.diff(runs) * (not self.end_to_end))
        return [np.insert(each, outages, np.nan) for each in (times, *values)]
