"""The lists of numbers in OpenFOAM's files: ASCII or binary, and perhaps gzipped. SciPy and NumPy parse them.

Nothing else in a file is evaluated. VTK's reader would round to single precision, and foamlib's, which is under the
GPL, does not return from a half-written list.
"""

from __future__ import annotations

import contextlib
import gzip
import io
import os
import re
import warnings

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats.faults import explaining_read_errors

_GAP = rb"(?:\s|//[^\n]*+|/\*.*?\*/)*+"
_LIST = re.compile(_GAP + rb"(\d+)" + _GAP + rb"([({])", re.DOTALL)
_FIELD = re.compile(
    rb"^[^/\n]*?\binternalField\s+(?:nonuniform\s+(?:List<\w+>)?|(uniform\s+)?([^;]{0,400});)", re.MULTILINE
)
_NO_BRACKETS = bytes.maketrans(b"()", b"  ")
_ONE_TO_A_LINE, _IN_NUMBERS = bytes.maketrans(b" \t\r", b"\n\n\n"), b"0123456789.eE+-\n"
_HEADER_BYTES, _LONG_LIST = 4096, 1000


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


def _numbers(text: bytes, dtype: type) -> np.ndarray:
    with warnings.catch_warnings():
        # Older versions stop at a bad number, which the count shows.
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            return np.fromstring(text.translate(_NO_BRACKETS), dtype, sep=" ") if text.strip() else np.zeros(0, dtype)
        except ValueError as error:
            raise EOFError("a list holds something other than numbers") from error


def _many_floats(text: bytes, count: int) -> np.ndarray:
    """SciPy's Matrix Market parser gives NumPy's values three times as fast. NumPy takes whatever is not plain."""
    import scipy.io

    lines = text.translate(_ONE_TO_A_LINE, b"()")
    if not lines.translate(None, _IN_NUMBERS):
        with contextlib.suppress(ValueError):
            header = f"%%MatrixMarket matrix array real general\n{count} 1\n".encode()
            return np.ravel(scipy.io.mmread(io.BytesIO(b"".join([header, lines, b"\n"]))))
    return _numbers(text, float)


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

    def numbers(self, dtype: type, width: int | None = 1) -> np.ndarray:
        """The next list, of items with so many numbers each; or with no `width`, flat."""
        if (match := _LIST.match(self.content, self.at)) is None:
            raise EOFError("a list is missing")
        count, start = int(match[1]), match.end()
        if match[2] == b"{":  # one item, so many times
            values = np.tile(_numbers(self.content[start : self.content.find(b"}", start)], dtype), count)
        elif self.header.get("format") == "binary" and width:
            stored = self._stored(dtype)
            self.at = start + count * width * stored.itemsize + 1
            if self.content[self.at - 1 : self.at] != b")":
                raise EOFError("a list ends early")
            values = np.frombuffer(self.content, stored, count * width, start)
            values = values.astype(stored.newbyteorder("="), copy=False)
        else:
            end = self._end_of_list(start, count, width)
            text, total, self.at = self.content[start:end], count * (width or 0), end + 1
            is_long = dtype is float and _LONG_LIST <= total <= len(text)
            values = _many_floats(text, total) if is_long else _numbers(text, dtype)
        if width and len(values) != count * width:
            raise EOFError(f"a list has {len(values):,} numbers, and not {count * width:,}")
        return values.reshape(count, width) if width and width > 1 else values

    def _end_of_list(self, start: int, count: int, width: int | None) -> int:
        nested = re.compile(rb"\)\s*\)")
        if width == 1 or not count:
            end = self.content.find(b")", start)
        elif (end := self.content.find(b")\n)", start) + 2) < 2 or self.content.find(b";", start, end) >= 0:
            end = match.end() - 1 if (match := nested.search(self.content, start)) else -1
        if end < 0:
            raise EOFError("a list ends early")
        return end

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
                "follows includes. Write the numbers there, or start at a later time with time= (--time), as in '1:'."
            )
        if len(value := _numbers(text, float)) != width:
            raise EOFError(f"its uniform value has {len(value)} numbers")
        return np.tile(value, (cells, 1)) if width > 1 else np.full(cells, value[0])
