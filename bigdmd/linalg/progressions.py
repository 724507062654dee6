"""Whole numbers that mostly rise in equal steps, as the sizes and the edges of chunks do, in a few bytes."""

from __future__ import annotations

from typing import Any

import numpy as np

# The steps from each number to the next, and how often each is taken in a row.
Progression = tuple[tuple[int, ...], tuple[int, ...]]


def folded(numbers: Any) -> Progression:
    """Whole numbers as the run-length encoding of their differences, which `unfolded` reverses."""
    steps = np.diff(np.asarray(numbers, np.int64), prepend=0)
    firsts = np.flatnonzero(np.diff(steps, prepend=steps[:1] - 1))
    return tuple(steps[firsts].tolist()), tuple(np.diff(firsts, append=len(steps)).tolist())


def unfolded(progression: Progression) -> np.ndarray:
    steps, counts = (np.array(each, np.int64) for each in progression)
    return np.cumsum(np.repeat(steps, counts))
