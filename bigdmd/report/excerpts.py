"""The parts of a record on which to show forecasts, for a model that cannot follow whole runs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigdmd.data.record import Record
from bigdmd.data.timing import Segment
from bigdmd.linalg.matrix import Selection
from bigdmd.linalg.spacing import spread_over
from bigdmd.model.blend import LATEST
from bigdmd.model.reduced import ReducedModel

_MOST_EXCERPTS, _FEWEST_STEPS = 4, 16


@dataclass(frozen=True)
class Excerpts:
    """Each has `history` steps up to the start of a forecast, and that forecast's `steps`.

    `starts` has the trajectory of each start, and its snapshot in that. `record` has each excerpt as a trajectory.
    """

    record: Record
    starts: list[tuple[int, int]]
    history: int
    steps: int


def excerpts_for(model: ReducedModel, record: Record) -> Excerpts | None:
    """Evenly spread and apart. None if whole runs are to be shown.

    Forecasts are shown if the model stopped being useful on held-out data before those ended, and the record is
    longer than that. They last twice as long as it was useful, so that a reader sees them fail.
    """
    useful, tried = model.report.useful_steps, model.report.horizon_errors.get("steps")
    if useful is None or not tried or useful >= tried[-1]:
        return None
    steps = min(max(2 * useful, _FEWEST_STEPS), int(tried[-1]))
    history = max(model.delay_count, LATEST - 1, steps // 4)
    spare = int(model.feedthrough)  # the last step needs the input at its end
    lengths = np.array([0 if segment.paired else segment.columns for segment in record.segments])
    steps = min(steps, int(lengths.max()) - 1 - history - spare)
    if steps <= max(useful, 1):
        return None
    size = history + 1 + steps + spare
    trajectories, slots = spread_over(lengths // size, _MOST_EXCERPTS)
    places = list(zip(trajectories.tolist(), (slots * size).tolist(), strict=True))
    firsts = [int(record.starts[trajectory]) + offset for trajectory, offset in places]
    starts = [(trajectory, offset + history) for trajectory, offset in places]
    return Excerpts(_cut(record, firsts, size), starts, history, steps)


def _cut(record: Record, firsts: list[int], size: int) -> Record:
    record = record.checked(keep_gaps=True)  # so that a missing value is reported at its place in the whole
    spans = [slice(first, first + size) for first in firsts]
    matrices = {name: Selection(getattr(record, name), spans) for name in ("states", "inputs", "outputs")}
    return record.replace(**matrices, segments=(Segment(size - 1),) * len(spans), identify=None, store_id=None)
