"""From a choice to a model: the solve on all the data, and what the report says of that."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from bigdmd.filling.stage import FillingStage
from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.lifting import Lift
from bigdmd.fitting.regression import Regression
from bigdmd.fitting.shooting import with_best_starts
from bigdmd.fitting.shooting_windows import Windows
from bigdmd.linalg.factorisation.householder import norm
from bigdmd.linalg.factorisation.reductions import stack_triangles
from bigdmd.model.dynamics import Dynamics
from bigdmd.model.envelope import Envelope
from bigdmd.model.feedthrough import drive_ahead
from bigdmd.model.fit_report import FitReport
from bigdmd.model.reduced import ReducedModel, Training
from bigdmd.model.scoring import relative
from bigdmd.model.stability import spectral_radius
from bigdmd.model.terms import to_operators, width_of
from bigdmd.selection import tuning
from bigdmd.selection.finishing.mode_errors import mode_errors
from bigdmd.selection.scoring.one_step import OneStep
from bigdmd.selection.scoring.trials import Trial
from bigdmd.selection.searching.choice import Choice
from bigdmd.spectral.welch import total_density


class Solved(NamedTuple):
    """The model, whose frame may still lean on the raw data, and what it came from.

    `leverage` is the share of each coefficient that the data determine, by the name of its term. `output_errors` has
    the root mean square of each output's error in training, and `output_inflation` is the regression's.
    """

    model: ReducedModel
    dynamics: Dynamics
    lift: Lift
    leverage: dict[str, np.ndarray]
    output_errors: np.ndarray
    output_inflation: np.ndarray

    @property
    def state_misfit(self) -> np.ndarray:
        """The one-step errors in the coordinates of a snapshot, on a few rows that stand for all the steps."""
        assert self.model.training.misfit is not None
        return self.dynamics.form.newest(self.model.training.misfit.T)

    @property
    def has_large_errors(self) -> bool:
        """Whether the one-step errors are large enough, beside the range of the states, to look for a cause."""
        envelope, regression = self.model.training.envelope, self.lift.regressions[None]
        if self.model.report.one_step_error < regression.cut.without_ridge:  # steady states range over rounding
            return False
        error = norm(self.state_misfit) / math.sqrt(regression.steps)
        ranges = (envelope.high - envelope.low)[:, envelope.inputs :]
        return error > norm(ranges) / tuning.FAR**3


class _Misfit(NamedTuple):
    """The one-step errors: a factor of the states' Gram matrix, the outputs' relative error, and each output's RMS."""

    states: np.ndarray
    outputs: float | None
    of_each_output: np.ndarray

    @classmethod
    def of(cls, states: np.ndarray, errors: np.ndarray, outputs: np.ndarray, steps: int) -> _Misfit:
        """From the `outputs` and their `errors` at so many steps, or from factors of their Gram matrices."""
        overall = relative(norm(errors) ** 2, norm(outputs) ** 2) if outputs.size else None
        return cls(states, overall, np.linalg.norm(errors, axis=1) / math.sqrt(steps))


def solve(choice: Choice, data_values: np.ndarray) -> Solved:
    """Solve for the choice on all the data. `data_values` are the compression's singular values, for the report."""
    lifter, (spec, penalty, revision, amplification) = choice.fitter.lifter, choice.candidate
    coordinates, record, lift = lifter.coordinates, lifter.record, _final_lift(choice)
    regression = lift.regressions[None]
    if spec.delays is None:
        spec = spec._replace(size=min(spec.size, regression.form.sizes.states))
    solved_form = choice.fitter.form(spec)
    if revision:
        assert choice.scorer is not None
        dynamics = choice.fitter.model(choice.candidate)
        misfit = _sampled_misfit(dynamics, choice.scorer.whole.remembering(spec.delays), record.steps)
    else:
        dynamics = regression.solve(solved_form, [penalty])
        misfit = _misfit(dynamics, regression)
    form, spectrum = dynamics.form, regression.spectrum(solved_form, penalty)
    leverage, problem = regression.leverage(solved_form, penalty), lifter.problem.of_form(form)
    size, spread, inflation = lift.size, None, regression.output_inflation(solved_form, penalty)
    lift_shape = [problem.lift_shape[0], regression.steps]
    if form.delays is not None:
        size, lift_shape[0] = form.coordinates, width_of(form.terms, form.sizes, distinct=False)
        states = regression.sample(solved_form)[0][: form.sizes.states]
        spread = stack_triangles([states.T]).T * math.sqrt(record.steps / regression.steps)
    filling_reads = FillingStage.reads(coordinates.expansion.record.filled)
    first = dynamics.at(record.parameters[0])
    report = FitReport(
        method="direct" if problem.direct else "compressed",
        lift_shape=lift_shape,
        lift_rank=regression.cut.count(spectrum.values, penalty.ridge),
        lift_singular_values=spectrum.values,
        lift_error=regression.basis.error if regression.basis else 0.0,
        state_singular_values=coordinates.state_values,
        target_singular_values=coordinates.target_values,
        data_singular_values=data_values,
        state_rank=size,
        compression_error=0.0 if problem.direct else coordinates.error_with(size),
        passes=coordinates.expansion.passes + problem.direct + filling_reads if problem.reads_snapshots else 0,
        **penalty.reported(),
        input_scales=lifter.input_scales if form.delays is None else None,
        one_step_error=_one_step_error(coordinates, form.coordinates, form.newest(misfit.states.T)),
        one_step_output_error=misfit.outputs,
        spectral_radius=spectral_radius(first.linear_part, form.dt),
        excitation={name: float(shares.mean()) for name, shares in leverage.items()},
        chosen={"output_ridge": penalty.output_ridge} if penalty.output_ridge and np.any(inflation > 1) else {},
        refinement=choice.refinement,
        amplification=amplification,
        filled=coordinates.expansion.record.filled,
    )
    kept = form.sizes.inputs + form.coordinates
    envelope = Envelope(lift.envelope.low[:, :kept], lift.envelope.high[:, :kept], form.sizes.inputs)
    density = total_density(coordinates.expansion, lifter.job)
    training = Training(
        first_state(first, coordinates),
        record.segments[0].steps,
        envelope,
        misfit.states,
        spread,
        mode_errors(dynamics, choice),
        None if density is None else np.array(density),
    )
    frame = dataclasses.replace(coordinates.frame(form.coordinates), delays=form.delays)
    operators = to_operators(first.coefficients[0], form.terms, first.form.sizes)
    model = ReducedModel(form.structure, operators, frame, training, report, form.dt is not None, form.feedthrough)
    return Solved(model, dynamics, lift, leverage, misfit.of_each_output, inflation)


def _final_lift(choice: Choice) -> Lift:
    """The lift for the final solve: the search's own, unless that left out steps or directions."""
    fitter, lifter, (spec, penalty, *_) = choice.fitter, choice.fitter.lifter, choice.candidate
    every_step = fitter.every_step(spec)
    has_all_directions = not lifter.problem.direct and lifter.searched_size(spec.size) == lifter.size
    is_reusable = choice.search is not None and spec.delays is None and has_all_directions
    if not is_reusable or fitter.regression(spec, None).steps < every_step.steps:
        return lifter.lift(fitter.form(spec), [every_step], penalty)
    lift = fitter.lift(spec)
    for message in fitter.warnings[fitter.widest(spec)]:
        lifter.job.warn(message)
    return lift


def _misfit(model: Dynamics, regression: Regression) -> _Misfit:
    form, errors = model.form, regression.residuals(model)
    states = np.pad(stack_triangles([errors[: form.moved].T]).T, ((0, form.sizes.states - form.moved), (0, 0)))
    return _Misfit.of(states, errors[form.moved :], regression.sample(form)[1][form.moved :], regression.steps)


def _sampled_misfit(model: Dynamics, whole: Trial, steps: int) -> _Misfit:
    """The one-step errors of revised coefficients, from a sample of the training data, scaled to all its `steps`."""
    form, found = model.form, OneStep.along(model, whole)
    factor = stack_triangles([found.errors]).T * math.sqrt(steps / len(found.errors))
    states = np.linalg.pinv(form.newest(np.eye(form.sizes.states)).T) @ factor
    return _Misfit.of(states, found.output_errors.T, found.outputs.T, len(found.errors))


def _one_step_error(coordinates: Coordinates, rank: int, misfit: np.ndarray) -> float:
    """The relative one-step error of whole snapshots, from a factor of the errors in their first `rank` coordinates."""
    values, lost = coordinates.state_values, coordinates.expansion.lost
    return math.hypot(norm(misfit), norm(values[rank:]), lost) / math.hypot(norm(values), lost)


def first_state(model: Dynamics, coordinates: Coordinates, trajectory: int = 0, least_steps: int = 0) -> np.ndarray:
    """The reduced state at the first snapshot of a trajectory.

    With delays it includes a past that the data do not have. That is fitted, so that the model follows the data over
    twice its delays, or over `least_steps` if those are more.
    """
    form, delays, record = model.form, model.form.delays, coordinates.expansion.record
    segment, columns = record.segments[trajectory], record.timing.spans[trajectory]
    steps = 0 if delays is None else min(segment.steps, max(least_steps, 2 * delays.count + 1))
    states = coordinates.compressed(form.coordinates)[:, columns][:, : steps + 1].load().T[None]
    if delays is None:
        return np.asarray(states[0, 0])
    known = record.inputs[:, columns][:, : min(steps + 1, segment.steps + segment.last_input)].load()
    inputs = (drive_ahead(known, steps) if form.feedthrough else known[:, :steps]).T[None]
    at_rest = delays.start(states[:, 0], *(np.repeat(each[:, :1], delays.count, axis=1) for each in (states, inputs)))
    window = Windows(at_rest, states, np.ones((1, steps + 1), bool), inputs, np.zeros((1, steps, 0)))
    return np.asarray(with_best_starts(form, model.coefficients[0], window).start[0])
