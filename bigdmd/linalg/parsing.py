"""Reading costly matrices in other processes, since parsers hold Python's lock and threads would only take turns."""

from __future__ import annotations

import contextlib
import copy
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigdmd.linalg.matrix import Dense, Matrix
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB

# What one such process takes before it parses anything, in memory and in time.
_PROCESS_BYTES, _WORTH_SECONDS = 192 * MB, 2.0


class _Elsewhere(Matrix):
    """A thread that reads it waits for a process of the pool."""

    def __init__(self, matrix: Matrix, pool: Any) -> None:
        self.parts, self.pool, self.shape, self.dtype = [matrix], pool, matrix.shape, matrix.dtype

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return np.asarray(self.pool.submit(self.parts[0].read, rows, columns).result())


def _leaves(matrix: Matrix) -> list[Matrix]:
    """The costly ones."""
    if matrix.parts:
        return [leaf for part in matrix.parts for leaf in _leaves(part)]
    return [matrix] if matrix.costly else []


def _replaced(matrix: Matrix, others: dict[int, Matrix]) -> Matrix:
    if not matrix.parts:
        return others.get(id(matrix), matrix)
    matrix = copy.copy(matrix)
    matrix.parts = [_replaced(part, others) for part in matrix.parts]
    return matrix


@contextlib.contextmanager
def on_all_cores(matrix: Matrix, job: Job) -> Iterator[Matrix]:
    """The same matrix, parsed by a pool if that repays starting it and the ceiling has room for it."""
    leaves = _leaves(matrix)
    each_bytes = _PROCESS_BYTES + matrix.overhead
    count = int(min(job.threads, job.room // 2 // each_bytes))
    if job.client is not None or count < 2 or len(leaves) < 2 * count:
        yield matrix
        return
    started, sample = time.perf_counter(), leaves[len(leaves) // 2]
    others: dict[int, Matrix] = {id(sample): Dense(sample.load())}
    if (time.perf_counter() - started) * len(leaves) < _WORTH_SECONDS:
        yield _replaced(matrix, others)
        return
    import loky  # unlike multiprocessing, it does not run the user's script again

    pool = loky.ProcessPoolExecutor(count, env={"OPENBLAS_NUM_THREADS": "1"})
    job.room -= count * each_bytes
    try:
        yield _replaced(matrix, {id(leaf): _Elsewhere(leaf, pool) for leaf in leaves} | others)
    finally:
        job.room += count * each_bytes
        pool.shutdown(kill_workers=True)
