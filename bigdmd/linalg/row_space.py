"""A basis for the rows seen so far, grown only where random probes show that it falls short."""

from __future__ import annotations

import math

import numpy as np

from bigdmd.linalg.householder import dense_svd, householder, norm, orthonormal_rows
from bigdmd.linalg.matrix import adjoint

_PROBES = 8
# Under this, a probe sees its own rounding.
FINEST_TOLERANCE = 4e-15


class RankExceeded(Exception):
    """The rows need a larger basis than was planned for."""


class RowSpace:
    """Orthonormal `rows` such that block ≈ coefficients @ rows for each block given.

    The residual is formed, never taken as a difference of norms, so it is seen down to rounding.
    `error` is the probes' estimate of the Frobenius norm of all that was left out.
    """

    def __init__(self, rows: np.ndarray, limit: int, generator: np.random.Generator) -> None:
        self.rows, self.limit, self.generator = rows, limit, generator
        self.error = 0.0

    def coefficients(self, block: np.ndarray, tolerance: float, allowance: float = 0.0) -> np.ndarray:
        """Grow until the residual is under `tolerance` times the block's norm, or under `allowance`."""
        probes = _PROBES
        while True:
            sketch = self.generator.standard_normal((probes, len(block))) @ block / math.sqrt(probes)
            residual = self._remainder(sketch)
            allowed, missed = max(tolerance * norm(sketch), allowance), norm(residual)
            if missed <= allowed or len(self.rows) == block.shape[1]:
                break
            added = self._grow(residual, allowed)
            # A sketch that was all news means that much more is missing.
            probes = min(max(4 * _PROBES, len(self.rows)), 128) if added == probes else _PROBES
        self.error = math.hypot(self.error, missed)
        return (self.rows.conj() @ block.T).T  # in Fortran order, as the QR that follows wants it

    def _remainder(self, sketch: np.ndarray) -> np.ndarray:
        return sketch - (sketch @ adjoint(self.rows)) @ self.rows

    def _grow(self, residual: np.ndarray, allowed: float) -> int:
        factors = householder([self._remainder(residual).T])
        directions, sizes, _ = dense_svd(factors.triangle)
        count = min(max(1, int(np.sum(sizes > allowed / 8))), self.limit - len(self.rows))
        if count <= 0:
            raise RankExceeded
        # Normalising a weak direction magnifies what rounding left in it of the old ones.
        fresh = orthonormal_rows(self._remainder(factors.expand(directions[:, :count]).T))
        self.rows = np.vstack([self.rows, fresh])
        return count
