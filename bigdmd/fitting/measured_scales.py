"""The size of each variable or row of the states, measured in one read and never gathered row by row.

It is the standard deviation over time; where nothing varies, the root mean square; and where that is zero, 1.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bigdmd.data.record import Record
from bigdmd.linalg.blocks import Part, Sweep, group
from bigdmd.linalg.matrix import Matrix, Repeated, length, working_dtype
from bigdmd.linalg.stored import Stored, put_tile
from bigdmd.linalg.svd import SINGLE_ROUNDING
from bigdmd.runtime.job import Job
from bigdmd.runtime.scratch import Scratch

# What is done with the variance and the mean square of some rows. The results are added up.
Visit = Callable[[np.ndarray, slice], Any]


def scales_of_rows(record: Record, job: Job, name: str) -> Matrix:
    """A column with each row's own scale, in scratch under this name."""
    sweep = _sweep_of(record, job)
    _visit_strips(sweep, functools.partial(_keep_scales, job.scratch, name, record.precision))
    return Stored(job.scratch, name, [0, *(rows.stop for rows in sweep.rows)], [0, 1], float)


def scales_of_groups(record: Record, sizes: np.ndarray, job: Job) -> Matrix:
    """A column with one scale for each group of so many consecutive rows. Masked rows do not count."""
    edges, missing = np.cumsum([0, *sizes]), record.layout.missing
    sums = _visit_strips(_sweep_of(record, job), functools.partial(_sums_by_group, edges))
    present = sizes if missing is None else np.add.reduceat(~missing, edges[:-1], dtype=int)
    return Repeated(_scales(sums / np.maximum(present, 1), record.precision)[None], edges).T


def _scales(moments: np.ndarray, precision: float) -> np.ndarray:
    variance, square = moments
    varies = variance > min(100 * precision, 2 * SINGLE_ROUNDING) ** 2 * square
    return np.asarray(np.sqrt(np.where(varies, variance, np.where(square > 0, square, 1))))


def _keep_scales(scratch: Scratch, name: str, precision: float, moments: np.ndarray, rows: slice) -> int:
    put_tile(scratch, name, rows.start, 0, _scales(moments, precision)[:, None])
    return 0


def _sums_by_group(edges: np.ndarray, moments: np.ndarray, rows: slice) -> np.ndarray:
    groups = edges.searchsorted(np.arange(rows.start, rows.stop), "right") - 1
    return np.array([np.bincount(groups, each, len(edges) - 1) for each in moments])


def _sweep_of(record: Record, job: Job) -> Sweep:
    return Sweep(record.states, job, copies=5)


def _visit_strips(sweep: Sweep, visit: Visit) -> Any:
    job, bands = sweep.job, group(sweep.rows, 16 * sweep.job.workers)
    parts = [Part.of(sweep.matrix, itertools.product(rows, sweep.columns)) for rows in bands]
    return sum(job.map("Measuring the scales", functools.partial(_visit_band, visit), parts, sweep.task_bytes))


def _visit_band(visit: Visit, part: Part) -> Any:
    blocks, total = part.blocks(), 0
    for rows, boxes in itertools.groupby(part.boxes, lambda box: box[0]):
        total += visit(_strip_moments(part.matrix, rows, [columns for _, columns in boxes], blocks), rows)
    return total


def _strip_moments(states: Matrix, rows: slice, columns: list[slice], blocks: Iterator[np.ndarray]) -> np.ndarray:
    """The variance and mean square of some rows, merged block by block in a way that avoids cancellation."""
    mean, spread = np.zeros(length(rows), working_dtype(states.dtype)), np.zeros(length(rows))
    for span in columns:
        block = next(blocks)
        shift = block.mean(axis=1, dtype=mean.dtype) - mean
        within = block.var(axis=1, dtype=mean.dtype).real
        spread += length(span) * (within + np.abs(shift) ** 2 * span.start / span.stop)
        mean += shift * length(span) / span.stop
    variance = spread / states.shape[1]
    return np.array([variance, variance + np.abs(mean) ** 2])
