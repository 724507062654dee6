"""Stamps from a clock that was reset while the record went on: for summer time, or at midnight."""

from __future__ import annotations

import dataclasses
import datetime
import zoneinfo

import numpy as np

from bigdmd.data.time.stamps import Stamps

_HOUR, _DAY = np.timedelta64(1, "h"), np.timedelta64(24, "h")
# Clocks are changed at night, so the stamp before a change lies in one of these hours.
_NIGHT = (22, 23, 0, 1, 2, 3)


def on_a_steady_clock(stamps: Stamps, true_at: object = None) -> Stamps:
    """The stamps as a clock that is never reset would have given them, with a note if that changes any.

    That clock shows the local time at `true_at` if that is a date, and else at the last stamp, where forecasts start.
    """
    values = stamps.values
    if values.dtype.kind not in "Mm" or len(values) < 3 or np.isnat(values).any():
        return stamps
    if np.datetime_data(values.dtype)[0] in ("Y", "M", "W", "D"):
        return stamps
    if values.dtype.kind == "m":
        return _past_midnight(stamps)
    return _without_summer_time(stamps, true_at if isinstance(true_at, np.datetime64) else values[-1])


def _changed(stamps: Stamps, values: np.ndarray, note: str) -> Stamps:
    return dataclasses.replace(stamps, values=values, note=f"{stamps.note} {note}".strip())


def _past_midnight(stamps: Stamps) -> Stamps:
    """Times of day without dates begin a new day where they fall by over half of one."""
    times = stamps.values
    new_days = np.diff(times, prepend=times[:1]) < -_DAY / 2
    if not new_days.any() or times.min() < np.timedelta64(0) or times.max() > _DAY:
        return stamps
    note = (
        f"{stamps.name!r} falls back at snapshot {new_days.argmax():,} as a time of day does at midnight, so it is "
        "read as going on into the next day. If a new run starts there, split the data into trajectories."
    )
    return _changed(stamps, times + _DAY * np.cumsum(new_days), note)


def _without_summer_time(stamps: Stamps, true_at: np.datetime64) -> Stamps:
    """Undo the changes of a time zone that accounts for the places where the dates skip or repeat an hour.

    An hour may also be lost by chance. So unless one is repeated, the zone must account for all that are skipped.
    """
    dates, hours = stamps.values, np.diff(stamps.values) / _HOUR
    usual = np.median(hours)
    skips, repeats = (np.flatnonzero(abs(hours - usual - jump) < min(usual, 1) / 2) for jump in (1, -1))
    jumps = {**dict.fromkeys(skips.tolist(), _HOUR), **dict.fromkeys(repeats.tolist(), -_HOUR)}
    at_night = [row for row in jumps if _as_datetime(dates[row]).hour in _NIGHT]
    if not at_night or not (len(repeats) or len(at_night) == len(jumps)):
        return stamps

    def accounted_for(zone: datetime.tzinfo) -> list[int]:
        changes = {row: _offset(zone, dates[row + 1], again=True) - _offset(zone, dates[row]) for row in at_night}
        return [row for row, change in changes.items() if change == jumps[row]]

    zones = map(zoneinfo.ZoneInfo, sorted(zoneinfo.available_timezones()))
    zone = max(zones, key=lambda each: len(accounted_for(each)), default=datetime.UTC)
    rows = sorted(accounted_for(zone))
    if len(rows) < len(jumps) and not set(rows) & set(repeats.tolist()):
        return stamps
    steady = dates - _offsets(zone, dates, repeats) + _offset(zone, true_at)
    if np.any(steady[1:] <= steady[:-1]):
        return stamps
    note = (
        f"After {_as_datetime(dates[rows[0]])}, {stamps.name!r} jumps by an hour where clocks are changed for summer "
        f"time. So it is read as local time, and all dates go by the clock of {_as_datetime(true_at).date()}. "
        "If the clock was not changed, give the time as plain numbers."
    )
    return _changed(stamps, steady, note)


def _offsets(zone: datetime.tzinfo, dates: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    """How far ahead of UTC each local date is. `repeats` are the rows after which the clock is put back."""
    hours = dates.astype("datetime64[h]")
    starts = np.union1d([0, *(1 + repeats)], 1 + np.flatnonzero(np.diff(hours)))
    by_hour = [_offset(zone, hours[row], again=row - 1 in repeats) for row in starts]
    return np.repeat(by_hour, np.diff(starts, append=len(dates)))


def _offset(zone: datetime.tzinfo, date: np.datetime64, *, again: bool = False) -> np.timedelta64:
    """How far a local date is ahead of UTC. In an hour that comes twice, `again` means the second."""
    return np.timedelta64(zone.utcoffset(_as_datetime(date).replace(fold=int(again))) or datetime.timedelta())


def _as_datetime(date: np.datetime64) -> datetime.datetime:
    moment: datetime.datetime = date.astype("datetime64[s]").astype(datetime.datetime)
    return moment
