"""Single cells of delimited text: numbers, dates and durations as people and programs write them."""

from __future__ import annotations

import datetime
import math
import re

_ABSENT = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?"}
# Fortran writes D for the exponent of a double, and drops the letter when the exponent has three digits.
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[dDqQ]([+-]?\d+)|([+-]\d{3}))")
_SCIENTIFIC = re.compile(r"[+-]?\d\.\d+[eE][+-]?\d+")
_DURATION = re.compile(r"(\d+):(\d\d):(\d\d(?:[.,]\d+)?)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)(?:[-/.](\d\d?))?(?:[T ]+(\d\d?)(:.*))?")
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def is_absent(cell: str) -> bool:
    return cell.strip().lower() in _ABSENT


def number(cell: str, decimal: str = ".") -> float | complex | None:
    """None if the cell is no number. Thousands separators make it none: they cannot be told from decimals."""
    text = cell.strip().replace("\u2212", "-")
    if text.lower() in _ABSENT:
        return math.nan
    if "_" in text or (decimal == "," and "." in text and not _SCIENTIFIC.fullmatch(text)):
        return None
    text = text.replace(decimal, ".")
    try:
        return float(text)
    except ValueError:
        pass
    if (match := _FORTRAN.fullmatch(text)) and (match[2] or "." in text):
        return float(f"{match[1]}e{match[2] or match[3]}")
    if re.search(r"\d[ij]\)?$", text):
        try:
            return complex(re.sub(r"i(\)?)$", r"j\1", text).replace("+-", "-"))
        except ValueError:
            pass
    return None


def date(cell: str) -> float | None:
    """Microseconds since 1970 of a date that starts with its year. Other orders are ambiguous."""
    match = _YEAR_FIRST.fullmatch(cell.strip().removesuffix(" UTC"))
    if match is None or (not match[3] and "-" not in cell):
        return None
    year, month, day, hour, rest = match.groups()
    try:
        text = f"{year}-{month:0>2}-{day or 1:0>2}" + (f"T{hour:0>2}{rest}" if hour else "")
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        return None
    return (moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - _EPOCH) / datetime.timedelta(microseconds=1)


def duration(cell: str) -> float | None:
    """Microseconds of h:mm:ss."""
    match = _DURATION.fullmatch(cell.strip())
    return match and round(1e6 * (3600 * int(match[1]) + 60 * int(match[2]) + float(match[3].replace(",", "."))))


def kind_of(cell: str, decimal: str) -> str:
    if number(cell, decimal) is not None:
        return "number"
    return "date" if date(cell) is not None else "duration" if duration(cell) is not None else "text"
