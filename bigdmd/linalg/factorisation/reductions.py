"""Small results of one pass over a lazy matrix."""

from __future__ import annotations

import functools
import math

import numpy as np

from bigdmd.linalg.blocks import BLOCK_BYTES, Part, Sweep, split_span
from bigdmd.linalg.factorisation.householder import householder
from bigdmd.linalg.factorisation.tiling import QR_BUFFER_BYTES, plan_tiling
from bigdmd.linalg.matrix import Filled, Matrix, Spans, adjoint, join, regular_cuts, spans_between, working_dtype
from bigdmd.runtime.job import Job

_BASIS_VALUES = 2**19
# A strip so many times as tall as wide is factored at full speed. A taller one only takes more fresh memory.
_STRIP_WIDTHS = 8


def least_triangle_bytes(width: int, item: int) -> int:
    """The least memory in which `triangle` factors a matrix of this width, with `item` bytes to a value.

    That is the triangle so far, its copy under QR, and the next one, with a strip a third as tall.
    """
    return 5 * item * width**2 + 2 * BLOCK_BYTES


def triangle(matrix: Matrix, job: Job, label: str) -> np.ndarray:
    """R of the QR factorisation of a narrow matrix: by a tree, or in one task if there is no room to merge."""
    width, item = matrix.shape[1], working_dtype(matrix.dtype).itemsize
    tiling = plan_tiling(matrix, width, job, exact=True)
    bands, task_bytes = tiling.bands, tiling.task_bytes
    if tiling.staged or not job.fits(task_bytes):
        task_bytes = least_triangle_bytes(width, item)
        bands = [regular_cuts(matrix.shape[0], max(width // 3, BLOCK_BYTES // (4 * width * item))).tolist()]
    parts = [Part.of_strips(matrix, _thin_strips(matrix, band)) for band in bands]
    return job.map(label, _band_triangle, parts, task_bytes, merge=stack_triangles, local=not matrix.portable)[0]


def _thin_strips(matrix: Matrix, edges: list[int]) -> Spans:
    """The strips between these edges, cut further between chunks where they are taller than a fast QR needs."""
    width, item, cuts = matrix.shape[1], working_dtype(matrix.dtype).itemsize, matrix.cuts(0)
    tallest = max(_STRIP_WIDTHS * width, QR_BUFFER_BYTES // (2 * width * item))
    return [thin for strip in spans_between(edges) for thin in split_span(strip, cuts, tallest)]


def mean_and_spread(matrix: Matrix, job: Job) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the columns, and a square factor F of their covariance, which is Fᵀ F̄."""
    rows, columns = matrix.shape
    factor = triangle(join([Filled((1, columns), 1), matrix], 0).T, job, "Measuring")
    spread = np.pad(factor[1:, 1:], ((0, rows + 1 - len(factor)), (0, 0)))
    return factor[0, 1:] / factor[0, 0], spread / np.sqrt(columns)


def stack_triangles(pieces: list[np.ndarray]) -> np.ndarray:
    """R of the QR factorisation of the pieces stacked."""
    return householder(pieces).triangle


def _band_triangle(part: Part) -> np.ndarray:
    result = np.zeros((0, part.matrix.shape[1]))
    for block in part.blocks():
        result = stack_triangles([result, block])
        del block
    return result


def project(basis: Matrix, matrix: Matrix, job: Job, label: str) -> np.ndarray:
    """basisᴴ @ matrix, held in memory."""
    result = np.zeros((basis.shape[1], matrix.shape[1]), working_dtype(basis.dtype, matrix.dtype))
    job.require(2 * result.nbytes, label)
    sweep = Sweep(matrix, job)
    sweep.task_bytes += basis.overhead + 3 * min(basis.nbytes, 8 * _BASIS_VALUES)
    panels = sweep.columns
    for columns in panels:
        sweep.columns = [columns]  # one at a time, so that a task's result is only as wide as that
        result[:, columns] = sweep.run(label, _project_block, sum, result_bytes=result[:, columns].nbytes, beside=basis)
    return result


def _project_block(block: np.ndarray, rows: slice, columns: slice, basis: Matrix) -> np.ndarray:
    total = np.zeros((basis.shape[1], block.shape[1]), working_dtype(basis.dtype, block.dtype))
    step = max(1, _BASIS_VALUES // basis.shape[1])
    for top in range(0, len(block), step):
        piece = block[top : top + step]
        total += adjoint(basis[rows.start + top : rows.start + top + len(piece), :].load()) @ piece
    return total


def column_squares(matrix: Matrix, job: Job) -> np.ndarray:
    """The squared norm of each column."""
    visit = functools.partial(_column_squares, matrix.shape[1])
    return np.asarray(Sweep(matrix, job).run("Measuring", visit, sum, result_bytes=8 * matrix.shape[1]))


def largest_column(matrix: Matrix, job: Job) -> tuple[float, int]:
    """The largest norm of a column, and the first column that has it. The memory does not grow with the columns."""
    size, column = Sweep(matrix, job, whole_columns=True).run("Measuring", _largest_column, _first_of_largest)
    return size, column


def _first_of_largest(found: list[tuple[float, int]]) -> tuple[float, int]:
    return max(found, key=lambda each: (each[0], -each[1]))


def _largest_column(block: np.ndarray, rows: slice, columns: slice) -> tuple[float, int]:
    squares = _column_squares(block.shape[1], block, rows, slice(None))
    return math.sqrt(squares.max()), columns.start + int(squares.argmax())


def _column_squares(width: int, block: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    squares = np.zeros(width)
    squares[columns] = np.einsum("ij,ij->j", block.conj(), block, dtype=working_dtype(block.dtype)).real
    return squares
