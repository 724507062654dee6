"""States that a user hands over in memory: as arrays, as dicts or tables of them, or as lists of any of those."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.data.alignment import aligned_run
from bigdmd.data.roles.columns import rows_are_times
from bigdmd.data.roles.interpret import Interpreter
from bigdmd.data.roles.joining import as_run_for_each_value
from bigdmd.data.roles.run_axis import RunAxis
from bigdmd.data.roles.signals import signal_from
from bigdmd.data.roles.tables import runs_in
from bigdmd.data.signal_times import match_signals
from bigdmd.data.sources.single_snapshots import is_a_grid
from bigdmd.data.time.stamps import stamps_from
from bigdmd.data.trajectory import SIGNALS, Roles, Trajectory
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Entry
from bigdmd.formats.dataframes import table_of
from bigdmd.formats.in_memory import entries_of_dataset, entry_of, is_dataset, is_pandas, name_of
from bigdmd.formats.records import is_a_table_of_records, table_of_records
from bigdmd.linalg.arrays.dask_arrays import dask_fields_in

_FEWEST_FRAMES, _FRAMES_SAMPLED, _ROWS_SAMPLED, _COLUMNS_SAMPLED = 10, 64, 64, 64
_AS_FRAMES = "If each is one snapshot, say each='snapshot'."


def catalogue_of(states: Any, roles: Roles) -> Catalogue:
    """The catalogue of one array, dict of arrays, Dataset or DataFrame."""
    if is_pandas(states) and _is_a_table(states, roles):
        return table_of(states.to_frame(name_of(states) or 0) if states.ndim == 1 else states, "The DataFrame")
    if isinstance(states, np.ndarray) and is_a_table_of_records(Entry(states)):
        return table_of_records(states, "The structured array")
    if is_dataset(states):
        return Catalogue("The Dataset", entries_of_dataset(states), fields=True)
    named = states if isinstance(states, Mapping) else {None if is_pandas(states) else name_of(states): states}
    if not named:
        raise BigDMDError("states holds no variable.")
    names = ("states" if key is None else str(key) for key in named)
    entries = {name: _entry_of(given, name) for name, given in zip(names, named.values(), strict=True)}
    return Catalogue(
        "states", {name: dataclasses.replace(each, auxiliary=False) for name, each in entries.items()}, fields=True
    )


def _entry_of(given: Any, name: str) -> Entry:
    """One variable as an entry. A DataFrame without labels counts as a bare array."""
    entry = entry_of(given, name)
    if is_pandas(given) and not entry.coordinates:
        return dataclasses.replace(entry, dims=None, maskable=False)
    return entry


def _is_a_table(states: Any, roles: Roles) -> bool:
    """Whether a pandas object is read as a table of columns, and not as an array with time last."""
    if roles.single:
        return states.ndim == 2
    if states.ndim == 1 or roles.time_axis in (0, -2) or roles.trajectory_axis is not None or roles.parameters:
        return True
    return rows_are_times(states) and (roles.time_axis is None or roles.time_axis in states.index.names)


def runs_in_memory(states: Any, roles: Roles) -> list[Trajectory]:
    catalogue = catalogue_of(states, roles)
    if catalogue.columns is None:
        return runs_in(catalogue, roles)
    named_time = roles.time_axis if isinstance(roles.time_axis, str) else None
    runs = runs_in(catalogue, dataclasses.replace(roles, time_axis=None if roles.single else 0, time=named_time))
    if not roles.single and runs[0].stamps is None and is_a_grid(catalogue, roles):
        runs[0].guess = (
            "Each row of the table is taken to be a snapshot, though its rows look like the points of a grid. If "
            "it is one snapshot, give a list of such tables with each='snapshot'. If its rows are times, set "
            "time_axis=0."
        )
    return runs


def _is_several(states: Any, each: str | None) -> bool:
    """Whether `states` is a list of runs or snapshots. Nested lists of numbers are one array."""
    if not isinstance(states, list | tuple):
        if each == "snapshot":
            raise BigDMDError("each='snapshot' takes a list of frames. For one array with time first, set time_axis=0.")
        return False
    if not states:
        raise BigDMDError("states is an empty list. Give at least one trajectory.")
    are_arrays = all(hasattr(item, "shape") or isinstance(item, Mapping) for item in states)
    return each is not None or (are_arrays and not np.isscalar(states[0]))


def trajectories_from(states: Any, inputs: Any, outputs: Any, roles: Roles, times: Any = None) -> list[Trajectory]:
    """The runs in what a user gave to `Snapshots`. `roles` has their axes, their `each` and any parameter names."""
    each = None if roles.each is None else checks.one_of("each", roles.each, ("snapshot", "trajectory"))
    roles = dataclasses.replace(roles, each=None, single=each == "snapshot", time_last=True)
    if roles.single and (roles.time_axis is not None or roles.trajectory_axis is not None):
        raise BigDMDError("With each='snapshot' the list itself is the time. Leave time_axis and trajectory_axis out.")
    several = _is_several(states, each)
    runs = [run for item in (states if several else [states]) for run in runs_in_memory(item, roles)]
    are_frames = several and all(run.snapshots == 1 and run.stamps is not None for run in runs)
    if roles.single or (are_frames and each is None):
        runs = _runs_of_frames(runs)
    elif several and each is None and inputs is None and outputs is None and _look_like_frames(runs):
        runs[0].notes.insert(
            0,
            f"The list is read as {len(runs):,} trajectories, but its arrays look like frames. "
            f"{_AS_FRAMES} If each is a run, say each='trajectory'.",
        )
    time_first = roles.time_axis == 0 or (several and len(runs) < len(states)) or roles.trajectory_axis is not None
    for role, given in zip(SIGNALS, (inputs, outputs), strict=True):
        has_run_axis = not several and (len(runs) != 1 or roles.trajectory_axis is not None)
        axis = _run_axis(states, roles) if has_run_axis else None
        listed = several and len(runs) >= len(states) and not roles.single
        for run, own in zip(runs, for_each_run(given, role, len(runs), axis, listed), strict=True):
            setattr(run, role, signal_from(own, role, (run.snapshots, run.snapshots - 1), time_first))
    give_times(runs, times)
    for run in runs:
        match_signals(run)
    return runs


def give_times(runs: Sequence[Trajectory], times: Any) -> None:
    """Stamp the runs with the user's times: a list with those of each, or one vector that they share."""
    if times is None:
        return
    if isinstance(times, list | tuple):
        is_list = bool(times) and all(np.ndim(each) == 1 for each in times)
    else:
        is_list = np.ndim(times) == 2 and 1 not in np.shape(times)
    if is_list and len(times) != len(runs):
        raise BigDMDError(f"There are {len(runs)} trajectories, so times must be a list of as many, not {len(times)}.")
    for run, own in zip(runs, times if is_list else [times] * len(runs), strict=True):
        run.stamps, run.time_note, run.guess = stamps_from(own), None, None


def _run_axis(states: Any, roles: Roles) -> RunAxis | None:
    """The axis of the states that counts runs, if they have one."""
    catalogue = catalogue_of(states, roles)
    if catalogue.columns is not None:
        return None
    name, lead = max(catalogue.entries.items(), key=lambda item: (not item[1].auxiliary, len(item[1].shape)))
    return Interpreter(catalogue, roles).run_axis() if roles.parameters else RunAxis.of(lead, roles, name, {})


def for_each_run(given: Any, role: str, count: int, axis: RunAxis | None, listed: bool) -> list[Any]:
    """Split the user's inputs or outputs among `count` runs.

    They may be a list with an item for each run, arrays that have the runs' `axis`, or arrays that all runs share.
    `listed` says that the states were given as a list of runs.
    """
    if given is None or (count == 1 and axis is None and not listed):
        return [given] * count
    if isinstance(given, list | tuple) and len(given) == count:
        return list(given)
    if axis is None or len(axis.places) != count or isinstance(given, list | tuple):
        message = f"There are {count} trajectories of states, so {role} must be a list of as many."
        raise BigDMDError(f"{message} {_AS_FRAMES}" if listed and count > 2 else message)
    if is_dataset(given):
        given = {name: entry for name, entry in entries_of_dataset(given).items() if not entry.auxiliary}
    if not isinstance(given, Mapping):
        given = {name_of(given) or ("u" if role == "inputs" else "y"): given}
    entries = {name: entry_of(value, role) for name, value in given.items()}
    return [{name: axis.part(entry, index) for name, entry in entries.items()} for index in range(count)]


def _runs_of_frames(frames: Sequence[Trajectory]) -> list[Trajectory]:
    aligned = []
    for index, frame in enumerate(frames):
        frame.origin = ""
        aligned.append(aligned_run(frame, frames[0], f"snapshot {index}", "snapshot 0", f"Snapshot {index}"))
    return as_run_for_each_value(aligned)


def _look_like_frames(runs: Sequence[Trajectory]) -> bool:
    """Whether a list that was read as runs is more likely a list of snapshots.

    It is if it has many arrays of one shape with no times, each far more like the next than independent runs would be.
    """
    if runs[0].parameters:
        return False
    if len(runs) < _FEWEST_FRAMES or runs[0].stamps is not None or len({run.states.shape for run in runs}) > 1:
        return False
    if dask_fields_in(runs[0].states):  # they are not computed just for this
        return True
    top, left = (
        max(0, (size - most) // 2)
        for size, most in zip(runs[0].states.shape, (_ROWS_SAMPLED, _COLUMNS_SAMPLED), strict=True)
    )
    box = slice(top, top + _ROWS_SAMPLED), slice(left, left + _COLUMNS_SAMPLED)
    sample = np.nan_to_num(np.array([run.states[box].load() for run in runs[:_FRAMES_SAMPLED]], complex))
    with np.errstate(all="ignore"):
        ratio = np.mean(np.abs(np.diff(sample, axis=0)) ** 2) / np.var(sample, axis=0).mean()
    # Of independent arrays it is 2, give or take 2 / √count.
    return bool(ratio < max(0.5, 2 - 5 / math.sqrt(len(sample))))
