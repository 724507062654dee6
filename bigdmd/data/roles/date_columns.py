"""The time of a table, where it may take several columns: a day beside a time of day, or Year, Month and Day."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from bigdmd.data.time.date_parts import DatesInParts, dates_in_parts, with_time_of_day
from bigdmd.data.time.stamps import Stamps, in_settled_order, likeliest_orders
from bigdmd.formats.catalogue import Column, Entry
from bigdmd.formats.column_values import dates_by_order, from_microseconds
from bigdmd.formats.dates import ORDERS, time_of_day, written_date
from bigdmd.names import hints_at_time


class Columns(Protocol):
    """What is needed here of a `Table`."""

    columns: list[Column]
    names: list[str]

    def __len__(self) -> int: ...

    def values(self, index: int) -> np.ndarray: ...

    def as_held(self, index: int) -> np.ndarray: ...

    def as_stamps(self, index: int) -> Stamps: ...


class TimeColumns(NamedTuple):
    """The `stamps` of a table's rows, and the indices of the `columns` that give them."""

    stamps: Stamps
    columns: list[int]


def stamps_of_column(table: Columns, index: int) -> TimeColumns:
    """The time in one column, together with any others that complete it."""
    pairs = [pair for pair in days_and_clocks(table) if index in pair]
    index, clock = pairs[0] if pairs else (index, None)
    column = table.columns[index]
    name, later_by = column.name or "time", np.timedelta64(0) if clock is None else _times_of_day(table, clock)
    if column.days:
        readings = dates_by_order(table.as_held(index), column)
        stamps = in_settled_order({order: dates + later_by for order, dates in readings.items()}, name, column.example)
    else:
        stamps = Stamps.of(
            Entry(table.values(index) if clock is None else table.as_stamps(index).values + later_by), name
        )
    return _with_hours(table, stamps, index) if clock is None else TimeColumns(stamps, [index, clock])


def has_unclear_dates(columns: Sequence[Column]) -> bool:
    """Whether a table writes dates in a way, such as 06/03/2024, in which the day may or may not come first."""
    return any((written := written_date(column.example)) and not written.day.is_clear for column in columns)


def settle_order_in_series(tables: Sequence[Sequence[Column]]) -> None:
    """Leave the dates in a series of tables only the orders that suit them all. One day's file cannot show its own."""
    for alike in zip(*tables, strict=False):
        if orders := [order for order in ORDERS if all(order in column.days for column in alike)]:
            days = {order: np.unique([day for column in alike for day in column.days[order]]) for order in orders}
            orders = likeliest_orders({order: each.astype("datetime64[D]") for order, each in days.items()})
            for column in alike:
                column.days = {order: column.days[order] for order in orders}


def stamps_of_parts(table: Columns) -> TimeColumns | None:
    """The time in columns such as Year, Month and Day. None if there are none, or no other numbers beside them."""
    names = _names_of_numbers(table)
    found = dates_in_parts(names, functools.partial(_floats, table)) if len(table) > 1 else None
    if found is None or len(found.columns) == sum(map(bool, names)):
        return None
    return TimeColumns(Stamps.of(Entry(found.dates), "time"), found.columns)


def _with_hours(table: Columns, stamps: Stamps, index: int) -> TimeColumns:
    """The stamps of a column. If they are days that repeat, columns such as Hour and Minute may complete them."""
    days, found = stamps.values, None
    if _are_whole_days(days) and np.any(days[1:] == days[:-1]):
        found = with_time_of_day(
            DatesInParts(days, [index]), _names_of_numbers(table), functools.partial(_floats, table)
        )
    if found is None:
        return TimeColumns(stamps, [index])
    return TimeColumns(dataclasses.replace(stamps, values=found.dates), found.columns)


def days_and_clocks(table: Columns) -> list[tuple[int, int]]:
    """The pairs of a column of days and a column of times of day beside it."""
    clocks = [index for index, column in enumerate(table.columns) if column.kind in ("duration", "text")]
    return [
        (days, clock)
        for clock in clocks
        for days in (clock - 1, clock + 1)
        if 0 <= days < len(table.columns) and _is_clock_of(table, clock, days)
    ]


def _is_clock_of(table: Columns, clock: int, days: int) -> bool:
    """Whether the column `clock` has the times of day for the column `days`.

    A duration beside dates that all differ could be a measurement, so its name must say that it is not.
    """
    column, dated = table.columns[clock], table.columns[days]
    if column.kind == "text" and time_of_day(column.example) is None:
        return False
    if dated.kind != "date" and not (dated.kind == "number" and hints_at_time(table.names[days])):
        return False
    if not _are_whole_days(dates := table.as_stamps(days).values):
        return False
    follows_bare_days = clock > days and column.kind == "duration" and ":" not in dated.example
    return follows_bare_days or hints_at_time(table.names[clock]) or bool(np.any(dates[1:] == dates[:-1]))


def _are_whole_days(values: np.ndarray) -> bool:
    return values.dtype.kind == "M" and not np.any((values != values.astype("datetime64[D]")) & ~np.isnat(values))


def _times_of_day(table: Columns, index: int) -> np.ndarray:
    values = table.values(index)
    if table.columns[index].kind == "duration":
        return values
    texts, places = np.unique(values.astype(str), return_inverse=True)
    return from_microseconds(np.array(list(map(time_of_day, texts)), float)[places], "duration")


def _names_of_numbers(table: Columns) -> list[str]:
    """For each column, its name if it holds numbers, and otherwise an empty one."""
    return [name if column.kind == "number" else "" for name, column in zip(table.names, table.columns, strict=True)]


def _floats(table: Columns, index: int) -> np.ndarray:
    return table.values(index).astype(float)
