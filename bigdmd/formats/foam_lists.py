"""The lists of numbers in OpenFOAM's files: ASCII or binary, and perhaps gzipped.

Nothing else in a file is evaluated. VTK's reader would round to single precision, and foamlib's, which is under the
GPL, does not return from a half-written list.
"""

from __future__ import annotations

import gzip
import os
import re

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.number_lists import parse_numbers

_GAP = rb"(?:\s|//[^\n]*+|/\*.*?\*/)*+"
_LIST = re.compile(_GAP + rb"(\d+)" + _GAP + rb"([({])", re.DOTALL)
_FIELD = re.compile(
    rb"^[^/\n]*?\binternalField\s+(?:nonuniform\s+(?:List<\w+>)?|(uniform\s+)?([^;]{0,400});)", re.MULTILINE
)
_HEADER_BYTES = 4096


def existing(path: str) -> str | None:
    return next((each for each in (path, f"{path}.gz") if os.path.isfile(each)), None)


def _content(path: str, count: int = -1) -> bytes:
    with (gzip.open if path.endswith(".gz") else open)(path, "rb") as file:
        return bytes(file.read(count))


def _header(content: bytes) -> tuple[dict[str, str], int]:
    match = re.search(rb"FoamFile\s*{([^}]*)}", content[:_HEADER_BYTES])
    entries = re.findall(r'(\w+)\s+("[^"]*"|[^;]*);', match[1].decode("latin-1")) if match else []
    return dict(entries), match.end() if match else 0


def class_of(path: str) -> str:
    with explaining_read_errors(path, "an OpenFOAM file"):
        return _header(_content(path, _HEADER_BYTES))[0].get("class", "")


class FoamFile:
    """Read from its start on, one list after the other."""

    def __init__(self, path: str) -> None:
        self.path, self.content = path, _content(path)
        self.header, self.at = _header(self.content)
        if not self.header:
            raise EOFError("it has no header")

    def _stored(self, dtype: type) -> np.dtype:
        arch, kind = self.header.get("arch", ""), "scalar" if dtype is float else "label"
        bits = re.search(rf"{kind}=(\d+)", arch)
        size = int(bits[1]) // 8 if bits else 8 if dtype is float else 4
        return np.dtype(f"{'>' if 'MSB' in arch else '<'}{'f' if dtype is float else 'i'}{size}")

    def _next_list(self) -> tuple[int, bytes, int]:
        """Its number of items, its opening bracket, and where those items start."""
        if (match := _LIST.match(self.content, self.at)) is None:
            raise EOFError("a list is missing")
        return int(match[1]), match[2], match.end()

    def numbers(self, dtype: type, width: int = 1) -> np.ndarray:
        """The next list, of items with so many numbers each."""
        count, bracket, start = self._next_list()
        if bracket == b"{":  # one item, so many times
            values = np.tile(parse_numbers(self.content[start : self.content.find(b"}", start)], dtype), count)
        elif self.header.get("format") == "binary":
            values = self._binary(start, count * width, self._stored(dtype))
        else:
            values = parse_numbers(self._text(start, nested=width > 1 and count > 0), dtype)
        if len(values) != count * width:
            raise EOFError(f"a list has {len(values):,} numbers, and not {count * width:,}")
        return values.reshape(count, width) if width > 1 else values

    def ragged(self) -> tuple[np.ndarray, np.ndarray]:
        """The next list, of lists of labels: their lengths, and all their labels end to end."""
        if self.header.get("class", "").endswith("CompactList"):
            return np.diff(self.numbers(int)), self.numbers(int)
        count, _, start = self._next_list()
        # Each is its length and then its labels in brackets. No label is negative, so -1 can mark the bracket.
        listed = parse_numbers(self._text(start, nested=count > 0).replace(b"(", b" -1 "), int)
        marks = np.flatnonzero(listed < 0)
        return listed[marks - 1], np.delete(listed, np.concatenate([marks - 1, marks]))

    def _binary(self, start: int, count: int, stored: np.dtype) -> np.ndarray:
        self.at = start + count * stored.itemsize + 1
        if self.content[self.at - 1 : self.at] != b")":
            raise EOFError("a list ends early")
        return np.frombuffer(self.content, stored, count, start).astype(stored.newbyteorder("="), copy=False)

    def _text(self, start: int, *, nested: bool) -> bytes:
        """Up to the closing bracket. Of a list with brackets inside, that is the last before a semicolon or comment."""
        if nested:
            stop = len(self.content)
            for mark in (b";", b"/"):
                if (found := self.content.find(mark, start, stop)) >= 0:
                    stop = found
            end = self.content.rfind(b")", start, stop)
        else:
            end = self.content.find(b")", start)
        if end < 0:
            raise EOFError("a list ends early")
        self.at = end + 1
        return self.content[start:end]

    def internal_field(self, cells: int, width: int) -> np.ndarray:
        """(cells, width), or (cells,)."""
        match = _FIELD.search(self.content, self.at)
        if match is None or self.content.rfind(b"boundaryField") < match.end():
            raise EOFError("it ends before its boundaryField")
        if match[2] is None:
            self.at = match.end()
            values = self.numbers(float, width)
            if len(values) != cells:
                raise BigDMDError(
                    f"{self.path} has {len(values):,} values, but the mesh has {cells:,} cells. If the mesh changes, "
                    "map the fields to one with mapFields."
                )
            return values
        text = match[2].strip()
        if macro := re.fullmatch(rb"\$(\w+)", text):
            defined = re.search(
                rb"^\s*" + macro[1] + rb"\s+(?:uniform\s+)?([^;]*);", self.content[: match.start()], re.MULTILINE
            )
            text = defined[1] if defined else text
        if re.search(rb"[$#]", text):
            raise BigDMDError(
                f"{self.path} gives its values as {text.decode('latin-1')[:40]!r}, and bigdmd neither runs code nor "
                "follows includes. Write the numbers there, or start at a later time with span= (--span)."
            )
        if len(value := parse_numbers(text, float)) != width:
            raise EOFError(f"its uniform value has {len(value)} numbers")
        return np.tile(value, (cells, 1)) if width > 1 else np.full(cells, value[0])
