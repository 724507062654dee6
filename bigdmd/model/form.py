"""A model's shape, without its numbers."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from bigdmd.model.delays import Delays
from bigdmd.model.parametric import ParameterLift
from bigdmd.model.terms import BILINEAR, Sizes, Term, factors_of, term_of_each, terms_of, width_of


@dataclass(frozen=True, eq=False)
class Form:
    """Which products of [1; u; z] a model has. Its coefficients are (state rows + output rows, products).

    With a `dt` the model is continuous, and the coefficients give rates of change. With `feedthrough`, a step takes the
    input at its end. With a `lift` of a sweep's parameters, the products come again for each of its features.
    """

    structure: str
    constant: bool
    sizes: Sizes
    delays: Delays | None = None
    dt: float | None = None
    feedthrough: bool = False
    lift: ParameterLift | None = None

    @classmethod
    def with_delays(cls, delays: Delays, structure: str, constant: bool, feedthrough: bool = False) -> Form:
        """The form of a model with delays.

        Its products include those of the remembered inputs. So in a structure whose inputs are multiplied at all, the
        newest input joins them.
        """
        inputs = len(delays.gains)
        driven = bool(inputs) and delays.encoder is None and structure in ("quadratic-bilinear", "cubic")
        return cls(structure, constant, Sizes(inputs, delays.rank, delays.recent, driven), delays, None, feedthrough)

    def with_lift(self, lift: ParameterLift | None) -> Form:
        sizes = self.sizes._replace(features=len(lift.monomials) if lift else 0)
        return dataclasses.replace(self, sizes=sizes, lift=lift)

    @property
    def is_parametric(self) -> np.ndarray:
        """For each product, whether it has a feature of the parameters in it."""
        return np.arange(self.factors.shape[1]) >= self.factors.shape[1] // (1 + self.sizes.features)

    @property
    def terms(self) -> tuple[Term, ...]:
        terms = terms_of(self.structure, self.sizes.inputs, constant=self.constant)
        return tuple(term for term in terms if not (term is BILINEAR and self.sizes.driven))  # Q then holds those

    @property
    def nonlinear_width(self) -> int:
        """How many of the products have two factors or more."""
        return width_of([term for term in self.terms if len(term.parts) > 1], self.sizes)

    @functools.cached_property
    def factors(self) -> np.ndarray:
        return factors_of(self.terms, self.sizes)

    @functools.cached_property
    def term_of_each(self) -> np.ndarray:
        """For each product, the index of its term."""
        return term_of_each(self.terms, self.sizes)

    def columns_of(self, term: Term) -> np.ndarray:
        """For each product, whether it belongs to this term."""
        return np.array([each is term for each in self.terms])[self.term_of_each]

    @property
    def moved(self) -> int:
        """How many rows of z the model predicts. With delays, the others are copied from the step before."""
        return self.sizes.states if self.delays is None else self.delays.moved

    @property
    def unknowns(self) -> int:
        """How many coefficients of the state equation are fitted."""
        return int(self.moved * self.factors.shape[1])

    @property
    def coordinates(self) -> int:
        """How many coordinates in the basis one snapshot has."""
        return self.sizes.states if self.delays is None else self.delays.coordinates

    def newest(self, reduced: np.ndarray) -> np.ndarray:
        """The newest snapshot's coordinates from reduced states, which lie along the last axis."""
        return reduced if self.delays is None else self.delays.newest(reduced)
