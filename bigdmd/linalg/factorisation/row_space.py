"""A basis for the rows seen so far, grown only where random probes show that it falls short."""

from __future__ import annotations

import math

import numpy as np

from bigdmd.linalg.factorisation.householder import dense_svd, householder, norm, orthonormal_rows
from bigdmd.linalg.matrix import adjoint, working_dtype

_PROBES = 8
_SKETCH, _WIDEST_SKETCH = 32, 128
_ROWS_PER_GUESS = 8
# What a sketch would leave over, in tolerances, when there is no use in filling the basis up.
_BEYOND_DOUBT = 4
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
        self.limit, self.generator, self.error = limit, generator, 0.0
        self._growing = not len(rows)
        self._set_rows(rows, rows[:0])

    def _set_rows(self, old: np.ndarray, new: np.ndarray) -> None:
        """Set the basis, with probes orthogonal to it stacked below: one product gives coefficients and residual."""
        self._probed = np.vstack([old, new, self._random(_PROBES, old.shape[1])])
        self.rows, probes = self._probed[:-_PROBES], self._probed[-_PROBES:]
        probes[:] = self._remainder(self._remainder(probes)) if len(self.rows) < old.shape[1] else 0

    def _random(self, count: int, size: int) -> np.ndarray:
        return self.generator.standard_normal((count, size)) / math.sqrt(count)

    def coefficients(self, block: np.ndarray, tolerance: float, allowance: float = 0.0) -> np.ndarray:
        """A block's coefficients in the basis.

        The basis grows until the residual is under `tolerance` times the block's norm, or under `allowance`.
        """
        if not len(self.rows):
            self._give_up_early(block, max(tolerance * norm(block), allowance))
        block = block.astype(working_dtype(block.dtype), copy=False)
        found: list[np.ndarray] = []
        before, known, width = len(self.rows), 0, _SKETCH
        # After a block with new directions the next is likely to have some, and probing it first would be wasted.
        must_grow, may_grow = False, self._growing and before < self.limit
        while True:
            if must_grow or may_grow:
                sketch = self._sketch(block, width, guess=not must_grow)
                added = self._grow(sketch, max(tolerance * norm(sketch), allowance), int(must_grow))
                # If all of a sketch's directions were new, many more are missing.
                may_grow = added == width and len(self.rows) < self.limit
                must_grow = False
                width = min(max(_SKETCH, len(self.rows)), _WIDEST_SKETCH) if may_grow else _SKETCH
                continue
            product = self._probed[known:].conj() @ block.T
            found.append(product[:-_PROBES])
            known, missed = len(self.rows), norm(product[-_PROBES:])
            must_grow = missed > allowance and missed > tolerance * math.hypot(missed, *map(norm, found))
            if not must_grow:
                break
        self._growing = len(self.rows) > before
        self.error = math.hypot(self.error, missed)
        # In Fortran order, as the QR that follows wants it.
        return (found[0] if len(found) == 1 else np.vstack(found)).T

    def _sketch(self, block: np.ndarray, width: int, *, guess: bool) -> np.ndarray:
        """`width` random combinations of a block's rows.

        A `guess` mixes only some of the rows, which mostly show the new directions. The probes then check it on all.
        """
        step = max(1, len(block) // (_ROWS_PER_GUESS * width)) if guess else 1
        sample = block[::step].copy("K") if step > 1 else block
        return np.asarray((self._random(width, len(sample)) * math.sqrt(step)) @ sample)

    def _give_up_early(self, block: np.ndarray, allowed: float) -> None:
        """Raise RankExceeded if a sample of the block already needs more than `limit` directions.

        No basis leaves less of a block than the best one does of a sample of it, which is far cheaper to find. A small
        sample comes first, and spares most data of low rank the large one.
        """
        if min(block.shape) < 2 * (self.limit + _SKETCH):
            return
        for rank in sorted({min(self.limit, 3 * _SKETCH), self.limit}):
            picks = (np.linspace(0, count - 1, rank + _SKETCH).astype(int) for count in block.shape)
            sample = block[np.ix_(*picks)].astype(working_dtype(block.dtype))
            if not np.isfinite(sample).all() or norm(np.linalg.svd(sample, compute_uv=False)[rank:]) <= allowed:
                return
        raise RankExceeded

    def _remainder(self, sketch: np.ndarray) -> np.ndarray:
        return sketch - (sketch @ adjoint(self.rows)) @ self.rows

    def _grow(self, sketch: np.ndarray, allowed: float, at_least: int) -> int:
        """Add the sketch's directions that the basis lacks, and return how many. `allowed` is the residual to leave."""
        if len(self.rows) >= self.limit:
            raise RankExceeded
        residual = self._remainder(sketch)
        if not at_least and not allowed < norm(residual) < math.inf:
            return 0
        factors = householder([self._remainder(residual).T])
        directions, sizes, _ = dense_svd(factors.triangle)
        room = self.limit - len(self.rows)
        if norm(sizes[room:]) > _BEYOND_DOUBT * allowed:
            raise RankExceeded
        count = min(max(1, int(np.sum(sizes > allowed / 8))), room)
        # Normalising a weak direction magnifies what rounding left in it of the old ones.
        self._set_rows(self.rows, orthonormal_rows(self._remainder(factors.expand(directions[:, :count]).T)))
        return count
