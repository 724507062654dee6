"""The lifted matrix Ω, made block by block from w = [1; u; x]."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bigdmd.data.record import Record
from bigdmd.data.resampling import on_steps_of
from bigdmd.data.snapshots import Snapshots, record_of
from bigdmd.errors import BigDMDError
from bigdmd.linalg.arrays.conversion import to_dask
from bigdmd.linalg.blocks import split
from bigdmd.linalg.matrix import (
    Filled,
    Matrix,
    join,
    length,
    overlaps,
    pieces_met,
    placed,
    regular_cuts,
    spans_between,
    working_dtype,
)
from bigdmd.model.terms import Sizes, Term, orderings, terms_of
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB

_CHUNK_BYTES = 64 * MB
_CHUNK_COLUMNS = 1024


class Products(NamedTuple):
    """A group of rows of Ω: weight · w[left[0]] · … · w[left[-1]] · w[start:stop].

    If `symmetric`, each row also stands for the other orderings of its factors. In a sweep, the rows are also
    multiplied by w[feature].
    """

    left: tuple[int, ...]
    start: int
    stop: int
    weight: float = 1.0
    symmetric: bool = False
    feature: int = 0


def times_features(groups: Sequence[Products], sizes: Sizes, weight: float = 1.0) -> list[Products]:
    """The same products times each feature of the parameters in turn, and times `weight`."""
    features = range(1, 1 + sizes.features)
    return [group._replace(feature=feature, weight=group.weight * weight) for feature in features for group in groups]


def reduced_products(term: Term, sizes: Sizes, weight: float, *, distinct: bool = True) -> list[Products]:
    """A term's products, in the order of `Term.factors`."""
    *lefts, right = [sizes.span(part) for part in term.parts] or [range(1)]
    if not (term.symmetric and distinct):
        return [Products(left or (0,), right.start, right.stop, weight) for left in itertools.product(*lefts)]
    falling = sorted(left[::-1] for left in itertools.combinations_with_replacement(right, len(lefts)))
    return [Products(left, right.start, left[-1] + 1, weight, True) for left in falling]


def remaining_products(term: Term, sizes: Sizes, rank: int, weight: float) -> list[Products]:
    """A term's distinct products that involve a state beyond the first `rank`."""
    beyond = sizes.span("state").start + rank
    groups = reduced_products(term, sizes, weight)
    groups = [group if group.left[0] >= beyond else group._replace(start=beyond) for group in groups]
    return [group for group in groups if group.stop > group.start]


def without_negligible(groups: list[Products], squared_norms: np.ndarray, allowance: float) -> list[Products]:
    """Shorten groups of quadratic products by rows whose squared norms add up to at most `allowance`."""
    share = allowance / max(1, len(groups))
    shortened = []
    for group in groups:
        tail = 2 * np.cumsum(squared_norms[group.left[0], group.start : group.stop][::-1])
        shortened.append(group._replace(stop=group.stop - int(np.sum(tail < share))))
    return [group for group in shortened if group.stop > group.start]


@functools.cache
def _symmetric_weights(repeats: tuple[int, ...]) -> list[float]:
    """√(number of orderings) of a product whose last factor is new, and of one whose last repeats the one before.

    `repeats` labels the other factors, with equal labels for equal factors.
    """
    return list(np.sqrt(orderings(np.array([[*repeats, 1], [*repeats, repeats[-1]]]).T)).tolist())


def augmented(record: Record, states: Matrix) -> Matrix:
    """w = [1; u; x] at each step, for states that line up with the record's."""
    return join([Filled((1, record.steps), 1), record.before(record.inputs), record.before(states)], 0)


class Lifted(Matrix):
    """The lazy matrix whose rows are these `groups` of products of the rows of w."""

    def __init__(self, w: Matrix, groups: Sequence[Products]) -> None:
        self.parts, self.groups = [w], groups
        self.edges = np.cumsum([0, *(group.stop - group.start for group in groups)])
        self.shape, self.dtype = (int(self.edges[-1]), w.shape[1]), working_dtype(w.dtype)

    def cuts(self, axis: int) -> np.ndarray | None:
        # Any rows can be made, and the columns follow those of w only if it is chunked by time.
        return self.parts[0].cuts(1) if axis else None

    def only(self, rows: slice, columns: slice) -> Matrix:
        (w,), met = self.parts, pieces_met(self.edges, rows)
        piece = Lifted(w.only(slice(0, w.shape[0]), columns), self.groups[met.start : met.stop])
        return placed(piece, int(self.edges[met.start]), 0, self.shape)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        pieces = []
        for index, inside, place in overlaps(self.edges, rows):
            group = self.groups[index]
            pieces.append((group, group.start + inside.start, group.start + inside.stop, place))
        first, end = min(piece[1] for piece in pieces), max(piece[2] for piece in pieces)
        shared = self._read(first, end, columns) if len(pieces) > 1 and end - first <= length(rows) else None

        def rows_of_w(start: int, stop: int) -> np.ndarray:
            if shared is not None and first <= start and stop <= end:
                return shared[start - first : stop - first]
            return self._read(start, stop, columns)

        block = np.empty((length(rows), length(columns)), self.dtype)
        with np.errstate(over="ignore"):  # the factorisation reports it
            for group, start, stop, place in pieces:
                factor = math.prod(rows_of_w(index, index + 1) for index in group.left) * group.weight
                if group.feature:
                    factor = factor * rows_of_w(group.feature, group.feature + 1)
                usual = last = 1.0
                if group.symmetric:
                    usual, last = _symmetric_weights(tuple(-group.left.index(index) for index in group.left))
                np.multiply(rows_of_w(start, stop), factor * usual, out=block[place])
                if group.symmetric and stop == group.left[-1] + 1:
                    block[place.stop - 1] *= last / usual
        return block

    def _read(self, start: int, stop: int, columns: slice) -> np.ndarray:
        return np.ascontiguousarray(self.parts[0].read(slice(start, stop), columns), self.dtype)


def lift(data: Snapshots, structure: str = "linear") -> Any:
    """The lifted matrix Ω, lazy: the blocks [x; u; u ⊗ x; x ⊗ x; x ⊗ x ⊗ x] that the structure has.

    Parameters
    ----------
    data : Snapshots
        With n states and m steps in all.
    structure : str, default "linear"
        As for `fit`, but not `"auto"`.

    Returns
    -------
    (rows, m) dask array
        A column for each step. It has all n² rows of x ⊗ x.

    Raises
    ------
    BigDMDError
        If the structure is unknown, or no trajectory has two snapshots.

    Examples
    --------
    >>> bigdmd.lift(data, "quadratic").shape  # 6 states, 1 input and 36 products
    (43, 200)
    """
    record = record_of(data).checked()
    record = on_steps_of(record.layout.clock, record, Job(local=True))
    if not record.steps:
        raise BigDMDError("There are too few snapshots: Ω needs at least two in one trajectory.")
    sizes = Sizes(record.inputs.shape[0], record.states.shape[0])
    terms = terms_of(structure, sizes.inputs)
    groups = [group for term in terms for group in reduced_products(term, sizes, 1.0, distinct=False)]
    omega = Lifted(augmented(record, record.states), groups)
    cells = _CHUNK_BYTES // omega.dtype.itemsize
    columns = split(omega, 1, max(_CHUNK_COLUMNS, cells // omega.shape[0]), within_chunks=True)
    rows = spans_between(regular_cuts(omega.shape[0], cells // max(map(length, columns))))
    return to_dask(omega, (rows, columns))
