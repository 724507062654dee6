"""A matrix of low rank that fits the known values of another, by alternating least squares."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bigdmd.linalg.factorisation.householder import norm
from bigdmd.linalg.matrix import adjoint

_MOST_STEPS = 60
# A fit is solved until its own error is this share of the one that the noise causes.
_SOLVED = 0.1
# Data that are matched this closely, relative to their size, count as matched exactly.
EXACT = 3e-7
# Single precision, which is twice as fast, takes a fit so far from where it starts.
_REACH_OF_SINGLE = 2e-6


@dataclass(frozen=True)
class Vectors:
    """Orthonormal rows, with the ridge on the coefficient of each, and the share of a row's norm that is noise."""

    rows: np.ndarray
    ridge: np.ndarray
    noise: float

    def with_constant(self) -> Vectors:
        """These vectors and a constant one, which has no ridge. The others are nearly orthogonal to it."""
        constant = np.full_like(self.rows[:1], self.rows.shape[1] ** -0.5)
        return Vectors(np.vstack([self.rows, constant]), np.append(self.ridge, 0), self.noise)

    def coefficients(self, values: np.ndarray, known: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """The coefficients of each row of `values`, by ridge regression on its known values.

        `values` is zero where it is not `known`, and `start` is a first guess.
        """
        rank, width = self.rows.shape
        enough = (_SOLVED * self.noise) ** 2 * rank / width * _dots(values, values)
        if start is None:
            return self._solve(values @ adjoint(self.rows), known, enough)
        misfit = _residual(values, known, start @ self.rows)
        return start + self._solve(misfit @ adjoint(self.rows) - self.ridge * start, known, enough)

    def _solve(self, target: np.ndarray, known: np.ndarray, enough: np.ndarray) -> np.ndarray:
        """Solve all the rows' normal equations by conjugate gradients, to a squared residual of `enough`.

        The vectors are nearly orthogonal on the known values too, so a few steps do.
        """
        sizes = np.sqrt(_dots(target, target))
        sizes[sizes == 0] = 1
        enough = np.maximum(enough / sizes**2, _REACH_OF_SINGLE**2)
        single = np.complex64 if target.dtype.kind == "c" else np.float32
        rows, ridge, mask = self.rows.astype(single), self.ridge.astype(np.float32), known.astype(np.float32)
        diagonal = ridge + (mask @ np.ones((mask.shape[1], 1), np.float32) + 1) / mask.shape[1]
        residual = (target / sizes[:, None]).astype(single)
        solution, direction, active = np.zeros_like(residual), residual / diagonal, np.arange(len(target))
        product = _dots(residual, direction)
        for _ in range(_MOST_STEPS):
            going = _dots(residual, residual) > enough[active]
            if not going.any():
                break
            if going.mean() < 3 / 4:
                active, residual, direction, product, mask, diagonal = (
                    each[going] for each in (active, residual, direction, product, mask, diagonal)
                )
                going = going[going]
            image = direction @ rows
            image *= mask
            image = image @ adjoint(rows) + ridge * direction
            step = _ratios(going * product, _dots(direction, image))
            solution[active] += step * direction
            residual -= step * image
            earlier, product = product, _dots(residual, residual / diagonal)
            direction = residual / diagonal + _ratios(going * product, earlier) * direction
        return np.asarray(solution * sizes[:, None])


def _residual(values: np.ndarray, known: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """The residual of an estimate at the known values, and zero elsewhere. It overwrites the estimate."""
    estimate *= known
    return np.subtract(values, estimate, out=estimate)


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ij,ij->i", first.conj() if first.dtype.kind == "c" else first, second).real)


def _ratios(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.asarray(np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)[:, None])


@dataclass(frozen=True)
class Factors:
    """left @ diag(values) @ right + offsets, with the product as an SVD, for a matrix with no more columns than rows.

    `noise` is the standard deviation of what that leaves of a known value. `offsets` is a row or a column, and is
    constant in time. It corrects the centring: the mean of a signal's known values depends on where its holes are.
    """

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray
    noise: float
    offsets: np.ndarray

    @classmethod
    def of_rank_zero(cls, data: np.ndarray, known: np.ndarray, time_axis: int) -> Factors:
        """The factors of rank 0, for which all of the data are noise."""
        offsets = np.zeros_like(data.take([0], time_axis))
        return cls(data[:, :0], np.zeros(0), data[:0], norm(data) / math.sqrt(max(1, known.sum())), offsets)

    @property
    def rank(self) -> int:
        return len(self.values)

    @property
    def is_exact(self) -> bool:
        return self._relative_noise <= EXACT

    @property
    def _relative_noise(self) -> float:
        size = norm(self.values) / math.sqrt(len(self.left) * self.right.shape[1])
        return self.noise / (math.hypot(size, self.noise) or 1.0)

    @property
    def vectors(self) -> Vectors:
        """The right singular vectors. The ridge of each is the noise's variance over that of its coefficient."""
        values = np.maximum(self.values, EXACT * self.noise)  # a larger ridge would overflow in single precision
        return Vectors(self.right, len(self.left) * (self.noise / values) ** 2, max(self._relative_noise, EXACT))

    def product(self) -> np.ndarray:
        product: np.ndarray = (self.left * self.values) @ self.right
        product += self.offsets
        return product

    def widened(self, data: np.ndarray, known: np.ndarray, rank: int, random: np.random.Generator) -> Factors:
        """The factors grown to this rank by the leading directions of their residual at the known values."""
        misfit, added = _residual(data, known, self.product()), rank - self.rank
        basis = misfit @ random.standard_normal((data.shape[1], added + 4))
        for _ in range(2):
            basis = np.linalg.qr(misfit @ (adjoint(misfit) @ basis))[0]
        new = self._with_product(basis, adjoint(basis) @ misfit / known.mean())
        left = np.hstack([self.left * self.values, (new.left * new.values)[:, :added]])
        basis, triangle = np.linalg.qr(left)
        return self._with_product(basis, triangle @ np.vstack([self.right, new.right[:added]]))

    def improved(self, data: np.ndarray, known: np.ndarray) -> Factors:
        """The factors after one sweep of alternating least squares, which fits the rows, the columns and the offsets.

        It drops the directions that are no larger than noise would give, before the fit or after. Such a one may lie
        mostly in the holes, where no known value holds it in check.
        """
        centred = np.subtract(data, self.offsets, where=known, out=np.zeros_like(data))
        fitted = self._transposed_fit(centred, known)._transposed_fit(centred.T, known.T)  # noqa: SLF001
        del centred
        misfit, time_axis = _residual(data, known, fitted.product()), self.offsets.shape.index(1)
        offsets = self.offsets + misfit.sum(time_axis, keepdims=True) / np.maximum(
            known.sum(time_axis, keepdims=True), 1
        )
        count = int(known.sum())
        freedom = max(count - fitted.rank * (sum(data.shape) - fitted.rank), count / 10)
        noise = norm(misfit) / math.sqrt(freedom)
        kept = fitted.values > max(noise, self.noise) * sum(map(math.sqrt, data.shape))
        kept[:1] = True
        return Factors(fitted.left[:, kept], fitted.values[kept], fitted.right[kept], noise, offsets)

    def _transposed_fit(self, data: np.ndarray, known: np.ndarray) -> Factors:
        coefficients = self.vectors.coefficients(data, known, self.left * self.values)
        return self._with_product(self.right.T, coefficients.T)

    def _with_product(self, basis: np.ndarray, coefficients: np.ndarray) -> Factors:
        """These factors with the SVD of basis @ coefficients, less what is only rounding. The basis is orthonormal."""
        across, triangle = np.linalg.qr(adjoint(coefficients))
        rotation, values, turn = np.linalg.svd(adjoint(triangle), full_matrices=False)
        right = turn @ adjoint(across)
        kept = values > EXACT**2 * values[:1].sum()
        return Factors(basis @ rotation[:, kept], values[kept], right[kept], self.noise, self.offsets)
