"""A forecast on each excerpt of a record, as `Model.forecast` makes it, measured against the data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigdmd.data.snapshots import snapshots_of
from bigdmd.errors import warn
from bigdmd.linalg.matrix import Matrix, pick_rows
from bigdmd.model.along_data import Aligned
from bigdmd.model.at_value import at_value
from bigdmd.model.blend import LATEST
from bigdmd.model.history import reduced_at
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.scoring import BLEND_COPIES, Score, SquaredSums, squared_errors
from bigdmd.report.at_value import value_of
from bigdmd.report.bands import errors_of, half_widths
from bigdmd.report.excerpts import Excerpts
from bigdmd.report.traces import rows_to_draw
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import Size


class Forecast(NamedTuple):
    """One forecast beside the data, for the outputs or states that are drawn.

    `truth` has their real parts with the history, and `predicted` from the start on. `state_errors` are squared norms
    after each step, and `output_errors` those at its beginning, if there are outputs.
    """

    truth: np.ndarray
    predicted: np.ndarray
    state_errors: np.ndarray
    output_errors: np.ndarray | None


@dataclass(frozen=True)
class Forecasts:
    """The forecast on each excerpt, with their score.

    `names` and `half_widths` are those of the rows that are drawn. The powers are the data's mean squared norms.
    `values` says at which value of a sweep's parameters each forecast was made.
    """

    excerpts: Excerpts
    each: list[Forecast]
    values: list[str]
    names: list[str]
    half_widths: np.ndarray | None
    score: Score
    state_power: float
    output_power: float


class _Run(NamedTuple):
    """A run from the column `start` of the excerpts. All its values are NaN after a blow-up."""

    start: int
    reduced: np.ndarray
    states: Matrix
    outputs: np.ndarray


def forecast_excerpts(model: ReducedModel, excerpts: Excerpts, memory: Size | None) -> Forecasts:
    """Forecast each excerpt, and score all the steps of all the forecasts together."""
    with Job(memory, local=True) as job:
        aligned = Aligned(model, snapshots_of(excerpts.record), job)
        models = [at_value(model, own) if model.parametric else model for own in excerpts.record.parameters]
        record, runs = aligned.whole, _runs(models, aligned, excerpts, job)
        of_outputs = bool(model.output_names and record.outputs.shape[0])
        names = rows_to_draw(model, np.nan_to_num(runs[0].reduced), of_outputs)
        rows = list(names)
        each, sums = [], SquaredSums.of_nothing(model.layout, of_outputs)
        for run in runs:
            first, end = run.start - excerpts.history, run.start + excerpts.steps
            later = record.states[:, run.start + 1 : end + 1]
            by_variable, by_step = squared_errors(run.states[:, 1:], later, model.layout, job, BLEND_COPIES)
            sums.of_variables += by_variable
            if sums.of_outputs is not None:
                measured = record.outputs[:, first:end].load()
                errors = _squares(run.outputs - measured[:, excerpts.history :]).sum(axis=0)
                sums.of_outputs += errors.sum(), _squares(measured[:, excerpts.history :]).sum()
                each.append(Forecast(measured[rows].real, run.outputs[rows].real, by_step, errors))
            else:
                truth = pick_rows(record.states[:, first : end + 1], rows).load()
                each.append(Forecast(truth.real, pick_rows(run.states, rows).load().real, by_step, None))
        widths = None
        if (held_out := errors_of(model, of_outputs, LATEST if model.blend else 0)) is not None:
            widths = half_widths(model, held_out, rows, of_outputs)[:, : each[0].predicted.shape[1]]
    count, values = len(runs) * excerpts.steps, list(map(value_of, models))
    return Forecasts(excerpts, each, values, list(names.values()), widths, sums.score(), *sums.powers(count, count))


def _runs(models: list[ReducedModel], aligned: Aligned, excerpts: Excerpts, job: Job) -> list[_Run]:
    """The run on each excerpt. Each has its own model, since those of a sweep may be at different values."""
    record, steps = aligned.whole, excerpts.steps
    columns = (record.starts[:-1] + excerpts.history).tolist()
    starts = reduced_at(record, [slice(column, column + 1) for column in columns], aligned.frame, job)
    drives = [record.inputs[:, column : column + steps].load() for column in columns]
    runs, blown = [], 0
    for model, column, start, drive in zip(models, columns, starts.T, drives, strict=True):
        (path,) = model.paths(start[:, None], [drive], job, compile_=False)
        blown += path.failed_at is not None
        reduced, outputs = path.padded(steps)
        frame, coordinates = model.frame, reduced
        if (blend := model.blend) is not None:
            frame, coordinates = blend.of_run(frame, reduced, record.states[:, column + 1 - LATEST : column + 1], job)
        runs.append(_Run(column, reduced, frame.decode(coordinates, gaps=False), outputs))
    if blown:
        warn(f"The model blew up in {blown} of {len(runs)} forecasts, so its score is infinite.")
    return runs


def _squares(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.square(np.abs(values), dtype=float))
