"""Time stamps as their source gives them, before they become a clock."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigdmd.data.time.clock import SECONDS, Clock
from bigdmd.data.time.digit_dates import dates_from_digits
from bigdmd.data.time.even_steps import clock_from_stamps, numbers_of
from bigdmd.errors import BigDMDError
from bigdmd.formats import cells
from bigdmd.formats.catalogue import Entry
from bigdmd.formats.column_values import as_typed, dates_by_order, from_microseconds, typed_as_text, value_of
from bigdmd.formats.conventions import as_dates
from bigdmd.formats.dates import written_date
from bigdmd.linalg.arrays.conversion import in_memory
from bigdmd.names import could_be_temperature, is_date_name, is_time_name

_UNITS = {"s": "seconds", "sec": "seconds", "ms": "milliseconds", "min": "minutes", "h": "hours", "d": "days"}


@dataclass(frozen=True)
class Stamps:
    """Numbers, durations or dates. `origins` says where each is from, and `note` what was guessed to read them."""

    values: np.ndarray
    name: str
    attrs: dict[str, Any] = field(default_factory=dict)
    origins: Sequence[str] = ()
    note: str = ""

    @classmethod
    def of(cls, entry: Entry, name: str) -> Stamps:
        values = entry.values().ravel()
        if values.dtype.kind in "SU" or (values.dtype.kind == "O" and values.size and isinstance(values[0], str)):
            return _with_digits_as_dates(_from_text(values.astype(str), name))
        return _with_digits_as_dates(cls(values, name, entry.attrs))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, span: slice) -> Stamps:
        return dataclasses.replace(self, values=self.values[span], origins=self.origins[span])

    def clock(self, dt: float | None = None) -> Clock:
        return clock_from_stamps(self.values, self.name, self.attrs, dt, self.origins)

    def numbers(self) -> np.ndarray:
        """The stamps as floats on the clock that they make."""
        return numbers_of(self.values, self.attrs)

    @property
    def is_even(self) -> bool:
        try:
            return self.clock().known
        except BigDMDError:
            return False

    @property
    def rises_steadily(self) -> bool:
        """Whether the stamps rise in even steps, but for a few gaps."""
        if len(self) < 2 or (offsets := self.after(self)) is None:
            return False
        steps = np.diff(offsets)
        usual = np.median(steps)
        return self.is_even or bool(usual > 0 and np.mean(np.abs(steps / usual - 1) < 0.01) > 0.8)

    @property
    def rises(self) -> bool:
        """Whether the stamps rise in steps of any size. Rounding may repeat one, and a restart may set a few back."""
        if len(self) < 2 or (offsets := self.after(self)) is None:
            return False
        steps = np.diff(offsets)
        return bool(np.mean(steps > 0) > (0.5 if np.all(steps >= 0) else 0.8)) or self.rises_steadily

    def noted_if_doubtful(self) -> Stamps:
        """The same stamps, with a note if their name and their values could be those of a state too."""
        if self.note or self.values.dtype.kind not in "iuf" or " since " in str(self.attrs.get("units")):
            return self
        if len(self) < 2 or can_only_name_time(self.name):
            return self
        if self.rises_steadily and not could_be_temperature(self.name):
            return self
        note = (
            f"{self.name!r} is named like a time and rises, so it is read as the time. If it is a state, rename it, "
            "or name another time with time= (--time)."
        )
        return dataclasses.replace(self, note=note)

    def after(self, other: Stamps) -> np.ndarray | None:
        """The time from the first of `other` to each of these, in the other's unit. None if they do not compare."""
        own, origin = as_dates(self.values, self.attrs), as_dates(other.values[:1], other.attrs)
        kinds = {"n" if each.dtype.kind in "iufc" else each.dtype.kind for each in (own, origin)}
        if kinds <= {"n", "m"}:
            return _numbers_after(self, other)
        try:
            if kinds == {"M"}:
                return np.asarray((own - origin[0]) / np.timedelta64(1, "s"))
            return np.array([(each - origin[0]).total_seconds() for each in own]) if kinds == {"O"} else None
        except (TypeError, ValueError, AttributeError):  # other calendars, or no dates at all
            return None

    def first_difference(self, other: Stamps) -> int | None:
        """The first index at which the two have different times. None if none, or if they do not compare."""
        count = min(len(self), len(other))
        own, others = self[:count].after(self), other[:count].after(self)
        if own is None or others is None:
            return None
        apart = np.abs(own - others) > leeway(own)
        return int(apart.argmax()) if apart.any() else None

    def one_longer(self) -> Stamps:
        return dataclasses.replace(self, values=np.append(self.values, self.values[-1] + np.diff(self.values[-2:])))


def can_only_name_time(name: str) -> bool:
    """Whether a name is plainly that of a time. A capital T is not, since it may be a temperature."""
    return is_time_name(name) and name != "T"


def note_on_unused_time(name: str) -> str:
    """The warning for a vector that rises unevenly, in data for which no time was found."""
    return (
        f"{name!r} rises, but in uneven steps, so it is not read as the time. If it is the time, name it with "
        "time= (--time), or call it 'time'."
    )


def usual_step(offsets: np.ndarray) -> float | None:
    """The median of the positive steps, or None if there are none."""
    steps = np.diff(offsets)
    return float(np.median(steps[steps > 0])) if np.any(steps > 0) else None


def leeway(offsets: np.ndarray) -> float:
    """How far apart two stamps of one time may be: more than their rounding, and less than half a step."""
    return 0.3 * (usual_step(offsets) or 1e-6)


def _seconds_in_unit(stamps: Stamps) -> float | None:
    unit = str(stamps.attrs.get("units", "")).lower()
    return 1.0 if stamps.values.dtype.kind == "m" else SECONDS.get(_UNITS.get(unit, unit))


def _numbers_after(stamps: Stamps, other: Stamps) -> np.ndarray | None:
    own, origin = (
        values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values.real.astype(float)
        for values in (stamps.values, other.values[:1])
    )
    own_unit, other_unit = _seconds_in_unit(stamps), _seconds_in_unit(other)
    if own_unit and other_unit:
        return np.asarray(own * (own_unit / other_unit) - origin[0])
    return None if "m" in (stamps.values.dtype.kind, other.values.dtype.kind) else np.asarray(own - origin[0])


def concatenated(parts: Sequence[Stamps], origins: Sequence[str]) -> Stamps:
    """The stamps end to end, in the unit of the first. If they count from different dates, they become dates."""
    first = parts[0]
    alike = all(part.attrs.get("units") == first.attrs.get("units") for part in parts)
    values = np.concatenate([part.values if alike else _in_the_unit_of(first, part) for part in parts])
    places = [
        place for part, origin in zip(parts, origins, strict=True) for place in part.origins or [origin] * len(part)
    ]
    return dataclasses.replace(first, values=values, origins=places if all(places) else ())


def _in_the_unit_of(first: Stamps, part: Stamps) -> np.ndarray:
    own_unit, wanted_unit = _seconds_in_unit(part), _seconds_in_unit(first)
    if own_unit and wanted_unit and {part.values.dtype.kind, first.values.dtype.kind} <= set("iuf"):
        return np.asarray(part.values * (own_unit / wanted_unit))
    return as_dates(part.values, part.attrs)


def _with_digits_as_dates(stamps: Stamps) -> Stamps:
    """Read numbers such as 19580329 as dates, if all are valid ones and no unit says otherwise.

    Unless the name says "date", there must be several, and a count such as 200001, 200002, … stays a count.
    """
    values, units, is_named = stamps.values, str(stamps.attrs.get("units", "")), is_date_name(stamps.name)
    if values.dtype.kind not in "iuf" or (units and "%Y" not in units and "yyyy" not in units.lower()):
        return stamps
    if units.endswith("%Y%m%d.%f") and (days := dates_from_digits(np.floor(values), shortest=8)) is not None:
        seconds = np.round(values % 1 * SECONDS["days"])  # CDO writes the time of day as a fraction
        return Stamps(days + seconds.astype("timedelta64[s]"), stamps.name, {"units": "days"})
    if not is_named and len(values) < 3:
        return stamps
    is_even = len(np.unique(np.diff(values[:1000]))) < 2
    dates = dates_from_digits(values, shortest=8 if is_even and not is_named else 6)
    if dates is not None:
        note = (
            f"Numbers such as {values[0]:.0f} in {stamps.name!r} are read as dates, here {dates[0].astype('M8[s]')}. "
            "If they are not, set the step with dt (--dt)."
        )
        return Stamps(dates, stamps.name, note="" if is_named and values[0] > 1e7 else note)
    if is_named and not is_even and np.all(values == np.round(values)):
        note = (
            f"{stamps.name!r} is read as plain numbers, since not all are valid dates such as 20240131. If they are "
            "dates, the steps are wrong: write them in that way."
        )
        return dataclasses.replace(stamps, note=note)
    return stamps


def _from_text(texts: np.ndarray, name: str) -> Stamps:
    """Parse text as dates, durations or numbers. Any other text is kept, for the clock to refuse."""
    if (column := typed_as_text(name, texts.tolist())) is None:
        return _from_two_fields(texts, name)
    values = np.array([value_of(text, column) for text in texts.tolist()], float)
    if column.days:
        return in_settled_order(dates_by_order(values, column), name, column.example)
    return Stamps(as_typed(values, column), name)


def _from_two_fields(texts: np.ndarray, name: str) -> Stamps:
    """Durations from text such as 23:40, or 59:40.5 as a spreadsheet writes minutes. Other text is kept."""
    has_fractions = any("." in text for text in texts)
    whole = (f"0:{text.strip()}" if has_fractions else f"{text.strip()}:00" for text in texts)
    if None in (microseconds := list(map(cells.duration, whole))):
        return Stamps(texts, name)
    units = "minutes and seconds" if has_fractions else "hours and minutes"
    note = f"Times such as {str(texts[0])!r} in {name!r} are read as {units}. If they are not, set dt (--dt)."
    return Stamps(from_microseconds(np.array(microseconds, float), "duration"), name, note=note)


def in_settled_order(by_order: dict[str, np.ndarray], name: str, example: str) -> Stamps:
    """Decide whether the "day", the "month" or the "year" comes first, by which reading has the most even steps.

    If nothing decides, the stamps are text, which the clock refuses.
    """
    order, *as_likely = likeliest_orders(by_order)
    dates, written = by_order[order], written_date(example)
    others = [by_order[each] for each in as_likely if not np.array_equal(by_order[each], dates, equal_nan=True)]
    if others and (len(dates) < 2 or any(not np.array_equal(np.diff(each), np.diff(dates)) for each in others)):
        return Stamps(np.full(len(dates), example), name)
    note = ""
    if others:
        note = f"In dates such as {example!r} the {order} is taken to come first. If not, start them with the year."
    elif written and written.day.has_short_year:
        first = dates[0].astype("datetime64[D]")
        note = f"{name!r} has years of two digits, and is taken to start on {first}. If not, write them in full."
    return Stamps(dates, name, note=note)


def likeliest_orders(by_order: dict[str, np.ndarray]) -> list[str]:
    """Of some readings of the same dates, those with the most even steps."""
    if len(by_order) == 1:
        return list(by_order)
    flaws = {order: _flaws_of(Stamps(dates, "")) for order, dates in by_order.items()}
    return [order for order in flaws if flaws[order] == min(flaws.values())]


def _flaws_of(stamps: Stamps) -> tuple[int, ...]:
    """What speaks against a reading of some dates, from the weightiest. The wrong order leaps at every midnight."""
    if len(stamps) < 2 or stamps.is_even:
        return ()
    days = np.diff(stamps.values) / np.timedelta64(1, "D")
    usual = np.median(np.abs(days))
    odd = np.abs(days - usual) > usual / 2
    return not stamps.rises_steadily, bool(np.any(days < 0)), int(odd.sum())


def stamps_from(times: Any, name: str = "time") -> Stamps:
    """Stamps from a user's numbers, dates or durations, in any kind of array or list."""
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:  # pandas' dates in a time zone
        times = times.values
    values = np.atleast_1d(np.asarray(in_memory(times)))
    if values.dtype.kind == "O" and values.size and type(values.flat[0]).__module__.startswith(("datetime", "pandas")):
        values = values.astype("datetime64[us]" if hasattr(values.flat[0], "year") else "timedelta64[us]")
    if not values.size or values.size not in values.shape:
        raise BigDMDError(f"times must be a vector with a time for each snapshot, but its shape is {values.shape}.")
    return Stamps.of(Entry(values, attrs=dict(getattr(times, "attrs", {}))), name)
