"""Simulating many candidate models on one trial at once."""

from __future__ import annotations

import numpy as np

from bigdmd.linalg.matrix import working_dtype
from bigdmd.model.delays import Delays
from bigdmd.model.stepping import Stepper, new_history
from bigdmd.runtime.threads import stop_if_cancelled
from bigdmd.selection.trials import Trial, squared_norms

_HISTORY_VALUES = 2**18
_MOST_STEPS_AT_ONCE = 512


def rollout_errors(stepper: Stepper, trial: Trial, bound: float, delays: Delays | None = None) -> np.ndarray:
    """The relative error of each model: that of the states, or its RMS with the outputs'.

    With `delays`, only the newest snapshot counts.
    A model is dropped, with an infinite error, as soon as it is sure to end above `bound`.
    """
    (inputs, size, *_), (models, rows, _) = stepper.sizes, stepper.coefficients.shape
    runs, outputs, rank = len(trial.valid), rows - size, size if delays is None else delays.coordinates
    reduced = slice(stepper.first_state, stepper.first_state + size)
    states = np.zeros((1, trial.steps, rank)) if trial.states is None else trial.states
    unmodelled = trial.beyond.sum() + squared_norms(states[..., rank:]).sum()
    state_norm = squared_norms(states[..., :rank]).sum() + unmodelled
    output_norm = squared_norms(trial.outputs).sum() if outputs else 0.0
    parts = bool(state_norm) + bool(output_norm)
    state_share, output_share = (1 / (parts * total) if total else 0.0 for total in (state_norm, output_norm))
    totals, alive = np.full(models, state_share * unmodelled), np.arange(models)
    dtype = working_dtype(stepper.coefficients.dtype, trial.start.dtype, trial.inputs.dtype, trial.outputs.dtype)
    state = np.broadcast_to(trial.start_for(delays)[:, :size], (models, runs, size))
    weights = np.sqrt(np.repeat([0, state_share, output_share], [1 + inputs, rank, outputs]))
    first = 0
    while first < trial.steps and len(alive):
        stop_if_cancelled()
        count = min(_MOST_STEPS_AT_ONCE, max(1, _HISTORY_VALUES // state.size))
        span, first = slice(first, first + count), first + count
        history = new_history(state, trial.inputs[:, span], outputs, dtype)
        stepper.advance(history, alive)
        state = history[:, :, -1, reduced].copy()
        if delays is not None:
            with np.errstate(all="ignore"):
                newest = delays.newest(history[..., reduced])
            history = np.concatenate([history[..., : reduced.start], newest, history[..., reduced.stop :]], axis=-1)
        # Whole rows of the history are compared, since NumPy is slow along an axis as short as a small rank.
        wanted = np.zeros(history.shape[1:], dtype)
        wanted[:, 1:, stepper.first_state :][..., :rank] = states[:, span, :rank]
        if output_share:
            wanted[:, 1:, -outputs:] = trial.outputs[:, span]
        counted = np.column_stack([np.zeros(runs, bool), trial.valid[:, span]])
        history[:, ~counted] = 0
        with np.errstate(all="ignore"):
            history -= wanted
            history *= counted[..., None] * weights
            missed = history.reshape(len(alive), -1)
            totals[alive] += np.vecdot(missed, missed).real
        going = totals[alive] <= bound**2
        totals[alive[~going]] = np.inf
        alive, state = alive[going], state[going]
    return np.sqrt(totals)


def final_states(stepper: Stepper, start: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """(runs, rank): where the one model is after (runs, steps, inputs), from (runs, at least rank)."""
    rank, rows = stepper.sizes.states, stepper.coefficients.shape[1]
    dtype = working_dtype(stepper.coefficients.dtype, start.dtype, inputs.dtype)
    history = new_history(start[None, :, :rank], inputs, rows - rank, dtype)
    stepper.advance(history)
    return history[0, :, -1, stepper.first_state : stepper.first_state + rank]
