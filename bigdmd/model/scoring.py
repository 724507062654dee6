"""A model's predictions beside data."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bigdmd.data.record import Record
from bigdmd.data.snapshots import Snapshots, record_of
from bigdmd.errors import BigDMDError, warn
from bigdmd.linalg.blocks import Sweep
from bigdmd.linalg.matrix import Matrix, overlaps
from bigdmd.model.stepping import evaluate
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import Size

if TYPE_CHECKING:
    from bigdmd.model.model import Model


class Score(float):
    """The relative L2 error of the outputs if the model and the data have some, otherwise of the states.

    `states` and `outputs` give each on its own, and `variables` that of each state variable.
    All are infinite if a run blew up.
    """

    states: float
    outputs: float | None
    variables: dict[str, float]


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


def compare(model: Model, data: Snapshots, memory: Size | None) -> Comparison:
    layout, record = model._frame.layout, record_of(data)
    record.check_matches(layout, "the model", outputs_optional=True)
    record = record.masked_like(layout).checked()
    with Job(memory, local=True) as job:
        reduced, outputs = _predict(model, record, job)
        edges = np.cumsum([0, *(variable.size for variable in layout.variables)])
        visit = functools.partial(_squares, model._frame.decode(reduced, gaps=False), edges)
        sweep = Sweep(record.states, job, copies=6)
        by_variable, by_column = np.split(
            sweep.run("Scoring", visit, sum, result_bytes=16 * reduced.shape[1]), [len(edges) - 1], axis=1
        )
    states, of_outputs = relative(*by_variable.sum(axis=1)), None
    if layout.output_names and record.layout.output_names:
        measured = record.before(record.outputs).load()
        of_outputs = relative(float(np.sum(np.abs(outputs - measured) ** 2)), float(np.sum(np.abs(measured) ** 2)))
    score = Score(states if of_outputs is None else of_outputs)
    score.states, score.outputs = states, of_outputs
    score.variables = {v.name: relative(*sums) for v, sums in zip(layout.variables, by_variable.T, strict=True)}
    return Comparison(record, reduced, outputs, by_column[0], by_column[1], score)


def _predict(model: Model, record: Record, job: Job) -> tuple[np.ndarray, np.ndarray]:
    """Reduced states for every column and outputs for every step; NaN after a run has blown up."""
    model._require_history(job, record.states.shape[1], 3)
    spans = [
        slice(int(at), int(at) + segment.shift) for at, segment in zip(record.starts, record.segments, strict=False)
    ]
    encoded = model._frame.encode_columns(record.states, spans, job)
    firsts = np.split(encoded, np.cumsum([segment.shift for segment in record.segments])[:-1], axis=1)
    inputs = record.before(record.inputs).load()
    drives = np.split(inputs, np.cumsum([segment.steps for segment in record.segments])[:-1], axis=1)
    reduced, outputs = [], []
    for index, (segment, first, drive) in enumerate(zip(record.segments, firsts, drives, strict=True)):
        if segment.paired:
            if model.continuous:
                raise BigDMDError(
                    "Pairs (X, Xs) score one step of a discrete model. Score the model before to_continuous."
                )
            following, measured = np.split(evaluate(*model._polynomial(), drive, first), [model.rank])
            reduced += [first, following]
            outputs.append(measured)
            continue
        path = model._paths(first, [drive], job)[0]
        if path.failed_at is not None:
            warn(f"The model blew up at step {path.failed_at} of trajectory {index}, so its score is infinite.")
        lost = ((0, 0), (0, segment.steps - path.outputs.shape[1]))
        reduced.append(np.pad(path.reduced, lost, constant_values=np.nan))
        outputs.append(np.pad(path.outputs, lost, constant_values=np.nan))
    return np.hstack(reduced), np.hstack(outputs)


def _squares(predicted: Matrix, edges: np.ndarray, states: Matrix, rows: slice, columns: slice) -> np.ndarray:
    """(2, variables + columns): the squared error and the squared data, summed both ways."""
    sums = np.zeros((2, len(edges) - 1 + states.shape[1]))
    block = states.read(rows, columns)
    for total, values in zip(sums, (predicted.read(rows, columns) - block, block), strict=True):
        squares = np.square(np.abs(values), dtype=float)
        total[len(edges) - 1 :][columns] = squares.sum(axis=0)
        for variable, _, inside in overlaps(edges, rows):
            total[variable] = squares[inside].sum()
    return sums
