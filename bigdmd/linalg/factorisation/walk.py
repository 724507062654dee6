"""One node of the factorisation tree: a sequential QR over blocks of rows."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigdmd.linalg.factorisation.householder import Householder, householder, norm
from bigdmd.linalg.factorisation.row_space import RankExceeded, RowSpace
from bigdmd.linalg.factorisation.tiling import QR_BUFFER_BYTES
from bigdmd.linalg.matrix import working_dtype
from bigdmd.runtime.scratch import Scratch


class Walk:
    """Builds rows ≈ Q @ triangle @ space.rows from blocks of rows. With no `space` it is a plain QR.

    If `keep`, Q goes to scratch as one set of reflectors for each step, for `unwind` to apply.
    """

    def __init__(self, scratch: Scratch, name: str, space: RowSpace | None, *, keep: bool, may_go_exact: bool) -> None:
        self.scratch, self.name, self.space = scratch, name, space
        self.keep, self.may_go_exact = keep, may_go_exact
        self.triangle = np.zeros((0, 0))
        self.error = self.norm = 0.0
        self._waiting: list[np.ndarray] = []
        self._steps: list[int] = []

    def coefficients(self, block: np.ndarray, tolerance: float, allowance: float) -> np.ndarray:
        """A block's coefficients in the basis, or the block itself once there is no basis."""
        if self.space is not None:
            try:
                return self.space.coefficients(block, tolerance, allowance)
            except RankExceeded:
                if not self.may_go_exact:
                    raise
                self.go_exact()
        return block.astype(working_dtype(block.dtype), copy=False)

    def go_exact(self) -> None:
        """Drop the basis, once it is so large that projecting on it costs more than it saves."""
        if self.space is not None:
            self._flush()
            self.triangle = self.triangle @ self.space.rows[: self.triangle.shape[1]]
            self.error = math.hypot(self.error, self.space.error)
            self.space = None

    def add(self, coefficients: np.ndarray) -> None:
        self.norm = math.hypot(self.norm, norm(coefficients))
        self._waiting.append(coefficients)
        rows, width = sum(map(len, self._waiting)), coefficients.shape[1]
        # Each step factors the triangle again, so it should take in several times as many rows.
        if rows >= 3 * width and rows * width * coefficients.itemsize >= QR_BUFFER_BYTES / 2:
            self._flush()

    def _flush(self) -> None:
        if not self._waiting:
            return
        factors = householder([self.triangle, *self._waiting])
        if self.keep:
            for part, array in factors._asdict().items():
                self.scratch.put(f"{self.name}/steps/{len(self._steps)}-{part}", array)
        self._steps.append(sum(map(len, self._waiting)))
        self._waiting, self.triangle = [], factors.triangle

    def finish(self, **more: Any) -> dict[str, Any]:
        """Save the factors, then the summary whose presence says that this node is done."""
        self._flush()
        self.scratch.put(f"{self.name}/factor/triangle", self.triangle)
        if self.space is not None:
            self.scratch.put(f"{self.name}/factor/rows", self.space.rows[: self.triangle.shape[1]])
        summary = {
            "name": self.name,
            "steps": self._steps,
            "height": len(self.triangle),
            "exact": self.space is None,
            "kept": self.keep,
            "error": math.hypot(self.error, self.space.error if self.space else 0),
            **more,
        }
        self.scratch.note(f"{self.name}/summary", summary)
        return summary


def unwind(scratch: Scratch, summary: dict[str, Any], small: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """A node's Q @ small, as (first row, block), last block first."""
    top = sum(summary["steps"])
    for step, count in reversed(list(enumerate(summary["steps"]))):
        parts = (scratch.get(f"{summary['name']}/steps/{step}-{part}") for part in Householder._fields)
        stacked = Householder(*parts).expand(small)
        top -= count
        small = stacked[: len(stacked) - count].copy()
        yield top, stacked[len(stacked) - count :]
