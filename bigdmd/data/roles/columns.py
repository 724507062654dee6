"""A table's columns: their names, their values, and which of them is the time."""

from __future__ import annotations

import copy
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from bigdmd.data.roles import date_columns, selectors
from bigdmd.data.roles.labels import could_be_time, is_clearly_time, matrix_of
from bigdmd.data.time.stamps import Stamps, can_only_name_time
from bigdmd.data.trajectory import Signal
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Entry, refuse_bad_cells
from bigdmd.formats.column_values import as_typed, is_a_switch
from bigdmd.formats.dataframes import has_labels
from bigdmd.formats.dates import time_of_day, written_date
from bigdmd.linalg.matrix import Matrix, Selection, pick_rows, spans_between
from bigdmd.linalg.reordering import Reordered
from bigdmd.names import abridge, hints_at_time, is_counter_name, is_time_name, names_date_part, pattern_of


class Table:
    """A table whose columns are being given their roles.

    `matrix` is its transpose, with a row for each column. `assigned` has the columns that have a role so far, and
    `notes` has what was assumed.
    """

    def __init__(self, catalogue: Catalogue) -> None:
        assert catalogue.columns is not None
        self.path, self.columns = catalogue.path, catalogue.columns
        self.matrix: Matrix = matrix_of(catalogue.entries["table"], 0, catalogue.path)
        self.has_header = any(column.name for column in self.columns if not column.is_index)
        self.is_from_a_file = catalogue.parsed
        self.zero_is_invalid = bool(catalogue.entries["table"].attrs.get("zero_is_invalid"))
        self.time_is_a_count = False
        self.rows: np.ndarray | slice = slice(None)
        self.notes: list[str] = []
        self.assigned: set[int] = set()
        self.names: list[str] = []
        seen: set[str] = set()
        for index, column in enumerate(self.columns):
            name = column.name or f"column{index}"
            self.names.append(f"{name}_{index}" if name in seen else name)
            seen.add(name)

    def __len__(self) -> int:
        return self.matrix.shape[1]

    @property
    def unassigned(self) -> list[int]:
        """The columns that have no role yet."""
        return [index for index in range(len(self.columns)) if index not in self.assigned]

    def part(self, rows: np.ndarray) -> Table:
        """The table of only these rows. Their indices must rise, or be those of all the rows in another order."""
        part, steps = copy.copy(self), np.diff(rows)
        if np.all(steps > 0):
            stretches = spans_between([0, *(1 + np.flatnonzero(steps > 1)), len(rows)])
            spans = [slice(int(rows[each.start]), int(rows[each.stop - 1]) + 1) for each in stretches]
            part.matrix = Selection(self.matrix, spans)
        else:
            part.matrix = Reordered(self.matrix.T, [len(self)], [0], [rows]).T
        part.rows = rows if isinstance(self.rows, slice) else self.rows[rows]
        part.assigned = set(self.assigned)
        part.notes = list(self.notes)
        return part

    def select(self, given: Any, role: str) -> list[int]:
        """The indices of the columns that the user named for a role. They then count as having one."""
        picked = []
        for selector in [] if given is None else selectors.parse(given, self.names):
            if found := selectors.matching(selector.text, self.names) or self._components(selector.name):
                picked += [self.names.index(name) for name in found]
            elif selector.name is None:
                picked += selector.pick(len(self.names), "columns")
            else:
                have = (
                    abridge(self.names, 24)
                    if self.has_header
                    else f"no header, so number them 0 to {len(self.names) - 1}"
                )
                raise BigDMDError(f"{self.path} has no column {selector.text!r}. It has {have}.")
        for index in picked:
            column = self.columns[index]
            if role in ("states", "inputs", "outputs") and column.kind != "number" and not is_a_switch(column):
                raise BigDMDError(
                    f"The column {self.names[index]!r} holds {column.kind}s such as {column.example!r}, not numbers."
                )
        refuse_bad_cells(self.columns[index] for index in picked)
        self.assigned.update(picked)
        return picked

    def _components(self, name: str | None) -> list[str]:
        """The columns `U_0`, `U_1`, … that a column of vectors `U` was split into."""
        return [each for each in self.names if name and re.fullmatch(rf"{re.escape(name)}_\d+", each)]

    def values(self, index: int) -> np.ndarray:
        """One column as numbers, dates, durations or text."""
        column, values = self.columns[index], self.as_held(index)
        return values if column.values is not None and not column.days else as_typed(values, column)

    def as_held(self, index: int) -> np.ndarray:
        """One column as the table holds it, which for text is the numbers that stand for its cells."""
        column = self.columns[index]
        refuse_bad_cells([column])
        if column.values is not None:
            return column.values[self.rows]
        return np.asarray(self.matrix[index : index + 1, :].load()[0].real)

    def stamps(self, index: int) -> Stamps:
        """Take a column as the time. A column of days and one of times of day beside it make one time together."""
        stamps, columns = date_columns.stamps_of_column(self, index)
        self.assigned.update(columns)
        return stamps

    def counts_rows(self, index: int) -> bool:
        """Whether a column is whole numbers that rise evenly."""
        if self.columns[index].kind != "number" or len(self) < 3:
            return False
        values = self.values(index)
        return bool(np.all(values == np.round(values)) and Stamps(values, "").rises_steadily)

    def find_time(self, *, guess: bool = True) -> Stamps | None:
        """Find the time column by its name or its dates or, with `guess`, as a first column that rises evenly."""
        clocks = {clock for _, clock in date_columns.days_and_clocks(self)}
        free = [index for index in self.unassigned if index not in clocks]
        hinted = [index for index in free if hints_at_time(self.columns[index].name or "")]
        hinted = [index for index in hinted if self.is_time(index, strict=not guess)]
        clear = [index for index in hinted if self.is_time(index, strict=not guess, uneven=False)]
        indices = [index for index in free if self.columns[index].is_index and self.values(index).dtype.kind == "f"]
        for found in (
            [index for index in clear if is_time_name(self.names[index])],
            [index for index in free if self.columns[index].kind in ("date", "duration")],
            [index for index in hinted if is_time_name(self.names[index])],
            clear,
            [index for index in indices if self.as_stamps(index).rises_steadily],
            hinted,
            [index for index in indices if self.as_stamps(index).rises],
        ):
            if len(found) > 1:
                choices = " or ".join(repr(self.names[index]) for index in found)
                raise BigDMDError(f"The time could be the column {choices}. To say which, {self.how_to_name_the_time}.")
            if found:
                return self._found_time(found[0])
        if (in_parts := date_columns.stamps_of_parts(self)) is not None:
            self.assigned.update(in_parts.columns)
            return in_parts.stamps
        return self._first_column_as_time() if guess else None

    def _found_time(self, index: int) -> Stamps:
        """Take a column as the time, with a note if it could be something else."""
        stamps, column = self.stamps(index), self.columns[index]
        if not column.is_index:
            return stamps.noted_if_doubtful()
        if column.kind == "number" and not hints_at_time(column.name or "") and not stamps.rises_steadily:
            self.notes.append("The index rises in uneven steps, and is read as the time. If it is not, drop it.")
        return stamps

    def as_stamps(self, index: int) -> Stamps:
        """A column as stamps, to test whether it is the time. Unlike `stamps`, this gives it no role."""
        return Stamps.of(Entry(self.values(index)), self.names[index])

    def is_time(self, index: int, *, strict: bool = False, uneven: bool = True) -> bool:
        """Whether the values of a column that is named like a time bear that out. They may repeat in a long table.

        With `strict` even a plain name such as `time` is not enough, and without `uneven` the steps must be even.
        """
        values, name = self.values(index), self.names[index]
        if self.columns[index].is_index or self.columns[index].kind in ("date", "duration"):
            return True
        if can_only_name_time(name) and not strict:
            return True
        in_order = values
        if values.dtype.kind in "iuf" and name != "T":
            distinct, firsts, counts = np.unique(values, return_index=True, return_counts=True)
            # Rounded measurements repeat too, but not equally often.
            repeats_alike = is_time_name(name) or (len(distinct) > 1 and np.mean(counts == counts.max()) >= 0.5)
            if len(distinct) <= len(values) / 2 and repeats_alike:
                values, in_order = distinct, values[np.sort(firsts)]
        return is_clearly_time(name, Entry(values), strict=True) or (
            uneven and could_be_time(name, Entry(in_order), strict=True)
        )

    @property
    def how_to_name_the_time(self) -> str:
        """How the user can say which column is the time, for the end of a message."""
        if self.is_from_a_file:
            return "name it with time= (--time)"
        return "make it the index, and give that name as time_axis"

    def _first_column_as_time(self) -> Stamps | None:
        def rises(index: int) -> bool:
            is_free = (
                index in self.unassigned and index + 1 < len(self.columns) and self.columns[index].kind == "number"
            )
            return is_free and len(self) >= 4 and self.as_stamps(index).rises_steadily

        if not rises(0):
            return None
        if (
            self.counts_rows(0)
            and rises(1)
            and not self.counts_rows(1)
            and (not self.has_header or is_counter_name(self.names[0]))
        ):
            self.assigned.add(0)
            self.notes.append(
                "The first column counts the rows and the second rises in even steps, so that is read as the time. "
                "If it is not, name the time with time= (--time)."
            )
            return self.stamps(1)
        self.notes.append(
            "The first column rises in even steps, so it is read as the time. If it is a state, name the states with "
            "states= (--states). If it places the points of one snapshot, say each='snapshot' (--each)."
        )
        self.time_is_a_count = self.counts_rows(0)
        return self.stamps(0)

    def unassigned_numbers(self) -> list[int]:
        """The columns of numbers that have no role yet, without those that are unnamed or only count the rows."""
        free = self.unassigned
        refuse_bad_cells(self.columns[index] for index in free)
        named = [i for i in free if self.columns[i].kind == "number" and (self.columns[i].name or not self.has_header)]
        rest = [i for i in named if not self.columns[i].is_index]
        counters = [i for i in rest if is_counter_name(self.names[i]) and self.counts_rows(i)]
        if counters and len(counters) < len(rest):
            rest = [index for index in rest if index not in counters]
            self.notes.append(
                f"Left out, for counting the rows: {abridge(self.names[index] for index in counters)}. "
                "To keep it, name the states with states= (--states)."
            )
        if left_out := [self.names[i] for i in sorted(set(free) - set(named)) if not self.columns[i].is_index]:
            self.notes.append(f"Left out, for holding no numbers or having no name: {abridge(left_out)}.")
        return rest

    def signal(self, picked: Sequence[int], stamps: Stamps | None = None) -> Signal | None:
        names = [self.names[index] for index in picked]
        return Signal(pick_rows(self.matrix, picked), names, stamps) if picked else None

    def all_signals(self, *, guess_time: bool) -> Signal | None:
        stamps = self.find_time(guess=guess_time) if len(self.columns) > 1 else None
        return self.signal(self.unassigned_numbers(), stamps)


def rows_by_value(values: np.ndarray) -> list[np.ndarray]:
    """The indices of the rows that have each distinct value, or row of values, in the order in which those appear."""
    axis = 0 if values.ndim > 1 else None
    _, firsts, places, counts = np.unique(values, axis=axis, return_index=True, return_inverse=True, return_counts=True)
    groups = np.split(np.argsort(places.ravel(), kind="stable"), np.cumsum(counts)[:-1])
    return [groups[index] for index in np.argsort(firsts)]


def _is_a_time(label: Any) -> bool:
    """Whether a label is a date or a time of day, as an object or in text."""
    if isinstance(label, str):
        return written_date(label) is not None or time_of_day(label) is not None
    return hasattr(label, "year") or hasattr(label, "hour")


def _spells_times(labels: Any) -> bool:
    """Whether a pandas index has times in a less plain form: as text, on one of its levels, or as years and more."""
    if labels.nlevels == 1:
        return len(labels) > 0 and _is_a_time(labels[0])
    has_years = any(names_date_part(str(name), "year") for name in labels.names)
    return len(labels) > 0 and (has_years or any(map(_is_a_time, labels[0])))


def rows_are_times(frame: Any) -> bool:
    """Whether a DataFrame's labels say that its rows are times.

    They do by times in its index or in a column, or by columns that are named like different variables.
    """
    index, columns = frame.axes

    def is_timely(labels: Any) -> bool:
        dated = labels.dtype.kind in "Mm" or (len(labels) > 0 and hasattr(labels[0], "year"))
        return dated or any(hints_at_time(str(name)) for name in labels.names if name is not None)

    if is_timely(index) or is_timely(columns):
        return is_timely(index)
    are_names = all(isinstance(label, str) for label in columns)
    if _spells_times(index) and are_names and not _spells_times(columns):
        return True
    if not are_names or (has_labels(index) and index.dtype.kind != "f"):
        return any(can_only_name_time(str(label)) for label in columns)
    return len(set(map(pattern_of, columns))) > 1 or len(columns) == 1
