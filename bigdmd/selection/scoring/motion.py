"""Scoring candidates where the data move. On a system at rest, any model that stays at rest looks as good as the best.

A record may be mostly rest, around one burst or one step, or it may move one input at a time. And the first steps of a
run, which delays must remember and on which no candidate is scored, may have all the motion of a free decay.
"""

from __future__ import annotations

import itertools

import numpy as np

from bigdmd.fitting.lifting import Lifter
from bigdmd.linalg.factorisation.reductions import mean_and_spread
from bigdmd.linalg.matrix import Selection
from bigdmd.selection import tuning
from bigdmd.selection.scoring.folds import Folds
from bigdmd.selection.scoring.rest import steps_in_motion
from bigdmd.selection.scoring.trials import Trial, squared_norms


def folds_that_share_the_motion(folds: Folds, lifter: Lifter) -> Folds:
    """The folds, cut anew if some have only rest, or if one has all the changes of an input.

    New folds are taken only if they have runs as long as the horizon that was asked for.
    """
    record, horizon = folds.record, lifter.problem.asked.horizon
    moving = steps_in_motion(lifter.coordinates, lifter.job)
    if moving and (in_motion := Folds(record, None, folds.lead, folds.feedthrough, moving)).have_runs_of(horizon):
        folds = in_motion
    if (lacking := _inputs_never_seen(folds, lifter)) and (mixed := folds.interleaved()).have_runs_of(horizon):
        return mixed if _inputs_never_seen(mixed, lifter) < lacking else folds
    return folds


def _inputs_never_seen(folds: Folds, lifter: Lifter) -> int:
    """How many inputs vary in one fold alone, so that the model which is scored there knows nothing of them."""
    inputs = folds.record.before(folds.record.inputs)
    if not inputs.shape[0]:
        return 0

    def spread_without(fold: int | None) -> np.ndarray:
        steps = [piece.steps for piece in folds.with_lead(0).training(fold)]
        return np.asarray(np.linalg.norm(mean_and_spread(Selection(inputs, steps), lifter.job)[1], axis=0))

    least = np.min([spread_without(fold) for fold in folds.names], axis=0)
    return int(np.sum(tuning.FAR * least < lifter.series.input_moments[1]))


def delays_that_leave_motion(counts: list[int], trial: Trial) -> list[int]:
    """Those numbers of delays after which the states, or some input, still vary not far less than over whole runs.

    The trial's runs must begin at their first snapshots. One delay is always allowed, and so is a small stack.
    """
    signals = [trial.states, *np.moveaxis(trial.inputs[..., None], 2, 0)]
    moving = [(signal, whole) for signal in signals if (whole := _variation(signal, trial, 0))]

    def is_allowed(count: int) -> bool:
        if count <= 1 or (count + 1) * trial.states.shape[-1] <= tuning.SMALL_STACK or not moving:
            return True
        return any(tuning.FAR * _variation(signal, trial, count) > whole for signal, whole in moving)

    return list(itertools.takewhile(is_allowed, counts))


def _variation(signal: np.ndarray, trial: Trial, first: int) -> float:
    """The sum of squares of a (runs, snapshots, rows) signal about each run's mean, both from the step `first` on."""
    valid = trial.valid[:, first:, None]
    moved = (signal[:, first:-1] - signal[:, first : first + 1]) * valid  # so that a constant has exactly none
    means = moved.sum(axis=1, keepdims=True) / np.maximum(valid.sum(axis=1, keepdims=True), 1)
    return float(squared_norms((moved - means) * valid).sum())
