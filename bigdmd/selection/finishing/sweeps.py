"""What the model of a sweep has beyond any other: its blocks, a start at each value, and its errors between values."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from bigdmd.linalg.factorisation.householder import norm
from bigdmd.linalg.matrix import length
from bigdmd.linalg.spacing import spread_out
from bigdmd.model.dynamics import Dynamics
from bigdmd.model.parametric import ParameterLift, Parametric
from bigdmd.model.stepping import new_history
from bigdmd.model.terms import to_operators
from bigdmd.selection import tuning
from bigdmd.selection.finishing.solving import Solved, first_state
from bigdmd.selection.scoring.folds import pieces
from bigdmd.selection.scoring.rollout import rollout_errors
from bigdmd.selection.scoring.trials import Trial, TrialReader
from bigdmd.selection.scoring.value_folds import ValueFolds
from bigdmd.selection.searching.choice import Choice


class Sweeping:
    """Completes and measures the model of a sweep.

    `inner` has the values at which interpolation is tested, each with those that are left out for that.
    """

    def __init__(self, choice: Choice, folds: ValueFolds) -> None:
        assert choice.scorer is not None
        self.choice, self.folds, self.scorer, self.lifter = choice, folds, choice.scorer, choice.fitter.lifter
        groups = [folds.inner[index] for index in spread_out(len(folds.inner), tuning.STARTS)]
        self.inner = {group[0]: group for group in groups}

    def interpolation_to(self, value: int, lift: ParameterLift) -> np.ndarray:
        """The weights that interpolate to an inner value from the others. Its own, and its near repeats', are zero."""
        values, weights = self.folds.values, np.zeros(len(self.folds.values))
        others = np.delete(np.arange(len(values)), self.inner[value])
        weights[others] = lift.interpolation(values[others], values[value])
        return weights

    def first_run(self, value: int, reader: TrialReader) -> Trial:
        """A trial of the first run at the value with this index, from its first snapshot."""
        folds = self.folds.with_lead(0)
        piece = next(pieces(folds.record, self.folds.spans_at(value)[0], 0, folds.feedthrough))
        count = min(length(piece.steps), tuning.TRIAL_STEPS, reader.most_steps)
        piece = piece._replace(steps=slice(piece.steps.start, piece.steps.start + count))
        return dataclasses.replace(reader, folds=folds, horizon=None).of_pieces(folds.record, [piece], count)

    def errors_by_value(self, horizon: int) -> tuple[np.ndarray, list[float]]:
        """The values that were held out, and at each the error of the model without it over runs of so many steps."""
        scorer, folds, values, errors = self.scorer, self.folds, [], []
        record = folds.validation or folds.record
        for fold in scorer.trials:
            model, known = self.choice.fitter.model(self.choice.as_returned, fold), list(record.by_value())
            form, stepper = model.form, model.stepper(compile_=scorer.compiles)
            for value in range(len(known)) if fold is None else folds.held_out[fold]:
                if own := folds.pieces_at(value, record):
                    trial = scorer.reader.of_pieces(record, own, tuning.TRIAL_STEPS).cut(horizon)
                    windows, outside = trial.windows(form), trial.outside(form.coordinates)
                    errors += rollout_errors(stepper, form, windows, outside).tolist()
                    values.append(known[value])
        return np.array(values), errors

    def with_parameters(self, solved: Solved) -> Solved:
        dynamics, folds, lift = solved.dynamics, self.folds, solved.dynamics.form.lift
        assert lift is not None
        form = dynamics.form.with_lift(None)
        by_feature = [to_operators(block, form.terms, form.sizes) for block in dynamics.blocks()]
        blocks = {name: np.array([each[name] for each in by_feature]) for name in by_feature[0]}
        at_each = zip(folds.values, folds.runs, strict=True)
        starts = np.array(
            [first_state(dynamics.at(values), self.lifter.coordinates, runs[0]) for values, runs in at_each]
        )
        parametric = Parametric(lift, folds.values, starts, blocks)
        start_error = self._start_error(dataclasses.replace(dynamics, hold=solved.model.hold), parametric)
        values, errors = self.errors_by_value(self.scorer.horizons[-1])
        solved.model.report.sweep = describe_sweep("lift", lift, folds, values, errors, start_error)
        return solved._replace(model=dataclasses.replace(solved.model, parametric=parametric))

    def _start_error(self, dynamics: Dynamics, parametric: Parametric) -> float:
        """By how much a run typically changes if its start is interpolated from those at the other values."""
        starts, changes = parametric.starts, []
        if np.allclose(starts, starts[0], 0, tuning.ACCURATE / tuning.FAR * self.lifter.series.unit):
            return 0.0
        for value in self.inner:
            if not self.folds.usable(0, self.folds.feedthrough, self.folds.spans_at(value)[0]):
                continue
            model, trial = dynamics.at(parametric.values[value]), self.first_run(value, self.scorer.reader)
            guess = self.interpolation_to(value, parametric.lift) @ starts
            own, moved = (run_from(start, model, trial)[0] for start in (starts[value], guess))
            with np.errstate(all="ignore"):
                changes.append(np.linalg.norm(moved - own) / (norm(trial.states) or 1))
        return float(np.median(np.nan_to_num(changes or 0.0, nan=tuning.USELESS)))


def run_from(start: np.ndarray, model: Dynamics, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """Simulate under the inputs of a trial's first run. Returns the coordinates and the outputs, step by step."""
    form, stepper = model.form, model.stepper()
    inputs = trial.inputs[:1, 1:] if form.feedthrough else trial.inputs[:1, :-1]
    outputs = model.coefficients.shape[1] - len(start)
    history = new_history(start[None, None], inputs, outputs, np.result_type(start, inputs, model.coefficients))
    stepper.advance(history)
    return form.newest(history[0, 0, :, stepper.states]), history[0, 0, 1:, stepper.states.stop :]


def describe_sweep(
    method: str, lift: ParameterLift, folds: ValueFolds, values: np.ndarray, errors: list[float], start_error: float
) -> dict[str, Any]:
    """The report's `sweep` entry, with the held-out values in order."""
    order = np.lexsort(values.T[::-1])
    return {
        "method": method,
        "degree": lift.degree if method == "lift" else None,
        "scales": dict(zip(folds.record.layout.parameter_names, lift.scales, strict=True)),
        "values": values[order].tolist(),
        "errors": [errors[index] for index in order],
        "start_error": start_error,
        "remoteness": folds.remoteness(lift),
    }
