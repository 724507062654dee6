"""The terms of a model. Each is a product of parts of the vector w = [1; u; x].

That one definition gives a term's rows of Ω, its operator's shape, and its part in a simulation.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from bigdmd import checks
from bigdmd.errors import BigDMDError

Part = Literal["input", "state", "recent"]


class Sizes(NamedTuple):
    """How many inputs and states the vector w has, and which of them its products take.

    Products take only the first `recent` states, if that is given, and if `driven` also the inputs before them. In a
    sweep, w is [1; φ; u; x] with so many `features` φ of the parameters, and every product also comes times each
    feature.
    """

    inputs: int
    states: int
    recent: int | None = None
    driven: bool = False
    features: int = 0

    def span(self, part: Part) -> range:
        """Where a part lies in w."""
        first_input = 1 + self.features
        first_state = first_input + self.inputs
        if part == "input":
            return range(first_input, first_state)
        if part == "state":
            return range(first_state, first_state + self.states)
        return range(first_input if self.driven else first_state, first_state + (self.recent or self.states))


def orderings(indices: np.ndarray) -> np.ndarray:
    """How often the product of each column of sorted indices comes in a Kronecker power.

    Keeping it once, with the root of this as its weight, preserves every inner product.
    """
    count = np.full(indices.shape[1:], math.factorial(len(indices)))
    for place in range(1, len(indices)):
        count //= np.sum(indices[: place + 1] == indices[place], axis=0)
    return count


@dataclass(frozen=True)
class Term:
    """The Kronecker product of `parts`. `operators` names its matrix in the state and in the output equation."""

    name: str
    parts: tuple[Part, ...]
    operators: tuple[str, str]

    @property
    def symmetric(self) -> bool:
        return len(self.parts) > 1 and len(set(self.parts)) == 1

    def extents(self, sizes: Sizes) -> list[int]:
        return [len(sizes.span(part)) for part in self.parts]

    def width(self, sizes: Sizes, *, distinct: bool = True) -> int:
        """How many products the term has: the `distinct` ones, or all those of the Kronecker product."""
        extents = self.extents(sizes)
        if self.symmetric and distinct:
            return math.comb(extents[0] + len(extents) - 1, len(extents))
        return math.prod(extents)

    def _places(self, sizes: Sizes) -> np.ndarray:
        """For each distinct product, the place of each factor within its part, as (parts, width)."""
        places = np.indices(self.extents(sizes)).reshape(len(self.parts), self.width(sizes, distinct=False))
        return places[:, np.all(places[:-1] >= places[1:], axis=0)] if self.symmetric else places

    def factors(self, sizes: Sizes) -> np.ndarray:
        """For each distinct product, the index of each factor in w, as (parts, width)."""
        return self._places(sizes) + np.array([sizes.span(part).start for part in self.parts], int)[:, None]

    def row_weights(self, sizes: Sizes) -> np.ndarray:
        """The weight of each distinct product's row in Ω, which makes it stand for all its orderings."""
        return np.sqrt(orderings(self._places(sizes))) if self.symmetric else np.ones(self.width(sizes))

    def unfold(self, coefficients: np.ndarray, sizes: Sizes) -> np.ndarray:
        """The operator on the whole Kronecker product, from the coefficients of the distinct ones."""
        if not self.symmetric:
            return coefficients.copy()
        places = self._places(sizes)
        whole = np.empty((len(coefficients), *self.extents(sizes)), coefficients.dtype)
        for order in itertools.permutations(places):
            whole[:, *order] = coefficients / orderings(places)
        return whole.reshape(len(coefficients), -1)

    def fold(self, operator: np.ndarray, sizes: Sizes) -> np.ndarray:
        """The coefficients of the distinct products, from the operator on the whole Kronecker product."""
        if not self.symmetric:
            return operator
        places, whole = self._places(sizes), operator.reshape(len(operator), *self.extents(sizes))
        total = sum(whole[:, *order] for order in itertools.permutations(places))
        return np.asarray(total / (math.factorial(len(places)) // orderings(places)))


LINEAR = Term("linear", ("state",), ("A", "C"))
INPUT = Term("input", ("input",), ("B", "D"))
BILINEAR = Term("bilinear", ("input", "recent"), ("N", "F"))
QUADRATIC = Term("quadratic", ("recent", "recent"), ("Q", "K"))
CUBIC = Term("cubic", ("recent", "recent", "recent"), ("G", "L"))
CONSTANT = Term("constant", (), ("constant", "output_constant"))
TERMS = (LINEAR, INPUT, BILINEAR, QUADRATIC, CUBIC, CONSTANT)

OPERATORS = tuple(name for term in TERMS for name in term.operators)

STRUCTURES = {
    "linear": (LINEAR, INPUT),
    "bilinear": (LINEAR, INPUT, BILINEAR),
    "quadratic": (LINEAR, INPUT, QUADRATIC),
    "quadratic-bilinear": (LINEAR, INPUT, BILINEAR, QUADRATIC),
    "cubic": (LINEAR, INPUT, BILINEAR, QUADRATIC, CUBIC),
}


def terms_of(structure: str, inputs: int, *, constant: bool = False) -> tuple[Term, ...]:
    terms = STRUCTURES[checks.one_of("structure", structure, STRUCTURES)]
    if not inputs and "bilinear" in structure:
        simpler = "quadratic" if QUADRATIC in terms else "linear"
        raise BigDMDError(
            f"The {structure} structure needs inputs, and these data have none. Give inputs, or fit {simpler!r}."
        )
    return tuple(term for term in terms if inputs or "input" not in term.parts) + ((CONSTANT,) if constant else ())


def is_linear(terms: Sequence[Term]) -> bool:
    return all(len(term.parts) <= 1 for term in terms)


def width_of(terms: Sequence[Term], sizes: Sizes, *, distinct: bool = True) -> int:
    return (1 + sizes.features) * sum(term.width(sizes, distinct=distinct) for term in terms)


def term_of_each(terms: Sequence[Term], sizes: Sizes) -> np.ndarray:
    """For each product, the index of its term."""
    return np.tile(np.repeat(np.arange(len(terms)), [term.width(sizes) for term in terms]), 1 + sizes.features)


def factors_of(terms: Sequence[Term], sizes: Sizes) -> np.ndarray:
    """(degree, products): the indices into w that each product multiplies. Lower terms start with w[0], which is 1."""
    degree = max(2, *(len(term.parts) for term in terms))
    factors = np.hstack([np.pad(term.factors(sizes), ((degree - len(term.parts), 0), (0, 0))) for term in terms])
    if not sizes.features:
        return factors
    return np.vstack([np.repeat(np.arange(1 + sizes.features), factors.shape[1]), np.tile(factors, 1 + sizes.features)])


def to_operators(coefficients: np.ndarray, terms: Sequence[Term], sizes: Sizes) -> dict[str, np.ndarray]:
    """Split [state rows; output rows] × [the products of `factors_of`] into named operators."""
    operators = {}
    blocks = np.split(coefficients, np.cumsum([term.width(sizes) for term in terms])[:-1], axis=1)
    for term, block in zip(terms, blocks, strict=True):
        for name, rows in zip(term.operators, np.split(block, [sizes.states]), strict=True):
            if len(rows):
                operators[name] = term.unfold(rows, sizes)
    return operators


def with_flat_constants(operators: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The operators as users get them: the constant terms are vectors, where we keep them as columns."""
    return {name: each.ravel() if name in CONSTANT.operators else each for name, each in operators.items()}


def to_coefficients(operators: Mapping[str, np.ndarray], terms: Sequence[Term], sizes: Sizes) -> np.ndarray:
    """Join named operators into one matrix of coefficients. It is the reverse of `to_operators`."""
    stacked = ([operators[name] for name in term.operators if name in operators] for term in terms)
    return np.hstack([term.fold(np.vstack(rows), sizes) for term, rows in zip(terms, stacked, strict=True)])
