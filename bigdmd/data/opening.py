"""Opening snapshots from a bigdmd store, or from the files of other programs."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.data import selectors
from bigdmd.data.alignment import matched
from bigdmd.data.assembly import assemble, with_gaps_found
from bigdmd.data.file_series import runs_in_files
from bigdmd.data.matching import match_signals
from bigdmd.data.record import Record
from bigdmd.data.side_files import read_signals, read_stamps, split_reference
from bigdmd.data.signals import signal_from
from bigdmd.data.snapshots import Snapshots, snapshots_of
from bigdmd.data.stamps import Stamps
from bigdmd.data.timing import Timing
from bigdmd.data.trajectory import SIGNALS, Roles, Trajectory
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Entry, Reading
from bigdmd.formats.paths import expand
from bigdmd.linalg.arrays import in_memory
from bigdmd.linalg.matrix import join
from bigdmd.runtime.folder import Folder, PathLike
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import Size
from bigdmd.store.archive import Archive, read_metadata, store_at
from bigdmd.store.identity import identify_files, identify_together

# What may be said of one of our own stores, since it holds anyway.
_TRUE_OF_STORES: dict[str, tuple[Any, ...]] = {
    **{role: (role, [role], (role,)) for role in ("states", *SIGNALS, "time")},
    "time_axis": (1, -1, "time"),
    "trajectory_axis": (),
}


def open_snapshots(
    path: PathLike | Sequence[PathLike],
    states: Any = None,
    inputs: Any = None,
    outputs: Any = None,
    time: Any = None,
    dt: float | None = None,
    time_axis: int | str | None = None,
    *,
    each: str | None = None,
    trajectory_axis: int | str | None = None,
    decimal: str | None = None,
    memory: Size | None = None,
    progress: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> Snapshots:
    """Open a store or URL, a file, a folder, a pattern or a list of them. Print the result to see how it was read.

    In a file that bigdmd did not write, `states`, `inputs`, `outputs` and `time` name variables, columns or
    rows; `inputs` and `outputs` may also be arrays or other files. With several files or arrays, `each` says
    whether one is a "snapshot" or a "trajectory". Whatever had to be assumed comes as a warning. docs/data.md has
    the details.
    """
    dt = None if dt is None else checks.positive("dt", dt)
    each = None if each is None else checks.one_of("each", each, ("snapshot", "trajectory"))
    reading = Reading(
        memory, None if decimal is None else checks.one_of("decimal", decimal, (".", ",")), storage_options
    )
    roles = Roles(states, inputs, outputs, time, time_axis, trajectory_axis, each)
    paths, notes = expand(path, reading)
    folders = [store_at(each, storage_options) for each in paths]
    if read_metadata(folders[0]) is not None:
        return snapshots_of(_open_stores(folders, roles, dt))
    apart = {role: given for role in ("time", *SIGNALS) if _comes_apart(given := getattr(roles, role))}
    unnamed: dict[str, Any] = dict.fromkeys(apart)
    within = dataclasses.replace(roles, **unnamed)
    job = Job(memory, local=True, progress=progress)
    runs, sources = runs_in_files(paths, within, reading, job)
    runs[0].notes[:0] = notes
    for role, given in apart.items():
        sources += _attach(role, given, runs, reading)
    record = assemble(runs, dt)
    if not any(map(selectors.is_array, apart.values())):
        folders += map(Folder, dict.fromkeys(sources))
        record = record.replace(identify=functools.partial(identify_files, folders, repr((roles, decimal))))
    return snapshots_of(record)


def _open_stores(folders: list[Folder], roles: Roles, dt: float | None) -> Record:
    for role, harmless in _TRUE_OF_STORES.items():
        if (given := getattr(roles, role)) is not None and (selectors.is_array(given) or given not in harmless):
            raise BigDMDError(f"{folders[0]} is a bigdmd store, whose variables have their roles already. Name none.")
    records = []
    for folder in folders:
        with Archive.opening(folder, "snapshots") as archive:
            record = Record.load(archive)
            if archive.lacks_layout and "layout/missing" in archive:
                record = with_gaps_found(record, [record.states])
            records.append(record)
    record = records[0]
    if dt is not None:
        clock = dataclasses.replace(record.layout.clock, dt=dt, stamps=[], known=True, note="", uneven=False)
        unstamped = tuple(segment._replace(start=None, end=None) for segment in record.segments)
        record = record.with_timing(Timing(clock, unstamped))
    if len(records) == 1:
        return record
    for index, folder in enumerate(folders[1:], 1):
        try:
            records[index] = matched(records[index], records[0].layout, str(folders[0]))
        except BigDMDError as error:
            raise BigDMDError(f"{folder}: {error}") from error
    timing = functools.reduce(Timing.followed_by, (each.timing for each in records[1:]), record.timing)
    if dt is not None:
        timing = Timing(clock, tuple(segment._replace(start=None, end=None) for segment in timing.segments))
    return record.with_timing(timing.settled()).replace(
        **{name: join([getattr(each, name) for each in records], 1) for name in ("states", "inputs", "outputs")},
        precision=max(each.precision for each in records),
        identify=functools.partial(identify_together, [each.identify for each in records]),
        store_id=None,
    )


def _comes_apart(given: Any) -> bool:
    return given is not None and (selectors.is_array(given) or split_reference(given) is not None)


def _attach(role: str, given: Any, runs: list[Trajectory], reading: Reading) -> list[str]:
    """Give each run its time, inputs or outputs from arrays or from other files. Returns the files."""
    reference = split_reference(given)
    found: list[Any] = []
    files: list[str] = []
    if reference is not None and role == "time":
        found, files = read_stamps(reference, len(runs), reading)
    elif reference is not None:
        found, files = read_signals(reference, role, [run.snapshots for run in runs], reading)
    else:
        arrays = given if len(runs) > 1 else [given]
        if len(arrays) != len(runs):
            raise BigDMDError(f"There are {len(runs)} trajectories, so {role} must be a list of as many.")
        for array, run in zip(arrays, runs, strict=True):
            if role == "time":
                found.append(Stamps.of(Entry(np.asarray(in_memory(array))), "time"))
            else:
                found.append(signal_from(array, role, (run.snapshots, run.snapshots - 1), True))
    for run, value in zip(runs, found, strict=True):
        if role == "time":
            run.stamps, run.time_note = value, None
        else:
            setattr(run, role, value)
            match_signals(run)
    return files
