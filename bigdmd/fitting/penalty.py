"""How a regression is regularised: the ridge with its prior and weights, and the cut of Ω's singular values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bigdmd.model.form import Form
from bigdmd.model.terms import CONSTANT, CUBIC, QUADRATIC, Term


class Penalty(NamedTuple):
    """A ridge, the prior toward which it draws A, and a weight for each block of Ω.

    A block with weight w is divided by w before the SVD, so the ridge holds its operator w times harder.
    Outputs that are far noisier than the states take the `output_ridge` if it is firmer; "auto" suits each one's noise.
    """

    ridge: float = 0.0
    prior: str = "zero"
    quadratic_weight: float = 1.0
    bilinear_weight: float = 1.0
    input_weight: float = 1.0
    parameter_weight: float = 1.0
    output_ridge: float | str = 0.0

    def replace(self, **changes: Any) -> Penalty:
        return self._replace(**changes)

    @property
    def weights(self) -> Penalty:
        """A copy without the ridges and the prior. Penalties with the same weights share one SVD."""
        return self.replace(ridge=0.0, prior="zero", output_ridge=0.0)

    def reported(self) -> dict[str, Any]:
        """The fields that a report has. It lists the `output_ridge` among its choices, and only if that acts."""
        return {name: value for name, value in self._asdict().items() if name != "output_ridge"}

    def weight(self, term: Term) -> float:
        """The weight of a term's block. The constant counts as an input, and cubes get the quadratic weight squared."""
        if term is CUBIC:
            return self.quadratic_weight**2
        return float(getattr(self, "input_weight" if term is CONSTANT else f"{term.name}_weight", 1.0))

    def row_weights(self, form: Form) -> np.ndarray:
        """The weight of each of a form's products."""
        weights = np.array([self.weight(term) for term in form.terms])[form.term_of_each]
        of_features = np.where(form.is_parametric, self.parameter_weight, 1)
        if form.delays is None:
            return np.asarray(weights * of_features)
        weights[form.columns_of(CUBIC)] = self.quadratic_weight  # a stack has no units
        if form.sizes.driven:  # the products of an input and a state are among the quadratic ones
            is_state = np.isin(form.factors, form.sizes.span("state").start + form.delays.state_rows)
            weights[form.columns_of(QUADRATIC) & (is_state.sum(axis=0) == 1)] = self.bilinear_weight
        return np.asarray(weights * of_features)


@dataclass(frozen=True)
class Cut:
    """Where the singular values of Ω are cut: at `rank`, or at the relative `tolerance`, if one is given.

    Otherwise a fit with a ridge keeps all above the data's `rounding`, and one without keeps those above
    `without_ridge`.
    """

    rounding: float
    without_ridge: float
    tolerance: float | None = None
    rank: int | None = None

    def count(self, values: np.ndarray, ridge: float) -> int:
        if self.rank is not None:
            return min(self.rank, len(values))
        usual = self.rounding if ridge else self.without_ridge
        return count_above(values, usual if self.tolerance is None else self.tolerance)


def count_above(values: np.ndarray, tolerance: float) -> int:
    return int(np.count_nonzero(values > tolerance * values[:1]))
