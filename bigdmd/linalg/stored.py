"""Matrices kept in scratch space, where any task can read any of their rows."""

from __future__ import annotations

import copy
import functools
from typing import Any

import numpy as np

from bigdmd.linalg.blocks import BLOCK_BYTES, Sweep
from bigdmd.linalg.dask_arrays import DaskField, as_rows_and_columns, dask_fields_in
from bigdmd.linalg.matrix import Filled, Matrix, Tiled
from bigdmd.linalg.parsing import on_all_cores
from bigdmd.runtime import cluster
from bigdmd.runtime.job import Job
from bigdmd.runtime.scratch import Scratch


class Stored(Tiled):
    """Tiles named `name/top-left`. It keeps its scratch space alive."""

    def __init__(self, scratch: Scratch, name: str, row_edges: Any, column_edges: Any, dtype: Any) -> None:
        self.scratch, self.name, self.dtype = scratch, name, np.dtype(dtype)
        self.edges = (np.asarray(row_edges), np.asarray(column_edges))
        self.shape = (int(row_edges[-1]), int(column_edges[-1]))

    def read_tile(self, i: int, j: int, rows: slice, columns: slice) -> np.ndarray:
        return self.scratch.get(f"{self.name}/{self.edges[0][i]}-{self.edges[1][j]}", rows)[:, columns]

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


def put_tile(scratch: Scratch, name: str, top: int, left: int, tile: np.ndarray) -> None:
    scratch.put(f"{name}/{top}-{left}", np.ascontiguousarray(tile))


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
    sweep.run(label, functools.partial(_copy_block, job.scratch, name))
    edges = [[0, *(span.stop for span in spans)] for spans in (sweep.rows, sweep.columns)]
    job.scratch.note(f"{name}/edges", edges)
    return Stored(job.scratch, name, edges[0], edges[1], matrix.dtype)


def restore(job: Job, name: str, dtype: Any) -> Matrix | None:
    """The copy of this name, if this job or an unfinished one has made it."""
    edges = job.scratch.recall(f"{name}/edges")
    return None if edges is None else Stored(job.scratch, name, edges[0], edges[1], dtype)


def store_along_long_side(matrix: Matrix, job: Job, name: str, label: str = "Copying to scratch") -> Matrix:
    wide = matrix.shape[1] > matrix.shape[0]
    return store(matrix.T, job, name, label).T if wide else store(matrix, job, name, label)


def share(matrix: Matrix, job: Job, name: str) -> Matrix:
    """The matrix in a form that the job's tasks can read: itself, unless only this process can."""
    if job.client is not None and not all(field.picklable for field in dask_fields_in(matrix)):
        job.warn(
            "A dask array holds something that cannot be sent to the workers, such as an open file. So it is "
            "computed in this process, and copied to them through scratch. Open the file inside its tasks."
        )
    matrix = untangle(matrix, job, f"{name}-computed")
    return matrix if job.client is None or matrix.portable else store_along_long_side(matrix, job, name)


def copied_bytes(matrix: Matrix, job: Job) -> int:
    """The scratch space that `share` takes."""
    return matrix.nbytes if job.client is not None and not matrix.portable else tangled_bytes(matrix, job)


def _is_tangled(field: DaskField, job: Job) -> bool:
    """Whether only dask's own scheduler can compute it well, or on the workers."""
    streams = field.self_contained or field.in_whole_series is not None
    return not streams or (job.client is not None and field.picklable and not field.portable)


def tangled_bytes(matrix: Matrix, job: Job) -> int:
    """The scratch space that `untangle` takes."""
    if matrix.costly:
        return matrix.nbytes
    return sum(field.nbytes for field in dask_fields_in(matrix) if _is_tangled(field, job))


def untangled(matrix: Matrix, job: Job) -> Matrix:
    """`untangle`, for a job that needs no other scratch space."""
    if size := tangled_bytes(matrix, job):
        job.reserve_scratch(size)
    return untangle(matrix, job, "computed")


def untangle(matrix: Matrix, job: Job, name: str) -> Matrix:
    """Have dask compute into scratch each array whose chunks cannot be computed one at a time in our tasks.

    Files that are costly to read go there too.
    """
    if matrix.costly:
        if (earlier := restore(job, name, matrix.dtype)) is not None:
            return earlier
        with on_all_cores(matrix, job) as parsed:
            return store(parsed, job, name, "Parsing the files")
    if not isinstance(matrix, DaskField):
        parts = [untangle(part, job, f"{name}-{index}") for index, part in enumerate(matrix.parts)]
        if any(new is not old for new, old in zip(parts, matrix.parts, strict=True)):
            matrix = copy.copy(matrix)
            matrix.parts = parts
        return matrix
    if not _is_tangled(matrix, job):
        return matrix if matrix.self_contained else matrix.in_whole_series or matrix
    # The workers that hold a persisted array may not see this job's scratch. It is then read piece by piece.
    if matrix.persisted and job.client is None:
        return matrix
    array = as_rows_and_columns(matrix)
    storing = array.store(_TileSink(job.scratch, name), lock=False, compute=False)
    cluster.compute(storing, job.client if matrix.picklable else None, job.slots(matrix.overhead))
    row_edges, column_edges = (np.unique(np.cumsum([0, *chunks])) for chunks in array.chunks)
    return Stored(job.scratch, name, row_edges, column_edges, matrix.dtype)


class _TileSink:
    def __init__(self, scratch: Scratch, name: str) -> None:
        self.scratch, self.name = scratch, name

    def __setitem__(self, key: tuple[slice, slice], tile: np.ndarray) -> None:
        if tile.size:
            put_tile(self.scratch, self.name, key[0].start, key[1].start, tile)
