"""Arrays that hold several runs: along an axis of their own, or end to end with a label for each snapshot."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.data.roles.labels import axis_named, time_dimension
from bigdmd.data.roles.named_parameters import varies
from bigdmd.data.trajectory import Roles
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Entry
from bigdmd.formats.lazy_arrays import View
from bigdmd.linalg.arrays.fields import Box, plain_values
from bigdmd.linalg.arrays.guarding import is_dask
from bigdmd.linalg.matrix import length, spans_between
from bigdmd.names import is_run_name

Place = int | slice
# The CF conventions' name for the time since a forecast began.
_LEAD_TIME = "forecast_period"


class _Part(View):
    """A lazy array at one index, or one slice, of an axis."""

    def __init__(self, source: Any, axis: int, place: Place) -> None:
        super().__init__(source)
        self.axis, self.place = axis, place
        kept = [length(place)] if isinstance(place, slice) else []
        self.shape = (*self.shape[:axis], *kept, *self.shape[axis + 1 :])
        if self.chunks:
            self.chunks = (*self.chunks[:axis], *self.chunks[axis + (not kept) :])

    def __getitem__(self, box: Box) -> np.ndarray:
        axis, place = self.axis, self.place
        if isinstance(place, slice):
            inside = slice(place.start + box[axis].start, place.start + box[axis].stop)
            return plain_values(self.source[(*box[:axis], inside, *box[axis + 1 :])])
        return plain_values(self.source[(*box[:axis], slice(place, place + 1), *box[axis:])]).squeeze(axis)


def _part_of(entry: Entry, axis: int, place: Place) -> Entry:
    array, dim = entry.array, entry.dims[axis] if entry.dims else None
    if isinstance(array, np.ndarray) or is_dask(array):
        array = array[(*[slice(None)] * axis, place, ...)]
    else:
        array = _Part(array, axis, place)
    coordinates = {
        name: _part_of(each, each.dims.index(dim), place) if each.dims and dim in each.dims else each
        for name, each in entry.coordinates.items()
    }
    dims = entry.dims
    if dims is not None and not isinstance(place, slice):
        dims = (*dims[:axis], *dims[axis + 1 :])
    return dataclasses.replace(entry, array=array, dims=dims, coordinates=coordinates)


@dataclass(frozen=True)
class RunAxis:
    """The `axis` of the states' entry, `lead`, that has several runs, and the index or slice of each run along it."""

    lead: Entry
    axis: int
    places: list[Place]

    @classmethod
    def of(cls, lead: Entry, roles: Roles, name: str, parameters: Mapping[str, Entry]) -> RunAxis | None:
        """The run axis that the user, a label such as `run`, or a parameter gives. None if there is one run."""
        given, time = roles.trajectory_axis, time_dimension(lead)
        for label, coordinate in lead.coordinates.items():
            wanted = is_run_name(label) if given is None else label == given
            if wanted and time and label != time and coordinate.dims == (time,):
                labels = coordinate.values()
                edges = [0, *(1 + np.flatnonzero(labels[1:] != labels[:-1])), len(labels)]
                if len(edges) > 2 or given is not None:
                    return cls(lead, axis_named(lead, time, "time_axis", name), list(spans_between(edges)))
        if given is None:
            return None if roles.single else cls._of_parameters(lead, roles, name, parameters)
        axis = axis_named(lead, given, "trajectory_axis", name)
        time_axis = time if roles.time_axis is None else roles.time_axis
        if time_axis is not None and axis == axis_named(lead, time_axis, "time_axis", name):
            raise BigDMDError(f"trajectory_axis={given!r} is the time axis of {name}. Name the axis that counts runs.")
        return cls(lead, axis, list(range(lead.shape[axis])))

    @classmethod
    def _of_parameters(cls, lead: Entry, roles: Roles, name: str, parameters: Mapping[str, Entry]) -> RunAxis | None:
        """The axis along which a parameter changes. If that is time, each value's stretch is a run."""
        dims = lead.dims or ()
        for label, entry in parameters.items():
            shared = [dims.index(dim) for dim in entry.dims or () if dim in dims]
            if not shared or len(shared) == len(dims) > 1:
                continue
            time = time_dimension(lead) if roles.time_axis is None else roles.time_axis
            time_axis = axis_named(lead, -1 if time is None else time, "time_axis", name)
            if others := [axis for axis in shared if axis != time_axis]:
                return cls(lead, others[0], list(range(lead.shape[others[0]])))
            values = entry.values()
            if values.ndim != 1 or not np.isfinite(values).all():
                continue
            changes = 1 + np.flatnonzero(np.diff(values))
            if len(changes):
                edges = [0, *changes, len(values)]
                if np.diff(edges).min() < 2:
                    raise varies(label, values)
                return cls(lead, time_axis, list(spans_between(edges)))
        return None

    def _axis_in(self, entry: Entry) -> int | None:
        lead, size = self.lead, self.lead.shape[self.axis]
        if lead.dims is not None and entry.dims is not None:
            return entry.dims.index(lead.dims[self.axis]) if lead.dims[self.axis] in entry.dims else None
        fitting = [axis for axis, extent in enumerate(entry.shape) if extent == size]
        if not fitting or (len(entry.shape) < 2 and not isinstance(self.places[0], slice)):
            return None
        if len(entry.shape) == len(lead.shape) and self.axis in fitting:
            return self.axis
        return fitting[-1 if self.axis == len(lead.shape) - 1 else 0]

    def part(self, entry: Entry, index: int) -> Entry:
        """The part of any entry that belongs to one run. All runs share an entry that lacks this axis."""
        axis = self._axis_in(entry)
        return entry if axis is None else _part_of(entry, axis, self.places[index])

    def roles_within(self, roles: Roles) -> Roles:
        """The roles for reading one run, with the time axis renumbered now that the run axis is gone."""
        time_axis, count = roles.time_axis, len(self.lead.shape)
        if isinstance(time_axis, int | np.integer) and not isinstance(self.places[0], slice):
            number = int(time_axis)
            if number > self.axis:
                number -= 1
            elif number < 0 and number + count < self.axis:
                number += 1
            time_axis = number
        return dataclasses.replace(roles, time_axis=time_axis, trajectory_axis=None)


def with_runs_labelled(entries: Mapping[str, Entry]) -> dict[str, Entry]:
    """The entries, with a coordinate "trajectory" where the CF conventions give the lengths of runs laid end to end."""
    result = dict(entries)
    for counts in entries.values():
        if (dim := counts.attrs.get("sample_dimension")) is None or not counts.is_numeric:
            continue
        lengths = np.nan_to_num(counts.values().ravel()).clip(0).astype(int)
        for other, entry in result.items():
            if entry.dims and dim == time_dimension(entry) and entry.shape[entry.dims.index(dim)] == lengths.sum():
                labels = Entry(np.repeat(np.arange(len(lengths)), lengths), (dim,))
                result[other] = dataclasses.replace(entry, coordinates={"trajectory": labels} | entry.coordinates)
    return result


def doubt_about_runs(entry: Entry, time_axis: int | None, name: str, from_file: bool) -> str | None:
    """A warning if an axis that is flattened into the state looks as if it counted runs."""
    flattened = [dim for axis, dim in enumerate(entry.dims or ()) if axis != time_axis and entry.shape[axis] > 1]
    kinds = {name: str(each.attrs.get("standard_name")) for name, each in entry.coordinates.items()}
    if entry.dims and time_axis is not None and (leads := [dim for dim in flattened if kinds.get(dim) == _LEAD_TIME]):
        starts = entry.dims[time_axis]
        return (
            f"The lead time {leads[0]!r} of {name} is read as part of the state. If each {starts!r} starts a run, "
            f"set time_axis={leads[0]!r} and trajectory_axis={starts!r} (--time-axis, --trajectory-axis)."
        )
    named = [dim for dim in flattened if is_run_name(dim) or is_run_name(kinds.get(dim, ""))]
    in_front = from_file and entry.dims is None and time_axis == 1 and len(entry.shape) > 2 and entry.shape[0] > 1
    if not named and not in_front:
        return None
    axis = named[0] if named else 0
    return (
        f"The axis {axis!r} of {name} is read as part of the state. If it counts runs, "
        f"set trajectory_axis={axis!r} (--trajectory-axis {axis})."
    )
