"""Single cells of delimited text: numbers, dates and durations as people and programs write them."""

from __future__ import annotations

import datetime
import math
import re

_ABSENT = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?"}
# Fortran writes D for the exponent of a double, and drops the letter when the exponent has three digits.
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[dDqQ]([+-]?\d+)|([+-]\d{3}))")
_SCIENTIFIC = re.compile(r"[+-]?\d\.\d+[eE][+-]?\d+")
_DURATION = re.compile(r"(?:(\d{1,6}) days?,? )?(\d{1,9}):(\d\d):(\d\d(?:[.,]\d+)?)")
_BELOW_A_MICROSECOND = re.compile(r":\d\d[.,]\d{6}(\d+)")
# How a spreadsheet's export keeps a number as text.
_MARKED_AS_TEXT = re.compile(r"""'([^']+)|="([^"]+)\"""")
_CLOCK = r"(?:(?:[T_]|,? +)(\d\d?:.*))?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)(?:[-/.](\d\d?))?{_CLOCK}")
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.](\d\d?)[-/.](\d{{4}}){_CLOCK}")
_NAMED_MONTH = re.compile(rf"(?:(\d\d?)\.?[- ]?)?([A-Za-z]{{3,9}})\.?(?:[- ](\d\d?),?)?[- ]?(\d{{4}}){_CLOCK}")
_YEAR_AND_NAMED_MONTH = re.compile(rf"(\d{{4}})[- ]([A-Za-z]{{3,9}})(?:[- ](\d\d?))?{_CLOCK}")
_LEAVES_THE_DAY = re.compile(r"[T_ ]24:|:\d\d\S* ?[+-]\d")
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: 1 + index for index, name in enumerate(_MONTH_NAMES.split()) for size in (3, 4, 9)}
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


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
    if (match := _FORTRAN.fullmatch(text)) and (match[2] or "." in text):
        return float(f"{match[1]}e{match[2] or match[3]}")
    if re.search(r"\d[ij]\)?$", text):
        try:
            return complex(re.sub(r"i(\)?)$", r"j\1", text).replace("+-", "-"))
        except ValueError:
            pass
    return None


def _microseconds(year: str, month: object, day: object, clock: str | None, origin: int) -> float | None:
    hour, colon, rest = (clock or "").partition(":")
    if half := re.search(r"\s*([AP])M$", rest, re.IGNORECASE):
        hour, rest = str(int(hour) % 12 + 12 * (half[1] in "Pp")), rest[: half.start()]
    # Meters and weather files stamp the end of each interval, and so end a day with 24:00.
    ends_the_day = hour == "24" and re.fullmatch(r"00(:00([.,]0+)?)?(Z|[+-].*)?", rest) is not None
    hour = "0" if ends_the_day else hour
    try:
        text = f"{year}-{month:0>2}-{day:0>2}" + (f"T{hour:0>2}{colon}{rest}" if clock else "")
        moment = datetime.datetime.fromisoformat(text) + datetime.timedelta(days=ends_the_day)
    except (ValueError, OverflowError):
        return None
    whole = (moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - _EPOCH) // datetime.timedelta(microseconds=1)
    finer = _BELOW_A_MICROSECOND.search(text)
    return whole - origin + (float(f"0.{finer[1]}") if finer else 0.0)


def date(cell: str, origin: int = 0) -> float | None:
    """Microseconds since 1970, less `origin`, of a date that starts with its year or names its month."""
    text = cell.strip().removesuffix(" UTC")
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day, clock = match.groups()
        return _microseconds(year, month, day or 1, clock, origin) if day or "-" in text else None
    if match := _NAMED_MONTH.fullmatch(text):
        before, name, after, year, clock = match.groups()
        if name.lower() in _MONTHS and not (before and after):
            return _microseconds(year, _MONTHS[name.lower()], before or after or 1, clock, origin)
    if (match := _YEAR_AND_NAMED_MONTH.fullmatch(text)) and match[2].lower() in _MONTHS:
        return _microseconds(match[1], _MONTHS[match[2].lower()], match[3] or 1, match[4], origin)
    return None


def date_by_order(cell: str, origin: int = 0) -> dict[str, float]:
    """Like `date`, for one such as 06.03.2024: its value with the "day" first and the "month" first, where valid."""
    match = _YEAR_LAST.fullmatch(cell.strip().removesuffix(" UTC"))
    if match is None:
        return {}
    first, second, year, clock = match.groups()
    readings = {
        "day": _microseconds(year, second, first, clock, origin),
        "month": _microseconds(year, first, second, clock, origin),
    }
    return {order: value for order, value in readings.items() if value is not None}


def may_leave_its_day(cell: str) -> bool:
    """Whether the moment of a date may lie on another day than the one written: by a time zone, or as 24:00."""
    return _LEAVES_THE_DAY.search(cell) is not None


def duration(cell: str) -> float | None:
    """The microseconds in h:mm:ss, which may follow a count of days. None for any other text."""
    if (match := _DURATION.fullmatch(cell.strip())) is None:
        return None
    days, hours, minutes, seconds = match.groups("0")
    whole_minutes = 60 * (24 * int(days) + int(hours)) + int(minutes)
    return 60_000_000 * whole_minutes + round(1e6 * float(seconds.replace(",", ".")), 3)


def time_of_day(cell: str) -> float | None:
    """Microseconds since midnight of 23:40 or 11:40:00 PM."""
    return date(f"1970-01-01 {cell.strip()}")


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
    if date(cell) is not None or date_by_order(cell):
        return "date"
    return "text" if duration(cell) is None else "duration"
