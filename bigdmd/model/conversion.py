"""From a discrete model to a continuous one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from bigdmd.errors import BigDMDError, ignoring_warnings, warn
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.terms import is_linear
from bigdmd.runtime.job import Job

# The Euler form may differ by so much without a warning, over a run of at most so many steps.
_TOLERATED, _STEPS_COMPARED = 0.05, 1000
_MOST_WORK = 2**24


def euler_form(model: ReducedModel) -> ReducedModel:
    """The differential equation whose explicit Euler step is this model. It warns if their runs differ much."""
    converted = _continuous(model, _euler_operators(model), lambda values: values - 1)
    departure, steps = _departure(model, converted)
    if departure > _TOLERATED:
        remedy = "method='exact' has no such error" if is_linear(model.terms) else "Fit with continuous=True instead"
        how = "blows up" if departure == np.inf else f"departs from the discrete model by {departure:.0%}"
        warn(
            f"The Euler form {how} over {steps:,} steps. It is the system's own equation only if the data came from "
            f"explicit Euler steps of this dt. {remedy}."
        )
    return converted


def _euler_operators(model: ReducedModel) -> dict[str, np.ndarray]:
    operators = {name: operator.copy() for name, operator in model.operators.items()}
    operators["A"] -= np.eye(model.rank)
    for term in model.terms:
        operators[term.operators[0]] /= model.dt
    return operators


def _departure(discrete: ReducedModel, continuous: ReducedModel) -> tuple[float, int]:
    """The relative difference between a run of each model, and the steps over which it was measured.

    Both start from the first training state, under a steady input from the training range.
    """
    envelope, start = discrete.training.envelope, discrete.training.start[:, None]
    steps = min(discrete.training.steps, _STEPS_COMPARED, max(16, _MOST_WORK // discrete.polynomial()[0].size))
    push = (0.25 * envelope.low + 0.75 * envelope.high)[0, : envelope.inputs]
    job, drive = Job(local=True), np.tile(push[:, None], steps)
    wanted = discrete.frame.newest(discrete.paths(start, [drive], job)[0].reduced)
    steps = wanted.shape[1] - 1
    found = continuous.paths(start, [drive[:, :steps]], job)[0]
    if found.failed_at is not None:
        return np.inf, steps
    difference = np.linalg.norm(discrete.frame.newest(found.reduced) - wanted)
    return float(difference / (np.linalg.norm(wanted) or 1)), steps


def exact_form(model: ReducedModel) -> ReducedModel:
    """The differential equation whose runs under held inputs pass through those of a linear discrete model."""
    if not is_linear(model.terms):
        raise BigDMDError(
            f"method='exact' is for linear models, and this one is {model.structure}. Fit with continuous=True instead."
        )
    if len(impossible := eigenvalues_with_no_logarithm(model.operators["A"])):
        raise BigDMDError(
            f"No differential equation gives this model: its eigenvalue {impossible[0].real:.3g} has no real "
            "logarithm. Fit with a lower rank, or without delays and with continuous=True."
        )
    correction, operators = from_euler_to_exact(model.operators["A"]), _euler_operators(model)
    for term in model.terms:
        operators[term.operators[0]] = correction @ operators[term.operators[0]]
    return _continuous(model, operators, np.log)


def eigenvalues_with_no_logarithm(matrix: np.ndarray) -> np.ndarray:
    """Those that are zero or, in a real matrix, negative."""
    values = np.linalg.eigvals(matrix)
    negative = (values.real < 0) & (values.imag == 0) & np.isrealobj(matrix)
    return values[negative | (np.abs(values) < 1e-12)]


def from_euler_to_exact(matrix: np.ndarray) -> np.ndarray:
    """log(A) (A − I)⁻¹, which turns the operators of a linear model's Euler form into those of its exact form.

    It is a block of the logarithm of [[A, I], [0, I]], which an eigenvalue of 1 does no harm.
    """
    from scipy.linalg import logm

    unit = np.eye(len(matrix))
    with ignoring_warnings(message=".*logm"):  # SciPy's estimate of the error is absolute
        block = logm(np.block([[matrix, unit], [0 * unit, unit]]))[: len(matrix), len(matrix) :]
    return np.asarray(block.real if np.isrealobj(matrix) else block)


def _continuous(
    model: ReducedModel, operators: dict[str, np.ndarray], times_dt: Callable[[np.ndarray], np.ndarray]
) -> ReducedModel:
    """The model as a continuous one with these operators. `times_dt` maps its eigenvalues to the new ones times dt."""
    training = model.training
    if (modes := training.modes) is not None:
        training = dataclasses.replace(training, modes=modes._replace(values=times_dt(modes.values) / model.dt))
    return dataclasses.replace(model, operators=operators, training=training, continuous=True, held_out=None)
