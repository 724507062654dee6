"""Simulating many models of one form on the same runs at once."""

from __future__ import annotations

import numpy as np

from bigdmd.fitting.shooting_windows import Windows
from bigdmd.linalg.matrix import working_dtype
from bigdmd.model.form import Form
from bigdmd.model.stepping import Stepper, new_history
from bigdmd.runtime.threads import stop_if_cancelled
from bigdmd.selection import tuning
from bigdmd.selection.scoring.trials import squared_norms

# So much of the history stays in the processor's cache. Failed models are dropped after so many steps at the latest.
_HISTORY_VALUES, _MOST_STEPS_AT_ONCE = 2**18, 512
# NumPy is several times slower along a last axis that is shorter than this.
_FEW_ROWS = 8


def rollout_errors(stepper: Stepper, form: Form, windows: Windows, outside: float) -> np.ndarray:
    """The relative error of each model: that of the states, or its RMS with the outputs'."""
    return combined(errors_in_parts(stepper, form, windows, outside))


def combined(parts: np.ndarray) -> np.ndarray:
    """The root mean square along the last axis."""
    return np.asarray(np.sqrt(np.mean(parts**2, axis=-1)))


def errors_in_parts(stepper: Stepper, form: Form, windows: Windows, outside: float) -> np.ndarray:
    """(models, 2): the relative errors of the states and of the outputs. If one is all zero, both are the other's.

    `outside` is the squared norm of what the states have beyond the form's coordinates, all of which is missed.
    A model is dropped, with an infinite error, as soon as its states are sure to be useless.
    """
    models, rows, _ = stepper.coefficients.shape
    (runs, steps, _), outputs = windows.inputs.shape, rows - form.sizes.states
    valid, states = windows.valid[:, 1:], windows.states[:, 1:]
    norms = [squared_norms(states)[valid].sum() + outside, squared_norms(windows.outputs).sum() if outputs else 0]
    shares = np.array([1 / total if total else 0.0 for total in norms])
    parts = [0, 1] if all(norms) else [int(shares.argmax())] * 2
    squares, alive = np.tile([shares[0] * outside, 0.0], (models, 1)), np.arange(models)
    dtype = working_dtype(stepper.coefficients.dtype, windows.start.dtype, windows.inputs.dtype, windows.outputs.dtype)
    state, first = np.broadcast_to(windows.start, (models, runs, form.sizes.states)), 0
    while first < steps and len(alive):
        stop_if_cancelled()
        count = min(_MOST_STEPS_AT_ONCE, _steps_at_once(stepper, len(alive) * runs))
        span, first = slice(first, first + count), first + count
        history = new_history(state, windows.inputs[:, span], outputs, dtype)
        stepper.advance(history, alive)
        reduced = history[:, :, 1:, stepper.states]
        with np.errstate(all="ignore"):
            squares[alive, 0] += shares[0] * _squared_error(form.newest(reduced), states[:, span], valid[:, span])
            if shares[1]:
                found = history[:, :, 1:, -outputs:]
                squares[alive, 1] += shares[1] * _squared_error(found, windows.outputs[:, span], valid[:, span])
        going = (squares[alive, parts[0]] <= tuning.USELESS**2) & np.isfinite(squares[alive, 1])
        squares[alive[~going]] = np.inf
        alive, state = alive[going], reduced[going, :, -1]
    return np.sqrt(squares[:, parts])


def _steps_at_once(stepper: Stepper, runs: int) -> int:
    """For a history of so many runs. Inputs and outputs count only if they outnumber the states."""
    states = stepper.sizes.states
    signals = stepper.sizes.inputs + stepper.coefficients.shape[1] - states
    return max(1, _HISTORY_VALUES // (runs * max(states, signals)))


def _squared_error(found: np.ndarray, wanted: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """For each model, the sum over the `valid` steps. `found` is (models, runs, steps, rows)."""
    valid = valid[..., None]
    if found.shape[-1] < _FEW_ROWS:
        found, wanted, valid = (each.swapaxes(-1, -2) for each in (found, wanted, valid))
    missed = np.subtract(found, wanted, order="C")
    if not valid.all():
        np.copyto(missed, 0, where=~valid)
    missed = missed.reshape(len(missed), -1)
    return np.asarray(np.vecdot(missed, missed).real)


def reduced_states(stepper: Stepper, start: np.ndarray, inputs: np.ndarray, every: int = 1) -> np.ndarray:
    """Simulate one model from `start` under (runs, steps, inputs). Returns z at `every` so many steps of each run."""
    outputs = stepper.coefficients.shape[1] - stepper.sizes.states
    dtype = working_dtype(stepper.coefficients.dtype, start.dtype, inputs.dtype)
    count, kept = _steps_at_once(stepper, len(start)), []
    for first in range(0, inputs.shape[1], count):
        stop_if_cancelled()
        history = new_history(start[None], inputs[:, first : first + count], outputs, dtype)
        stepper.advance(history)
        start = history[0, :, -1, stepper.states]
        kept.append(history[0, :, every - first % every :: every, stepper.states].copy())
    return np.concatenate(kept, axis=1)
