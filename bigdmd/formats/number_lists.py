"""Numbers in text, in lists and in rows. Arrow parses long text if it is installed, and NumPy the rest."""

from __future__ import annotations

import contextlib
import re
from importlib.util import find_spec

import numpy as np

from bigdmd.errors import ignoring_warnings

_NO_BRACKETS = bytes.maketrans(b"()", b"  ")
_GAP = re.compile(rb"[\s()]|\Z")
# Shorter text does not repay importing Arrow. Longer text goes in pieces that stay in the cache.
_LONG_BYTES, _PIECE_BYTES = 2**16, 2**19


def parse_numbers(text: bytes, dtype: type) -> np.ndarray:
    """All the numbers in a text, as a flat array of `float` or `int`. Raises EOFError at any other word."""
    if len(text) >= _LONG_BYTES:
        with contextlib.suppress(ImportError, ValueError):  # NumPy knows a few more spellings
            return _by_arrow(text, dtype)
    return _by_numpy(text, dtype)


def parse_rows(text: bytes, delimiter: str, width: int) -> np.ndarray | None:
    """Parse long text with Arrow, if each line is `width` plain numbers. None for other text, or without Arrow."""
    if len(text) < _LONG_BYTES or not delimiter.isascii() or find_spec("pyarrow") is None:
        return None
    characters = np.frombuffer(text if text.endswith(b"\n") else text + b"\n", np.uint8)
    is_break, is_delimiter = characters == ord("\n"), characters == ord(delimiter)
    edges = _word_edges(~(is_break | is_delimiter | (characters == ord(" ")) | (characters == ord("\t"))))
    starts, ends, breaks = edges[::2], edges[1::2], np.flatnonzero(is_break)
    if len(starts) != width * len(breaks):
        return None
    # One break must follow each row's last word, and one delimiter each of its others.
    if delimiter == " ":
        marks, ends, starts = breaks, ends[width - 1 :: width], starts[::width]
    else:
        marks = np.flatnonzero(is_break | is_delimiter)
        if len(marks) != len(starts) or not np.array_equal(marks[width - 1 :: width], breaks):
            return None
    if (marks < ends).any() or (marks[:-1] > starts[1:]).any():
        return None
    try:
        return _cast_words(characters, edges, float).reshape(-1, width)
    except (ImportError, ValueError):
        return None


def _by_numpy(text: bytes, dtype: type) -> np.ndarray:
    text = text.translate(_NO_BRACKETS)
    if not text.strip():
        return np.zeros(0, dtype)
    # Older versions warn and stop at a bad number, which the caller's count shows.
    with ignoring_warnings(DeprecationWarning, "string or file could not be read"):
        try:
            return np.fromstring(text, dtype, sep=" ")
        except ValueError as error:
            raise EOFError("a list holds something other than numbers") from error


def _by_arrow(text: bytes, dtype: type) -> np.ndarray:
    """Parse with Arrow, which gives NumPy's values several times as fast and lets other threads run meanwhile."""
    characters, parts, start = np.frombuffer(text, np.uint8), [], 0
    while start < len(text):
        gap = _GAP.search(text, start + _PIECE_BYTES)
        assert gap is not None
        parts.append(_piece_by_arrow(characters[start : gap.end()], dtype))
        start = gap.end()
    return np.concatenate(parts)


def _piece_by_arrow(characters: np.ndarray, dtype: type) -> np.ndarray:
    in_a_word = (characters > ord(" ")) & (characters != ord("(")) & (characters != ord(")"))
    return _cast_words(characters, _word_edges(in_a_word), dtype)


def _word_edges(in_a_word: np.ndarray) -> np.ndarray:
    """The start and the end of each word, in turn."""
    return np.flatnonzero(np.diff(in_a_word, prepend=False, append=False)).astype(np.int64, copy=False)


def _cast_words(characters: np.ndarray, edges: np.ndarray, dtype: type) -> np.ndarray:
    """The words between these `edges` as numbers.

    Arrow sees the text in place as an array of strings, in which every other one, the gap between two words, is marked
    as missing.
    """
    import pyarrow
    import pyarrow.compute

    if not len(edges):
        return np.zeros(0, dtype)
    count = len(edges) - 1
    every_other = b"\x55" * (count // 8 + 1)
    buffers = [pyarrow.py_buffer(each) for each in (every_other, edges, characters)]
    strings = pyarrow.Array.from_buffers(pyarrow.large_string(), count, buffers)
    # Arrow's own pool would keep what is freed, which counts against the ceiling.
    numbers = pyarrow.compute.cast(strings, pyarrow.from_numpy_dtype(dtype), memory_pool=pyarrow.system_memory_pool())
    return np.frombuffer(numbers.buffers()[1], dtype, count)[::2].copy()
