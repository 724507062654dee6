"""Going on from a one-step fit to the error of simulation, for as long as held-out data agree.

The same descent runs on all the data and, in step with it, without each fold. The folds say where to stop.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from bigdmd.fitting.first_equation import first_equation
from bigdmd.fitting.shooting import HELD_VALUES, Descent, substeps_for, whitened_directions, with_best_starts
from bigdmd.fitting.shooting_windows import Windows
from bigdmd.model.dynamics import Dynamics
from bigdmd.model.terms import INPUT, is_linear
from bigdmd.runtime.memory import MB, release_freed
from bigdmd.selection import tuning
from bigdmd.selection.scoring.candidates import Candidate
from bigdmd.selection.scoring.picking import endurance
from bigdmd.selection.scoring.scorer import Scorer
from bigdmd.selection.scoring.trials import Trial, ladder
from bigdmd.selection.searching.true_stamps import TrueStamps

_BYTES = 5 * 8 * HELD_VALUES // 2 + 32 * MB


class Refined(NamedTuple):
    """The result of refining: a candidate, the scorer that has its errors, and a summary for the report."""

    candidate: Candidate
    scorer: Scorer
    about: dict[str, Any]


class _Checkpoint(NamedTuple):
    """A scored candidate from a stage with windows of some `length`.

    It is `consistent` if its training error on those is hardly more than it was on the shorter windows.
    """

    candidate: Candidate
    error: float
    length: int
    consistent: bool


class Refiner:
    """Refines all coefficients but a known B, by multiple shooting. For `continuous`, it finds the equation."""

    def __init__(self, scorer: Scorer) -> None:
        self.scorer, self.spent = scorer, 0.0
        self.last_fold = scorer.on_last_fold()

    @property
    def is_spent(self) -> bool:
        """Whether it has done too much work to take on another candidate."""
        return self.spent > tuning.SHORTLIST_WORK

    def refine(self, start: Candidate) -> Refined:
        fitter = self.scorer.fitter
        job, form = self.scorer.job, fitter.keep(start).models[None].form
        # The directions of a descent are no more than its steps, whose products must fit in HELD_VALUES.
        size = _BYTES + 40 * min(form.factors.shape[1] ** 2, HELD_VALUES)
        job.require_here(size, "Refining", "leave `refine` out")
        if not job.claim_here(0, beside=size):
            fitter.drop_lifts()
            release_freed()
        ways_to_start = [True] if fitter.lifter.options.continuous else [True, False]
        if form.moved < form.sizes.states:  # each delay would be an unknown, and forecasts do not have those
            ways_to_start = [False]
        for free_starts in ways_to_start:
            refined = _Descents(self, start, free_starts).run()
            if refined.about["kept"]:
                break
        return refined


class _Descents:
    """A descent on all the data, and one without each fold. With `free_starts`, each window's start is fitted too."""

    def __init__(self, refiner: Refiner, start: Candidate, free_starts: bool) -> None:
        self.refiner, self.start, self.free_starts = refiner, start, free_starts
        self.scorer, self.fitter = refiner.scorer, refiner.scorer.fitter
        self.lifter, self.fitted = self.fitter.lifter, self.fitter.keep(start)
        self.dt = self.lifter.record.layout.clock.dt if self.lifter.options.continuous else None
        form = self.fitted.models[None].form
        slopes = 0 if is_linear(form.terms) else form.moved * form.sizes.states
        stack = form.delays.rows_within(form.delays.count) if form.delays else 0
        in_a_step = 2 * max(form.factors.shape[1], stack) + slopes
        if self.dt is not None:  # it has up to twice as many substeps, each with a few matrices of slopes
            in_a_step = 2 * (in_a_step + 2 * slopes)
        self.most_steps = min(tuning.FOLDS * tuning.TRIAL_STEPS, HELD_VALUES // in_a_step)
        self.trials: dict[int | None, Trial] = {}
        self.true_stamps: dict[int | None, TrueStamps] = {}
        self.descents: dict[int | None, Descent] = {}
        self._add(None)
        self.work = self.descents[None].work * int(self.trials[None].valid.sum())
        if self.work * tuning.MOST_ITERATIONS * len(self.scorer.trials) > tuning.REFINING_WORK:
            self.scorer = refiner.last_fold
        for without in self.scorer.trials.keys() - {None}:
            self._add(without)

    def _add(self, without: int | None) -> None:
        model, known = self.fitted.models[without], self.lifter.known
        form, coefficients = dataclasses.replace(model.form, dt=self.dt), model.coefficients[0].copy()
        reader = dataclasses.replace(self.scorer.reader, rows=form.coordinates, horizon=None)
        trial = reader.training(without, self.most_steps).remembering(self.start.spec.delays)
        if self.lifter.coordinates.expansion.resampling is not None:
            self.true_stamps[without] = TrueStamps(self.lifter.coordinates, trial, form)
            trial = self.true_stamps[without].trial
        self.trials[without] = trial
        is_known = form.columns_of(INPUT) & (known is not None)
        single_steps = trial.cut(1, self.most_steps).windows(form)
        if self.dt is not None:
            coefficients = first_equation(form, coefficients, single_steps, keeps_inputs=known is not None)
        directions = whitened_directions(form, single_steps, self.fitted.stiffness[without], ~is_known)
        if known is not None:  # about a mean the products add to B, and the inputs' own coefficients make up for that
            directions[is_known] = -known.slopes(form, np.zeros(form.sizes.inputs)).T @ directions
        self.descents[without] = Descent(
            form, coefficients, directions, free_starts=self.free_starts, compile_=self.scorer.compiles
        )

    def _windows(self, without: int | None, length: int, substeps: int) -> Windows:
        descent, trial = self.descents[without], self.trials[without]
        # A run whose start is free needs no past, so the last stage also learns from that.
        is_last = length >= trial.steps and not trial.outputs.shape[-1]
        if is_last and self.free_starts and descent.form.delays is not None:
            return with_best_starts(descent.form, descent.coefficients, self._as_windows(without, trial, first=0))
        most = max(1, self.most_steps // (length * substeps) * (1 if substeps == 1 else 2))
        return self._as_windows(without, trial.cut(length, most))

    def _as_windows(self, without: int | None, cut: Trial, first: int | None = None) -> Windows:
        form, true_stamps = self.descents[without].form, self.true_stamps.get(without)
        return cut.windows(form, first) if true_stamps is None else true_stamps.windows(cut, form, first)

    def _begin(self, length: int) -> bool:
        leading = self.descents[None]
        substeps = substeps_for(leading.form, leading.coefficients, self._as_windows(None, self.trials[None].cut(1)))
        if length * substeps > 2 * self.most_steps:
            return False
        for without, descent in self.descents.items():
            descent.substeps, descent.free_starts = substeps, self.free_starts and length > 1
            if not descent.begin(self._windows(without, length, substeps)):
                return False
        return True

    def _checkpoint(self, length: int, consistent: bool) -> _Checkpoint:
        models = {}
        for without, descent in self.descents.items():
            model = Dynamics(descent.form, descent.with_outputs_refitted()[None], descent.substeps)
            models[without] = model.stabilised() if self.lifter.options.stable else model
        candidate = self.fitter.revised(self.start, models)
        self.scorer.score([candidate])
        return _Checkpoint(candidate, self.scorer.error(candidate), length, consistent)

    def _stage(self, length: int, iterations: int, earlier_error: float) -> list[_Checkpoint]:
        """Iterate on windows of one length, and return the scored checkpoints.

        With free starts only the end is scored. Otherwise each iteration is, since the descent may overfit.
        """
        found: list[_Checkpoint] = []
        moving, least = list(self.descents.values()), tuning.CONVERGED / (tuning.FAR if self.free_starts else 1)
        for iteration in range(iterations):
            self.refiner.spent += self.work * len(moving)
            moving = [descent for descent in moving if descent.step() > least]
            if not self.free_starts:
                found.append(self._checkpoint(length, False))
            is_overfitting = found and len(found) - np.argmin([each.error for each in found]) > tuning.PATIENCE
            in_false_minimum = iteration >= tuning.PATIENCE and self.descents[None].error > tuning.FAR * earlier_error
            if not moving or is_overfitting or in_false_minimum:
                break
        return found or [self._checkpoint(length, self.descents[None].error < tuning.HARDLY_GROWN * earlier_error)]

    def _lengths(self) -> list[int]:
        """The length of the windows in each stage."""
        leading, horizon = self.descents[None], self.scorer.horizons[-1]
        steps, longest = self.trials[None].steps, tuning.TRIAL_STEPS // tuning.FOLDS  # a few long windows are slow
        lengths = ladder(min(steps, longest) if self.dt else steps)
        if self.lifter.problem.asked.refine is False:
            lengths = [1]
        if self.dt is not None:  # the second time, with the substeps that the equation then needs
            return [1, *lengths]
        if self.free_starts and leading.form.delays is not None:  # the past has taken out most of the noise already
            return lengths[-1:] if horizon == self.scorer.longest else [horizon]
        if self.free_starts:
            return lengths[1:] or lengths
        radius = np.clip(self.scorer.fitter.growth(self.fitted.models[None]), 0.1, 1 - 1e-6)
        memory = round(-tuning.TIME_CONSTANTS / math.log(radius)) + (self.start.spec.delays or 0)
        return [min(max(memory, 2 * tuning.USUAL_DELAYS), horizon, longest)]

    def run(self) -> Refined:
        scorer, lengths = self.scorer, self._lengths()
        scorer.score([self.start])
        affordable = tuning.REFINING_WORK / (self.work * len(self.descents) * len(lengths))
        iterations = int(np.clip(affordable, tuning.PATIENCE - 1, tuning.MOST_ITERATIONS))
        found: list[_Checkpoint] = []
        error = math.inf if len(lengths) == 1 else math.nan  # the first of several stages shows nothing yet
        unrefined: list[_Checkpoint] = []
        for length in scorer.job.track("Refining", lengths):
            if not self._begin(length):
                break
            # On clean data of a low rank, any descent may overfit. A map then stays as it was, and so must an equation.
            if self.dt is not None and not unrefined:
                unrefined = [self._checkpoint(1, False)]
            found += self._stage(length, iterations, error)
            error, best, own = self.descents[None].error, min(each.error for each in found), found[-1]
            is_exact = error < tuning.ACCURATE / tuning.FAR**2 and len(found) > 1
            if is_exact or (length > 4 and not own.consistent and own.error > best):
                break
        before, found = scorer.error(self.start), unrefined + found
        chosen = self._choose(found, before)
        after = min((each.error for each in found), default=math.inf) if chosen is None else chosen.error
        self.fitter.forget(each.candidate for each in found if each is not chosen)
        about = {"kept": chosen is not None, "steps": chosen.length if chosen else 0, "before": before, "after": after}
        return Refined(self.start if chosen is None else chosen.candidate, scorer, about)

    def _choose(self, found: list[_Checkpoint], before: float) -> _Checkpoint | None:
        """The best checkpoint, or a later one that is nearly as good. None if no checkpoint improves on the start.

        It must also be as good as the start on the training data, and as bounded.
        """
        best = min((each.error for each in found), default=math.inf)
        # Longer windows undo more of the noise, and an equation's coefficients gain most from that.
        nearly = tuning.NEARLY if self.dt is None else tuning.HARDLY_GROWN
        later = [each for each in found[::-1] if each.consistent and each.error <= nearly * best]
        ranked = [*later, *sorted(found, key=lambda each: each.error)]
        if self.dt is not None:
            return next(iter(ranked), None)
        # Where the errors are all noise, a tie will do: a model that damps too much also damps the noise of its start.
        better = [each for each in ranked if each.error < before * (nearly if each.consistent else 1)]
        scorer = self.scorer
        allowed = tuning.CLEARLY_BETTER**2 * scorer.training_error(self.start)
        was_bounded = endurance(scorer, self.start).bounded
        for each in better[: tuning.MOST_CHECKED // 2]:
            is_as_good = scorer.training_error(each.candidate) <= allowed
            if is_as_good and (not was_bounded or endurance(scorer, each.candidate).bounded):
                return each
        return None
