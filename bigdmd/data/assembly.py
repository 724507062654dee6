"""Lining up users' arrays as one record."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.data.clock import Clock, clock_from_stamps, clock_of_trajectories
from bigdmd.data.layout import Coordinate, Layout, Variable, abridge, descriptive
from bigdmd.data.record import Record, Segment, padded
from bigdmd.errors import BigDMDError
from bigdmd.linalg.arrays import as_array, as_matrix, in_memory
from bigdmd.linalg.blocks import BLOCK_BYTES, read_ahead, split
from bigdmd.linalg.dask_arrays import DaskField, dense_chunks, is_dask, zarr_behind
from bigdmd.linalg.fields import local_root
from bigdmd.linalg.matrix import Filled, Matrix, join
from bigdmd.linalg.svd import precision_of
from bigdmd.names import is_time_name
from bigdmd.runtime import cluster
from bigdmd.runtime.folder import Folder
from bigdmd.store.archive import Archive


@dataclass
class Signal:
    """Inputs or outputs: one row for each name."""

    matrix: Matrix
    names: list[str]


@dataclass
class Trajectory:
    """One run, understood but not yet checked. With `maskable`, NaN marks points outside the domain."""

    variables: list[Variable]
    blocks: list[Matrix]
    clock: Clock
    coordinates: dict[str, Coordinate] = field(default_factory=dict)
    inputs: Signal | None = None
    outputs: Signal | None = None
    maskable: bool = False
    paired: bool = False

    @property
    def snapshots(self) -> int:
        return self.blocks[0].shape[1]

    @property
    def states(self) -> Matrix:
        if len({block.shape[1] for block in self.blocks}) > 1:
            pairs = zip(self.variables, self.blocks, strict=True)
            lengths = ", ".join(f"{variable.name} has {block.shape[1]}" for variable, block in pairs)
            raise BigDMDError(f"The variables differ in their number of snapshots: {lengths}.")
        return join(self.blocks, 0)


def is_temperature(name: str | None, values: Callable[[], np.ndarray]) -> bool:
    """A capital T is a time only if it rises in even steps."""
    if name != "T":
        return False
    try:
        return not clock_from_stamps(values(), name).known
    except BigDMDError:
        return True


def plain_variable(name: str, shape: tuple[int, ...]) -> Variable:
    stem = "state" if name == "states" else f"{name}_dim"
    return Variable(name, shape, (stem,) if len(shape) == 1 else tuple(f"{stem}_{i}" for i in range(len(shape))))


def numbered(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else [f"{stem}{index}" for index in range(count)]


def is_labelled(array: Any) -> bool:
    return hasattr(array, "dims") and hasattr(array, "coords")


def holds_dates(values: Any) -> bool:
    if values.dtype.kind == "O" and values.size:
        return hasattr(np.asarray(values).flat[0], "year")
    return bool(values.dtype.kind in "Mm")


def time_dimension(array: Any) -> str | None:
    """The one dimension of an xarray that is named like time, or else holds dates."""
    named = [dim for dim in array.dims if is_time_name(str(dim))]
    dated = [dim for dim in array.dims if dim in array.coords and holds_dates(array.coords[dim])]
    return next((found[0] for found in (named, dated) if len(found) == 1), None)


def axis_of(array: Any, time_axis: int | str | None, name: str) -> int:
    dims = list(array.dims) if is_labelled(array) else []
    if time_axis is None and dims:
        time_axis = time_dimension(array)
    if isinstance(time_axis, str) and time_axis in dims:
        return dims.index(time_axis)
    count = len(array.shape)
    axis = -1 if time_axis is None else time_axis
    if isinstance(axis, bool) or not isinstance(axis, int | np.integer) or not -count <= axis < count:
        raise BigDMDError(f"time_axis={time_axis!r} is not an axis of {name}, which has {dims or array.shape}.")
    return int(axis) % count


def labelled_variable(name: str, array: Any, axis: int | None) -> tuple[Variable, dict[str, Coordinate]]:
    time = None if axis is None else array.dims[axis]
    dims = tuple(str(dim) for dim in array.dims if dim != time)
    shape = tuple(size for index, size in enumerate(array.shape) if index != axis)
    coordinates = {
        str(key): Coordinate(tuple(map(str, value.dims)), np.asarray(in_memory(value)), descriptive(value.attrs))
        for key, value in array.coords.items()
        if time not in value.dims and (value.dims or not is_time_name(str(key)))
    }
    return Variable(name, shape, dims, descriptive(array.attrs)), coordinates


def from_arrays(states: Any, inputs: Any, outputs: Any, dt: float | None, time_axis: int | str | None) -> Trajectory:
    named = states if isinstance(states, Mapping) else {getattr(states, "name", None): states}
    if not isinstance(states, Mapping) and not (is_labelled(states) and states.name):
        named = {"states": states}
    run = Trajectory([], [], Clock(dt or 1.0, known=dt is not None))
    for key, given in named.items():
        name = str(key)
        array = as_array(given, name)
        if not len(array.shape) or 0 in array.shape:
            raise BigDMDError(f"{name} must hold snapshots, but its shape is {array.shape}.")
        axis = axis_of(given if is_labelled(given) else array, time_axis, name)
        variable = plain_variable(name, tuple(size for index, size in enumerate(array.shape) if index != axis))
        if is_labelled(given):
            variable, coordinates = labelled_variable(name, given, axis)
            run.coordinates |= coordinates
            time = given.dims[axis]
            run.clock = dataclasses.replace(run.clock, name=str(time))
            if time in given.coords:
                stamps = given.coords[time]
                run.clock = clock_from_stamps(stamps.values, str(time), {**stamps.encoding, **stamps.attrs}, dt)
        run.maskable |= is_labelled(given) or np.ma.isMaskedArray(getattr(array, "_meta", array))
        run.variables.append(variable)
        run.blocks.append(_own_states(array, axis) or as_matrix(array, axis))
    if not run.variables:
        raise BigDMDError("states holds no variable.")
    run.inputs = signal_from(inputs, "inputs", run.snapshots, time_axis == 0)
    run.outputs = signal_from(outputs, "outputs", run.snapshots, time_axis == 0)
    return run


def _own_states(array: Any, axis: int) -> Matrix | None:
    """If this is `from_zarr` of the states in a local store of ours: those, through our own faster reader."""
    source = zarr_behind(array) if is_dask(array) and axis == 1 else None
    if source is None or (root := local_root(source.store)) is None:
        return None
    folder = Folder(os.path.join(root, source.path))
    with contextlib.suppress(BigDMDError, KeyError):
        archive = Archive(folder.parent, "snapshots")
        if os.path.basename(folder.path) == "states" and not archive.is_foreign("states"):
            return tiles if (tiles := archive.tiles("states")).shape == array.shape else None
    return None


def signal_from(given: Any, role: str, snapshots: int, time_first: bool, stem: str = "") -> Signal | None:
    """With `time_first`, an array that fits only that way round is taken that way."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        parts = [signal_from(value, role, snapshots, time_first, str(key)) for key, value in given.items()]
        return stack_signals([part for part in parts if part is not None], role)
    stem = stem or ("u" if role == "inputs" else "y")
    array = as_array(given, role)
    if len(array.shape) not in (1, 2):
        raise BigDMDError(f"{role} must be 1-D, or 2-D with one row for each, but the shape is {array.shape}.")
    axis = -1
    if is_labelled(given):
        axis, stem = axis_of(given, None, role), str(given.name or stem)
    elif time_first and array.shape[0] in (snapshots - 1, snapshots):
        axis = 0 if array.shape[-1] not in (snapshots - 1, snapshots) else -1
    matrix = as_matrix(array, axis)
    return Signal(matrix, numbered(stem, matrix.shape[0])) if matrix.shape[0] else None


def stack_signals(parts: Sequence[Signal], role: str) -> Signal | None:
    if len({part.matrix.shape[1] for part in parts}) > 1:
        lengths = ", ".join(f"{part.names[0]} has {part.matrix.shape[1]}" for part in parts)
        raise BigDMDError(f"The {role} differ in length: {lengths}. Give each one value for each snapshot.")
    names = [name for part in parts for name in part.names]
    return Signal(join([part.matrix for part in parts], 0), names) if parts else None


def is_several(states: Any) -> bool:
    """A list of arrays is several trajectories; nested lists of numbers are one array."""
    if not isinstance(states, list | tuple):
        return False
    if not states:
        raise BigDMDError("states is an empty list. Give at least one trajectory.")
    return all(hasattr(each, "shape") or isinstance(each, Mapping) for each in states) and not np.isscalar(states[0])


def trajectories_from(states: Any, inputs: Any, outputs: Any, dt: Any, time_axis: Any) -> list[Trajectory]:
    dt = None if dt is None else checks.positive("dt", dt)
    if not is_several(states):
        return [from_arrays(states, inputs, outputs, dt, time_axis)]
    signals = []
    for role, given in (("inputs", inputs), ("outputs", outputs)):
        if given is not None and (not isinstance(given, list | tuple) or len(given) != len(states)):
            raise BigDMDError(f"There are {len(states)} trajectories of states, so {role} must be a list of as many.")
        signals.append([None] * len(states) if given is None else given)
    return [from_arrays(x, u, y, dt, time_axis) for x, u, y in zip(states, *signals, strict=True)]


def assemble(runs: Sequence[Trajectory]) -> Record:
    return with_gaps_found(line_up(runs), runs[0].blocks if runs[0].maskable else [])


def line_up(runs: Sequence[Trajectory]) -> Record:
    """It reads nothing, so it masks no points yet."""
    first = runs[0]
    states: list[Matrix] = []
    inputs: list[Matrix] = []
    outputs: list[Matrix] = []
    segments = []
    for index, run in enumerate(runs):
        where = f" in trajectory {index}" if len(runs) > 1 else ""
        check_alike(first, run, f"Trajectory {index}", "trajectory 0")
        states.append(run.states)
        columns = states[-1].shape[1]
        steps = columns // 2 if run.paired else columns - 1
        given = []
        for role, signal, found in (("inputs", run.inputs, inputs), ("outputs", run.outputs, outputs)):
            matrix = Filled((0, steps), 0) if signal is None else signal.matrix
            _check_length(role, matrix, steps, run.paired, where)
            found.append(padded(matrix, columns))
            given.append(matrix.shape[1] > steps)
        segments.append(Segment(steps, run.paired, *given))
    layout = Layout(
        tuple(first.variables),
        clock_of_trajectories([run.clock for run in runs]),
        first.coordinates,
        None,
        *(tuple(signal.names) if signal else () for signal in (first.inputs, first.outputs)),
    )
    precision = max(precision_of(block.dtype) for run in runs for block in run.blocks)
    return Record(join(states, 1), join(inputs, 1), join(outputs, 1), tuple(segments), layout, precision)


def check_alike(first: Trajectory, run: Trajectory, this: str, that: str) -> None:
    def signature(run: Trajectory) -> list[str]:
        named = len(run.variables) > 1
        shapes = abridge(f"{variable.name * named} {variable.shape}".strip() for variable in run.variables)
        counts = (len(signal.names) if signal else 0 for signal in (run.inputs, run.outputs))
        return [f"states of shape {shapes}", *map("{} {}".format, counts, ("inputs", "outputs"))]

    for expected, found in zip(signature(first), signature(run), strict=True):
        if found != expected:
            raise BigDMDError(f"{this} has {found}, but {that} has {expected}. They may differ only in length.")


def _check_length(role: str, matrix: Matrix, steps: int, paired: bool, where: str) -> None:
    allowed = (steps,) if paired else (steps, steps + 1)
    if matrix.shape[1] not in allowed:
        have = f"{steps} pairs" if paired else f"{steps + 1} snapshots"
        remedy = "Transpose it, so that time is last." if matrix.shape[0] in allowed else "Trim one to fit the other."
        raise BigDMDError(
            f"The {role} have {matrix.shape[1]} time steps{where}, but the states have {have}, "
            f"which takes {' or '.join(map(str, allowed))}. {remedy}"
        )


def with_gaps_found(record: Record, blocks: Sequence[Matrix], client: Any = None) -> Record:
    """Mask the points that the blocks of the first snapshot lack. That all lack them is checked as those are read."""
    if not any(block.dtype.kind in "fc" for block in blocks):
        return record
    missing = np.concatenate([_gaps_in(block, client) for block in blocks])
    if missing.all():
        raise BigDMDError("Every point of snapshot 0 is missing (NaN). Leave that snapshot out.")
    return record.replace(layout=dataclasses.replace(record.layout, missing=missing)) if missing.any() else record


def _gaps_in(block: Matrix, client: Any) -> np.ndarray:
    if isinstance(block, DaskField) and (client := client or cluster.current_client()) and block.picklable:
        first = dense_chunks(block.array[(slice(None),) * block.column_axis + (0,)])
        return np.ravel(cluster.compute(np.isnan(first), client))
    boxes = [(rows, slice(0, 1)) for rows in split(block, 0, BLOCK_BYTES // 16)]
    return np.concatenate([np.isnan(column[:, 0]) for column in read_ahead(block, boxes)])
