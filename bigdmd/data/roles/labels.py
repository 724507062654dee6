"""From labelled arrays to variables, coordinates and stamps. Files and memory both come through here."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from bigdmd.data.layout import Coordinate, Variable, descriptive
from bigdmd.data.time.stamps import Stamps, can_only_name_time
from bigdmd.data.trajectory import Signal, Trajectory, common_stamps, numbered, plain_variable
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Entry
from bigdmd.formats.lazy_arrays import View
from bigdmd.linalg.arrays.conversion import as_array, as_matrix
from bigdmd.linalg.arrays.fields import Box, plain_values
from bigdmd.linalg.arrays.guarding import is_dask
from bigdmd.linalg.matrix import Matrix
from bigdmd.names import could_be_temperature, hints_at_time, is_position_name, is_time_name
from bigdmd.store.archive import own_states_behind


def _holds_dates(entry: Entry) -> bool:
    if entry.array.dtype.kind == "O" and entry.size and len(entry.shape) <= 1:
        return hasattr(entry.values().flat[0], "year")
    return entry.array.dtype.kind in "Mm" or " since " in str(entry.attrs.get("units"))


def _suggests_time(name: str, entry: Entry) -> bool:
    """Whether a coordinate's name, CF attributes or dates suggest that it is a time."""
    marked = entry.attrs.get("axis") == "T" or entry.attrs.get("standard_name") == "time"
    return marked or _holds_dates(entry) or hints_at_time(name)


def could_be_time(name: str, entry: Entry, *, strict: bool = False) -> bool:
    """Whether a vector is clearly a time, or could be one with uneven steps."""
    return is_clearly_time(name, entry, strict=strict) or _could_be_uneven_time(name, entry)


def _could_be_uneven_time(name: str, entry: Entry) -> bool:
    """Whether a vector is named like a time and rises, and is no temperature, field or time series."""
    if entry.problem or len(entry.long_axes) != 1 or not hints_at_time(name):
        return False
    if name == "T" or (could_be_temperature(name) and not is_time_name(name)):
        return False
    if any(dim in ("point", "cell") or is_position_name(dim) for dim in entry.dims or ()):
        return False
    if any(key != name and each.dims and _suggests_time(key, each) for key, each in entry.coordinates.items()):
        return False
    return Stamps.of(entry, name).rises


def is_clearly_time(name: str, entry: Entry, *, strict: bool = False) -> bool:
    """Whether a vector's name leaves no doubt that it is the time, or hints at it while the values rise evenly.

    A capital T only hints. With `strict`, so does every name.
    """
    if entry.problem or len(entry.long_axes) > 1 or not entry.size or not hints_at_time(name):
        return False
    if can_only_name_time(name) and not strict:
        return True
    return name != "T" if entry.size == 1 else Stamps.of(entry, name).rises_steadily


def time_dimension(entry: Entry) -> str | None:
    """The one dimension that is named like time, or else whose coordinates say that it is."""
    dims = entry.dims or ()
    vectors = {name: each for name, each in entry.coordinates.items() if _is_vector(each)}
    timely = [(name, dim) for name, each in vectors.items() if _suggests_time(name, each) for dim in each.dims or ()]
    tiers = (
        [dim for dim in dims if is_time_name(dim)],
        [dim for name, dim in timely if name == dim],
        [dim for dim in dims if hints_at_time(dim)],
        list({dim for name, dim in timely if name != "T"}),
    )
    return next((found[0] for found in tiers if len(found) == 1), None)


def _is_vector(entry: Entry) -> bool:
    return entry.dims is not None and len(entry.dims) == 1


def with_times_attached(entries: Mapping[str, Entry], folder_of: Any, name_of: Any) -> dict[str, Entry]:
    """The entries, with each variable that holds the times of a dimension made a coordinate of the others.

    This is only for dimensions that have no time coordinate yet.
    """
    result = dict(entries)
    hinted = [path for path, each in entries.items() if not each.auxiliary and _is_vector(each)]
    hinted = [path for path in hinted if hints_at_time(name_of(path)) and name_of(path) != "T"]
    # The clear ones go first. An uneven one then finds that its dimension has times, and stays a variable.
    for is_time, path in itertools.product((is_clearly_time, could_be_time), hinted):
        name, times = name_of(path), result[path]
        assert times.dims is not None
        (dim,) = times.dims
        indexed = dim in times.coordinates and _suggests_time(dim, times.coordinates[dim])
        strict = times.is_numeric and times.size > 1 and name != "time"
        if times.auxiliary or indexed or not is_time(name, times, strict=strict):
            continue
        for other, entry in result.items():
            if dim in (entry.dims or ()) and folder_of(other) == folder_of(path) and other != path:
                result[other] = dataclasses.replace(entry, coordinates={**entry.coordinates, name: times})
        result[path] = dataclasses.replace(times, auxiliary=True)
    return result


def axis_named(entry: Entry, given: int | str, argument: str, name: str) -> int:
    """The index of the axis that the user gave as `argument`: by number, by dimension or by coordinate."""
    if isinstance(given, str) and given in (entry.dims or ()):
        return (entry.dims or ()).index(given)
    if isinstance(given, str) and given in entry.coordinates and _is_vector(entry.coordinates[given]):
        return (entry.dims or ()).index((entry.coordinates[given].dims or ())[0])
    count = len(entry.shape)
    if isinstance(given, bool) or not isinstance(given, int | np.integer) or not -count <= given < count:
        raise BigDMDError(
            f"{argument}={given!r} is not an axis of {name}, which has {list(entry.dims or ()) or entry.shape}."
        )
    return int(given) % count


def stamps_of(entry: Entry, axis: int | None) -> Stamps | None:
    """The stamps along an axis of an entry. If `axis` is None, the entry is one snapshot and this is its time."""
    if axis is None:
        scalars = {name: Entry(value) for name, value in entry.context.items() if value.size == 1 and name != "T"}
        found = {name: each for name, each in scalars.items() if hints_at_time(name)}
        found |= {
            name: each for name, each in entry.coordinates.items() if each.dims == () and _suggests_time(name, each)
        }
        best = max(found, key=lambda name: (name in entry.coordinates, is_time_name(name)), default=None)
        return None if best is None else Stamps.of(found[best], best)
    if entry.dims is None:
        return None
    dim = entry.dims[axis]
    along = {name: each for name, each in entry.coordinates.items() if each.dims == (dim,)}
    along = {name: each for name, each in along.items() if name == dim or (name != "T" and _suggests_time(name, each))}

    def merit(name: str) -> tuple[bool, ...]:
        return _suggests_time(name, along[name]), name == dim, is_time_name(name), _holds_dates(along[name])

    best = max(along, key=merit, default=None)
    if best is None:
        return None
    stamps = Stamps.of(along[best], dim if is_time_name(dim) else best)
    return stamps if best == dim else stamps.noted_if_doubtful()


class _OneSnapshot(View):
    """An array with a time axis of length one added at the end."""

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        self.shape, self.chunks = (*self.shape, 1), (*(self.chunks or self.shape), 1)

    def __getitem__(self, box: Box) -> np.ndarray:
        return plain_values(self.source[box[:-1]])[..., None]


def matrix_of(entry: Entry, axis: int | None, name: str) -> Matrix:
    """An entry as a matrix with a column for each index along `axis`, or as one column if that is None."""
    array = as_array(entry.array, name)
    if 0 in array.shape:
        raise BigDMDError(f"{name} must hold snapshots, but it is empty: its shape is {array.shape}.")
    if axis is not None:
        return own_states_behind(array, axis) or as_matrix(array, axis)
    if type(array) is np.ndarray and array.flags.c_contiguous:
        return as_matrix(array.reshape(-1, 1))
    return as_matrix(array[..., None] if is_dask(array) or isinstance(array, np.ndarray) else _OneSnapshot(array))


def _variable_of(name: str, entry: Entry, axis: int | None) -> tuple[Variable, dict[str, Coordinate]]:
    shape = tuple(size for index, size in enumerate(entry.shape) if index != axis)
    if entry.dims is None:
        return dataclasses.replace(plain_variable(name, shape), attrs=descriptive(entry.attrs)), {}
    dims = tuple(dim for index, dim in enumerate(entry.dims) if index != axis)
    coordinates = {
        key: Coordinate(each.dims, each.values(), descriptive(each.attrs))
        for key, each in entry.coordinates.items()
        if each.dims is not None and set(each.dims) <= set(dims) and (each.dims or not is_time_name(key))
    }
    return Variable(name, shape, dims, descriptive(entry.attrs)), coordinates


def add_variable(run: Trajectory, variable: Variable, coordinates: dict[str, Coordinate]) -> None:
    """Add a variable to a run. A dimension with other points than in an earlier variable is renamed."""
    clashing = {
        name
        for name, own in coordinates.items()
        if own.dims and name in run.coordinates and not own.equals(run.coordinates[name])
    }
    clashing |= {dim for name in clashing for dim in coordinates[name].dims}
    for dim, size in zip(variable.dims, variable.shape, strict=True):
        earlier = next((each for each in run.variables if dim in each.dims), None)
        if earlier is not None and earlier.shape[earlier.dims.index(dim)] != size:
            clashing.add(dim)

    def renamed(name: str) -> str:
        return f"{name}_{variable.name}" if name in clashing else name

    run.variables.append(dataclasses.replace(variable, dims=tuple(map(renamed, variable.dims))))
    for name, own in coordinates.items():
        moved = clashing.intersection(own.dims)
        key = f"{name}_{variable.name}" if moved else name
        run.coordinates[key] = dataclasses.replace(own, dims=tuple(map(renamed, own.dims)))


def trajectory_of(states: Mapping[str, tuple[Entry, int | None]]) -> Trajectory:
    """A run from each variable's array and its time axis, which is None in an array that is one snapshot."""
    run = Trajectory([], [])
    for name, (entry, axis) in states.items():
        run.blocks.append(matrix_of(entry, axis, name))
        add_variable(run, *_variable_of(name, entry, axis))
        run.maskable |= entry.maskable
        if entry.dims is not None and axis is not None:
            run.time_name = entry.dims[axis]
    if len({block.shape[1] for block in run.blocks}) > 1:
        lengths = ", ".join(f"{name} has {block.shape[1]}" for name, block in zip(states, run.blocks, strict=True))
        raise BigDMDError(f"The variables differ in their number of snapshots: {lengths}.")
    run.stamps = common_stamps({name: stamps_of(*state) for name, state in states.items()})
    return run


def signal_of(entry: Entry, axis: int | None, name: str) -> Signal:
    """An entry as an input or output with time along `axis`. A text coordinate names its rows, if it has one."""
    matrix, names = matrix_of(entry, axis, name), None
    others = [dim for index, dim in enumerate(entry.dims or ()) if index != axis]
    if len(others) == 1 and others[0] in entry.coordinates:
        labels = entry.coordinates[others[0]].values().tolist()
        names = labels if all(isinstance(label, str) for label in labels) and len(set(labels)) == len(labels) else None
    return Signal(matrix, names or numbered(name, matrix.shape[0]), None if axis is None else stamps_of(entry, axis))
