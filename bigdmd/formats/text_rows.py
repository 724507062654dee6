"""The lines of delimited text as rows of cells, without comments and blank lines."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator

# A spreadsheet's error value starts with # too, and is a bad cell, not a comment.
_HASH = r"#(?!N/A|NAME\?|[A-Z/0]+!|#+[,;\t]\s*[-+\d])"
COMMENT = re.compile(rf"\s*({_HASH}#*|%+|//+|!+|```)")
# Where a cell can hold a space, that of `Sensor #2` starts no comment.
_LAST_COMMENT, _LAST_COMMENT_BESIDE_NAMES = re.compile(f" {_HASH}.*"), re.compile(rf" {_HASH}(?!\d|\s*[,;|\t]).*")
# Between groups of digits it is a thousands separator, which must not split the number.
_NO_BREAK_SPACE = re.compile(r"(?<!\d)\xa0|\xa0(?!\d{3}\b)")
# The delimiter is judged by so much of each line, which is less than the longest cell that `csv` takes.
_CHARACTERS_JUDGED = 2**15

Row = tuple[int, list[str]]


def split_rows(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """The rows that hold anything, with their line numbers. Comments are dropped."""

    def cleaned() -> Iterator[str]:
        for count, line in enumerate(lines, 1):
            line = "" if count < first_line or COMMENT.match(line) else line.strip("\r\n\x1a\0\ufeff")
            if line.startswith('("') and line.rstrip().endswith('")'):  # Fluent's names
                line = line.rstrip()[1:-1]
            if " #" in line and '"' not in line:
                line = (_LAST_COMMENT if delimiter == " " else _LAST_COMMENT_BESIDE_NAMES).sub("", line)
            if delimiter == " " and "\xa0" in line:
                line = _NO_BREAK_SPACE.sub(" ", line)
            yield line.replace("\t", " ").strip() if delimiter == " " else line

    reader = csv.reader(cleaned(), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        if any(cell.strip() for cell in row):
            yield reader.line_num, row


def trimmed(row: list[str]) -> list[str]:
    """A row without the empty cells at its end."""
    end = len(row)
    while end and not row[end - 1].strip():
        end -= 1
    return row[:end]


def padded(rows: list[Row], width: int) -> list[Row]:
    """The rows, each with empty cells at its end only as far as `width`."""
    return [(line, trimmed(row) + [""] * (width - len(trimmed(row)))) for line, row in rows]


def start_of(line: str) -> str:
    """The start of a long line, which is all that is judged of it, with no quote left open."""
    if len(line) <= _CHARACTERS_JUDGED:
        return line
    start = line[:_CHARACTERS_JUDGED]
    return start[: start.rindex('"')] if start.count('"') % 2 else start
