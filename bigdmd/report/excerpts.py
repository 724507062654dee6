"""The parts of a record on which to show forecasts, for a model that cannot follow whole runs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigdmd.data.record import Record
from bigdmd.data.time.timing import Segment
from bigdmd.linalg.matrix import Selection
from bigdmd.linalg.spacing import spread_over
from bigdmd.model.blend import LATEST
from bigdmd.model.reduced import ReducedModel
from bigdmd.report.at_value import interpolates_runs
from bigdmd.report.time_axis import TimeAxis

_MOST_EXCERPTS, _FEWEST_STEPS = 4, 16


@dataclass(frozen=True)
class Excerpts:
    """Parts of a record, each with `history` steps up to the start of a forecast, and then that forecast's `steps`.

    `record` has each excerpt as a trajectory, and `trajectories` says from which of the data's each one is.
    """

    record: Record
    trajectories: list[int]
    history: int
    steps: int


def excerpts_for(model: ReducedModel, record: Record, axis: TimeAxis) -> Excerpts | None:
    """Excerpts that are evenly spread over a record and do not overlap. None if whole runs are to be shown.

    Forecasts are shown if the model stopped being useful on held-out data before those ended, and the record is
    longer than that. They last twice as long as it was useful, so that a reader sees them fail. Interpolated
    runs were tried only from their starts, so they are always shown whole.
    """
    useful, tried = model.report.useful_steps, model.report.horizon_errors.get("steps")
    if useful is None or not tried or useful >= tried[-1] or interpolates_runs(model):
        return None
    steps = min(max(2 * useful, _FEWEST_STEPS), int(tried[-1]))
    history = max(model.delay_count, LATEST - 1, steps // 4)
    spare = int(model.feedthrough)  # the last step needs the input at its end
    lengths = np.array([_snapshots_in(record, index, axis) for index in range(len(record.segments))])
    steps = min(steps, int(lengths.max()) - 1 - history - spare)
    if steps <= max(useful, 1):
        return None
    size = history + 1 + steps + spare
    trajectories, slots = spread_over(lengths // size, _MOST_EXCERPTS)
    excerpts = _cut(record, trajectories.tolist(), (slots * size).tolist(), size, axis)
    return Excerpts(excerpts, trajectories.tolist(), history, steps)


def _snapshots_in(record: Record, trajectory: int, axis: TimeAxis) -> int:
    """How many snapshots a trajectory has on the model's steps. Pairs count as none."""
    segment = record.segments[trajectory]
    if segment.paired:
        return 0
    if not axis.is_resampled:
        return segment.columns
    return 1 + int(np.ptp(record.timing.times_of(trajectory)) / axis.dt)


def _cut(record: Record, trajectories: list[int], offsets: list[int], size: int, axis: TimeAxis) -> Record:
    """A record of the excerpts, at the data's own times.

    Each covers `size` snapshots on the model's steps, and begins at its offset, in such steps, into its trajectory.
    """
    record = record.checked(keep_gaps=True)  # so that a missing value is reported at its place in the whole
    spans, segments = [], []
    for trajectory, first in zip(trajectories, offsets, strict=True):
        last = first + size - 1
        start, end = record.timing.clock_of(trajectory).start + axis.dt * np.array([first, last])
        if axis.is_resampled:
            times = record.timing.times_of(trajectory)
            first = max(0, int(times.searchsorted(start, "right")) - 1)
            last = min(int(times.searchsorted(end)), len(times) - 1)
            start, end = times[[first, last]]
        column, whole = int(record.starts[trajectory]), record.segments[trajectory]
        spans.append(slice(column + first, column + last + 1))
        segments.append(Segment(last - first, start=float(start), end=float(end), parameters=whole.parameters))
    matrices = {name: Selection(getattr(record, name), spans) for name in ("states", "inputs", "outputs")}
    stamps = None if record.times is None else np.concatenate([record.times[span] for span in spans])
    return record.replace(**matrices, segments=tuple(segments), times=stamps, identify=None, store_id=None)
