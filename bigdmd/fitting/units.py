"""Converting between the scaled products that a regression sees and the plain ones with which a model steps."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.model.form import Form
from bigdmd.model.terms import CONSTANT


@dataclass(frozen=True, eq=False)
class Units:
    """Ω is made of (u − `offsets`) / `inputs` and z / `state`, and its row of ones is divided by `constant`."""

    offsets: np.ndarray
    inputs: np.ndarray
    state: float = 1.0
    constant: float = 1.0

    def row_factors(self, form: Form) -> np.ndarray:
        """The ratio of each row of an unweighted Ω to the plain product of u − offsets and z."""
        sizes = np.concatenate([np.ones(1 + form.sizes.features), self.inputs, np.full(form.sizes.states, self.state)])
        factors = np.concatenate([term.row_weights(form.sizes) for term in form.terms] * (1 + form.sizes.features))
        factors[form.columns_of(CONSTANT)] /= self.constant
        return np.asarray(factors / sizes[form.factors].prod(axis=0))


def shifted_inputs(coefficients: np.ndarray, form: Form, offsets: np.ndarray) -> np.ndarray:
    """Turn coefficients of products of u − offsets into those of products of u, along the last axis."""
    if not offsets.any():
        return coefficients
    flat = coefficients.reshape(-1, coefficients.shape[-1])
    return np.asarray(flat @ _expansion(form, tuple(offsets.tolist()))).reshape(coefficients.shape)


@functools.lru_cache(maxsize=16)
def _expansion(form: Form, offsets: tuple[complex, ...]) -> Any:
    """A sparse matrix whose row for each product multiplies out its factors u − offset."""
    from scipy.sparse import csr_array

    products = form.factors.T.tolist()
    column_of = {tuple(sorted(factors)): column for column, factors in enumerate(products)}
    entries, offset_of = [], dict(zip(form.sizes.span("input"), offsets, strict=True))
    for row, factors in enumerate(products):
        choices = [[(at, 1), (0, -offset_of[at])] if at in offset_of else [(at, 1)] for at in factors]
        for choice in itertools.product(*choices):
            lower, multipliers = zip(*choice, strict=True)
            entries.append((math.prod(multipliers), row, column_of[tuple(sorted(lower))]))
    values, rows, columns = zip(*entries, strict=True)
    return csr_array((values, (rows, columns)), shape=(len(products),) * 2)


def with_handed_down_rows(coefficients: np.ndarray, form: Form) -> np.ndarray:
    """Insert the rows that shift a stack of delays by one step, between the predicted rows and those of the outputs."""
    rank, moved, inputs = form.sizes.states, form.moved, form.sizes.inputs
    if form.delays is None or rank == moved:
        return coefficients
    models, rows, products = coefficients.shape
    whole = np.zeros((models, rows + rank - moved, products), coefficients.dtype)
    whole[:, :moved], whole[:, rank:] = coefficients[:, :moved], coefficients[:, moved:]
    newest, remembered, older = np.split(np.arange(moved, rank), [moved, moved + inputs])
    whole[:, newest, newest - moved] = whole[:, older, older - moved - inputs] = 1
    whole[:, remembered, rank + np.arange(inputs)] = form.delays.gains
    if form.constant:
        whole[:, remembered, form.columns_of(CONSTANT).argmax()] = -form.delays.gains * form.delays.offsets
    return whole


def input_slopes(form: Form, w: np.ndarray) -> np.ndarray:
    """(products, inputs): the derivative of each product by each input, at one w = [1; u; z]."""
    slopes = np.zeros((form.factors.shape[1], form.sizes.inputs), w.dtype)
    for which, factor in enumerate(form.factors):
        others = w[np.delete(form.factors, which, axis=0)].prod(axis=0)
        slopes += others[:, None] * (factor[:, None] == np.array(form.sizes.span("input")))
    return slopes
