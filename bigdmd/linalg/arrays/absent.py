"""Noticing the chunks that a zarr store lacks. Where NaN is allowed, they would otherwise pass for missing values."""

from __future__ import annotations

import contextlib
import dataclasses
import sys
from collections.abc import Iterator, Sequence

from bigdmd.linalg.arrays.dask_arrays import DaskField
from bigdmd.linalg.arrays.fields import Field
from bigdmd.linalg.blocks import Part, Sweep, group
from bigdmd.linalg.matrix import Matrix, leaves
from bigdmd.runtime.job import Job
from bigdmd.runtime.task import current_task, running


@contextlib.contextmanager
def noticing_absent_chunks() -> Iterator[set[str]]:
    """Yield a set that collects the names of the absent chunks that this task tries to read."""
    absent: set[str] = set()
    with running(dataclasses.replace(current_task(), absent_chunks=absent)):
        yield absent


def absent_chunks(matrix: Matrix, job: Job) -> list[str]:
    """The names of the chunks that are absent from the zarr stores behind a matrix.

    This reads the whole matrix, unless its data cannot be in another program's zarr store.
    """
    chunked = (leaf for leaf in leaves(matrix) if isinstance(leaf, Field | DaskField) and leaf.cuts(0) is not None)
    if "zarr" not in sys.modules or not any(chunked):
        return []
    sweep = Sweep(matrix, job)
    boxes = [(rows, columns) for rows in sweep.rows for columns in sweep.columns]
    parts = [Part.of(matrix, some) for some in group(boxes, 4 * job.workers)]
    found = job.map("Looking for lost chunks", _absent_from, parts, sweep.task_bytes, local=not matrix.portable)
    return sorted(set().union(*found))


def _absent_from(part: Part) -> set[str]:
    with noticing_absent_chunks() as absent:
        for block in part.blocks():
            del block
    return absent


def describe_absent(chunks: Sequence[str], what: str) -> str:
    return (
        f"The zarr store of the {what} lacks {len(chunks):,} of its chunks, such as {chunks[0]}. Any NaN that zarr "
        "reads in their place counts as a hole. If they were lost, restore them from a copy."
    )
