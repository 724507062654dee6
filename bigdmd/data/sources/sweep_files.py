"""Opening the files or stores of a sweep: which of them make a run, and which values each run has."""

from __future__ import annotations

import dataclasses
import os
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from bigdmd.data.alignment import aligned_run
from bigdmd.data.parameters import by_parameters, columns_of, describe_values, rows_of
from bigdmd.data.record import Record
from bigdmd.data.roles.joining import as_few_runs
from bigdmd.data.roles.parameter_patterns import (
    NUMBER,
    check_matched,
    has_words,
    notes_on_split_numbers,
    number_in,
    values_in,
)
from bigdmd.data.sources.files import runs_in_files
from bigdmd.data.sources.parameter_request import Request
from bigdmd.data.time.spans import OutsideSpan
from bigdmd.data.trajectory import Roles, Trajectory
from bigdmd.errors import BigDMDError, warn
from bigdmd.formats.catalogue import Reading
from bigdmd.formats.openfoam import is_case
from bigdmd.formats.paths import natural_order, series_in
from bigdmd.names import abridge
from bigdmd.runtime.job import Job

Values = dict[str, float]


class _Group(NamedTuple):
    """Files that are read as one series, with the values that their paths give."""

    paths: list[str]
    values: Values

    @property
    def name(self) -> str:
        return os.path.commonpath(self.paths) if len(self.paths) > 1 else self.paths[0]


def sweep_series(sources: Any, request: Request, reading: Reading) -> tuple[list[list[str]], list[str]]:
    """The files of a sweep, in a list for each folder or other path, and notes on any that are left out.

    The table of the runs is not among them.
    """
    series, notes = series_in(sources, reading, lambda name: bool(values_in(name, request.patterns)))
    if request.table is not None:
        others = ([path for path in paths if path != request.table.path] for paths in series)
        series = list(filter(None, others)) or series
    return series, notes


def _values_by_path(paths: Sequence[str], request: Request) -> tuple[list[Values], Request]:
    """The values that the patterns and the table give each path, and the request that is then left.

    The table is taken out of the request if it names these paths.
    """
    found = [values_in(path, request.patterns) for path in paths]
    rows = request.table.rows_for(paths) if request.table else None
    if rows is None:
        return found, request
    return [own | row for own, row in zip(found, rows, strict=True)], dataclasses.replace(request, table=None)


def goes_by_order(sources: Any, request: Request, reading: Reading) -> bool:
    """Whether some values would go to these runs by their order alone."""
    paths = [path for each in sweep_series(sources, request, reading)[0] for path in each]
    return _values_by_path(paths, request)[1].is_by_order


def _groups(series: Sequence[Sequence[str]], values: dict[str, Values]) -> list[_Group]:
    """Group the files into series: by their values and, where a folder has several of them, by their folder."""
    in_folder = Counter(os.path.dirname(paths[0]) for paths in series if len(paths) == 1)
    groups: dict[Any, _Group] = {}
    for place, paths in enumerate(series):
        folder = os.path.dirname(paths[0])
        home: int | str | None = None
        if len(paths) > 1 or is_case(paths[0]):
            home = place
        elif in_folder[folder] > 1:
            home = folder
        for path in paths:
            groups.setdefault((home, *values[path].items()), _Group([], values[path])).paths.append(path)
    return list(groups.values())


def runs_of_sweep(
    series: Sequence[Sequence[str]], request: Request, roles: Roles, reading: Reading, job: Job
) -> tuple[list[Trajectory], list[str]]:
    """The runs with their parameters, and the paths of any other files that hold some of their values."""
    paths = [path for each in series for path in each]
    found, request = _values_by_path(paths, request)
    groups = _groups(series, dict(zip(paths, found, strict=True)))
    if request.is_by_order and _count_of(request, len(groups)) == len(groups) > 1:
        rows = _values_in_order([group.name for group in groups], request)
        groups = [_Group(group.paths, group.values | row) for group, row in zip(groups, rows, strict=True)]
        request = dataclasses.replace(request, values=None, table=None)
    inside = [each for each in request.patterns if has_words(each) or not values_in(paths[0], [each])]
    roles = dataclasses.replace(roles, parameters=tuple(request.names), patterns=tuple(inside))
    if len({tuple(group.values.items()) for group in groups}) < len(groups):  # a stride counts through a joined run
        roles = dataclasses.replace(roles, span=dataclasses.replace(roles.span, stride=1))

    def opened(roles: Roles) -> tuple[list[Trajectory], list[str]]:
        runs, sources = _runs_of_groups(groups, request, roles, reading, job)
        if len(groups) > 1 and not roles.apart:
            runs = _with_restarts_joined(runs, roles)
        return runs, sources

    if not request.is_by_order:
        return opened(roles)
    # The values may be for the files, which must then not be joined before they have them.
    runs, sources = opened(dataclasses.replace(roles, apart=True, run_count=_count_of(request, len(paths))))
    parts, count = len(runs), _count_of(request, len(runs))
    if count < parts and len(paths) > 1:
        runs, sources = opened(roles)
    if count != len(runs) < parts:
        raise BigDMDError(
            f"The parameters have {count:,} values each, but the files hold {parts:,} stretches whose times join "
            f"them into {len(runs):,}. Give a value for each stretch, or a pattern in the paths such as 'Re{{Re}}'."
        )
    for run, own in zip(runs, _values_in_order([run.origin for run in runs], request), strict=True):
        run.parameters = run.parameters | own
    if len(paths) > 1:
        runs = _with_restarts_joined(runs, roles)
    return runs, sources


def _runs_of_groups(
    groups: Sequence[_Group], request: Request, roles: Roles, reading: Reading, job: Job
) -> tuple[list[Trajectory], list[str]]:
    runs: list[Trajectory] = []
    sources: list[str] = []
    missed: dict[str, OutsideSpan] = {}
    for group in groups:
        paths, values = group
        try:
            found, files = runs_in_files(paths, roles, reading, job)
        except OutsideSpan as error:
            missed[group.name] = error
            continue
        for run in found:
            run.parameters = values | run.parameters
            check_matched(run.parameters, request.patterns, paths[0])
            if len(paths) == 1 and len(groups) > 1:
                run.origin = paths[0] if len(found) == 1 else f"{paths[0]}/{run.origin}"
        runs += found
        sources += files
    if not runs:
        raise next(iter(missed.values()))
    runs[0].notes[:0] = notes_on_split_numbers((path for group in groups for path in group.paths), request.patterns)
    if missed:
        runs[0].notes.append(f"Left out, for having no time in {roles.span}: {abridge(missed)}.")
    return runs, sources


def _with_restarts_joined(runs: list[Trajectory], roles: Roles) -> list[Trajectory]:
    """Join the runs that are restarts of each other, with the same values and times that follow on."""
    if roles.each == "trajectory" or len(by_parameters(runs)) == len(runs):
        return runs
    first = runs[0]
    aligned = [first, *(aligned_run(run, first, run.origin, first.origin, run.origin) for run in runs[1:])]
    joined = as_few_runs(aligned)
    unchanged = set(map(id, aligned))
    joined = [run if id(run) in unchanged else dataclasses.replace(run, excerpt=None) for run in joined]
    joined[0].mesh = first.mesh
    return joined


def _count_of(request: Request, runs: int) -> int:
    """How many runs the request has values for, or `runs` if it has none."""
    given = request.table.columns if request.table else request.values
    return min(map(len, columns_of(given, runs).values()), default=runs)


def _values_in_order(origins: Sequence[str], request: Request) -> list[Values]:
    """The request's values for the runs from these `origins`, with a warning if the pairing may be wrong."""
    found, table = rows_of(request.values, len(origins)), request.table
    if table is not None and (rows := table.rows_for(origins)) is not None:
        return [own | row for own, row in zip(found, rows, strict=True)]
    if table is not None:
        if (count := _count_of(request, len(origins))) != len(origins):
            raise BigDMDError(
                f"{table.path} has {count:,} rows, but the trajectories number {len(origins):,}. Give it a row for "
                "each, or a column that names their files or folders."
            )
        found = [own | row for own, row in zip(found, rows_of(table.columns, len(origins)), strict=True)]
        if len(origins) > 1:
            warn(
                f"No column of {table.path} names the runs, so its rows are taken in order: "
                f"{_describe_pairing(origins, found)}. If that is wrong, add a column with the names of their files "
                "or folders."
            )
    elif request.values is not None and _may_be_in_a_shells_order(origins, found):
        warn(
            f"The values go with the runs as those were listed, which is not by their numbers: "
            f"{_describe_pairing(origins, found)}. If that is wrong, put the pattern of the files in quotes."
        )
    return found


def _may_be_in_a_shells_order(origins: Sequence[str], found: Sequence[Values]) -> bool:
    """Whether the runs seem to be in a shell's order, with Re100 before Re80, and the values not."""
    if list(origins) == natural_order(origins) or list(origins) != sorted(origins):
        return False
    in_names = ({abs(number_in(text)) for text in re.findall(NUMBER, origin)} for origin in origins)
    return not all(set(map(abs, own.values())) <= numbers for own, numbers in zip(found, in_names, strict=True))


def _describe_pairing(origins: Sequence[str], found: Sequence[Values]) -> str:
    """Each run's name with its values, for a warning."""
    shared = os.path.dirname(origins[0])
    while os.path.dirname(shared) != shared and not all(origin.startswith(f"{shared}/") for origin in origins):
        shared = os.path.dirname(shared)
    names = [origin.removeprefix(f"{shared}/") for origin in origins]
    if len(set(names)) < len(names):
        names = [f"trajectory {index}" for index in range(len(names))]
    pairs = zip(names, found, strict=True)
    return abridge((f"{name} ({describe_values(list(own), own.values())})" for name, own in pairs), 6)


def stores_with_parameters(paths: Sequence[str], records: Sequence[Record], request: Request) -> list[Record]:
    """The stores' records with the requested parameters in place of their own.

    A name in the request keeps the store's own parameter of that name.
    """
    by_path, request = _values_by_path(paths, request)
    for note in notes_on_split_numbers(paths, request.patterns):
        warn(note)
    found, origins = [], []
    for path, record, values in zip(paths, records, by_path, strict=True):
        check_matched(values, request.patterns, path)
        own = record.layout.parameter_names
        if unknown := [name for name in request.names if name not in own]:
            raise BigDMDError(
                f"The store {path} has no parameter {unknown[0]!r}. It has {abridge(own) or 'none'}. "
                f"Give the values, or a pattern in the paths such as 'Re{{Re}}', with parameters= (--parameters)."
            )
        for segment in record.segments:
            found.append({name: segment.parameters[own.index(name)] for name in request.names} | values)
            origins.append(path)
    rows = iter([own | more for own, more in zip(found, _values_in_order(origins, request), strict=True)])
    return [_with_values(record, [next(rows) for _ in record.segments]) for record in records]


def _with_values(record: Record, rows: Sequence[Values]) -> Record:
    pairs = zip(record.segments, rows, strict=True)
    segments = tuple(segment._replace(parameters=tuple(row.values())) for segment, row in pairs)
    return record.replace(segments=segments, layout=dataclasses.replace(record.layout, parameter_names=tuple(rows[0])))
