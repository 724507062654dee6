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
_CLOCK = r"(?:(?:[T_]|,? +)(\d\d?:.*))?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)(?:[-/.](\d\d?))?{_CLOCK}")
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.](\d\d?)[-/.](\d{{4}}){_CLOCK}")
_NAMED_MONTH = re.compile(rf"(?:(\d\d?)\.?[- ]?)?([A-Za-z]{{3,9}})\.?(?: (\d\d?),?)?[- ]?(\d{{4}}){_CLOCK}")
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: 1 + index for index, name in enumerate(_MONTH_NAMES.split()) for size in (3, 4, 9)}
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


def _microseconds(year: str, month: object, day: object, clock: str | None) -> float | None:
    hour, colon, rest = (clock or "").partition(":")
    if half := re.search(r"\s*([AP])M$", rest, re.IGNORECASE):
        hour, rest = str(int(hour) % 12 + 12 * (half[1] in "Pp")), rest[: half.start()]
    try:
        text = f"{year}-{month:0>2}-{day:0>2}" + (f"T{hour:0>2}{colon}{rest}" if clock else "")
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        return None
    return (moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - _EPOCH) / datetime.timedelta(microseconds=1)


def date(cell: str) -> float | None:
    """Microseconds since 1970 of a date that starts with its year, or names its month."""
    text = cell.strip().removesuffix(" UTC")
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day, clock = match.groups()
        return _microseconds(year, month, day or 1, clock) if day or "-" in text else None
    if match := _NAMED_MONTH.fullmatch(text):
        before, name, after, year, clock = match.groups()
        if name.lower() in _MONTHS and not (before and after):
            return _microseconds(year, _MONTHS[name.lower()], before or after or 1, clock)
    return None


def date_by_order(cell: str) -> dict[str, float]:
    """The same of a date such as 06.03.2024, by which of "day" and "month" comes first, as far as each can."""
    match = _YEAR_LAST.fullmatch(cell.strip().removesuffix(" UTC"))
    if match is None:
        return {}
    first, second, year, clock = match.groups()
    readings = {"day": _microseconds(year, second, first, clock), "month": _microseconds(year, first, second, clock)}
    return {order: value for order, value in readings.items() if value is not None}


def duration(cell: str) -> float | None:
    """Microseconds of h:mm:ss."""
    match = _DURATION.fullmatch(cell.strip())
    return match and round(1e6 * (3600 * int(match[1]) + 60 * int(match[2]) + float(match[3].replace(",", "."))))


def kind_of(cell: str, decimal: str) -> str:
    if number(cell, decimal) is not None:
        return "number"
    if date(cell) is not None or date_by_order(cell):
        return "date"
    return "text" if duration(cell) is None else "duration"
