"""Opening text in its own encoding, with a limit on the length of a line."""

from __future__ import annotations

import codecs
import contextlib
import gzip
import io
import zlib
from collections.abc import Iterator
from typing import Any, TextIO

from bigdmd.errors import BigDMDError
from bigdmd.runtime.memory import format_size

# A million numbers in full precision fit. A reader whose lines are known to be short takes the second limit.
LONGEST_LINE, LONGEST_NARROW_LINE = 32_000_000, 1_000_000
_READ_BYTES = 2**16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_text(path: str, longest: int = LONGEST_LINE) -> TextIO:
    """The file as text, unpacked if it is gzipped. Reading into a line of over `longest` bytes is an error."""
    with open(path, "rb") as file:
        opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
    with _explaining_gzip_errors(path), opener(path, "rb") as file:
        encoding = _find_encoding(path, file.read(_READ_BYTES))
    limited = io.BufferedReader(_LimitedLines(path, opener(path, "rb"), longest), _READ_BYTES)
    return io.TextIOWrapper(limited, encoding, errors="replace")


@contextlib.contextmanager
def _explaining_gzip_errors(path: str) -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise BigDMDError(f"{path} is truncated or damaged ({error}). Copy or write it again.") from error


def _find_encoding(path: str, start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > 0.4 * len(start) and start[1 - offset :: 2].count(0) < 0.05 * len(start):
            return encoding
    if b"\0" in start.rstrip(b"\0"):
        raise BigDMDError(f"{path} is in no format that bigdmd reads. The manual's page on data lists those.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


class _LimitedLines(io.RawIOBase):
    """A byte stream that raises at too long a line. It lies below the decoder, so no way of reading avoids it."""

    def __init__(self, path: str, file: io.BufferedIOBase, longest: int) -> None:
        self.path, self.file, self.longest = path, file, longest
        self.position = self.line_start = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _explaining_gzip_errors(self.path):
            piece = self.file.read(min(len(buffer), _READ_BYTES))
        if (last_break := max(piece.rfind(b"\n"), piece.rfind(b"\r"))) >= 0:
            self.line_start = self.position + last_break + 1
        self.position += len(piece)
        if self.position - self.line_start > self.longest:
            raise BigDMDError(
                f"{self.path} has a line of more than {format_size(self.longest)}, from byte {self.line_start:,} on, "
                "which is over the limit. End each row with a line break, or save so wide a table as .npy or HDF5."
            )
        buffer[: len(piece)] = piece
        return len(piece)

    def close(self) -> None:
        self.file.close()
        super().close()
