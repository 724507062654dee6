"""Warnings about the columns of a table that may not be what they are read as."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bigdmd.data.roles.columns import Table
from bigdmd.data.time.stamps import Stamps
from bigdmd.data.trajectory import Trajectory
from bigdmd.linalg.matrix import spans_between
from bigdmd.names import DATE_PARTS, abridge, could_be_temperature, hints_at_time, names_date_part

_VALUES_AT_ONCE = 2**17


def note_other_times(table: Table, states: Sequence[int], time: Stamps | None) -> None:
    """Warn of columns that rise and could be the time, but are read as states."""
    has_no_time = time is None or table.time_is_a_count
    suspects = [index for index in states if hints_at_time(table.columns[index].name or "")]
    if not has_no_time:
        suspects = [index for index in suspects if not could_be_temperature(table.names[index])]
    elif table.is_from_a_file and len(states) > 1:
        suspects = sorted({states[0], *suspects})
    rising = [table.names[index] for index in suspects if len(table) > 3 and table.as_stamps(index).rises]
    if rising:
        table.notes.append(
            f"Read as a state, though it rises as a time would: {abridge(rising)}. "
            f"If it is the time, {table.how_to_name_the_time}."
        )


def note_parts_of_dates(table: Table, states: Sequence[int]) -> None:
    """Warn of states that are a year of four digits, and any other parts of a date beside it."""
    years = (table.values(index) for index in states if names_date_part(table.names[index], "year"))
    if not any(np.all((values >= 1000) & (values <= 9999)) for values in years):
        return
    names = [table.names[index] for index in states]
    parts = [name for name in names if any(names_date_part(name, part) for part in DATE_PARTS)]
    table.notes.append(
        f"Read as a state, though named as a part of a date: {abridge(parts)}. If it is the time, "
        f"{table.how_to_name_the_time}. To leave it out, name the states with states= (--states)."
    )


def note_time_of_frame(table: Table, states: Sequence[int]) -> None:
    """For a frame without a time, warn of a uniform column such as `flow-time`, which may be the time."""
    for index in states:
        name = table.names[index]
        if hints_at_time(name) and not could_be_temperature(name) and np.ptp(table.values(index)) == 0:
            table.notes.append(
                f"Read as a state, though it is the same at all points: {name}. "
                f"If it is the time, {table.how_to_name_the_time}."
            )


def note_unused_index(table: Table, run: Trajectory) -> None:
    """For a run without times, warn if its index skips numbers. If it does so evenly, a given dt settles it."""
    for index, column in enumerate(table.columns):
        if column.is_index and column.kind == "number" and table.as_stamps(index).rises:
            steps = np.diff(table.values(index))
            note = (
                "The index skips numbers, but the rows are taken to be one step apart. If the index is the time, "
                "call it 'time'."
            )
            if np.any(steps != steps[0]):
                run.notes.append(note)
            elif steps[0] != 1:
                run.time_note = note


def note_empty(table: Table, picked: Sequence[int]) -> None:
    """Warn of those among these columns that have no value in any row, since they are masked."""
    empty, step = np.array(picked), max(1, _VALUES_AT_ONCE // len(table.columns))
    for rows in spans_between(sorted({0, *range(1, len(table), step), len(table)})):
        empty = empty[np.isnan(table.matrix[:, rows].load()[empty]).all(axis=1)]
        if not len(empty):
            return
    table.notes.append(f"Masked, for having no value in any row: {abridge(table.names[index] for index in empty)}.")
