"""Cutting a lazy matrix into blocks of bounded size that follow its chunks."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bigdmd.linalg.matrix import Matrix, Spans, length, regular_cuts, spans_between, working_dtype
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB
from bigdmd.runtime.task import current_task, overlapped
from bigdmd.runtime.threads import stop_if_cancelled

BLOCK_BYTES = 16 * MB
# A block, the copy that assembled it, and a converted or scaled one.
BLOCK_COPIES = 3


def _divided_up(size: int, divisor: int) -> int:
    """The quotient, rounded up."""
    return -(-size // divisor)


def grain(matrix: Matrix, axis: int) -> int:
    """The extent of the largest chunk along an axis."""
    cuts = matrix.cuts(axis)
    return 1 if cuts is None else int(np.diff(cuts).max(initial=1))


def split(matrix: Matrix, axis: int, target: int, *, within_chunks: bool = False) -> Spans:
    """Cut an axis into spans of whole chunks, at most `target` long.

    A longer chunk is a span by itself, or is cut too if `within_chunks`.
    """
    return split_span(slice(0, matrix.shape[axis]), matrix.cuts(axis), target, within_chunks=within_chunks)


def split_span(span: slice, cuts: np.ndarray | None, target: int, *, within_chunks: bool = False) -> Spans:
    """Cut a span of an axis at the chunk boundaries `cuts`, into spans at most `target` long.

    A longer chunk is a span by itself, or is cut too if `within_chunks`. Without `cuts` the spans are even.
    """
    size, target = length(span), max(1, target)
    if cuts is None:
        count = max(1, _divided_up(size, target))
        return spans_between(span.start + regular_cuts(size, _divided_up(size, count)))
    edges = [span.start]
    while edges[-1] < span.stop:
        reach = int(cuts[cuts.searchsorted(edges[-1] + target, "right") - 1])
        if reach <= edges[-1]:
            reach = edges[-1] + target if within_chunks else int(cuts[cuts.searchsorted(edges[-1], "right")])
        edges.append(min(reach, span.stop))
    return spans_between(edges)


def block_spans(matrix: Matrix, target_bytes: int, most_bytes: int | None = None) -> tuple[Spans, Spans]:
    """Row and column spans of blocks near `target_bytes`. Chunks over `most_bytes` are cut, and read again."""
    item = working_dtype(matrix.dtype).itemsize
    target, most = max(1, target_bytes // item), max(1, (most_bytes or 4 * target_bytes) // item)
    long = int(matrix.shape[1] > matrix.shape[0])
    extent = [grain(matrix, 0), grain(matrix, 1)]
    while extent[0] * extent[1] > most:
        larger = int(extent[1] > extent[0])
        extent[larger] = _divided_up(extent[larger], 2)
    for axis in (1 - long, long):
        extent[axis] = min(matrix.shape[axis], max(extent[axis], target // extent[1 - axis]))
    return split(matrix, 0, extent[0], within_chunks=True), split(matrix, 1, extent[1], within_chunks=True)


def group(items: list[Any], count: int) -> list[list[Any]]:
    """At most `count` runs of consecutive items, as even as they come."""
    return [items[span] for span in spans_between(even_cuts(len(items), count))]


def even_cuts(size: int, count: int) -> np.ndarray:
    """The edges of at most `count` nearly equal parts of so many items."""
    return np.linspace(0, size, min(count, size) + 1).round().astype(int)


def read_ahead(matrix: Matrix, boxes: Sequence[tuple[slice, slice]]) -> Iterator[np.ndarray]:
    """Yield the matrix's block in each box. Remote ones are fetched ahead, as far as the task has memory."""
    size = max((length(rows) * length(columns) for rows, columns in boxes), default=0) * matrix.dtype.itemsize
    # Each read has its block, and as much again for the requests that it has under way.
    ahead = current_task().spare // (2 * size + matrix.overhead) if boxes and matrix.remote else 0
    for block in overlapped(lambda box: matrix.read(*box), boxes, 1 + ahead, size):
        stop_if_cancelled()
        yield block
        del block  # or it would still be held while the next one is read


class Part(NamedTuple):
    """The blocks that one task reads, in order, and no more of the matrix than they take."""

    matrix: Matrix
    boxes: list[tuple[slice, slice]]

    @classmethod
    def of(cls, matrix: Matrix, boxes: Iterable[tuple[slice, slice]]) -> Part:
        boxes = list(boxes)
        rows, columns = (
            slice(min(span.start for span in spans), max(span.stop for span in spans))
            for spans in zip(*boxes, strict=True)
        )
        return cls(matrix.only(rows, columns), boxes)

    @classmethod
    def of_strips(cls, matrix: Matrix, strips: Spans) -> Part:
        return cls.of(matrix, ((strip, slice(0, matrix.shape[1])) for strip in strips))

    def blocks(self) -> Iterator[np.ndarray]:
        return read_ahead(self.matrix, self.boxes)


class Sweep:
    """One pass over a matrix in blocks that fit a job's memory."""

    def __init__(self, matrix: Matrix, job: Job, copies: int = BLOCK_COPIES, *, whole_columns: bool = False) -> None:
        self.matrix, self.job = matrix, job
        most = max(MB, min(256 * MB, (job.room - matrix.overhead - 32 * MB) // copies))
        wanted = min(BLOCK_BYTES, max(MB, most // job.threads))
        # A few large blocks would leave cores idle at the end, most of all where they are costly.
        wanted = min(wanted, max(MB, matrix.nbytes // ((16 if matrix.costly else 1) * job.workers)))
        self.rows, self.columns = block_spans(matrix, int(min(wanted, job.scratch.largest_parcel)), most)
        if whole_columns:
            self.rows = [slice(0, matrix.shape[0])]
            self.columns = split(matrix, 1, min(most, BLOCK_BYTES // 4) // (8 * matrix.shape[0]), within_chunks=True)
        cells = max(map(length, self.rows), default=0) * max(map(length, self.columns), default=0)
        self.task_bytes = matrix.overhead + copies * cells * working_dtype(matrix.dtype).itemsize

    def run(
        self,
        label: str,
        visit: Callable[..., Any],
        combine: Callable[[list[Any]], Any] | None = None,
        *,
        result_bytes: int = 0,
        fewest_tasks: int = 1,
        beside: Matrix | None = None,
    ) -> Any:
        """Call `visit(block, rows, columns)` on each block, and `combine` the results in a tree.

        `beside` is a matrix with the same rows. It is then `visit`'s fourth argument, and those rows can be read.
        """
        blocks = list(itertools.product(self.rows, self.columns))
        tasks = max(fewest_tasks, (2 if self.matrix.remote else 16) * self.job.workers)
        others = [] if beside is None else [beside]

        def item(boxes: list[tuple[slice, slice]]) -> tuple[Part, list[Matrix]]:
            rows = slice(boxes[0][0].start, boxes[-1][0].stop)
            return Part.of(self.matrix, boxes), [other.only(rows, slice(0, other.shape[1])) for other in others]

        return self.job.map(
            label,
            functools.partial(_visit_blocks, visit, combine),
            list(map(item, group(blocks, tasks))),
            self.task_bytes + 6 * result_bytes,
            merge=combine,
            local=not all(each.portable for each in (self.matrix, *others)),
            well_conditioned=True,
        )[0]


def _visit_blocks(
    visit: Callable[..., Any], combine: Callable[..., Any] | None, item: tuple[Part, list[Matrix]]
) -> Any:
    part, others = item
    total, blocks = None, part.blocks()
    for index, (rows, columns) in enumerate(part.boxes):
        result = visit(next(blocks), rows, columns, *others)
        total = combine([total, result]) if combine and index else result
    return total
