"""Errors that say where a NaN or an infinity is, and masked states that are checked as they are read."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.data.layout import Layout
from bigdmd.data.time.timing import Segment
from bigdmd.linalg.matrix import Dense, Matrix
from bigdmd.runtime.packing import Wording


@dataclass
class Locator:
    """Words the errors about bad values, with the variable, the snapshot and the trajectory that they are in."""

    layout: Layout
    segments: tuple[Segment, ...]
    starts: np.ndarray

    def snapshot(self, column: int) -> str:
        index = int(self.starts.searchsorted(column, "right")) - 1
        segment, offset = self.segments[index], column - int(self.starts[index])
        if segment.paired:
            return f"snapshot {offset % segment.steps} of {'Xs' if offset >= segment.steps else 'X'}"
        return f"snapshot {offset}" + (f" of trajectory {index}" if len(self.segments) > 1 else "")

    def non_finite(self, name: str, row: int, column: int, value: Any) -> str:
        place = self.layout.describe_row(row) if name == "states" else f"row {row}"
        return (
            f"The {name} hold {'NaN' if np.isnan(value) else 'infinity'} in {place}, {self.snapshot(column)}. "
            + _remedy_for(name, value)
        )

    def unlike_mask(self, row: int, column: int, value: Any, masked: bool) -> str:
        if not masked:
            return self.non_finite("states", row, column, value)
        return (
            f"{self.non_finite('states', row, 0, np.nan)} That point has a value at {self.snapshot(column)}, and "
            "only points that are missing at all times are masked."
        )


def _remedy_for(name: str, value: Any) -> str:
    if name == "inputs":
        return "`fill` does not invent inputs. Give the value, or split the trajectory around that snapshot."
    if not np.isnan(value):
        return "That is not a missing value. Correct it, or set it to NaN and use `fill`."
    return (
        "To have missing values filled, give fill=True (--fill) to fit, compress, score or forecast. To keep them in "
        "a snapshot store, write it with holes=True (ingest --holes)."
    )


class Masked(Matrix):
    """States whose `missing` rows read as `fill`. A read raises unless exactly those rows are NaN."""

    def __init__(self, matrix: Matrix, missing: np.ndarray, where: Locator, fill: float) -> None:
        self.parts, self.shape, self.dtype = [matrix], matrix.shape, matrix.dtype
        self.missing: Matrix = Dense(missing[:, None])
        self.wording, self.fill = Wording(where.unlike_mask), fill

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        block, missing = self.parts[0].read(rows, columns), self.missing.read(rows, slice(0, 1))
        wrong = np.where(missing, ~np.isnan(block), ~np.isfinite(block))
        if wrong.any():
            column = int(wrong.any(axis=0).argmax())
            row = int(wrong[:, column].argmax())
            raise self.wording.error(rows.start + row, columns.start + column, block[row, column], missing[row, 0])
        return np.where(missing, self.fill, block).astype(self.dtype, copy=False)

    def only(self, rows: slice, columns: slice) -> Matrix:
        other = copy.copy(self)
        other.parts, other.missing = [self.parts[0].only(rows, columns)], self.missing.only(rows, slice(0, 1))
        return other
