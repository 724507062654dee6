"""Telling the directions of a compression that hold only noise, so that a search need not lift them."""

from __future__ import annotations

import math

import numpy as np

from bigdmd.data.record import Record
from bigdmd.linalg.factorisation.householder import householder
from bigdmd.linalg.matrix import Filled, join, length
from bigdmd.selection import tuning


def directions_above_noise(record: Record, values: np.ndarray, *, nonlinear: bool = False) -> int:
    """How many directions to keep, of those with the time series `record.states` and these singular values.

    The others are both unpredictable and as flat as white noise is. Either alone could be signal. For a `nonlinear`
    model, products may predict them too.
    """
    if len(values) <= tuning.SPARE_DIRECTIONS + tuning.FEWEST_CUT:
        return len(values)
    (shares, of_mean), squares = _predictable_shares(record), (values / values[0]) ** 2
    kept = _count_to_keep(record, values, shares)
    # Waves of like size follow from each other, not from the leading ones. A fold's model can tell that if it has
    # more steps than directions.
    if kept < len(values) and _few(record) < len(values) < record.steps * (1 - 1 / tuning.FOLDS):
        shares = np.maximum(shares, _predictable_shares(record, len(values))[0])
        kept = _count_to_keep(record, values, shares)
    # To a linear regression, a chaotic map is white noise. This slow look is taken only if much is at stake.
    if nonlinear and squares[kept:].sum() > tuning.NO_SKILL * squares @ (1 - of_mean):
        shares = np.maximum(shares, _predictable_shares(record, products=True)[0])
        kept = _count_to_keep(record, values, shares)
    return kept


def _count_to_keep(record: Record, values: np.ndarray, shares: np.ndarray) -> int:
    """The directions up to the last that is predictable, by its share of `shares`, or that stands above the rest."""
    count, predictable = len(values), np.flatnonzero(shares > tuning.NO_SKILL)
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


def _few(record: Record) -> int:
    """So many regressors explain little of a record's steps by chance."""
    return max(1, record.steps // (2 * tuning.FOLDS))


def _predictable_shares(
    record: Record, directions: int = 0, *, products: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """For each direction, the share of its square that the step before predicts, less what chance would.

    Also the share that its mean has. The first `directions` are regressors: by default only a few, so that few
    snapshots will do. With `products`, so are the products of pairs of the very first.
    """
    few = _few(record)
    leading, after = record.before(record.states[: directions or few, :]), record.after(record.states)
    before = join([Filled((1, record.steps), 1), record.before(record.inputs), leading], 0)
    multiplied = min(before.shape[0] - 1, math.isqrt(2 * min(few, tuning.MOST_PRODUCTS))) if products else 0
    left, right = (1 + rows for rows in np.triu_indices(multiplied))
    size = before.shape[0] + len(left)
    spans = [slice(0, record.steps)]
    if record.steps > (most := 2 * max(tuning.TRIAL_STEPS, tuning.FOLDS * size)):
        firsts = np.linspace(0, record.steps - most // tuning.STARTS, tuning.STARTS).astype(int)
        spans = [slice(int(first), int(first) + most // tuning.STARTS) for first in firsts]
    triangle = np.zeros((0, size + after.shape[0]))
    for span in spans:
        linear = before[:, span].load()
        rows = np.vstack([linear, linear[left] * linear[right], after[:, span].load()])
        triangle = householder([triangle, rows.T]).triangle
    squares = np.abs(triangle[:, size:]) ** 2
    shares = squares[:size] / np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
    chance = min(size / sum(map(length, spans)) * (1 + tuning.BEYOND_CHANCE * math.sqrt(2 / size)), 1 - tuning.NO_SKILL)
    return (shares.sum(axis=0) - chance) / (1 - chance), shares[0]
