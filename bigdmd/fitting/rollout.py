"""Simulating many candidate models on one trial at once."""

from __future__ import annotations

import numpy as np

from bigdmd.fitting.holdout import Trial
from bigdmd.linalg.matrix import working_dtype
from bigdmd.model.stepping import advance, new_history
from bigdmd.model.terms import Sizes
from bigdmd.runtime.threads import stop_if_cancelled

_HISTORY_VALUES = 2**18
_MOST_STEPS_AT_ONCE = 128


def _squared(values: np.ndarray) -> np.ndarray:
    return (values * values.conj()).real if values.dtype.kind == "c" else values * values


def rollout_errors(models: np.ndarray, pairs: np.ndarray, rank: int, trial: Trial, bound: float) -> np.ndarray:
    """The relative error of each of (models, rows, products): that of the states, or its RMS with the outputs'.

    A model is dropped, with an infinite error, as soon as it is sure to end above `bound`.
    """
    steps, inputs, runs = trial.inputs.shape
    sizes, outputs = Sizes(inputs, rank), models.shape[1] - rank
    states = np.zeros((steps, rank, 1)) if trial.states is None else trial.states
    state_norm = _squared(states).sum() + trial.beyond
    output_norm = _squared(trial.outputs).sum() if outputs else 0.0
    parts = bool(state_norm) + bool(output_norm)
    state_share, output_share = (1 / (parts * total) if total else 0.0 for total in (state_norm, output_norm))
    totals = np.full(len(models), state_share * (trial.beyond + _squared(states[:, rank:]).sum()))
    alive, dtype = np.arange(len(models)), working_dtype(models.dtype, trial.start.dtype, trial.inputs.dtype)
    state = np.broadcast_to(trial.start[:rank], (len(models), rank, runs))
    first = 0
    while first < steps and len(alive):
        stop_if_cancelled()
        count = min(_MOST_STEPS_AT_ONCE, max(1, _HISTORY_VALUES // (state.size + 1)))
        span, first = slice(first, first + count), first + count
        history = new_history(state, trial.inputs[span], outputs, dtype)
        if len(alive) == 1:
            advance(models[0], pairs, sizes, history[:, 0])
        else:
            advance(models, pairs, sizes, history)
        predicted, valid = history[1:, :, 1 + inputs :], trial.valid[span, None]
        with np.errstate(all="ignore"):
            missed = state_share * _squared(predicted[:, :, :rank] - states[span, None, :rank]).sum(axis=2)
            if output_share:
                missed += output_share * _squared(predicted[:, :, rank:] - trial.outputs[span, None]).sum(axis=2)
            totals[alive] += np.where(valid, missed, 0).sum(axis=(0, 2))
        state = predicted[-1, :, :rank]
        if not (going := totals[alive] <= bound**2).all():
            totals[alive[~going]] = np.inf
            alive, models, state = alive[going], models[going], state[going]
    return np.sqrt(totals)
