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
