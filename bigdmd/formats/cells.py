"""Single cells of delimited text: numbers, dates and durations as people and programs write them."""

from __future__ import annotations

import math
import re

from bigdmd.formats.dates import written_date

_ABSENT = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?"}
# Fortran writes D or Q for the exponent of a long float, and drops the letter when the exponent has three digits.
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[dDqQ]([+-]?\d+)|([+-]\d{3}))")
_SCIENTIFIC = re.compile(r"[+-]?\d\.\d+[eE][+-]?\d+")
_DURATION = re.compile(r"(?:(\d{1,6}) days?,? )?(\d{1,9}):(\d\d):(\d\d(?:[.,]\d+)?)")
# How a spreadsheet's export keeps a number as text.
_MARKED_AS_TEXT = re.compile(r"""'([^']+)|="([^"]+)\"""")


def is_absent(cell: str) -> bool:
    return cell.strip().lower() in _ABSENT


def number(cell: str, decimal: str = ".") -> float | complex | None:
    """The number in a cell, NaN if the cell marks a missing value, or None if it is no number.

    One with thousands separators is no number, since they cannot be told from decimal marks.
    """
    text = cell.strip().replace("\u2212", "-")
    if text.startswith(("'", "=")) and (marked := _MARKED_AS_TEXT.fullmatch(text)):
        text = marked[1] or marked[2]
    if text.lower() in _ABSENT:
        return math.nan
    if "_" in text or (decimal == "," and "." in text and not _SCIENTIFIC.fullmatch(text)):
        return None
    text = text.replace(decimal, ".")
    try:
        return float(text)
    except ValueError:
        pass
    if (match := _FORTRAN.fullmatch(text)) and ("." in text or "d" in text.lower()):  # 1960Q1 is a quarter
        return float(f"{match[1]}e{match[2] or match[3]}")
    if re.search(r"\d[ij]\)?$", text):
        try:
            return complex(re.sub(r"i(\)?)$", r"j\1", text).replace("+-", "-"))
        except ValueError:
            pass
    return None


def duration(cell: str) -> float | None:
    """The microseconds in h:mm:ss, which may follow a count of days. None for any other text."""
    if (match := _DURATION.fullmatch(cell.strip())) is None:
        return None
    days, hours, minutes, seconds = match.groups("0")
    whole_minutes = 60 * (24 * int(days) + int(hours)) + int(minutes)
    return 60_000_000 * whole_minutes + round(1e6 * float(seconds.replace(",", ".")), 3)


def vector(cell: str) -> list[str] | None:
    """The components of a cell such as [1.0, 0.5] or (1 0.5)."""
    text = cell.strip()
    if text[:1] + text[-1:] not in ("[]", "()"):
        return None
    components = text[1:-1].replace(",", " ").split()
    return components if len(components) > 1 and all(isinstance(number(each), float) for each in components) else None


def kind_of(cell: str, decimal: str) -> str:
    """What a cell holds: "number", "date", "duration" or "text"."""
    if number(cell, decimal) is not None:
        return "number"
    if written_date(cell) is not None:
        return "date"
    return "text" if duration(cell) is None else "duration"


def is_a_value(cell: str) -> bool:
    """Whether a cell holds anything but text, with either decimal mark."""
    return any(kind_of(cell, decimal) != "text" for decimal in ".,")
