"""What a factorisation leaves out: a random sample of its rows, and the share of it that each row has."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bigdmd.linalg.factorisation.householder import norm
from bigdmd.linalg.matrix import Dense, Elementwise, Filled, Matrix, Product, join

# So many random combinations give inner products that are averaged over many rows or columns to a few percent.
PROBES = 8
# For a single row they give only a rough square. In all but two rows of a thousand, the true one is within these times.
_PROBED_RANGE = (0.3, 10)
# So many whole rows show how the values at a single point are distributed, which mixtures of rows do not.
_WATCHED = 16


@dataclass(frozen=True)
class Leftover:
    """What is known of the residual E of a factorisation, whose Frobenius norm is `norm`.

    `rows` is PROBES random combinations of E's rows, so that Eᴴ E is about rowsᴴ rows. `shares` is a column with each
    row's share of E's squared norm.
    """

    rows: Matrix
    shares: Matrix
    norm: float

    def map(self, change: Callable[[Matrix, str], Matrix]) -> Leftover:
        """A copy with `change(matrix, name)` in place of each of the two matrices."""
        return Leftover(change(self.rows, "leftover_rows"), change(self.shares, "leftover_shares"), self.norm)

    def plus(self, other: Leftover | None) -> Leftover:
        """That of the sum of two orthogonal residuals, which were sampled independently."""
        if other is None:
            return self
        shares = joint_shares([self.shares, other.shares], [self.norm, other.norm])
        return Leftover(Elementwise(np.add, self.rows, other.rows), shares, math.hypot(self.norm, other.norm))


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


def squares_of(columns: Matrix, unit: float = 1.0) -> Matrix:
    """The squared magnitude of each value, in this unit."""
    return Elementwise(functools.partial(_squared, unit or 1.0), columns)


def _squared(unit: float, values: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(values / unit) ** 2)


def shares_in(columns: Matrix, size: float) -> Matrix:
    """A column with each row's share of the squared norm of some columns, whose norm is `size`."""
    return Product(squares_of(columns, size), Filled((columns.shape[1], 1), 1))


def joint_shares(shares: list[Matrix], sizes: Sequence[float] | np.ndarray) -> Matrix:
    """Each row's share of the sum of some orthogonal parts, from columns with its shares of each, and their norms."""
    weights = (np.asarray(sizes) / (norm(np.asarray(sizes)) or 1)) ** 2
    return Product(join(shares, 1), Dense(weights[:, None]))


def checked_by_probes(shares: Matrix, probed: Matrix) -> Matrix:
    """Shares that were found as a difference of squares, kept within what the `probed` ones allow.

    The difference is far more accurate, except in a row so strong that the errors of the two squares swamp it.
    """
    return Elementwise(_within_probed_range, shares, probed)


def _within_probed_range(shares: np.ndarray, probed: np.ndarray) -> np.ndarray:
    return np.asarray(np.clip(shares.real, *(factor * probed.real for factor in _PROBED_RANGE)))
