"""Between the user's states and the model's reduced ones."""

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
    """multiplier · x ≈ vectors @ z + mean, with orthonormal `vectors` (n × r) and the others n × 1.

    With `delays`, that holds for the newest snapshot's coordinates, which are a part of z or follow from it.
    `missed` is each row's share of the squared norm that the vectors leave out.
    """

    layout: Layout
    vectors: Matrix
    mean: Matrix | None = None
    multiplier: Matrix | None = None
    delays: Delays | None = None
    missed: Matrix | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy must not point at scratch space, which goes when the original does, or at a store."""
        vectors, mean, multiplier, missed = (
            each and in_own_memory(each) for each in (self.vectors, self.mean, self.multiplier, self.missed)
        )
        return Frame, (self.layout, vectors, mean, multiplier, self.delays, missed)

    @property
    def delay_count(self) -> int:
        return self.delays.count if self.delays else 0

    @property
    def missed_shares(self) -> Matrix:
        """`missed`, or even shares if that is not known."""
        rows = self.vectors.shape[0]
        return self.missed or Filled((rows, 1), 1 / rows)

    def unweighted(self, matrix: Matrix) -> Matrix:
        return matrix if self.multiplier is None else Elementwise(np.divide, matrix, self.multiplier)

    def newest(self, reduced: np.ndarray) -> np.ndarray:
        """The coordinates of each column's snapshot."""
        return reduced if self.delays is None else self.delays.newest(reduced.T).T

    @property
    def basis(self) -> Matrix:
        """(n, rank), in the user's units."""
        if self.delays is None:
            return self.unweighted(self.vectors)
        return self.unweighted(Product(self.vectors, Dense(self.newest(np.eye(self.delays.rank)))))

    def directions(self, reduced: np.ndarray) -> Matrix:
        """Reduced vectors as changes of the user's state."""
        return self.layout.with_gaps(self.unweighted(Product(self.vectors, Dense(self.newest(reduced)))))

    def decode(self, reduced: np.ndarray, *, gaps: bool = True) -> Matrix:
        states: Matrix = Product(self.vectors, Dense(self.newest(reduced)))
        if self.mean is not None:
            states = Elementwise(np.add, states, self.mean)
        states = self.unweighted(states)
        return self.layout.with_gaps(states) if gaps else states

    def centred(self, states: Matrix) -> Matrix:
        """The user's states as the basis sees them."""
        states = weighted(states, self.multiplier)
        return states if self.mean is None else Elementwise(np.subtract, states, self.mean)

    def encode(self, states: Matrix, job: Job) -> np.ndarray:
        return project(self.vectors, self.centred(states), job, "Projecting on the basis")

    def encode_columns(self, states: Matrix, columns: list[slice], job: Job) -> np.ndarray:
        return self.encode(join([states[:, span] for span in columns], 1), job)
