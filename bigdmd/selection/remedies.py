"""Faults of a default fit that one argument mends. Each is measured, by trying the remedy or its quick likeness."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from bigdmd.fitting import scaling
from bigdmd.fitting.regression import Penalty
from bigdmd.fitting.time_series import TimeSeries
from bigdmd.linalg.gram import LeftVectors
from bigdmd.linalg.householder import norm
from bigdmd.linalg.matrix import adjoint
from bigdmd.model.form import Form
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.scoring import relative
from bigdmd.model.stepping import products_of
from bigdmd.model.terms import is_linear
from bigdmd.runtime.job import Job, OverBudget
from bigdmd.selection.contenders import Contender, ContenderJudge, fixed
from bigdmd.selection.delay_search import DelaySearch, family_in
from bigdmd.selection.finalist import Finalist
from bigdmd.selection.holdout import Holdout
from bigdmd.selection.horizons import predictable_horizons
from bigdmd.selection.trials import Trial
from bigdmd.selection.variables import Variables, variable_rows

# A model that leaves this share of a plain guess's error needs no remedy. One that leaves that share is poor.
_GOOD_ENOUGH, _POOR = 0.01, 0.2
# The share of the error that a remedy may leave: of a poor model's, and of any other's.
_GAIN, _GREAT_GAIN = 0.5, 0.1
# Larger models are not tried again, and small ones on so many steps at most.
_MOST_PRODUCTS, _MOST_STEPS, _MOST_DIRECTIONS = 128, 2000, 512
_DELAY_COUNTS = (1, 2, 4, 8, 16)
# The state is incomplete, or noisy, if this share of its change in a step is missed.
_OF_THE_CHANGE = 0.1
# Noise on the states makes each one-step error undo the one before, by about half.
_UNDOING = -0.15
_LOST, _KEPT = 0.5, 0.1


def remedies(model: ReducedModel, finalist: Finalist, judge: ContenderJudge | None, job: Job) -> Iterator[str]:
    """`judge` has the trials of a search, if there was one that left the remedies untried."""
    options = finalist.problem.options
    if model.input_names and options.B is None and finalist.trials and not model.feedthrough:
        yield from _about_feedback(model, finalist)
    if judge is None:
        return
    with contextlib.suppress(OverBudget):
        if not scaling.is_on(options.scale):
            yield from _about_scale(model, finalist, job)
        is_small = finalist.contender.form.factors.shape[1] <= _MOST_PRODUCTS
        has_pairs = any(segment.paired for segment in finalist.holdout.record.segments)
        if is_small and not has_pairs and not model.delay_count and options.B is None:
            yield from _Retrial(model, finalist, judge, job).messages()


def _gain(before: float, after: float) -> str:
    return f"the held-out error falls from {before:.2g} to about {after:.2g}"


def _steps_of(trial: Trial, form: Form) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """w and the following coordinates at each step, (runs, steps, …), and which steps are real."""
    windows = trial.windows(form)
    w = np.concatenate([np.ones_like(windows.states[:, 1:, :1]), windows.inputs, windows.states[:, :-1]], axis=2)
    return w, windows.states[:, 1:], trial.valid


def _about_feedback(model: ReducedModel, finalist: Finalist) -> Iterator[str]:
    """An input follows the state if what a regression on the main coordinates leaves of it is no more than noise."""
    assert finalist.trials is not None and model.training.misfit is not None
    form, values = finalist.contender.form, model.report.state_singular_values
    w, _, valid = _steps_of(finalist.trials[-1], form)
    size = min(form.coordinates, int(np.sum(values > 1e-3 * values[0])), int(valid.sum()) // 4, _MOST_PRODUCTS)
    inputs, states = np.split(w[valid][:, 1 : 1 + form.sizes.inputs + size], [form.sizes.inputs], axis=1)
    moving = np.linalg.norm(inputs - inputs.mean(axis=0), axis=0)
    inputs, states = (each - each.mean(axis=0) * form.constant for each in (inputs, states))
    gains = np.linalg.lstsq(states, inputs)[0]
    left = np.linalg.norm(inputs - states @ gains, axis=0)
    misfit = model.frame.newest(model.training.misfit)[:size] * math.sqrt(len(states) / finalist.holdout.record.steps)
    noise = np.linalg.norm(misfit.T @ gains, axis=0)
    for name, own, change, noisy in zip(model.input_names, left, moving, noise, strict=True):
        if change > 1e-9 * norm(inputs) and own <= min(0.2 * change, max(1e-6 * change, 1.5 * noisy)):
            yield (
                f"The input {name} follows the state to within {max(own / change, 1e-16):.1g} of its size, as under "
                "feedback or one steady sine. So A and B cannot be told apart: the eigenvalues may be those of the "
                "closed loop, and other inputs will be predicted wrongly, whatever the held-out error says. Give the "
                "known `B` to identify A, or train with an input that also varies freely."
            )


def _about_scale(model: ReducedModel, finalist: Finalist, job: Job) -> Iterator[str]:
    expansion, rank = finalist.coordinates.expansion, finalist.contender.form.coordinates
    is_quick = expansion.rank <= _MOST_DIRECTIONS and not isinstance(expansion.vectors, LeftVectors)
    if not variable_rows(model.layout) or rank >= model.layout.size or not is_quick:
        return
    variables = Variables(expansion, job)
    losses = variables.losses(finalist.coordinates.rotation[:, :rank])
    lost = [name for name, loss in losses.items() if loss > _LOST]
    lost = [name for name in lost if variables.spreads[name] < 0.1 * max(variables.spreads.values())]
    if not lost:
        return
    scaled = np.max(list(variables.losses_if_scaled().values()), axis=0)
    if finalist.problem.options.rank is None:
        rank = int(np.argmax(scaled <= _KEPT))
    name = max(lost, key=losses.__getitem__)
    if (worst := scaled[min(rank, len(scaled) - 1)]) < 0.75 * losses[name] and variables.is_smooth(name):
        yield (
            f"The basis misses {losses[name]:.0%} of the changes in {name}, which is small beside the other variables. "
            f"With scale=True, a basis of rank {rank} misses at most {max(worst, 0.01):.0%} of any."
        )


class _Retrial:
    """Quick fits with each remedy, judged on the last of the search's folds."""

    def __init__(self, model: ReducedModel, finalist: Finalist, judge: ContenderJudge, job: Job) -> None:
        self.model, self.finalist, self.judge, self.job = model, finalist, judge, job
        self.contender, self.form = finalist.contender, finalist.contender.form

    def messages(self) -> Iterator[str]:
        choice = self.finalist.choice
        if choice is None or choice.validation_error < 1e-6 or self._share_left < _GOOD_ENOUGH:
            return
        mended = 1.0
        if not self.form.constant and (found := self._with_constant()) is not None:
            mended, message = found
            yield message
        undoing, missed = self._one_step_errors()
        if mended == 1 and undoing < _UNDOING and (found := self._without_noise()) is not None:
            mended, message = found
            yield message
        if mended > _GREAT_GAIN and missed > _OF_THE_CHANGE and (found := self._with_delays(mended)) is not None:
            yield found[1]

    @functools.cached_property
    def _share_left(self) -> float:
        return self.judge.share_left(self.contender)

    @property
    def _needed_gain(self) -> float:
        return _GAIN if self._share_left > _POOR else _GREAT_GAIN

    def _one_step_errors(self) -> tuple[float, float]:
        """The correlation of each with the next, and their size beside the change in a step."""
        form = self.form
        w, after, valid = _steps_of(self.judge.whole, form)
        predicted = products_of(w, form.factors) @ self.contender.coefficients()[: form.moved].T
        errors = (after - predicted) * valid[..., None]
        change = (after - w[..., -form.moved :])[valid]
        correlation = np.vdot(errors[:, :-1], errors[:, 1:]).real / (norm(errors) ** 2 or 1)
        return float(correlation), relative(norm(errors) ** 2, norm(change) ** 2)

    @functools.cached_property
    def _series(self) -> TimeSeries:
        return TimeSeries(self.finalist.coordinates, self.form.moved, self.job)

    def _search(self, lead: int, constant: bool) -> DelaySearch:
        finalist, size = self.finalist, min(self.finalist.data.sizes.states, self.finalist.coordinates.expansion.rank)
        holdout = Holdout(finalist.holdout.record, finalist.holdout.validation, None, lead, _MOST_STEPS)
        *folds, whole = holdout.trials(finalist.coordinates, size, self.form.moved, self.job)
        judge = ContenderJudge(folds[-1:], whole, self.judge.tolerance, self.job)
        judge.horizons = sorted({min(horizon, judge.longest) for horizon in self.judge.horizons})
        options = dataclasses.replace(finalist.problem.options, center=constant, prior="identity", stable=False)
        return DelaySearch(self._series, holdout, judge, options, None, _MOST_STEPS)

    def _tried(self, search: DelaySearch, counts: list[int]) -> tuple[float, float, Contender]:
        """The model's own error, the best with one of these numbers of delays, and its contender."""
        widest = dataclasses.replace(
            self._series.delays(counts[-1], self.form.moved, search.constant), recent=self.form.moved
        )
        design, grid = search.design(widest, self.form.structure), []
        for count in counts:
            form = Form.with_delays(dataclasses.replace(widest, count=count), self.form.structure, search.constant)
            family = family_in(design, form, False)
            grid += [Contender(family, Penalty(ridge, "identity")) for ridge in (search.lowest, 1e-4, 1e-2)]
        if counts[-1] and self.finalist.holdout.horizon is None:  # they may see further than the model could
            search.judge.horizons = predictable_horizons(search.judge, grid, search.judge.whole)
        best = search.judge.simplest_good(grid)
        search.judge.evaluate([self.contender])
        return search.judge.mean_error(self.contender), search.judge.mean_error(best), best

    def _with_constant(self) -> tuple[float, str] | None:
        states = self.judge.whole.windows(self.form).states[:, 1:][self.judge.whole.valid]
        if norm(states.mean(axis=0)) * math.sqrt(len(states)) < 0.05 * norm(states):
            return None
        before, after, _ = self._tried(self._search(0, True), [0])
        if after > self._needed_gain * before:
            return None
        cause = "The data move about an offset, which a model without a constant term cannot hold"
        return after / before, f"{cause}. With center=True, {_gain(before, after)}."

    def _with_delays(self, mended: float) -> tuple[float, str] | None:
        """They must do better than the remedies already named, which leave `mended` of the error."""
        holdout, width = self.finalist.holdout, self.form.moved + self.form.sizes.inputs
        segments = [*holdout.record.segments, *(holdout.validation.segments if holdout.validation else ())]
        most = min(
            _MOST_PRODUCTS / width - 1, min(each.steps for each in segments) / 4, holdout.steps / (4 * width + 4)
        )
        if not (counts := [count for count in _DELAY_COUNTS if count <= most]):
            return None
        before, after, best = self._tried(self._search(counts[-1], self.form.constant), counts)
        assert best.form.delays is not None
        if after > (self._needed_gain if mended == 1 else _GREAT_GAIN * mended) * before:
            return None
        cause = "One snapshot does not determine the next, as when only a part of the state is measured"
        remedy = f"With delays={best.form.delays.count}, {_gain(before, after)}; delays='auto' looks further"
        return after / before, f"{cause}. {remedy}."

    def _instrumented_sums(self, trial: Trial) -> np.ndarray:
        """Each step's products and next state, against the products of the model's own prediction of that step."""
        form = self.form
        w, after, valid = _steps_of(trial, form)
        products, predicted, counted = products_of(w, form.factors), w[:, 1:].copy(), valid[:, 1:]
        predicted[..., -form.moved :] = products[:, :-1] @ self.contender.coefficients()[: form.moved].T
        instruments = adjoint(products_of(predicted[counted], form.factors))
        return np.hstack([instruments @ products[:, 1:][counted], instruments @ after[:, 1:][counted]])

    def _instrumented(self, sums: np.ndarray) -> np.ndarray:
        """The model whose errors are uncorrelated with its own prediction of each state, which has other noise."""
        moved, coefficients = self.form.moved, self.contender.coefficients()
        left, right = np.split(sums, [len(sums)], axis=1)
        sizes = np.sqrt(np.abs(np.diag(left)))
        sizes = np.where(sizes > 1e-100, sizes, 1)
        missed = (right - left @ coefficients[:moved].T) / sizes[:, None]
        change = np.linalg.lstsq(left / np.outer(sizes, sizes), missed, rcond=1e-9)[0] / sizes[:, None]
        return np.vstack([coefficients[:moved] + change.T, coefficients[moved:]])

    def _without_noise(self) -> tuple[float, str] | None:
        judge, form = self.judge, self.form
        models: dict[int | None, np.ndarray] = {None: self._instrumented(self._instrumented_sums(judge.whole))}
        sums = {fold.without: self._instrumented_sums(fold) for fold in judge.folds if fold.without is not None}
        for without in sums:
            others = [own for stretch, own in sums.items() if stretch != without]
            models[without] = self._instrumented(np.sum(others, axis=0))
        judge.evaluate([unbiased := fixed(form, models, self.contender.penalty)])
        before, after = judge.mean_error(self.contender), judge.mean_error(unbiased)
        cause, gain = "Noise on the states biases the one-step fit", _gain(before, after)
        if is_linear(form.terms) and after < before:
            own = self.model.modal().values[np.argmax(self.model.mode_properties()["share"])]
            values = np.linalg.eigvals(models[None][: form.moved, : form.moved])
            rate, true_rate = (
                math.log(max(abs(each), 1e-300)) for each in (own, values[np.abs(values - own).argmin()])
            )
            if abs(rate - true_rate) > max(0.2 * abs(true_rate), 0.1 / self.model.training.steps):
                return after / before, (
                    f"{cause}: the main mode has a growth rate of {rate / self.model.dt:.2g}, and of about "
                    f"{true_rate / self.model.dt:.2g} without the bias. refine=True removes that, and {gain}."
                )
        return (after / before, f"{cause}. With refine=True, {gain}.") if after < 0.7 * before else None
