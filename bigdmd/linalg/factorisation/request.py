"""What a factorisation is asked for, and what that takes."""

from __future__ import annotations

from dataclasses import dataclass

from bigdmd.linalg.factorisation.sketch import USUAL_HEIGHT
from bigdmd.linalg.factorisation.tiling import Tiling, plan_tiling
from bigdmd.linalg.matrix import Matrix, working_dtype
from bigdmd.runtime.job import Job

# Up to this width a plain QR is as fast as finding a basis first.
_ALWAYS_EXACT_WIDTH = 192
# The basis that is tried first where nothing is known of the rank.
FIRST_LIMIT = 288
OPERATIONS_PER_CORE_SECOND = 2e10


@dataclass(frozen=True)
class Request:
    """The accuracy and the rank that a factorisation is asked for.

    The basis leaves a relative residual of `tolerance`, and may reach `limit` rows. A `tolerance` of 0 asks for a TSQR.

    The result keeps at most `rank` values, all above `cut` times the largest. Only the first `kept_rows` rows of the
    left factor are made. `norm` is a lower bound on the matrix's Frobenius norm, if one is known. If only the first
    `needed` values matter, a matrix with no small rank may be given fewer than `rank`.
    """

    tolerance: float
    limit: int
    cut: float
    rank: int | None = None
    kept_rows: int | None = None
    norm: float = 0.0
    needed: int | None = None

    @property
    def widest(self) -> int:
        """The most directions that two reads carry, where a slow fall of the values asks for more than `limit`."""
        return max(self.limit, min(2 * self.limit, FIRST_LIMIT))

    def exact(self, width: int) -> bool:
        """Whether a matrix of this width gets a plain QR, without a basis being found first."""
        return self.limit >= width and (self.tolerance == 0 or width <= _ALWAYS_EXACT_WIDTH)

    def tiling(self, matrix: Matrix, job: Job) -> Tiling:
        wide = matrix.shape[1] > matrix.shape[0]
        width, kept_rows = min(matrix.shape), None if wide else self.kept_rows
        tall = matrix.T if wide else matrix
        return plan_tiling(tall, min(self.limit, width), job, exact=self.limit >= width, kept_rows=kept_rows)

    def scratch_bytes(self, matrix: Matrix, job: Job) -> int:
        """The most scratch that one read takes: a staged copy, the reflectors, the left factor, and the nodes."""
        tiling, (short, long) = self.tiling(matrix, job), sorted(matrix.shape)
        rank, bands = min(self.limit, short), len(tiling.bands)
        rows = long if self.kept_rows is None or long > matrix.shape[0] else min(long, self.kept_rows + 4096)
        cells = rows * rank * (1.4 + min(1, job.workers / bands)) + 2 * bands * rank * (short + 2 * rank)
        return int(cells * working_dtype(matrix.dtype).itemsize) + tiling.staged * matrix.nbytes

    def leading_scratch_bytes(self, matrix: Matrix, job: Job) -> int:
        """The most scratch that `strategies.leading` takes, which may fall back on two reads.

        Those add their image, and each worker's sketch and the strip that it had in hand.
        """
        (short, long), bands = sorted(matrix.shape), self.tiling(matrix, job).bands
        if min(self.limit, FIRST_LIMIT) >= short:
            return self.scratch_bytes(matrix, job)
        strips = min(len(bands), job.workers) * max(band[1] - band[0] for band in bands)
        sketches = 1.4 * job.workers * min(long, max(USUAL_HEIGHT, 4 * self.limit))
        cells = long * (min(self.widest, short) - min(self.limit, short)) + (strips + sketches) * short
        return self.scratch_bytes(matrix, job) + int(cells * working_dtype(matrix.dtype).itemsize)
