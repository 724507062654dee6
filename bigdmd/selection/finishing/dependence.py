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
        model, regression = solved.model, solved.lift.regressions[None]
        assert model.training.misfit is not None
        values, steps = model.report.state_singular_values, regression.steps
        size = min(int(np.sum(values > values[0] / tuning.FAR**3)), steps // tuning.FOLDS, tuning.QUICK_LIFT)
        form = choice.fitter.form(choice.candidate.spec._replace(size=solved.dynamics.form.coordinates))
        products = regression.sample(form)[0].T[:, ~form.is_parametric]
        form = form.with_lift(None)
        # An input that acts at once is of a later sample than the state, and so is not its feedback.
        states = form.newest(products[:, form.columns_of(LINEAR)])[:, : 0 if model.feedthrough else size]
        inputs, constant = products[:, form.columns_of(INPUT)], products[:, form.columns_of(CONSTANT)]
        misfit = form.newest(model.training.misfit.T)
        changes = choice.fitter.lifter.series.input_moments[1] * math.sqrt(steps)
        varies = changes > 1e-9 * np.linalg.norm(inputs, axis=0)
        columns = np.hstack([states, constant, inputs])

        def shares(combinations: np.ndarray) -> np.ndarray:
            return np.asarray(np.linalg.norm(combinations, axis=0) / np.where(varies, changes, 1))

        def are_noise(weights: np.ndarray) -> np.ndarray:
            """Whether these combinations of the columns are no larger than noise on the states would make them."""
            noise = shares(misfit[:, : states.shape[1]] @ weights[: states.shape[1]])
            limits = np.clip(tuning.HARDLY_GROWN * noise, tuning.ACCURATE / tuning.FAR, tuning.FOLLOWING)
            return np.asarray(varies & (shares(columns @ weights) <= limits))

        count = inputs.shape[1]
        weights = np.vstack([-np.linalg.lstsq(columns[:, :-count], inputs)[0], np.eye(count)])
        self.beside_the_state, self.follow_the_state = shares(columns @ weights), are_noise(weights)
        if count == 1:
            self.follow_each_other = np.zeros(1, bool)
            return
        # If an input moved freely, the doubt about its effect would be the one-step error over this evidence.
        signals = columns[:, states.shape[1] :]
        evidence = shares(signals @ _residual_weights(signals)[:, -count:]) * math.sqrt(steps)
        is_slight = varies & (evidence < min(1, tuning.FAR**3 * norm(misfit) / norm(values)))
        is_tied = is_slight | are_noise(_residual_weights(columns)[:, -count:])
        self.follow_each_other = is_tied & ~self.follow_the_state


def _residual_weights(columns: np.ndarray) -> np.ndarray:
    """W such that each column of `columns @ W` is what is left of that column after a regression on all the others."""
    sizes = np.linalg.norm(columns, axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    inverse = np.linalg.pinv(np.vstack([columns / sizes, _RIDGE * np.eye(len(sizes))])) / sizes[:, None]
    inverse_gram = inverse @ adjoint(inverse)
    return np.asarray(inverse_gram / np.diag(inverse_gram))
