"""For a sweep that no lift predicts: a linear model for each value of the parameters, whose runs are interpolated.

Side by side, those models are one ordinary model, of which only the readout depends on the parameters.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bigdmd.fitting.lifting import Block
from bigdmd.fitting.narrowing import Narrowing
from bigdmd.fitting.penalty import Penalty
from bigdmd.fitting.regression import Regression
from bigdmd.linalg.factorisation.householder import norm
from bigdmd.linalg.factorisation.reductions import stack_triangles
from bigdmd.linalg.spacing import spread_out
from bigdmd.model.at_value import at_value
from bigdmd.model.blend import LATEST
from bigdmd.model.dynamics import Dynamics
from bigdmd.model.envelope import Envelope
from bigdmd.model.form import Form
from bigdmd.model.held_out import HeldOut, checksum_of
from bigdmd.model.parametric import ParameterLift, Parametric
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.terms import to_operators
from bigdmd.runtime.job import OverBudget
from bigdmd.selection import tuning
from bigdmd.selection.finishing.solving import first_state
from bigdmd.selection.finishing.sweeps import Sweeping, describe_sweep, run_from
from bigdmd.selection.forecasting.forecasts import Forecaster, Forecasts
from bigdmd.selection.forecasting.outlook import measure_outlook
from bigdmd.selection.forecasting.whole_snapshots import WholeReader
from bigdmd.selection.scoring.candidates import Spec
from bigdmd.selection.scoring.trials import Trial, squared_norms
from bigdmd.selection.searching.moves import most_stacked

_Settings = tuple[int, int, Penalty]


class _NoMotion(Exception):
    """The runs at some value are zero throughout, so no model can be fitted to them alone."""


class _Member(NamedTuple):
    """The model for one value, its first state, and the regression that it came from."""

    dynamics: Dynamics
    start: np.ndarray
    regression: Regression

    def run(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        return run_from(self.start, self.dynamics, trial)


class _Members:
    """Fits a linear model to the runs at each value of the parameters, by the usual lift and solver."""

    def __init__(self, sweeping: Sweeping) -> None:
        assert sweeping.choice.search is not None
        self.sweeping, self.search, self.folds = sweeping, sweeping.choice.search, sweeping.folds
        self.fitter, self.lifter = sweeping.choice.fitter, sweeping.lifter
        usual = [count for count in self.search.counts if count <= tuning.USUAL_DELAYS] or self.search.counts[:1]
        self.counts = sorted(usual[::-2])  # every other one is enough, as each takes a lift for each value
        self.size = most_stacked(self.fitter, self.counts[-1], tuning.MOST_STACKED)
        self.feedthrough = bool(self.lifter.problem.asked.feedthrough)
        self._latest: dict[int, Trial] = {}
        size = self.lifter.searched_size(self.size)
        self.reader = WholeReader(self.folds, self.lifter.coordinates, size, size, None, self.lifter.job)

    def trial(self, value: int) -> Trial:
        if value not in self._latest:
            self._latest = {value: self.sweeping.first_run(value, self.reader)}
        return self._latest[value]

    def narrowing(self, value: int, count: int) -> Narrowing:
        form = self.fitter.form(Spec("linear", self.size, bool(self.lifter.options.center), self.feedthrough, count))
        spans = [
            each for span in self.folds.spans_at(value) for each in self.folds.usable(count, self.feedthrough, span)
        ]
        return Narrowing(self.lifter.lift(form, [Block(spans)]).regressions[None], form, Penalty())

    def member(self, value: int, narrowing: Narrowing, rank: int, penalty: Penalty) -> _Member:
        form = Form.with_delays(narrowing.to(rank), "linear", narrowing.form.constant, self.feedthrough)
        if not form.sizes.states:
            raise _NoMotion
        regression = narrowing.regression(form)
        dynamics = regression.solve(form, [penalty])
        start = first_state(dynamics, self.lifter.coordinates, self.folds.runs[value][0], tuning.STARTS**2)
        return _Member(_with_readout_refitted(dynamics, start, self.trial(value)), start, regression)

    def best_settings(self) -> tuple[_Settings, float]:
        """The delays, rank and penalty with which a few members best follow their own runs; and their error."""
        values, options = len(self.folds.values), self.lifter.options
        most = min(options.rank or tuning.STATES_AT_A_VALUE, max(2, tuning.STATES_AT_ALL_VALUES // values))
        ranks = [most] if options.rank else [most // 2, most]
        lowest = self.search.penalties.lowest
        penalties = self.search.penalties.candidates(Spec("linear", 1, False), Penalty(), [lowest, -6, -4])
        errors: dict[_Settings, list[float]] = {}
        for value in spread_out(values, tuning.FOLDS).tolist():
            trial = self.trial(value)
            for count in self.counts:
                narrowing = self.narrowing(value, count)
                for rank, (_, penalty, *_) in itertools.product(ranks, penalties):
                    error = _error(trial, *self.member(value, narrowing, rank, penalty).run(trial))
                    errors.setdefault((count, rank, penalty), []).append(error)
        worst = {settings: max(each) for settings, each in errors.items()}
        limit = max(tuning.CLEARLY_BETTER * min(worst.values()), tuning.SLIGHT / tuning.FAR)
        return next((settings, error) for settings, error in worst.items() if error <= limit)


def _with_readout_refitted(model: Dynamics, start: np.ndarray, trial: Trial) -> Dynamics:
    """The model with its readout fitted to its own run, which takes up most of the drift of a one-step fit."""
    form, delays = model.form, model.form.delays
    assert delays is not None and delays.readout is not None
    unread = dataclasses.replace(form, delays=dataclasses.replace(delays, readout=np.eye(len(start))))
    reduced = run_from(start, dataclasses.replace(model, form=unread), trial)[0]
    if not np.isfinite(reduced).all():
        return model
    missed = trial.states[0, :, : form.coordinates] - form.newest(reduced)
    readout = delays.readout + np.linalg.lstsq(reduced, missed, tuning.FAR**-3)[0].T
    refitted = dataclasses.replace(form, delays=dataclasses.replace(delays, readout=readout))
    return dataclasses.replace(model, form=refitted)


def _error(trial: Trial, states: np.ndarray, outputs: np.ndarray) -> float:
    """The relative error of a run against the trial's first, measured as the scorer does."""
    truth, measured, outside = trial.states[0, 1:], trial.outputs[0, :-1], trial.beyond[0, 1:].sum()
    with np.errstate(all="ignore"):
        missed = squared_norms(truth[:, : states.shape[1]] - states[1:]).sum() + trial.outside(states.shape[1])
        shares = [missed / (squared_norms(truth).sum() + outside or 1)]
        shares += [squared_norms(measured - outputs).sum() / norm(measured) ** 2] if measured.any() else []
    return float(np.nan_to_num(np.sqrt(np.mean(shares)), nan=math.inf, posinf=math.inf))


class _HeldOutRuns(Forecaster):
    """The run at each of some inner values, interpolated from the members for all the others."""

    def __init__(self, fitting: _Members, members: list[_Member]) -> None:
        self.reader, self.size, self.rank = fitting.reader, fitting.reader.size, fitting.size
        self.values = fitting.folds.values
        self.trials = {value: fitting.trial(value) for value in fitting.sweeping.inner}
        self.parts, self.longest = min(tuning.FOLDS, len(self.trials)), min(each.steps for each in self.trials.values())
        lifts = [ParameterLift.linear(self.values)]
        for index in range(self.values.shape[1]):
            earlier = lifts[: tuning.MOST_COMBINED]
            lifts += [other for lift in earlier for other in lift.other_scales(index) if other != lift]
        errors, runs = np.zeros((len(lifts), len(self.trials))), []
        for column, (value, trial) in enumerate(self.trials.items()):
            weights = np.array([fitting.sweeping.interpolation_to(value, lift) for lift in lifts])
            of_members = zip(*(member.run(trial) for member in members), strict=True)
            with np.errstate(all="ignore"):  # a member may blow up under another run's inputs
                runs.append([np.tensordot(weights, np.array(each), 1) for each in of_members])
            errors[:, column] = [_error(trial, *run) for run in zip(*runs[-1], strict=True)]
        best = int(np.log(np.maximum(errors, tuning.ACCURATE)).mean(axis=1).argmin())
        self.lift, self.errors = lifts[best], errors[best].tolist()
        self.runs = {value: (run[0][best], run[1][best]) for value, run in zip(self.trials, runs, strict=True)}

    def forecasts(self, *_: object) -> Iterator[Forecasts]:
        steps = np.arange(self.longest + 1)
        for part in range(self.parts):
            values, made = list(self.trials)[part :: self.parts], np.maximum(steps, 1) - 1
            truth = np.array([self.trials[value].states[0, steps] for value in values])
            model, latest = np.zeros_like(truth), np.zeros((len(values), 2 * LATEST, truth.shape[-1]), truth.dtype)
            model[..., : self.rank], latest[:, 0] = [self.runs[value][0][steps] for value in values], truth[:, 0]
            missed = np.array([self.trials[value].outputs[0, made] - self.runs[value][1][made] for value in values])
            valid, unsampled = np.ones(truth.shape[:2], bool), float(self.trials[values[0]].beyond.mean())
            yield Forecasts(part, steps, truth, model, latest, missed, unsampled, valid, valid)


def interpolated_runs(lifted: ReducedModel, sweeping: Sweeping) -> tuple[ReducedModel, list[str]] | None:
    """A model of interpolated runs, with its warnings.

    None unless the `lifted` model is inaccurate, and this one is far better at held-out values.
    """
    scorer, folds, record, asked = sweeping.scorer, sweeping.folds, sweeping.folds.record, sweeping.lifter.problem.asked
    has_short_runs = any(segment.paired or segment.steps <= folds.lead + 1 for segment in record.segments)
    if asked.continuous or asked.bounded or has_short_runs or len(folds.values) < 3:
        return None
    of_lift = math.hypot(_typical(sweeping.errors_by_value(scorer.longest)[1]), lifted.report.sweep["start_error"])
    if of_lift < tuning.SLIGHT * (guessing := scorer.guessing([scorer.longest])):
        return None
    fitting = _Members(sweeping)
    try:
        (count, rank, penalty), training_error = fitting.best_settings()
        narrowings = ((value, fitting.narrowing(value, count)) for value in range(len(folds.values)))
        members = [fitting.member(value, narrowing, rank, penalty) for value, narrowing in narrowings]
    except (OverBudget, _NoMotion):  # the lift stays, with its own warnings
        return None
    held_out = _HeldOutRuns(fitting, members)
    own = _typical(held_out.errors)
    if tuning.HARDLY_GROWN * own >= of_lift or own > tuning.POOR * guessing:
        return None
    model = _side_by_side(lifted, members, held_out.lift, fitting)
    outlook = measure_outlook(held_out, sweeping.choice.candidate, may_blend=False)
    values = folds.values[list(held_out.trials)]
    regression, misfit = members[0].regression, math.hypot(*map(_one_step_misfit, members))
    spectrum, coordinates = regression.spectrum(members[0].dynamics.form, penalty), fitting.lifter.coordinates
    report = dataclasses.replace(
        lifted.report,
        **penalty.reported(),
        lift_shape=[len(spectrum.left), record.steps],
        lift_rank=regression.cut.count(spectrum.values, penalty.ridge),
        lift_singular_values=spectrum.values,
        state_rank=fitting.size,
        compression_error=coordinates.error_with(fitting.size),
        one_step_error=math.hypot(misfit, coordinates.left_out(fitting.size)) / norm(coordinates.state_values),
        one_step_output_error=None,
        input_scales=None,
        excitation={},
        refinement={},
        candidates=[each | {"chosen": False} for each in lifted.report.candidates],
        validation=f"{len(values)} of the {len(folds.values)} values of the parameters, held out in turn",
        validation_error=float(np.sqrt(np.mean(np.square(held_out.errors)))),
        validation_errors=held_out.errors,
        training_error=training_error,
        horizon=held_out.longest,
        useful_steps=outlook.useful_steps,
        horizon_errors=outlook.curves,
        interval_coverage=outlook.errors[-1].coverage,
        sweep=describe_sweep("runs", held_out.lift, folds, values, held_out.errors, 0.0),
    )
    model = dataclasses.replace(
        model, report=report, held_out=HeldOut(outlook.errors, None, checksum_of(model.operators))
    )
    first = at_value(model, folds.values[0])
    report.spectral_radius = first.report.spectral_radius
    frame = dataclasses.replace(first.frame, layout=record.layout)
    message = (
        f"No lift of the parameters predicts the values that were held out (a typical error of {of_lift:.2g}, from an "
        f"interpolated start). So the model is a linear one for each of the {len(members)} values, whose runs are "
        f"interpolated ({own:.2g}). That cannot follow a frequency that moves with the parameters, and it was tried "
        "only from the runs' own starts."
    )
    if training_error > tuning.NO_SKILL:
        message += (
            f" Those models do not follow even their own runs well (an error of up to {training_error:.2g}). "
            "structure='auto', or `delays`, may mend that."
        )
    return dataclasses.replace(first, frame=frame, report=report, parametric=model.parametric), [message]


def _typical(errors: list[float]) -> float:
    """The geometric mean of some errors."""
    return float(np.exp(np.log(np.clip(errors, tuning.ACCURATE, tuning.USELESS)).mean()))


def _one_step_misfit(member: _Member) -> float:
    form = member.dynamics.form
    return norm(form.newest(member.regression.residuals(member.dynamics)[: form.moved].T))


def _spread(member: _Member) -> np.ndarray:
    """A factor of the Gram matrix of a member's states. With a constant, their mean is taken out, as it is no mode."""
    form = member.dynamics.form
    products, constants = member.regression.sample(form)[0], int(form.constant)
    rows = np.vstack([products[len(products) - constants :], products[: form.moved]])
    return np.asarray(stack_triangles([rows.T])[constants:, constants:].T)


def _side_by_side(lifted: ReducedModel, members: list[_Member], lift: ParameterLift, fitting: _Members) -> ReducedModel:
    """The members as one block-diagonal model. The operators that depend on the parameters are in its `parametric`."""
    from scipy.linalg import block_diag

    forms = [member.dynamics.form for member in members]
    delays = [form.delays for form in forms if form.delays is not None]
    each = [
        to_operators(own.dynamics.coefficients[0], form.terms, form.sizes)
        for own, form in zip(members, forms, strict=True)
    ]
    stacked: dict[str, np.ndarray] = {
        name: np.vstack([own[name] for own in each]) for name in ("B", "constant") if name in each[0]
    }
    blocks: dict[str, np.ndarray] = {
        name: np.array([own[name] for own in each]) for name in ("D", "output_constant") if name in each[0]
    }
    blocks["readout"] = np.array(np.vsplit(block_diag(*(own.readout for own in delays)), len(members)))
    if "C" in each[0]:
        blocks["C"] = np.array(np.vsplit(block_diag(*(own["C"] for own in each)), len(members)))
    encoder = np.vstack([own.encoder for own in delays])  # type: ignore[misc]
    start = np.concatenate([member.start for member in members])
    spread = block_diag(*map(_spread, members))
    whole, kept = fitting.lifter.envelope, len(lifted.input_names) + fitting.size
    envelope = Envelope(whole.low[:, :kept], whole.high[:, :kept], whole.inputs)
    frame = fitting.lifter.coordinates.frame(fitting.size)
    return ReducedModel(
        "linear",
        {"A": block_diag(*(own["A"] for own in each)), **stacked},
        dataclasses.replace(frame, delays=dataclasses.replace(delays[0], encoder=encoder)),
        dataclasses.replace(lifted.training, start=start, envelope=envelope, misfit=None, spread=spread),
        lifted.report,
        feedthrough=fitting.feedthrough,
        parametric=Parametric(lift, fitting.folds.values, start[None], blocks, of_runs=True),
    )
