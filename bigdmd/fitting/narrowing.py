"""Bringing a stack of delays down to a few states, as subspace identification does."""

from __future__ import annotations

import dataclasses

import numpy as np

from bigdmd.fitting.penalty import Penalty, count_above
from bigdmd.fitting.regression import Regression
from bigdmd.linalg.factorisation.householder import dense_svd
from bigdmd.linalg.factorisation.reductions import stack_triangles
from bigdmd.linalg.matrix import adjoint
from bigdmd.model.delays import Delays
from bigdmd.model.form import Form
from bigdmd.model.terms import INPUT


class Narrowing:
    """Finds the combinations of a stack of delays that matter most to the forecasts of a linear `form`.

    They are the singular vectors of its forecasts over as many steps as it has delays, with the singular `values`.
    """

    def __init__(self, regression: Regression, form: Form, penalty: Penalty) -> None:
        assert form.delays is not None
        self.wide, self.form, self.delays = regression, form, form.delays
        products, size = regression.sample(form)[0].T, form.sizes.states
        self._stack, self._ones = products[:, :size], products[:, -1:] * form.constant
        transition = dataclasses.replace(regression, stable=False).solve(form, [penalty]).linear_part
        forecasts = [np.eye(form.coordinates, size)]
        for _ in range(self.delays.count):
            forecasts.append(forecasts[-1] @ transition)
        ahead = np.vstack(forecasts) / np.sqrt(len(forecasts))
        vectors, values, _ = dense_svd(ahead @ self._stack.T)
        self.values = values[: count_above(values, regression.cut.tolerance or regression.cut.without_ridge)]
        self._encoder = adjoint(vectors[:, : len(self.values)]) @ ahead

    def to(self, rank: int) -> Delays:
        """The delays with an encoder to `rank` states, which are shifted so that the readout needs no constant."""
        encoder, newest = self._encoder[:rank], self._stack[:, : self.delays.coordinates]
        fitted = np.linalg.lstsq(np.hstack([self._stack @ encoder.T, self._ones]), newest)[0].T
        shift = np.linalg.lstsq(fitted[:, :-1], fitted[:, -1], rcond=1e-3)[0]
        return dataclasses.replace(self.delays, encoder=np.column_stack([encoder, shift]), readout=fitted[:, :-1])

    def regression(self, narrowed: Form) -> Regression:
        """The regression of a linear form on the narrowed states. It follows from the stack's, without a pass."""
        assert narrowed.delays is not None and narrowed.delays.encoder is not None
        form, encoder = self.form, narrowed.delays.encoder
        products, targets = self.wide.sample(form)
        inputs, ones = products[form.columns_of(INPUT)], self._ones.T
        stack, newest = self._stack.T, self._stack.T[: form.moved]
        following = np.vstack([targets[: form.moved], newest, self.delays.gains[:, None] * inputs, stack[form.moved :]])
        before, after = (encoder @ np.vstack([each[: len(stack)], ones]) for each in (stack, following))
        omega = np.vstack([before, products[len(stack) :]]) * self.wide.units.row_factors(narrowed)[:, None]
        factor = stack_triangles([np.vstack([omega, after, targets[form.moved :]]).T])
        return dataclasses.replace(self.wide, form=narrowed, factor=factor)
