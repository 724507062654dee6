"""The differential equation from which a continuous fit starts."""

from __future__ import annotations

import numpy as np

from bigdmd.fitting.shooting import errors_of, run_windows, substeps_for
from bigdmd.fitting.shooting_windows import Windows
from bigdmd.model.conversion import eigenvalues_with_no_logarithm, from_euler_to_exact
from bigdmd.model.form import Form


def first_equation(form: Form, discrete: np.ndarray, single_steps: Windows, *, keeps_inputs: bool) -> np.ndarray:
    """The coefficients of a continuous form, from those of the `discrete` model of one step.

    The equation whose Euler step that is misses fast modes by far. The one that undoes the exponential of A is exact
    for a linear system, but may suit a strongly nonlinear one less. So the one that steps better is taken.
    """
    assert form.dt is not None
    rank = form.sizes.states
    euler, linear_part = discrete.copy(), discrete[:rank, :rank]
    euler[:rank] = (discrete[:rank] - np.eye(rank, discrete.shape[1])) / form.dt
    if keeps_inputs or len(eigenvalues_with_no_logarithm(linear_part)):
        return euler
    exponential = np.vstack([from_euler_to_exact(linear_part) @ euler[:rank], euler[rank:]])

    def error(coefficients: np.ndarray) -> float:
        history = run_windows(form, coefficients, single_steps, substeps_for(form, coefficients, single_steps), False)
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(np.linalg.norm(errors_of(form, history, single_steps)), nan=np.inf))

    return min(euler, exponential, key=error)
