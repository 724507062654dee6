"""The regression of a model with delays. One factorisation serves every model with fewer delays or products.

All factors are divided by their typical size first, so that a weight of 1 balances the blocks of Ω.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from bigdmd.fitting.lift import Lifted, reduced_products
from bigdmd.fitting.regression import Penalty, count_above, retained
from bigdmd.fitting.time_series import TimeSeries
from bigdmd.linalg.householder import dense_svd
from bigdmd.linalg.matrix import Dense, Elementwise, Filled, Selection, Spans, adjoint, join
from bigdmd.linalg.reductions import stack_triangles, triangle
from bigdmd.model.delays import Delays
from bigdmd.model.form import Form
from bigdmd.model.terms import BILINEAR, CONSTANT, INPUT, LINEAR


def _delays_of(form: Form) -> Delays:
    assert form.delays is not None
    return form.delays


class Design:
    """[Ω; targets] of the widest `form`, as a triangular factor for each stretch of columns.

    Singular values are `cut` at this share of the largest. `known` is B, if the user gave it.
    """

    def __init__(
        self, series: TimeSeries, form: Form, stretches: Sequence[Spans], cut: float, known: np.ndarray | None = None
    ) -> None:
        self.series, self.form, self.cut, self.known = series, form, cut, known
        self.steps = sum(span.stop - span.start for spans in stretches for span in spans)
        delays, job, unit = _delays_of(form), series.job, Dense(np.full((1, 1), series.unit))
        width = form.factors.shape[1] + form.moved + series.record.outputs.shape[0]
        what = f"A {form.structure} model with {delays.count} delays"
        job.require_here((len(stretches) + 10) * 8 * width**2, what, "lower `delays` or `state_rank`")
        groups = [group for term in form.terms for group in reduced_products(term, form.sizes, 1.0)]
        self.triangles = []
        for spans in stretches:
            factors = Elementwise(
                np.divide, join([series.inputs(delays, spans), series.reduced(delays, spans)], 0), unit
            )
            omega = Lifted(join([Filled((1, factors.shape[1]), 1), factors], 0), groups)
            targets = [series.following(delays, spans), Selection(series.record.outputs, spans)]
            self.triangles.append(triangle(join([omega, *targets], 0).T, job, "Factoring Ω"))

    def factor(self, form: Form, without: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Ωᵀ of a form within the widest, and the targets beside it, on a few rows that stand for all the steps."""
        wanted = np.zeros(self.form.factors.shape[1], bool)
        for term in form.terms:
            stop = form.sizes.span("state" if term is LINEAR else "recent").stop
            wanted |= self.form.columns_of(term) & (self.form.factors.max(axis=0) < stop)
        columns = np.append(np.flatnonzero(wanted), np.arange(len(wanted), self.triangles[0].shape[1]))
        factor = stack_triangles([each[:, columns] for index, each in enumerate(self.triangles) if index != without])
        return factor[:, : wanted.sum()], factor[:, wanted.sum() :]

    def coefficients(self, form: Form, penalties: Sequence[Penalty], without: int | None = None) -> np.ndarray:
        """(penalties, state rows + output rows, products)."""
        return self._whole(form, self.solved(form, penalties, *self.factor(form, without)))

    def solved(self, form: Form, penalties: Sequence[Penalty], omega: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """(penalties, targets, rows of Ω)."""
        moved, driven = form.moved, form.columns_of(INPUT)
        solutions = []
        for _, group in itertools.groupby(penalties, lambda each: (each.prior, each.input_weight)):
            alike = list(group)
            prior = np.zeros((targets.shape[1], omega.shape[1]), omega.dtype)
            if alike[0].prior == "identity":
                prior[:moved, :moved] = np.eye(moved) * self.series.unit
            if self.known is not None:
                prior[:moved, driven] = self.known[:moved] * self.series.unit / _delays_of(form).gains
            rest = targets - omega @ prior.T
            change = self._ridge_paths(form, omega, rest, alike)
            if self.known is not None:
                change[:, :moved] = self._ridge_paths(form, omega * ~driven, rest[:, :moved], alike)
            solutions.append(prior + change)
        return np.concatenate(solutions)

    def _ridge_paths(self, form: Form, omega: np.ndarray, targets: np.ndarray, penalties: list[Penalty]) -> np.ndarray:
        """The products are solved for on what the linear part leaves of them, so their weight costs no new SVD."""
        is_linear = ~form.factors[:-1].any(axis=0)
        solutions = np.zeros((len(penalties), targets.shape[1], omega.shape[1]), np.result_type(omega, targets))
        weights = self.weights(form, penalties[0])[is_linear]
        left, values, right = dense_svd(omega[:, is_linear] / weights)
        count = count_above(values, self.cut)
        left, values, right = left[:, :count], values[:count], right[:count]
        products, last = omega[:, ~is_linear], None
        for solution, penalty in zip(solutions, penalties, strict=True):
            kept, rest = retained(values, penalty.ridge), targets
            if products.size:
                relative = self.weights(form, penalty)[~is_linear] / penalty.quadratic_weight
                setting = (penalty.ridge, round(penalty.bilinear_weight / penalty.quadratic_weight, 9))
                if setting != last:
                    last = setting
                    both = np.hstack([products / relative, targets])
                    both -= left * (1 - np.sqrt(1 - kept)) @ (adjoint(left) @ both)
                    own_left, own, own_right = dense_svd(both[:, : products.shape[1]])
                    gains, resolved = adjoint(own_left) @ both[:, products.shape[1] :], own > self.cut * values[0]
                held = penalty.ridge * values[0] * penalty.quadratic_weight
                inverses = np.divide(own, own**2 + held**2, out=np.zeros(len(own)), where=resolved)
                solution[:, ~is_linear] = (adjoint(own_right) * inverses @ gains).T / relative
                rest = targets - products @ solution[:, ~is_linear].T
            solution[:, is_linear] = (adjoint(right) * (kept / values) @ (adjoint(left) @ rest)).T / weights
        return solutions

    @staticmethod
    def weights(form: Form, penalty: Penalty) -> np.ndarray:
        weights = np.full(form.factors.shape[1], penalty.quadratic_weight)
        for term in (LINEAR, INPUT, CONSTANT, BILINEAR):
            weights[form.columns_of(term)] = penalty.weight(term)
        return weights

    def row_factors(self, form: Form) -> np.ndarray:
        """Each row of Ω over its plain product."""
        sizes = np.concatenate([[1], _delays_of(form).gains, np.ones(form.sizes.states)])
        sizes[1:] /= self.series.unit
        return np.concatenate([term.row_weights(form.sizes) for term in form.terms]) * sizes[form.factors].prod(axis=0)

    def _whole(self, form: Form, solutions: np.ndarray) -> np.ndarray:
        """On the plain products, and with the rows that hand the past down."""
        delays, plain = _delays_of(form), solutions * self.row_factors(form)
        rank, moved, inputs = delays.rank, delays.moved, form.sizes.inputs
        handed = np.zeros((rank - moved, plain.shape[2]), plain.dtype)
        if len(handed):
            handed[:moved, :moved] = np.eye(moved)
            handed[moved : moved + inputs, rank : rank + inputs] = np.diag(delays.gains)
            later = np.arange(moved + inputs, len(handed))
            handed[later, later - inputs] = 1
        handed = np.broadcast_to(handed, (len(plain), *handed.shape))
        whole = np.concatenate([plain[:, :moved], handed, plain[:, moved:]], axis=1)
        return _without_offsets(whole, form) if form.constant and inputs else whole


def _without_offsets(coefficients: np.ndarray, form: Form) -> np.ndarray:
    """From products of u − offsets to products of u."""
    offsets, result = _delays_of(form).offsets, coefficients.copy()
    products = form.factors.T.tolist()
    column_of = {tuple(sorted(factors)): column for column, factors in enumerate(products)}
    for column, factors in enumerate(products):
        choices = [
            [(index, 1), (0, -offsets[index - 1])] if 0 < index <= len(offsets) else [(index, 1)] for index in factors
        ]
        for choice in itertools.islice(itertools.product(*choices), 1, None):
            lower, multipliers = zip(*choice, strict=True)
            result[..., column_of[tuple(sorted(lower))]] += math.prod(multipliers) * coefficients[..., column]
    return result
