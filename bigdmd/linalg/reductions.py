"""Small results of one pass over a lazy matrix."""

from __future__ import annotations

import functools

import numpy as np

from bigdmd.linalg.blocks import Sweep
from bigdmd.linalg.householder import householder
from bigdmd.linalg.matrix import Matrix, adjoint, spans_between, working_dtype
from bigdmd.linalg.tiling import plan_tiling
from bigdmd.runtime.job import Job
from bigdmd.runtime.threads import stop_if_cancelled


def triangle(matrix: Matrix, job: Job, label: str) -> np.ndarray:
    """R of the QR factorisation of a narrow matrix, by a tree."""
    tiling = plan_tiling(matrix, matrix.shape[1], job, exact=True)
    task = functools.partial(_band_triangle, matrix)
    return job.map(label, task, tiling.bands, tiling.task_bytes, merge=stack_triangles, local=not matrix.portable)[0]


def stack_triangles(pieces: list[np.ndarray]) -> np.ndarray:
    return householder(pieces).triangle


def _band_triangle(matrix: Matrix, edges: list[int]) -> np.ndarray:
    result = np.zeros((0, matrix.shape[1]))
    for strip in spans_between(edges):
        stop_if_cancelled()
        result = stack_triangles([result, matrix.read(strip, slice(0, matrix.shape[1]))])
    return result


def project(basis: Matrix, matrix: Matrix, job: Job, label: str) -> np.ndarray:
    """basisᴴ @ matrix, held in memory."""
    result = np.zeros((basis.shape[1], matrix.shape[1]), working_dtype(basis.dtype, matrix.dtype))
    job.require(2 * result.nbytes, label)
    sweep = Sweep(matrix, job)
    for columns in sweep.columns:
        sweep.columns = [columns]
        visit = functools.partial(_project_block, basis)
        result[:, columns] = sweep.run(label, visit, sum, result_bytes=result[:, columns].nbytes + basis.overhead)
    return result


def _project_block(basis: Matrix, matrix: Matrix, rows: slice, columns: slice) -> np.ndarray:
    block = matrix.read(rows, columns)
    total = np.zeros((basis.shape[1], block.shape[1]), working_dtype(basis.dtype, block.dtype))
    step = max(1, 2**19 // basis.shape[1])
    for top in range(0, len(block), step):
        piece = block[top : top + step]
        total += adjoint(basis[rows.start + top : rows.start + top + len(piece), :].load()) @ piece
    return total
