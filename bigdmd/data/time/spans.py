"""Which snapshots the user wants: those from one time to another, and of these every so many."""

from __future__ import annotations

import contextlib
import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.data.time.clock import SECONDS
from bigdmd.data.time.stamps import Stamps, usual_step
from bigdmd.errors import BigDMDError
from bigdmd.formats.conventions import as_dates
from bigdmd.formats.dates import DAY, written_date

_EXAMPLES = "span=(80, 120) or (None, '2024-03-31'); as a flag, --span 80:120 or --span :2024-03-31"
_SECOND = np.timedelta64(1, "s")


class OutsideSpan(BigDMDError):
    """A source has no time in the span."""


@dataclass(frozen=True)
class Span:
    """The user's `span` and `stride`.

    `first` and `last` are as the user gave them, since only the data tell whether "2024" is a number or a year. `dt` is
    the user's step, by which snapshots without stamps are counted. `as_time` says that the span was given as `time`,
    with which inputs and outputs are those of the span alone. With `by_stamps_only`, a series without stamps is not
    counted yet, since it may still get those of its inputs.
    """

    first: Any = None
    last: Any = None
    stride: int = 1
    dt: float | None = None
    as_time: bool = False
    by_stamps_only: bool = False

    @classmethod
    def of(cls, span: Any, stride: Any, dt: float | None, *, as_time: bool = False) -> Span:
        ends: Any = span
        if span is None:
            ends = (None, None)
        elif isinstance(span, str):
            ends = ends_in(span)
        is_pair = isinstance(ends, Sequence | np.ndarray) and np.ndim(np.array(ends, object)) == 1 and len(ends) == 2
        if not is_pair or not all(map(_is_an_end, ends)):
            raise BigDMDError(f"span must be a first and a last time, not {span!r}. Give it as in {_EXAMPLES}.")
        return cls(ends[0], ends[1], 1 if stride is None else checks.whole("stride", stride), dt, as_time)

    @property
    def has_ends(self) -> bool:
        return self.first is not None or self.last is not None

    @property
    def is_everything(self) -> bool:
        return not self.has_ends and self.stride == 1

    def __str__(self) -> str:
        return ":".join("" if end is None else str(end) for end in (self.first, self.last))

    def counted(self, count: int, step: float | None = None, name: str = "time") -> Stamps:
        """The times of so many snapshots that have no stamps."""
        return Stamps((self.dt or step or 1.0) * np.arange(count, dtype=float), name)

    def among(self, stamps: Stamps) -> range:
        """The indices from the first stamp in the span to the last, without the stride.

        A stamp between those two is kept even if it is out of order.
        """
        if not self.has_ends:
            return range(len(stamps))
        values = dates_of(stamps)
        wants_numbers = all(end is None or _number(end) is not None for end in (self.first, self.last))
        wants_dates = all(end is None or _period(end) is not None for end in (self.first, self.last))
        if values.dtype.kind in "MO" and wants_dates:
            inside = self._dates_inside(values)
        elif stamps.values.dtype.kind in "iufcm" and wants_numbers:
            inside = self._numbers_inside(stamps)
        else:
            raise BigDMDError(
                f"The span {self} does not compare with the data's times, which run {extent_of([stamps])}. "
                "Give its ends as times of that kind."
            )
        places = np.flatnonzero(inside)
        return range(int(places[0]), int(places[-1]) + 1) if len(places) else range(0)

    def _numbers_inside(self, stamps: Stamps) -> np.ndarray:
        unit = SECONDS.get(str(stamps.attrs.get("units", "")).lower(), 1.0)
        values = stamps.values / _SECOND / unit if stamps.values.dtype.kind == "m" else stamps.values.real
        times = values.astype(float)
        step = usual_step(times) or 0.0
        rounding = np.finfo(values.dtype if values.dtype.kind == "f" else float).eps * np.abs(times)
        leeway = 1e-4 * step + np.minimum(rounding, 0.3 * step or np.inf)
        first = -np.inf if self.first is None else _number(self.first, unit)
        last = np.inf if self.last is None else _number(self.last, unit)
        return np.asarray((times + leeway >= first) & (times - leeway <= last))

    def _dates_inside(self, dates: np.ndarray) -> np.ndarray:
        inside = np.ones(len(dates), bool)
        for end, compare in ((self.first, np.greater_equal), (self.last, np.less_equal)):
            if end is None or (period := _period(end)) is None:
                continue
            if dates.dtype.kind == "M":
                inside &= compare(dates.astype(period.dtype), period)
            else:  # another calendar, whose dates still sort as their text does
                text = str(period)
                own = [date.isoformat(timespec="microseconds")[: len(text)] for date in dates]
                inside &= [compare(int(re.sub(r"\D", "", each)), int(re.sub(r"\D", "", text))) for each in own]
        return inside

    def missed(self, source: str, stamps: Sequence[Stamps]) -> OutsideSpan:
        """The error for a source that has no time in the span."""
        return OutsideSpan(f"{source} has no time in {self}. Its times run {extent_of(stamps)}.")


def ends_in(text: str) -> tuple[str | None, str | None] | None:
    """The two ends of FIRST:LAST, either of which may be absent or have colons of its own. None if it is no span."""
    found = []
    for colon in re.finditer(":", text):
        ends = text[: colon.start()].strip() or None, text[colon.end() :].strip() or None
        if any(all(end is None or read(end) is not None for end in ends) for read in (_number, _period)):
            found.append(ends)
    return found[0] if len(found) == 1 else None


def extent_of(stamps: Sequence[Stamps]) -> str:
    """The range of some stamps in words, as "from 0 to 10"."""
    ends = [end for each in stamps for end in dates_of(each)[[0, -1]]]
    with contextlib.suppress(TypeError):  # times of several kinds stay in their order
        ends = sorted(ends)
    first, last = (f"{end:.10g}" if isinstance(end, float | np.floating) else str(end) for end in (ends[0], ends[-1]))
    return re.sub(r"(:\d\d)\.0+\b", r"\1", f"from {first} to {last}")


def dates_of(stamps: Stamps) -> np.ndarray:
    """The stamps as dates if they count from a date, and else as they are. Our own stores need no cftime for this."""
    unit, _, origin = str(stamps.attrs.get("units", "")).partition(" since ")
    is_ours = unit in SECONDS and stamps.attrs.get("calendar") == "proleptic_gregorian"
    if is_ours and stamps.values.dtype.kind == "f" and (start := _period(origin)) is not None:
        return np.asarray(start + np.round(1e6 * SECONDS[unit] * stamps.values).astype("timedelta64[us]"))
    return as_dates(stamps.values, stamps.attrs)


def _is_an_end(end: Any) -> bool:
    return end is None or _number(end) is not None or _period(end) is not None


def _number(end: Any, seconds_in_unit: float = 1.0) -> float | None:
    if isinstance(end, datetime.timedelta | np.timedelta64):
        return float(np.timedelta64(end) / _SECOND) / seconds_in_unit
    if isinstance(end, bool) or not isinstance(end, str | Real):
        return None
    try:
        return None if np.isnan(number := float(end)) else number
    except ValueError:
        return None


def _period(end: Any) -> np.datetime64 | None:
    """A date in the unit that it stands for: text such as "2024-03" is that whole month, and any other an instant."""
    if isinstance(end, np.datetime64):
        return None if np.isnat(end) else end.astype("datetime64[us]")
    text = end.isoformat() if hasattr(end, "isoformat") else end
    if not isinstance(text, str):
        return None
    if re.fullmatch(r"\d{4}", text):
        return np.datetime64(text)
    # NumPy's weeks begin on Thursdays, so they cannot stand for a calendar's.
    if (written := written_date(text)) is None or not written.day.is_clear or written.day.period == "W":
        return None
    instant = np.datetime64(written.day.by_order["year"] * DAY + int(written.clock), "us")
    is_a_period = isinstance(end, str) and written.text == text.strip()
    return instant.astype(f"datetime64[{written.day.period}]") if is_a_period else instant
