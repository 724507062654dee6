"""The inner loop of a simulation, for one run or many at once."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigdmd.model import compiled
from bigdmd.model.hold import Hold
from bigdmd.model.loop_source import TABLEAU
from bigdmd.model.terms import Sizes
from bigdmd.runtime.job import Job

# A state this many times larger than anything seen in training has blown up.
BLOW_UP = 1e8
# Fewer steps than this take NumPy a small part of the time that loading the compiler does.
_WORTH_COMPILING = 2000
# The compiled loop takes runs one by one. Past this size a matrix product over all of them is faster.
_MOST_COMPILED_COEFFICIENTS, _MANY_RUNS = 2**14, 16
# In NumPy, a held model runs freely for so many steps. Where it left its region, so many are taken again one by one.
_FREE_STEPS, _HELD_STEPS = 256, 16


def may_compile(steps: int, job: Job, held_bytes: float = 0) -> bool:
    """Whether so many steps repay loading the compiler, and it fits in memory beside `held_bytes`.

    If so, its memory is taken from the job's room.
    """
    if steps < _WORTH_COMPILING:
        return False
    if compiled.is_loaded():
        return compiled.is_available()
    return job.claim_here(compiled.LOADED_BYTES, beside=held_bytes) and compiled.is_available()


def new_history(start: np.ndarray, inputs: np.ndarray, outputs: int, dtype: np.dtype) -> np.ndarray:
    """The array that a stepper fills in: (models, runs, steps + 1, rows). Step k has [1; u_k; z_k; y_{k−1}].

    `start` is (models, runs, states) and `inputs` (runs, steps, inputs).
    """
    models, runs, states = start.shape
    _, steps, count = inputs.shape
    history = np.zeros((models, runs, steps + 1, 1 + count + states + outputs), dtype)
    history[..., 0] = 1
    history[:, :, :-1, 1 : 1 + count] = inputs
    history[:, :, 0, 1 + count : 1 + count + states] = start
    return history


class Stepper:
    """Steps some models of one shape. `coefficients` is (models, states + outputs, products)."""

    dt: float | None = None

    def __init__(
        self, coefficients: np.ndarray, factors: np.ndarray, sizes: Sizes, *, compile_: bool, hold: Hold | None = None
    ) -> None:
        self.coefficients, self.factors, self.sizes, self.hold = coefficients, factors, sizes, hold
        self.first_state = sizes.span("state").start
        self.states = slice(self.first_state, self.first_state + sizes.states)
        self._loop = None
        is_real = coefficients.dtype == float and (hold is None or np.isrealobj(hold.whitening))
        if compile_ and is_real:
            self._loop = compiled.CompiledLoop(coefficients, factors, self.states, hold, self.dt)

    def advance(self, history: np.ndarray, models: np.ndarray | None = None) -> None:
        """Fill in a history from its first step. It holds the `models` with these indices, by default all."""
        models = np.arange(len(self.coefficients)) if models is None else models
        if history[:, :, 1:].size:
            with np.errstate(all="ignore"):
                self._advance(history, models)

    def _advance(self, history: np.ndarray, models: np.ndarray) -> None:
        if loop := self._loop_for(history):
            return loop.advance(history, models)
        if self.hold is None:
            return self._advance_freely(history, models)
        step, last = 0, history.shape[2] - 1
        while step < last:
            if (self.hold.distance(history[:, :, step, self.states]) <= 1).all():
                ahead = history[:, :, step : step + _FREE_STEPS + 1]
                self._advance_freely(ahead, models)
                inside = self.hold.distance(ahead[:, :, :-1, self.states]).max(axis=(0, 1)) <= 1
                step += len(inside) if inside.all() else max(1, int(inside.argmin()))
            else:
                self._advance_held(history[:, :, step : step + _HELD_STEPS + 1], models)
                step += _HELD_STEPS
        return None

    def _loop_for(self, history: np.ndarray) -> compiled.CompiledLoop | None:
        """The compiled loop, if it can fill in this history, and faster than NumPy."""
        if self._loop is None or history.dtype != float:
            return None
        is_faster = self._loop.multiplications <= _MOST_COMPILED_COEFFICIENTS or history.shape[1] < _MANY_RUNS
        return self._loop if is_faster else None

    def _advance_freely(self, history: np.ndarray, models: np.ndarray) -> None:
        by_step, columns = np.moveaxis(history, 2, 0), self._columns(models, history.dtype)
        multiply = np.matmul
        if history.shape[:2] == (1, 1):  # with vectors, each call below costs a microsecond less
            by_step, columns, multiply = by_step[:, 0, 0], columns[0], np.dot  # type: ignore[assignment]
        factors = [row for row in self.factors if row.any()]
        # The same space serves every step. On a dask worker, each new array of this size costs a call to the system.
        products, spare = np.empty((2, *by_step.shape[1:-1], self.factors.shape[1]), history.dtype)
        for w, result in zip(by_step[:-1], by_step[1:, ..., self.first_state :], strict=True):
            multiply(products_of(w, factors, products, spare), columns, result)

    def _advance_held(self, history: np.ndarray, models: np.ndarray) -> None:
        columns = self._columns(models, history.dtype)
        for step in range(history.shape[2] - 1):
            history[:, :, step + 1, self.first_state :] = self._held_products(history[:, :, step]) @ columns

    def _columns(self, models: np.ndarray, dtype: np.dtype) -> np.ndarray:
        return self.coefficients[models].astype(dtype, copy=False).transpose(0, 2, 1)

    def _held_products(self, w: np.ndarray) -> np.ndarray:
        if self.hold is not None:
            w = w.copy()
            w[..., self.states] = self.hold.held(w[..., self.states])
        return products_of(w, self.factors)


class RungeKutta(Stepper):
    """Steps continuous models by `dt`, in so many `substeps` of the classical fourth-order rule, holding the input.

    `durations`, (runs, steps), makes each step so many times as long.
    """

    def __init__(
        self,
        coefficients: np.ndarray,
        factors: np.ndarray,
        sizes: Sizes,
        dt: float,
        substeps: int,
        *,
        compile_: bool,
        hold: Hold | None = None,
    ) -> None:
        self.dt: float = dt
        self.substeps = substeps
        self.durations: np.ndarray | None = None
        super().__init__(coefficients, factors, sizes, compile_=compile_, hold=hold)

    def _advance(self, history: np.ndarray, models: np.ndarray) -> None:
        if loop := self._loop_for(history):
            lengths = self.dt / self.substeps * (1 if self.durations is None else self.durations)
            loop.advance(history, models, lengths, self.substeps)
            return
        rates, outputs = np.split(self._columns(models, history.dtype), [self.sizes.states], axis=-1)
        states = self.states
        for step in range(history.shape[2] - 1):
            substep = self.dt / self.substeps * (1 if self.durations is None else self.durations[:, step, None])
            w = history[:, :, step].copy()
            history[:, :, step + 1, states.stop :] = self._held_products(w) @ outputs
            for _ in range(self.substeps):
                start, change = w[..., states].copy(), 0
                for share, onward in TABLEAU:
                    slope = self._held_products(w) @ rates
                    if self.hold is not None:
                        slope += self.hold.pull(w[..., states], self.dt)
                    change = change + share * substep * slope
                    w[..., states] = start + (onward * substep * slope if onward else change)
            history[:, :, step + 1, states] = w[..., states]


def products_of(w: np.ndarray, factors: Any, out: Any = None, spare: Any = None) -> np.ndarray:
    """The products that `factors` names, of the entries along the last axis of w.

    Given `out` for the result, and a `spare` array of the same shape, it makes no new array.
    """
    mode: Any = "raise" if out is None else "clip"  # to check the indices, NumPy would go through a copy of `out`
    products: np.ndarray = w.take(factors[0], -1, out, mode)
    for row in factors[1:]:
        products *= w.take(row, -1, spare, mode)
    return products


def evaluate(coefficients: np.ndarray, factors: np.ndarray, inputs: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The right-hand side [state rows; output rows] at each column of `inputs` and `states`."""
    w = np.vstack([np.ones((1, states.shape[1])), inputs, states]).T
    step = max(1, 2**19 // factors.shape[1])
    blocks = (w[start : start + step] for start in range(0, max(1, len(w)), step))
    return np.hstack([coefficients @ products_of(block, factors).T for block in blocks])
