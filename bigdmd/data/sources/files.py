"""Reading a series of files: what each one holds, and how they go together."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Sequence

import numpy as np

from bigdmd.data.roles.date_columns import has_unclear_dates, settle_order_in_series
from bigdmd.data.roles.joining import as_run_for_each_value, runs_of_files
from bigdmd.data.sources.frames import (
    FileSeries,
    matched_runs_in,
    run_of_frames,
    runs_of_frames,
    same_times,
)
from bigdmd.data.sources.listed_steps import runs_of_lists
from bigdmd.data.sources.single_snapshots import is_a_frame, is_a_grid, roles_for_series
from bigdmd.data.sources.variable_files import files_by_variable, side_by_side
from bigdmd.data.time.numbering import numbering_of
from bigdmd.data.time.stamps import Stamps
from bigdmd.data.trajectory import Excerpt, Roles, Trajectory
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Reading, Step
from bigdmd.formats.detection import read_catalogue
from bigdmd.formats.foam_logs import is_log, logs_in, read_logs
from bigdmd.formats.foam_samples import is_sample, read_samples
from bigdmd.runtime.job import Job


def runs_in_files(paths: Sequence[str], roles: Roles, reading: Reading, job: Job) -> tuple[list[Trajectory], list[str]]:
    """The runs in a series of files, and the paths of any other files that hold some of their values."""
    try:
        return _runs_in_series(paths, roles, reading, job)
    except BigDMDError:  # only now is it worth listing every file, to see whether they share the variables out
        if not (groups := files_by_variable(paths, roles, reading, job)):
            raise
    found = [_runs_in_series(group.paths, group.roles, reading, job) for group in groups]
    return side_by_side([runs for runs, _ in found]), [source for _, sources in found for source in sources]


def _runs_in_series(
    paths: Sequence[str], roles: Roles, reading: Reading, job: Job
) -> tuple[list[Trajectory], list[str]]:
    if is_sample(paths[0]):
        return runs_of_lists(read_samples(paths), roles, job)
    if _is_a_log(paths[0]):
        return matched_runs_in(read_logs(paths), roles), []
    if len(paths) > 1 and not roles.span.is_everything and (found := _frames_in_span(paths, roles, reading, job)):
        return found
    first = read_catalogue(paths[0], reading)
    if first.steps:
        return runs_of_lists([first, *(read_catalogue(path, reading) for path in paths[1:])], roles, job)
    if len(paths) == 1:
        single = roles.each == "snapshot" or (roles.each is None and (is_a_grid(first, roles) or is_a_frame(first)))
        runs = matched_runs_in(first, dataclasses.replace(roles, single=single))
        runs[0].mesh = first.mesh.load() if first.mesh else None
        return runs, first.sources
    steps = _steps_for(paths, first.reading or reading)
    opened = [first, steps[1].read()]
    series = FileSeries.of(steps[0], first, roles_for_series(opened, paths, roles))
    series = dataclasses.replace(series, are_runs=roles.each == "trajectory" or roles.apart)
    if series.roles.single:
        return runs_of_frames(series, steps, opened, job)
    if has_unclear_dates(first.columns or ()):
        opened += [step.read() for step in job.track("Reading the dates", steps[len(opened) :])]
        settle_order_in_series([catalogue.columns or () for catalogue in opened])
    files: list[list[Trajectory]] = []
    sources: list[str] = []
    for index, step in enumerate(job.track("Opening the files", steps)):
        catalogue = opened[index] if index < len(opened) else step.read()
        files.append(series.runs(catalogue, files[0][0] if files else None))
        sources += catalogue.sources
    runs = [run for runs in files for run in runs] if series.are_runs else runs_of_files(files)
    if len(runs) > 1 and not series.are_runs and all(run.snapshots == 1 for run in runs):
        runs = as_run_for_each_value(runs)  # some programs give every file the time 0
    runs[0].mesh = first.mesh.load() if first.mesh else None
    if first.columns is not None and not roles.each and _could_be_frames(runs):
        note = "Each table is read as a trajectory. If each is a snapshot, say each='snapshot' (--each)."
        runs[0].notes.insert(0, note)
    return runs, sources


def _steps_for(paths: Sequence[str], reading: Reading) -> list[Step]:
    return [Step(path, functools.partial(read_catalogue, path, reading)) for path in paths]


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
    steps = _steps_for(chosen, first.reading or reading)
    opened = [first, steps[1].read()]
    series = FileSeries.of(steps[0], first, roles_for_series(opened, paths, roles))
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


def _could_be_frames(runs: Sequence[Trajectory]) -> bool:
    """Whether tables that were read as runs have nothing that rules out their being snapshots."""
    untimed = all(run.stamps is None and run.inputs is None for run in runs)
    return untimed and len({run.snapshots for run in runs}) == 1
