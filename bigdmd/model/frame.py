"""The map between the user's full-size states x and a model's reduced states z."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.data.layout import Layout
from bigdmd.linalg.factorisation.reductions import project
from bigdmd.linalg.matrix import Dense, Elementwise, Filled, Matrix, Product, in_own_memory, join
from bigdmd.model.delays import Delays
from bigdmd.runtime.job import Job


def weighted(states: Matrix, multiplier: Matrix | None) -> Matrix:
    return states if multiplier is None else Elementwise(np.multiply, states, multiplier)


@dataclass(frozen=True)
class Frame:
    """The basis, the mean and the scaling of the states: multiplier · x ≈ vectors @ z + mean.

    `vectors` is n × r and orthonormal, and the other matrices are n × 1. With `delays`, the equation holds for the
    newest snapshot's coordinates, which are a part of z or follow from it. `missed` is each row's share of the squared
    norm that the vectors leave out.
    """

    layout: Layout
    vectors: Matrix
    mean: Matrix | None = None
    multiplier: Matrix | None = None
    delays: Delays | None = None
    missed: Matrix | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the matrices by value, since scratch space goes when the original does, and a store may too."""
        vectors, mean, multiplier, missed = (
            each and in_own_memory(each) for each in (self.vectors, self.mean, self.multiplier, self.missed)
        )
        return Frame, (self.layout, vectors, mean, multiplier, self.delays, missed)

    @property
    def delay_count(self) -> int:
        return self.delays.count if self.delays else 0

    @property
    def missed_shares(self) -> Matrix:
        """Each row's share of what the basis misses: `missed`, or equal shares if that is not known."""
        rows = self.vectors.shape[0]
        return self.missed or Filled((rows, 1), 1 / rows)

    def unweighted(self, matrix: Matrix) -> Matrix:
        return matrix if self.multiplier is None else Elementwise(np.divide, matrix, self.multiplier)

    def newest(self, reduced: np.ndarray) -> np.ndarray:
        """The newest snapshot's coordinates from reduced states, which are columns."""
        return reduced if self.delays is None else self.delays.newest(reduced.T).T

    @property
    def basis(self) -> Matrix:
        """The n × rank matrix that takes a reduced state to the user's units, before the mean is added."""
        if self.delays is None:
            return self.unweighted(self.vectors)
        return self.unweighted(Product(self.vectors, Dense(self.newest(np.eye(self.delays.rank)))))

    def directions(self, reduced: np.ndarray) -> Matrix:
        """Reduced vectors, such as modes, as full-size ones in the user's units. No mean is added."""
        return self.layout.with_gaps(self.unweighted(Product(self.vectors, Dense(self.newest(reduced)))))

    def decode(self, reduced: np.ndarray, *, gaps: bool = True) -> Matrix:
        """Reduced states as lazy full-size ones in the user's units. With `gaps`, masked points are NaN."""
        states: Matrix = Product(self.vectors, Dense(self.newest(reduced)))
        if self.mean is not None:
            states = Elementwise(np.add, states, self.mean)
        states = self.unweighted(states)
        return self.layout.with_gaps(states) if gaps else states

    def centred(self, states: Matrix) -> Matrix:
        """The user's states, scaled and centred as the basis was."""
        states = weighted(states, self.multiplier)
        return states if self.mean is None else Elementwise(np.subtract, states, self.mean)

    def encode(self, states: Matrix, job: Job) -> np.ndarray:
        """The coordinates of the user's states in the basis."""
        return project(self.vectors, self.centred(states), job, "Projecting on the basis")

    def encode_columns(self, states: Matrix, columns: list[slice], job: Job) -> np.ndarray:
        return self.encode(join([states[:, span] for span in columns], 1), job)
