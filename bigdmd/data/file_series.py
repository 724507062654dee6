"""Reading a series of files: what each one holds, and how they go together."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bigdmd.data import point_tables
from bigdmd.data.alignment import aligned_run
from bigdmd.data.columns import Table
from bigdmd.data.matching import match_signals
from bigdmd.data.numbering import numbering_of
from bigdmd.data.series import as_one_run, runs_of_files
from bigdmd.data.stamps import Stamps
from bigdmd.data.tables import own_time, runs_in
from bigdmd.data.time_axis import AmbiguousAxis
from bigdmd.data.trajectory import SIGNALS, Roles, Signal, Trajectory
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Reading, Step
from bigdmd.formats.detection import read_catalogue
from bigdmd.linalg.matrix import Dense, Matrix
from bigdmd.names import hints_at_time
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB

# Frames that must be parsed are kept from the opening up to this size in all. More are parsed when they are used.
_KEPT_BYTES = 16 * MB
# Parsing a file takes about so many times the size of all its numbers.
_PARSING_COPIES = 6


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    """For the roles of one file among several. Readers name their file themselves."""
    try:
        yield
    except BigDMDError as error:
        raise BigDMDError(f"{name}: {error}") from error


def runs_in_files(paths: Sequence[str], roles: Roles, reading: Reading, job: Job) -> tuple[list[Trajectory], list[str]]:
    """The runs, and the further files that they read from."""
    first = read_catalogue(paths[0], reading)
    if len(paths) == 1:
        single = roles.each == "snapshot" or (roles.each is None and _is_a_grid(first, roles))
        return _runs_of(first, dataclasses.replace(roles, single=single)), first.sources
    steps = [Step(path, functools.partial(read_catalogue, path, first.reading or reading)) for path in paths]
    opened = [first, steps[1].read()]
    series = _Series(steps[0], _roles_for(opened, paths, roles))
    if series.roles.single and first.parsed:
        return [_run_of_parsed(series, steps, opened, job)], []
    files: list[list[Trajectory]] = []
    sources: list[str] = []
    for index, step in enumerate(job.track("Opening the files", steps)):
        catalogue = opened[index] if index < len(opened) else step.read()
        files.append(series.runs(catalogue, files[0][0] if files else None))
        sources += catalogue.sources
    if series.roles.single:
        return [as_one_run([run for runs in files for run in runs])], sources
    runs = [run for runs in files for run in runs] if roles.each else runs_of_files(files)
    if first.columns is not None and not roles.each and _could_be_frames(runs):
        runs[0].notes.insert(
            0, "Each table is read as a trajectory. If each is a snapshot, say each='snapshot' (--each)."
        )
    return runs, sources


def _could_be_frames(runs: Sequence[Trajectory]) -> bool:
    untimed = all(run.stamps is None and run.inputs is None for run in runs)
    return untimed and len({run.snapshots for run in runs}) == 1


def _runs_of(catalogue: Catalogue, roles: Roles) -> list[Trajectory]:
    runs = runs_in(catalogue, roles)
    for run in runs:
        match_signals(run)
    return runs


@dataclass(frozen=True)
class _Series:
    first: Step
    roles: Roles

    def runs(self, catalogue: Catalogue, like: Trajectory | None) -> list[Trajectory]:
        """Those of one file, in the order of `like`."""
        with _naming(catalogue.path):
            runs = _runs_of(catalogue, self.roles)
            runs = [aligned_run(run, like or runs[0], "this file", self.first.name, "This file") for run in runs]
        for run in runs:
            run.origin = catalogue.path
        return runs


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
    with _naming(paths[0]):
        positions = _shared_positions(opened, roles)
        single = bool(each) or positions is not None or _holds_one_snapshot(opened[0], paths, roles_within)
    return dataclasses.replace(roles_within, single=single, positions=positions)


def _holds_one_snapshot(catalogue: Catalogue, paths: Sequence[str], roles: Roles) -> bool:
    if roles.time_axis is not None or roles.trajectory_axis is not None:
        return False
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


def _run_of_parsed(series: _Series, steps: Sequence[Step], opened: Sequence[Catalogue], job: Job) -> Trajectory:
    """Of a long series, only the first, the second and the last are parsed now, unless each has its own time."""
    (first,) = series.runs(opened[0], None)
    numbers = sum(entry.size for entry in opened[0].entries.values())
    kept = 8 * numbers * len(steps) <= _KEPT_BYTES
    tells_more = first.stamps is not None or first.inputs is not None or first.outputs is not None
    parsing = _Parsing(series, _digest(first), first.states.shape, first.states.dtype, 8 * _PARSING_COPIES * numbers)
    frames = [first]
    for index, step in enumerate(job.track("Opening the files", steps[1:]), 1):
        if kept or tells_more or index in (1, len(steps) - 1):
            (frame,) = series.runs(opened[index] if index < len(opened) else step.read(), first)
            for role in SIGNALS:
                if (signal := getattr(frame, role)) is not None:
                    setattr(frame, role, Signal(Dense(np.array(signal.matrix.load())), signal.names))
        else:
            frame = dataclasses.replace(first, origin=step.name, notes=[])
        frames.append(frame)
    for frame, step in zip(frames, steps, strict=True):
        frame.blocks = [Dense(np.array(frame.states.load())) if kept else _Frame(parsing, step)]
    return as_one_run(frames)


def _digest(run: Trajectory) -> str:
    """Of the labels, which may be too large to send with every task."""
    digest = hashlib.sha256(repr(run.variables).encode())
    for name, coordinate in run.coordinates.items():
        digest.update(repr((name, coordinate.dims)).encode() + np.ascontiguousarray(coordinate.values).tobytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class _Parsing:
    series: _Series
    digest: str
    shape: tuple[int, int]
    dtype: np.dtype
    needed_bytes: int

    def values(self, step: Step) -> np.ndarray:
        catalogue = step.read()
        (run,) = self.series.runs(catalogue, None)
        if _digest(run) != self.digest:
            (run,) = self.series.runs(catalogue, self.series.runs(self.series.first.read(), None)[0])
        return run.states.load().astype(self.dtype, copy=False)


class _Frame(Matrix):
    """One snapshot, parsed whenever it is read."""

    costly = True

    def __init__(self, parsing: _Parsing, step: Step) -> None:
        self.parsing, self.step, self.shape, self.dtype = parsing, step, parsing.shape, parsing.dtype

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self.parsing.values(self.step)[rows, columns]

    def cuts(self, axis: int) -> np.ndarray | None:
        return np.array([0, self.shape[axis]])

    @property
    def overhead(self) -> int:
        return self.parsing.needed_bytes
