"""Holding a model's state to a region around its training data, so that no run can blow up."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Hold:
    """The region of a bounded model: the ellipsoid ‖whitening @ (z[rows] − centre)‖ ≤ 1.

    A held model takes each step from s, which is z drawn back to the ellipsoid along the ray from its centre. Its
    next state is then a polynomial of bounded arguments. A continuous model has dz/dt = f(s, u) − (z − s) / dt.
    """

    rows: np.ndarray
    centre: np.ndarray
    whitening: np.ndarray

    def distance(self, states: np.ndarray) -> np.ndarray:
        """The distance from the centre of each state along the last axis, where 1 is the edge of the region."""
        with np.errstate(all="ignore"):
            # One matrix product for all the states is faster than one for each run.
            whitened = (states[..., self.rows].reshape(-1, len(self.rows)) - self.centre) @ self.whitening.T
            squares = np.einsum("ij,ij->i", whitened.conj(), whitened).real
        return np.asarray(np.sqrt(squares).reshape(states.shape[:-1]))

    def held(self, states: np.ndarray) -> np.ndarray:
        """Each state along the last axis, drawn back to the region. One that is inside stays as it is, exactly."""
        distance = self.distance(states)[..., None]
        if not (distance > 1).any():
            return states
        own = states[..., self.rows]
        drawn_back = self.centre + (own - self.centre) / np.maximum(distance, 1)
        result = states.astype(drawn_back.dtype)
        result[..., self.rows] = np.where(distance > 1, drawn_back, own)
        return result

    def pull(self, states: np.ndarray, dt: float) -> np.ndarray:
        """What the hold adds to a continuous model's rate of change."""
        return np.asarray((self.held(states) - states) / dt)

    def widened(self, factor: float) -> Hold:
        return dataclasses.replace(self, whitening=self.whitening / factor)

    @property
    def longest_axis(self) -> float:
        return float(1 / np.linalg.svd(self.whitening, compute_uv=False)[-1])

    def padded(self, shortest_axis: float) -> Hold:
        """The same region with each axis made at least so long."""
        _, inverse_lengths, axes = np.linalg.svd(self.whitening)
        lengths = np.maximum(1 / inverse_lengths, shortest_axis)
        return dataclasses.replace(self, whitening=axes / lengths[:, None])
