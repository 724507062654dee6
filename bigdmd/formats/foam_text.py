"""The text that OpenFOAM's function objects write: comments, and then rows with vectors in brackets."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import TENSOR_BY_ROWS
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.lines import open_text
from bigdmd.runtime.memory import MB

COMPONENTS = {
    3: ("x", "y", "z"),
    6: TENSOR_BY_ROWS,
    9: tuple(first + second for first in "xyz" for second in "xyz"),
}
# A row of 200,000 probes of a vector fits.
_LONGEST_LINE, _BATCH_CHARACTERS = 16 * MB, 2 * MB
_NO_BRACKETS = str.maketrans("()", "  ")

# Rows, each with the number of its line.
Rows = list[tuple[int, str]]


def _lines(path: str) -> Iterator[tuple[int, str]]:
    with explaining_read_errors(path, "OpenFOAM's output"), open_text(path) as file:
        for number in itertools.count(1):
            if not (line := file.readline(_LONGEST_LINE + 1)):
                return
            if len(line) > _LONGEST_LINE:
                raise BigDMDError(
                    f"Line {number} of {path} has over {_LONGEST_LINE:,} characters, the most that bigdmd reads in "
                    "one line. If the file has lost its line breaks, copy it again."
                )
            if line.strip():
                yield number, line


def header_of(path: str) -> list[str]:
    comments = itertools.takewhile(lambda line: line.startswith("#"), (line for _, line in _lines(path)))
    return [line.lstrip("#").strip() for line in comments]


def numbered_rows(path: str) -> Iterator[Rows]:
    """A file's rows with their line numbers, in batches. Raises at a row that is short or lacks its line break."""
    batch: Rows = []
    size, width = 0, None
    for number, line in _lines(path):
        if line.lstrip().startswith("#"):
            continue
        count = len(words_of(line))
        width = width or count
        if count != width or not count:
            raise BigDMDError(f"{path} has a half-written or damaged row by line {number}. Remove it.")
        if not line.endswith("\n"):
            raise BigDMDError(
                f"{path} has a half-written last row, line {number}. Remove it, or if it is whole, end it with a "
                "line break."
            )
        batch.append((number, line))
        if (size := size + len(line)) > _BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def words_of(line: str) -> list[str]:
    """Split a row into words. The components of a vector are words of their own, but a name such as mag(U) is one."""
    if "(" not in line:
        return line.split()
    words = (word if word[0].isalpha() and "(" in word else word.strip("()") for word in line.split())
    return [word for word in words if word]


def is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return word == "N/A"
    return True


def numbers_in(path: str, rows: Rows, text: Collection[int] = ()) -> np.ndarray:
    """The rows as a 2-D array, without the columns that hold `text`."""
    if text:
        kept = ([word for index, word in enumerate(words_of(line)) if index not in text] for _, line in rows)
        lines = [" ".join(words).replace("N/A", "nan") for words in kept]
    else:
        lines = [line.translate(_NO_BRACKETS).replace("N/A", "nan") for _, line in rows]
    try:
        numbers = np.loadtxt(lines, ndmin=2, comments=None)
        if numbers.shape == (len(rows), len(words_of(rows[0][1])) - len(text)):
            return numbers
    except ValueError:
        pass
    odd = (number for (number, _), line in zip(rows, lines, strict=True) if not all(map(is_number, line.split())))
    raise BigDMDError(f"{path} has something other than a number by line {next(odd, rows[-1][0])}. Mend or remove it.")
