"""What one pass over w = [1; u; x] shows before Ω is factored: the sizes of its blocks, and the range of the data."""

from __future__ import annotations

import functools
import math

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.fitting.lift import Lifted, reduced_products, remaining_products, times_features, without_negligible
from bigdmd.fitting.penalty import Penalty
from bigdmd.linalg.blocks import Sweep
from bigdmd.linalg.matrix import Matrix
from bigdmd.model.envelope import as_real
from bigdmd.model.form import Form
from bigdmd.model.terms import BILINEAR, CONSTANT, CUBIC, INPUT, LINEAR, QUADRATIC, Term
from bigdmd.runtime.job import Job


class Survey:
    """The norms of the blocks of a form's Ω, and the range of its inputs and states, from one pass over w.

    The form's states are the first of those in w. With `prune` the others are surveyed too, so that negligible products
    can be dropped. Ω's row of ones is divided by `constant`. `low` and `high` bound [u; z], as in an `Envelope`.
    """

    def __init__(self, w: Matrix, form: Form, constant: float, job: Job, *, prune: bool) -> None:
        self.w, self.form, self.constant, self.prune = w, form, constant, prune
        first_state = form.sizes.span("state").start
        self.sizes = form.sizes._replace(states=w.shape[0] - first_state)
        kept = first_state + form.sizes.states
        seen = w if prune else w[:kept, :]
        visit = functools.partial(_survey, seen.shape[0] if QUADRATIC in form.terms else first_state, first_state)
        sweep = Sweep(seen, job, copies=6, whole_columns=True)
        self.squared_norms, self._cubes, low, high = sweep.run("Surveying Ω", visit, _merge_surveys)
        self.low, self.high = (bounds[:, 1 + form.sizes.features : kept] for bounds in (low, high))
        if not np.isfinite(self.squared_norms).all() or (CUBIC in form.terms and not np.isfinite(self._cubes)):
            raise BigDMDError("The values are so large that their products overflow. Rescale the data, or use `scale`.")
        if not self.squared_norms[0, 1:].any():
            raise BigDMDError(
                "The states are all zero before the last snapshot, or too small to square (under 1e-160), so there "
                "is nothing to fit. Check the data, or rescale them."
            )

    def block_norm(self, term: Term) -> float:
        """The Frobenius norm of a term's block, or of its reduced rows if the others were not surveyed."""
        if term is CUBIC:
            return math.sqrt(self._cubes)
        ones = range(1)  # the first row of w stands in for each factor that a term lacks
        left, right = [ones, ones, *map(self.sizes.span, term.parts)][-2:]
        total = math.sqrt(self.squared_norms[left.start : left.stop, right.start : right.stop].sum())
        return total / self.constant if term is CONSTANT else total

    def norm(self, penalty: Penalty) -> float:
        """The Frobenius norm of the weighted Ω; or 0 in a sweep, whose further blocks were not surveyed."""
        if self.sizes.features:
            return 0.0
        return math.hypot(*(self.block_norm(term) / penalty.weight(term) for term in self.form.terms))

    def balanced(self) -> Penalty:
        """The weights that give every block of Ω the norm of the linear one, whatever the units.

        An input multiplies the state as a share of its range, so that N is held like the most that it adds to A.
        """
        norms = {term: self.block_norm(term) for term in self.form.terms}
        norms[INPUT] = norms.get(INPUT) or norms.get(CONSTANT, 0)
        linear = norms[LINEAR] or math.inf
        weights = {f"{term.name}_weight": norms.get(term, 0) / linear or 1.0 for term in (INPUT, BILINEAR, QUADRATIC)}
        if norms.get(BILINEAR):
            ranges = np.hypot(*(self.high - self.low))[: self.sizes.inputs]
            weights["bilinear_weight"] = max(weights["bilinear_weight"], float(ranges.max()))
        return Penalty().replace(**weights)

    def omega(self, penalty: Penalty, tolerance: float) -> tuple[Matrix, list[int]]:
        """The weighted Ω with the form's products first, and how many other rows each term then has."""
        form, groups, others = self.form, [], []
        for term in form.terms:
            factor = 1 / (penalty.weight(term) * (self.constant if term is CONSTANT else 1))
            groups += reduced_products(term, form.sizes, factor)
            own = remaining_products(term, self.sizes, form.sizes.states, factor)
            if self.prune and term is QUADRATIC:
                own = without_negligible(own, self.squared_norms, (tolerance * self.block_norm(term)) ** 2)
            others.append(own)
        if form.sizes.features:
            groups += times_features(groups, form.sizes, 1 / penalty.parameter_weight)
            others += [times_features(own, form.sizes, 1 / penalty.parameter_weight) for own in others]
        counts = [sum(group.stop - group.start for group in own) for own in others]
        return Lifted(self.w, groups + [group for own in others for group in own]), counts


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
