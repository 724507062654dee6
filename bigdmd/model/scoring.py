"""A model's predictions beside data."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bigdmd.data.alignment import matched
from bigdmd.data.record import Record
from bigdmd.data.snapshots import Snapshots, record_of
from bigdmd.errors import BigDMDError, warn
from bigdmd.linalg.blocks import Sweep
from bigdmd.linalg.matrix import Matrix, Selection, length, overlaps
from bigdmd.linalg.sharing import untangled
from bigdmd.model.feedthrough import with_inputs_ahead
from bigdmd.model.history import after_delays, reduced_at
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.stepping import evaluate
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import Size

# Forecasts start from every snapshot, unless that is more than these allow: starts, multiplications, values held.
_FEWEST_STARTS, _MOST_STARTS, _MOST_WORK, _MOST_START_VALUES = 64, 20_000, 2e10, 2**21
_WORK_OF_ANY_STEP = 400
_BATCH_VALUES = 2**20
_MOST_VARIABLES_LISTED = 24


class Score(float):
    """The relative L2 error of the outputs if the model and the data have some, otherwise of the states.

    `states` and `outputs` give each on its own, and `variables` that of each state variable.
    All are infinite if a run blew up.
    """

    states: float
    outputs: float | None
    variables: dict[str, float]


def score_facts(score: Score) -> dict[str, str]:
    errors = {"states": score.states} | ({} if score.outputs is None else {"outputs": score.outputs})
    if 1 < len(score.variables) <= _MOST_VARIABLES_LISTED:
        errors |= {f"variable {name}": error for name, error in score.variables.items()}
    return {name: f"{error:.3g}" for name, error in errors.items()}


@dataclass
class Comparison:
    """Predictions that line up with the record's columns, and the squared norms of each column."""

    record: Record
    reduced: np.ndarray
    outputs: np.ndarray
    state_errors: np.ndarray
    state_norms: np.ndarray
    score: Score


def relative(squared_error: float, squared_norm: float) -> float:
    if not math.isfinite(squared_error):
        return math.inf
    return math.sqrt(squared_error / squared_norm) if squared_norm else (math.inf if squared_error else 0.0)


class _Scored:
    """Data in the model's order. `record` starts each trajectory after the snapshots that its delays take."""

    def __init__(self, model: ReducedModel, data: Snapshots, job: Job) -> None:
        whole = matched(record_of(data), model.layout, "the model", optional=["outputs"]).checked()
        whole = with_inputs_ahead(whole) if model.feedthrough else whole
        self.frame, self.job, self.whole = model.frame, job, whole.replace(states=untangled(whole.states, job))
        self.record, self.shifts = after_delays(self.whole, model.delay_count)

    def starts(self, spans: list[slice]) -> np.ndarray:
        shifts = self.shifts[self.record.starts.searchsorted([span.start for span in spans], "right") - 1].tolist()
        moved = [slice(span.start + by, span.stop + by) for span, by in zip(spans, shifts, strict=True)]
        return reduced_at(self.whole, moved, self.frame, self.job)


def _measure(
    model: ReducedModel, reduced: np.ndarray, states: Matrix, outputs: np.ndarray, measured: Matrix, job: Job
) -> tuple[Score, np.ndarray]:
    """The score of predictions that line up with the data, and (2, columns): each squared error and norm."""
    variables = model.layout.variables
    edges = np.cumsum([0, *(variable.size for variable in variables)])
    visit = functools.partial(_squares, model.frame.decode(reduced, gaps=False), edges)
    sums = Sweep(states, job, copies=6).run("Scoring", visit, sum, result_bytes=16 * reduced.shape[1])
    by_variable, by_column = np.split(sums, [len(variables)], axis=1)
    of_states, of_outputs = relative(*by_variable.sum(axis=1)), None
    if len(outputs) and measured.shape[0]:
        wanted = measured.load()
        of_outputs = relative(float(np.sum(np.abs(outputs - wanted) ** 2)), float(np.sum(np.abs(wanted) ** 2)))
    score = Score(of_states if of_outputs is None else of_outputs)
    score.states, score.outputs = of_states, of_outputs
    score.variables = {each.name: relative(*own) for each, own in zip(variables, by_variable.T, strict=True)}
    return score, by_column


def compare(model: ReducedModel, data: Snapshots, memory: Size | None) -> Comparison:
    with Job(memory, local=True) as job:
        scored = _Scored(model, data, job)
        record, (reduced, outputs) = scored.record, _predict(model, scored, job)
        score, by_column = _measure(model, reduced, record.states, outputs, record.before(record.outputs), job)
    return Comparison(record, reduced, outputs, by_column[0], by_column[1], score)


def score_forecasts(model: ReducedModel, data: Snapshots, horizon: int, memory: Size | None) -> Score:
    """Of the last state and the last outputs of runs of `horizon` steps."""

    def columns(matrix: Matrix, steps_on: int) -> Matrix:
        shifted = ((span, steps_on * shift) for span, shift in groups)
        return Selection(matrix, [slice(span.start + by, span.stop + by) for span, by in shifted])

    with Job(memory, local=True) as job:
        scored = _Scored(model, data, job)
        record = scored.record
        groups = _start_groups(record, horizon, _affordable_starts(model, horizon))
        starts = scored.starts([span for span, _ in groups])
        inputs = (record.inputs[:, span.start : span.stop + horizon - 1].load() for span, _ in groups)
        drives = [drive for each in inputs for drive in sliding_window_view(each, horizon, axis=1).swapaxes(0, 1)]
        reduced, outputs = _ends_of_runs(model, starts, drives, job)
        if blown := int(np.isnan(reduced[0]).sum()):
            warn(f"The model blew up in {blown:,} of {len(drives):,} forecasts, so its score is infinite.")
        truth, measured = columns(record.states, horizon), columns(record.outputs, horizon - 1)
        return _measure(model, reduced, truth, outputs, measured, job)[0]


def _affordable_starts(model: ReducedModel, horizon: int) -> int:
    if model.continuous:  # each run is integrated on its own
        return _FEWEST_STARTS
    work = horizon * (model.polynomial()[0].size + _WORK_OF_ANY_STEP)
    return max(_FEWEST_STARTS, min(_MOST_STARTS, int(_MOST_WORK // work), _MOST_START_VALUES // model.rank))


def _start_groups(record: Record, horizon: int, most: int) -> list[tuple[slice, int]]:
    """The columns to start from, each span with the shift to a successor: all that can be, or groups spread evenly."""
    reaches = [1 if segment.paired else segment.steps for segment in record.segments]
    if horizon > max(reaches):
        have = "are pairs, one step apart" if record.segments[0].paired else f"have {max(reaches):,} steps in one run"
        raise BigDMDError(f"horizon={horizon} is longer than the data allow: they {have}. Give a shorter horizon.")
    spans = [
        (slice(first, first + segment.steps - horizon + 1), segment.shift)
        for first, segment, reach in zip(record.starts.tolist(), record.segments, reaches, strict=False)
        if horizon <= reach and segment.steps
    ]
    edges = np.cumsum([0, *(length(span) for span, _ in spans)])
    if edges[-1] <= most:
        return spans
    # Neighbours share chunks, so starts in groups cost far less to read than scattered ones.
    size, groups = most // _FEWEST_STARTS, []
    for first in np.linspace(0, edges[-1] - size, _FEWEST_STARTS).astype(int).tolist():
        for index, inside, _ in overlaps(edges, slice(first, first + size)):
            span, shift = spans[index]
            groups.append((slice(span.start + inside.start, span.start + inside.stop), shift))
    return groups


def _ends_of_runs(
    model: ReducedModel, starts: np.ndarray, drives: list[np.ndarray], job: Job
) -> tuple[np.ndarray, np.ndarray]:
    """The last state and the last outputs of each run; NaN if it blew up."""
    rows = model.rank + len(model.output_names)
    count, ends = max(1, _BATCH_VALUES // (drives[0].shape[1] * (rows + len(model.input_names)))), []
    for first in range(0, len(drives), count):
        for path in model.paths(starts[:, first : first + count], drives[first : first + count], job):
            survived = path.failed_at is None
            ends.append(np.append(path.reduced[:, -1], path.outputs[:, -1]) if survived else np.full(rows, np.nan))
    reduced, outputs = np.split(np.array(ends).T, [model.rank])
    return reduced, outputs


def _predict(model: ReducedModel, scored: _Scored, job: Job) -> tuple[np.ndarray, np.ndarray]:
    """Reduced states for every column and outputs for every step; NaN after a run has blown up."""
    record = scored.record
    model.require_history(job, record.states.shape[1], 3)
    spans = [
        slice(int(at), int(at) + segment.shift) for at, segment in zip(record.starts, record.segments, strict=False)
    ]
    encoded = scored.starts(spans)
    firsts = np.split(encoded, np.cumsum([segment.shift for segment in record.segments])[:-1], axis=1)
    inputs = record.before(record.inputs).load()
    drives = np.split(inputs, np.cumsum([segment.steps for segment in record.segments])[:-1], axis=1)
    reduced, outputs = [], []
    for index, (segment, first, drive) in enumerate(zip(record.segments, firsts, drives, strict=True)):
        if segment.paired:
            if model.continuous:
                following, measured = _ends_of_runs(model, first, list(drive.T[..., None]), job)
            else:
                following, measured = np.split(evaluate(*model.polynomial(), drive, first), [model.rank])
            reduced += [first, following]
            outputs.append(measured)
            continue
        path = model.paths(first, [drive], job)[0]
        if path.failed_at is not None:
            warn(f"The model blew up at step {path.failed_at} of trajectory {index}, so its score is infinite.")
        lost = ((0, 0), (0, segment.steps - path.outputs.shape[1]))
        reduced.append(np.pad(path.reduced, lost, constant_values=np.nan))
        outputs.append(np.pad(path.outputs, lost, constant_values=np.nan))
    return np.hstack(reduced), np.hstack(outputs)


def _squares(predicted: Matrix, edges: np.ndarray, block: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    """(2, variables + columns): the squared error and the squared data, summed both ways."""
    sums = np.zeros((2, len(edges) - 1 + predicted.shape[1]))
    for total, values in zip(sums, (predicted.read(rows, columns) - block, block), strict=True):
        squares = np.square(np.abs(values), dtype=float)
        total[len(edges) - 1 :][columns] = squares.sum(axis=0)
        for variable, _, inside in overlaps(edges, rows):
            total[variable] = squares[inside].sum()
    return sums
