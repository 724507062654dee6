"""Telling whether each file of a series holds one snapshot or a whole run."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np

from bigdmd.data.roles import point_tables
from bigdmd.data.roles.columns import Table
from bigdmd.data.roles.tables import own_time, runs_in
from bigdmd.data.roles.time_axis import AmbiguousAxis
from bigdmd.data.sources.frames import (
    naming_in_errors,
)
from bigdmd.data.time.numbering import numbering_of
from bigdmd.data.time.stamps import Stamps
from bigdmd.data.trajectory import Roles
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue
from bigdmd.names import hints_at_time


def is_a_frame(catalogue: Catalogue) -> bool:
    """Whether the file is one snapshot by its format, as an image or a solver's output on a mesh is."""
    return catalogue.fields and (catalogue.parsed or catalogue.mesh is not None)


def is_a_grid(catalogue: Catalogue, roles: Roles) -> bool:
    """Whether a table is one snapshot, with a row for each point of a grid and no time that changes."""
    if catalogue.columns is None or roles.time_axis is not None or roles.time is not None:
        return False
    table = Table(catalogue)
    own_time(table)
    if point_tables.times_in_header(table, transposed=False) or _has_time(table):
        return False
    positions = point_tables.position_columns(table)
    return len(positions) > 1 and point_tables.fills_a_grid(table, positions)


def _has_time(table: Table) -> bool:
    return any(
        table.columns[index].kind in ("date", "duration")
        or (hints_at_time(table.names[index]) and table.is_time(index))
        for index in table.unassigned
    )


def _shared_positions(catalogues: Sequence[Catalogue], roles: Roles) -> tuple[str, ...] | None:
    """The columns that place the points, if the first two tables have a row for each point."""
    if roles.time_axis is not None or any(catalogue.columns is None for catalogue in catalogues):
        return None
    first, second = map(Table, catalogues)
    timed = own_time(first) is not None
    if not roles.each and (point_tables.times_in_header(first, transposed=False) or _has_time(first)):
        return None
    named = point_tables.position_columns(first)
    places = {first.names[index]: first.values(index) for index in named}
    same = [
        name
        for name, values in places.items()
        if name in second.names and len(first) == len(second)
        if np.allclose(np.sort(values), np.sort(second.values(second.names.index(name))), equal_nan=True)
    ]
    if any(np.ptp(places[name]) for name in same):
        return tuple(same)
    in_steps = named[:1] == [0] and Stamps(first.values(0), "").rises_steadily
    return tuple(places) if named and (timed or in_steps or roles.each or is_a_grid(catalogues[0], roles)) else None


def roles_for_series(opened: Sequence[Catalogue], paths: Sequence[str], roles: Roles) -> Roles:
    """The roles, completed from the first two files: whether each is one snapshot, and which columns are positions."""
    each, roles_within = roles.each, dataclasses.replace(roles, each=None)
    if each == "trajectory":
        return roles_within
    with naming_in_errors(paths[0]):
        positions = _shared_positions(opened, roles)
        single = bool(each) or positions is not None or _holds_one_snapshot(opened, paths, roles_within)
    return dataclasses.replace(roles_within, single=single, positions=positions)


def _differ_in_parameters(opened: Sequence[Catalogue], roles: Roles) -> bool:
    if not roles.parameters:
        return False
    with contextlib.suppress(BigDMDError):  # it comes again when they are read in the right way
        first, second = (runs_in(each, dataclasses.replace(roles, single=True))[0].parameters for each in opened)
        return first != second
    return False


def _holds_one_snapshot(opened: Sequence[Catalogue], paths: Sequence[str], roles: Roles) -> bool:
    """Whether each file of a series is one snapshot rather than a run. Raises if nothing tells."""
    catalogue = opened[0]
    if roles.time_axis is not None or roles.trajectory_axis is not None:
        return False
    if is_a_frame(catalogue):
        return True
    if catalogue.columns is not None and own_time(Table(catalogue)) is not None:
        return True
    labelled, numbering = False, numbering_of(paths)
    are_runs = roles.run_count == len(paths) or _differ_in_parameters(opened, roles)
    named = numbering is not None and numbering.says_decimal_times and not are_runs
    try:
        runs = runs_in(catalogue, roles)
        if named and catalogue.columns is not None and runs[0].stamps is None:
            return True
        if runs[0].guess is None:
            return runs[0].snapshots == 1 and (runs[0].stamps is None or runs[0].time_name != runs[0].stamps.name)
    except AmbiguousAxis:
        labelled = any(entry.dims is not None for entry in catalogue.entries.values())
    single = runs_in(catalogue, dataclasses.replace(roles, single=True))[0]
    if labelled or named or single.stamps is not None or all(len(each.shape) <= 1 for each in single.variables):
        return True
    if are_runs:
        return False
    raise BigDMDError(
        f"It holds an array of shape {single.variables[0].shape}, which could be one snapshot of a field or a whole "
        "trajectory. Say which with each='snapshot' or each='trajectory' (--each)."
    )
