"""What comes from a file of its own: inputs, outputs, times, a first state or weights."""

from __future__ import annotations

import dataclasses
import glob
import os
from collections.abc import Sequence
from typing import Any

from bigdmd.data.layout import Layout
from bigdmd.data.record import Record
from bigdmd.data.roles import point_tables, selectors
from bigdmd.data.roles.columns import Table
from bigdmd.data.roles.interpret import selected_rows, signal_axis, usable_entry
from bigdmd.data.roles.labels import could_be_time, signal_of
from bigdmd.data.roles.nearby_arrays import NearbyArrays, name_in
from bigdmd.data.roles.tables import runs_in
from bigdmd.data.time.stamps import Stamps
from bigdmd.data.trajectory import Roles, Signal, Trajectory, numbered, stack_signals
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Entry, Reading
from bigdmd.formats.detection import read_catalogue
from bigdmd.formats.paths import expand
from bigdmd.linalg.matrix import pick_rows
from bigdmd.names import hints_at_time
from bigdmd.runtime.folder import is_url
from bigdmd.store.archive import Archive, read_metadata, store_at

Reference = tuple[str, str | None]


def split_reference(given: Any) -> Reference | None:
    """(path, names) of `u.csv` or `run.h5:u`; None if `given` names no file."""
    if isinstance(given, list | tuple) and len(given) == 1:
        given = given[0]
    if not isinstance(given, str | os.PathLike):
        return None
    text = os.fspath(given)
    splits = [(text, None), *((text[:at], text[at + 1 :]) for at, mark in enumerate(text) if mark == ":")]
    for path, names in splits:
        # A bare word is a variable's name, even if a file of that name happens to lie here.
        looks_like_a_file = "." in os.path.basename(path.rstrip("/")) or not isinstance(given, str)
        if looks_like_a_file and (is_url(path) or os.path.exists(path) or glob.glob(path)):
            return path, names
    return None


def reference_to(text: str) -> Reference:
    """Like `split_reference`, for text that can only name a file, whether or not that exists."""
    return split_reference(text) or (text, None)


def _one_for_each(reference: Reference, role: str, count: int, reading: Reading) -> list[str]:
    """A path for each of `count` trajectories. A single file serves them all."""
    paths, _ = expand(reference[0], reading)
    if len(paths) not in (1, count):
        raise BigDMDError(
            f"There are {len(paths)} files of {role} for {count} trajectories. Give one, or one for each."
        )
    return paths * (count // len(paths))


def read_signals(
    reference: Reference, role: str, lengths: Sequence[int | None], reading: Reading, wanted: Sequence[str] = ()
) -> tuple[list[Signal], list[str]]:
    """One signal for each trajectory of these lengths, and the files read. `wanted` are the names expected."""
    paths, signals = _one_for_each(reference, role, len(lengths), reading), []
    for path, length in zip(paths, lengths, strict=True):
        if read_metadata(store_at(path)) is not None:
            signal = _from_store(path, role)
        else:
            catalogue = read_catalogue(path, reading)
            read = _from_arrays if catalogue.columns is None else _from_table
            signal = read(catalogue, reference[1], role, length, wanted)
        if signal is None:
            raise BigDMDError(f"{path} holds no {role}.")
        signals.append(signal)
    return signals, paths


def _record_in(path: str) -> Record:
    with Archive.opening(store_at(path), "snapshots") as archive:
        return Record.load(archive)


def _from_store(path: str, role: str) -> Signal | None:
    """The inputs or outputs of a store's first trajectory.

    They get no stamps if the store starts at 0, since it may only have been told its step.
    """
    record = _record_in(path)
    clock, names, steps = record.layout.clock, record.layout.names_of(role), record.segments[0].steps
    signal = Signal(getattr(record, role)[:, :steps], list(names), step=clock if clock.known else None)
    if clock.known and (clock.dated or clock.start or clock.uneven):
        signal = dataclasses.replace(signal, stamps=Stamps(record.timing.times_of(0)[:steps], clock.name, clock.attrs))
    return signal if names else None


def _from_table(
    catalogue: Catalogue, names: str | None, role: str, length: int | None, wanted: Sequence[str]
) -> Signal | None:
    table = Table(catalogue)
    if names or (wanted and all(selectors.matching(name, table.names) for name in wanted)):
        chosen = table.select(names or list(wanted), role)
        return table.signal(chosen, table.find_time(guess=False))
    columns, rows = table.matrix.shape
    fitting = (length, length - 1) if length else ()
    # A table without a header may have a row for each signal. The states' length tells, or else the signals' count.
    by_rows = (columns in fitting and rows not in fitting) if fitting else (rows == len(wanted) < columns - 1)
    if by_rows and not table.has_header:
        return Signal(table.matrix.T, numbered(role[:-1], rows))
    signal = table.all_signals(guess_time=table.has_header or columns != len(wanted))
    if signal is None:
        return None
    if (
        signal.stamps is not None
        and table.counts_rows(0)
        and not hints_at_time(table.names[0])
        and signal.stamps.name in ("time", table.names[0])
    ):
        signal = dataclasses.replace(signal, stamps=None)  # a count of the rows says nothing of when they are
    return signal if table.has_header else dataclasses.replace(signal, names=numbered(role[:-1], len(signal.names)))


def _from_arrays(
    catalogue: Catalogue, names: str | None, role: str, length: int | None, wanted: Sequence[str]
) -> Signal | None:
    nearby = NearbyArrays(catalogue, lambda path: name_in(catalogue, path))
    paths = [
        path
        for path, entry in catalogue.entries.items()
        if entry.long_axes and not entry.auxiliary and not nearby.is_time(path)
    ]
    if not names and len(paths) > 1 and not (wanted and set(wanted) <= set(paths)):
        raise BigDMDError(
            f"{catalogue.path} has several variables: {selectors.listing(catalogue, paths)}. "
            f"Say which are the {role}, as in {os.path.basename(catalogue.path)}:{paths[0]}."
        )
    parts = []
    for selector in selectors.parse(names or (list(wanted) if len(paths) > 1 else paths), paths):
        path = _only(catalogue, selectors.find(catalogue, selector.name) if selector.name else paths, role)
        entry = usable_entry(catalogue, path)
        # With no length to go by, time is the axis that does not count the signals.
        others = [size for size in entry.shape if size != len(wanted)] or list(entry.shape)
        name = role[:-1] if path == "states" else name_in(catalogue, path)
        signal = signal_of(entry, signal_axis(entry, length or max(others, default=1), False), name)
        count = signal.matrix.shape[1]
        if signal.stamps is None and (time := nearby.time_for(path, {count, count + 1})):
            stamps = Stamps.of(catalogue.entries[time], name_in(catalogue, time))
            signal = dataclasses.replace(signal, stamps=stamps[:count])
        parts.append(selected_rows(signal, name, selector))
    return stack_signals(parts, role)


def _only(catalogue: Catalogue, found: Sequence[str], role: str) -> str:
    if len(found) != 1:
        listed = selectors.listing(catalogue, found) or "no array"
        raise BigDMDError(f"{catalogue.path} has {listed}. Name the {role} in full as FILE:NAME.")
    return found[0]


def _entry_named(catalogue: Catalogue, name: str | None, role: str) -> Entry:
    free = [path for path, entry in catalogue.entries.items() if not entry.auxiliary and entry.is_numeric]
    return usable_entry(catalogue, _only(catalogue, selectors.find(catalogue, name) if name else free, role))


def read_stamps(reference: Reference, count: int, reading: Reading) -> tuple[list[Stamps], list[str]]:
    """The stamps of each of `count` trajectories, and the files that were read."""
    paths, found = _one_for_each(reference, "time", count, reading), []
    for path in paths:
        catalogue, name = read_catalogue(path, reading), reference[1]
        if catalogue.columns is None:
            times = [
                each for each, entry in catalogue.entries.items() if could_be_time(name_in(catalogue, each), entry)
            ]
            found.append(Stamps.of(_entry_named(catalogue, name or next(iter(times), None), "time"), "time"))
        elif len(table := Table(catalogue)) == 1:
            found.append(Stamps(table.matrix.load()[:, 0], "time"))
        elif chosen := table.select(name, "time"):
            found.append(table.stamps(chosen[0]))
        else:
            found.append(table.find_time(guess=False) or table.stamps(len(table.columns) - 1))
    return found, paths


def read_state(reference: Reference, role: str, layout: Layout, reading: Reading) -> Any:
    """A value for each point, such as a first state or weights, with the labels that its file gives it."""
    path, name = expand(reference[0], reading)[0][0], reference[1]
    if read_metadata(store_at(path)) is not None:
        record = _record_in(path)
        return Trajectory(list(record.layout.variables), [record.states[:, :1]], record.layout.coordinates)
    catalogue, names = read_catalogue(path, reading), [variable.name for variable in layout.variables]
    if catalogue.columns is None:
        if not name and len(names) > 1 and set(names) <= set(catalogue.entries):
            return {each: usable_entry(catalogue, each) for each in names}
        if not name and role == "x0" and names[0] in catalogue.entries:
            name = names[0]
        return _entry_named(catalogue, name, role)
    table = Table(catalogue)
    by_name = not name and set(names) <= set(table.names)
    if not by_name and not (table.has_header and len(table) > 1 and point_tables.position_columns(table)):
        return pick_rows(table.matrix, table.select(name, role) or table.unassigned_numbers()).load().T.squeeze()
    return runs_in(catalogue, Roles(names if by_name else name, single=True))[0]


def read_matrix(reference: Reference, role: str, reading: Reading) -> Any:
    """A matrix from a file, such as a known B, in the shape that it has there."""
    catalogue = read_catalogue(expand(reference[0], reading)[0][0], reading)
    if catalogue.columns is None:
        return _entry_named(catalogue, reference[1] or (role if role in catalogue.entries else None), role).values()
    table = Table(catalogue)
    return pick_rows(table.matrix, table.select(reference[1], role) or table.unassigned_numbers()).load().T
