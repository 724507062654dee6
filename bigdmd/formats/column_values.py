"""The numbers that a table holds for cells of text, whether those are from a file or from a DataFrame."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from bigdmd.formats import cells
from bigdmd.formats.catalogue import Column
from bigdmd.formats.dates import DAY, ORDERS, written_date
from bigdmd.names import abridge

_MOST_LABELS = 100_000
_SWITCHES = [
    (case(off), case(on))
    for off, on in (("false", "true"), ("off", "on"))
    for case in (str.lower, str.title, str.upper)
]
# A time of day may lie on the day before its own, or on the day after.
_ROOM_FOR_A_DAY = 3 * DAY


def value_of(cell: str, column: Column, decimal: str = ".") -> float | complex | None:
    """The number that stands for a cell in the table, or None if the cell is not of the column's kind."""
    if column.kind == "text":
        return label_number(column, cell.strip())
    if cells.is_absent(cell):
        return math.nan
    if column.kind == "date":
        return _date(cell, column)
    return cells.duration(cell) if column.kind == "duration" else cells.number(cell, decimal)


def label_number(column: Column, label: str) -> float:
    """The index of a text label in its column, which learns new labels up to a limit. Beyond that it is NaN."""
    labels = column.labels
    if not labels:  # so that a switch's indices are its values
        labels.update(next(({off: 0, on: 1} for off, on in _SWITCHES if label in (off, on)), {}))
    return labels.setdefault(label, len(labels)) if len(labels) < _MOST_LABELS else labels.get(label, math.nan)


def is_a_switch(column: Column) -> bool:
    """Whether a column of text holds only False and True, or off and on. The table then has those as 0 and 1."""
    return column.kind == "text" and tuple(column.labels) in _SWITCHES


def _date(cell: str, column: Column) -> float | None:
    """The number that holds a date until its column has shown in which order to read it: see `dates_by_order`."""
    if (written := written_date(cell)) is None:
        return None
    if written.text not in column.labels:
        if not (orders := [order for order in column.days or ORDERS if order in written.day.by_order]):
            return None
        column.days = {order: column.days.get(order, []) for order in orders}
        for order, days in column.days.items():
            days.append(written.day.by_order[order])
        column.labels[written.text] = len(column.labels)
    return column.labels[written.text] * _ROOM_FOR_A_DAY + DAY + written.clock


def dates_by_order(values: np.ndarray, column: Column) -> dict[str, np.ndarray]:
    """The dates for the numbers of a column of dates in text, in each order that all allow and that reads them anew.

    A number has the index of its day among the column's labels, and its time on that day.
    """
    indices, clocks = np.divmod(values, _ROOM_FOR_A_DAY)
    indices, found = np.nan_to_num(indices).astype(int), dict[str, np.ndarray]()
    for order, days in column.days.items():
        if all(days != column.days[earlier] for earlier in found):
            found[order] = from_microseconds(clocks, "date", (np.array(days, np.int64)[indices] - 1) * DAY)
    return found


def as_typed(values: np.ndarray, column: Column) -> np.ndarray:
    """The numbers that a table holds for a column as its text, its dates (in their first order) or its durations."""
    if column.kind == "text":
        labels = np.array([*column.labels, column.example], str)
        return np.asarray(labels[np.nan_to_num(values, nan=-1).astype(int)])
    if column.days:
        return next(iter(dates_by_order(values, column).values()))
    return values if column.kind == "number" else from_microseconds(values, column.kind, column.origin)


def typed_as_text(name: str | None, texts: Iterable[str]) -> Column | None:
    """A column of numbers, dates or durations, if all these texts spell one of those kinds. Otherwise None."""
    column = None
    for text in texts:
        if column is None and not cells.is_absent(text):
            column = Column(name, cells.kind_of(text, "."), text)
        if column is not None and (column.kind == "text" or not isinstance(value_of(text, column), float)):
            return None
    return column


def note_on_numbers_as_text(columns: Iterable[Column]) -> list[str]:
    names = [column.name or "a column" for column in columns if column.kind == "number"]
    return [f"Read as numbers, though stored as text: {abridge(names)}."] if names else []


def from_microseconds(values: np.ndarray, kind: str, origin: int | np.ndarray = 0) -> np.ndarray:
    """NumPy dates or durations, as `kind` says. They are in nanoseconds if they need it and fit that type."""
    missing = np.isnan(values)
    known = np.where(missing, 0, values)
    whole = np.floor(known)
    ticks, nanoseconds, unit = whole.astype(np.int64) + origin, np.round(1000 * (known - whole)), "us"
    if nanoseconds.any() and np.abs(ticks).max() < np.iinfo(np.int64).max // 1000:
        ticks, unit = 1000 * ticks + nanoseconds.astype(np.int64), "ns"
    ticks[missing] = np.iinfo(np.int64).min
    return ticks.view(f"datetime64[{unit}]" if kind == "date" else f"timedelta64[{unit}]")
