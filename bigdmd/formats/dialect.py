"""Working out how a text file is written, from its first lines."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from dataclasses import dataclass, field

from bigdmd.errors import BigDMDError
from bigdmd.formats import cells
from bigdmd.formats.catalogue import Column
from bigdmd.formats.header import (
    has_row_labels,
    names_above,
    names_in_comments,
    with_a_blank_for_labels,
    with_names_for_clocks,
)
from bigdmd.formats.side_notes import has_a_note, text_beside, width_without_notes
from bigdmd.formats.text_rows import Row, padded, split_rows, start_of, trimmed
from bigdmd.names import component_names

_DELIMITERS = ("\t", ";", ",", "|", " ")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_ROWS_JUDGED = 50


@dataclass
class Dialect:
    """How a text table is written. Its data start at `first_line`, counted from 1.

    Most rows have `usual_cells` cells, of which any beyond the columns hold only notes. `vectors` gives the number of
    components for each cell, by index, that holds a vector. `side_note` is the first thing found beside the table.
    """

    delimiter: str
    decimal: str
    first_line: int
    columns: list[Column]
    is_complex: bool
    notes: list[str] = field(default_factory=list)
    usual_cells: int = 0
    vectors: dict[int, int] = field(default_factory=dict)
    side_note: str | None = None

    @property
    def cells_in_a_row(self) -> int:
        return len(self.columns) - sum(count - 1 for count in self.vectors.values())

    @property
    def is_plain(self) -> bool:
        return self.decimal == "." and not self.vectors and all(column.kind == "number" for column in self.columns)


def _plausibility(rows: list[Row], decimal: str) -> tuple[float, float]:
    """How well a way of splitting explains the last rows: the share of cells that are values, and their count.

    A date counts once for each of its words, so that nothing is gained by splitting it at its spaces.
    """
    judged = [cell for _, row in rows[len(rows) // 2 :][-_ROWS_JUDGED:] for cell in row[:200] if cell.strip()]
    values = [cell for cell in judged if cells.kind_of(cell, decimal) != "text"]
    return round(len(values) / max(1, len(judged)), 1), sum(len(cell.split()) for cell in values)


def _are_whole_cells(rows: list[Row]) -> bool:
    """Whether the last rows have several cells and a value, and none that is a value with more behind it."""
    judged = [row[:200] for _, row in rows[len(rows) // 2 :][-_ROWS_JUDGED:]]
    if len({len(row) for row in judged}) != 1 or sum(bool(cell.strip()) for cell in judged[0]) < 2:
        return False
    texts = [cell.split() for row in judged for cell in row if not cells.is_a_value(cell)]
    has_values = len(texts) < len(judged) * len(judged[0])
    return has_values and not any(cells.is_a_value(words[0]) for words in texts)


def find_dialect(path: str, lines: list[str], decimal: str | None, delimiter: str | None = None) -> Dialect:
    """Find the delimiter, the decimal mark, the header and the kinds of the columns from a file's first lines."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    delimiter = declared[1] if declared else delimiter
    tried = [delimiter] if delimiter else _DELIMITERS
    starts, top = [start_of(line) for line in lines], 2 if declared else 1
    splits = {each: list(split_rows(starts, each, top)) for each in tried}
    if "\t" in splits and len(splits) > 1 and _are_whole_cells(splits["\t"]):
        del splits[" "]
    readings = [
        (each, mark, rows)
        for each, rows in splits.items()
        for mark in ([decimal] if decimal else ".,")
        if mark == "." or each != "," or decimal or any('"' in line for line in lines[-5:])
    ]
    delimiter, mark, rows = max(readings, key=lambda reading: _plausibility(reading[2], reading[1]))
    if not _plausibility(rows, mark)[1]:
        raise BigDMDError(f"{path} holds no table of numbers. Is it empty, or in a format that bigdmd does not read?")
    if starts != lines:
        rows = list(split_rows(lines, delimiter, top))
    body = [row for _, row in rows[len(rows) // 2 :][-_ROWS_JUDGED:]]
    usual_cells = Counter(len(row) for row in body).most_common(1)[0][0]
    width = max(len(trimmed(row)) for _, row in rows if len(row) == usual_cells)
    width = width_without_notes([row for _, row in rows], width, mark)
    beside = next((text_beside(row, width) for _, row in rows if has_a_note(row, width, usual_cells)), None)
    rows = [(line, row[:width] if has_a_note(row, width, usual_cells) else row) for line, row in rows]
    rows = [(line, row) for line, row in rows if trimmed(row)]
    body = [row for _, row in rows[len(rows) // 2 :][-_ROWS_JUDGED:]]
    kinds, examples = zip(*(_column_kind(body, index, mark) for index in range(width)), strict=True)
    if mark == "," and not decimal and delimiter != ";":
        _refuse_thousands(path, rows)

    start = _first_data_row(rows, kinds, mark)
    # A word and then numbers is a header of positions, unless a header stands above it: then it is a bad row.
    if start > 1 and len(rows[start - 1][1]) >= width > 2 and _is_data(rows[start - 1][1][1:], kinds[1:], mark):
        start -= names_above(path, padded(rows[: start - 1], width), width) is not None
    above, notes = padded(rows[:start], width), []
    if delimiter == " ":
        above = [(line, with_names_for_clocks(row, kinds)) for line, row in above]
    line, first = rows[start][0], rows[start][1][:width]
    if above and has_row_labels(lines[above[-1][0] - 1], lines[line - 1]):
        above[-1] = (above[-1][0], with_a_blank_for_labels(above[-1][1], kinds))
    counts = width > 2 and first in ([*map(str, range(width))], ["", *map(str, range(width - 1))])
    if counts and not above and (not first[0] or any(mark in cell for row in body for cell in row)):
        notes.append(f"Line {line} counts 0, 1, 2, …, so it is read as a header.")
        above, start = [(line, [cell and f"x{cell}" for cell in first])], min(start + 1, len(rows) - 1)
    first_line = rows[start][0]
    gaps = {index for index, example in enumerate(examples) if not example}
    gaps |= set(itertools.takewhile(lambda index: kinds[index] != "number", range(width)))  # an index of several levels
    names = names_above(path, above, width, gaps) or names_in_comments(lines[: first_line - 1], delimiter, width)
    columns = [Column(names[index] if names else None, kinds[index], examples[index]) for index in range(width)]
    numbers = (cells.number(cell, mark) for _, row in rows[start:] for cell in row[:200] if cell[-1:] in "ij)")
    is_complex = any(isinstance(value, complex) for value in numbers)
    vectors = _vectors_in(columns, body)
    columns = [part for index, column in enumerate(columns) for part in components_of(column, vectors.get(index))]
    return Dialect(delimiter, mark, first_line, columns, is_complex, notes, usual_cells, vectors, beside)


def _vectors_in(columns: list[Column], body: list[list[str]]) -> dict[int, int]:
    """The columns whose cells are all vectors of one length, with that length."""
    vectors = {}
    for index, column in enumerate(columns):
        if column.example.startswith(("[", "(")):
            present = (row[index] for row in body if index < len(row) and not cells.is_absent(row[index]))
            lengths = {len(cells.vector(cell) or ()) for cell in present}
            if len(lengths) == 1 and 0 not in lengths:
                vectors[index] = lengths.pop()
    return vectors


def components_of(column: Column, count: int | None) -> list[Column]:
    """A column of numbers for each of `count` components of a vector, or the column itself if that is None."""
    if count is None:
        return [column]
    return [Column(name, "number", column.example) for name in component_names(column.name, count)]


def _column_kind(body: list[list[str]], index: int, decimal: str) -> tuple[str, str]:
    """The kind of most of a column's cells, and the first of them as an example."""
    present = [row[index].strip() for row in body if len(row) > index and not cells.is_absent(row[index])]
    kinds = Counter(cells.kind_of(cell, decimal) for cell in present)
    # Numbers in a spelling that we do not read must raise an error later, not drop out as text.
    numeric = kinds["number"] or (present and all(re.fullmatch(r"[-+($€£\d][\d\s.,'’_%)$€£]*-?", c) for c in present))
    numeric = numeric and not cells.vector(present[0])
    kind = "number" if not present or (numeric and not kinds["date"]) else kinds.most_common(1)[0][0]
    if kind == "number" and present and re.fullmatch(r"\d+\.\d+\.\d{4}", present[0]):
        kind = "text"
    return kind, present[0] if present else ""


def _first_data_row(rows: list[Row], kinds: tuple[str, ...], decimal: str) -> int:
    """The index of the first row of values. Short ones above a header describe the station or the instrument."""
    with_values = (index for index, (_, row) in enumerate(rows) if _is_data(row, kinds, decimal))
    first = whole = next(with_values, len(rows) - 1)
    if len(rows[first][1]) < len(kinds):
        whole = next((index for index in with_values if len(rows[index][1]) >= len(kinds)), first)
    return whole if whole > first and len(rows[whole - 1][1]) >= len(kinds) else first


def _is_data(row: list[str], kinds: tuple[str, ...], decimal: str) -> bool:
    """Whether most of a row's cells are values. So one with a bad cell is reported, and not taken for a header."""
    filled = [
        (cell, kind) for cell, kind in zip(row, kinds, strict=False) if kind != "text" and cell.strip() not in "-"
    ]
    matches = [cells.kind_of(cell, decimal) == kind for cell, kind in filled]
    if not matches or (not matches[0] and re.fullmatch(r"[^\d#]+", filled[0][0])):
        return False
    return sum(matches) > len(matches) / 2 or (len(row) >= len(kinds) and sum(matches) == len(matches) / 2)


def _refuse_thousands(path: str, rows: list[Row]) -> None:
    """Raise if every comma inside a number could as well be a thousands separator."""
    with_comma = [
        (line, cell.strip()) for line, row in rows for cell in row if re.fullmatch(r"[^,a-df-z]*,[\deE+-]+\s*", cell)
    ]
    if with_comma and all(_GROUPED.fullmatch(cell) for _, cell in with_comma):
        line, cell = with_comma[0]
        raise BigDMDError(
            f"{path}, line {line}: the comma in {cell!r} may be a decimal mark or a thousands separator. If it is a "
            "decimal mark, give decimal=',' (--decimal ,). Otherwise save the file without separators."
        )
