"""Going on from a one-step fit to the error of simulation, for as long as held-out data agree.

The same descent runs on all the data and, in step with it, without each stretch. The stretches say where to stop.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.shooting import HELD_VALUES, Descent, Windows, substeps_for, whitened_directions, with_best_starts
from bigdmd.model.envelope import Envelope
from bigdmd.model.form import Form
from bigdmd.model.stability import spectral_radius
from bigdmd.model.terms import INPUT, is_linear
from bigdmd.runtime.memory import MB
from bigdmd.selection.contenders import Contender, ContenderJudge, fixed
from bigdmd.selection.holdout import Holdout
from bigdmd.selection.trials import Trial, ladder

# Multiplications for a refinement: some seconds on one core.
_WORK = 1e11
_USUAL_ITERATIONS, _MOST_IN_A_STAGE, _PATIENCE = 20, 25, 4
_FINALISTS = 12
_MOST_STEPS, _LONGEST_WINDOW, _TIME_CONSTANTS = 20_000, 1000, 5
# An iteration that gains less than this has converged, and an error under that is rounding.
_CONVERGED, _EXACT = 1e-4, 1e-7
# Longer windows undo more of the noise, so they are kept if nearly as good and their own error has hardly grown.
# Held-out runs start from noisy snapshots, so their errors vary by chance. For an equation the noise matters more
# than the forecasts do, which on chaotic data vary further.
_NEARLY, _NEARLY_FOR_AN_EQUATION, _HARDLY_GROWN = 1.1, 1.5, 1.5
# Beside the unrefined model, this is a tie.
_TIE = 1.05
# An error that stays so many times that of the shorter windows is in a false minimum.
_LOST = 8
_BYTES = 5 * 8 * HELD_VALUES // 2 + 32 * MB


class Refined(NamedTuple):
    """`judge` has the folds on which the contender was judged. `about` is for the report."""

    contender: Contender
    judge: ContenderJudge
    about: dict[str, Any]


class _Checkpoint(NamedTuple):
    contender: Contender
    error: float
    length: int
    consistent: bool


@dataclasses.dataclass
class Refinement:
    """It may change all coefficients, or with `known` all but B. With a `dt` it finds the differential equation."""

    holdout: Holdout
    coordinates: Coordinates
    size: int
    judge: ContenderJudge
    envelope: Envelope
    known: bool
    stable: bool
    dt: float | None = None
    lengthen: bool = True
    spent: float = 0.0

    @property
    def is_spent(self) -> bool:
        """Whether it has done the work of refining one large model."""
        return self.spent > _WORK / 2

    def of(self, start: Contender, whole: np.ndarray | None = None) -> Refined:
        """`whole` are the start's coefficients on all the data, if they were solved for apart."""
        form = dataclasses.replace(start.form, dt=self.dt)
        self.judge.job.require_here(_BYTES + 40 * form.factors.shape[1] ** 2, "Refining", "leave `refine` out")
        for free_starts in self._ways_to_start(form):
            refined = _Course(self, start, whole, form, free_starts).run()
            if refined.about["kept"]:
                break
        return refined

    def _ways_to_start(self, form: Form) -> list[bool]:
        """Whether the starts of the windows are free, in each descent to try."""
        if form.moved < form.sizes.states:  # each delay would be an unknown, and forecasts do not have those
            return [False]
        return [True, False] if self.dt is None else [True]


class _Course:
    def __init__(self, plan: Refinement, start: Contender, whole: np.ndarray | None, form: Form, free: bool) -> None:
        self.plan, self.start, self.form, self.free_starts = plan, start, form, free
        holdout, judge = plan.holdout, plan.judge
        in_a_step = 2 * form.factors.shape[1] + (0 if is_linear(form.terms) else form.moved * form.sizes.states)
        self.most_steps = min(_MOST_STEPS, HELD_VALUES // in_a_step)
        self.holdout = Holdout(holdout.record, holdout.validation, None, holdout.lead, self.most_steps)
        self.trials: dict[int | None, Trial] = {None: self._training(None)}
        whole = start.coefficients() if whole is None else whole
        self.descents: dict[int | None, Descent] = {None: self._descent(None, whole)}
        self.work = self.descents[None].work * int(self.trials[None].valid.sum())
        affordable = self.work * _USUAL_ITERATIONS * (1 + len(judge.folds)) <= _WORK
        self.judge = judge if affordable else judge.on(judge.folds[-1:])
        for without in {fold.without for fold in self.judge.folds} - {None}:
            self.trials[without] = self._training(without)
            self.descents[without] = self._descent(without, start.coefficients(without))

    def _training(self, without: int | None) -> Trial:
        return self.holdout.training_trial(self.plan.coordinates, self.plan.size, self.form.coordinates, without)

    def _windows(self, without: int | None, length: int, substeps: int = 1) -> Windows:
        most = max(1, self.most_steps // (length * substeps) * (1 if substeps == 1 else 2))
        return self.trials[without].cut(length, most).windows(self.form)

    def _descent(self, without: int | None, coefficients: np.ndarray) -> Descent:
        form, stiffness = self.form, self.start.family.stiffness
        if form.dt is not None:  # the Euler form is where it starts
            rank, coefficients = form.sizes.states, coefficients.copy()
            coefficients[:rank] = (coefficients[:rank] - np.eye(rank, coefficients.shape[1])) / form.dt
        held = np.zeros(form.factors.shape[1]) if stiffness is None else stiffness(self.start.penalty)
        free = ~(form.columns_of(INPUT) & self.plan.known)
        directions = whitened_directions(form, self._windows(without, 1), held, free)
        return Descent(form, coefficients, directions, free_starts=self.free_starts, compile_=self.plan.judge.compiles)

    def _checkpoint(self, length: int, consistent: bool) -> _Checkpoint:
        models = {without: descent.with_outputs_refitted() for without, descent in self.descents.items()}
        contender = fixed(self.form, models, self.start.penalty, self.descents[None].substeps)
        error, rank = self.judge.passing_error(contender), self.form.sizes.states
        if self.plan.stable and spectral_radius(models[None][:rank, :rank]) >= 1:
            error = math.inf
        return _Checkpoint(contender, error, length, consistent)

    def _begin(self, length: int) -> bool:
        leading = self.descents[None]
        sample = self.trials[None].cut(1, 256).windows(self.form)
        substeps = substeps_for(self.form, leading.coefficients, sample)
        for without, descent in self.descents.items():
            descent.substeps, descent.free_starts = substeps, self.free_starts and length > 1
            windows, trial = self._windows(without, length, substeps), self.trials[without]
            # A run whose start is free needs no past, so the last stage on all the data also learns from that.
            is_last = without is None and length >= trial.steps and not trial.outputs.shape[-1]
            if is_last and self.free_starts and self.form.delays is not None:
                windows = with_best_starts(self.form, descent.coefficients, trial.with_past(self.form))
            if not descent.begin(windows):
                return False
        return True

    def _stage(self, length: int, iterations: int, earlier_error: float) -> list[_Checkpoint]:
        """With free starts only its end is judged. Otherwise each iteration is, since it may overfit."""
        found: list[_Checkpoint] = []
        moving, least = list(self.descents.values()), _CONVERGED * (0.1 if self.free_starts else 1)
        for iteration in range(iterations):
            self.plan.spent += self.work * len(moving)
            moving = [descent for descent in moving if descent.step() > least]
            if not self.free_starts:
                found.append(self._checkpoint(length, False))
            is_overfitting = found and len(found) - np.argmin([each.error for each in found]) > _PATIENCE
            is_lost = iteration >= _PATIENCE and self.descents[None].error > _LOST * earlier_error
            if not moving or is_overfitting or is_lost:
                break
        return found or [self._checkpoint(length, self.descents[None].error < _HARDLY_GROWN * earlier_error)]

    def _lengths(self) -> list[int]:
        lengths = ladder(self.trials[None].steps) if self.plan.lengthen else [1]
        if self.form.dt is not None:  # the second time, with the substeps that the equation then needs
            return [1, *lengths]
        if self.free_starts and self.form.delays is not None:  # the past has taken out most of the noise already
            return lengths[-1:] if self.judge.horizons[-1] == self.judge.longest else self.judge.horizons[-1:]
        if self.free_starts:
            return [length for length in lengths if length >= 4] or lengths[-1:]
        # On windows shorter than its memory, a model would be free to drift.
        rank = self.form.sizes.states
        memory = -1 / math.log(min(max(spectral_radius(self.descents[None].coefficients[:rank, :rank]), 0.1), 1 - 1e-6))
        return [min(round(_TIME_CONSTANTS * memory) + self.holdout.lead, self.judge.horizons[-1], _LONGEST_WINDOW)]

    def run(self) -> Refined:
        judge, lengths = self.judge, self._lengths()
        judge.evaluate([self.start])
        before = judge.mean_error(self.start)
        iterations = int(np.clip(_WORK / (self.work * len(self.descents) * len(lengths)), 3, _MOST_IN_A_STAGE))
        found: list[_Checkpoint] = []
        error = math.inf if len(lengths) == 1 else math.nan  # the first of several stages shows nothing yet
        for length in judge.job.track("Refining", lengths):
            if not self._begin(length):
                break
            found += (stage := self._stage(length, iterations, error))
            error, best, own = self.descents[None].error, min(each.error for each in found), stage[-1]
            if (error < _EXACT and len(found) > 1) or (length > 4 and not own.consistent and own.error > best):
                break
        chosen = self._choose(found, before)
        after = min((each.error for each in found), default=math.inf) if chosen is None else chosen.error
        about = {"kept": chosen is not None, "steps": chosen.length if chosen else 0, "before": before, "after": after}
        return Refined(self.start if chosen is None else chosen.contender, judge, about)

    def _choose(self, found: list[_Checkpoint], before: float) -> _Checkpoint | None:
        """The best, or a later one that is nearly as good. It must hold up on all the data as the start did."""
        best = min((each.error for each in found), default=math.inf)
        nearly = _NEARLY if self.form.dt is None else _NEARLY_FOR_AN_EQUATION
        later = [each for each in found[::-1] if each.consistent and each.error <= nearly * best]
        ranked = [*later, *sorted(found, key=lambda each: each.error)]
        if self.form.dt is not None:
            return next(iter(ranked), None)
        training, bounded, _ = self.judge.verdict(self.start, self.plan.envelope)
        # Where the errors are all noise, a tie will do: a model that damps too much also damps the noise of its start.
        allowed = before * _TIE
        for each in [each for each in ranked if each.error < (allowed if each.consistent else before)][:_FINALISTS]:
            own, stays, _ = self.judge.verdict(each.contender, self.plan.envelope)
            if own <= _TIE * training and (stays or not bounded):
                return each
        return None
