"""The clock of a record: its start, its step and its unit, and times moved from one clock to another."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats.conventions import as_dates

SECONDS = {"milliseconds": 1e-3, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}
DAYS_IN_A_MONTH = 30.44


@dataclass(frozen=True)
class Clock:
    """When the snapshots were taken: snapshot k is at start + k·dt, or at `stamps[k]` for calendar months.

    Dates carry CF units in `attrs`. The step is not `known` if none was given, and `note` says how it was found if it
    is not exact. If `uneven`, the data had other stamps, and dt is the step that they are resampled to. `doubt` is the
    share by which the rounding of the stamps may have put dt off. It is not saved.
    """

    dt: float = 1.0
    start: float = 0.0
    name: str = "time"
    attrs: dict[str, str] = field(default_factory=dict)
    stamps: list[float] = field(default_factory=list)
    known: bool = True
    note: str = ""
    uneven: bool = False
    doubt: float = field(default=0.0, compare=False, repr=False)

    def as_saved(self) -> dict[str, Any]:
        return {name: value for name, value in dataclasses.asdict(self).items() if name != "doubt"}

    @property
    def unit(self) -> str:
        return self.attrs.get("units", "").partition(" since ")[0]

    @property
    def dated(self) -> bool:
        return " since " in self.attrs.get("units", "")

    def times(self, count: int) -> np.ndarray:
        """The times of the first `count` snapshots."""
        known = self.stamps or [self.start]
        steps = np.arange(1, count - len(known) + 1)
        months = self._months_after(steps) if self.stamps and len(steps) else None
        return np.append(known, known[-1] + self.dt * steps if months is None else months)[:count]

    def _months_after(self, steps: np.ndarray) -> np.ndarray | None:
        """The times so many steps after the last stamp, each on the same day of its month.

        They are at the ends of their months if the stamps are. None without cftime.
        """
        try:
            import cftime
        except ImportError:
            return None
        units, calendar = self.attrs["units"], self.attrs["calendar"]
        recent = cftime.num2date(self.stamps[-2:], units, calendar)
        last, day = recent[-1], 31 if all(date.day == date.daysinmonth for date in recent) else recent[-1].day
        dates = []
        for month in (last.month - 1 + round(self.dt_in("days") / DAYS_IN_A_MONTH) * steps).tolist():
            first = last.replace(year=last.year + month // 12, month=month % 12 + 1, day=1)
            dates.append(first.replace(day=min(day, first.daysinmonth)))
        return np.asarray(cftime.date2num(dates, units, calendar), float)

    def dt_in(self, unit: str) -> float:
        """The step in another unit. It is unchanged if either unit is unknown."""
        convertible = self.unit in SECONDS and unit in SECONDS
        return self.dt * SECONDS[self.unit] / SECONDS[unit] if convertible else self.dt

    def starting_at(self, snapshot: int) -> Clock:
        """The same clock, counted from a later snapshot."""
        if not self.stamps:
            return dataclasses.replace(self, start=self.start + self.dt * snapshot)
        stamps = self.times(max(snapshot + 2, len(self.stamps)))[snapshot:].tolist()
        return dataclasses.replace(self, start=stamps[0], stamps=stamps)

    def stamps_at(self, times: np.ndarray) -> np.ndarray:
        """Times as the source gave them: as dates if it had dates."""
        if self.attrs.get("calendar") == "proleptic_gregorian" and self.unit in SECONDS:  # this needs no cftime
            with contextlib.suppress(ValueError):
                origin = np.datetime64(self.attrs["units"].partition(" since ")[2], "us")
                return np.asarray(origin + np.round(times * (1e6 * SECONDS[self.unit])).astype("timedelta64[us]"))
        return as_dates(times, self.attrs)

    def describe(self, time: float) -> str:
        """One time, for a message."""
        stamp = self.stamps_at(np.array([time], float))[0]
        return f"{stamp:.9g}" if isinstance(stamp, float) else str(stamp).replace("T", " ").removesuffix(".000000")

    def decode(self, dataset: Any) -> Any:
        """Turn the time coordinate of an xarray Dataset back into dates, if it came from dates."""
        if not self.dated:
            return dataset
        import xarray

        return dataset.assign_coords(xarray.decode_cf(dataset[[self.name]]).coords)

    def __str__(self) -> str:
        if not self.known:
            return "1 (none was given, so time is counted in steps)"
        return f"{self.dt:.9g} {self.unit}".strip() + (f" ({self.note})" if self.note else "")


def converted(times: np.ndarray, source: Clock, target: Clock) -> np.ndarray | None:
    """Times on one clock as times on another. None if the two do not compare, as dates and plain numbers do not."""
    if source.attrs == target.attrs:
        return times
    scaled = times * (source.dt_in(target.unit) / source.dt)
    if not (source.dated or target.dated):
        return scaled
    if not (source.dated and target.dated and {source.unit, target.unit} <= set(SECONDS)):
        return None
    try:
        apart = source.stamps_at(np.zeros(1))[0] - target.stamps_at(np.zeros(1))[0]
        seconds = apart / np.timedelta64(1, "s") if isinstance(apart, np.timedelta64) else apart.total_seconds()
    except (TypeError, AttributeError):  # other calendars
        return None
    return np.asarray(scaled + seconds / SECONDS[target.unit])


def clock_of_trajectories(clocks: Sequence[Clock], names: Sequence[str]) -> Clock:
    """The one clock of several trajectories. Raises if their steps differ."""
    known = [(index, clock) for index, clock in enumerate(clocks) if clock.known]
    for index, clock in known[1:]:
        first = known[0][1]
        if not same_step(first, clock):
            raise BigDMDError(
                f"The step of {names[index]} is {clock}, but that of {names[known[0][0]]} is {first}. "
                "Resample them to one step, or set it with dt (--dt)."
            )
    if known:
        first, surest = known[0][1], min((clock for _, clock in known), key=lambda clock: clock.doubt)
        return dataclasses.replace(first, dt=surest.dt_in(first.unit), doubt=surest.doubt) if first.doubt else first
    return clocks[0] if clocks[0].dated or clocks[0].start else Clock(known=False)  # one snapshot has only its time


def same_step(first: Clock, second: Clock) -> bool:
    """Whether two clocks have one step, to 0.1% and what rounding leaves open or, for calendar months, to 10%."""
    steps = [clock.dt * SECONDS.get(clock.unit, 1) for clock in (first, second)]
    if not (first.unit and second.unit):
        steps = [first.dt, second.dt]
    allowed = 0.1 if first.stamps and second.stamps else 1e-3 + first.doubt + second.doubt
    return abs(steps[1] / steps[0] - 1) <= allowed
