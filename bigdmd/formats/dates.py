"""Dates in text, as people and programs write them.

One such as 06/03/24 has several readings, which only its neighbours can decide between. So a day has a value for
each of the `ORDERS` in which it is valid. One that is clear, such as 6 Mar 2024, has the same value in all of them.
"""

from __future__ import annotations

import datetime
import functools
import re
from typing import NamedTuple

# What may come first in a date. The other two follow as in 31/12/24, 12/31/24 and 24/12/31.
ORDERS = ("day", "month", "year")
DAY = 86_400_000_000  # in microseconds

# A year of two digits lies in the century that begins with this one.
_EARLIEST_SHORT_YEAR = 1940
_LONGEST_DATE = 64
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: 1 + index for index, name in enumerate(_MONTH_NAMES.split()) for size in (3, 4, 9)}
SHORT_MONTH_NAME = "|".join(name[:3] for name in _MONTH_NAMES.split())
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)

_WEEKDAY_OR_UTC = re.compile(r"^(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*\.?,? | ?(?:UTC|GMT)\b")
_CLOCK = r"\d\d?:\S*(?: ?[AaPp][Mm])?(?: ?[+-][\d:]+| Z)?"
# A zone's name, such as CST, may stand for several. So that date is left in local time.
_DAY_AND_CLOCK = re.compile(rf"(?P<day>.+?)(?:[T_]|,? +)(?P<clock>{_CLOCK})(?: [A-Z]{{2,3}}T)?")
# Separators may be absent. After a space the time needs a colon, or it could be the next column's number.
_ISO = re.compile(
    r"(\d{4})-?(\d\d)-?(\d\d)(?:T|_(?=\d\d:?\d)| (?=\d\d:))(\d\d)(?::?(\d\d)(?::?(\d\d(?:\.\d+)?))?)?(Z|[+-]\d{4})?"
)
_YEAR_AFTER_THE_CLOCK = re.compile(r"([A-Za-z]{3}) +(\d\d?) (\d\d:\S+) (\d{4})")
_BELOW_A_MICROSECOND = re.compile(r":\d\d[.,]\d{6}(\d+)")

_YEAR, _SHORT, _NAME = r"(?P<year>\d{4})", r"(?P<year>\d\d)", r"(?P<name>[A-Za-z]{3,9})"
_MONTH, _DAY = r"(?P<month>\d\d?)", r"(?P<day>\d\d?)"
# Each way to write a day or a longer period, with the orders to which it belongs.
_SPELLINGS = [
    (re.compile(pattern), orders)
    for pattern, orders in (
        (rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}", ORDERS),
        (rf"{_YEAR}(?:-|[- ]?M){_MONTH}", ORDERS),
        (rf"{_YEAR}[- ]{_NAME}(?:[- ]{_DAY})?", ORDERS),
        (rf"{_DAY}\.?[- /]?{_NAME}\.?[- /]?{_YEAR}", ORDERS),
        (rf"{_NAME}\.?(?:[- ]{_DAY},?)?[- ]?{_YEAR}", ORDERS),
        (rf"{_NAME}-(?:{_DAY}-)?{_SHORT}", ORDERS),
        (rf"{_YEAR}[- :]?[Qq](?P<quarter>[1-4])", ORDERS),
        (rf"Q(?P<quarter>[1-4])[- /]{_YEAR}", ORDERS),
        (rf"{_YEAR}-?W(?P<week>\d\d)(?:-(?P<weekday>[1-7]))?", ORDERS),
        (rf"{_DAY}[-/.]{_MONTH}[-/.](?P<year>\d{{4}}|\d\d)", ("day",)),
        (rf"{_MONTH}[-/.]{_DAY}[-/.](?P<year>\d{{4}}|\d\d)", ("month",)),
        (rf"{_SHORT}[-/.](?P<month>\d\d)[-/.](?P<day>\d\d)", ("year",)),
        (rf"{_DAY}[- /]{_NAME}[- /]{_SHORT}", ("day",)),
        (rf"{_SHORT}[- /]{_NAME}[- /](?P<day>\d\d)", ("year",)),
    )
]


class Day(NamedTuple):
    """A day as it is written, or the first day of a longer period.

    `by_order` has its count of days since 1970 for each order in which it is valid. `period` is NumPy's unit for the
    time that it stands for, such as "D" or "M".
    """

    by_order: dict[str, int]
    period: str
    has_short_year: bool

    @property
    def is_clear(self) -> bool:
        return len(self.by_order) == len(ORDERS) and len(set(self.by_order.values())) == 1


class WrittenDate(NamedTuple):
    """The `text` of a date's day, what that `day` can be, and its `clock` in microseconds after midnight in UTC.

    By a time zone, or as 24:00, the clock may lie up to a day outside its own.
    """

    text: str
    day: Day
    clock: float


def written_date(cell: str) -> WrittenDate | None:
    """The date in a cell, or None if it holds none."""
    if len(text := cell.strip()) > _LONGEST_DATE:
        return None
    text, clock = _split(_WEEKDAY_OR_UTC.sub("", text))
    if (day := _read_day(text)) is None:
        return None
    microseconds = 0.0 if clock is None else time_of_day(clock)
    return None if microseconds is None else WrittenDate(text, day, microseconds)


def _split(text: str) -> tuple[str, str | None]:
    """A date's day and any time of day, written as by ISO, in another usual way, or as by C's `ctime`."""
    if match := _ISO.fullmatch(text):
        year, month, day, hour, minute, second, zone = match.groups("")
        return f"{year}-{month}-{day}", f"{hour}:{minute or '00'}:{second or '00'}{zone}"
    if match := _DAY_AND_CLOCK.fullmatch(text):
        return match["day"], match["clock"]
    if match := _YEAR_AFTER_THE_CLOCK.fullmatch(text):
        month, day, clock, year = match.groups()
        return f"{day} {month} {year}", clock
    return text, None


@functools.lru_cache(maxsize=1024)
def _read_day(text: str) -> Day | None:
    by_order, parts = dict[str, int](), dict[str, str]()
    for pattern, orders in _SPELLINGS:
        if (match := pattern.fullmatch(text)) and (count := _days_since_1970(match.groupdict())) is not None:
            by_order |= dict.fromkeys(orders, count)
            parts = {name: part for name, part in match.groupdict().items() if part}
    if not by_order:
        return None
    periods = {"day": "D", "weekday": "D", "week": "W", "quarter": "3M"}
    period = next((unit for name, unit in periods.items() if name in parts), "M")
    return Day(by_order, period, len(parts["year"]) == 2)


def _days_since_1970(parts: dict[str, str]) -> int | None:
    """Of the day that the groups of a spelling name. None if there is no such day."""
    year, month = int(parts["year"]), int(parts.get("month") or 0)
    if len(parts["year"]) == 2:
        year = _EARLIEST_SHORT_YEAR + (year - _EARLIEST_SHORT_YEAR) % 100
    if "name" in parts:
        month = _MONTHS.get(parts["name"].lower(), 0)
    if "quarter" in parts:
        month = 3 * int(parts["quarter"]) - 2
    try:
        if "week" in parts:
            day = datetime.date.fromisocalendar(year, int(parts["week"]), int(parts["weekday"] or 1))
        else:
            day = datetime.date(year, month, int(parts.get("day") or 1))
    except ValueError:
        return None
    return (day - _EPOCH.date()).days


@functools.lru_cache(maxsize=24 * 60)
def time_of_day(cell: str) -> float | None:
    """Microseconds after midnight in UTC of a time such as 23:40, 11:40:00 PM or 23:40:00+01:00."""
    hour, colon, rest = cell.strip().removesuffix(" UTC").partition(":")
    if not (colon and len(hour) <= 2 and hour.isdecimal()):
        return None
    if half := re.search(r"\s*([AP])M\b", rest, re.IGNORECASE):
        hour, rest = str(int(hour) % 12 + 12 * (half[1] in "Pp")), rest.replace(half[0], "")
    # Meters and weather files stamp the end of each interval, and so end a day with 24:00.
    ends_the_day = hour == "24" and re.fullmatch(r"00(:00([.,]0+)?)?(Z|[+-].*)?", rest) is not None
    text = f"{0 if ends_the_day else hour:0>2}:{rest}"
    try:
        moment = datetime.datetime.fromisoformat(f"1970-01-01T{text}")
    except ValueError:
        return None
    whole = (moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - _EPOCH) // datetime.timedelta(microseconds=1)
    finer = _BELOW_A_MICROSECOND.search(text)
    return whole + DAY * ends_the_day + (float(f"0.{finer[1]}") if finer else 0.0)
