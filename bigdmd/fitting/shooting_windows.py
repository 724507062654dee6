"""The windows of data along which multiple shooting runs a model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Observations(NamedTuple):
    """The `states` (runs, count, coordinates) that were seen between the steps of some runs, padded with zeros.

    Each is compared with the sum of its run's states at some `steps`, times `weights`: both (runs, count, points).
    """

    states: np.ndarray
    steps: np.ndarray
    weights: np.ndarray

    def of(self, by_step: np.ndarray) -> np.ndarray:
        """Interpolate runs, (runs, steps + 1, …), to the times of the observations, as (runs, count, …)."""
        runs, shape = np.arange(len(by_step))[:, None], self.steps.shape[:2] + (1,) * (by_step.ndim - 2)
        points = range(self.steps.shape[2])
        return np.asarray(sum(self.weights[..., k].reshape(shape) * by_step[runs, self.steps[..., k]] for k in points))

    def back(self, observed: np.ndarray, snapshots: int) -> np.ndarray:
        """The adjoint of `of`, for (runs, count, coordinates)."""
        by_step = np.zeros((len(observed), snapshots, observed.shape[2]), observed.dtype)
        runs = np.arange(len(observed))[:, None, None]
        np.add.at(by_step, (runs, self.steps), self.weights[..., None] * observed[:, :, None])
        return by_step


class Windows(NamedTuple):
    """Runs from `start`, (runs, rank). `states` and `valid` are (runs, steps + 1, …), and the others one shorter.

    For uneven stamps, a differential equation has the `durations` of its steps, over dt. A discrete model has
    `observations`, which count in place of the states.
    """

    start: np.ndarray
    states: np.ndarray
    valid: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    durations: np.ndarray | None = None
    observations: Observations | None = None

    def only(self, runs: np.ndarray | slice) -> Windows:
        seen = self.observations and Observations(*(each[runs] for each in self.observations))
        durations = None if self.durations is None else self.durations[runs]
        return Windows._make([*(each[runs] for each in self[:5]), durations, seen])

    def substep_durations(self, substeps: int) -> np.ndarray | None:
        return None if self.durations is None else np.repeat(self.durations, substeps, axis=1)
