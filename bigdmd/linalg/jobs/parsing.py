"""Reading costly matrices in other processes, where a parser holds Python's lock and threads would take turns."""

from __future__ import annotations

import contextlib
import multiprocessing
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigdmd.linalg.matrix import Dense, Matrix, leaves, with_leaves
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB
from bigdmd.runtime.task import overlapped

# What one such process takes before it parses anything, in memory and in time.
_PROCESS_BYTES, _START_SECONDS = 192 * MB, 1.0
# The trial on threads reads no more than this, and no more than this share of the files.
_TRIAL_BYTES, _TRIAL_SHARE = 16 * MB, 1 / 10


class _Elsewhere(Matrix):
    """A matrix that is read by a process of the pool, while the calling thread waits."""

    def __init__(self, matrix: Matrix, pool: Any) -> None:
        self.parts, self.pool, self.shape, self.dtype = [matrix], pool, matrix.shape, matrix.dtype

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return np.asarray(self.pool.submit(self.parts[0].read, rows, columns).result())


def _try_threads(files: list[Matrix], count: int) -> tuple[dict[int, Matrix], float]:
    """Time the reading of a few files on `count` threads.

    Returns their values by the `id` of each file's matrix, and the seconds that as many processes would save on the
    other files.
    """
    rounds = max(1, int(min(_TRIAL_BYTES / files[0].nbytes, _TRIAL_SHARE * len(files)) / count))
    sample = files[len(files) // 2 :][: rounds * count]
    started, worked = time.perf_counter(), time.process_time()
    loaded = list(overlapped(lambda leaf: Dense(leaf.load()), sample, count))
    waited = time.perf_counter() - started - (time.process_time() - worked) / count
    return dict(zip(map(id, sample), loaded, strict=True)), waited * (len(files) / len(sample) - 1)


@contextlib.contextmanager
def on_all_cores(matrix: Matrix, job: Job) -> Iterator[Matrix]:
    """Yield the matrix with its files parsed by a pool of processes, if that repays its start and fits in memory."""
    files = [leaf for leaf in leaves(matrix) if leaf.costly]
    each_bytes = _PROCESS_BYTES + matrix.overhead
    count = int(min(job.threads, job.room // 2 // each_bytes))
    may_have_children = not multiprocessing.current_process().daemon  # a Pool's worker may not
    if job.client is not None or not may_have_children or count < 2 or len(files) < 2 * count:
        yield matrix
        return
    others, saving = _try_threads(files, count)
    if saving < _START_SECONDS:
        yield with_leaves(matrix, lambda leaf: others.get(id(leaf), leaf))
        return
    import loky  # unlike multiprocessing, it does not run the user's script again

    pool = loky.ProcessPoolExecutor(count, env={"OPENBLAS_NUM_THREADS": "1"})
    job.room -= count * each_bytes
    try:
        others = {id(leaf): _Elsewhere(leaf, pool) for leaf in files} | others
        yield with_leaves(matrix, lambda leaf: others.get(id(leaf), leaf))
    finally:
        job.room += count * each_bytes
        pool.shutdown(kill_workers=True)
