"""Noticing the numbers, such as -9999 or 1e20, that some programs write for a missing value without declaring them.

Such a number swamps a least-squares fit. If it is there at all times, the fit even looks exact.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bigdmd.data.layout import Layout
from bigdmd.data.trajectory import Trajectory
from bigdmd.errors import warn
from bigdmd.linalg.arrays.fields import Field, mapping_of
from bigdmd.linalg.blocks import read_ahead, split
from bigdmd.linalg.matrix import Dense, Filled, Matrix, leaves

_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
_INTEGER_LIMITS = [2**15 - 1, 2**15, 2**16 - 1, 2**31]
# Those of climate models and of NetCDF, and the largest number in single precision.
_HUGE = [1e20, 1e30, 1e34, 1e35, 1e36, 9.96921e36, 1e38, np.finfo(np.float32).max]
# Of either sign. They are compared in single precision, which they have often been through.
_CODES = np.array([*_NINES, *_INTEGER_LIMITS, *_HUGE], np.float32)
_MOST_VALUES = 2**20
_FILLING = "set it to NaN, and give fill=True (--fill)"


class _Found(NamedTuple):
    row: int
    code: float


def is_in_memory(matrix: Matrix) -> bool:
    """Whether reading a matrix touches no file and computes nothing."""

    def is_array(leaf: Matrix) -> bool:
        return isinstance(leaf, Field) and isinstance(leaf.array, np.ndarray) and mapping_of(leaf.array) is None

    return all(isinstance(leaf, Dense | Filled) or is_array(leaf) for leaf in leaves(matrix))


def first_snapshots(matrix: Matrix) -> Iterator[tuple[int, np.ndarray]]:
    """Yield (first row, values) for bands of the first column, with the next columns of the same chunk."""
    if 0 in matrix.shape:
        return iter(())
    cuts = matrix.cuts(1)
    in_first_chunk = matrix.shape[1] if cuts is None or is_in_memory(matrix) else int(cuts[1])
    columns = slice(0, max(1, min(in_first_chunk, _MOST_VALUES // matrix.shape[0])))
    bands = split(matrix, 0, _MOST_VALUES)
    blocks = read_ahead(matrix, [(rows, columns) for rows in bands])
    return zip((rows.start for rows in bands), blocks, strict=True)


class CodeSearch:
    """Warns of the first code that it meets in each of the states, the inputs and the outputs."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self._has_found = layout, False

    def in_memory(self, run: Trajectory) -> None:
        """Search the first snapshots of those of a run's arrays that are in memory."""
        for top, values in first_snapshots(run.states) if is_in_memory(run.states) else ():
            self.in_states(values, top)
        for role, remedy in (("inputs", "correct it, or split the run there"), ("outputs", _FILLING)):
            if (signal := getattr(run, role)) is None or not is_in_memory(signal.matrix):
                continue
            for top, values in first_snapshots(signal.matrix):
                if found := _first_code(values, np.arange(len(values))):
                    _warn_of(found.code, role, signal.names[top + found.row], remedy)

    def in_states(self, values: np.ndarray, top: int) -> None:
        """Search some rows of the states, of which the first is the row `top`."""
        starts = np.array([rows.start for _, rows in self.layout.spans()]) - top
        if not self._has_found and (found := _first_code(values, np.unique(starts[starts < len(values)].clip(0)))):
            self._has_found = True
            _warn_of(found.code, "states", self.layout.describe_row(top + found.row), _FILLING)


def _warn_of(code: float, role: str, place: str, remedy: str) -> None:
    warn(
        f"The {role} hold {code:g} more than once, as in {place}, and far from the other values. If that stands for a "
        f"missing value, it will swamp a fit: {remedy}."
    )


def _first_code(values: np.ndarray, starts: np.ndarray) -> _Found | None:
    """The first row that has a code, and that code. Each variable begins at one of the rows `starts`.

    A code counts if its variable has it more than once, and it is further from the other values than those range over.
    """
    if values.dtype.kind not in "iuf":
        return None
    stops = np.append(starts[1:], len(values))
    for extreme in (np.fmin, np.fmax):
        extremes = extreme.reduceat(extreme.reduce(values, axis=1), starts)
        with np.errstate(over="ignore"):
            is_listed = np.isin(np.abs(extremes.astype(np.float32)), _CODES)
        for index in np.flatnonzero(is_listed):
            own, code = values[starts[index] : stops[index]], extremes[index]
            is_code = own == code
            others = own[~is_code & np.isfinite(own)].astype(float)
            if is_code.sum() > 1 and others.size and np.abs(others - float(code)).min() > np.ptp(others) > 0:
                return _Found(int(starts[index] + is_code.any(axis=1).argmax()), float(code))
    return None
