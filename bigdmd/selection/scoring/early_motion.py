"""Keeping the past that delays need from swallowing the motion, as it would that of a free decay or a step test.

No candidate is scored on the first steps of a run, which the one with the most delays must remember. If the system
comes to rest within those, any model that stays at rest would look perfect.
"""

from __future__ import annotations

import itertools

import numpy as np

from bigdmd.selection import tuning
from bigdmd.selection.scoring.trials import Trial, squared_norms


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
