"""The inner loop of a simulation, for one run or many at once."""

from __future__ import annotations

import numpy as np

from bigdmd.model.terms import Sizes

# A state this many times larger than anything seen in training has blown up.
BLOW_UP = 1e8
STEPS_BETWEEN_CHECKS = 256


def new_history(start: np.ndarray, inputs: np.ndarray, outputs: int, dtype: np.dtype) -> np.ndarray:
    """(steps + 1, …, rows, runs), where step k has the rows [1; u_k; x_k; y_{k−1}].

    `start` is (…, states, runs) and `inputs` (steps, inputs, runs).
    """
    steps, count, _ = inputs.shape
    *models, states, runs = start.shape
    history = np.zeros((steps + 1, *models, 1 + count + states + outputs, runs), dtype)
    history[..., 0, :] = 1
    history[:-1, ..., 1 : 1 + count, :] = inputs.reshape(steps, *[1] * len(models), count, runs)
    history[0, ..., 1 + count : 1 + count + states, :] = start
    return history


def advance(coefficients: np.ndarray, pairs: np.ndarray, sizes: Sizes, history: np.ndarray) -> None:
    """Fill in a history from its first step. `coefficients` is (…, states + outputs, products)."""
    first_state, width = 1 + sizes.inputs, 1 + sizes.inputs + sizes.states
    single = history.ndim == 3 and history.shape[-1] == 1
    # With vectors, each call below costs a microsecond less, and there are three in a step.
    now, results = (part[..., 0] if single else part for part in (history[:-1], history[1:, ..., first_state:, :]))
    product = np.dot if history.ndim == 3 else np.matmul
    coefficients = np.ascontiguousarray(coefficients, history.dtype)
    with np.errstate(all="ignore"):
        if not pairs[0].any():  # every product is 1 × something
            linear = np.zeros((*coefficients.shape[:-1], width), history.dtype)
            linear[..., pairs[1]] = coefficients
            for w, result in zip(now[:, :width] if single else now[..., :width, :], results, strict=True):
                product(linear, w, result)
            return
        axis = 0 if history.ndim == 3 else 1
        factors = now[0].take(pairs, axis)
        left, right = np.moveaxis(factors, axis, 0)
        products, multiply = np.empty_like(left), np.multiply
        for w, result in zip(now, results, strict=True):
            w.take(pairs, axis, factors, "wrap")  # "wrap" skips a bounds check and a copy
            product(coefficients, multiply(left, right, products), result)


def evaluate(coefficients: np.ndarray, pairs: np.ndarray, inputs: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The right-hand side [state rows; output rows] at each column of `inputs` and `states`."""
    w = np.vstack([np.ones((1, states.shape[1])), inputs, states])
    step = max(1, 2**19 // pairs.shape[1])
    blocks = (w[:, start : start + step] for start in range(0, max(1, w.shape[1]), step))
    return np.hstack([coefficients @ (block[pairs[0]] * block[pairs[1]]) for block in blocks])
