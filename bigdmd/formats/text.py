"""CSV and other delimited text, parsed once into a plain array."""

from __future__ import annotations

import contextlib
import csv
import dataclasses
import gzip
import io
import itertools
import math
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, TextIO

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats import cells
from bigdmd.formats.catalogue import Catalogue, Column, Entry, Format, Reading
from bigdmd.formats.dialect import Dialect, find_dialect, find_encoding, split_rows
from bigdmd.formats.number_lists import parse_rows
from bigdmd.formats.raw import Spool, SpooledArray
from bigdmd.runtime.folder import explaining_write_errors

_SAMPLE_LINES, _SAMPLE_CHARACTERS, _FEW_LINES = 1000, 2**20, 24
_BLOCK_VALUES, _BLOCK_CHARACTERS = 2**17, 2**19
_MOST_LABELS = 100_000


def open_text(path: str) -> TextIO:
    """In its own encoding, and unpacked if it is gzipped."""
    with open(path, "rb") as file:
        opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
    with opener(path, "rb") as file:
        encoding = find_encoding(path, file.read(2**16))
    return opener(path, "rt", encoding=encoding, errors="replace")


def read_text(path: str, reading: Reading, amend: Callable[[Dialect, list[str]], None] | None = None) -> Catalogue:
    """A format that is built on text may `amend` the dialect that was found, from the first lines."""
    try:
        with open_text(path) as file:
            lines = _sample(file)
            dialect = _dialect_of(path, lines, reading)
            if amend is not None:
                amend(dialect, lines)
            file.seek(0)
            table = collect(_blocks(path, file, dialect))
    except csv.Error as error:
        raise BigDMDError(f"{path} cannot be read as delimited text: {error}. Look for an unclosed quote.") from error
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise BigDMDError(f"{path} is truncated or damaged ({error}). Copy or write it again.") from error
    if file.encoding == "cp1252" and not all((column.name or "").isascii() for column in dialect.columns):
        dialect.notes.append(
            "The file is not UTF-8, so its names are read as Windows-1252. If they look wrong, save it as UTF-8."
        )
    learnt = dataclasses.replace(reading, delimiter=dialect.delimiter if len(dialect.columns) > 1 else None)
    return Catalogue(path, {"table": Entry(table)}, dialect.notes, dialect.columns, parsed=True, reading=learnt)


def _sample(file: Any) -> list[str]:
    lines, size = [], 0
    for line in itertools.islice(file, _SAMPLE_LINES):
        lines.append(line)
        size += len(line)
        if size > _SAMPLE_CHARACTERS and len(lines) > 8:
            break
    return lines


def _dialect_of(path: str, lines: list[str], reading: Reading) -> Dialect:
    """Where the delimiter is known, as in a series, a few lines settle it if all that follow are plain numbers."""
    if reading.delimiter and len(lines) > _FEW_LINES:
        with contextlib.suppress(BigDMDError):
            dialect = find_dialect(path, lines[:_FEW_LINES], reading.decimal, reading.delimiter)
            block = _plain_block(lines[dialect.first_line - 1 :], dialect.delimiter)
            if dialect.is_plain and block is not None and block.shape[1] == len(dialect.columns) > 1:
                return dialect
    return find_dialect(path, lines, reading.decimal, reading.delimiter)


def _blocks(path: str, file: IO[str], dialect: Dialect) -> Iterator[np.ndarray]:
    """By a fast parser for as long as the lines are plain, and from there on cell by cell."""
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
    rows = ((line - 1 + number, row) for number, row in split_rows(lines, dialect.delimiter))
    while numbered := list(itertools.islice(rows, count)):
        block = np.empty((len(numbered), width), complex if dialect.is_complex else float)
        for values, (number, row) in zip(block, numbered, strict=True):
            if len(row) < width or any(cell.strip() for cell in row[width:]):
                raise BigDMDError(
                    f"{path}, line {number} has {len(row)} values, where the other rows have {width}. "
                    "If the file is truncated, copy it again; otherwise mend or remove that line."
                )
            try:
                if not plain:
                    raise ValueError
                values[:] = list(map(float, row[:width]))
            except ValueError:
                values[:] = [_value(path, number, index, cell, dialect) for index, cell in enumerate(row[:width])]
        yield block


def _plain_block(lines: list[str], delimiter: str) -> np.ndarray | None:
    if not lines[0].strip():
        return None
    try:
        return np.loadtxt(lines, delimiter=None if delimiter == " " else delimiter, comments=None, ndmin=2)
    except ValueError:
        return None


def _value(path: str, line: int, index: int, cell: str, dialect: Dialect) -> float | complex:
    column = dialect.columns[index]
    if column.kind == "text":
        return label_number(column, cell.strip())
    if cells.is_absent(cell):
        return math.nan
    if column.kind == "date":
        value: Any = _date(cell, column)
    else:
        value = cells.duration(cell) if column.kind == "duration" else cells.number(cell, dialect.decimal)
    if value is None or (isinstance(value, complex) and not dialect.is_complex):
        remedy = "Write all dates in one way, best as 2024-01-31 12:00:00."
        if column.kind != "date":
            remedy = (
                f"Write plain values, with the decimal mark {dialect.decimal!r} and no units or thousands separators."
            )
        raise BigDMDError(
            f"{path}, line {line}, column {column.name or index}: {cell.strip()[:40]!r} is not a {column.kind} like "
            f"the others there. {remedy}"
        )
    return value


def label_number(column: Column, label: str) -> float:
    labels = column.labels
    return labels.setdefault(label, len(labels)) if len(labels) < _MOST_LABELS else labels.get(label, math.nan)


def _date(cell: str, column: Column) -> float | None:
    """It narrows the orders of day and month that the column may have."""
    if (value := cells.date(cell)) is not None:
        return value
    readings = cells.date_by_order(cell)
    column.orders = tuple(order for order in column.orders or ("day", "month") if order in readings)
    return readings.get("day", readings.get("month")) if column.orders else None


def collect(blocks: Iterator[np.ndarray]) -> Any:
    """A small table stays in memory, and a larger one goes to a scratch file."""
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
