"""A short matrix S A with nearly the singular values and right vectors of a tall A, from one read.

S is sparse, with random signs. It follows from the seed and the row numbers alone, so the chunks and the
workers change only the rounding, and unlike a sample of the rows it misses no local feature.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.linalg.blocks import BLOCK_BYTES, BLOCK_COPIES, Part, grain, split_span
from bigdmd.linalg.factorisation.grid import Grid, Traffic, bounds_of
from bigdmd.linalg.factorisation.householder import dense_svd, householder, norm
from bigdmd.linalg.factorisation.sums import Total, add_up
from bigdmd.linalg.matrix import Matrix, adjoint, length, own_dtype, shifted
from bigdmd.runtime.job import Job
from bigdmd.runtime.nearby import Copies
from bigdmd.runtime.threads import stop_if_cancelled

USUAL_HEIGHT = 2048
# Each row of A is added to this many rows of the sketch. With one, two rows that hold most of the energy may
# meet in a sum, and the direction of their difference is lost.
_COPIES = 3
# The part of the sketch under a block this wide stays in the processor's cache.
_BLOCK_WIDTH, _ROWS_TURNED = 256, 120
_SMALLEST_BLOCK = BLOCK_BYTES // 8
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 2, 8
_SETTLED = 2e-3
# Values this close to the last one belong to the noise, whose directions never settle.
_ABOVE_NOISE = 1.15


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    """SplitMix64's mixing function."""
    numbers = (numbers + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        numbers = (numbers ^ (numbers >> np.uint64(shift))) * np.uint64(factor)
    return numbers ^ (numbers >> np.uint64(31))


def _signs(rows: slice, height: int, seed: int, dtype: np.dtype) -> tuple[Any, Any]:
    """The columns of S that multiply these rows of A: which rows of S they touch, and their values in those."""
    from scipy.sparse import csc_array

    offset = _scrambled(np.array([seed % 2**64], np.uint64))
    draws = _scrambled(np.arange(_COPIES * rows.start, _COPIES * rows.stop, dtype=np.uint64) + offset)
    part = height // _COPIES
    targets = np.tile(part * np.arange(_COPIES), length(rows)) + (draws >> np.uint64(1)).astype(np.int64) % part
    values = (np.where(draws & np.uint64(1), 1, -1) / np.sqrt(_COPIES)).astype(dtype)
    met: Any = slice(0, height)
    if len(targets) < height / 2:
        met, targets = np.unique(targets, return_inverse=True)
        height = len(met)
    return met, csc_array((values, targets, np.arange(0, len(values) + 1, _COPIES)), shape=(height, length(rows)))


def _row_major(block: np.ndarray) -> np.ndarray:
    """The block in C order. SciPy's own copy is several times slower, as long columns leave the cache."""
    if block.strides[0] >= block.strides[1]:
        return block
    turned = np.empty(block.shape, block.dtype)
    for top in range(0, len(block), _ROWS_TURNED):
        turned[top : top + _ROWS_TURNED] = block[top : top + _ROWS_TURNED].copy("F")
    return turned


def _sketch_blocks(height: int, seed: int, part: Part) -> dict[str, np.ndarray]:
    """The task for one band of one panel: its term of the sketch S A."""
    matrix, left, right = part.matrix, part.boxes[0][1].start, part.boxes[-1][1].stop
    sketch = np.zeros((height, right - left), own_dtype(matrix.dtype))
    fetched = part.blocks()
    for rows, across in itertools.groupby(part.boxes, lambda box: box[0]):
        met, signs = _signs(rows, height, seed, sketch.dtype)
        for _, columns in across:
            block = next(fetched).astype(sketch.dtype, copy=False)
            if height == matrix.shape[0]:  # it is short enough to be its own sketch
                sketch[rows, shifted(columns, -left)] = block
            else:
                sketch[met, shifted(columns, -left)] += signs @ _row_major(block)
            del block
    return {"sketch": sketch}


@dataclass(frozen=True)
class SketchPlan:
    """The number of rows of a sketch, and the shape of the `block` that a task reads at once."""

    height: int
    block: Sequence[int]

    @classmethod
    def of(cls, matrix: Matrix, directions: int, job: Job) -> SketchPlan:
        """A plan in which every thread has room, if there is one.

        The blocks shrink first, and then the sketch, which keeps at least three rows for each direction.
        """
        rows, item = matrix.shape[0], own_dtype(matrix.dtype).itemsize
        width = min(matrix.shape[1], max(_BLOCK_WIDTH, grain(matrix, 1)))
        height, block_bytes = max(USUAL_HEIGHT, 4 * directions), BLOCK_BYTES
        while True:
            block = (min(rows, max(grain(matrix, 0), block_bytes // (item * width))), width)
            plan = cls(min(height, rows), block)
            task_bytes = plan.task_bytes(matrix)
            if job.fits(task_bytes) and job.slots(task_bytes) == job.threads:
                return plan
            if block_bytes > _SMALLEST_BLOCK:
                block_bytes //= 2
            elif height // 2 >= 3 * directions and (not job.fits(task_bytes) or _is_large(height, matrix)):
                height //= 2
            else:
                return plan

    def traffic(self, matrix: Matrix) -> Traffic:
        return Traffic(self.height * own_dtype(matrix.dtype).itemsize)

    def task_bytes(self, matrix: Matrix) -> int:
        """A task's memory: its sketch, and either a block with its product or a second sketch to add to it."""
        (rows, columns), item = self.block, own_dtype(matrix.dtype).itemsize
        making = matrix.overhead + item * columns * (BLOCK_COPIES * rows + 2 * min(self.height, _COPIES * rows))
        own = item * self.height * matrix.shape[1]
        return own + max(making, own)


def _is_large(height: int, matrix: Matrix) -> bool:
    """Whether a sketch is large enough to be worth halving, at some cost in accuracy, for the sake of more threads."""
    return height * matrix.shape[1] * own_dtype(matrix.dtype).itemsize > 4 * BLOCK_BYTES


def make_sketch(matrix: Matrix, plan: SketchPlan, grid: Grid, copies: Copies, job: Job, name: str, label: str) -> Total:
    cells = [(band, panel) for panel in grid.panels for band in grid.bands]
    row_cuts, column_cuts = matrix.cuts(0), matrix.cuts(1)
    down = {band.start: split_span(band, row_cuts, plan.block[0]) for band in grid.bands}
    across = {panel.start: split_span(panel, column_cuts, plan.block[1]) for panel in grid.panels}
    parts = [Part.of(matrix, itertools.product(down[band.start], across[panel.start])) for band, panel in cells]
    places = job.nearby.places_for(copies, [bounds_of(*cell) for cell in cells])
    task = functools.partial(_sketch_blocks, plan.height, job.seed)
    return add_up(task, parts, plan.task_bytes(matrix), job, name, label, trees=len(grid.panels), places=places)


@dataclass(frozen=True)
class Directions:
    """A sketch's leading singular values and right vectors (as columns), and the norm of what they leave of it.

    `peakedness` is about 1 for a direction that is spread over the rows, and large for one that sits in a few.
    """

    values: np.ndarray
    vectors: np.ndarray
    remainder: float
    peakedness: np.ndarray
    height: int

    def value_error(self, number: int, count: int) -> float:
        """The relative error to expect in the singular value of this number, after a second read with `count`.

        The sketch mixes 1/height of each direction that is left out into those that are kept, and the second read
        shrinks that by their ratio of squares. With few rows to carry a direction, chance can make it more.
        """
        if count > len(self.values) or not (value := self.values[number - 1]):
            return 0.0
        left_out = math.hypot(self.remainder, norm(self.values[count:]))
        mean = (self.values[count - 1] / value * left_out / value) ** 2 / (2 * self.height)
        return float(mean * math.sqrt(self.peakedness[number // 2 : number].mean()))


def leading_directions(sketch: np.ndarray, count: int, watched: int, seed: int, fewer: Directions | None) -> Directions:
    """The first `count` singular values and right vectors of a sketch, by subspace iteration.

    It iterates until the first `watched` values have settled, and starts from `fewer` if that is given.
    """
    count = min(count, *sketch.shape)
    vectors = np.random.default_rng([seed, count]).standard_normal((sketch.shape[1], count)).astype(sketch.dtype)
    values = np.zeros(count)
    if fewer is not None:
        vectors[:, : len(fewer.values)] = fewer.vectors
    for iteration in range(1, _MOST_ITERATIONS + 1):
        stop_if_cancelled()
        image = householder([sketch @ vectors.astype(sketch.dtype)]).expand(np.eye(count))
        del vectors
        factors = householder([adjoint(adjoint(image).astype(sketch.dtype) @ sketch)])
        before = values
        turn, values, image_turn = dense_svd(factors.triangle)
        vectors = factors.expand(turn)
        del factors
        moving = np.abs(values - before) > np.maximum(_SETTLED * values, 1e-14 * values[0])
        unsettled = moving & (values > _ABOVE_NOISE * values[-1])
        if iteration >= _FEWEST_ITERATIONS and not unsettled[:watched].any():
            break
    probes = outside_probes(vectors, seed)
    remainder = norm((sketch @ probes.astype(sketch.dtype)).astype(probes.dtype))
    squares = np.abs(image @ adjoint(image_turn)) ** 2
    peakedness = len(sketch) * np.sum(squares**2, axis=0) / 3  # a Gaussian's kurtosis is 3
    return Directions(values, vectors, remainder, peakedness, len(sketch))


def outside_probes(vectors: np.ndarray, seed: int, count: int = 16) -> np.ndarray:
    """Random columns G orthogonal to the vectors V, such that ‖A G‖ is about ‖A − A V Vᴴ‖ for any A."""
    probes = np.random.default_rng([seed, 1]).standard_normal((len(vectors), count)) / np.sqrt(count)
    for _ in range(2):
        probes = probes - vectors @ (adjoint(vectors) @ probes)
    return probes
