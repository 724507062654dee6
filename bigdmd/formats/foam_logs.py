"""What OpenFOAM's probes, forces and the like write: a file for each quantity, and a folder for each start."""

from __future__ import annotations

import itertools
import math
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Entry, Format, Reading, View, on_mesh
from bigdmd.formats.openfoam import time_folders
from bigdmd.formats.text import collect, open_text
from bigdmd.linalg.fields import Box

_SIGNATURE = rb"(\xef\xbb\xbf)?# (Probe \d+ \(|(Forces?|Moment)(( and moment)? coefficients)?[ \t]*\r?\n)"
_NO_BRACKETS = str.maketrans("()", "  ")
_OUTSIDE_THE_MESH, _VALUES_AT_ONCE = -1e290, 2**17


class _Columns(View):
    """Some columns of a table, with each row's in a `shape`."""

    def __init__(self, table: Any, first: int, shape: tuple[int, ...]) -> None:
        super().__init__(table)
        self.span, self.shape, self.chunks = slice(first, first + math.prod(shape)), (table.shape[0], *shape), None

    def __getitem__(self, box: Box) -> np.ndarray:
        return np.asarray(self.source[box[0], self.span].reshape(-1, *self.shape[1:])[:, *box[1:]])


def is_log(path: str) -> bool:
    with open(path, "rb") as file:
        return re.match(_SIGNATURE, file.read(256)) is not None


def logs_in(folder: str) -> list[str]:
    """The files of one function object, if this is its folder."""
    starts = [os.path.join(folder, time) for time in time_folders(folder)]
    files = [
        path
        for start in starts
        for name in sorted(os.listdir(start))
        if os.path.isfile(path := os.path.join(start, name))
    ]
    is_output = os.path.basename(os.path.dirname(os.path.abspath(folder))) == "postProcessing"
    has_times = is_output and files and "".join(_header(files[0])[-1:]).startswith("Time")
    return files if has_times or (files and is_log(files[0])) else []


def _header(path: str) -> list[str]:
    with open_text(path) as file:
        return [line.lstrip("#").strip() for line in itertools.takewhile(lambda line: line.startswith("#"), file)]


def _rows(path: str) -> Iterator[np.ndarray]:
    """In blocks."""
    with open_text(path) as file:
        lines, width = ((number, line) for number, line in enumerate(file, 1) if line.strip()[:1] not in ("", "#")), 0
        while batch := list(itertools.islice(lines, _VALUES_AT_ONCE // width + 1 if width else 1)):
            cells = [line.translate(_NO_BRACKETS).replace("N/A", "nan") for _, line in batch]
            width = width or len(cells[0].split())
            try:
                block = np.loadtxt(cells, ndmin=2)
            except ValueError:
                block = None
            if block is None or block.shape[1] != width:
                odd = [number for (number, _), row in zip(batch, cells, strict=True) if len(row.split()) != width]
                raise BigDMDError(
                    f"{path} has a half-written or damaged row by line {(odd or batch[-1])[0]}. Remove it."
                )
            if not batch[-1][1].endswith("\n"):
                raise BigDMDError(
                    f"{path} has a half-written last row, line {batch[-1][0]}. Remove it, or if it is whole, end it "
                    "with a line break."
                )
            if not (timed := np.isfinite(block[:, 0])).all():
                raise BigDMDError(f"{path} has no time in line {batch[np.argmin(timed)][0]}. Mend or remove it.")
            yield np.where(block < _OUTSIDE_THE_MESH, np.nan, block)


def _joined(paths: Sequence[str]) -> Iterator[np.ndarray]:
    """A restart replaces what the run before it had written from its first time on."""
    starts = {path: first for path in paths if (first := next(_rows(path), None)) is not None}
    if len({first.shape[1] for first in starts.values()}) != 1:
        raise BigDMDError(
            f"{' and '.join(paths[:3])} hold no rows, or differ in their columns. Give those of one kind."
        )
    ordered = sorted(starts, key=lambda path: (starts[path][0, 0], len(path)))
    ends = [*(starts[path][0, 0] for path in ordered[1:]), np.inf]
    for path, end in zip(ordered, ends, strict=True):
        for block in _rows(path):
            yield block[block[:, 0] < end]
            if block[-1, 0] >= end:
                break


def _column_names(header: list[str], count: int) -> list[str]:
    """`forces(pressure viscous)` stands for two vectors."""
    line, names = re.sub(r"^Time\s*", "", header[-1] if header else ""), []
    groups = re.findall(r"(\w+) ?\((\w+(?: \w+)+)\)", line) if not line.startswith("(") else []
    if groups:
        names = [f"{group}_{part}_{axis}" for group, parts in groups for part in parts.split() for axis in "xyz"]
    if len(names) != count:
        names = re.sub(r"(?<!\S)\(([^()]*)\)", r"\1", line).split()
    return names if len(names) == count else [f"column{index + 1}" for index in range(count)]


def _entries(quantity: str, paths: list[str], prefix: str) -> dict[str, Entry]:
    table, header = collect(_joined(paths)), _header(paths[0])
    time = {"time": Entry(Entry(_Columns(table, 0, ())).values(), ("time",))}
    probes = [match[1].split() for line in header if (match := re.match(r"Probe \d+ \((.*?)\)", line))]
    if probes and (table.shape[1] - 1) % len(probes) == 0:
        width = (table.shape[1] - 1) // len(probes)
        shape = (len(probes), width) if width > 1 else (len(probes),)
        entry = on_mesh(_Columns(table, 1, shape), ("time", "probe"))
        places = zip("xyz", np.array(probes, float).T, strict=False)
        entry.coordinates |= time | {axis: Entry(values, ("probe",)) for axis, values in places}
        return {quantity: entry}
    names = enumerate(_column_names(header, table.shape[1] - 1), 1)
    return {prefix + name: Entry(_Columns(table, index, ()), ("time",), time) for index, name in names}


def read_logs(paths: Sequence[str]) -> Catalogue:
    """`force_80.dat` is what `force.dat` is called in a second run from the same start."""
    quantities: dict[str, list[str]] = {}
    for path in paths:
        again = re.escape(os.path.basename(os.path.dirname(path)))
        quantities.setdefault(re.sub(rf"(_{again})?(\.dat)?$", "", os.path.basename(path)), []).append(path)
    entries: dict[str, Entry] = {}
    for quantity, own in quantities.items():
        entries |= _entries(quantity, own, f"{quantity}_" if len(quantities) > 1 else "")
    name = paths[0] if len(paths) == 1 else os.path.commonpath(list(map(os.path.abspath, paths)))
    return Catalogue(name, entries, sources=list(paths), fields=True)


def read_log(path: str, reading: Reading) -> Catalogue:
    return read_logs([path])


FORMAT = Format((), _SIGNATURE, read_log)
