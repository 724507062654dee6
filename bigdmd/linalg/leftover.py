"""A random sample of what a factorisation leaves out, which shows how that varies along its rows and its columns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bigdmd.linalg.matrix import Elementwise, Matrix

# So many random combinations give inner products that are averaged over many rows or columns to a few percent.
PROBES = 8


@dataclass(frozen=True)
class Leftover:
    """Of a matrix E whose norm is `norm`: Eᴴ E is about rowsᴴ rows, and E Eᴴ about columns columnsᴴ.

    `rows` is PROBES random combinations of E's rows, and `columns` as many of its columns.
    """

    rows: Matrix
    columns: Matrix
    norm: float

    @property
    def T(self) -> Leftover:
        return Leftover(self.columns.T, self.rows.T, self.norm)

    def map(self, change: Callable[[Matrix, str], Matrix]) -> Leftover:
        """With `change(sample, name)` in place of each sample."""
        return Leftover(change(self.rows, "leftover_rows"), change(self.columns, "leftover_columns"), self.norm)

    def plus(self, other: Leftover | None) -> Leftover:
        """Of the sum of two orthogonal parts, which were sampled independently."""
        if other is None:
            return self
        rows, columns = Elementwise(np.add, self.rows, other.rows), Elementwise(np.add, self.columns, other.columns)
        return Leftover(rows, columns, math.hypot(self.norm, other.norm))


def random_combinations(sizes: np.ndarray, seed: int, count: int = PROBES) -> np.ndarray:
    """(directions, count): weights that mix orthonormal directions of these sizes into a sample of the same norm."""
    signs = np.random.default_rng([seed, len(sizes)]).choice([-1.0, 1.0], (len(sizes), count))
    return np.asarray(signs * sizes[:, None] / math.sqrt(count))
