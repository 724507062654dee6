"""A random sample of what a factorisation leaves out, which shows how that varies along its rows and its columns."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bigdmd.linalg.matrix import Elementwise, Filled, Matrix, Product, join

# So many random combinations give inner products that are averaged over many rows or columns to a few percent.
PROBES = 8
# So many whole rows show how the values at a single point are distributed, which mixtures of rows do not.
_WATCHED = 16


@dataclass(frozen=True)
class Leftover:
    """A random sample of the residual E of a factorisation, whose Frobenius norm is `norm`.

    `rows` is PROBES random combinations of E's rows, and `columns` as many of its columns. Eᴴ E is about rowsᴴ rows,
    and E Eᴴ about columns columnsᴴ.
    """

    rows: Matrix
    columns: Matrix
    norm: float

    @property
    def T(self) -> Leftover:
        return Leftover(self.columns.T, self.rows.T, self.norm)

    def map(self, change: Callable[[Matrix, str], Matrix]) -> Leftover:
        """A copy with `change(sample, name)` in place of each of the two samples."""
        return Leftover(change(self.rows, "leftover_rows"), change(self.columns, "leftover_columns"), self.norm)

    def plus(self, other: Leftover | None) -> Leftover:
        """The sample of the sum of two orthogonal residuals, which were sampled independently."""
        if other is None:
            return self
        rows, columns = Elementwise(np.add, self.rows, other.rows), Elementwise(np.add, self.columns, other.columns)
        return Leftover(rows, columns, math.hypot(self.norm, other.norm))


def random_combinations(sizes: np.ndarray, seed: int, count: int = PROBES) -> np.ndarray:
    """(directions, count): weights that mix orthonormal directions of these sizes into a sample of the same norm."""
    signs = np.random.default_rng([seed, len(sizes)]).choice([-1.0, 1.0], (len(sizes), count))
    return np.asarray(signs * sizes[:, None] / math.sqrt(count))


def watched_rows(height: int) -> list[int]:
    """A few rising row numbers that stand for all. Steps of the golden ratio fall in with no grid's period."""
    if height <= _WATCHED:
        return list(range(height))
    places = (0.5 + np.arange(_WATCHED) * (math.sqrt(5) - 1) / 2) % 1
    return sorted({int(place * height) for place in places})


def unsampled_square(lost: float, leftover: Leftover | None) -> float:
    """The squared norm of the part of a residual that `leftover` does not sample. `lost` is the norm of it all."""
    return max(0.0, lost**2 - (leftover.norm if leftover else 0) ** 2)


def shares_by_row(weak: Matrix, size: float, leftover: Leftover | None, lost: float) -> Matrix | None:
    """A column with each row's share of the energy in the discarded directions and the residual together.

    `weak` holds those directions as columns, with the norm `size`, and `lost` is the norm of the residual. What
    `leftover` does not sample is shared evenly. None if there is no sample at all.
    """
    samples, rows = join([weak, *([leftover.columns] if leftover else [])], 1), weak.shape[0]
    if not samples.shape[1] or not (total := math.hypot(size, lost)):
        return None
    samples = join([samples, Filled((rows, 1), math.sqrt(unsampled_square(lost, leftover) / rows))], 1)
    return Product(Elementwise(functools.partial(_squared_share, total), samples), Filled((samples.shape[1], 1), 1))


def _squared_share(total: float, values: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(values / total) ** 2)
