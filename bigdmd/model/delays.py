"""The reduced state of a model that remembers earlier snapshots and inputs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Delays:
    """With c a snapshot's `coordinates`, and v = gains · (u − offsets), the stack is [c_k; c_{k−1}; v_{k−1}; …].

    It goes back `count` steps. The reduced state z is that stack, and products take its first `recent` rows; or it is
    encoder @ [stack; 1], and c = readout @ z.
    """

    count: int
    coordinates: int
    offsets: np.ndarray
    gains: np.ndarray
    recent: int | None = None
    encoder: np.ndarray | None = None
    readout: np.ndarray | None = None

    def rows_within(self, lags: int) -> int:
        """Of the stack, those of the newest snapshot and so many before it."""
        return self.coordinates + lags * (self.coordinates + len(self.gains))

    @property
    def rank(self) -> int:
        return self.rows_within(self.count) if self.encoder is None else len(self.encoder)

    @property
    def moved(self) -> int:
        """The first so many rows of z are predicted. The others are only handed down."""
        return self.coordinates if self.encoder is None else self.rank

    @property
    def state_rows(self) -> np.ndarray:
        """The rows of z that are no remembered inputs."""
        if self.encoder is not None:
            return np.arange(self.rank)
        firsts = [0, *map(self.rows_within, range(self.count))]
        return np.add.outer(firsts, np.arange(self.coordinates)).ravel()

    def start(self, newest: np.ndarray, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """(runs, rank) from (runs, coordinates) and what came before: (runs, at least `count`, rows), oldest first."""
        states, inputs = (each[:, ::-1][:, : self.count] for each in (states[..., : self.coordinates], inputs))
        earlier = np.concatenate([states, self.gains * (inputs - self.offsets)], axis=2)
        stack = np.hstack([newest[:, : self.coordinates], earlier.reshape(len(newest), -1)])
        return stack if self.encoder is None else stack @ self.encoder[:, :-1].T + self.encoder[:, -1]

    def newest(self, reduced: np.ndarray) -> np.ndarray:
        """c from z, along the last axis."""
        return reduced[..., : self.coordinates] if self.readout is None else reduced @ self.readout.T
