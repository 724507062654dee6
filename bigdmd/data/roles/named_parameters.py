"""Parameters that the data hold under their names: as attributes, coordinates, small arrays or columns."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from bigdmd.data.parameters import as_numbers
from bigdmd.data.roles import selectors
from bigdmd.data.roles.columns import Table, rows_by_value
from bigdmd.data.roles.parameter_patterns import values_in
from bigdmd.data.trajectory import numbered
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Entry
from bigdmd.formats.conventions import numbers_in
from bigdmd.names import abridge

# A vector that is no longer, and fits no axis, has the components of one parameter.
_MOST_COMPONENTS = 16
_OTHERWISE = "values, or a pattern in the paths such as 'Re{Re}', with parameters= (--parameters)."


def labels_of(entry: Entry) -> dict[str, Entry]:
    """An entry's coordinates, and the numbers in its own attributes and in those of the groups above it."""
    numbers = entry.inherited | entry.context | numbers_in(entry.attrs)
    return {name: Entry(values) for name, values in numbers.items()} | entry.coordinates


def label_named(entry: Entry, name: str) -> Entry | None:
    labels = labels_of(entry)
    return next((labels[found] for found in selectors.matching(name, list(labels))), None)


def unknown_name(name: str, catalogue: Catalogue, lead: Entry) -> BigDMDError:
    small = [path for path, entry in catalogue.entries.items() if entry.is_numeric and len(entry.long_axes) <= 1]
    have = abridge(dict.fromkeys([*labels_of(lead), *map(selectors.family, small)]), 24)
    remedy = f"It has {have}. Give one of those, {_OTHERWISE}" if have else f"Give {_OTHERWISE}"
    return BigDMDError(f"{catalogue.path} has no attribute, coordinate or array {name!r} for a parameter. {remedy}")


def varies(name: str, values: np.ndarray) -> BigDMDError:
    return BigDMDError(
        f"The parameter {name!r} varies within a run, from {values.min():.6g} to {values.max():.6g}, but a parameter "
        "has one value in each. If it changes with time, give it as one of the inputs (--inputs)."
    )


def constant(name: str, given: np.ndarray) -> float:
    """The one value that a parameter has throughout a run. Raises if it varies."""
    values = as_numbers(np.unique(given), name)
    if len(values) > 1:
        raise varies(name, values)
    return float(values[0])


def values_of(name: str, entry: Entry, lead: Entry, snapshots: int, place: tuple[int, int]) -> dict[str, float]:
    """The value, or the components, that a parameter's entry gives one run.

    `place` is that run's index and the number of runs that share the entry. `lead` is the entry of its states.
    """
    (index, count), values = place, np.squeeze(entry.values())
    has_a_value_per_step = values.size in (snapshots, snapshots - 1)
    if count > 1 and values.ndim and count in values.shape:
        values = values.take(index, values.shape.index(count))
    elif values.size > 1 and (has_a_value_per_step or entry.shape == lead.shape):
        return {name: constant(name, values)}
    elif values.size > 1 and (axes := [axis for axis, size in enumerate(lead.shape) if size in values.shape]):
        raise BigDMDError(
            f"The parameter {name!r} has {values.size:,} values, but the states are read as "
            f"{'one run' if count == 1 else f'{count:,} runs'}. If their axis {axes[0]} counts runs, set "
            f"trajectory_axis={axes[0]} (--trajectory-axis {axes[0]})."
        )
    elif values.size > 1 and count > 1:
        raise BigDMDError(
            f"The parameter {name!r} has {values.size:,} values, but there are {count:,} trajectories. "
            "Give one for each."
        )
    if not 0 < values.size <= _MOST_COMPONENTS:
        raise BigDMDError(f"The parameter {name!r} has {values.size:,} values for one run. Name one that has one.")
    return dict(zip(numbered(name, values.size), as_numbers(values, name).ravel().tolist(), strict=True))


def by_pattern(catalogue: Catalogue, patterns: Sequence[str]) -> list[tuple[dict[str, float], Catalogue]]:
    """Split a catalogue by the parameter values in the names of its groups or arrays.

    Each part also has the entries whose names give no value.
    """
    found = {path: values_in(path, patterns) for path in catalogue.entries}
    most = max(map(len, found.values()), default=0)
    distinct = {tuple(values.items()): values for values in found.values() if len(values) == most > 0}

    def within(values: Mapping[str, float]) -> Catalogue:
        entries = {path: entry for path, entry in catalogue.entries.items() if found[path].items() <= values.items()}
        return dataclasses.replace(catalogue, entries=entries)

    return [(values, within(values)) for values in distinct.values()]


def parameter_columns(table: Table, names: Sequence[str]) -> dict[str, int]:
    """The index of each parameter's column, by name. Those columns are then no states."""
    columns: dict[str, int] = {}
    for name in names:
        try:
            found = table.select([name], "states")
        except BigDMDError as error:
            raise BigDMDError(f"{error} For a parameter, give a column of numbers, {_OTHERWISE}") from error
        columns |= {name: found[0]} if len(found) == 1 else {table.names[index]: index for index in found}
    return columns


def values_in_table(table: Table, columns: Mapping[str, int]) -> dict[str, float]:
    return {name: constant(name, table.values(index)) for name, index in columns.items()}


def parted_by_value(table: Table, columns: Mapping[str, int], time: Sequence[int], *, is_one_run: bool) -> list[Table]:
    """Split a table into the runs that its parameter columns tell apart.

    If they only change along one run, the table stays whole and is refused later.

    Rows at different values are different runs if they share times. Otherwise each value must have one stretch of
    rows, in a table that no other column says is one run.
    """
    if not columns:
        return [table]
    values = np.column_stack([as_numbers(table.values(index), name) for name, index in columns.items()])
    parts = rows_by_value(values)
    if len(parts) == 1 or min(map(len, parts)) < 2:
        return [table]
    first = table.part(parts[0])
    stamps = first.stamps(time[0]) if time else first.find_time()
    time_columns = sorted(set(time) | (first.assigned - table.assigned))
    times = table.values(time_columns[-1]) if stamps is not None and time_columns else np.arange(len(table))
    share_times = sum(len(np.unique(times[rows])) for rows in parts) > len(np.unique(times))
    in_stretches = all(rows[-1] - rows[0] < len(rows) for rows in parts)
    return list(map(table.part, parts)) if share_times or (in_stretches and not is_one_run) else [table]
