"""Sets of files that share the variables of one state among them, as `u.nc` and `v.nc` do."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from bigdmd.data.alignment import Comparing
from bigdmd.data.roles import selectors
from bigdmd.data.roles.labels import add_variable
from bigdmd.data.roles.selectors import Selector
from bigdmd.data.trajectory import SIGNALS, Roles, Trajectory, common_stamps
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Reading
from bigdmd.formats.detection import read_catalogue
from bigdmd.formats.meshes import Mesh
from bigdmd.names import abridge
from bigdmd.runtime.job import Job


class FileGroup(NamedTuple):
    """The files that hold the same variables, and roles that name only those."""

    paths: list[str]
    roles: Roles


def files_by_variable(paths: Sequence[str], roles: Roles, reading: Reading, job: Job) -> list[FileGroup]:
    """The files that hold each of the named states, in the order of those.

    The list is empty unless every file holds some but not all, and two states are in the same files or in no same one.
    """
    wanted = [] if roles.states is None else selectors.parse(roles.states)
    if len(paths) < 2 or len(wanted) < 2:
        return []
    holders: dict[Selector, list[str]] = {each: [] for each in wanted}
    roles_by_file = {}
    for path in job.track("Listing the variables", paths):
        try:
            catalogue = read_catalogue(path, reading)
        except BigDMDError:  # the caller has the error that tells more
            return []
        held = [each for each in wanted if _holds(catalogue, each)]
        if not 0 < len(held) < len(wanted):
            return []
        roles_by_file[path] = _without_absent_signals(roles, catalogue)
        for each in held:
            holders[each].append(path)
    file_sets = {tuple(own) for own in holders.values()}
    do_overlap = sum(map(len, file_sets)) > len(paths)
    if do_overlap or not all(file_sets):
        return []
    groups = [
        FileGroup(own, dataclasses.replace(roles_by_file[own[0]], states=[each.text for each in states]))
        for own, states in itertools.groupby(wanted, holders.__getitem__)
    ]
    for role in SIGNALS:
        if getattr(roles, role) is not None and all(getattr(group.roles, role) is None for group in groups):
            raise BigDMDError(f"No file holds all the {role}. If another does, name them as FILE:NAME (--{role}).")
    return groups


def _holds(catalogue: Catalogue, selector: Selector) -> bool:
    if selector.name is None:
        return False
    if catalogue.columns is not None:
        return bool(selectors.matching(selector.name, [column.name or "" for column in catalogue.columns]))
    try:
        return bool(selectors.find(catalogue, selector.name))
    except BigDMDError:
        return False


def _without_absent_signals(roles: Roles, catalogue: Catalogue) -> Roles:
    for role in SIGNALS:
        given = getattr(roles, role)
        if given is not None and not all(_holds(catalogue, each) for each in selectors.parse(given)):
            roles = dataclasses.replace(roles, **{role: None})  # type: ignore[arg-type]
    return roles


def side_by_side(groups: Sequence[Sequence[Trajectory]]) -> list[Trajectory]:
    """Stack the nth run of each group into one state. They must be at the same times."""
    lengths = [[run.snapshots for run in runs] for runs in groups]
    if any(own != lengths[0] for own in lengths):
        counts = "; ".join(
            f"{_names_of(runs[0])} has {abridge(own)}" for runs, own in zip(groups, lengths, strict=True)
        )
        raise BigDMDError(f"The variables differ in their number of snapshots: {counts}. Give files of the same times.")
    return [_stacked(parts) for parts in zip(*groups, strict=True)]


def _names_of(run: Trajectory) -> str:
    return abridge(variable.name for variable in run.variables)


def _stacked(parts: Sequence[Trajectory]) -> Trajectory:
    whole = dataclasses.replace(parts[0], variables=[], blocks=[], coordinates={}, notes=[])
    whole.stamps = common_stamps({_names_of(part): part.stamps for part in parts})
    for part in parts:
        if isinstance(part.mesh, Mesh) and isinstance(whole.mesh, Mesh):
            Comparing(_names_of(part), _names_of(parts[0])).compare_meshes(part.mesh, whole.mesh)
        for variable in part.variables:
            own = {name: each for name, each in part.coordinates.items() if set(each.dims) <= set(variable.dims)}
            add_variable(whole, variable, own)
        whole.blocks += part.blocks
        whole.notes += part.notes
        whole.maskable |= part.maskable
        whole.inputs, whole.outputs = whole.inputs or part.inputs, whole.outputs or part.outputs
    return whole
