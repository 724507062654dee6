"""G = Γ Ω⁺ from one factorisation of the lazy Ω, for any cut, ridge, prior and weights."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigdmd.data.record import Record
from bigdmd.errors import BigDMDError
from bigdmd.fitting.lift import Lifted, augmented, reduced_products, remaining_products, without_negligible
from bigdmd.linalg.blocks import Sweep
from bigdmd.linalg.factor import Factorization
from bigdmd.linalg.householder import dense_svd, norm
from bigdmd.linalg.matrix import Dense, Elementwise, Matrix, Product, adjoint, join, spans_between
from bigdmd.linalg.reductions import stack_triangles, triangle
from bigdmd.linalg.stored import store
from bigdmd.model.envelope import Envelope, as_real
from bigdmd.model.stability import stabilised
from bigdmd.model.terms import (
    BILINEAR,
    CONSTANT,
    CUBIC,
    INPUT,
    LINEAR,
    QUADRATIC,
    Sizes,
    Term,
    factors_of,
    term_of_each,
    width_of,
)
from bigdmd.runtime.job import Job

_CONDENSED_ROWS = 400


@dataclass(frozen=True)
class Penalty:
    """A block with weight w is divided by w before the SVD, so the ridge holds its operator w times harder."""

    ridge: float = 0.0
    prior: str = "zero"
    quadratic_weight: float = 1.0
    bilinear_weight: float = 1.0
    input_weight: float = 1.0

    def weight(self, term: Term) -> float:
        """The constant is an input that is always 1. The cubic weight is what the quadratic one's units imply."""
        if term is CUBIC:
            return self.quadratic_weight**2
        return float(getattr(self, "input_weight" if term is CONSTANT else f"{term.name}_weight", 1.0))


class LiftedData:
    """w = [1; u; x] in scratch, and what one pass over it shows. The first `rank` states are the reduced ones.

    `known` are the inputs' coefficients in [those states; the outputs], where the `terms` leave them out.
    """

    def __init__(
        self,
        record: Record,
        states: Matrix,
        terms: Sequence[Term],
        rank: int,
        job: Job,
        name: str,
        *,
        prune: bool,
        known: np.ndarray | None = None,
    ) -> None:
        self.known = known
        self.record, self.terms, self.rank, self.prune = record, terms, rank, prune
        self.sizes = Sizes(record.inputs.shape[0], states.shape[0])
        self.reduced_sizes = Sizes(self.sizes.inputs, rank)
        w = augmented(record, states)
        # Stored along the side of Ω that the factorisation walks.
        tall = width_of(terms, self.sizes) >= record.steps
        self.w = store(w, job, name, "Preparing Ω") if tall else store(w.T, job, name, "Preparing Ω").T
        first_state = self.sizes.span("state").start
        self.targets = join([record.after(states[:rank, :]), record.before(record.outputs)], 0)
        if known is not None:
            driven = Product(Dense(known), record.before(record.inputs))
            self.targets = Elementwise(np.subtract, self.targets, driven)
        seen = self.w if prune else self.w[: first_state + rank, :]
        visit = functools.partial(_survey, seen.shape[0] if QUADRATIC in terms else first_state, first_state)
        sweep = Sweep(seen, job, copies=6, whole_columns=True)
        self.squared_norms, self._cubes, low, high = sweep.run("Surveying Ω", visit, _merge_surveys)
        if not np.isfinite(self.squared_norms).all() or (CUBIC in terms and not np.isfinite(self._cubes)):
            raise BigDMDError("The values are so large that their products overflow. Rescale the data, or use `scale`.")
        if not self.squared_norms[0, 1:].any():
            raise BigDMDError(
                "The states are all zero before the last snapshot, or too small to square (under 1e-160), so there "
                "is nothing to fit. Check the data, or rescale them."
            )
        kept = slice(1, first_state + rank)
        self.envelope = Envelope(low[:, kept], high[:, kept], self.sizes.inputs)

    def block_norm(self, term: Term) -> float:
        """The Frobenius norm of a term's block, or of its reduced rows if the others were not surveyed."""
        if term is CUBIC:
            return math.sqrt(self._cubes)
        *_, left, right = range(1), range(1), *map(self.sizes.span, term.parts)
        return math.sqrt(self.squared_norms[left.start : left.stop, right.start : right.stop].sum())

    def omega(self, penalty: Penalty, tolerance: float) -> tuple[Matrix, list[slice]]:
        """Ω with the reduced rows first, and where each term's other rows are."""
        groups = [
            group
            for term in self.terms
            for group in reduced_products(term, self.reduced_sizes, 1 / penalty.weight(term))
        ]
        edges = [width_of(self.terms, self.reduced_sizes)]
        for term in self.terms:
            others = remaining_products(term, self.sizes, self.rank, 1 / penalty.weight(term))
            if self.prune and term is QUADRATIC:
                others = without_negligible(others, self.squared_norms, (tolerance * self.block_norm(term)) ** 2)
            groups += others
            edges.append(edges[-1] + sum(group.stop - group.start for group in others))
        return Lifted(self.w, groups), spans_between(edges)

    def norm(self, penalty: Penalty) -> float:
        return math.hypot(*(self.block_norm(term) / penalty.weight(term) for term in self.terms))


def balanced_penalty(data: LiftedData) -> Penalty:
    """The weights that give every block of Ω the norm of the linear one, whatever the units."""
    norms = {term: data.block_norm(term) for term in data.terms}
    if INPUT not in norms and CONSTANT in norms:
        norms[INPUT] = norms[CONSTANT]
    linear = norms[LINEAR] or math.inf
    weights = {f"{term.name}_weight": norms.get(term, 0) / linear or 1.0 for term in (INPUT, BILINEAR, QUADRATIC)}
    return Penalty(0.0, "zero", **weights)


def _survey(left_rows: int, first_state: int, w: np.ndarray, rows: slice, columns: slice) -> tuple[np.ndarray, ...]:
    """The squared norm of every product's row and of the cubic block, and the bounds of w."""
    block = np.ascontiguousarray(w)
    with np.errstate(over="ignore", invalid="ignore"):
        squares = np.abs(block) ** 2
        squared_norms = squares[:left_rows] @ squares.T
        cubes = np.sum(squares[first_state:].sum(axis=0) ** 3)
    bounds, parts = np.zeros((2, 2, len(block))), as_real(block)
    bounds[:, : len(parts)] = parts.min(axis=2), parts.max(axis=2)
    return squared_norms, cubes, *bounds


def _merge_surveys(surveys: list[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
    squared_norms, cubes, low, high = zip(*surveys, strict=True)
    return np.sum(squared_norms, axis=0), np.sum(cubes), np.min(low, axis=0), np.max(high, axis=0)


class Columns(NamedTuple):
    """Ω and its targets Γ = [Xs; Y], in stretches that a search may hold out."""

    omega: Matrix
    targets: Matrix
    stretches: list[slice]

    def condensed(self, job: Job) -> Columns:
        """The same least-squares problems on a few columns, if Ω is so short that one QR of it all is fastest."""
        stacked, height = join([self.omega, self.targets], 0), self.omega.shape[0]
        if stacked.shape[0] > min(_CONDENSED_ROWS, stacked.shape[1] / (4 * len(self.stretches))):
            return self
        parts = [triangle(stacked[:, span].T, job, "Factoring Ω") for span in self.stretches]
        small = np.vstack(parts).T
        return Columns(Dense(small[:height]), Dense(small[height:]), spans_between(np.cumsum([0, *map(len, parts)])))


@dataclass(frozen=True)
class Spectrum:
    """The SVD U Σ Wᴴ of a weighted Ω, as far as a reduced model needs it.

    `left` is U at the reduced rows, `gains` is Γ W, and `row_factors` turn the coefficient of a
    weighted row into that of the plain product.
    """

    left: np.ndarray
    values: np.ndarray
    gains: np.ndarray
    row_factors: np.ndarray


class Regression:
    """The least-squares problem in the coordinates of Ω's factorisation, split into stretches of columns."""

    def __init__(self, data: LiftedData, found: Factorization, penalty: Penalty, columns: Columns, job: Job) -> None:
        self.data, self.penalty, self.found = data, penalty, found
        self.factors = factors_of(data.terms, data.reduced_sizes)
        self.term_of_row = term_of_each(data.terms, data.reduced_sizes)
        self._row_weights = np.concatenate([term.row_weights(data.reduced_sizes) for term in data.terms])
        self.left = np.array(found.left[: self.factors.shape[1], :].load())
        stacked = join([found.right, columns.targets], 0)
        self.triangles = [triangle(stacked[:, span].T, job, "Projecting Γ") for span in columns.stretches]
        self._others: list[np.ndarray] = []

    def allow_reweighting(self, other_rows: list[slice], job: Job) -> None:
        """Of the rows that no reduced model uses, a new SVD needs only each term's triangular factor."""
        blocks = (self.found.left[span, :] for span in other_rows)
        self._others = [b.load() if b.shape[0] <= b.shape[1] else triangle(b, job, "Condensing Ω") for b in blocks]

    def _columns(self, without: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Wᴴ and the targets on a few columns that stand for all, or for all but one stretch."""
        kept = [each for index, each in enumerate(self.triangles) if index != without]
        factor = (kept[0] if len(kept) == 1 else stack_triangles(kept)).T
        return factor[: len(self.found.values)], factor[len(self.found.values) :]

    def _row_factors(self, penalty: Penalty) -> np.ndarray:
        weights = np.array([penalty.weight(term) for term in self.data.terms])[self.term_of_row]
        return np.asarray(self._row_weights / weights)

    def spectrum(self, penalty: Penalty, without: int | None = None) -> Spectrum:
        right, targets = self._columns(without)
        change = np.array([self.penalty.weight(term) / penalty.weight(term) for term in self.data.terms])
        if without is None and np.all(change == 1):
            return Spectrum(self.left, self.found.values, targets @ adjoint(right), self._row_factors(penalty))
        size = len(self.found.values)
        others = (factor * block for factor, block in zip(change, self._others, strict=True))
        rows = np.vstack([change[self.term_of_row, None] * self.left, *others])
        left, values, turned = dense_svd((rows * self.found.values) @ right[:, :size])
        return Spectrum(
            left[: len(self.left)].copy(), values, targets[:, :size] @ adjoint(turned), self._row_factors(penalty)
        )

    def rows_for(self, rank: int) -> np.ndarray:
        return np.flatnonzero(self.factors.max(axis=0) <= self.data.sizes.inputs + rank)

    def _at_rank(self, targets: np.ndarray, rank: int) -> np.ndarray:
        """[Xs; Y] at a rank, out of that at the largest."""
        return np.vstack([targets[:rank], targets[self.data.rank :]])

    def solve(self, spectrum: Spectrum, penalty: Penalty, rank: int, count: int, stable: bool) -> np.ndarray:
        """The coefficients [state rows; output rows] × products, from the first `count` singular values."""
        return self.solve_for_ridges(spectrum, [penalty.ridge], penalty.prior, rank, count, stable)[0]

    def solve_for_ridges(
        self, spectrum: Spectrum, ridges: Sequence[float], prior: str, rank: int, count: int, stable: bool
    ) -> np.ndarray:
        """The same with a first axis for the ridges."""
        rows, values = self.rows_for(rank), spectrum.values[:count]
        gains = self._at_rank(spectrum.gains[:, :count], rank)
        if prior == "identity":
            gains[:rank] -= spectrum.left[:rank, :count] * values  # X W, as X leads Ω
        inverses = retained(values, np.array(ridges)[:, None, None]) / values
        coefficients = (gains * inverses) @ adjoint(spectrum.left[rows, :count]) * spectrum.row_factors[rows]
        linear = coefficients[:, :rank, :rank]
        if prior == "identity":
            linear += np.eye(rank)
        if stable:
            linear[:] = [stabilised(each) for each in linear]
        return coefficients

    def with_known(self, coefficients: np.ndarray, rank: int) -> np.ndarray:
        """With the inputs' columns put back after A's, if those were known."""
        if self.data.known is None:
            return coefficients
        known = self._at_rank(self.data.known, rank)
        known = np.broadcast_to(known, (*coefficients.shape[:-2], *known.shape))
        return np.concatenate([coefficients[..., :rank], known, coefficients[..., rank:]], axis=-1)

    def one_step_residual(self, coefficients: np.ndarray, rank: int) -> tuple[np.ndarray, float, float]:
        """A factor of the reduced model's residual in the states, the norm of that in the outputs, and the outputs'."""
        rows, (right, targets) = self.rows_for(rank), self._columns()
        wanted = self._at_rank(targets, rank)
        weighted = coefficients / self._row_factors(self.penalty)[rows]
        residual = wanted - (weighted @ self.left[rows] * self.found.values) @ right
        return stack_triangles([residual[:rank].T]).T, norm(residual[rank:]), norm(wanted[rank:])

    def stiffness(self, penalty: Penalty, rank: int) -> np.ndarray:
        """How hard the ridge holds each product's coefficient, about."""
        held = penalty.ridge * self.data.norm(penalty) / self._row_factors(penalty)[self.rows_for(rank)]
        return np.insert(held, rank, np.zeros(0 if self.data.known is None else self.data.sizes.inputs))

    def leverage(self, spectrum: Spectrum, penalty: Penalty, rank: int, count: int) -> dict[str, np.ndarray]:
        """For each term's coefficients, the share that the data determine; the prior supplies the rest."""
        rows = self.rows_for(rank)
        shares = np.abs(spectrum.left[rows, :count]) ** 2 @ retained(spectrum.values[:count], penalty.ridge)
        return {term.name: shares[self.term_of_row[rows] == index] for index, term in enumerate(self.data.terms)}


def retained(values: np.ndarray, ridge: float | np.ndarray) -> np.ndarray:
    """σ² / (σ² + λ²σ₁²): how much of each direction the ridge lets through."""
    return 1 / (1 + (ridge * values[:1] / values) ** 2)


def count_above(values: np.ndarray, tolerance: float) -> int:
    return int(np.sum(values > tolerance * values[:1]))
