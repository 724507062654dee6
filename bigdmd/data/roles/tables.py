"""The runs in a table, whichever way it is laid out."""

from __future__ import annotations

import dataclasses

import numpy as np

from bigdmd.data.flags import flagged, invalid_by
from bigdmd.data.layout import Coordinate, Variable
from bigdmd.data.roles import point_tables
from bigdmd.data.roles.arrays import runs_in_arrays
from bigdmd.data.roles.columns import Table, rows_by_value
from bigdmd.data.roles.named_parameters import parameter_columns, parted_by_value, values_in_table
from bigdmd.data.roles.row_order import in_time_order
from bigdmd.data.roles.table_notes import (
    note_empty,
    note_other_times,
    note_parts_of_dates,
    note_time_of_frame,
    note_unused_index,
)
from bigdmd.data.time.stamps import Stamps, can_only_name_time
from bigdmd.data.trajectory import SIGNALS, Roles, Trajectory, plain_variable
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Entry, Reading, refuse_bad_cells
from bigdmd.linalg.matrix import Dense, pick_rows
from bigdmd.names import abridge, is_flag_name, is_run_name, is_time_name
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB

_LONGEST_NAMED_STATE = 10_000
# Sorting a long table takes about so many arrays of its length, beside its values.
_SORTING_ARRAYS = 8
Named = dict[str, list[int]]


def runs_in(catalogue: Catalogue, roles: Roles) -> list[Trajectory]:
    """The runs in any catalogue, be it a table or arrays."""
    runs = runs_in_arrays(catalogue, roles) if catalogue.columns is None else _runs_in_table(catalogue, roles)
    runs[0].notes[:0] = catalogue.notes
    return runs


def _runs_in_table(catalogue: Catalogue, roles: Roles) -> list[Trajectory]:
    if roles.time_axis not in (None, 0, -2, 1, -1):
        raise BigDMDError(f"time_axis={roles.time_axis!r} is not an axis of a table: 0 is its rows, 1 its columns.")
    table, transposed = Table(catalogue), roles.time_axis in (1, -1)
    columns = parameter_columns(table, roles.parameters)
    may_be_wide = transposed or (roles.time_axis is None and not roles.single)
    header = point_tables.times_in_header(table, transposed=transposed) if may_be_wide else {}
    if header or transposed:
        refuse_bad_cells(table.columns)
        within = dataclasses.replace(roles, time_axis=None if header else -1, parameters=(), patterns=())
        runs = []
        for part in parted_by_value(table, columns, [], is_one_run=False):
            values = values_in_table(part, columns)
            runs += _with_parameters(values, _runs_in_fields(part, point_tables.wide_fields(part, header), within))
        return runs
    named = {role: table.select(getattr(roles, role), role) for role in ("states", *SIGNALS, "time")}
    if roles.single:
        return _with_parameters(values_in_table(table, columns), _one_snapshot(table, named, roles))
    reading, labelled = catalogue.reading or Reading(), _split_by_run(table, roles)
    is_one_run = labelled[0] is not table
    parts = [part for each in labelled for part in parted_by_value(each, columns, named["time"], is_one_run=is_one_run)]
    return [
        run
        for part in parts
        for run in _with_parameters(values_in_table(part, columns), _runs_in_rows(part, named, roles, reading))
    ]


def _with_parameters(values: dict[str, float], runs: list[Trajectory]) -> list[Trajectory]:
    for run in runs:
        run.parameters = values
    return runs


def _split_by_run(table: Table, roles: Roles) -> list[Table]:
    """Split a table by the column that counts runs: the one that the user names, or one that is named like a run."""
    found = table.select(roles.trajectory_axis, "trajectory_axis")
    found = found or [index for index in table.unassigned if is_run_name(table.names[index])][:1]
    if not found:
        return [table]
    parts = rows_by_value(table.values(found[0]))
    if roles.trajectory_axis is None and not 1 < len(parts) <= len(table) / 2:
        return [table]
    table.assigned.add(found[0])
    return list(map(table.part, parts))


def _runs_in_fields(table: Table, fields: dict[str, Entry], roles: Roles) -> list[Trajectory]:
    runs = runs_in_arrays(Catalogue(table.path, fields, fields=True), dataclasses.replace(roles, time_last=False))
    runs[0].notes[:0] = [*table.notes, *point_tables.notes_on_missing_positions(fields)]
    return runs


def _roles_by_name(table: Table, named: Named, states: list[int], single: bool) -> Roles:
    """Roles that name the chosen columns, for reading the fields that were made from them."""
    columns = {"states": states, **{role: named[role] for role in SIGNALS}}
    names = {role: [table.names[index] for index in picked] or None for role, picked in columns.items()}
    return Roles(names["states"], names["inputs"], names["outputs"], single=single)


def _states_among(table: Table, named: Named) -> list[int]:
    if not (states := named["states"] or table.unassigned_numbers()):
        raise BigDMDError(
            f"{table.path} has no column of numbers left for the states. Name them with states= (--states)."
        )
    return states


def _runs_in_rows(table: Table, named: Named, roles: Roles, reading: Reading) -> list[Trajectory]:
    """The runs in a table with a row for each snapshot or, if it is long, for each point of each snapshot."""
    stamps = table.stamps(named["time"][0]) if named["time"] else table.find_time(guess=not roles.time_last)
    if stamps is not None and stamps.values.dtype.kind not in "OU" and _repeats(stamps):
        if (size := 8 * len(table) * (_SORTING_ARRAYS + len(table.columns))) > 64 * MB:
            Job(reading.memory, local=True).require(
                size, f"Sorting {table.path}, whose times repeat,", "save it as arrays"
            )
        if keys := point_tables.key_columns(table, stamps):
            table.assigned.update(keys)
            states = _states_among(table, named)
            fields = point_tables.long_fields(table, stamps, keys, [*states, *named["inputs"], *named["outputs"]])
            return _runs_in_fields(table, fields, _roles_by_name(table, named, states, single=False))
    if stamps is not None and roles.may_reorder:
        table, stamps = in_time_order(table, stamps)
    states = _states_among(table, named)
    if not (named["states"] or named["time"]):
        note_other_times(table, states, stamps)
    if not named["states"]:
        note_parts_of_dates(table, states)
    run = Trajectory([plain_variable("states", (len(states),))], [pick_rows(table.matrix, states)], stamps=stamps)
    names = [table.names[index] for index in states]
    if table.has_header and len(states) <= _LONGEST_NAMED_STATE:
        run.variables = [Variable(name, (), ()) for name in names]
        note_empty(table, states)
    elif table.has_header:
        run.coordinates["state"] = Coordinate(("state",), np.array(names))
    run.inputs, run.outputs = (table.signal(named[role]) for role in SIGNALS)
    run.maskable, run.notes = True, table.notes
    if stamps is None:
        note_unused_index(table, run)
    unnamed = not table.has_header or len(table.columns) == 1
    if stamps is None and roles.time_axis is None and unnamed and not roles.time_last:
        run.guess = (
            f"Each of the {len(table):,} rows is taken to be a snapshot. If each of the {len(table.columns):,} "
            "columns is one, set time_axis=1 (--time-axis 1)."
        )
    elif roles.time_axis is None and point_tables.times_in_header(table, transposed=True) and not _names_time(table):
        run.notes.insert(
            0, "Each row is taken to be a snapshot. If the header gives the times, set time_axis=1 (--time-axis 1)."
        )
    return [run]


def _names_time(table: Table) -> bool:
    return any(is_time_name(name) for name in table.names) or any(column.is_index for column in table.columns)


def _repeats(stamps: Stamps) -> bool:
    """Whether the first time, or the last, comes again."""
    return any(np.count_nonzero(stamps.values == stamps.values[end]) > 1 for end in (0, -1))


def _one_snapshot(table: Table, named: Named, roles: Roles) -> list[Trajectory]:
    """A table that is one snapshot, as a list of one trajectory."""
    stamps = table.stamps(named["time"][0]) if named["time"] else own_time(table)
    positions = point_tables.position_columns(table)
    if roles.positions is not None:
        positions = [index for index in table.unassigned if table.names[index] in roles.positions]
    table.assigned.update(positions)
    if len(positions) == 2 and not table.has_header and not named["states"]:
        _name_as_vectors(table)
    flags = [index for index in table.unassigned if is_flag_name(table.names[index])] if positions else []
    refuse_bad_cells(table.columns[index] for index in flags)
    table.assigned.update(flags)
    states = _states_among(table, named)
    if stamps is None and not named["states"] and table.is_from_a_file:
        note_time_of_frame(table, states)
    values = table.matrix.load()
    if positions or (table.has_header and len(table) > 1):
        points = point_tables.points_of(table, positions)
        columns = [*states, *named["inputs"], *named["outputs"]]
        fields = {table.names[index]: points.field(values[index]) for index in columns}
        (run,) = _runs_in_fields(table, fields, _roles_by_name(table, named, states, single=True))
        if rejected := _rejected_vectors(table, values, flags):
            invalid = points.field(np.any(list(rejected.values()), axis=0)).array
            run.blocks = flagged(run.blocks, invalid, list(rejected))
    else:
        variables = [plain_variable("states", np.squeeze(values[states].T).shape)]
        if table.has_header:
            variables = [Variable(table.names[index], (), ()) for index in states]
        run = Trajectory(variables, [Dense(values[states].T.reshape(-1, 1))], maskable=True, notes=table.notes)
        run.inputs, run.outputs = (table.signal(named[role]) for role in SIGNALS)
    if flags and not named["states"]:
        left_out = abridge(table.names[index] for index in flags)
        run.notes.append(f"Left out, as flags: {left_out}. To keep them, name the states with states= (--states).")
    run.stamps = None if stamps is None else stamps[:1]
    return [run]


def _rejected_vectors(table: Table, values: np.ndarray, flags: list[int]) -> dict[str, np.ndarray]:
    """For each way in which a PIV frame flags vectors, the rows that it rejects."""
    numeric = [index for index in flags if table.columns[index].kind == "number"]
    found = {f"by {table.names[index]}": invalid_by(table.names[index], values[index].real) for index in numeric}
    if table.zero_is_invalid:
        components = [index for index, name in enumerate(table.names) if name in ("u", "v", "w")]
        found["as zeros"] = np.count_nonzero(values[components], axis=0) == 0
    return {reason: rows for reason, rows in found.items() if rows is not None}


def _name_as_vectors(table: Table) -> None:
    """Name the columns of OpenPIV's older files, which have no header: x, y, u, v, and last a mask of 0 and 1."""
    if len(table.columns) in (5, 6) and np.isin(table.values(len(table.columns) - 1), (0, 1)).all():
        table.names[:] = ["x", "y", "u", "v", *["sig2noise", "mask"][6 - len(table.columns) :]]


def own_time(table: Table) -> Stamps | None:
    """The time of a table that is one snapshot, if it has a time column with a single value."""
    for index in table.unassigned:
        timely = table.columns[index].kind == "date" or can_only_name_time(table.names[index])
        if timely and len(np.unique(table.values(index))) == 1:
            return table.stamps(index)
    return None
