"""Matrices kept in scratch space, where any task can read any of their rows."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Iterator
from typing import Any, TypeGuard

import numpy as np

from bigdmd.linalg.blocks import BLOCK_BYTES, Sweep
from bigdmd.linalg.matrix import Dense, Filled, Matrix, Tiled, leaves, length, overlaps, pieces_met, with_leaves
from bigdmd.runtime.job import Job
from bigdmd.runtime.packing import ScratchReader
from bigdmd.runtime.scratch import Need, Scratch


class Stored(Tiled, ScratchReader):
    """A matrix in scratch, as tiles named `name/top-left`. It keeps its scratch space alive."""

    def __init__(self, scratch: Scratch, name: str, row_edges: Any, column_edges: Any, dtype: Any) -> None:
        self.scratch, self.name, self.dtype = scratch, name, np.dtype(dtype)
        self.edges = (np.asarray(row_edges), np.asarray(column_edges))
        self.shape = (int(row_edges[-1]), int(column_edges[-1]))
        self._rows = slice(0, self.shape[0])

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle the values themselves if a cluster's workers may not see the scratch files."""
        return (Dense, (self.load(),)) if self.scratch.private else super().__reduce_ex__(protocol)

    def _tile_name(self, i: int, j: int) -> str:
        return tile_name(self.name, self.edges[0][i], self.edges[1][j])

    def read_tile(self, i: int, j: int, rows: slice, columns: slice) -> np.ndarray:
        return self.scratch.get(self._tile_name(i, j), rows)[:, columns]

    def only(self, rows: slice, columns: slice) -> Matrix:
        if self.scratch.private:
            return self
        if not (length(rows) and length(columns)):
            return Filled(self.shape, 0, self.dtype)
        down, across = pieces_met(self.edges[0], rows), pieces_met(self.edges[1], columns)
        other = copy.copy(self)
        other.edges = (self.edges[0][down.start : down.stop + 1], self.edges[1][across.start : across.stop + 1])
        other._rows = rows  # noqa: SLF001
        return other

    def needs(self) -> Iterator[Need]:
        for i, inside, _ in overlaps(self.edges[0], self._rows):
            for j in range(len(self.edges[1]) - 1):
                yield Need(self._tile_name(i, j), (inside.start, inside.stop))

    def cuts(self, axis: int) -> np.ndarray | None:
        return self.edges[1] if axis else None

    @property
    def portable(self) -> bool:
        return self.scratch.shared

    @property
    def remote(self) -> bool:
        return self.scratch.remote

    @property
    def overhead(self) -> int:
        return min(self.nbytes, BLOCK_BYTES)


def tile_name(name: str, top: int, left: int) -> str:
    return f"{name}/{top}-{left}"


def put_tile(scratch: Scratch, name: str, top: int, left: int, tile: np.ndarray) -> None:
    scratch.put(tile_name(name, top, left), np.ascontiguousarray(tile))


def _copy_block(scratch: Scratch, name: str, block: np.ndarray, rows: slice, columns: slice) -> None:
    # A view of the user's array would change with it.
    put_tile(scratch, name, rows.start, columns.start, block if block.flags.owndata else block.copy())


def store(matrix: Matrix, job: Job, name: str, label: str = "Copying to scratch") -> Matrix:
    """A copy in scratch that is cheap to read by rows. The original is read once."""
    if 0 in matrix.shape:
        return Filled(matrix.shape, 0)
    if (earlier := restore(job, name, matrix.dtype)) is not None:
        return earlier
    sweep = Sweep(matrix, job)
    sweep.run(label, functools.partial(_copy_block, job.scratch, name), fewest_tasks=job.fewest_tasks(matrix.nbytes))
    edges = [[0, *(span.stop for span in spans)] for spans in (sweep.rows, sweep.columns)]
    job.scratch.note(f"{name}/edges", edges)
    return Stored(job.scratch, name, edges[0], edges[1], matrix.dtype)


def restore(job: Job, name: str, dtype: Any) -> Matrix | None:
    """The copy that `store` made under this name, in this job or an unfinished one; otherwise None."""
    edges = job.scratch.recall(f"{name}/edges")
    return None if edges is None else Stored(job.scratch, name, edges[0], edges[1], dtype)


def store_along_long_side(matrix: Matrix, job: Job, name: str, label: str = "Copying to scratch") -> Matrix:
    """A copy in scratch that is cheap to read by rows if the matrix is tall, and by columns if it is wide."""
    wide = matrix.shape[1] > matrix.shape[0]
    return store(matrix.T, job, name, label).T if wide else store(matrix, job, name, label)


def lasting(matrix: Matrix, job: Job, name: str) -> Matrix:
    """The matrix in a form that outlives the job's cluster, or its scratch space at a URL."""

    def is_transient(leaf: Matrix) -> TypeGuard[Stored]:
        return isinstance(leaf, Stored) and leaf.scratch is job.scratch and not job.scratch.lasting

    def brought_home(leaf: Matrix) -> Matrix:
        if not is_transient(leaf):
            return leaf
        home = job.scratch.bring_home([need.name for need in leaf.needs()])
        return Stored(home, leaf.name, *leaf.edges, leaf.dtype)

    if not (transient := list(filter(is_transient, leaves(matrix)))):
        return matrix
    if sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in transient) > matrix.nbytes:
        matrix = store_along_long_side(matrix, job, f"results/{name}", "Gathering the result")
    return with_leaves(matrix, brought_home)
