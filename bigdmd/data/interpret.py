"""Giving a file's arrays their roles: states, inputs, outputs and time."""

from __future__ import annotations

import dataclasses
import posixpath
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigdmd.data import selectors
from bigdmd.data.assembly import (
    Signal,
    Trajectory,
    axis_of,
    is_temperature,
    is_time_name,
    labelled_variable,
    numbered,
    plain_variable,
    stack_signals,
    time_dimension,
)
from bigdmd.data.clock import Clock
from bigdmd.data.layout import Coordinate, Variable, descriptive
from bigdmd.data.selectors import Selector
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Entry
from bigdmd.linalg.arrays import as_array
from bigdmd.linalg.fields import Field
from bigdmd.linalg.matrix import Matrix, Selection, join


@dataclass(frozen=True)
class Roles:
    """What the user named. If `single`, each array is one snapshot and has no time axis."""

    states: Any = None
    inputs: Any = None
    outputs: Any = None
    time: Any = None
    time_axis: int | str | None = None
    single: bool = False


@dataclass
class Stamps:
    values: np.ndarray
    name: str
    attrs: dict[str, Any] = field(default_factory=dict)


@dataclass
class Piece:
    """Part or all of a trajectory. `guess` says so if nothing in the file told which axis is time."""

    run: Trajectory
    stamps: Stamps | None = None
    notes: list[str] = field(default_factory=list)
    guess: str | None = None


def pick_rows(matrix: Matrix, rows: list[int]) -> Matrix:
    if rows == list(range(rows[0], rows[-1] + 1)):
        return matrix[rows[0] : rows[-1] + 1, :]
    if all(np.diff(rows) > 0):
        return Selection(matrix.T, [slice(row, row + 1) for row in rows]).T
    return join([matrix[row : row + 1, :] for row in rows], 0)


def usable(catalogue: Catalogue, path: str) -> Entry:
    entry = catalogue.entries[path]
    if entry.problem:
        raise BigDMDError(f"{path!r} in {catalogue.path} {entry.problem}.")
    return entry


class _OneSnapshot:
    """An array with a time axis of length one added at the end."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype = array, (*array.shape, 1), array.dtype
        self.chunks = (*(getattr(array, "chunks", None) or array.shape), 1)
        self.portable, self.held_bytes = getattr(array, "portable", False), getattr(array, "held_bytes", 0)
        self.remote = getattr(array, "remote", False)

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        return np.asarray(self.array[box[:-1]])[..., None]


def matrix_of(entry: Entry, axis: int | None, name: str) -> Matrix:
    array = as_array(entry.array, repr(name))
    if 0 in array.shape:
        raise BigDMDError(f"{name!r} is empty: its shape is {array.shape}.")
    return Field(_OneSnapshot(array), len(array.shape)) if axis is None else Field(array, axis)


def signal_of(entry: Entry, name: str, snapshots: int | None, selector: Selector, time_first: bool) -> Signal:
    """`snapshots` is None where the whole entry belongs to one snapshot."""
    axis = None
    if snapshots is not None and entry.shape:
        fitting = [axis for axis, size in enumerate(entry.shape) if size in (snapshots, snapshots - 1)]
        axis = (fitting or entry.long_axes or [0])[0 if time_first else -1]
        if entry.labelled is not None and (dimension := time_dimension(entry.labelled)):
            axis = entry.labelled.dims.index(dimension)
    return rows_as_signal(matrix_of(entry, axis, name), name, selector)


def rows_as_signal(matrix: Matrix, name: str, selector: Selector) -> Signal:
    if selector.indices is None:
        return Signal(matrix, numbered(name, matrix.shape[0]))
    rows = selector.pick(matrix.shape[0], f"rows in {name}")
    return Signal(pick_rows(matrix, rows), [f"{name}[{row}]" for row in rows])


class Interpreter:
    """Reads the roles in a file of named arrays."""

    def __init__(self, catalogue: Catalogue, roles: Roles) -> None:
        self.catalogue, self.roles = catalogue, roles
        self.named = {
            role: [] if given is None else selectors.parse(given, list(catalogue.entries))
            for role, given in (("inputs", roles.inputs), ("outputs", roles.outputs), ("time", roles.time))
        }

    def pieces(self) -> list[Piece]:
        catalogue = self.catalogue
        chosen = selectors.parse(self.roles.states, list(catalogue.entries)) if self.roles.states is not None else []
        chosen = chosen or [Selector("", None, None)]
        found = [selectors.find(catalogue, each.name) if each.name else self._only_candidate() for each in chosen]
        if len(set(map(len, found))) > 1:
            raise BigDMDError("The state variables differ in their number of trajectories. Name matching ones.")
        groups = enumerate(zip(*found, strict=True))
        return [self._piece(list(zip(chosen, paths, strict=True)), index, len(found[0])) for index, paths in groups]

    def _only_candidate(self) -> list[str]:
        entries = self.catalogue.entries
        taken = {each.name for named in self.named.values() for each in named if each.indices is None}
        free = {
            path: entry
            for path, entry in entries.items()
            if not {path, selectors.family(path), posixpath.basename(path)} & taken
            and not (is_time_name(posixpath.basename(path)) and len(entry.long_axes) <= 1)
            and not entry.attrs.get("is_coordinate")
            and (entry.array.dtype.kind in "biufc" or entry.problem)
        }
        tiers = (
            [path for path, entry in free.items() if entry.labelled is not None and time_dimension(entry.labelled)],
            *([path for path, entry in free.items() if len(entry.long_axes) >= least] for least in (2, 1, 0)),
        )
        candidates = next(filter(None, tiers), [])
        if len(set(map(selectors.family, candidates))) == 1:
            return selectors.natural_order(candidates)
        if not candidates:
            raise BigDMDError(f"{self.catalogue.path} holds no array of numbers that could be the states.")
        raise BigDMDError(
            f"{self.catalogue.path} has several variables that could be the states: "
            f"{selectors.listing(self.catalogue, candidates)}. Name one or more with states= (--states)."
        )

    def _companion(self, name: str, beside: str, index: int, count: int) -> str:
        """The entry that goes with one trajectory: its sibling if there is one, else the same in order."""
        siblings = [path for path in self.catalogue.entries if posixpath.dirname(path) == posixpath.dirname(beside)]
        found = selectors.matching(posixpath.join(posixpath.dirname(beside), name), siblings)
        if len(found) == 1:
            return found[0]
        found = selectors.find(self.catalogue, name)
        if len(found) not in (1, count):
            raise BigDMDError(f"{name!r} stands for {len(found)} arrays, but the states for {count}. They must agree.")
        return found[index % len(found)]

    def _time(self, beside: str, index: int, count: int) -> str | None:
        if self.named["time"]:
            name = self.named["time"][0].name
            return name and self._companion(name, beside, index, count)
        entry = self.catalogue.entries[beside]
        lengths = {1} if self.roles.single else set(entry.shape)
        candidates = [
            path
            for path, other in self.catalogue.entries.items()
            if is_time_name(posixpath.basename(selectors.family(path)))
            and len(other.long_axes) <= 1
            and np.prod(other.shape) in lengths
            and not is_temperature(posixpath.basename(path), other.values)
            and (posixpath.dirname(path) in (posixpath.dirname(beside), "") or path.endswith(f"/{index}"))
        ]
        if entry.labelled is not None and not self.roles.single:
            axis = self.roles.time_axis
            dimension = (
                time_dimension(entry.labelled)
                if axis is None
                else entry.labelled.dims[axis_of(entry.labelled, axis, beside)]
            )
            own = posixpath.join(posixpath.dirname(beside), str(dimension))
            candidates = [own] if own in self.catalogue.entries else candidates
        deepest = [path for path in candidates if path.count("/") == max(each.count("/") for each in candidates)]
        if len(deepest) > 1:
            raise BigDMDError(
                f"The time could be {selectors.listing(self.catalogue, deepest)}. Name it with time= (--time)."
            )
        return deepest[0] if deepest else None

    def _axis(self, path: str, piece: Piece, known_length: int | None) -> int | None:
        entry, given = self.catalogue.entries[path], self.roles.time_axis
        if self.roles.single or not entry.shape:
            return None
        if entry.labelled is not None and (given is not None or time_dimension(entry.labelled)):
            return axis_of(entry.labelled, given, repr(path))
        if given is not None:
            return entry.long_axes[0] if len(entry.long_axes) == 1 else axis_of(entry.array, given, repr(path))
        fitting = [axis for axis, size in enumerate(entry.shape) if size == known_length]
        dims = getattr(entry.labelled, "dims", range(len(entry.shape)))
        choices = ", ".join(f"{dim} ({size:,} long)" for dim, size in zip(dims, entry.shape, strict=True))
        flag = "time_axis= (--time-axis)"
        if known_length is not None and not fitting:
            raise BigDMDError(f"There are {known_length:,} times, but no axis of {path!r} is that long: {choices}.")
        if len(fitting) == 1:
            return fitting[0]
        if fitting or entry.labelled is not None or entry.shape[0] == entry.shape[-1] != np.prod(entry.shape):
            piece.guess = f"Time in {path!r} could be any of the axes {choices}. Say which with {flag}."
            raise AmbiguousAxis(piece.guess)
        axis = (entry.long_axes or [0])[-1]
        piece.guess = f"Time is taken to be the last axis of {path!r}, out of {choices}. If it is not, set {flag}."
        return axis

    def _length_of_signals(self, beside: str, index: int, count: int) -> int | None:
        """The number of snapshots, if only one axis of the states fits the first input or output."""
        for selector in self.named["inputs"] + self.named["outputs"]:
            if selector.indices is None and selector.name:
                sizes = self.catalogue.entries[self._companion(selector.name, beside, index, count)].shape
                shape = self.catalogue.entries[beside].shape
                fitting = {size for size in shape if size > 2 and {size, size - 1} & {max(sizes, default=0)}}
                return fitting.pop() if len(fitting) == 1 else None
        return None

    def _piece(self, states: list[tuple[Selector, str]], index: int, count: int) -> Piece:
        catalogue, first = self.catalogue, states[0][1]
        piece = Piece(Trajectory([], [], Clock(known=False), maskable=usable(catalogue, first).maskable))
        run, known_length = piece.run, self._length_of_signals(first, index, count)
        if time := self._time(first, index, count):
            entry = usable(catalogue, time)
            if len(entry.long_axes) > 1 and self.named["time"][0].indices is None:
                raise BigDMDError(f"The time {time!r} must be a vector, but its shape is {entry.shape}.")
            if len(entry.long_axes) <= 1:
                piece.stamps = Stamps(entry.values().ravel(), posixpath.basename(selectors.family(time)), entry.attrs)
                known_length = len(piece.stamps.values)
        axis, wholes = None, []
        for selector, path in states:
            entry, name = usable(catalogue, path), posixpath.basename(selectors.family(path))
            axis = self._axis(path, piece, known_length)
            wholes.append(matrix := matrix_of(entry, axis, path))
            known_length = matrix.shape[1]
            variable = self._variable(name, entry, axis, run)
            if selector.indices is not None:
                matrix = pick_rows(matrix, selector.pick(matrix.shape[0], f"rows in {path}"))
                variable = plain_variable(name, (matrix.shape[0],))
            if any(name == other.name for other in run.variables):
                variable = dataclasses.replace(variable, name=(selector.text or path).replace("/", "_"))
            run.variables.append(variable)
            run.blocks.append(matrix)
        signals = {}
        for role, named in self.named.items():
            parts = []
            for selector in named:
                path = self._companion(selector.name, first, index, count) if selector.name else first
                if path == first:
                    parts.append(rows_as_signal(wholes[0], run.variables[0].name, selector))
                elif role != "time" or piece.stamps is None:
                    name, snapshots = (
                        posixpath.basename(selectors.family(path)),
                        None if axis is None else known_length,
                    )
                    parts.append(signal_of(usable(catalogue, path), name, snapshots, selector, axis == 0))
            signals[role] = stack_signals(parts, role)
        run.inputs, run.outputs = signals["inputs"], signals["outputs"]
        if (times := signals["time"]) is not None:
            piece.stamps = Stamps(times.matrix[:1, :].load()[0], "time")
        if piece.stamps is None:
            self._step_from_scalar(first, piece)
        self._spatial_coordinates(first, run)
        return piece

    @staticmethod
    def _variable(name: str, entry: Entry, axis: int | None, run: Trajectory) -> Variable:
        if entry.labelled is not None:
            variable, coordinates = labelled_variable(name, entry.labelled, axis)
            run.coordinates |= coordinates
            return variable
        shape = tuple(size for index, size in enumerate(entry.shape) if index != axis)
        shape = tuple(size for size in shape if size != 1) if len(entry.shape) == 2 else shape
        return dataclasses.replace(plain_variable(name, shape), attrs=descriptive(entry.attrs))

    def _step_from_scalar(self, beside: str, piece: Piece) -> None:
        for path in (posixpath.join(posixpath.dirname(beside), "dt"), "dt"):
            entry = self.catalogue.entries.get(path)
            if entry and not entry.long_axes and entry.array.dtype.kind in "iuf" and 0 < entry.values().item() < np.inf:
                piece.run.clock = Clock(float(entry.values().item()))
                return

    def _spatial_coordinates(self, beside: str, run: Trajectory) -> None:
        """A vector named like a position, and as long as a 1-D field, is that field's coordinate."""
        used = {each.name for named in self.named.values() for each in named} | {v.name for v in run.variables}
        for name in sorted({"x", "space", "grid"} - used):
            entry = self.catalogue.entries.get(posixpath.join(posixpath.dirname(beside), name))
            if entry is None or entry.labelled is not None or entry.problem or len(entry.long_axes) != 1:
                continue
            fitting = [index for index, each in enumerate(run.variables) if each.shape == (max(entry.shape),)]
            if fitting and not run.coordinates and np.all(np.diff(values := entry.values().ravel().real) > 0):
                run.coordinates[name] = Coordinate((name,), values)
                for index in fitting:
                    run.variables[index] = dataclasses.replace(run.variables[index], dims=(name,))


class AmbiguousAxis(BigDMDError):
    """Nothing says which axis is time, and no convention settles it."""
