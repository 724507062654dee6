"""A model's errors in single steps from the data, which show what it has failed to learn."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigdmd.fitting.shooting import errors_of, run_windows
from bigdmd.model.dynamics import Dynamics
from bigdmd.selection.scoring.trials import Trial


class OneStep(NamedTuple):
    """Each array has a row for each of the `steps`, which are runs of one step.

    `w` is the model's [1; u; z] before the step, and `changes` is what the data's coordinates do in it.
    """

    steps: Trial
    w: np.ndarray
    changes: np.ndarray
    errors: np.ndarray
    outputs: np.ndarray
    output_errors: np.ndarray

    def correlations(self, lags: range) -> np.ndarray:
        """Of the errors with those so many steps later. The steps must be `in_order`."""
        errors, places = self.errors, self.steps.places[:, -1]
        products = []
        for lag in lags:
            is_that_far = places[lag:] - places[:-lag] == lag  # and not in another run
            products.append(np.vecdot(errors[:-lag], errors[lag:]).real @ is_that_far)
        return np.array(products) / (np.vdot(errors, errors).real or 1)

    @classmethod
    def of(cls, model: Dynamics, steps: Trial) -> OneStep:
        form, windows = model.form, steps.windows(model.form)
        history = run_windows(form, model.coefficients[0], windows, model.substeps, False)
        errors, changes = errors_of(form, history, windows)[:, 1], windows.states[:, 1] - windows.states[:, 0]
        outputs, predicted = windows.outputs[:, 0], history[:, 1, form.sizes.span("state").stop :]
        return cls(steps, history[:, 0], changes, errors, outputs, outputs - predicted)

    @classmethod
    def along(cls, model: Dynamics, runs: Trial) -> OneStep:
        """From as many starts along some runs as there is room for."""
        return cls.of(model, runs.single_steps(model.form.factors.shape[1] * model.substeps))

    @classmethod
    def in_order(cls, model: Dynamics, runs: Trial) -> OneStep:
        """From each step of one run after another, as far as there is room."""
        runs = runs.remembering(model.form.delays.count if model.form.delays else 0)
        most = runs.most_single_steps(model.form.factors.shape[1] * model.substeps)
        which, firsts = (each[:most] for each in np.nonzero(runs.valid))
        return cls.of(model, runs.parts(which, firsts, 1))
