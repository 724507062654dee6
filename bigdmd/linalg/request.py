"""What a factorisation is asked for, and what that takes."""

from __future__ import annotations

from dataclasses import dataclass

from bigdmd.linalg.matrix import Matrix, working_dtype
from bigdmd.linalg.tiling import Tiling, plan_tiling
from bigdmd.runtime.job import Job

# Up to this width a plain QR is as fast as finding a basis first.
_ALWAYS_EXACT_WIDTH = 192


@dataclass(frozen=True)
class Request:
    """What to factor for. A basis may reach `limit` rows; `tolerance` 0 asks for a TSQR.

    The result keeps at most `rank` values, all above `cut` times the largest. Only the first `kept_rows`
    rows of the left factor are made. `norm` is a lower bound on the matrix's Frobenius norm, if one is known.
    """

    tolerance: float
    limit: int
    cut: float
    rank: int | None = None
    kept_rows: int | None = None
    norm: float = 0.0

    def exact(self, width: int) -> bool:
        return self.limit >= width and (self.tolerance == 0 or width <= _ALWAYS_EXACT_WIDTH)

    def tiling(self, matrix: Matrix, job: Job) -> Tiling:
        wide = matrix.shape[1] > matrix.shape[0]
        width, kept_rows = min(matrix.shape), None if wide else self.kept_rows
        tall = matrix.T if wide else matrix
        return plan_tiling(tall, min(self.limit, width), job, exact=self.limit >= width, kept_rows=kept_rows)

    def scratch_bytes(self, matrix: Matrix, job: Job) -> int:
        """At worst: a staged copy, the reflectors, the left factor as it replaces them, and the nodes."""
        tiling, (short, long) = self.tiling(matrix, job), sorted(matrix.shape)
        rank, bands = min(self.limit, short), len(tiling.bands)
        rows = long if self.kept_rows is None or long > matrix.shape[0] else min(long, self.kept_rows + 4096)
        cells = rows * rank * (1.4 + min(1, job.workers / bands)) + 2 * bands * rank * (short + 2 * rank)
        return int(cells * working_dtype(matrix.dtype).itemsize) + tiling.staged * matrix.nbytes
