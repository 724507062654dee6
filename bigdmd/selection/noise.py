"""Telling the directions of a compression that hold only noise, so that a search need not lift them."""

from __future__ import annotations

import math

import numpy as np

from bigdmd.data.record import Record
from bigdmd.linalg.householder import householder
from bigdmd.linalg.matrix import Filled, join

_MOST_STEPS, _SPANS = 8192, 8
# A direction holds signal if this share of it, beyond chance, follows linearly from the step before.
_PREDICTABLE = 0.05
# Two noise directions stay, for what hides just under the noise; and cutting only a few would gain nothing.
_MARGIN, _FEWEST_CUT = 2, 8


def directions_above_noise(record: Record, values: np.ndarray) -> int:
    """How many directions to keep, of those with the time series `record.states` and these singular values.

    The others are both unpredictable and as flat as white noise is. Either alone could be signal.
    """
    count = len(values)
    if record.steps < 4 * (1 + record.inputs.shape[0] + count):  # chance alone would explain much
        return count
    predictable = np.flatnonzero(_predictable_shares(record) > _PREDICTABLE)
    if not len(predictable) or predictable[-1] + 1 + _MARGIN + _FEWEST_CUT > count:
        return count
    short, long = sorted((record.layout.size, record.states.shape[1]))
    edge = 1.25 * (1 + math.sqrt(short / long)) * np.median(values[predictable[-1] + 1 :])
    kept = int(max(predictable[-1] + 1, np.sum(values > edge))) + _MARGIN
    return kept if kept + _FEWEST_CUT <= count else count


def _predictable_shares(record: Record) -> np.ndarray:
    before = join([Filled((1, record.steps), 1), record.before(record.inputs), record.before(record.states)], 0)
    both, size = join([before, record.after(record.states)], 0), before.shape[0]
    spans = [slice(0, record.steps)]
    if record.steps > (most := max(_MOST_STEPS, 8 * size)):
        firsts = np.linspace(0, record.steps - most // _SPANS, _SPANS).astype(int)
        spans = [slice(int(first), int(first) + most // _SPANS) for first in firsts]
    triangle = np.zeros((0, both.shape[0]))
    for span in spans:
        triangle = householder([triangle, both[:, span].load().T]).triangle
    squares = np.abs(triangle[:, size:]) ** 2
    explained = squares[:size].sum(axis=0) / np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
    chance = size / sum(span.stop - span.start for span in spans)
    return np.asarray(explained - chance * (1 + 5 * math.sqrt(2 / size)))
