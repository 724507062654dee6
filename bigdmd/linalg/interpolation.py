"""Lazy matrices whose columns are weighted sums of a few neighbouring columns of another: interpolation, and means."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from bigdmd.linalg.matrix import Matrix, length, placed, regular_cuts, shifted, spans_between, working_dtype

_COLUMNS_AT_ONCE = 8192


class Weights(Protocol):
    """How each column of a result follows from the columns of a source."""

    def __len__(self) -> int:
        """The number of columns of the result."""

    def rows(self, span: slice) -> Any:
        """A sparse array with a row for each of these columns of the result, and a column for each of the source's."""

    def within(self, span: slice) -> tuple[Weights, slice]:
        """The weights of only these columns of the result, and the span of the source that they draw on."""


class Mixed(Matrix):
    """matrix @ weightsᵀ. The weights are made only for the columns that are read."""

    def __init__(self, matrix: Matrix, weights: Weights) -> None:
        self.parts, self.weights = [matrix], weights
        self.shape, self.dtype = (matrix.shape[0], len(weights)), working_dtype(matrix.dtype)

    def cuts(self, axis: int) -> np.ndarray | None:
        return None if axis else self.parts[0].cuts(0)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        block = np.zeros((length(rows), length(columns)), self.dtype)
        for span in spans_between(regular_cuts(length(columns), _COLUMNS_AT_ONCE)):
            weights = self.weights.rows(shifted(span, columns.start))
            used = _used_columns(weights)
            # Where the source has many more columns than the result, it is read in pieces of the result's size.
            for piece in spans_between(used.start + regular_cuts(length(used), length(span) + 32)):
                if (own := weights[:, piece]).nnz:
                    block[:, span] += (own @ self.parts[0].read(rows, piece).T).T
        return block

    def only(self, rows: slice, columns: slice) -> Matrix:
        if not length(columns):
            return self
        weights, used = self.weights.within(columns)
        return placed(Mixed(self.parts[0].only(rows, used)[:, used], weights), 0, columns.start, self.shape)


def _used_columns(weights: Any) -> slice:
    return slice(int(weights.indices.min()), int(weights.indices.max()) + 1) if weights.nnz else slice(0, 0)


def sparse_rows(columns: np.ndarray, weights: np.ndarray, width: int) -> Any:
    """A CSR array from the column and the weight of each entry of each row. Weights of zero are left out."""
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

    def piece_of(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last node of the smooth piece that each step between two nodes lies in."""
        piece = np.clip(self.breaks.searchsorted(steps, "right") - 1, 0, len(self.breaks) - 2)
        return self.breaks[piece], self.breaks[piece + 1]

    def around(self, first: np.ndarray, count: int, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
        """The indices of `count` nodes from each `first` on, moved to lie between `low` and `high`.

        Also returns a mask of those that there is room for.
        """
        columns = np.maximum(np.minimum(first, high + 1 - count), low)[:, None] + np.arange(count)
        return np.minimum(columns, high[:, None]), columns <= high[:, None]

    def near(self, first: int, last: int) -> tuple[Polynomials, slice]:
        """A copy with only the nodes that interpolation between nodes `first` and `last` may use, and their span."""
        kept = slice(max(0, first - self.points - 1), min(len(self.nodes), last + self.points + 2))
        inner = self.breaks[slice(*self.breaks.searchsorted([kept.start, kept.stop]))]
        breaks = np.union1d(inner, [kept.start, kept.stop - 1]) - kept.start
        return Polynomials(self.nodes[kept], breaks, self.points), kept


@dataclass(frozen=True, eq=False)
class Interpolating:
    """The weights that give the values at some `places`. Each lies in the step after the node that `steps` names."""

    polynomials: Polynomials
    places: np.ndarray
    steps: np.ndarray

    def __len__(self) -> int:
        return len(self.places)

    def rows(self, span: slice) -> Any:
        own, steps = self.polynomials, self.steps[span]
        columns, used = own.around(steps + 1 - own.points // 2, own.points, *own.piece_of(steps))
        return sparse_rows(columns, lagrange_weights(own.nodes[columns], used, self.places[span]), len(own.nodes))

    def within(self, span: slice) -> tuple[Weights, slice]:
        polynomials, kept = self.polynomials.near(int(self.steps[span].min()), int(self.steps[span].max()))
        return Interpolating(polynomials, self.places[span], self.steps[span] - kept.start), kept


@dataclass(frozen=True, eq=False)
class Missing:
    """The weights that give the leave-one-out error of interpolation at each node, from the `first` on.

    That is the polynomial through the neighbouring nodes, less the node's own value. Only the `inner` nodes have
    neighbours on both sides, and the rows of the rest are zero.
    """

    polynomials: Polynomials
    inner: np.ndarray
    first: int = 0

    def __len__(self) -> int:
        return len(self.inner)

    def rows(self, span: slice) -> Any:
        polynomials, own = self.polynomials, self.first + np.arange(span.start, span.stop)
        low, high = polynomials.piece_of(own)
        at_break = (own == low) | (own == high)  # only a straight line across it says anything
        low = np.where(at_break, np.maximum(own - 1, 0), low)
        high = np.where(at_break, own + self.inner[span], high)
        columns, used = polynomials.around(own - polynomials.points // 2, polynomials.points + 1, low, high)
        is_own, nodes = used & (columns == own[:, None]), polynomials.nodes
        weights = lagrange_weights(nodes[columns], used & ~is_own, nodes[own]) - is_own
        return sparse_rows(columns, weights * self.inner[span, None], len(nodes))

    def within(self, span: slice) -> tuple[Weights, slice]:
        polynomials, kept = self.polynomials.near(self.first + span.start, self.first + span.stop)
        return Missing(polynomials, self.inner[span], self.first + span.start - kept.start), kept


@dataclass(frozen=True, eq=False)
class Averaging:
    """The weights that give the means of piecewise constant values over the intervals of some `starts` and `widths`."""

    nodes: np.ndarray
    starts: np.ndarray
    widths: np.ndarray

    def __len__(self) -> int:
        return len(self.starts)

    def rows(self, span: slice) -> Any:
        return mean_weights(self.nodes, self.starts[span], self.starts[span] + self.widths[span])

    def within(self, span: slice) -> tuple[Weights, slice]:
        starts, widths = self.starts[span], self.widths[span]
        first, end = self.nodes.searchsorted([starts[0], starts[-1] + widths[-1]], "right").tolist()
        return Averaging(self.nodes[first - 1 : end], starts, widths), slice(first - 1, end)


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
    overlaps = np.minimum(until, stops[rows]) - np.maximum(nodes[columns], starts[rows])
    widths = (stops - starts)[rows]
    weights = np.divide(overlaps, widths, out=np.ones(len(rows)), where=widths > 0)
    return csr_array((weights, columns, edges), (len(starts), len(nodes)))
