"""Reading a series of files: what each one holds, and how they go together."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
from collections.abc import Sequence

import numpy as np

from bigdmd.data.alignment import aligned_run
from bigdmd.data.roles import point_tables
from bigdmd.data.roles.columns import Table
from bigdmd.data.roles.joining import as_few_runs, runs_of_files
from bigdmd.data.roles.tables import own_time, runs_in
from bigdmd.data.roles.time_axis import AmbiguousAxis
from bigdmd.data.sources.frames import (
    FileSeries,
    advising_on,
    naming,
    run_of_frames,
    runs_of,
    runs_of_frames,
    same_times,
)
from bigdmd.data.time.numbering import numbering_of
from bigdmd.data.time.spans import Span
from bigdmd.data.time.stamps import Stamps
from bigdmd.data.trajectory import Excerpt, Roles, Trajectory
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Reading, Step
from bigdmd.formats.detection import read_catalogue
from bigdmd.formats.foam_logs import is_log, logs_in, read_logs
from bigdmd.formats.foam_samples import is_sample, read_samples
from bigdmd.names import abridge, hints_at_time
from bigdmd.runtime.job import Job

# The first step of a list is a lone start if the next comes so many times later than any other does.
_LONE_START = 3


def runs_in_files(paths: Sequence[str], roles: Roles, reading: Reading, job: Job) -> tuple[list[Trajectory], list[str]]:
    """The runs in a series of files, and the paths of any other files that hold some of their values."""
    if is_sample(paths[0]):
        return _runs_of_lists(read_samples(paths), roles, job)
    if _is_a_log(paths[0]):
        return runs_of(read_logs(paths), roles), []
    if len(paths) > 1 and not roles.span.is_everything and (found := _frames_in_span(paths, roles, reading, job)):
        return found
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
        return runs_of_frames(series, steps, opened, job)
    files: list[list[Trajectory]] = []
    sources: list[str] = []
    for index, step in enumerate(job.track("Opening the files", steps)):
        catalogue = opened[index] if index < len(opened) else step.read()
        files.append(series.runs(catalogue, files[0][0] if files else None))
        sources += catalogue.sources
    runs = [run for runs in files for run in runs] if roles.each or roles.apart else runs_of_files(files)
    runs[0].mesh = first.mesh.load() if first.mesh else None
    if first.columns is not None and not roles.each and _could_be_frames(runs):
        note = "Each table is read as a trajectory. If each is a snapshot, say each='snapshot' (--each)."
        runs[0].notes.insert(0, note)
    return runs, sources


def _is_a_log(path: str) -> bool:
    return os.path.isfile(path) and (is_log(path) or path in logs_in(os.path.dirname(os.path.dirname(path))))


def holds_fields(path: str, reading: Reading) -> bool:
    """Whether a file has the named variables of one system, as a solver's output does.

    A table or bare array has not.
    """
    if is_sample(path) or _is_a_log(path):
        return True
    catalogue = read_catalogue(path, reading)
    return catalogue.fields or bool(catalogue.steps)


def _frames_in_span(
    paths: Sequence[str], roles: Roles, reading: Reading, job: Job
) -> tuple[list[Trajectory], list[str]] | None:
    """A shortcut for `runs_in_files` that opens only the files in the span, going by their names or their order.

    It gives None if the files turn out not to be single snapshots, or to hold other times than their names say. All of
    them must be opened then.
    """
    span, numbering = roles.span, numbering_of(paths)
    if numbering is None or numbering.order[::-1] == list(range(len(paths))) or roles.time is not None:
        return None
    if roles.parameters or (span.by_stamps_only and not numbering.gives_times):
        return None
    stamps = Stamps(np.sort(numbering.values), "time") if numbering.gives_times else span.counted(len(paths))
    try:
        kept = span.among(stamps)[:: span.stride]
    except BigDMDError:
        return None
    chosen = [paths[index] for index in np.array(numbering.order)[kept]]
    if len(chosen) < 2 or (first := read_catalogue(chosen[0], reading)).steps:
        return None
    steps = [Step(path, functools.partial(read_catalogue, path, first.reading or reading)) for path in chosen]
    opened = [first, steps[1].read()]
    series = FileSeries.of(steps[0], first, _roles_for(opened, paths, roles))
    if not series.roles.single:
        return None
    frame, times = series.runs(first, None)[0], stamps[kept.start : kept.stop : kept.step]
    if frame.step is not None or (frame.stamps is not None and not numbering.gives_times):
        return None
    run, sources = run_of_frames(series, steps, opened, job)
    if frame.stamps is not None and run.stamps is not None and not same_times(run.stamps, times):
        return None
    if frame.stamps is None or run.stamps is None:
        run.stamps = dataclasses.replace(times, origins=chosen) if numbering.gives_times else None
    run.excerpt = Excerpt(len(paths), kept)
    return [run], sources


def _is_a_frame(catalogue: Catalogue) -> bool:
    """Whether the file is one snapshot by its format, as an image or a solver's output on a mesh is."""
    return catalogue.fields and (catalogue.parsed or catalogue.mesh is not None)


def _runs_of_lists(lists: list[Catalogue], roles: Roles, job: Job) -> tuple[list[Trajectory], list[str]]:
    """The runs of catalogues that list their steps, as an OpenFOAM case or a .pvd does, and the files they read."""
    if roles.time_axis is not None or roles.trajectory_axis is not None:
        raise BigDMDError(f"{lists[0].path} lists its own steps. Leave time_axis and trajectory_axis out.")
    if roles.time is not None:
        raise BigDMDError(f"{lists[0].path} has its own times. Leave time out; to choose some, give span= (--span).")
    within, sources = dataclasses.replace(roles, each=None, single=True), []
    runs: list[Trajectory] = []
    # Lists may be joined below, and a stride then counts through all of them.
    span = roles.span if len(lists) == 1 else dataclasses.replace(roles.span, stride=1)
    listed = [_listed_steps(catalogue, span) for catalogue in lists]
    if not any(span.among(stamps) for _, stamps, _ in listed):
        raise span.missed(abridge([each.path for each in lists]), [_times_of(each.steps, span) for each in lists])
    missed = []
    for catalogue, (all_steps, stamps, notes) in zip(lists, listed, strict=True):
        if not (kept := span.among(stamps)[:: span.stride]):
            missed.append(catalogue.path)
            continue
        steps = [all_steps[index] for index in kept]
        if catalogue.narrowed is not None:
            narrowed = catalogue.narrowed(steps)
            steps = narrowed.steps
            notes += narrowed.notes if roles.states is None else []
        with advising_on(steps[0], steps):
            opened = [steps[0].read()]
        run, own = run_of_frames(FileSeries.of(steps[0], opened[0], within), steps, opened, job)
        run.notes[:0], run.origin = [*notes, *catalogue.notes], catalogue.path
        run.excerpt = Excerpt(len(all_steps), kept)
        runs.append(aligned_run(run, runs[0], catalogue.path, runs[0].origin, catalogue.path) if runs else run)
        sources += [*own, *(file for step in steps for file in step.files)]
    may_join = roles.each != "trajectory" and not roles.apart
    if may_join and len(runs) > 1 and len(joined := as_few_runs(runs)) < len(runs):
        runs = [dataclasses.replace(run, excerpt=Excerpt(run.snapshots, range(run.snapshots))) for run in joined]
    if missed:
        runs[0].notes.append(f"Left out, for having no time in {span}: {abridge(missed)}.")
    return runs, sources


def _times_of(steps: Sequence[Step], span: Span) -> Stamps:
    if any(step.time is None for step in steps):
        return span.counted(len(steps))
    return Stamps(np.array([step.time for step in steps], float), "time")


def _listed_steps(catalogue: Catalogue, span: Span) -> tuple[list[Step], Stamps, list[str]]:
    """The steps of a list, their times, and notes on any time in the span that is left out.

    A first step that lies long before the others is dropped.
    """
    steps, stamps, skipped = catalogue.steps, _times_of(catalogue.steps, span), dict(catalogue.skipped)
    if _starts_alone(stamps):
        skipped[stamps.values[0]] = f"the others only start at {stamps.values[1]:.10g}"
        steps, stamps = steps[1:], stamps[1:]
    by_reason: dict[str, list[str]] = {}
    for time, reason in sorted(skipped.items()):
        if span.among(Stamps(np.array([time]), "time")):
            by_reason.setdefault(reason, []).append(f"{time:.10g}")
    notes = [
        f"The time {times[0]} is left out, since {reason}."
        if len(times) == 1
        else f"The times {abridge(times)} are left out, since {reason}."
        for reason, times in by_reason.items()
    ]
    return steps, stamps, notes


def _starts_alone(stamps: Stamps) -> bool:
    """Whether the first time lies long before the rest, as a solver's initial condition often does."""
    if len(stamps) <= 3 or stamps.is_even:
        return False
    first, *others = np.diff(stamps.values)
    return bool(first > (others[0] if stamps[1:].is_even else _LONE_START * max(others)))


def _could_be_frames(runs: Sequence[Trajectory]) -> bool:
    """Whether tables that were read as runs have nothing that rules out their being snapshots."""
    untimed = all(run.stamps is None and run.inputs is None for run in runs)
    return untimed and len({run.snapshots for run in runs}) == 1


def _is_a_grid(catalogue: Catalogue, roles: Roles) -> bool:
    """Whether a table is one snapshot, with a row for each point of a grid and no time that changes."""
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
    """The roles, completed from the first two files: whether each is one snapshot, and which columns are positions."""
    each, roles_within = roles.each, dataclasses.replace(roles, each=None)
    if each == "trajectory":
        return roles_within
    with naming(paths[0]):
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
    if _is_a_frame(catalogue):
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
