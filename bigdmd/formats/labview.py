"""LabVIEW's measurement files, .lvm."""

from __future__ import annotations

import array
import math
from collections.abc import Iterator

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats import cells
from bigdmd.formats.catalogue import Catalogue, Column, Entry, Format, Reading
from bigdmd.formats.lines import LONGEST_NARROW_LINE, open_text
from bigdmd.formats.text import stack_rows

_ROWS_AT_ONCE = 2**14


class _Segments:
    """Parses an .lvm file. Each segment has a header, with each channel's first time and step, and then its rows."""

    def __init__(self, path: str, lines: Iterator[str]) -> None:
        self.path, self.lines = path, enumerate(lines, 1)
        self.separator = "," if next(self.lines)[1].rstrip().endswith(",") else "\t"
        self.header: dict[str, list[str]] = {}
        self.names: list[str] = []

    def _number(self, line: int, cell: str) -> float:
        value = cells.number(cell, "," if "," in cell else ".")
        if not isinstance(value, float):
            raise BigDMDError(f"{self.path}, line {line}: {cell[:40]!r} is not a number. Mend or remove that line.")
        return value

    def _setting(self, line: int, key: str) -> float:
        values = {self._number(line, cell) for cell in self.header.get(key, []) if cell}
        if len(values) != 1:
            raise BigDMDError(f"{self.path} does not give one {key} for all its channels. Save them with one clock.")
        return values.pop()

    def blocks(self) -> Iterator[np.ndarray]:
        """The rows of all the segments in blocks, with the time as their first column."""
        values, channels, count = array.array("d"), [0], 0
        start = step = math.nan
        for line, text in self.lines:
            key, *rest = row = [cell.strip() for cell in text.split(self.separator)]
            if key == "X_Value":
                channels = [place for place, name in enumerate(row) if name not in ("X_Value", "Comment", "")]
                names = [row[place] for place in channels]
                if self.names and names != self.names:
                    raise BigDMDError(
                        f"{self.path}, line {line} names other channels than the segment before it. Save the segments "
                        "to a file each."
                    )
                self.names, count, step = names, 0, math.nan
            elif key[:1].isalpha() or key.startswith("*"):
                if key in ("X0", "Delta_X"):
                    self.header[key] = rest
            elif any(row) and self.names:
                if len(row) <= channels[-1]:
                    raise BigDMDError(
                        f"{self.path}, line {line} lacks values. If the file is truncated, copy it again."
                    )
                if not key and math.isnan(step):
                    start, step = self._setting(line, "X0"), self._setting(line, "Delta_X")
                values.append(self._number(line, key) if key else start + count * step)
                values.extend(self._number(line, row[place]) if row[place] else math.nan for place in channels)
                count += 1
                if len(values) >= _ROWS_AT_ONCE * (1 + len(channels)):
                    yield np.array(values).reshape(-1, 1 + len(channels))
                    del values[:]
        if not count:
            raise BigDMDError(f"{self.path} has no rows after its last header. If it is truncated, copy it again.")
        yield np.array(values).reshape(-1, 1 + len(channels))


def read_lvm(path: str, reading: Reading) -> Catalogue:
    with open_text(path, LONGEST_NARROW_LINE) as file:
        segments = _Segments(path, iter(file))
        table = stack_rows(segments.blocks())
    columns = [Column(name, "number") for name in ("time", *segments.names)]
    return Catalogue(path, {"table": Entry(table)}, columns=columns, parsed=True)


FORMAT = Format((".lvm",), rb"LabVIEW Measurement", read_lvm)
