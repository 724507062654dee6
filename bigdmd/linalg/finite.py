"""Refusing NaN and infinity in a lazy matrix, with their place."""

from __future__ import annotations

import contextvars
from collections.abc import Callable
from typing import Any

import numpy as np

from bigdmd.linalg.matrix import Matrix
from bigdmd.runtime.packing import Wording

_sums_will_tell = contextvars.ContextVar("sums_will_tell", default=False)


def all_finite(block: np.ndarray) -> bool:
    if block.flags.forc and block.dtype.char in "fdFD":
        flat = block.ravel("K")
        with np.errstate(all="ignore"):
            if np.isfinite(np.dot(flat, flat)):  # several times faster than testing each value
                return True
    return bool(np.isfinite(block).all())


class Finite(Matrix):
    """A matrix that refuses NaN and infinity as it is read. `describe(row, column, value)` words the error.

    With `holes`, NaN passes.
    """

    def __init__(self, matrix: Matrix, describe: Callable[[int, int, Any], str], *, holes: bool = False) -> None:
        self.holes = holes
        self.parts, self.shape, self.dtype, self.wording = [matrix], matrix.shape, matrix.dtype, Wording(describe)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        block = self.parts[0].read(rows, columns)
        if _sums_will_tell.get():
            return block
        is_sound = not np.isinf(block).any() if self.holes else all_finite(block)
        if is_sound:
            return block
        bad = np.isinf(block) if self.holes else ~np.isfinite(block)
        column = int(bad.any(axis=0).argmax())
        row = int(bad[:, column].argmax())
        raise self.wording.error(rows.start + row, columns.start + column, block[row, column])

    def only(self, rows: slice, columns: slice) -> Matrix:
        return self.with_parts([self.parts[0].only(rows, columns)])


def checked_by_sums(sums_of: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Run a repeatable task whose sums take in every value that it reads.

    NaN and infinity spread to such sums, so `Finite` looks at the blocks only in a second run, if they have.
    """
    token = _sums_will_tell.set(True)
    try:
        with np.errstate(invalid="ignore"):
            sums = sums_of()
    finally:
        _sums_will_tell.reset(token)
    if all(np.isfinite(array).all() for array in sums.values()):
        return sums
    del sums  # the plan has room for one set
    return sums_of()
