"""The numbers in the names of a series of files, folders or datasets: their order, and perhaps their times."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bigdmd.data.time.stamps import Stamps
from bigdmd.formats.dates import DAY, ORDERS, SHORT_MONTH_NAME, written_date

_CLOCK = r"(?:[T_ .-]?(\d\d)(?:[:_-]?(\d\d)(?:[:_-]?(\d\d))?)?)?(?!\d)"
_DATE = re.compile(rf"(?<!\d)((?:18|19|20|21)\d\d)[-_.]?(\d\d)[-_.]?(\d\d){_CLOCK}")
_MONTH = re.compile(r"(?<!\d)((?:18|19|20|21)\d\d)[-_.]?(\d\d)(?!\d)")
# Each pattern of a date that does not start with a full year, and how its groups spell a date in text.
_LOOSE_DATES = [
    (re.compile(rf"(?<!\d){pattern}", re.IGNORECASE), spelling)
    for pattern, spelling in (
        (rf"(\d\d)[-_.]?(\d\d|{SHORT_MONTH_NAME})[-_.]?((?:19|20)\d\d){_CLOCK}", "{}-{}-{} {}:{}:{}"),
        (rf"(\d\d)[-_.]?(\d\d|{SHORT_MONTH_NAME})[-_.]?(\d\d){_CLOCK}", "{}-{}-{} {}:{}:{}"),
        (rf"(\d\d?|{SHORT_MONTH_NAME})[-_.]?((?:19|20)\d\d)(?!\d)", "{1}-{0}"),
    )
]
# A number with a point; each run of digits apart; a number with _ or p for its point.
_SPELLINGS = (r"(-?)(\d+(?:\.\d+)?(?:[eE][+-]\d+)?)", r"()(\d+)", r"(-?)(\d+(?:[_p]\d+)?(?:[eE][+-]\d+)?)")
_AFTER_TIME = re.compile(r"(?:^|[^a-z])(t|time)[=_ /-]*$", re.IGNORECASE)
_AFTER_STEP = re.compile(r"(step|frame|snap(shot)?|iter(ation)?|dump|cycle)s?[=_ /#-]*$", re.IGNORECASE)


@dataclass(frozen=True)
class Numbering:
    """The number or date that tells each name of a series from the others.

    `before` is the text in front of it in the first name. It `counts` if all are plain integers, and is `padded` if
    they have leading zeros.
    """

    values: np.ndarray
    before: str
    counts: bool
    padded: bool = False

    @property
    def order(self) -> list[int]:
        return list(np.argsort(self.values).tolist())

    @property
    def is_even(self) -> bool:
        return Stamps(np.sort(self.values), "").is_even

    @property
    def says_time(self) -> bool:
        """Whether the names mark it as a time, as dates, `t0.5` and a bare `0.5` do. `t0005` only counts."""
        named = _AFTER_TIME.search(self.before) is not None and not self.padded
        return self.values.dtype.kind == "M" or named or (not self.counts and self.before[-1:] in ("", "/"))

    @property
    def says_decimal_times(self) -> bool:
        """Whether the names give times with decimals. Whole numbers and dates may as well name runs."""
        return self.says_time and not self.counts and self.values.dtype.kind == "f"

    @property
    def says_steps(self) -> bool:
        """Whether the names say that each is one snapshot, and not a run."""
        return self.says_time or _AFTER_STEP.search(self.before) is not None

    @property
    def gives_times(self) -> bool:
        """Whether the values are to be used as times, and not only for the order."""
        return self.says_time or not self.counts


def numbering_of(names: Sequence[str]) -> Numbering | None:
    """The reading of the names that gives even steps, or else the first that tells them apart."""
    if len(names) < 2:
        return None
    readings = [*_dates_in(names), *(each for spelling in _SPELLINGS for each in _numbers_in(names, spelling))]
    if even := next((reading for reading in readings if reading.is_even), None):
        return even
    first = next(iter(readings), None)
    is_plainly_time = first is not None and (first.values.dtype.kind == "M" or _AFTER_TIME.search(first.before))
    return first if is_plainly_time else _order_of_loose_dates(names) or first


def vary_in_numbers(names: Sequence[str]) -> bool:
    """Whether some names have other numbers in them than the rest."""
    return len({tuple(re.findall(r"\d+", name)) for name in names}) > 1


def _varying(matches: list[list[re.Match[str]]]) -> list[tuple[re.Match[str], ...]]:
    """The nth match of every name, for each n at which the names differ."""
    if len(set(map(len, matches))) > 1:
        return []
    return [column for column in zip(*matches, strict=True) if len({match[0] for match in column}) > 1]


def _dates_in(names: Sequence[str]) -> Iterator[Numbering]:
    for pattern in (_DATE, _MONTH):
        for column in _varying([list(pattern.finditer(name)) for name in names])[:1]:
            parts = [(*match.groups("00"), "01", "00", "00", "00")[:6] for match in column]
            try:
                dates = np.array(["{}-{}-{}T{}:{}:{}".format(*each) for each in parts], "datetime64[s]")
            except ValueError:
                continue
            if len(np.unique(dates)) == len(dates):
                yield Numbering(dates, "", counts=False)


def _order_of_loose_dates(names: Sequence[str]) -> Numbering | None:
    """The order of dates that do not start with a full year, such as 31-12-2024, 31Dec24 or 12_2024.

    Other numbers can look like those, so they must come at a steady rate, and they give no times.
    """
    readings = [dates for dates in _loose_dates_in(names) if len(np.unique(dates)) == len(names) > 2]
    for dates in readings:
        if Stamps(np.sort(dates), "").is_even:  # calendar months are, though their lengths differ
            return Numbering(np.argsort(np.argsort(dates)), "", counts=True)
    for dates in readings:
        if Stamps(np.sort(dates), "").rises_steadily:
            return Numbering(dates.astype("datetime64[s]").astype(float), "", counts=True)
    return None


def _loose_dates_in(names: Sequence[str]) -> Iterator[np.ndarray]:
    """The date in each name, for each spelling and each order of day, month and year that all of them allow."""
    for pattern, spelling in _LOOSE_DATES:
        for column in _varying([list(pattern.finditer(name)) for name in names])[:1]:
            written = [written_date(spelling.format(*match.groups("00"))) for match in column]
            for order in ORDERS:
                valid = [each for each in written if each and order in each.day.by_order]
                if len(valid) == len(names):
                    yield np.array([each.day.by_order[order] * DAY + int(each.clock) for each in valid], "M8[us]")


def _numbers_in(names: Sequence[str], spelling: str) -> Iterator[Numbering]:
    columns = _varying([list(re.finditer(spelling, name)) for name in names])
    found = []
    for column in columns:
        before = names[0][: column[0].start()]
        # A dash in every name is a separator, unless it stands where only a sign can.
        signed = not all(match[1] for match in column) or before[-1:] in ("", "/", "=", "_")
        texts = [re.sub("[_p]", ".", match[0] if signed else match[2]) for match in column]
        values = np.array(list(map(float, texts)))
        if len(np.unique(values)) == len(values):
            padded = any(re.match(r"0\d", text) for text in texts)
            found.append(Numbering(values, before, all(text.isdigit() for text in texts), padded))
    if times := [each for each in found if each.says_time]:
        yield from times
    elif len(found) == len(columns):  # each number that varies tells all the names apart
        yield from found[:1]
