"""The lists of numbers in OpenFOAM's files: ASCII or binary, and perhaps collated or gzipped.

Nothing else in a file is evaluated. VTK's reader would round to single precision, and foamlib's, which is under the
GPL, does not return from a half-written list.
"""

from __future__ import annotations

import copy
import gzip
import os
import re
import zlib
from typing import NamedTuple

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.number_lists import parse_numbers

_GAP = rb"(?:\s|//[^\n]*+|/\*.*?\*/)*+"
_LIST = re.compile(_GAP + rb"(\d{1,18}+)" + _GAP + rb"([({]?)", re.DOTALL)
_END = re.compile(_GAP + rb"\Z", re.DOTALL)
# What follows a binary list: the end of its entry, a comment, the next list, or nothing.
_AFTER_BINARY = re.compile(rb"\)\s*(;\s|;\Z|//|\d+\s*\(|\)\s|\Z)")
_FIELD = re.compile(
    rb"^[^/\n]*?\binternalField\s+(?:nonuniform\s+(?:List<\w+>)?|(uniform\s+)?([^;]{0,400});)", re.MULTILINE
)
_HEADER_BYTES = 8192
_COLLATED = "decomposedBlockData"
# Only a list of one value for each cell is written as a count and that value, unless it is very short.
_MOST_REPEATS = 2**16


class Kind(NamedTuple):
    """The class of a file. `metres` is the power of length in its dimensions, if they have no other."""

    name: str
    metres: int | None


def existing(path: str) -> str | None:
    """The path, or its gzipped twin, whichever is a file. None if neither is."""
    return next((each for each in (path, f"{path}.gz") if os.path.isfile(each)), None)


def _content(path: str, count: int = -1) -> bytes:
    with (gzip.open if path.endswith(".gz") else open)(path, "rb") as file:
        return bytes(file.read(count))


def _bounded_content(path: str, most_bytes: int) -> bytes:
    if path.endswith(".gz"):
        pieces: list[bytes] = []
        with gzip.open(path) as file:
            while file.tell() <= most_bytes:
                if not (piece := file.read(2**22)):
                    return b"".join(pieces)
                pieces.append(piece)
    elif os.path.getsize(path) <= most_bytes:
        return _content(path)
    raise BigDMDError(
        f"{path} has over {most_bytes:,} bytes, far more than a field on this mesh can take. Is it of another case?"
    )


def _header(content: bytes) -> tuple[dict[str, str], int]:
    """The entries of a file's FoamFile header, and the offset at which it ends."""
    match = re.search(rb"FoamFile\s*{([^}]*)}", content[:_HEADER_BYTES])
    entries = re.findall(r'([\w.]++)\s+("[^"]*"|[^;]*);', match[1].decode("latin-1")) if match else []
    return {key: value.strip() for key, value in entries}, match.end() if match else 0


def _within_collated(outer: dict[str, str]) -> dict[str, str]:
    """The header of the processors' blocks, as far as a collated file's own header gives it.

    Newer versions of OpenFOAM put it there, and older ones in the first block.
    """
    inner = {key.removeprefix("data."): value for key, value in outer.items() if key.startswith("data.")}
    return {"arch": outer.get("arch", ""), **inner}


def kind_of(path: str) -> Kind:
    """The class and the dimension of a file, from its start. Raises EOFError if it has no header."""
    with explaining_read_errors(path, "an OpenFOAM file"):
        try:
            start = _content(path, _HEADER_BYTES)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            start = b""
    header, end = _header(start)
    if header.get("class") == _COLLATED:
        header = _within_collated(header) | _header(start[end:])[0]
    if "class" not in header:
        raise EOFError("it has no header")
    length = re.search(rb"\bdimensions\s+\[\s*0\s+(\d)(\s+0)+\s*\]", start)
    return Kind(header["class"], int(length[1]) if length else None)


def parts_of(path: str, most_bytes: int | None = None) -> list[FoamFile]:
    """The file itself or, if it is collated, the block of each of its processors."""
    whole = FoamFile(path, most_bytes)
    return whole.blocks() if whole.header.get("class") == _COLLATED else [whole]


class FoamFile:
    """One OpenFOAM file in memory, whose lists are read in turn. `at` is the offset reached."""

    def __init__(self, path: str, most_bytes: int | None = None) -> None:
        self.path = path
        self.header, self.at = _header(_content(path, _HEADER_BYTES))
        if not self.header:
            raise EOFError("it has no header")
        self.content = _content(path) if most_bytes is None else _bounded_content(path, most_bytes)

    def blocks(self) -> list[FoamFile]:
        """The block of each processor in a collated file."""
        blocks: list[FoamFile] = []
        header = _within_collated(self.header)
        while not blocks or not _END.match(self.content, self.at):
            count, bracket, start = self._next_list()
            self.at = start + count + len(bracket)
            if bracket and self.content[self.at - 1 : self.at] != b")":
                raise EOFError(f"the block of its processor {len(blocks)} ends early")
            block = copy.copy(self)
            block.content = self.content[start : start + count]
            own, block.at = _header(block.content)
            block.header = header = header | own
            blocks.append(block)
        return blocks

    def _stored(self, dtype: type) -> list[np.dtype]:
        """The binary types that the numbers may have: the one that the header gives, or else both sizes."""
        arch, kind = self.header.get("arch", ""), "scalar" if dtype is float else "label"
        bits = re.search(rf"{kind}=(32|64)", arch)
        code = f"{'>' if 'MSB' in arch else '<'}{'f' if dtype is float else 'i'}"
        return [np.dtype(f"{code}{size}") for size in ([int(bits[1]) // 8] if bits else [8, 4])]

    def _next_list(self) -> tuple[int, bytes, int]:
        """The next list's count, its opening bracket, and where its items start. An empty one may have none."""
        match = _LIST.match(self.content, self.at)
        if match is None or (int(match[1]) and not match[2]):
            raise EOFError("a list is missing")
        return int(match[1]), match[2], match.end()

    def numbers(self, dtype: type, width: int = 1, most_repeats: int = _MOST_REPEATS) -> np.ndarray:
        """The next list, of items with so many numbers each."""
        count, bracket, start = self._next_list()
        if not bracket:
            values: np.ndarray = np.zeros(0, dtype)
            self.at = start
        elif bracket == b"{":  # one item, so many times
            self.at = self.content.find(b"}", start) + 1
            item = parse_numbers(self.content[start : max(start, self.at - 1)], dtype)
            if count > most_repeats or len(item) != width:
                raise EOFError(f"a list repeats {len(item):,} numbers {count:,} times")
            values = np.tile(item, count)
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
        if self.header.get("format") == "binary" or not count:
            self.at = start
            faces = [self.numbers(int, most_repeats=0) for _ in range(count)]
            return np.array(list(map(len, faces)), int), np.concatenate([np.zeros(0, int), *faces])
        # Each is its length and then its labels in brackets. No label is negative, so -1 can mark the bracket.
        listed = parse_numbers(self._text(start, nested=count > 0).replace(b"(", b" -1 "), int)
        marks = np.flatnonzero(listed < 0)
        if len(marks) != count or marks[0] != 1:
            raise EOFError(f"a list has {len(marks):,} items, and not {count:,}")
        return listed[marks - 1], np.delete(listed, np.concatenate([marks - 1, marks]))

    def _binary(self, start: int, count: int, possible: list[np.dtype]) -> np.ndarray:
        for stored in possible:
            end = min(start + count * stored.itemsize, len(self.content))
            if _AFTER_BINARY.match(self.content, end):
                self.at = end + 1
                return np.frombuffer(self.content, stored, count, start).astype(stored.newbyteorder("="), copy=False)
        raise EOFError("a list ends early")

    def _text(self, start: int, *, nested: bool) -> bytes:
        """The text of a list up to its closing bracket.

        If it is `nested`, that is the last bracket before a semicolon or a comment.
        """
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
        """The field's values in the cells, as (cells, width), or as (cells,) for a scalar."""
        match = _FIELD.search(self.content, self.at)
        if match is None or self.content.rfind(b"boundaryField") < match.end():
            raise EOFError("it ends before its boundaryField")
        if match[2] is None:
            self.at = match.end()
            values = self.numbers(float, width, max(cells, _MOST_REPEATS))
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
