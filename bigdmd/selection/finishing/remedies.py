"""Faults of a default fit that one argument mends. Each remedy is a move, scored on held-out data like any other."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bigdmd.fitting import scaling
from bigdmd.fitting.penalty import Penalty
from bigdmd.linalg.factorisation.gram import LeftVectors
from bigdmd.linalg.factorisation.householder import norm
from bigdmd.linalg.factorisation.reductions import stack_triangles
from bigdmd.linalg.matrix import adjoint, length
from bigdmd.model.conversion import eigenvalues_with_no_logarithm
from bigdmd.model.dynamics import Dynamics
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.scoring import relative
from bigdmd.model.stepping import products_of
from bigdmd.model.terms import is_linear
from bigdmd.runtime.job import OverBudget
from bigdmd.selection import tuning
from bigdmd.selection.scoring.candidates import Candidate, Spec
from bigdmd.selection.scoring.horizons import choose_horizons
from bigdmd.selection.scoring.one_step import OneStep
from bigdmd.selection.scoring.picking import simplest_good
from bigdmd.selection.scoring.scorer import Scorer
from bigdmd.selection.scoring.trials import Trial
from bigdmd.selection.searching.choice import Choice
from bigdmd.selection.searching.search import Search
from bigdmd.selection.variables import movements, small_ones


class _Remedy(NamedTuple):
    """A message that names a remedy, and the `share` of the model's error that would remain with it."""

    share: float
    message: str


class _Comparison(NamedTuple):
    """The errors of the model (`before`) and of the `best` other candidate, and that of `guessing` the mean."""

    before: float
    after: float
    guessing: float
    best: Candidate


def remedies(model: ReducedModel, choice: Choice) -> Iterator[str]:
    """The remedies for a searched or continuous fit that was not free to choose them."""
    search, candidate = choice.search, choice.candidate
    if model.continuous and choice.scorer is not None and not model.parametric:
        yield from _about_a_missing_constant(choice.fitter.model(candidate), choice.scorer.whole)
        yield from _about_a_better_map(choice, choice.scorer)
    if search is None or search.asked.choosing or model.parametric:
        return
    options, record = search.lifter.options, search.lifter.record
    with contextlib.suppress(OverBudget):
        if not scaling.is_on(options.scale):
            yield from _about_scale(search, candidate.spec.size)
        is_small = search.fitter.form(candidate.spec).factors.shape[1] <= tuning.QUICK_LIFT
        has_pairs = any(segment.paired for segment in record.segments)
        if is_small and not (has_pairs or model.delay_count or model.continuous) and options.B is None:
            yield from _Remedies(model, choice).messages()


def _about_scale(search: Search, rank: int) -> Iterator[str]:
    coordinates, expansion = search.lifter.coordinates, search.lifter.coordinates.expansion
    if rank >= expansion.record.layout.size or isinstance(expansion.vectors, LeftVectors):
        return
    if not small_ones(movements(expansion, None, search.job), expansion.record.layout):
        return
    small = small_ones(movements(expansion, coordinates.rotation[:, :rank], search.job), expansion.record.layout)
    if lost := [each for each in small if each.lost > tuning.POOR and each.roughness < tuning.NOISE_EDGE]:
        worst = max(lost, key=lambda each: each.lost)
        yield (
            f"The basis misses {min(worst.lost, 1):.0%} of the changes in {worst.name}, which is small beside the "
            "other variables. With scale=True, they all count alike."
        )


def _about_a_missing_constant(equation: Dynamics, whole: Trial) -> Iterator[str]:
    """Warn if a constant term would explain most of the one-step errors that the equation's own terms cannot."""
    form, count = equation.form, equation.form.factors.shape[1]
    if form.constant or count > tuning.MOST_PRODUCTS:
        return
    found = OneStep.along(equation, whole)
    errors, products = found.errors, products_of(found.w, form.factors)
    if len(errors) <= 2 * count or not tuning.ACCURATE * norm(found.changes) < norm(errors) < math.inf:
        return
    # The first row of this is what the constant explains, and the others are what is left.
    beyond_products = stack_triangles([np.hstack([products, np.ones((len(errors), 1)), errors])])[count:, count + 1 :]
    if norm(beyond_products[1:]) < tuning.POOR * norm(beyond_products):
        yield (
            "The equation lacks a constant term, which would explain most of its error. Its other coefficients are "
            "wrong to make up for that. Give center=True."
        )


def _about_a_better_map(choice: Choice, scorer: Scorer) -> Iterator[str]:
    """Warn if an equation predicts far worse than the discrete model that it started from."""
    of_map, of_equation = choice.refinement["before"], choice.refinement["after"]
    share_left = scorer.share_left(choice.candidate)
    if share_left < 1 / tuning.FAR**2 or of_map > _needed(share_left) * of_equation:
        return
    cause = "These data suit no differential equation of this structure and rank"
    if len(eigenvalues_with_no_logarithm(choice.fitter.model(choice.candidate.unrevised).linear_part)):
        cause = "A mode changes its sign or dies out in each step, as no equation's does: sample more finely"
    yield f"{cause}. Without `continuous`, {_gain(of_equation, of_map)}."


def _gain(before: float, after: float) -> str:
    return f"the held-out error falls from {before:.2g} to about {after:.2g}"


def _needed(share_left: float) -> float:
    """To what share a remedy must cut a model's error to be worth naming. A good model's must fall further."""
    return tuning.POOR if share_left > tuning.POOR**2 else 1 / tuning.FAR


class _Remedies:
    def __init__(self, model: ReducedModel, choice: Choice) -> None:
        assert choice.search is not None and choice.scorer is not None
        self.model, self.search, self.scorer, self.candidate = model, choice.search, choice.scorer, choice.as_returned
        self.dynamics, self.is_refined = choice.fitter.model(self.candidate), bool(choice.refinement)
        self.form, self.share_left = self.dynamics.form, self.scorer.share_left(self.candidate)

    def messages(self) -> Iterator[str]:
        if self.share_left < 1 / tuning.FAR**2 or self.scorer.error(self.candidate) < self.scorer.accurate:
            return
        found = OneStep.in_order(self.dynamics, self.scorer.whole)
        (undoing,), missed = (
            found.correlations(range(1, 2)),
            relative(norm(found.errors) ** 2, norm(found.changes) ** 2),
        )
        first = None if self.form.constant else self._with_constant()
        if first is None and undoing < tuning.UNDOING and not self.is_refined:
            first = self._without_noise()
        if first is not None:
            yield first.message
        if first is not None and first.share <= 1 / tuning.FAR:
            return
        of_outputs = self._missed_in_outputs()
        if max(missed, of_outputs) > 1 / tuning.FAR and (advice := self._with_delays(first)):
            cause = "One snapshot does not determine the next, as when only a part of the state is measured"
            if missed < tuning.POOR * of_outputs:
                cause = "The outputs depend on earlier snapshots, as when a sensor lags"
            yield f"{cause}. {advice}"

    def _steps_of(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        """w = [1; u; z] and the following z, as (runs, steps, rows)."""
        windows = trial.windows(self.form)
        before, after = windows.states[:, :-1], windows.states[:, 1:]
        return np.concatenate([np.ones_like(before[..., :1]), windows.inputs, before], axis=2), after

    def _predicted(self, products: np.ndarray) -> np.ndarray:
        return np.asarray(products @ self.dynamics.coefficients[0, : self.form.moved].T)

    def _missed_in_outputs(self) -> float:
        """The outputs' one-step error, relative to their change in a step. It is 0 if there are none."""
        outputs, valid = self.scorer.whole.windows(self.form).outputs, self.scorer.whole.valid
        error = (self.model.report.one_step_output_error or 0) * norm(outputs[valid])
        return relative(error**2, norm(np.diff(outputs, axis=1)[valid[:, 1:]]) ** 2)

    def _on_last_fold(self, specs: list[Spec]) -> _Comparison:
        """Score these specs beside the model, on the last fold."""
        lead, reader = specs[-1].delays or 0, self.scorer.reader
        reader = dataclasses.replace(reader, folds=reader.folds.with_lead(lead), rows=specs[-1].size)
        scorer, penalties = Scorer(self.search.fitter, reader, reader.folds.names[-1:]), self.search.penalties
        exponents = (penalties.lowest, -4, -2)
        grid = [each for spec in specs for each in penalties.candidates(spec, Penalty(prior="identity"), exponents)]
        scorer.horizons = sorted({min(horizon, scorer.longest) for horizon in self.scorer.horizons})
        if lead:  # they may see further than the model could
            choose_horizons(scorer, grid)
        best = simplest_good(scorer, grid)
        scorer.score([self.candidate])
        return _Comparison(scorer.error(self.candidate), scorer.error(best), scorer.guessing(), best)

    def _with_constant(self) -> _Remedy | None:
        whole = self.scorer.whole
        signals = (*whole.scored()[:2], whole.inputs[:, whole.lead : -1][whole.valid])
        if all(norm(each.mean(axis=0)) * math.sqrt(len(each)) <= tuning.NO_SKILL * norm(each) for each in signals):
            return None
        spec = self.candidate.spec
        size = min(spec.size + 1, self.scorer.reader.rows)  # without centring, one coordinate goes to the offset
        before, after, *_ = self._on_last_fold([spec._replace(size=size, constant=True, delays=0)])
        if after > _needed(self.share_left) * before:
            return None
        cause = "The data move about an offset, which a model without a constant term cannot hold"
        return _Remedy(after / before, f"{cause}. With center=True, {_gain(before, after)}.")

    def _with_delays(self, first: _Remedy | None) -> str | None:
        """A sentence on what delays would gain. Beside a `first` remedy, they are named only if they do far better."""
        needed = _needed(self.share_left) if first is None else first.share / tuning.FAR
        folds, spec, width = self.search.fitter.folds, self.candidate.spec, self.form.moved + self.form.sizes.inputs
        shortest = min(length(piece.steps) for fold in folds.names for piece in folds.scored(fold)[1])
        shortest = min(shortest, max(segment.steps for segment in folds.record.segments))  # as with `validation`
        most = min(tuning.QUICK_LIFT / width - 1, shortest / 2, folds.record.steps / (tuning.FOLDS * (width + 1)))
        whole = self.scorer.whole
        outside = relative(whole.outside(self.form.moved), whole.outside(0)) * (not whole.outputs.size)
        counts = [count for count in (1, 2, 4, 8, 16) if count <= most]
        if not counts or outside > needed * self.scorer.error(self.candidate):  # no delay mends what the basis misses
            return None
        specs = [spec._replace(delays=count, recent=spec.size) for count in counts]
        before, after, guessing, best = self._on_last_fold(specs)
        if first is None:  # a model that is good for a few steps may be poor as far ahead as delays see
            needed = max(needed, _needed(before / guessing))
        if after > needed * before:
            return None
        return f"With delays={best.spec.delays}, {_gain(before, after)}; delays='auto' looks further."

    def _instrumented_sums(self, trial: Trial) -> np.ndarray:
        """The inner products of the instruments with each step's products and next state.

        The instruments are the products of the state as the model predicted it from the step before.
        """
        (w, after), factors, counted = self._steps_of(trial), self.form.factors, trial.valid[:, 1:]
        products, predicted = products_of(w, factors), w[:, 1:].copy()
        predicted[..., -self.form.moved :] = self._predicted(products[:, :-1])
        instruments = adjoint(products_of(predicted[counted], factors))
        return np.hstack([instruments @ products[:, 1:][counted], instruments @ after[:, 1:][counted]])

    def _instrumented(self, sums: np.ndarray) -> Dynamics:
        """The model whose errors are uncorrelated with its own prediction of each state, which has other noise."""
        left, right = np.split(sums, [len(sums)], axis=1)
        sizes = np.sqrt(np.abs(np.diag(left)))
        sizes = np.where(sizes > 1e-100, sizes, 1)
        missed = (right - self._predicted(left)) / sizes[:, None]
        change = np.linalg.lstsq(left / np.outer(sizes, sizes), missed, rcond=1e-9)[0] / sizes[:, None]
        outputs = self.dynamics.coefficients.shape[1] - self.form.moved
        return Dynamics(self.form, self.dynamics.coefficients + np.pad(change.T, ((0, outputs), (0, 0))))

    def _without_noise(self) -> _Remedy | None:
        """Try refinement as a remedy, by instrumental variables, which remove the same bias in far less time."""
        scorer = self.scorer
        models: dict[int | None, Dynamics] = {None: self._instrumented(self._instrumented_sums(scorer.whole))}
        sums = {fold: self._instrumented_sums(trial) for fold, trial in scorer.trials.items() if fold is not None}
        for without in sums:
            models[without] = self._instrumented(np.sum([own for fold, own in sums.items() if fold != without], axis=0))
        unbiased = scorer.fitter.revised(self.candidate, models)
        scorer.score([unbiased])
        before, after = scorer.error(self.candidate), scorer.error(unbiased)
        cause, gain, dt = "Noise on the states biases the one-step fit", _gain(before, after), self.model.dt
        if is_linear(self.form.terms) and after < before:
            own = self.model.modal().values[np.argmax(self.model.mode_properties()["share"])]
            values = np.linalg.eigvals(models[None].linear_part)
            nearest = values[np.abs(values - own).argmin()]
            rate, true_rate = (math.log(max(abs(each), 1e-300)) for each in (own, nearest))
            if abs(rate - true_rate) > max(2 * abs(true_rate), 1 / self.model.training.steps) / tuning.FAR:
                rates = f"a growth rate of {rate / dt:.2g}, and of about {true_rate / dt:.2g} without the bias"
                message = f"{cause}: the main mode has {rates}. refine=True removes that, and {gain}."
                return _Remedy(after / before, message)
        if tuning.HARDLY_GROWN * after < before:
            return _Remedy(after / before, f"{cause}. With refine=True, {gain}.")
        return None
