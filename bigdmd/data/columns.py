"""Giving a table's columns their roles."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from bigdmd.data import selectors
from bigdmd.data.assembly import Signal, Trajectory, is_temperature, is_time_name, plain_variable
from bigdmd.data.clock import Clock, clock_from_stamps
from bigdmd.data.interpret import Interpreter, Piece, Roles, Stamps, matrix_of, pick_rows
from bigdmd.data.layout import Variable, abridge
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Entry
from bigdmd.linalg.matrix import Dense, Matrix

_LONGEST_NAMED_STATE = 10_000


class TableReader:
    """A row for each snapshot and a column for each variable."""

    def __init__(self, catalogue: Catalogue) -> None:
        assert catalogue.columns is not None
        self.catalogue, self.columns = catalogue, catalogue.columns
        self.matrix = matrix_of(catalogue.entries["table"], 0, catalogue.path)
        self.has_header = any(column.name for column in self.columns)
        seen: set[str] = set()
        self.names = []
        for index, column in enumerate(self.columns):
            name = column.name or f"column{index}"
            self.names.append(f"{name}_{index}" if name in seen else name)
            seen.add(name)

    def select(self, given: Any, role: str) -> list[int]:
        picked = []
        for selector in [] if given is None else selectors.parse(given, self.names):
            if found := selectors.matching(selector.text, self.names):
                picked += [self.names.index(name) for name in found]
            elif selector.name is None:
                picked += selector.pick(len(self.names), "columns")
            else:
                have = (
                    abridge(self.names, 24)
                    if self.has_header
                    else f"no header, so number them 0 to {len(self.names) - 1}"
                )
                raise BigDMDError(f"{self.catalogue.path} has no column {selector.text!r}. It has {have}.")
        for index in picked:
            if role != "time" and (column := self.columns[index]).kind != "number":
                raise BigDMDError(
                    f"The column {self.names[index]!r} holds {column.kind}s such as {column.example!r}, not numbers."
                )
        return picked

    def stamps(self, index: int) -> Stamps:
        column, values = self.columns[index], self.matrix[index : index + 1, :].load()[0].real
        if column.kind == "text":
            values = np.full(len(values), column.example, object)
        elif column.kind != "number":
            unit = "datetime64[us]" if column.kind == "date" else "timedelta64[us]"
            values = np.where(np.isnan(values), np.iinfo(np.int64).min, values).astype(np.int64).view(unit)
        return Stamps(values, column.name or "time")

    def find_time(self, taken: list[int], notes: list[str]) -> int | None:
        free = [index for index in range(len(self.columns)) if index not in taken]
        free = [i for i in free if not is_temperature(self.columns[i].name, self.matrix[i : i + 1, :].load)]
        for found in (
            [index for index in free if is_time_name(self.columns[index].name or "")],
            [index for index in free if self.columns[index].kind in ("date", "duration")],
        ):
            if len(found) > 1:
                choices = " or ".join(repr(self.names[index]) for index in found)
                raise BigDMDError(f"The time could be the column {choices}. Name it with time= (--time).")
            if found:
                return found[0]
        if 0 not in free or len(self.columns) == 1 or self.matrix.shape[1] < 4 or self.columns[0].kind != "number":
            return None
        try:
            clock_from_stamps((stamps := self.stamps(0)).values, "")
        except BigDMDError:
            steps = np.diff(stamps.values)
            if not (np.median(steps) > 0 and np.mean(np.abs(steps / np.median(steps) - 1) < 0.01) > 0.8):
                return None  # otherwise it is a time with a gap, which the clock reports
        notes.append(
            "The first column rises in even steps, so it is read as the time. If it is a state, name the states "
            "with states= (--states)."
        )
        return 0

    def signal(self, picked: list[int]) -> Signal | None:
        return Signal(pick_rows(self.matrix, picked), [self.names[index] for index in picked]) if picked else None

    def unnamed_rest(self, taken: list[int], notes: list[str]) -> list[int]:
        """The columns of numbers without a role. One with no name in a header is a row index."""
        free = [index for index in range(len(self.columns)) if index not in taken]
        rest = [i for i in free if self.columns[i].kind == "number" and (self.columns[i].name or not self.has_header)]
        if left_out := [self.names[index] for index in free if index not in rest]:
            notes.append(f"Left out, for holding no numbers or having no name: {abridge(left_out)}.")
        return rest

    def piece(self, roles: Roles) -> Piece:
        notes: list[str] = []
        named = {role: self.select(getattr(roles, role), role) for role in ("states", "inputs", "outputs", "time")}
        taken = [index for picked in named.values() for index in picked]
        time = named["time"][0] if named["time"] else None if roles.single else self.find_time(taken, notes)
        states = named["states"] or self.unnamed_rest(taken if time is None else [*taken, time], notes)
        if not states:
            raise BigDMDError(
                f"{self.catalogue.path} has no column left for the states. Name them with states= (--states)."
            )
        matrix: Matrix = pick_rows(self.matrix, states)
        variables = [plain_variable("states", (len(states),))]
        if roles.single:
            values = matrix.load()
            variables, matrix = (
                [plain_variable("states", np.squeeze(values.T).shape)],
                Dense(values.T.reshape(-1, 1)),
            )
            if self.has_header and values.shape[1] > 1:
                variables = [Variable(self.names[index], (values.shape[1],), ("point",)) for index in states]
                matrix = Dense(values.reshape(-1, 1))
        elif self.has_header and len(states) <= _LONGEST_NAMED_STATE:
            variables = [Variable(self.names[index], (), ()) for index in states]
        inputs, outputs = self.signal(named["inputs"]), self.signal(named["outputs"])
        piece = Piece(
            Trajectory(variables, [matrix], Clock(known=False), {}, inputs, outputs, maskable=True), notes=notes
        )
        if time is not None:
            piece.stamps = self.stamps(time)
        elif not roles.single and roles.time_axis is None and (not self.has_header or len(self.columns) == 1):
            piece.guess = (
                f"Each of the {matrix.shape[1]:,} rows is taken to be a snapshot. If each of the {len(self.columns):,} "
                "columns is one, set time_axis=1 (--time-axis 1)."
            )
        return piece


def pieces_of(catalogue: Catalogue, roles: Roles) -> list[Piece]:
    if catalogue.columns is None:
        return Interpreter(catalogue, roles).pieces()
    if roles.time_axis not in (None, 0, -2, 1, -1):
        raise BigDMDError(f"time_axis={roles.time_axis!r} is not an axis of a table: 0 is its rows, 1 its columns.")
    table = TableReader(catalogue)
    if roles.time_axis not in (1, -1):
        return [table.piece(roles)]
    # With a column for each snapshot, the table is one plain array.
    numbers = pick_rows(table.matrix, table.unnamed_rest([], catalogue.notes)).T
    plain = Catalogue(catalogue.path, {"states": Entry(_Sliced(numbers))})
    return Interpreter(plain, dataclasses.replace(roles, time_axis=1)).pieces()


class _Sliced:
    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.shape, self.dtype = matrix, matrix.shape, matrix.dtype

    def __getitem__(self, box: tuple[slice, slice]) -> np.ndarray:
        return self.matrix.read(*box)
