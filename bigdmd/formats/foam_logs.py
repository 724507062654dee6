"""What OpenFOAM's probes, forces and the like write: a file for each quantity, and a folder for each start."""

from __future__ import annotations

import itertools
import math
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Entry, Format, Reading, on_mesh
from bigdmd.formats.foam_parts import time_folders
from bigdmd.formats.foam_text import COMPONENTS, Rows, header_of, is_number, numbered_rows, numbers_in, words_of
from bigdmd.formats.lazy_arrays import View, read_whole
from bigdmd.formats.text import stack_rows
from bigdmd.linalg.arrays.fields import Box
from bigdmd.names import abridge

_SIGNATURE = rb"(\xef\xbb\xbf)?# (Probe \d+ \(|(Forces?|Moment)(( and moment)? coefficients)?[ \t]*\r?\n)"
# A cell of a row: a vector, or several in one more pair of brackets, or a word.
_CELL = re.compile(r"\((?:[^()]++|\([^()]*+\))*+\)|\S+")
_OUTSIDE_THE_MESH = -1e290
# A column that holds text may start with N/A, so this many rows tell what each holds.
_ROWS_SEEN = 100


class _Columns(View):
    """Consecutive columns of a table, with those of each row arranged in a `shape`."""

    def __init__(self, table: Any, first: int, shape: tuple[int, ...]) -> None:
        super().__init__(table)
        self.span, self.shape, self.chunks = slice(first, first + math.prod(shape)), (table.shape[0], *shape), None

    def __getitem__(self, box: Box) -> np.ndarray:
        return np.asarray(self.source[box[0], self.span].reshape(-1, *self.shape[1:])[:, *box[1:]])


def is_log(path: str) -> bool:
    with open(path, "rb") as file:
        return re.match(_SIGNATURE, file.read(256)) is not None


def logs_in(folder: str) -> list[str]:
    """The log files of one function object if this is its folder, and otherwise none."""
    starts = [os.path.join(folder, time) for time in time_folders(folder)]
    files = [
        path
        for start in starts
        for name in sorted(os.listdir(start))
        if os.path.isfile(path := os.path.join(start, name))
    ]
    is_output = os.path.basename(os.path.dirname(os.path.abspath(folder))) == "postProcessing"
    has_times = is_output and files and "".join(header_of(files[0])[-1:]).startswith("Time")
    return files if has_times or (files and is_log(files[0])) else []


@dataclass(frozen=True)
class _Form:
    """The layout of a log's rows. `text` are the columns of words, and `widths` count the columns that each cell has.

    Each time may have several rows, which the `labels` in column `key` tell apart, as the fields of fieldMinMax.
    """

    widths: list[int]
    text: list[int]
    key: int = 0
    labels: tuple[str, ...] = ()

    @classmethod
    def of(cls, rows: Rows) -> _Form:
        seen = [words_of(line) for _, line in rows[:_ROWS_SEEN]]
        widths = [len(words_of(cell)) for cell in _CELL.findall(rows[0][1])]
        columns = list(zip(*seen, strict=True))
        text = [index for index, column in enumerate(columns) if index and _is_text(column)]
        together = list(itertools.takewhile(lambda words: words[0] == seen[0][0], seen))
        for key in text if len(together) > 1 else ():
            if len(set(labels := tuple(words[key] for words in together))) == len(labels):
                return cls(widths, text, key, labels)
        return cls(widths, text)


def _is_text(column: Sequence[str]) -> bool:
    """Whether a column holds only names. In any other column, whatever is no number is a fault."""
    words = set(column) - {"N/A"}
    return bool(words) and all(word[0].isalpha() and not is_number(word) for word in words)


def _rows(path: str, form: _Form) -> Iterator[np.ndarray]:
    """A log's numbers in blocks, with one row for each time."""
    waiting: Rows = []
    each = len(form.labels) or 1
    for batch in numbered_rows(path):
        rows = waiting + batch
        whole = len(rows) - len(rows) % each
        rows, waiting = rows[:whole], rows[whole:]
        if not rows:
            continue
        if len(words_of(rows[0][1])) <= max(form.text, default=0):
            raise BigDMDError(f"{path} has other columns than the log that it goes on from. Give those of one kind.")
        block = numbers_in(path, rows, form.text)
        if not (timed := np.isfinite(block[:, 0])).all():
            raise BigDMDError(f"{path} has no time in line {rows[np.argmin(timed)][0]}. Mend or remove it.")
        block = np.where(block < _OUTSIDE_THE_MESH, np.nan, block)
        yield _side_by_side(path, rows, block, form) if form.labels else block
    if waiting:
        raise BigDMDError(f"{path} has a half-written last time, from line {waiting[0][0]} on. Remove it.")


def _side_by_side(path: str, rows: Rows, block: np.ndarray, form: _Form) -> np.ndarray:
    """Join the rows that a log has for each time, one for each label, into a single row."""
    each = len(form.labels)
    for place, (number, line) in enumerate(rows):
        label = form.labels[place % each]
        if words_of(line)[form.key] != label or block[place, 0] != block[place - place % each, 0]:
            raise BigDMDError(f"{path} lacks the row of {label} at line {number}. Remove the rest of that time.")
    return np.hstack([block[::each, :1], block[:, 1:].reshape(len(block) // each, -1)])


def _joined(paths: Sequence[str], form: _Form) -> Iterator[np.ndarray]:
    """The rows of a log and its restarts. A restart replaces what was written before it, from its first time on."""
    starts = {path: first for path in paths if (first := next(_rows(path, form), None)) is not None}
    if len({first.shape[1] for first in starts.values()}) != 1:
        raise BigDMDError(f"{' and '.join(paths[:3])} differ in their columns. Give those of one kind.")
    ordered = sorted(starts, key=lambda path: (starts[path][0, 0], len(path)))
    ends = [*(starts[path][0, 0] for path in ordered[1:]), np.inf]
    for path, end in zip(ordered, ends, strict=True):
        for block in _rows(path, form):
            yield block[block[:, 0] < end]
            if block[-1, 0] >= end:
                break


def _column_names(header: list[str], widths: list[int]) -> list[str] | None:
    """The names of the columns after the time, whose cells have these `widths`. None if the header lacks some.

    `forces(pressure viscous)` is two vectors.
    """
    line = re.sub(r"^Time\s*", "", header[-1] if header else "")
    groups = re.findall(r"\b(\w++) ?\((\w++(?: \w++)++)\)", line) if not line.startswith("(") else []
    readings = [
        [f"{group}_{part}_{axis}" for group, parts in groups for part in parts.split() for axis in "xyz"],
        re.sub(r"(?<!\S)\(([^()]*+)\)", r"\1", line).split(),
    ]
    for cells in (line.split(), [cell.strip() for cell in line.split("\t")]):
        if len(cells) == len(widths):
            pairs = zip(cells, widths, strict=True)
            readings.append([name for cell, width in pairs for name in _component_names(cell, width)])
    return next((names for names in readings if len(names) == sum(widths)), None)


def _component_names(name: str, width: int) -> list[str]:
    return [name] if width == 1 else [f"{name}_{part}" for part in COMPONENTS.get(width, range(width))]


def _names_of_numbers(path: str, form: _Form, count: int, notes: list[str]) -> list[str]:
    """Names for the `count` columns of numbers after the time. The columns of text go into the `notes`."""
    in_a_row = count // (len(form.labels) or 1) + len(form.text)
    names = _column_names(header_of(path), form.widths[1:])
    if names is None or len(names) != in_a_row:
        names = [f"column{index + 1}" for index in range(in_a_row)]
        notes.append(f"The header of {path} does not name each column, so they are numbered.")
    if text := [names[index - 1] for index in form.text if index != form.key]:
        notes.append(f"Left out, for holding text: {abridge(text)}.")
    names = [name for index, name in enumerate(names, 1) if index not in form.text]
    counts = Counter(names)
    names = [name if counts[name] == 1 else f"{name}_{index}" for index, name in enumerate(names, 1)]
    return [f"{label}_{name}" for label in form.labels for name in names] or names


def _entries(quantity: str, paths: list[str], prefix: str, notes: list[str]) -> dict[str, Entry]:
    written = (rows for path in paths if (rows := next(numbered_rows(path), None)))
    if (rows := next(written, None)) is None:
        raise BigDMDError(f"{abridge(paths, 3)} has no rows yet. Give the files that have some.")
    form = _Form.of(rows)
    table, header = stack_rows(_joined(paths, form)), header_of(paths[0])
    if table.shape[1] < 2:
        raise BigDMDError(f"{paths[0]} has no numbers but its times. Give the other files.")
    time = {"time": Entry(read_whole(_Columns(table, 0, ())), ("time",))}
    probes = [match[1].split() for line in header if (match := re.match(r"Probe \d+ \((.*?)\)", line))]
    are_placed = all(len(place) == 3 and all(map(is_number, place)) and "N/A" not in place for place in probes)
    if probes and are_placed and (table.shape[1] - 1) % len(probes) == 0:
        width = (table.shape[1] - 1) // len(probes)
        shape = (len(probes), width) if width > 1 else (len(probes),)
        entry = on_mesh(_Columns(table, 1, shape), ("time", "probe"))
        places = zip("xyz", np.array(probes, float).T, strict=True)
        entry.coordinates |= time | {axis: Entry(values, ("probe",)) for axis, values in places}
        return {quantity: entry}
    names = enumerate(_names_of_numbers(paths[0], form, table.shape[1] - 1, notes), 1)
    return {prefix + name: Entry(_Columns(table, index, ()), ("time",), time) for index, name in names}


def read_logs(paths: Sequence[str]) -> Catalogue:
    """The catalogue of a function object's logs. A second run from time 80 writes `force.dat` as `force_80.dat`."""
    quantities: dict[str, list[str]] = {}
    for path in paths:
        again = re.escape(os.path.basename(os.path.dirname(path)))
        quantities.setdefault(re.sub(rf"(_{again})?(\.dat)?$", "", os.path.basename(path)), []).append(path)
    entries: dict[str, Entry] = {}
    notes: list[str] = []
    for quantity, own in quantities.items():
        entries |= _entries(quantity, own, f"{quantity}_" if len(quantities) > 1 else "", notes)
    name = paths[0] if len(paths) == 1 else os.path.commonpath(list(map(os.path.abspath, paths)))
    return Catalogue(name, entries, notes, sources=list(paths), fields=True)


def read_log(path: str, reading: Reading) -> Catalogue:
    return read_logs([path])


FORMAT = Format((), _SIGNATURE, read_log)
