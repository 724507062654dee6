"""Finding the inputs that did not vary freely in training, but followed the state or each other."""

from __future__ import annotations

import math

import numpy as np

from bigdmd.linalg.factorisation.householder import norm
from bigdmd.linalg.matrix import adjoint
from bigdmd.model.terms import CONSTANT, INPUT, LINEAR
from bigdmd.selection import tuning
from bigdmd.selection.finishing.solving import Solved
from bigdmd.selection.searching.choice import Choice

_RIDGE = math.sqrt(np.finfo(float).eps)


class Dependence:
    """Regresses each input on the state's leading coordinates, and on the other inputs.

    `beside_the_state` is the share of each input's changes that the state does not explain. The masks
    `follow_the_state` and `follow_each_other` mark the inputs whose effect the data cannot show for that reason.
    """

    def __init__(self, solved: Solved, choice: Choice) -> None:
        self._steps, self._misfit = solved.lift.regressions[None].steps, solved.state_misfit
        self._states, constant, self._inputs = _regressors(solved, choice)
        self._columns = np.hstack([self._states, constant, self._inputs])
        self._relative_misfit = norm(self._misfit) / norm(solved.model.report.state_singular_values)
        self._changes = choice.fitter.lifter.series.input_moments[1] * math.sqrt(self._steps)
        self._varies = self._changes > 1e-9 * np.linalg.norm(self._inputs, axis=0)

        less_the_state = self._weights_without_the_state()
        self.beside_the_state = self._shares(self._columns @ less_the_state)
        self.follow_the_state = self._are_noise(less_the_state)
        self.follow_each_other = self._are_tied() & ~self.follow_the_state

    def _weights_without_the_state(self) -> np.ndarray:
        """The combinations of the columns that leave each input less its regression on the state and the constant."""
        count = self._inputs.shape[1]
        gains = np.linalg.lstsq(self._columns[:, :-count], self._inputs)[0]
        return np.vstack([-gains, np.eye(count)])

    def _are_tied(self) -> np.ndarray:
        """Whether too little of each input is left beside the other inputs, or beside those and the state."""
        count = self._inputs.shape[1]
        if count == 1:
            return np.zeros(1, bool)
        signals = self._columns[:, self._states.shape[1] :]
        # If an input moved freely, the doubt about its effect would be the one-step error over this evidence.
        evidence = self._shares(signals @ _residual_weights(signals)[:, -count:]) * math.sqrt(self._steps)
        is_slight = self._varies & (evidence < min(1, tuning.FAR**3 * self._relative_misfit))
        return np.asarray(is_slight | self._are_noise(_residual_weights(self._columns)[:, -count:]))

    def _shares(self, signals: np.ndarray) -> np.ndarray:
        """The size of a signal for each input, over that input's changes."""
        return np.asarray(np.linalg.norm(signals, axis=0) / np.where(self._varies, self._changes, 1))

    def _are_noise(self, weights: np.ndarray) -> np.ndarray:
        """Whether these combinations of the columns are no larger than noise on the states would make them."""
        size = self._states.shape[1]
        noise = self._shares(self._misfit[:, :size] @ weights[:size])
        limits = np.clip(tuning.HARDLY_GROWN * noise, tuning.ACCURATE / tuning.FAR, tuning.FOLLOWING)
        return np.asarray(self._varies & (self._shares(self._columns @ weights) <= limits))


def _regressors(solved: Solved, choice: Choice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The state's leading coordinates, the constant and the inputs, on a few rows that stand for all the steps."""
    regression, values = solved.lift.regressions[None], solved.model.report.state_singular_values
    size = min(int(np.sum(values > values[0] / tuning.FAR**3)), regression.steps // tuning.FOLDS, tuning.QUICK_LIFT)
    if solved.model.feedthrough:  # the input is then of a later sample than the state, and so is not its feedback
        size = 0
    form = choice.fitter.form(choice.candidate.spec._replace(size=solved.dynamics.form.coordinates))
    products = regression.sample(form)[0].T[:, ~form.is_parametric]
    form = form.with_lift(None)
    states, constant, inputs = (products[:, form.columns_of(term)] for term in (LINEAR, CONSTANT, INPUT))
    return form.newest(states)[:, :size], constant, inputs


def _residual_weights(columns: np.ndarray) -> np.ndarray:
    """W such that each column of `columns @ W` is what is left of that column after a regression on all the others."""
    sizes = np.linalg.norm(columns, axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    inverse = np.linalg.pinv(np.vstack([columns / sizes, _RIDGE * np.eye(len(sizes))])) / sizes[:, None]
    inverse_gram = inverse @ adjoint(inverse)
    return np.asarray(inverse_gram / np.diag(inverse_gram))
