"""Reading a series of files: what each one holds, and how they go together."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from bigdmd.data import point_tables
from bigdmd.data.alignment import aligned_run
from bigdmd.data.columns import Table
from bigdmd.data.frames import FileSeries, advising_on, naming, run_of_frames, runs_of
from bigdmd.data.numbering import numbering_of
from bigdmd.data.series import as_few_runs, runs_of_files
from bigdmd.data.stamps import Stamps
from bigdmd.data.tables import own_time, runs_in
from bigdmd.data.time_axis import AmbiguousAxis
from bigdmd.data.trajectory import Roles, Trajectory
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Reading, Step
from bigdmd.formats.detection import read_catalogue
from bigdmd.formats.foam_logs import is_log, logs_in, read_logs
from bigdmd.names import hints_at_time
from bigdmd.runtime.job import Job


def runs_in_files(paths: Sequence[str], roles: Roles, reading: Reading, job: Job) -> tuple[list[Trajectory], list[str]]:
    """The runs, and the further files that they read from."""
    if os.path.isfile(paths[0]) and (
        is_log(paths[0]) or paths[0] in logs_in(os.path.dirname(os.path.dirname(paths[0])))
    ):
        return runs_of(read_logs(paths), roles), []
    first = read_catalogue(paths[0], reading)
    if first.steps:
        return _runs_of_lists([first, *(read_catalogue(path, reading) for path in paths[1:])], roles, job)
    if len(paths) == 1:
        single = roles.each == "snapshot" or (roles.each is None and (_is_a_grid(first, roles) or _is_a_frame(first)))
        runs = runs_of(first, dataclasses.replace(roles, single=single))
        runs[0].mesh = first.mesh.load() if first.mesh else None
        return runs, first.sources
    steps = [Step(path, functools.partial(read_catalogue, path, first.reading or reading)) for path in paths]
    opened = [first, steps[1].read()]
    series = FileSeries.of(steps[0], first, _roles_for(opened, paths, roles))
    if series.roles.single:
        run, sources = run_of_frames(series, steps, opened, job)
        return [run], sources
    files: list[list[Trajectory]] = []
    sources = []
    for index, step in enumerate(job.track("Opening the files", steps)):
        catalogue = opened[index] if index < len(opened) else step.read()
        files.append(series.runs(catalogue, files[0][0] if files else None))
        sources += catalogue.sources
    runs = [run for runs in files for run in runs] if roles.each else runs_of_files(files)
    runs[0].mesh = first.mesh.load() if first.mesh else None
    if first.columns is not None and not roles.each and _could_be_frames(runs):
        note = "Each table is read as a trajectory. If each is a snapshot, say each='snapshot' (--each)."
        runs[0].notes.insert(0, note)
    return runs, sources


def _is_a_frame(catalogue: Catalogue) -> bool:
    return catalogue.fields and (catalogue.parsed or catalogue.mesh is not None)


def _runs_of_lists(lists: list[Catalogue], roles: Roles, job: Job) -> tuple[list[Trajectory], list[str]]:
    """Each is a case, or a file that lists the steps of a series."""
    if roles.time_axis is not None or roles.trajectory_axis is not None:
        raise BigDMDError(f"{lists[0].path} lists its own steps. Leave time_axis and trajectory_axis out.")
    within, sources = dataclasses.replace(roles, each=None, time=None, single=True), []
    runs: list[Trajectory] = []
    for catalogue in lists:
        steps, notes = _steps_within(catalogue, roles.time)
        with advising_on(steps[0], steps):
            opened = [steps[0].read()]
        run, own = run_of_frames(FileSeries.of(steps[0], opened[0], within), steps, opened, job)
        if roles.states is None:
            notes += catalogue.notes
        run.notes[:0], run.origin = notes, catalogue.path
        runs.append(aligned_run(run, runs[0], catalogue.path, lists[0].path, catalogue.path) if runs else run)
        sources += [*own, *(file for step in steps for file in step.files)]
    if roles.each != "trajectory" and len(runs) > 1:
        runs = as_few_runs(runs)
    return runs, sources


def _steps_within(catalogue: Catalogue, span: Any) -> tuple[list[Step], list[str]]:
    """Those in a span of times such as "80:120", ends included; or all, but for a start long before the rest."""
    steps = catalogue.steps
    times = np.array([index if step.time is None else step.time for index, step in enumerate(catalogue.steps)])
    if span is None:
        if (
            len(steps) > 3
            and not Stamps(times, "").is_even
            and Stamps(times[1:], "").is_even
            and times[1] - times[0] > times[2] - times[1]
        ):
            return steps[1:], [f"The time {times[0]:g} is left out, since the others only start at {times[1]:g}."]
        return steps, []
    try:
        first, last = (
            float(end) if end.strip() else default
            for end, default in zip(str(span).split(":"), (-np.inf, np.inf), strict=True)
        )
    except ValueError as error:
        raise BigDMDError(
            f"{catalogue.path} has its own times, so time= (--time) takes a span of them, as in '80:120'."
        ) from error
    leeway = 1e-6 * np.ptp(times) / len(times)
    chosen = [step for step, time in zip(steps, times, strict=True) if first - leeway <= time <= last + leeway]
    if not chosen:
        raise BigDMDError(f"{catalogue.path} has no time in {span}. Its times run from {times[0]:g} to {times[-1]:g}.")
    return chosen, []


def _could_be_frames(runs: Sequence[Trajectory]) -> bool:
    untimed = all(run.stamps is None and run.inputs is None for run in runs)
    return untimed and len({run.snapshots for run in runs}) == 1


def _is_a_grid(catalogue: Catalogue, roles: Roles) -> bool:
    """Whether a table has a row for each point of a grid, and no times that go on."""
    if catalogue.columns is None or roles.time_axis is not None or roles.time is not None:
        return False
    table = Table(catalogue)
    own_time(table)
    if point_tables.times_in_header(table, transposed=False) or _has_time(table):
        return False
    positions = point_tables.position_columns(table)
    return len(positions) > 1 and point_tables.points_of(table, positions).is_grid


def _has_time(table: Table) -> bool:
    return any(
        table.columns[index].kind in ("date", "duration")
        or (hints_at_time(table.names[index]) and table.is_time(index))
        for index in table.free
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
    return tuple(places) if named and (timed or in_steps or roles.each or _is_a_grid(catalogues[0], roles)) else None


def _roles_for(opened: Sequence[Catalogue], paths: Sequence[str], roles: Roles) -> Roles:
    """With what the first two files show: whether each is one snapshot, and which columns place its points."""
    each, roles_within = roles.each, dataclasses.replace(roles, each=None)
    if each == "trajectory":
        return roles_within
    with naming(paths[0]):
        positions = _shared_positions(opened, roles)
        single = bool(each) or positions is not None or _holds_one_snapshot(opened[0], paths, roles_within)
    return dataclasses.replace(roles_within, single=single, positions=positions)


def _holds_one_snapshot(catalogue: Catalogue, paths: Sequence[str], roles: Roles) -> bool:
    if roles.time_axis is not None or roles.trajectory_axis is not None:
        return False
    if _is_a_frame(catalogue):
        return True
    if catalogue.columns is not None and own_time(Table(catalogue)) is not None:
        return True
    labelled, numbering = False, numbering_of(paths)
    named = numbering is not None and numbering.says_decimal_times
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
    raise BigDMDError(
        f"It holds an array of shape {single.variables[0].shape}, which could be one snapshot of a field or a whole "
        "trajectory. Say which with each='snapshot' or each='trajectory' (--each)."
    )
