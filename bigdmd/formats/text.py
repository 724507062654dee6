"""CSV and other delimited text, parsed once into a plain array."""

from __future__ import annotations

import contextlib
import csv
import dataclasses
import io
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats import cells
from bigdmd.formats.catalogue import Catalogue, Entry, Format, Reading, refuse_bad_cells
from bigdmd.formats.column_values import value_of
from bigdmd.formats.dialect import Dialect, find_dialect
from bigdmd.formats.lines import LONGEST_LINE, LONGEST_NARROW_LINE, open_text
from bigdmd.formats.number_lists import parse_rows
from bigdmd.formats.raw import Spool, SpooledArray
from bigdmd.formats.side_notes import side_note
from bigdmd.formats.text_rows import Row, split_rows
from bigdmd.runtime.folder import explaining_write_errors
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB

_SAMPLE_LINES, _SAMPLE_CHARACTERS, _FEW_LINES = 1000, 2**20, 24
_BLOCK_VALUES, _BLOCK_CHARACTERS = 2**17, 2**19
# The memory that the first lines take: for each character, for each cell, and for each column of the table.
_CHARACTER_BYTES, _CELL_BYTES, _COLUMN_BYTES = 3, 80, 600
_LONGEST_CELL = 256


def read_text(path: str, reading: Reading, amend: Callable[[Dialect, list[str]], None] | None = None) -> Catalogue:
    """Parse a delimited table. A format built on text may `amend` the dialect, given the file's first lines."""
    try:
        with open_text(path) as file:
            lines = _sample(path, file, reading)
        dialect = _dialect_of(path, lines, reading)
        if amend is not None:
            amend(dialect, lines)
        # A later line must not take far more memory than the first ones were allowed.
        longest = max(LONGEST_NARROW_LINE, 4 * max(map(len, lines)), _LONGEST_CELL * len(dialect.columns))
        del lines
        with open_text(path, min(longest, LONGEST_LINE)) as file:
            table = stack_rows(_blocks(path, file, dialect, reading.picks_columns))
    except csv.Error as error:
        raise BigDMDError(f"{path} cannot be read as delimited text: {error}. Look for an unclosed quote.") from error
    if file.encoding == "cp1252" and not all((column.name or "").isascii() for column in dialect.columns):
        dialect.notes.append(
            "The file is not UTF-8, so its names are read as Windows-1252. If they look wrong, save it as UTF-8."
        )
    if dialect.side_note:
        dialect.notes.append(
            f"Left out, for lying beside the table: cells such as {dialect.side_note[:40]!r}. To keep a column, put "
            "it next to the others and give it a name."
        )
    learnt = dataclasses.replace(reading, delimiter=dialect.delimiter if len(dialect.columns) > 1 else None)
    return Catalogue(path, {"table": Entry(table)}, dialect.notes, dialect.columns, parsed=True, reading=learnt)


def _sample(path: str, file: IO[str], reading: Reading) -> list[str]:
    """The first lines. Long ones are refused before they are split, if that would not fit in memory."""
    lines, size = [], 0
    for line in itertools.islice(file, _SAMPLE_LINES):
        lines.append(line)
        size += len(line)
        if (size > _SAMPLE_CHARACTERS and len(lines) > 8) or (size > LONGEST_LINE and len(lines) > 3):
            break
    if size > LONGEST_NARROW_LINE:
        counts = list(map(_count_cells, lines))
        needed = _CHARACTER_BYTES * size + _CELL_BYTES * sum(counts) + _COLUMN_BYTES * max(counts)
        if needed > 64 * MB:
            what = f"Reading {path}, which has a line of {max(counts):,} values,"
            Job(reading.memory, local=True).require(needed, what, "save so wide a table as .npy or HDF5")
    return lines


def _count_cells(line: str) -> int:
    """Estimate a line's number of cells from its commonest delimiter, without splitting it."""
    is_space = np.frombuffer(line.encode(), np.uint8) == ord(" ")
    return 1 + max(int(np.count_nonzero(is_space[1:] > is_space[:-1])), *map(line.count, "\t;,|"))


def _dialect_of(path: str, lines: list[str], reading: Reading) -> Dialect:
    """Find the dialect. In a series the delimiter is known, and a few lines do if plain numbers follow them."""
    if reading.delimiter and len(lines) > _FEW_LINES:
        with contextlib.suppress(BigDMDError):
            dialect = find_dialect(path, lines[:_FEW_LINES], reading.decimal, reading.delimiter)
            block = _plain_block(lines[dialect.first_line - 1 :], dialect.delimiter)
            if dialect.is_plain and block is not None and block.shape[1] == len(dialect.columns) > 1:
                return dialect
    return find_dialect(path, lines, reading.decimal, reading.delimiter)


def _blocks(path: str, file: IO[str], dialect: Dialect, picks_columns: bool) -> Iterator[np.ndarray]:
    """The rows in blocks: by a fast parser for as long as the lines are plain, and from there on cell by cell."""
    width, line, plain = len(dialect.columns), dialect.first_line, dialect.is_plain
    count = max(1, _BLOCK_VALUES // width)
    for _ in range(line - 1):
        file.readline()
    lines: Iterable[str] = file
    while plain and not dialect.is_complex and (text := file.read(_BLOCK_CHARACTERS) + file.readline()):
        block = parse_rows(text.encode(), dialect.delimiter, width)
        if block is None:
            block = _plain_block(list(io.StringIO(text)), dialect.delimiter)
        if block is None or block.shape[1] != width:
            lines = itertools.chain(io.StringIO(text), file)
            break
        yield block
        line += text.count("\n")
    rows: Iterator[Row] = ((line - 1 + number, row) for number, row in split_rows(lines, dialect.delimiter))
    rows = _within_the_table(path, rows, dialect)
    while numbered := list(itertools.islice(rows, count)):
        block = np.empty((len(numbered), width), complex if dialect.is_complex else float)
        for values, (number, row) in zip(block, numbered, strict=True):
            try:
                if not plain:
                    raise ValueError
                values[:] = list(map(float, row))
            except ValueError:
                values[:] = [_value(path, number, index, cell, dialect) for index, cell in enumerate(row)]
        if not picks_columns:
            refuse_bad_cells(dialect.columns)
        yield block


def _within_the_table(path: str, rows: Iterator[Row], dialect: Dialect) -> Iterator[Row]:
    """The rows with one cell for each column. The first note that is left out beside them goes to the dialect."""
    width = dialect.cells_in_a_row
    for number, row in rows:
        note = side_note(row, width, dialect.usual_cells, dialect.decimal) if len(row) > width else None
        if len(row) < width or (not note and any(cell.strip() for cell in row[width:])):
            raise BigDMDError(
                f"{path}, line {number} has {len(row)} values, where the other rows have {width}. "
                "If the file is truncated, copy it again; otherwise mend or remove that line."
            )
        dialect.side_note = dialect.side_note or note
        row = row[:width]
        if note and not any(cell.strip() for cell in row):
            continue
        for index, count in reversed(dialect.vectors.items()):
            components = [""] * count if cells.is_absent(row[index]) else cells.vector(row[index]) or []
            if len(components) != count:
                raise BigDMDError(
                    f"{path}, line {number}: {row[index].strip()[:40]!r} is not a vector of {count} numbers like the "
                    "others there. Mend or remove that line."
                )
            row[index : index + 1] = components
        yield number, row


def _plain_block(lines: list[str], delimiter: str) -> np.ndarray | None:
    if not lines[0].strip():
        return None
    try:
        return np.loadtxt(lines, delimiter=None if delimiter == " " else delimiter, comments=None, ndmin=2)
    except ValueError:
        return None


def _value(path: str, line: int, index: int, cell: str, dialect: Dialect) -> float | complex:
    """A cell's value. A bad one is NaN, and the first is noted as its column's fault."""
    column = dialect.columns[index]
    value = value_of(cell, column, dialect.decimal)
    if value is not None and (dialect.is_complex or not isinstance(value, complex)):
        return value
    remedy = f"Write plain values, with the decimal mark {dialect.decimal!r} and no units or thousands separators."
    if column.kind == "date":
        remedy = "Write all dates in one way, best as 2024-01-31 12:00:00."
    column.fault = column.fault or (
        f"{path}, line {line}, column {column.name or index}: {cell.strip()[:40]!r} is not a {column.kind} like the "
        f"others there. {remedy} If the column is not needed, name those that are with states= (--states)."
    )
    return math.nan


def stack_rows(blocks: Iterator[np.ndarray]) -> Any:
    """Stack blocks of rows into one table: in memory if it is small, and otherwise in a scratch file."""
    held = [next(blocks)]
    size = held[0].size
    while size <= _BLOCK_VALUES:
        if (block := next(blocks, None)) is None:
            return np.concatenate(held)
        held.append(block)
        size += block.size
    spool, height = Spool(), 0
    with explaining_write_errors(spool.path), open(spool.path, "wb") as file:
        for block in itertools.chain(held, blocks):
            file.write(block.data)
            height += len(block)
    return SpooledArray(spool, (height, held[0].shape[1]), held[0].dtype)


FORMAT = Format((".csv", ".tsv", ".dat", ".txt", ".gz"), None, read_text)
