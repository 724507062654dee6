"""Dates that are written as one number, such as 19580329."""

from __future__ import annotations

import numpy as np

# Seconds since 1970 have ten digits too, and would give the 18th century.
_FIRST_YEAR, _LAST_YEAR = 1800, 2300
_FULL_LENGTH = 14


def dates_from_digits(values: np.ndarray, shortest: int) -> np.ndarray | None:
    """The dates that whole numbers spell as YYYYMM, and then DD, hh, mm and ss as far as they go.

    None unless all do, and with at least `shortest` digits. NaN stands for a date that is missing.
    """
    if values.dtype.kind not in "iuf" or not len(values) or not 0 < values[0] < 10.0**_FULL_LENGTH:
        return None
    length, present = len(str(int(values[0]))), ~np.isnan(values)
    known = values[present]
    if length < shortest or length % 2 or np.any(known != np.round(known)) or np.abs(known).max() >= 10.0**length:
        return None
    digits = known.astype(np.int64) * 10 ** (_FULL_LENGTH - length)
    year = digits // 10**10
    month, day, hour, minute, second = (digits // 10**power % 100 for power in (8, 6, 4, 2, 0))
    day = day if length > 6 else day + 1
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    is_a_day = (year >= _FIRST_YEAR) & (year <= _LAST_YEAR) & (month >= 1) & (month <= 12)
    is_a_day &= days.astype("datetime64[M]") == months
    if not np.all(is_a_day & (hour <= 24) & (minute < 60) & (second <= 60)):
        return None
    dates = np.full(len(values), np.datetime64("NaT"), "datetime64[us]")
    dates[present] = days + (3600 * hour + 60 * minute + second).astype("timedelta64[s]")
    return dates
