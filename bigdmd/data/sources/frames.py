"""Series with one snapshot, or frame, to a file or step. A long series is parsed only when its values are read."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bigdmd.data.alignment import aligned_run
from bigdmd.data.flags import MayBeFlagged, loaded_with_flags, note_on_flags, with_holes
from bigdmd.data.roles.joining import as_one_run, as_run_for_each_value
from bigdmd.data.roles.tables import runs_in
from bigdmd.data.signal_times import match_signals
from bigdmd.data.time.numbering import numbering_of
from bigdmd.data.time.stamps import Stamps, usual_step
from bigdmd.data.trajectory import SIGNALS, Roles, Signal, Trajectory
from bigdmd.errors import BigDMDError, Unavailable
from bigdmd.formats.catalogue import Catalogue, Step, checksum
from bigdmd.formats.vtk_times import stated_time
from bigdmd.linalg.matrix import Dense, Matrix
from bigdmd.names import folded, pattern_of
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB

# Frames that must be parsed are kept from the opening up to this size in all.
_KEPT_BYTES = 8 * MB
# Parsing a file takes about so many times the size of all its numbers.
_PARSING_COPIES = 8
# Two stamps this close, in steps, are one time.
_LEEWAY = 0.01


@contextlib.contextmanager
def naming_in_errors(name: str) -> Iterator[None]:
    """Put a file's name in front of any error that is raised within. Readers do not need this, as they name theirs."""
    try:
        yield
    except BigDMDError as error:
        raise BigDMDError(f"{name}: {error}") from error


@contextlib.contextmanager
def advising_on_end_steps(step: Step, steps: Sequence[Step]) -> Iterator[None]:
    """To an error in the first or the last step of a series, add how to leave that step out."""
    try:
        yield
    except Unavailable:
        raise
    except BigDMDError as error:
        if len(steps) < 3 or step not in (steps[0], steps[-1]) or "--span=" in str(error):
            raise
        is_first, remedy = step is steps[0], "remove it"
        cause = "Only the first step may be unlike the others" if is_first else "The last step may be half written"
        if step.time is not None:
            first, last = (f"{steps[1].time:.12g}", "") if is_first else ("", f"{steps[-2].time:.12g}")
            remedy = f"leave it out with span=({first or None}, {last or None}) (--span={first}:{last})"
        raise BigDMDError(f"{error} {cause}: if so, {remedy}.") from error


def same_times(own: Stamps, named: Stamps) -> bool:
    """Whether the times in some files are those that their names give, which may have fewer digits."""
    offsets, times = own.after(named), named.after(named)
    if offsets is None or times is None:
        return False
    return bool(np.all(np.abs(offsets - times) <= _LEEWAY * (usual_step(times) or 0.0)))


def matched_runs_in(catalogue: Catalogue, roles: Roles) -> list[Trajectory]:
    """The runs in a catalogue, with their inputs and outputs matched to the times of their states."""
    runs = runs_in(catalogue, roles)
    for run in runs:
        match_signals(run)
    return runs


@dataclass(frozen=True)
class FileSeries:
    """The roles and the mesh that all the files of a series must share.

    `cells` and `points` are fingerprints of the mesh of the `first` step, if it has one. With `are_runs`, the user has
    said that each file is a run.
    """

    first: Step
    roles: Roles
    cells: object = None
    points: object = None
    are_runs: bool = False

    @classmethod
    def of(cls, first: Step, opened: Catalogue, roles: Roles) -> FileSeries:
        return cls(first, roles, *((opened.mesh.cells, opened.mesh.points) if opened.mesh else ()))

    def has_moved(self, catalogue: Catalogue) -> bool:
        return catalogue.mesh is not None and self.points is not None and catalogue.mesh.points != self.points

    def runs(self, catalogue: Catalogue, like: Trajectory | None) -> list[Trajectory]:
        """The runs in one file of the series, with their rows in the order of the run `like`."""
        has_other_cells = catalogue.mesh is not None and catalogue.mesh.cells != self.cells
        if has_other_cells or self.has_moved(catalogue):
            what = "cells" if has_other_cells else "points"
            raise BigDMDError(
                f"The mesh changes: {catalogue.path} has other {what} than {self.first.name}. Resample the series "
                "to one mesh, as ParaView's Resample With Dataset does."
            )
        with naming_in_errors(catalogue.path):
            runs = matched_runs_in(
                dataclasses.replace(catalogue, path="this step") if catalogue.fields else catalogue, self.roles
            )
            if like is not None and catalogue.fields:
                self._check_has_all(runs[0], like)
            if like is not None and not self.are_runs:
                runs[0].notes += _notes_on_another_variable(runs[0], like)
            runs = [aligned_run(run, like or runs[0], "this file", self.first.name, "This file") for run in runs]
        for run in runs:
            run.origin = catalogue.path
        return runs

    def _check_has_all(self, run: Trajectory, like: Trajectory) -> None:
        own, wanted = ({variable.name for variable in each.variables} for each in (run, like))
        if own != wanted:
            name, how = (min(wanted - own), "lacks") if wanted - own else (min(own - wanted), "also has")
            raise BigDMDError(
                f"It {how} the field {name!r}, unlike {self.first.name}. Write it again, or name the fields that all "
                "have with states= (--states)."
            )


def _notes_on_another_variable(run: Trajectory, first: Trajectory) -> list[str]:
    """A warning if two files have one variable each, and name it differently by more than a number."""
    if len(run.variables) != 1 or len(first.variables) != 1:
        return []
    own, wanted = run.variables[0].name, first.variables[0].name
    if pattern_of(folded(own)) == pattern_of(folded(wanted)):
        return []
    return [
        f"Some files hold {wanted!r} and some {own!r}, and both are read as the same variable. To have both in the "
        f"state, set states={[wanted, own]} (--states). If they are runs, say each='trajectory' (--each)."
    ]


def run_of_frames(
    series: FileSeries, steps: Sequence[Step], opened: Sequence[Catalogue], job: Job
) -> tuple[Trajectory, list[str]]:
    """The one run that these steps make, and the paths of any other files that hold its values.

    `opened` has the catalogues of the first few steps, which were read already.
    """
    (run,), sources = runs_of_frames(series, steps, opened, job, lambda frames: [as_one_run(frames)])
    return run, sources


def runs_of_frames(
    series: FileSeries,
    steps: Sequence[Step],
    opened: Sequence[Catalogue],
    job: Job,
    as_runs: Callable[[Sequence[Trajectory]], list[Trajectory]] = as_run_for_each_value,
) -> tuple[list[Trajectory], list[str]]:
    """Like `run_of_frames`, but with a run for each value of the parameters that the frames hold."""
    opening = _Opening(series, steps, opened)
    frames = [opening.frame(index) for index in job.track("Opening the files", range(len(steps)))]
    if opened[0].parsed and not opening.keeps:
        parsing = opening.parsing()
        for index, (frame, step) in enumerate(zip(frames, steps, strict=True)):
            frame.blocks = [_Unparsed(parsing, step, opening.told.get(index))]
    run, *others = as_runs(frames)
    if opened[0].mesh is not None:
        job.require(8 * _PARSING_COPIES * run.states.shape[0], f"Reading the mesh of {steps[0].name}")
        run.mesh = opened[0].mesh.load()
    if opening.moves:
        run.notes.append(
            f"The points of the mesh move, as in {steps[1].name}. The values are taken to move with them, and results "
            "are drawn on the first mesh. For values at fixed places, resample the series to one mesh."
        )
    return [run, *others], opening.sources


class _Opening:
    """Makes a one-snapshot trajectory of each step of a series, and parses as few files as it can.

    Of a long series it parses only the first, the second and the last. That is enough if the files have no times, or if
    their times can be `told` without parsing: from a header, or from the names.
    """

    def __init__(self, series: FileSeries, steps: Sequence[Step], opened: Sequence[Catalogue]) -> None:
        self.series, self.steps, self.opened = series, steps, opened
        self.sources: list[str] = []
        self.moves = False  # whether the points do so from the first step on, and are then not compared
        self.numbers = sum(entry.size for entry in opened[0].entries.values())
        self.keeps = opened[0].parsed and 8 * self.numbers * len(steps) <= _KEPT_BYTES
        self._read: dict[int, Trajectory] = {}
        self.told: dict[int, float] = {}
        first = self._frame_read(0)
        ends = {index: self._frame_read(index).stamps for index in (0, min(1, len(steps) - 1), len(steps) - 1)}
        self.skips = opened[0].parsed and not self.keeps and not (first.inputs or first.outputs or first.parameters)
        self.needs_times = steps[0].time is None and first.stamps is not None
        self.tell = self._way_to_tell(ends) if self.skips and self.needs_times else None

    def _way_to_tell(self, ends: dict[int, Stamps | None]) -> Callable[[int], float | None] | None:
        """A function that gives a step's time without parsing it, if one is right for all the `ends`."""
        ways: list[Callable[[int], float | None]] = [lambda index: stated_time(self.steps[index].name)]
        numbering = numbering_of([step.name for step in self.steps])
        if numbering is not None and numbering.gives_times and numbering.values.dtype.kind == "f":
            ways.append(lambda index: float(numbering.values[index]))
        return next((way for way in ways if all(_is_at(own, way(index)) for index, own in ends.items())), None)

    def _frame_read(self, index: int) -> Trajectory:
        """The frame of a step, read from its file the first time that it is asked for."""
        if index in self._read:
            return self._read[index]
        step, is_end = self.steps[index], index in (0, len(self.steps) - 1)
        with advising_on_end_steps(step, self.steps):
            catalogue = self.opened[index] if index < len(self.opened) else step.read()
            if index == 1 and self.series.has_moved(catalogue):
                self.series, self.moves = dataclasses.replace(self.series, points=None), True
            (frame,) = self.series.runs(catalogue, self._read.get(0))
            if self.keeps or (catalogue.parsed and is_end):
                frame.blocks = [loaded_with_flags(frame.states)]
            for role in SIGNALS if catalogue.parsed else ():
                if (signal := getattr(frame, role)) is not None:
                    setattr(frame, role, Signal(Dense(np.array(signal.matrix.load())), signal.names))
        if step.time is not None:
            frame.stamps = Stamps(np.array([step.time]), "time")
        self.sources += catalogue.sources
        if catalogue.parsed and not self.keeps and index:  # its own would stay in memory
            frame.blocks, frame.coordinates = self._read[0].blocks, self._read[0].coordinates
        self._read[index] = frame
        return frame

    def frame(self, index: int) -> Trajectory:
        """The frame of a step: read if it must be, and otherwise a copy of the first frame with its own time."""
        step = self.steps[index]
        if not self.skips or step.quick or index in self._read:
            return dataclasses.replace(self._frame_read(index))
        time = step.time
        if self.needs_times:
            if self.tell is None or (time := self.tell(index)) is None:
                return dataclasses.replace(self._frame_read(index))
            self.told[index] = time
        if absent := [file for file in step.files if not os.path.exists(file)]:
            raise BigDMDError(
                f"{absent[0]} is missing from the series. Put it back, or choose other times with span= (--span)."
            )
        first, stamps = self._read[0], None
        if time is not None and first.stamps is not None:
            stamps = dataclasses.replace(first.stamps, values=np.array([time], first.stamps.values.dtype))
        return dataclasses.replace(first, origin=step.name, notes=[], stamps=stamps)

    def parsing(self) -> _Parsing:
        first = self._read[0]
        needed_bytes = 8 * _PARSING_COPIES * self.numbers
        states = first.states
        return _Parsing(self.series, _digest(first), states.shape, states.dtype, needed_bytes, note_on_flags(states))


def _is_at(stamps: Stamps | None, time: float | None) -> bool:
    """Whether a frame's own time is this one, to its precision."""
    if stamps is None or time is None or stamps.values.dtype.kind != "f":
        return False
    return bool(abs(float(stamps.values[0]) - time) <= 4 * np.finfo(stamps.values.dtype).eps * abs(time))


def _digest(run: Trajectory) -> object:
    """A fingerprint of a run's labels, which may themselves be too large to send with every task."""
    labels = {
        name: each.values if each.values.dtype.kind in "biuf" else each.values.astype(str).view(np.uint8)
        for name, each in run.coordinates.items()
    }
    return run.variables, list(labels), checksum(*labels.values())


@dataclass(frozen=True)
class _Parsing:
    """All that a task needs to parse any frame of a series into the row order of the first."""

    series: FileSeries
    digest: object
    shape: tuple[int, int]
    dtype: np.dtype
    needed_bytes: int
    flag_note: str | None
    shows_holes: bool = False

    def values(self, step: Step, told_time: float | None) -> np.ndarray:
        series, catalogue = self.series, step.read()
        (run,) = series.runs(catalogue, None)
        if told_time is not None and not _is_at(run.stamps, told_time):
            raise BigDMDError(
                f"{step.name} is not at the time {told_time:.12g}, which its name or header gave when the series was "
                "opened. Rename it for the time that it holds, or open the series again."
            )
        if _digest(run) != self.digest:
            (run,) = series.runs(catalogue, series.runs(series.first.read(), None)[0])
        states = with_holes(run.states) if self.shows_holes else run.states
        return states.load().astype(self.dtype, copy=False)


class _Unparsed(MayBeFlagged):
    """One snapshot, parsed whenever it is read."""

    costly = True

    def __init__(self, parsing: _Parsing, step: Step, told_time: float | None) -> None:
        self.parsing, self.step, self.told_time = parsing, step, told_time
        self.shape, self.dtype = parsing.shape, parsing.dtype
        self.flag_note = parsing.flag_note

    def with_holes(self) -> Matrix:
        return _Unparsed(dataclasses.replace(self.parsing, shows_holes=True), self.step, self.told_time)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self.parsing.values(self.step, self.told_time)[rows, columns]

    def cuts(self, axis: int) -> np.ndarray | None:
        return np.array([0, self.shape[axis]])

    @property
    def overhead(self) -> int:
        return self.parsing.needed_bytes
