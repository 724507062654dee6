"""Minimising the error of simulation: Levenberg-Marquardt over windows of the data, by multiple shooting."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from bigdmd.fitting import gauss_newton
from bigdmd.fitting.sensitivity import Sensitivity, remembered_rows
from bigdmd.fitting.shooting_windows import Windows
from bigdmd.linalg.factorisation.householder import dense_svd, norm, orthonormal_rows
from bigdmd.linalg.factorisation.reductions import stack_triangles
from bigdmd.linalg.matrix import adjoint, working_dtype
from bigdmd.model.dynamics import Dynamics
from bigdmd.model.form import Form
from bigdmd.model.stepping import RungeKutta, new_history, products_of
from bigdmd.runtime.threads import stop_if_cancelled

# The values that a batch of runs may hold, and all the runs of a large model.
_BATCH_VALUES, HELD_VALUES = 2**20, 2**22
# The first damping, and by what it falls. The cautious one starts as firm as the ridge, for a descent that may overfit.
_BOLD, _CAUTIOUS = (1e-3, 10.0), (1.0, 2.5)
_LEAST_DAMPING, _TRIES = 1e-14, 8
# A part of a Jacobian has at least so many steps, or adding it to the normal equations would cost more than making it.
_FEWEST_STEPS = 32
_RESOLVED = 1e-9
_MOST_SUBSTEPS = 32
# What NumPy spends on any small product, and Python on a turn of the loop over the steps, in multiplications.
_OVERHEAD, _LOOP_OVERHEAD = 200, 50_000
# A window that strays so many times further than the data reach would drown the others.
_ASTRAY = 10


def run_windows(form: Form, coefficients: np.ndarray, windows: Windows, substeps: int, compile_: bool) -> np.ndarray:
    """Simulate a model along each window. Returns the history of w, as (runs, steps × substeps + 1, width)."""
    dtype = working_dtype(coefficients.dtype, windows.start.dtype, windows.inputs.dtype, windows.states.dtype)
    inputs = np.repeat(windows.inputs, substeps, axis=1)
    history = new_history(windows.start[None], inputs, len(coefficients) - form.sizes.states, dtype)
    short = form if form.dt is None else dataclasses.replace(form, dt=form.dt / substeps)
    stepper = Dynamics(short, coefficients[None]).stepper(compile_=compile_)
    if isinstance(stepper, RungeKutta):
        stepper.durations = windows.substep_durations(substeps)
    stepper.advance(history)
    history[0, :, 1:][~np.repeat(windows.valid[:, 1:], substeps, axis=1)] = 0
    return history[0]


def errors_of(form: Form, history: np.ndarray, windows: Windows) -> np.ndarray:
    """The data minus the simulated `history`, at each snapshot of the windows."""
    states, substeps = form.sizes.span("state"), (history.shape[1] - 1) // windows.inputs.shape[1]
    with np.errstate(all="ignore"):
        predicted = form.newest(history[:, ::substeps, states.start : states.stop])
        if (seen := windows.observations) is not None:
            return np.asarray(seen.states - seen.of(predicted))
        return np.asarray((windows.states - predicted) * windows.valid[..., None])


def substeps_for(form: Form, coefficients: np.ndarray, single_steps: Windows) -> int:
    """The fewest Runge-Kutta substeps whose error is negligible beside the model's own, or the change in a step."""
    if form.dt is None:
        return 1

    def missed(substeps: int) -> np.ndarray:
        return errors_of(form, run_windows(form, coefficients, single_steps, substeps, False), single_steps)

    substeps, coarse, change = 1, missed(1), norm(np.diff(single_steps.states, axis=1))
    while substeps < _MOST_SUBSTEPS:
        fine = missed(2 * substeps)
        with np.errstate(all="ignore"):
            if np.linalg.norm(fine - coarse) <= max(1e-3 * np.linalg.norm(fine), 1e-7 * change):
                break
        substeps, coarse = 2 * substeps, fine
    return substeps


def whitened_directions(form: Form, single_steps: Windows, stiffness: np.ndarray, free: np.ndarray) -> np.ndarray:
    """(products, directions): changes of the `free` coefficients that each move the one-step predictions alike.

    A `stiffness`, which is a ridge for each step, counts as data. With fewer steps than products, the directions are
    only those that the steps span, so the work grows with the square of the lesser number.
    """
    w = np.hstack([np.ones((len(single_steps.start), 1)), single_steps.inputs[:, 0], single_steps.start])
    factors, ridge = form.factors[:, free], stiffness[free] * math.sqrt(len(w))
    factor, count = np.zeros((0, len(ridge))), max(1, _BATCH_VALUES // form.factors.shape[1])
    for first in range(0, len(w), count):
        factor = stack_triangles([factor, products_of(w[first : first + count], factors)])
    sizes = np.maximum(np.hypot(np.linalg.norm(factor, axis=0), ridge), 1e-150)
    factor, ridge = factor / sizes, ridge / sizes
    span = adjoint(orthonormal_rows(factor)) if len(factor) < len(ridge) else np.eye(len(ridge))
    _, values, right = dense_svd(stack_triangles([factor @ span, ridge[:, None] * span]))
    kept = values > _RESOLVED * values[0]
    directions = np.zeros((len(free), kept.sum()), right.dtype)
    directions[free] = span @ adjoint(right[kept]) / values[kept] / sizes[:, None]
    return directions


def _are_matrices_worth_it(dense: float, sparse: float) -> bool:
    """The normal equations give a better step than conjugate gradients, so they may cost up to twice as much."""
    return dense < 2 * sparse


class Descent:
    """The Levenberg-Marquardt iteration for one model. With `free_starts`, each window's first state is fitted too."""

    def __init__(
        self, form: Form, coefficients: np.ndarray, directions: np.ndarray, *, free_starts: bool, compile_: bool
    ) -> None:
        self.form, self.coefficients, self.directions = form, coefficients, directions
        self.free_starts, self.compile_, self.substeps = free_starts, compile_, 1
        self.first_damping, self.easing = _BOLD if free_starts else _CAUTIOUS
        self.unknowns, self.rows = form.moved * directions.shape[1], remembered_rows(form).ravel()

    def begin(self, windows: Windows) -> bool:
        """Start a stage on those windows in which the model stays near the data. False if it strays in most."""
        with np.errstate(all="ignore"):
            worst = np.abs(errors_of(self.form, self._run(self.coefficients, windows), windows)).max(axis=(1, 2))
        near = worst <= _ASTRAY * np.abs(windows.states).max()
        if near.sum() < len(near) / 2:
            return False
        self.windows, self.damping = windows.only(near), self.first_damping
        self.error = self._error(self.coefficients, self.windows)
        return True

    def _run(self, coefficients: np.ndarray, windows: Windows) -> np.ndarray:
        return run_windows(self.form, coefficients, windows, self.substeps, self.compile_)

    def _batches(self, windows: Windows, in_a_run: int) -> Iterator[Windows]:
        """The windows, as many at a time as there is room for if each takes so many values."""
        count = max(1, _BATCH_VALUES // in_a_run)
        return (windows.only(slice(first, first + count)) for first in range(0, len(windows.start), count))

    def _error(self, coefficients: np.ndarray, windows: Windows) -> float:
        """The norm of the simulation's error, relative to that of the data."""
        with np.errstate(all="ignore"):
            parts = self._batches(windows, self.substeps * windows.valid.shape[1] * self.form.sizes.states)
            errors = (errors_of(self.form, self._run(coefficients, part), part) for part in parts)
            missed = math.hypot(*map(np.linalg.norm, errors))
        return missed / (norm(windows.states) or 1) if math.isfinite(missed) else math.inf

    def _linearised(self, windows: Windows) -> tuple[Sensitivity, np.ndarray]:
        history = self._run(self.coefficients, windows)
        uneven = windows.substep_durations(self.substeps), windows.observations
        sensitivity = Sensitivity(self.form, self.coefficients, self.directions, history, windows.valid, *uneven)
        return sensitivity, errors_of(self.form, history, windows)

    def _costs(self, runs: float) -> tuple[float, float]:
        """The multiplications of an iteration for each step of so many runs: by the normal equations, and without."""
        one_push, looping = self.form.moved * len(self.rows), _LOOP_OVERHEAD / runs
        shared = 40 * self.substeps * (one_push + _OVERHEAD)
        dense = self.unknowns * (self.form.coordinates * self.unknowns / 2 + 8 * (one_push + 8 * self.substeps))
        one_sweep = self.substeps * (self.unknowns + 10 * (one_push + _OVERHEAD)) + looping
        return shared + dense + looping, shared + 2 * gauss_newton.ITERATIONS * one_sweep

    @property
    def _prefers_matrices(self) -> bool:
        """Whether to form the normal equations for the present windows."""
        return _are_matrices_worth_it(*self._costs(len(self.windows.start)))

    @property
    def work(self) -> float:
        """The multiplications of an iteration for each step, if many runs share the loop."""
        dense, sparse = self._costs(math.inf)
        return dense if _are_matrices_worth_it(dense, sparse) else sparse

    def _equations(self) -> gauss_newton.NormalEquations | gauss_newton.ConjugateGradients:
        windows, moved, own = self.windows, self.form.moved, len(self.rows) * self.free_starts
        runs, snapshots = windows.valid.shape
        slopes = 0 if self.form.dt is None or not self.form.nonlinear_width else 6 * moved**2  # and what they make
        # A run holds its products and slopes throughout, but its Jacobian only for some steps at a time.
        throughout = self.substeps * snapshots * (self.form.factors.shape[1] + slopes)
        if windows.observations is not None:  # the rows that are to be interpolated to uneven stamps
            throughout += snapshots * self.form.coordinates * (self.unknowns + own)
        in_a_step, fewest_steps = moved * (self.unknowns + own), min(snapshots, _FEWEST_STEPS)
        carried_over = 2 * len(self.rows) // moved  # the steps that a part begins with, and their copy
        in_a_run = throughout + (fewest_steps + carried_over) * in_a_step
        held = max(in_a_run, runs * own * self.unknowns, self.unknowns**2)
        if not self.unknowns or (self._prefers_matrices and held <= HELD_VALUES):
            together = min(runs, max(1, _BATCH_VALUES // in_a_run))
            batches = map(self._linearised, self._batches(windows, in_a_run))
            most_steps = max(fewest_steps, _BATCH_VALUES // (2 * together * in_a_step or 1))
            return gauss_newton.NormalEquations(batches, self.free_starts, most_steps)
        return gauss_newton.ConjugateGradients(*self._linearised(windows), self.free_starts)

    def step(self) -> float:
        """One iteration. Returns the share of the error that it took off."""
        stop_if_cancelled()
        with np.errstate(all="ignore"):
            equations = self._equations()
        for _ in range(_TRIES):
            with np.errstate(all="ignore"):
                try:
                    change, starts = equations.step(self.damping)
                except np.linalg.LinAlgError:
                    return 0.0
            coefficients = self.coefficients.astype(np.result_type(self.coefficients, change))
            coefficients[: self.form.moved] += change @ self.directions.T
            windows = self.windows
            if self.free_starts:
                windows = windows._replace(start=windows.start.astype(np.result_type(windows.start, starts)))
                windows.start[:, self.rows] += starts
            if (error := self._error(coefficients, windows)) < self.error:
                gain = 1 - error / self.error
                self.damping = max(self.damping / self.easing, _LEAST_DAMPING)
                self.coefficients, self.windows, self.error = coefficients, windows, error
                return gain
            self.damping *= 10
        return 0.0

    def with_outputs_refitted(self) -> np.ndarray:
        """The coefficients, with those of the outputs fitted to the simulated states.

        An output keeps its own if the gain is no more than fitting its noise would bring.
        """
        rank, size = self.form.sizes.states, self.directions.shape[1]
        if len(self.coefficients) == rank:
            return self.coefficients
        factor = 1e-3 * np.eye(size, size + len(self.coefficients) - rank)
        in_a_run = self.substeps * self.windows.valid.shape[1] * self.form.factors.shape[1]
        for part in self._batches(self.windows, in_a_run):
            w = self._run(self.coefficients, part)[:, : -1 : self.substeps][part.valid[:, 1:]]
            products = products_of(w, self.form.factors)
            missed = part.outputs[part.valid[:, 1:]] - products @ self.coefficients[rank:].T
            factor = stack_triangles([factor, np.hstack([products @ self.directions, missed])])
        gained, left = (np.sum(np.abs(rows[:, size:]) ** 2, axis=0) for rows in np.split(factor, [size]))
        steps = int(self.windows.valid[:, 1:].sum())
        is_gain = gained * (steps - size) > math.log(steps) * size * left if steps > size else True
        change = (self.directions @ np.linalg.solve(factor[:size, :size], factor[:size, size:] * is_gain)).T
        return np.vstack([self.coefficients[:rank], self.coefficients[rank:] + change])


def with_best_starts(form: Form, coefficients: np.ndarray, windows: Windows) -> Windows:
    """The windows with their starts fitted, so that the model follows them as well as it can."""
    descent = Descent(form, coefficients, np.zeros((form.factors.shape[1], 0)), free_starts=True, compile_=False)
    if not descent.begin(windows):
        return windows
    for _ in range(20):
        if descent.step() < 1e-3:
            break
    return descent.windows
