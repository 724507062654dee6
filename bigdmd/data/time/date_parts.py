"""Dates that a table spreads over several columns, such as Year, Month and Day."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bigdmd.data.time.digit_dates import dates_from_digits
from bigdmd.names import names_date_part

Values = Callable[[int], np.ndarray]
# The ways to write a day or a longer period, from the fullest.
_DATES = (("year", "month", "day"), ("year", "day of year"), ("year", "month"), ("year", "quarter"))
# The parts of a time of day, each with its seconds and its highest value.
_CLOCK = {"hour": (3600, 24), "minute": (60, 59), "second": (1, 61)}


class DatesInParts(NamedTuple):
    """The `dates`, and the indices of the `columns` that they were made from."""

    dates: np.ndarray
    columns: list[int]


def dates_in_parts(names: Sequence[str], values_of: Values) -> DatesInParts | None:
    """The dates that some columns give together, if their names say so and the dates are valid and in order."""
    if not _columns_named(names, ["year"]):  # the usual case, which one look at a wide table's names settles
        return None
    for parts in _DATES:
        if len(columns := _columns_named(names, parts)) < len(parts):
            continue
        days = _days({part: values_of(column) for part, column in zip(parts, columns, strict=True)})
        if days is not None and (found := with_time_of_day(DatesInParts(days, columns), names, values_of)):
            return found
    return None


def with_time_of_day(days: DatesInParts, names: Sequence[str], values_of: Values) -> DatesInParts | None:
    """Some days plus what other columns give as the hour, the minute and the second. None unless in order."""
    dates, used = days
    for column, (seconds, highest) in zip(_columns_named(names, list(_CLOCK), used), _CLOCK.values(), strict=False):
        values = values_of(column)
        # Beside dates that are in order already, what varies is a measurement: `hr` a heart rate, or `min` a minimum.
        if not np.all((values >= 0) & (values <= highest)) or (_are_in_order(dates) and np.ptp(values)):
            break
        dates, used = dates + np.round(1e6 * seconds * values).astype("timedelta64[us]"), [*used, column]
    return DatesInParts(dates, used) if _are_in_order(dates) else None


def _columns_named(names: Sequence[str], parts: Sequence[str], taken: Sequence[int] = ()) -> list[int]:
    """A column for each of the parts in turn, as far as there is one. Of two named `mm`, the month is the first."""
    columns: list[int] = []
    for part in parts:
        free = (index for index in range(len(names)) if index not in (*taken, *columns))
        if (column := next((index for index in free if names_date_part(names[index], part)), None)) is None:
            break
        columns.append(column)
    return columns


def _days(parts: dict[str, np.ndarray]) -> np.ndarray | None:
    """The day on which each row's period begins. None unless all are valid."""
    month = 3 * parts["quarter"] - 2 if "quarter" in parts else parts.get("month", 1)
    day, of_year = parts.get("day", 1), parts.get("day of year", np.ones(1))
    are_whole = all(np.all(values == np.round(values)) for values in parts.values())
    if not are_whole or np.max(month) > 12 or np.max(day) > 31 or not 1 <= of_year.min() <= of_year.max() <= 366:
        return None
    dates = dates_from_digits(10_000.0 * parts["year"] + 100.0 * month + day, 8)
    return None if dates is None else dates + (of_year - 1).astype("timedelta64[D]")


def _are_in_order(dates: np.ndarray) -> bool:
    """Whether the dates rise or, as where the newest row is first, fall."""
    return bool(np.all(dates[1:] > dates[:-1]) or np.all(dates[1:] < dates[:-1]))
