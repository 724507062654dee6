"""CSV and other delimited text, parsed once into a plain array."""

from __future__ import annotations

import csv
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats import cells
from bigdmd.formats.catalogue import Catalogue, Entry, Reading
from bigdmd.formats.dialect import Dialect, find_dialect, find_encoding, split_rows
from bigdmd.formats.raw import Spool, SpooledArray
from bigdmd.runtime.folder import explaining_write_errors

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 1000, 2**20
_BLOCK_VALUES = 2**17


def read_text(path: str, reading: Reading) -> Catalogue:
    encoding = find_encoding(path)
    try:
        with open(path, encoding=encoding, errors="replace") as file:
            dialect = find_dialect(path, _sample(file), reading.decimal)
            file.seek(0)
            table = _collect(_blocks(path, file, dialect))
    except csv.Error as error:
        raise BigDMDError(f"{path} cannot be read as delimited text: {error}. Look for an unclosed quote.") from error
    if encoding == "cp1252" and not all((column.name or "").isascii() for column in dialect.columns):
        dialect.notes.append(
            "The file is not UTF-8, so its names are read as Windows-1252. If they look wrong, save it as UTF-8."
        )
    return Catalogue(path, {"table": Entry(table)}, dialect.notes, dialect.columns)


def _sample(file: Any) -> list[str]:
    lines, size = [], 0
    for line in itertools.islice(file, _SAMPLE_LINES):
        lines.append(line)
        size += len(line)
        if size > _SAMPLE_CHARACTERS and len(lines) > 8:
            break
    return lines


def _blocks(path: str, file: Any, dialect: Dialect) -> Iterator[np.ndarray]:
    width = len(dialect.columns)
    plain = dialect.decimal == "." and all(column.kind == "number" for column in dialect.columns)
    rows = split_rows(file, dialect.delimiter, dialect.first_line)
    while batch := list(itertools.islice(rows, max(1, _BLOCK_VALUES // width))):
        block = np.empty((len(batch), width), complex if dialect.is_complex else float)
        for values, (line, row) in zip(block, batch, strict=True):
            if len(row) < width or any(cell.strip() for cell in row[width:]):
                raise BigDMDError(
                    f"{path}, line {line} has {len(row)} values, where the other rows have {width}. "
                    "If the file is truncated, copy it again; otherwise mend or remove that line."
                )
            try:
                if not plain:
                    raise ValueError
                values[:] = list(map(float, row[:width]))
            except ValueError:
                values[:] = [_value(path, line, index, cell, dialect) for index, cell in enumerate(row[:width])]
        yield block


def _value(path: str, line: int, index: int, cell: str, dialect: Dialect) -> float | complex:
    column = dialect.columns[index]
    if column.kind == "text" or cells.is_absent(cell):
        return math.nan
    parsers = {"date": cells.date, "duration": cells.duration}
    value = parsers[column.kind](cell) if column.kind in parsers else cells.number(cell, dialect.decimal)
    if value is None or (isinstance(value, complex) and not dialect.is_complex):
        raise BigDMDError(
            f"{path}, line {line}, column {column.name or index}: {cell.strip()[:40]!r} is not a {column.kind} like "
            f"the others there. Write plain values with {dialect.decimal!r} as the decimal mark, and no units or "
            "thousands separators."
        )
    return value


def _collect(blocks: Iterator[np.ndarray]) -> Any:
    """One block stays in memory; more go to a scratch file."""
    first, second = next(blocks), next(blocks, None)
    if second is None and first.size <= _BLOCK_VALUES:
        return first
    spool, height = Spool(), 0
    with explaining_write_errors(spool.path), open(spool.path, "wb") as file:
        for block in itertools.chain([first], [] if second is None else [second], blocks):
            file.write(block.data)
            height += len(block)
    return SpooledArray(spool, (height, first.shape[1]), first.dtype)
