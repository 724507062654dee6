"""A model's form together with its coefficients, ready to be stepped."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from bigdmd.model.form import Form
from bigdmd.model.hold import Hold
from bigdmd.model.stability import stabilised
from bigdmd.model.stepping import RungeKutta, Stepper


@dataclass(frozen=True, eq=False)
class Dynamics:
    """One or more models of the same form. `coefficients` is (models, state rows + output rows, products).

    A continuous form takes each step in so many `substeps`.
    """

    form: Form
    coefficients: np.ndarray
    substeps: int = 1
    hold: Hold | None = None

    @property
    def linear_part(self) -> np.ndarray:
        """The operator A of the first model."""
        rank = self.form.sizes.states
        return self.coefficients[0, :rank, :rank]

    def linear_part_under(self, inputs: np.ndarray) -> np.ndarray:
        """The first model's Jacobian at z = 0 under steady inputs. For zero inputs that is A."""
        sizes, factors = self.form.sizes, self.form.factors
        first_state = sizes.span("state").start
        has_one_state = np.sum(factors >= first_state, axis=0) == 1
        factors, coefficients = factors[:, has_one_state], self.coefficients[0, : sizes.states][:, has_one_state]
        w = np.concatenate([[1], np.zeros(sizes.features), inputs, np.ones(sizes.states)])
        states = np.eye(sizes.states)[factors.max(axis=0) - first_state]
        return np.asarray(coefficients * w[factors].prod(axis=0) @ states)

    def blocks(self) -> list[np.ndarray]:
        """The first model's coefficients in blocks: those that no parameter multiplies, then those of each feature."""
        return np.hsplit(self.coefficients[0], 1 + self.form.sizes.features)

    def at(self, values: np.ndarray) -> Dynamics:
        """The first model at one value of the parameters, if it has any."""
        if self.form.lift is None:
            return self
        coefficients = np.tensordot(np.append(1, self.form.lift.features(values)), self.blocks(), 1)
        return dataclasses.replace(self, form=self.form.with_lift(None), coefficients=coefficients[None])

    def stepper(self, *, compile_: bool = False) -> Stepper:
        form = self.form
        if form.dt is None:
            return Stepper(self.coefficients, form.factors, form.sizes, compile_=compile_, hold=self.hold)
        return RungeKutta(
            self.coefficients, form.factors, form.sizes, form.dt, self.substeps, compile_=compile_, hold=self.hold
        )

    def stabilised(self) -> Dynamics:
        """The same models, with each A changed so that none of its modes grows."""
        coefficients, rank = self.coefficients.copy(), self.form.sizes.states
        for model in coefficients:
            model[:rank, :rank] = stabilised(model[:rank, :rank], self.form.dt)
        return dataclasses.replace(self, coefficients=coefficients)
