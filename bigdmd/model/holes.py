"""Filling the holes in data that a model is run from, or compared with."""

from __future__ import annotations

import dataclasses

import numpy as np

from bigdmd.data.alignment import matched
from bigdmd.data.flags import with_holes
from bigdmd.data.record import Record
from bigdmd.data.trajectory import SIGNALS
from bigdmd.filling.stage import filled_apart, wants_filling
from bigdmd.linalg.blocks import Sweep
from bigdmd.linalg.matrix import Filled, Matrix
from bigdmd.model.fit_report import FitReport
from bigdmd.model.forecast_start import most_snapshots_read
from bigdmd.model.frame import Frame
from bigdmd.runtime.job import Job


def filled_for(report: FitReport, record: Record, fill: bool | None, job: Job) -> Record:
    """A record with its holes filled if `fill` says so or, by default, if the model was fitted with `fill`."""
    if not wants_filling(fill, report.filled) or record.filled is not None:
        return record
    return filled_apart(record, {"memory": job.ceiling, "client": False, "progress": job.progress})


def history_for(report: FitReport, frame: Frame, history: Record, fill: bool | None, job: Job) -> Record:
    """A history filled as by `filled_for`, but only if there is a hole in the snapshots that a run draws on."""
    if not wants_filling(fill, report.filled):
        return history
    layout = dataclasses.replace(history.layout, missing=None, output_names=())
    history = history.replace(layout=layout, outputs=Filled((0, history.states.shape[1]), 0))
    ordered = matched(
        history.replace(states=with_holes(history.states)), frame.layout, "the model", optional=[*SIGNALS, "parameters"]
    )
    count = most_snapshots_read(history, frame)
    masked = 0 if frame.layout.missing is None else int(frame.layout.missing.sum())
    if _nan_count(ordered.states[:, -count:], job) <= masked * count:
        return history
    return filled_for(report, history, True, job)


def _nan_count(matrix: Matrix, job: Job) -> int:
    return int(Sweep(matrix, job).run("Looking for holes", lambda block, *_: np.isnan(block).sum(), sum))
