"""Telling the directions of a compression that hold only noise, so that a search need not lift them."""

from __future__ import annotations

import math

import numpy as np

from bigdmd.data.record import Record
from bigdmd.linalg.factorisation.householder import householder
from bigdmd.linalg.matrix import Filled, join, length
from bigdmd.selection import tuning


def directions_above_noise(record: Record, values: np.ndarray) -> int:
    """How many directions to keep, of those with the time series `record.states` and these singular values.

    The others are both unpredictable and as flat as white noise is. Either alone could be signal.
    """
    count = len(values)
    if count <= tuning.SPARE_DIRECTIONS + tuning.FEWEST_CUT:
        return count
    predictable = np.flatnonzero(_predictable_shares(record)[0] > tuning.NO_SKILL)
    if not len(predictable) or predictable[-1] + 1 == count:
        return count
    short, long = sorted((record.layout.size, record.states.shape[1]))
    edge = tuning.NOISE_EDGE * (1 + math.sqrt(short / long)) * np.median(values[predictable[-1] + 1 :])
    kept = int(max(predictable[-1] + 1, np.sum(values > edge))) + tuning.SPARE_DIRECTIONS
    return kept if kept + tuning.FEWEST_CUT <= count else count


def unpredictable_share(record: Record, values: np.ndarray) -> float:
    """The share of the states' fluctuation, in norm, that does not follow linearly from the step before."""
    (predictable, of_mean), squares = _predictable_shares(record), (values / values[0]) ** 2
    fluctuation = squares @ (1 - of_mean)
    return math.sqrt(min(1, squares @ (1 - np.clip(predictable, 0, 1)) / fluctuation)) if fluctuation > 0 else 0.0


def _predictable_shares(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """For each direction, the share of its square that the step before predicts linearly, less what chance would.

    Also the share that its mean has. Only the leading directions are regressors, so that few snapshots will do.
    """
    leading = record.states[: max(1, record.steps // (2 * tuning.FOLDS)), :]
    before = join([Filled((1, record.steps), 1), record.before(record.inputs), record.before(leading)], 0)
    both, size = join([before, record.after(record.states)], 0), before.shape[0]
    spans = [slice(0, record.steps)]
    if record.steps > (most := 2 * max(tuning.TRIAL_STEPS, tuning.FOLDS * size)):
        firsts = np.linspace(0, record.steps - most // tuning.STARTS, tuning.STARTS).astype(int)
        spans = [slice(int(first), int(first) + most // tuning.STARTS) for first in firsts]
    triangle = np.zeros((0, both.shape[0]))
    for span in spans:
        triangle = householder([triangle, both[:, span].load().T]).triangle
    squares = np.abs(triangle[:, size:]) ** 2
    shares = squares[:size] / np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
    chance = min(size / sum(map(length, spans)) * (1 + tuning.BEYOND_CHANCE * math.sqrt(2 / size)), 1 - tuning.NO_SKILL)
    return (shares.sum(axis=0) - chance) / (1 - chance), shares[0]
