"""All singular triplets of a tall single-precision matrix A, from AᴴA in double precision.

A Gram matrix squares the condition number, so it is blind under 10⁻⁸ σ₁. Such data hold nothing there, and
it takes a third of the work of a QR with its Q.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from bigdmd.linalg.blocks import BLOCK_BYTES, Part, group, split
from bigdmd.linalg.factorisation.householder import dense_svd, norm
from bigdmd.linalg.factorisation.near_copies import Kept
from bigdmd.linalg.factorisation.one_read import Factorization, Unfinished
from bigdmd.linalg.factorisation.projection import Projection
from bigdmd.linalg.factorisation.request import FIRST_LIMIT, Request
from bigdmd.linalg.factorisation.sums import Total, add_up
from bigdmd.linalg.factorisation.tiling import Tiling
from bigdmd.linalg.matrix import Dense, Matrix, Product, adjoint, length, working_dtype
from bigdmd.linalg.stored import Stored
from bigdmd.runtime.job import Job

# The tolerance from which on a Gram matrix will do.
GRAM_TOLERANCE = 1e-7


class LeftVectors(Product):
    """The left singular vectors A W Σ⁻¹ of a matrix A, as a lazy product: reading them reads A.

    `directions` is W Σ⁻¹, with W the right singular vectors. `computed` stores the combinations that are wanted.
    """

    def __init__(self, matrix: Kept, directions: np.ndarray, tiling: Tiling) -> None:
        super().__init__(matrix, Dense(directions))
        self.matrix, self.directions, self.tiling = matrix, directions, tiling

    def first(self, count: int) -> LeftVectors:
        return LeftVectors(self.matrix, self.directions[:, :count], self.tiling)

    def computed(self, combinations: np.ndarray | None, orthonormal: int, job: Job, name: str, label: str) -> Matrix:
        """Store self @ combinations in scratch, with its first `orthonormal` columns orthonormal to rounding."""
        from scipy.linalg import solve_triangular

        directions = self.directions if combinations is None else self.directions @ combinations
        count = directions.shape[1]
        job.scratch.put(f"{name}/directions", directions)
        projection = Projection(job.scratch, name, count)
        gram = projection.run(self.matrix, self.tiling, count, directions.dtype, job, label)["gram"]
        # A triangular correction leaves the strong columns as they are, and moves the others by their rounding.
        triangle = adjoint(np.linalg.cholesky(gram[:orthonormal, :orthonormal]))
        correction = np.eye(count, dtype=directions.dtype)
        correction[:orthonormal, :orthonormal] = solve_triangular(triangle, np.eye(orthonormal))
        image = Stored(job.scratch, f"{name}/image", self.tiling.strips, [0, count], directions.dtype)
        return Product(image, Dense(correction))


def by_gram(unfinished: Unfinished, request: Request, job: Job, name: str, label: str) -> Factorization:
    """The SVD from the Gram matrix, in one read. Its left factor is a `LeftVectors`, which takes a second."""
    matrix, scratch = unfinished.stand_in, job.scratch
    width, item = matrix.shape[1], working_dtype(matrix.dtype).itemsize
    result = scratch.recall(f"{name}/result")
    if result is None:
        # Adding up the squares costs little if the strips are some times taller than wide.
        times = 5 if job.slots(14 * item * width**2) == job.threads else 2
        usual = (max(times * width, BLOCK_BYTES // (width * item)), len(unfinished.tiling.bands))
        rows, count = scratch.recall(f"{name}/sums/plan") or usual
        scratch.note(f"{name}/sums/plan", (rows, count))
        strips = split(matrix, 0, rows)
        task_bytes = matrix.overhead + item * width * (2 * width + 2 * max(map(length, strips)))
        bands = group(strips, count)
        rectangles = [(band[0].start, band[-1].stop, 0, width) for band in bands]
        places = job.nearby.places_for(unfinished.matrix.copies, rectangles)
        parts = [Part.of_strips(matrix, band) for band in bands]
        total = add_up(_band_gram, parts, task_bytes, job, f"{name}/sums", f"{label}, first read", places=places)
        result = job.map(label, functools.partial(_decompose, total, request, name), [None], 5 * item * width**2)[0]
        scratch.note(f"{name}/result", result)
        scratch.drop(f"{name}/sums")
    values, vectors = np.array(result), scratch.get(f"{name}/vectors")
    kept = vectors.shape[1]
    left = LeftVectors(unfinished.matrix, vectors / values[:kept], unfinished.tiling)
    return Factorization(left, values[:kept], Dense(adjoint(vectors)), values[kept:], 0.0, passes=2)


def with_left_computed(found: Factorization, job: Job, name: str, label: str) -> Factorization:
    """The factorisation with its left factor in scratch, if that is still a lazy `LeftVectors`."""
    if not isinstance(found.left, LeftVectors):
        return found
    left = found.left.computed(None, len(found.values), job, name, f"{label}, second read")
    return dataclasses.replace(found, left=left)


def all_left_vectors(matrix: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The square matrix of left singular vectors, and the singular values, of a matrix in memory.

    Values under `tolerance` times the largest need not be accurate, which may allow the faster Gram matrix.
    """
    if tolerance < GRAM_TOLERANCE or len(matrix) <= FIRST_LIMIT:
        return dense_svd(matrix, full=True)[:2]
    unit = norm(matrix) or 1.0  # the squares must stay in range
    scaled = matrix / unit
    vectors, values = _roots(scaled @ adjoint(scaled))
    return np.ascontiguousarray(vectors), unit * values[: min(matrix.shape)]


def _roots(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A Gram matrix's eigenvectors and the square roots of its eigenvalues, the largest first."""
    squares, vectors = np.linalg.eigh(gram)
    return vectors[:, ::-1], np.sqrt(np.maximum(squares[::-1], 0))


def _band_gram(part: Part) -> dict[str, np.ndarray]:
    width, dtype = part.matrix.shape[1], working_dtype(part.matrix.dtype)
    gram = np.zeros((width, width), dtype)
    for block in part.blocks():
        block = block.astype(dtype, copy=False)
        gram += adjoint(block) @ block
        del block
    return {"gram": gram}


def _decompose(total: Total, request: Request, name: str, _: None) -> list[float]:
    vectors, values = _roots(total["gram"])
    kept = int(np.sum(values[: request.rank] > max(request.cut, GRAM_TOLERANCE) * values[0]))
    total.scratch.put(f"{name}/vectors", np.ascontiguousarray(vectors[:, :kept]))
    return list(values.tolist())
