"""A few whole numbers that stand for many: evenly spread, or ever further apart."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike


def spread_out(count: int, most: int) -> np.ndarray:
    """At most `most` indices, evenly among `count`."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def spread_over(counts: ArrayLike, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` items, evenly among groups with these `counts`: the group of each, and its place in that."""
    edges = np.concatenate([[0], np.cumsum(counts)])
    chosen = spread_out(edges[-1], most)
    groups = edges.searchsorted(chosen, "right") - 1
    return groups, chosen - edges[groups]


def widening_steps(most: int) -> set[int]:
    """1, 2, 3, 4, 6, 8, 12, 16, …, up to `most`."""
    steps = (base * 2**power for base in (1, 3) for power in range(most.bit_length()))
    return {step for step in steps if step <= most}
