"""Lazy matrices whose columns are weighted sums of a few neighbouring columns of another: interpolation, and means."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.linalg.matrix import Matrix, length, placed, regular_cuts, shifted, spans_between, working_dtype

# For a span of the result's columns: a sparse array with a row for each, and a column for each of the source's.
Weights = Callable[[slice], Any]
_COLUMNS_AT_ONCE = 8192


class Mixed(Matrix):
    """matrix @ weightsᵀ, with `count` columns. The weights are made only for the columns that are read."""

    def __init__(self, matrix: Matrix, weights: Weights, count: int) -> None:
        self.parts, self.weights = [matrix], weights
        self.shape, self.dtype = (matrix.shape[0], count), working_dtype(matrix.dtype)

    def cuts(self, axis: int) -> np.ndarray | None:
        return None if axis else self.parts[0].cuts(0)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        block = np.zeros((length(rows), length(columns)), self.dtype)
        for span in spans_between(regular_cuts(length(columns), _COLUMNS_AT_ONCE)):
            weights = self.weights(shifted(span, columns.start))
            used = _used_columns(weights)
            # Where the source has many more columns than the result, it is read in pieces of the result's size.
            for piece in spans_between(used.start + regular_cuts(length(used), length(span) + 32)):
                if (own := weights[:, piece]).nnz:
                    block[:, span] += (own @ self.parts[0].read(rows, piece).T).T
        return block

    def only(self, rows: slice, columns: slice) -> Matrix:
        weights = self.weights(columns)
        source = self.parts[0].only(rows, _used_columns(weights))
        piece = Mixed(source, functools.partial(_rows_of, weights), length(columns))
        return placed(piece, 0, columns.start, self.shape)


def _used_columns(weights: Any) -> slice:
    return slice(int(weights.indices.min()), int(weights.indices.max()) + 1) if weights.nnz else slice(0, 0)


def _rows_of(weights: Any, span: slice) -> Any:
    return weights[span]


def sparse_rows(columns: np.ndarray, weights: np.ndarray, width: int) -> Any:
    """From the column and the weight of each entry of each row. Weights of zero are left out."""
    from scipy.sparse import csr_array

    kept = weights != 0
    return csr_array((weights[kept], columns[kept], np.append(0, np.cumsum(kept.sum(axis=1)))), (len(weights), width))


def lagrange_weights(nodes: np.ndarray, used: np.ndarray, at: np.ndarray) -> np.ndarray:
    """For each row of `nodes`: the weights of the polynomial through those that are `used`, at one place."""
    weights = used.astype(float)
    for other in range(nodes.shape[1]):
        node, counts = nodes[:, other, None], used & used[:, other, None]
        counts[:, other] = False
        weights *= np.divide(at[:, None] - node, nodes - node, out=np.ones(nodes.shape), where=counts)
    return weights


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Interpolation between values at rising `nodes`, by the polynomial through the nearest `points` of them.

    The values are smooth between `breaks`, the indices of some nodes with the first and the last among them. No
    polynomial reaches across one.
    """

    nodes: np.ndarray
    breaks: np.ndarray
    points: int

    def _piece_of(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last node of the smooth piece that each step between two nodes lies in."""
        piece = np.clip(self.breaks.searchsorted(steps, "right") - 1, 0, len(self.breaks) - 2)
        return self.breaks[piece], self.breaks[piece + 1]

    def _around(self, first: np.ndarray, count: int, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
        """`count` nodes from `first` on, moved to lie between `low` and `high`; and which of them there is room for."""
        columns = np.maximum(np.minimum(first, high + 1 - count), low)[:, None] + np.arange(count)
        return np.minimum(columns, high[:, None]), columns <= high[:, None]

    def weights_at(self, places: np.ndarray, steps: np.ndarray | None = None) -> Any:
        """A row for each place. It lies in the step after the node given in `steps`, by default the one before it."""
        if steps is None:
            steps = np.clip(self.nodes.searchsorted(places, "right") - 1, 0, len(self.nodes) - 2)
        columns, used = self._around(steps + 1 - self.points // 2, self.points, *self._piece_of(steps))
        return sparse_rows(columns, lagrange_weights(self.nodes[columns], used, places), len(self.nodes))

    def misses(self, inner: np.ndarray, span: slice) -> Any:
        """For a span of nodes: the weights that give how far the others' polynomial is from the value at each.

        Only the `inner` nodes have neighbours on both sides, and the rows of the rest are zero.
        """
        own = np.arange(span.start, span.stop)
        low, high = self._piece_of(own)
        at_break = (own == low) | (own == high)  # only a straight line across it says anything
        low, high = np.where(at_break, np.maximum(own - 1, 0), low), np.where(at_break, own + inner[span], high)
        columns, used = self._around(own - self.points // 2, self.points + 1, low, high)
        is_own = used & (columns == own[:, None])
        weights = lagrange_weights(self.nodes[columns], used & ~is_own, self.nodes[own]) - is_own
        return sparse_rows(columns, weights * inner[span, None], len(self.nodes))


def mean_weights(nodes: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> Any:
    """A row for each interval: the weights that give the mean over it of values that hold from node to node.

    An interval of no length takes the value that holds at its place.
    """
    from scipy.sparse import csr_array

    first = nodes.searchsorted(starts, "right") - 1
    counts = np.maximum(nodes.searchsorted(stops) - first, 1)
    edges, rows = np.append(0, np.cumsum(counts)), np.repeat(np.arange(len(starts)), counts)
    columns = first[rows] + np.arange(edges[-1]) - edges[rows]
    until = np.where(columns + 1 < len(nodes), nodes[np.minimum(columns + 1, len(nodes) - 1)], np.inf)
    overlaps, widths = np.minimum(until, stops[rows]) - np.maximum(nodes[columns], starts[rows]), (stops - starts)[rows]
    weights = np.divide(overlaps, widths, out=np.ones(len(rows)), where=widths > 0)
    return csr_array((weights, columns, edges), (len(starts), len(nodes)))
