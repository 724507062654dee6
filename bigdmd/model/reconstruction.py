"""A run from some of a model's modes alone."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError, DivergenceError, warn
from bigdmd.model.modal import ModalForm
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.results import Run
from bigdmd.model.simulation import Path
from bigdmd.model.terms import is_linear
from bigdmd.runtime.job import Job


def reconstruction(model: ReducedModel, modes: Any, job: Job) -> Run:
    """The free run of the linear terms from the first training state, with only these modes in it.

    Each mode's coordinate starts at its amplitude, moves by its eigenvalue, and is pushed by its part of the constant.
    """
    modal, operators, steps = model.modal(), model.operators, model.training.steps
    is_real = operators["A"].dtype.kind != "c"
    chosen = _checked_modes(modes, modal, is_real)
    model.require_memory(job, steps, 6)  # complex values, and their copies
    if model.input_names or not is_linear(model.terms):
        warn("Modes belong to A alone, so this run leaves out what inputs and products did in training.")
    duals, values = modal.duals[chosen], modal.values[chosen]
    push = duals @ operators["constant"][:, 0] if "constant" in operators else np.zeros(len(chosen))
    if model.continuous:
        exponents = values * model.dt
        push = push * model.dt * np.divide(np.expm1(exponents), exponents, out=np.ones_like(values), where=values != 0)
        values = np.exp(exponents)
    with np.errstate(all="ignore"):
        powers = values[:, None] ** np.arange(steps + 1)
        coordinates = (duals @ model.training.start)[:, None] * powers
        coordinates[:, 1:] += push[:, None] * np.cumsum(powers[:, :-1], axis=1)
        reduced = modal.vectors[:, chosen] @ coordinates
        reduced = reduced.real if is_real else reduced
        outputs = operators.get("C", np.zeros((0, model.rank))) @ reduced[:, :-1] + operators.get("output_constant", 0)
    frame = dataclasses.replace(model.frame, layout=dataclasses.replace(model.layout, input_names=()))
    run = Run(frame, np.zeros((0, steps)), Path(reduced, outputs, None), None, "it is a sum of modes, not a forecast")
    if not (is_finite := np.isfinite(reduced).all(axis=0)).all():
        step = int(is_finite.argmin())
        raise DivergenceError(f"One of these modes grows past floating point at step {step}. Leave it out.", step, run)
    return run


def _checked_modes(modes: Any, modal: ModalForm, is_real: bool) -> np.ndarray:
    """The user's choice of modes as rising indices, with the conjugate of each if the model is real."""
    count, given = len(modal.values), np.atleast_1d(np.asarray(modes))
    if given.dtype.kind == "b" and given.shape == (count,):
        given = np.flatnonzero(given)
    is_list_of_integers = given.size and given.ndim == 1 and given.dtype.kind in "iu"
    if not (is_list_of_integers and np.all((-count <= given) & (given < count))):
        raise BigDMDError(
            f"modes must be one or more indices into eigs, from 0 to {count - 1}, or a mask of that many, not "
            f"{modes!r}. mode_table() lists them."
        )
    chosen = np.isin(np.arange(count), given % count)
    if is_real:
        oscillating = modal.values[chosen & (modal.values.imag != 0)]
        chosen |= np.isin(modal.values, oscillating.conj())
    return np.flatnonzero(chosen)
