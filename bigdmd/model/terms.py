"""The terms of a model. Each is a product of two parts of the vector w = [1; u; x].

That one definition gives a term's rows of Ω, its operator's shape, and its part in a simulation.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from bigdmd import checks
from bigdmd.errors import BigDMDError

Part = Literal["one", "input", "state"]
# Keeping x_i x_j only for j ≤ i, with this weight off the diagonal, preserves every inner product.
OFF_DIAGONAL = math.sqrt(2)


class Sizes(NamedTuple):
    inputs: int
    states: int

    def span(self, part: Part) -> range:
        """Where a part lies in w."""
        first_state = 1 + self.inputs
        spans = {"one": (0, 1), "input": (1, first_state), "state": (first_state, first_state + self.states)}
        return range(*spans[part])


@dataclass(frozen=True)
class Term:
    """left ⊗ right. `operators` names its matrix in the state equation and in the output equation."""

    name: str
    left: Part
    right: Part
    operators: tuple[str, str]

    @property
    def symmetric(self) -> bool:
        return self.left == self.right == "state"

    def width(self, sizes: Sizes, *, distinct: bool = True) -> int:
        left, right = len(sizes.span(self.left)), len(sizes.span(self.right))
        return left * (left + 1) // 2 if self.symmetric and distinct else left * right

    def pairs(self, sizes: Sizes) -> np.ndarray:
        """(2, width): the two indices into w of each distinct product."""
        left, right = sizes.span(self.left), sizes.span(self.right)
        grid = np.tril_indices(len(left)) if self.symmetric else np.indices((len(left), len(right))).reshape(2, -1)
        return np.array([left.start + grid[0], right.start + grid[1]])

    def unfold(self, coefficients: np.ndarray, states: int) -> np.ndarray:
        """The operator on the whole Kronecker product, from the coefficients of the distinct ones."""
        if not self.symmetric:
            return coefficients.copy()
        i, j = np.tril_indices(states)
        whole = np.empty((len(coefficients), states, states), coefficients.dtype)
        whole[:, i, j] = whole[:, j, i] = coefficients / np.where(i == j, 1, 2)
        return whole.reshape(len(coefficients), states**2)

    def fold(self, operator: np.ndarray, states: int) -> np.ndarray:
        if not self.symmetric:
            return operator
        i, j = np.tril_indices(states)
        whole = operator.reshape(len(operator), states, states)
        return (whole[:, i, j] + whole[:, j, i]) / np.where(i == j, 2, 1)


LINEAR = Term("linear", "one", "state", ("A", "C"))
INPUT = Term("input", "one", "input", ("B", "D"))
BILINEAR = Term("bilinear", "input", "state", ("N", "F"))
QUADRATIC = Term("quadratic", "state", "state", ("Q", "K"))
CONSTANT = Term("constant", "one", "one", ("constant", "output_constant"))
TERMS = (LINEAR, INPUT, BILINEAR, QUADRATIC, CONSTANT)

OPERATORS = tuple(name for term in TERMS for name in term.operators)

STRUCTURES = {
    "linear": (LINEAR, INPUT),
    "bilinear": (LINEAR, INPUT, BILINEAR),
    "quadratic": (LINEAR, INPUT, QUADRATIC),
    "quadratic-bilinear": (LINEAR, INPUT, BILINEAR, QUADRATIC),
}


def terms_of(structure: str, inputs: int, *, constant: bool = False) -> tuple[Term, ...]:
    terms = STRUCTURES[checks.one_of("structure", structure, STRUCTURES)]
    if not inputs and BILINEAR in terms:
        simpler = "quadratic" if QUADRATIC in terms else "linear"
        raise BigDMDError(
            f"The {structure} structure needs inputs, and these data have none. Give inputs, or fit {simpler!r}."
        )
    return tuple(term for term in terms if inputs or term is not INPUT) + ((CONSTANT,) if constant else ())


def width_of(terms: Sequence[Term], sizes: Sizes, *, distinct: bool = True) -> int:
    return sum(term.width(sizes, distinct=distinct) for term in terms)


def pairs_of(terms: Sequence[Term], sizes: Sizes) -> np.ndarray:
    return np.hstack([term.pairs(sizes) for term in terms])


def to_operators(coefficients: np.ndarray, terms: Sequence[Term], sizes: Sizes) -> dict[str, np.ndarray]:
    """Split [state rows; output rows] × [the products of `pairs_of`] into named operators."""
    operators = {}
    blocks = np.split(coefficients, np.cumsum([term.width(sizes) for term in terms])[:-1], axis=1)
    for term, block in zip(terms, blocks, strict=True):
        for name, rows in zip(term.operators, np.split(block, [sizes.states]), strict=True):
            if len(rows):
                operators[name] = term.unfold(rows, sizes.states)
    return operators


def to_coefficients(operators: Mapping[str, np.ndarray], terms: Sequence[Term], states: int) -> np.ndarray:
    stacked = ([operators[name] for name in term.operators if name in operators] for term in terms)
    return np.hstack([term.fold(np.vstack(rows), states) for term, rows in zip(terms, stacked, strict=True)])
