"""How a tall matrix is cut up for reading: in strips of rows, grouped into bands of one task each."""

from __future__ import annotations

import math
from dataclasses import dataclass

from bigdmd.linalg.blocks import BLOCK_BYTES, BLOCK_COPIES, grain, group, split
from bigdmd.linalg.factorisation.grid import MOST_TASKS_PER_WORKER, SLIGHT_TRAFFIC
from bigdmd.linalg.matrix import Filled, Matrix, length, working_dtype
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB

_LARGEST_STRIP = 256 * MB
# A band is the unit of parallel work and of resuming; each pays once to find its own basis.
_BAND_BYTES = 512 * MB
_SMALLEST_BAND = 2 * MB
QR_BUFFER_BYTES = 4 * MB


@dataclass(frozen=True)
class Tiling:
    """`bands` holds each band's strip edges, and `columns` the edges of the tiles in a strip.

    With `staged`, the chunks suit no strip that fits, so the matrix goes through scratch first.
    """

    bands: list[list[int]]
    columns: list[int]
    task_bytes: int
    staged: bool = False

    @property
    def strips(self) -> list[int]:
        """The edges of all the strips."""
        return sorted({edge for band in self.bands for edge in band})


def factor_bytes(width: int, rank: int, item: int) -> int:
    """The memory of a factorisation beside its data: the growing basis, the stack under QR, and the final SVD."""
    return item * (4 * width * rank + 10 * rank**2)


def plan_tiling(matrix: Matrix, rank: int, job: Job, *, exact: bool = False, kept_rows: int | None = None) -> Tiling:
    """The fastest tiling that fits, or else the smallest; `rank` is the most that a basis may reach."""
    height, width = matrix.shape
    item = working_dtype(matrix.dtype).itemsize
    fixed = factor_bytes(width, rank, item) + matrix.overhead + min(3 * QR_BUFFER_BYTES, 3 * matrix.nbytes)
    row_bytes = item * (BLOCK_COPIES * width + 2 * rank)
    spare = max(job.room / job.slots(fixed + BLOCK_BYTES) - fixed - 16 * MB, MB)
    # A power of two, so that small changes in free memory do not change the rounding of the result.
    affordable = 2 ** int(math.log2(max(spare / row_bytes, 16)))
    share = max(math.ceil(height / job.workers), _SMALLEST_BAND // (width * item))
    wanted = min(max(BLOCK_BYTES // (width * item), rank), affordable, share)

    def tiling(source: Matrix, columns: list[int], extra: int, per_row: int, staged: bool = False) -> Tiling:
        strips = split(source, 0, wanted)
        kept = [strip for strip in strips if kept_rows is None or strip.start < kept_rows]
        bands = [
            [band[0].start, *(strip.stop for strip in band)]
            for part in (kept, strips[len(kept) :])
            for band in group(part, _band_count(sum(map(length, part)), width, rank, item, job))
        ]
        return Tiling(bands, columns, fixed + extra + per_row * max(map(length, strips)), staged)

    thickest = grain(matrix, 0)
    options = []
    if thickest * width * item <= _LARGEST_STRIP or thickest <= wanted:
        options.append(tiling(matrix, [0, width], 0, row_bytes))
    if not exact and rank < min(thickest, width / 2) and thickest * rank * item <= _LARGEST_STRIP / 2:
        tiles = split(matrix, 1, BLOCK_BYTES // (thickest * item))
        per_row = item * (BLOCK_COPIES * max(map(length, tiles)) + 5 * rank)
        options.append(tiling(matrix, [0, *(tile.stop for tile in tiles)], 2 * item * rank * width, per_row))
    if thickest > wanted and not any(job.fits(option.task_bytes) for option in options):
        # The copy and the walk do not overlap, so the source's own overhead is not counted twice.
        extra = min(matrix.nbytes, BLOCK_BYTES) - matrix.overhead
        staged = tiling(Filled(matrix.shape, 0), [0, width], extra, row_bytes, staged=True)
        copying = matrix.overhead + BLOCK_COPIES * min(thickest * grain(matrix, 1) * item, 32 * MB)
        options.append(Tiling(staged.bands, staged.columns, max(staged.task_bytes, copying), staged=True))
    fitting = [option for option in options if job.fits(option.task_bytes)]
    if not fitting:
        return min(options, key=lambda option: option.task_bytes)
    return max(fitting, key=lambda option: job.slots(option.task_bytes))


def _band_count(rows: int, width: int, rank: int, item: int, job: Job) -> int:
    """How many bands to cut so many rows into: a multiple of the number of workers.

    On a cluster each band sends its basis, which favours few, and leaves reflectors that must fit in a parcel.
    """
    rounds = min(round(rows * width * item / (job.workers * _BAND_BYTES)), MOST_TASKS_PER_WORKER)
    if job.client is not None:
        rounds = min(rounds, int(SLIGHT_TRAFFIC * rows / (job.workers * rank)))
    return job.workers * max(rounds, math.ceil(job.fewest_tasks(rows * rank * item) / job.workers))
