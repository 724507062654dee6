"""The reduced state of a model that remembers earlier snapshots and inputs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Delays:
    """How a model with `count` delays makes its reduced state from the latest snapshots and inputs.

    Let c be a snapshot's first `coordinates` in the basis, and v = gains · (u − offsets) a scaled input. The stack is
    [c_k; c_{k−1}; v_{k−1}; …], going back `count` steps. Without an `encoder`, the reduced state z is the stack, and
    products take only its first `recent` rows. With one, z = encoder @ [stack; 1] and c = readout @ z.
    """

    count: int
    coordinates: int
    offsets: np.ndarray
    gains: np.ndarray
    recent: int | None = None
    encoder: np.ndarray | None = None
    readout: np.ndarray | None = None

    def rows_within(self, lags: int) -> int:
        """How many rows of the stack hold the newest snapshot and the `lags` steps before it."""
        return self.coordinates + lags * (self.coordinates + len(self.gains))

    @property
    def rank(self) -> int:
        return self.rows_within(self.count) if self.encoder is None else len(self.encoder)

    @property
    def moved(self) -> int:
        """How many rows at the top of z the model predicts. The others are copied from the step before."""
        return self.coordinates if self.encoder is None else self.rank

    @property
    def state_rows(self) -> np.ndarray:
        """The indices of the rows of z that hold states, and not remembered inputs."""
        if self.encoder is not None:
            return np.arange(self.rank)
        firsts = [0, *map(self.rows_within, range(self.count))]
        return np.add.outer(firsts, np.arange(self.coordinates)).ravel()

    def start(self, newest: np.ndarray, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The reduced state of each run, as (runs, rank), from its newest snapshot and the steps before that.

        `newest` is (runs, coordinates). `states` and `inputs` are (runs, at least `count`, rows), oldest first.
        """
        states, inputs = (each[:, ::-1][:, : self.count] for each in (states[..., : self.coordinates], inputs))
        earlier = np.concatenate([states, self.gains * (inputs - self.offsets)], axis=2)
        stack = np.hstack([newest[:, : self.coordinates], earlier.reshape(len(newest), -1)])
        return stack if self.encoder is None else stack @ self.encoder[:, :-1].T + self.encoder[:, -1]

    def newest(self, reduced: np.ndarray) -> np.ndarray:
        """The newest snapshot's coordinates c from reduced states z, which lie along the last axis."""
        return reduced[..., : self.coordinates] if self.readout is None else reduced @ self.readout.T
