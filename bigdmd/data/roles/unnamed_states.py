"""Which arrays are the states, where the user names none."""

from __future__ import annotations

import os
import posixpath
from collections.abc import Collection

from bigdmd.data.roles import selectors
from bigdmd.data.roles.labels import time_dimension
from bigdmd.data.roles.nearby_arrays import NearbyArrays, name_in
from bigdmd.data.time.numbering import numbering_of
from bigdmd.data.trajectory import Roles
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Entry
from bigdmd.formats.paths import natural_order
from bigdmd.names import abridge, is_position_name, pattern_of

_MESH_NAMES = ("geometry", "topology", "connectivity")
_NO_STATE = "for holding no numbers or not going on in time"


def _possible_states(catalogue: Catalogue, taken: Collection[str], nearby: NearbyArrays) -> dict[str, Entry]:
    """The entries that could be states, since they have no other role and describe no other array."""
    return {
        path: entry
        for path, entry in catalogue.entries.items()
        if path not in taken and not entry.auxiliary and not nearby.is_time(path)
    }


def all_fields(
    catalogue: Catalogue, roles: Roles, taken: Collection[str], nearby: NearbyArrays
) -> tuple[list[str], list[str]]:
    """The default states of one system, which are all its variables of numbers in time; and notes on the others."""
    free = _possible_states(catalogue, taken, nearby) or _without_a_role(catalogue, taken)
    numeric = [name for name, entry in free.items() if entry.is_numeric]
    axis = roles.time_axis
    timed = [
        name
        for name in numeric
        if (axis in (free[name].dims or ()) if isinstance(axis, str) else time_dimension(free[name]))
    ]
    states = [name for name in numeric if name in timed or free[name].dims is None] if timed else numeric
    aside = {
        name: entry.aside
        for name, entry in catalogue.entries.items()
        if entry.aside and name not in taken and not nearby.is_time(name)
    }
    reasons = dict.fromkeys((name for name in free if name not in states), _NO_STATE) | aside
    notes = [
        f"Left out, {reason}: {abridge(name for name in reasons if reasons[name] == reason)}."
        for reason in dict.fromkeys(reasons.values())
    ]
    if not states:
        raise BigDMDError(" ".join([f"{catalogue.path} holds no variable of numbers that could be a state.", *notes]))
    return states, notes


def _without_a_role(catalogue: Catalogue, taken: Collection[str]) -> dict[str, Entry]:
    """The entries without a role, even those named like a time. A file's only variable is its state."""
    return {name: entry for name, entry in catalogue.entries.items() if name not in taken and not entry.auxiliary}


def only_candidate(
    catalogue: Catalogue, roles: Roles, taken: Collection[str], nearby: NearbyArrays
) -> tuple[list[str], list[str]]:
    """The paths of the one array, or series of arrays, that can be the states; and notes on those left out."""
    free = _possible_states(catalogue, taken, nearby)
    unreadable = [path for path, entry in free.items() if entry.problem and not entry.is_numeric]
    free = {path: entry for path, entry in free.items() if entry.is_numeric}
    series: dict[str, list[str]] = {}
    for path in free:
        series.setdefault(pattern_of(path), []).append(path)
    steps = {path for paths in series.values() if _are_named_as_steps(paths) for path in paths}

    def standing(path: str) -> tuple[bool, ...]:
        entry, name = free[path], name_in(catalogue, path)
        axes = len(entry.long_axes) + (path in steps)
        describes = name.lower() in _MESH_NAMES or (axes == 1 and is_position_name(name))
        return time_dimension(entry) is not None, axes > 1 and not describes, axes > 0

    standings = {path: standing(path) for path in free}
    best = max(standings.values(), default=None)
    timed = best is not None and best[0]
    candidates = natural_order([path for path, own in standings.items() if own == best or (timed and own[0])])
    if not candidates:
        raise _no_candidate(catalogue, unreadable)
    if len(set(map(selectors.family, candidates))) > 1:
        _check_is_series(catalogue, candidates, bool(roles.each) or candidates[0] in steps)
    # A small signal that is labelled with time would otherwise hide a field that is not.
    size = sum(free[path].size for path in candidates)
    larger = [path for path, entry in free.items() if timed and entry.size > size and standings[path][1]]
    notes = []
    if larger:
        notes.append(
            f"The states are taken to be {selectors.listing(catalogue, candidates)}, since no axis of "
            f"{selectors.listing(catalogue, larger)} is labelled as time. If that is wrong, set states= (--states)."
        )
    if unreadable:
        notes.append(
            f"Left out, since bigdmd cannot read them: {abridge(unreadable)}. To see why, name one with states= "
            "(--states)."
        )
    return candidates, notes


def _are_named_as_steps(paths: list[str]) -> bool:
    numbering = numbering_of(paths) if len(paths) > 2 else None
    return numbering is not None and numbering.says_steps


def _no_candidate(catalogue: Catalogue, unreadable: list[str]) -> BigDMDError:
    message = f"{catalogue.path} holds no array of numbers that could be the states."
    tables_first = sorted(
        unreadable, key=lambda path: "table" not in str(catalogue.entries[path].problem).split(",")[0]
    )
    return BigDMDError(
        " ".join([message, *(f"{path!r} {catalogue.entries[path].problem}." for path in tables_first[:1])])
    )


def _check_is_series(catalogue: Catalogue, candidates: list[str], is_wanted: bool) -> None:
    """Raise unless the candidates are one variable. `run1/x` and `run2/x` are, but `u1` and `u2` may be two."""
    one_pattern = len(set(map(pattern_of, candidates))) == 1
    if one_pattern and (is_wanted or len(set(map(posixpath.basename, candidates))) == 1):
        return
    alike = one_pattern and len({catalogue.entries[path].shape for path in candidates}) == 1
    remedy = " If each is one snapshot or one run, say each='snapshot' or each='trajectory' (--each)." if alike else ""
    if os.path.isfile(described := f"{os.path.splitext(catalogue.path)[0]}.xdmf"):
        raise BigDMDError(f"{catalogue.path} has only the values. Give {described}, which says what they are.")
    raise BigDMDError(
        f"{catalogue.path} has several variables that could be the states: "
        f"{selectors.listing(catalogue, candidates)}. Name one or more with states= (--states).{remedy}"
    )
