"""Getting a job's data to where its tasks can read them."""

from __future__ import annotations

import functools
import uuid
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.linalg.arrays.dask_arrays import DaskField, as_rows_and_columns, dask_fields_in
from bigdmd.linalg.jobs.parsing import on_all_cores
from bigdmd.linalg.matrix import Matrix
from bigdmd.linalg.stored import Stored, put_tile, restore, store, store_along_long_side, tile_name
from bigdmd.runtime import cluster
from bigdmd.runtime.held import HeldScratch
from bigdmd.runtime.job import Job
from bigdmd.runtime.parcels import parcel_of
from bigdmd.runtime.scratch import Scratch


class OnlyOnClient(BigDMDError):
    """Large data that no worker can read, on a cluster that shares no scratch space with the client."""


def _refuse_to_send(size: int, job: Job) -> None:
    """Raise OnlyOnClient for data larger than a parcel, which would stay in the scheduler's memory."""
    if size > job.scratch.largest_parcel:
        raise OnlyOnClient("Only this process can read the data, and the workers share no disk with it.")


def share(matrix: Matrix, job: Job, name: str) -> Matrix:
    """The matrix in a form that the job's tasks can read: itself, unless only this process can."""
    if job.client is not None and not all(field.picklable for field in dask_fields_in(matrix)):
        job.warn(
            "A dask array holds something that cannot be sent to the workers, such as an open file. So it is "
            "computed in this process, and copied to them through scratch. Open the file inside its tasks."
        )
    matrix = untangle(matrix, job, f"{name}-computed")
    if job.client is not None and not matrix.portable:
        _refuse_to_send(matrix.nbytes, job)
    return sent(matrix, job, name)


def sent(matrix: Matrix, job: Job, name: str) -> Matrix:
    """The matrix itself if the job's tasks can read it, and otherwise a copy in scratch."""
    return matrix if job.client is None or matrix.portable else store_along_long_side(matrix, job, name)


def copied_bytes(matrix: Matrix, job: Job) -> int:
    """The scratch space that `share` takes."""
    return matrix.nbytes if job.client is not None and not matrix.portable else tangled_bytes(matrix, job)


def _is_tangled(field: DaskField, job: Job) -> bool:
    """Whether a dask array must be left to dask's scheduler: its chunks share work, or it cannot go with a task."""
    streams = field.self_contained or field.in_whole_series is not None
    return not streams or (job.client is not None and field.picklable and not field.portable)


def tangled_bytes(matrix: Matrix, job: Job) -> int:
    """The scratch space that `untangle` takes."""
    if matrix.costly:
        return matrix.nbytes
    return sum(field.nbytes for field in dask_fields_in(matrix) if _is_tangled(field, job))


def untangled(matrix: Matrix, job: Job) -> Matrix:
    """Reserve the scratch for `untangle` and call it, in a job that needs no other scratch space."""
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
        changed = any(new is not old for new, old in zip(parts, matrix.parts, strict=True))
        return matrix.with_parts(parts) if changed else matrix
    if not _is_tangled(matrix, job):
        return matrix if matrix.self_contained else matrix.in_whole_series or matrix
    # The workers that hold a persisted array may not see this job's scratch. It is then read piece by piece.
    if matrix.persisted and job.client is None:
        return matrix
    return _computed_by_dask(matrix, job, name)


def _computed_by_dask(field: DaskField, job: Job, name: str) -> Matrix:
    array = as_rows_and_columns(field)
    row_edges, column_edges = (np.cumsum([0, *chunks]) for chunks in array.chunks)
    if not field.picklable:
        _refuse_to_send(field.nbytes, job)
    if job.held is not None and field.picklable:
        _hold_chunks(array, row_edges, column_edges, job.held, name)
    else:
        storing = array.store(_TileSink(job.scratch, name), lock=False, compute=False)
        cluster.compute(storing, job.client if field.picklable else None, job.slots(field.overhead))
    return Stored(job.scratch, name, np.unique(row_edges), np.unique(column_edges), field.dtype)


def _hold_chunks(array: Any, row_edges: np.ndarray, column_edges: np.ndarray, held: HeldScratch, name: str) -> None:
    """Compute each chunk into a parcel. Neighbours along the long side go to one worker, as one task reads them."""
    import dask

    long = int(array.shape[1] > array.shape[0])
    workers = list(cluster.threads_by_worker(held.client))
    parcels = []
    for (i, j), chunk in np.ndenumerate(array.to_delayed()):
        if array.chunks[0][i] and array.chunks[1][j]:
            corner = int(row_edges[i]), int(column_edges[j])
            making = dask.delayed(functools.partial(parcel_of, tile_name(name, *corner)))
            index = corner[long] * len(workers) // array.shape[long]
            with dask.annotate(workers=workers[index : index + 1], allow_other_workers=True):
                parcels.append(making(chunk, dask_key_name=f"bigdmd-taking-in-the-array-{uuid.uuid4().hex}"))
    with cluster.explaining_failures(held.client):
        held.adopt_when_made(held.client.compute(parcels))


class _TileSink:
    def __init__(self, scratch: Scratch, name: str) -> None:
        self.scratch, self.name = scratch, name

    def __setitem__(self, key: tuple[slice, slice], tile: np.ndarray) -> None:
        if tile.size:
            put_tile(self.scratch, self.name, key[0].start, key[1].start, tile)
