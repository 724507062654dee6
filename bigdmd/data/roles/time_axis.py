"""Which axis of an array is time."""

from __future__ import annotations

import numpy as np

from bigdmd.data.roles.labels import axis_named, stamps_of, time_dimension
from bigdmd.data.trajectory import Roles
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Entry
from bigdmd.linalg.arrays.fields import mapping_of
from bigdmd.names import DATE_PARTS, is_counter_name, is_position_name, names_date_part

_FLAG = "time_axis= (--time-axis)"
# Fewer snapshots than this, of so many times more states, are more likely a table that lies the other way round.
_FEW, _MANY_TIMES_MORE = 8, 4
_SAMPLED = 256


class AmbiguousAxis(BigDMDError):
    """Nothing says which axis is time, and no convention settles it."""


def labelled_axis(entry: Entry, roles: Roles, name: str) -> int | None:
    """The time axis that the user or the entry's labels give, or None if neither does."""
    given = roles.time_axis
    if given is not None and entry.dims is None and len(entry.long_axes) == 1 and not roles.time_last:
        return entry.long_axes[0]
    given = time_dimension(entry) if given is None else given
    return None if given is None else axis_named(entry, given, "time_axis", name)


def is_one_snapshot(entry: Entry, roles: Roles) -> bool:
    """Whether an entry has no time axis: because the user says so, or because it has one time of its own."""
    if roles.single or not entry.shape:
        return True
    if entry.dims is None or roles.time_axis is not None or time_dimension(entry) or is_counter_name(entry.dims[-1]):
        return False
    stamps = stamps_of(entry, None)
    return stamps is not None and stamps.name in entry.coordinates


def guessed_axis(entry: Entry, roles: Roles, name: str, known_length: int | None) -> tuple[int, str | None]:
    """The time axis of an unlabelled array, and a warning if it is a guess.

    It is the one axis of the known length, or else the last. One such as `year` goes before a last such as `lon`.
    """
    fitting = [axis for axis, size in enumerate(entry.shape) if size == known_length]
    dims = entry.dims or range(len(entry.shape))
    choices = ", ".join(f"{dim} ({size:,} long)" for dim, size in zip(dims, entry.shape, strict=True))
    guess = f"Time is taken to be the last axis of {name}, out of {choices}. If it is not, set {_FLAG}."
    last = len(entry.shape) - 1
    if len(fitting) == 1:
        return fitting[0], None
    if roles.time_last and entry.dims and is_position_name(entry.dims[-1]) and not fitting:
        dated = [dim for dim in entry.dims if any(names_date_part(dim, part) for part in DATE_PARTS)]
        if len(dated) == 1:
            guess = f"Time is taken to be the axis {dated[0]!r} of {name}. If it is not, set {_FLAG}."
            return entry.dims.index(dated[0]), guess
    if roles.time_last:
        unnamed = entry.dims is not None and last > 0 and not is_counter_name(entry.dims[-1])
        return last, guess if unnamed or _looks_time_first(entry) else None
    if known_length is not None and not fitting:
        raise BigDMDError(f"There are {known_length:,} times, but no axis of {name} is that long: {choices}.")
    if fitting or entry.dims is not None or entry.shape[0] == entry.shape[-1] != entry.size:
        raise AmbiguousAxis(f"Time in {name} could be any of the axes {choices}. Say which with {_FLAG}.")
    return (entry.long_axes or [0])[-1], guess


def _looks_time_first(entry: Entry) -> bool:
    """Whether an array seems transposed: it has very few columns, or smooth ones unlike their neighbours."""
    first, last = entry.shape[0], entry.shape[-1]
    if len(entry.shape) < 2 or last < 2 or first < _MANY_TIMES_MORE * last:
        return False
    if last < _FEW or len(entry.shape) > 2 or type(entry.array) is not np.ndarray or mapping_of(entry.array):
        return last < _FEW
    sample = entry.array[:_SAMPLED, :_SAMPLED].astype(complex)
    with np.errstate(all="ignore"):
        down, across = (np.mean(np.abs(np.diff(sample, axis=axis)) ** 2) for axis in (0, 1))
        return bool(across > np.var(sample) and down < 0.05 * np.mean(np.var(sample, axis=0)))
