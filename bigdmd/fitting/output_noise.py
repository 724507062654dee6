"""A ridge of their own for outputs that are far noisier than the states.

Clean states may need a very small ridge. With that, an output's coefficients would be mostly amplified noise.
"""

from __future__ import annotations

import math

import numpy as np

# The states' ridge serves an output unless that has so many times their share of noise.
_NOISIER = 10


def noise_of_outputs(targets: np.ndarray, explained: int, states: int, steps: int) -> np.ndarray:
    """The variance of the noise on each output, or zero if it is not far noisier than the states.

    `targets` is Γ's columns of a triangular factor over so many `steps`: first the `states`, then the outputs.
    The rows after the first `explained` are what Ω cannot explain.
    """
    squares = np.abs(targets) ** 2
    total, unexplained = squares.sum(axis=0), squares[explained:].sum(axis=0)
    share_in_states = unexplained[:states].sum() / (total[:states].sum() or 1)
    is_noisier = unexplained > _NOISIER**2 * share_in_states * total
    return np.asarray(unexplained * is_noisier / max(steps - explained, 1))[states:]


def retained_by_outputs(values: np.ndarray, gains: np.ndarray, noise: np.ndarray, steps: int) -> np.ndarray:
    """(outputs, directions): how much of each direction of Ω the best ridge for each output lets through.

    `values` are Ω's singular values, `gains` the outputs' components along its right vectors, and `noise` their
    variances. The ridge lies within those values or is 0, and is chosen by the Bayesian information criterion.
    """
    ridges = np.append(0, np.geomspace(values[-1], values[0]))
    retained = 1 / (1 + (ridges[:, None] / values) ** 2)
    lost = (1 - retained) ** 2 @ (np.abs(gains) ** 2).T
    criterion = lost + math.log(steps) * np.outer(retained.sum(axis=1), noise)
    return np.asarray(retained[criterion.argmin(axis=0)])
