"""Vectors that a PIV program flags as invalid. They keep their values, and `with_holes` shows them as NaN.

The flags stay with the matrix of each frame, so they follow it through joins, spans and reorderings.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bigdmd.linalg.matrix import Dense, Matrix, leaves, with_leaves
from bigdmd.names import abridge, flag_kind


class MayBeFlagged(Matrix):
    """The values of a frame. `flag_note` is the warning about its flags, and None if it has none."""

    flag_note: str | None = None

    def with_holes(self) -> Matrix:
        """The same values with NaN at the flagged vectors."""
        raise NotImplementedError


class Flagged(Dense, MayBeFlagged):
    """A frame in memory, with a boolean array that marks its `invalid` vectors."""

    def __init__(self, array: np.ndarray, invalid: np.ndarray, note: str) -> None:
        super().__init__(array)
        self.invalid, self.flag_note = invalid, note

    def with_holes(self) -> Matrix:
        return Dense(np.where(self.invalid, np.nan, self.array))

    @property
    def T(self) -> Matrix:
        return super(Dense, self).T  # a plain transpose would drop the flags


def with_holes(states: Matrix) -> Matrix:
    """The states with NaN at flagged vectors; the very same matrix if their source has no flags. It reads nothing."""
    if note_on_flags(states) is None:
        return states
    return with_leaves(states, lambda leaf: leaf.with_holes() if isinstance(leaf, MayBeFlagged) else leaf)


def note_on_flags(states: Matrix) -> str | None:
    """The warning about the first frame that has flagged vectors, or None if none has."""
    return next((leaf.flag_note for leaf in leaves(states) if isinstance(leaf, MayBeFlagged) and leaf.flag_note), None)


def loaded_with_flags(frame: Matrix) -> Matrix:
    """A copy of the frame in memory, which keeps its flags."""
    values, note = np.array(frame.load()), note_on_flags(frame)
    return Dense(values) if note is None else Flagged(values, np.isnan(with_holes(frame).load()), note)


def invalid_by(name: str, flags: np.ndarray) -> np.ndarray | None:
    """Which vectors a column of flags rejects, by the convention of the PIV program that uses this column name.

    None for a column that only rates the vectors, such as a signal-to-noise ratio.
    """
    match flag_kind(name):
        case "valid":  # Insight's CHC and DaVis's isValid
            return flags <= 0
        case "invalid":  # OpenPIV's flags and mask, and Dantec's status
            return np.asarray(flags != 0)
        case "type":  # PIVlab: 0 is masked, and 2 is rejected and then interpolated
            return np.isin(flags, (0, 2))
    return None


def flagged(blocks: Sequence[Matrix], invalid: np.ndarray, reasons: Sequence[str]) -> list[Matrix]:
    """The fields of one frame, each with the same vectors marked as `invalid`. The `reasons` go in the warning."""
    note = (
        f"{np.count_nonzero(invalid):,} of the {invalid.size:,} vectors in the first frame are flagged as invalid "
        f"({abridge(reasons)}). Their values are used as they are, unless these files are fitted or compressed with "
        "fill=True (--fill)."
    )
    return [Flagged(block.load(), invalid.reshape(-1, 1), note) for block in blocks]
