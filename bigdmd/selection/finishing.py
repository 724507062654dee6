"""Bringing a solved model up to date with what came after the solve."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.shooting import Windows, run_windows, with_best_starts
from bigdmd.fitting.solver import one_step_error
from bigdmd.linalg.householder import norm
from bigdmd.linalg.reductions import stack_triangles
from bigdmd.model.form import Form
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.scoring import relative
from bigdmd.model.terms import to_operators
from bigdmd.selection.contenders import Contender
from bigdmd.selection.trials import Trial

_MOST_STEPS, _MOST_VALUES = 4096, 2**20


def with_coefficients(model: ReducedModel, refined: Contender, whole: Trial, coordinates: Coordinates) -> ReducedModel:
    """Its one-step errors are then measured on a sample of the training data."""
    form, coefficients, rank = refined.form, refined.coefficients(), model.rank
    windows = whole.cut(1, min(_MOST_STEPS, _MOST_VALUES // form.factors.shape[1])).windows(form)
    after = run_windows(form, coefficients, windows, refined.family.substeps, False)[:, :, 1 + form.sizes.inputs :]
    errors = windows.states[:, 1] - form.newest(after[:, -1, :rank])
    misfit = stack_triangles([errors]).T * math.sqrt(coordinates.expansion.record.steps / len(errors))
    model = dataclasses.replace(
        model, operators=to_operators(coefficients, form.terms, form.sizes), continuous=form.dt is not None
    )
    report, values = model.report, model.modal().values
    report.one_step_error = one_step_error(coordinates, form.coordinates, misfit)
    report.spectral_radius = float(np.abs(np.exp(values * form.dt) if form.dt else values).max())
    if model.output_names:
        measured = windows.outputs[:, 0]
        report.one_step_output_error = relative(norm(measured - after[:, 1, rank:]) ** 2, norm(measured) ** 2)
    misfit = np.linalg.pinv(model.frame.newest(np.eye(rank))) @ misfit
    return dataclasses.replace(model, training=dataclasses.replace(model.training, misfit=misfit))


def with_start(model: ReducedModel, form: Form, coordinates: Coordinates) -> ReducedModel:
    """What came before the first snapshot is not in the data, so it is the past from which the model follows them."""
    delays, record = form.delays, coordinates.expansion.record
    assert delays is not None
    steps = min(record.segments[0].steps, 2 * delays.count + 1)
    states = coordinates.compressed(form.coordinates)[:, : steps + 1].load().T[None]
    inputs = record.inputs[:, :steps].load().T[None]
    at_rest = delays.start(states[:, 0], *(np.repeat(each[:, :1], delays.count, axis=1) for each in (states, inputs)))
    window = Windows(at_rest, states, np.ones((1, steps + 1), bool), inputs, np.zeros((1, steps, 0)))
    start = with_best_starts(form, model.polynomial()[0], window).start[0]
    return dataclasses.replace(model, training=dataclasses.replace(model.training, start=start))
