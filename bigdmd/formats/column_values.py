"""The numbers that a table holds for cells of text, whether those are from a file or from a DataFrame."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from bigdmd.formats import cells
from bigdmd.formats.catalogue import Column
from bigdmd.names import abridge

_MOST_LABELS = 100_000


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
    return labels.setdefault(label, len(labels)) if len(labels) < _MOST_LABELS else labels.get(label, math.nan)


def _date(cell: str, column: Column) -> float | None:
    """A date in microseconds since the column's origin, which is its example.

    It also narrows down whether the day or the month can come first in this column.
    """
    if not column.origin:
        column.origin = int(cells.date(column.example) or max(cells.date_by_order(column.example).values(), default=0))
    if (value := cells.date(cell, column.origin)) is not None:
        return value
    readings = cells.date_by_order(cell, column.origin)
    column.orders = tuple(order for order in column.orders or ("day", "month") if order in readings)
    if not column.orders:
        return None
    value = readings["day" if "day" in readings else "month"]
    if "month" in column.orders and cells.may_leave_its_day(cell):
        column.month_first.extend([value, readings["month"]])
    return value


def read_month_first(dates: np.ndarray, column: Column) -> np.ndarray:
    """The other reading of a column's `dates`, which were read day first wherever that is possible."""
    years, months, days = (dates.astype(f"datetime64[{unit}]") for unit in "YMD")
    day, month = (days - months).astype(int), (months - years).astype(int)
    swapped = (years.astype("datetime64[M]") + day).astype("datetime64[D]") + month + (dates - days)
    swapped = np.where(day < 12, swapped, dates)
    if not column.month_first:
        return swapped
    as_read, known = from_microseconds(np.array(column.month_first), "date", column.origin).reshape(-1, 2).T
    order = np.argsort(as_read)
    nearest = order[np.minimum(as_read.searchsorted(dates, sorter=order), len(order) - 1)]
    return np.where(as_read[nearest] == dates, known[nearest], swapped)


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


def from_microseconds(values: np.ndarray, kind: str, origin: int = 0) -> np.ndarray:
    """NumPy dates or durations, as `kind` says. They are in nanoseconds if they need it and fit that type."""
    missing = np.isnan(values)
    known = np.where(missing, 0, values)
    whole = np.floor(known)
    ticks, nanoseconds, unit = whole.astype(np.int64) + origin, np.round(1000 * (known - whole)), "us"
    if nanoseconds.any() and np.abs(ticks).max() < np.iinfo(np.int64).max // 1000:
        ticks, unit = 1000 * ticks + nanoseconds.astype(np.int64), "ns"
    ticks[missing] = np.iinfo(np.int64).min
    return ticks.view(f"datetime64[{unit}]" if kind == "date" else f"timedelta64[{unit}]")
