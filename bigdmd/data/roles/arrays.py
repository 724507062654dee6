"""The runs in a catalogue of arrays, whether it has one array for all, one for each run, or one for each step."""

from __future__ import annotations

import dataclasses

import numpy as np

from bigdmd.data.alignment import aligned_run
from bigdmd.data.roles.interpret import Interpreter, selected_rows
from bigdmd.data.roles.joining import as_run_for_each_value
from bigdmd.data.roles.named_parameters import by_pattern
from bigdmd.data.roles.parameter_patterns import notes_on_split_numbers
from bigdmd.data.roles.run_axis import RunAxis
from bigdmd.data.roles.time_axis import AmbiguousAxis
from bigdmd.data.signal_times import match_signals
from bigdmd.data.time.numbering import numbering_of
from bigdmd.data.trajectory import SIGNALS, Roles, Trajectory, stack_signals
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Entry


def runs_in_arrays(catalogue: Catalogue, roles: Roles) -> list[Trajectory]:
    """The runs in a catalogue that is no table."""
    if roles.patterns and (parts := by_pattern(catalogue, roles.patterns)):
        found = _runs_by_pattern(catalogue, parts, dataclasses.replace(roles, patterns=()))
        found[0].notes[:0] = notes_on_split_numbers(catalogue.entries, roles.patterns)
        return found
    interpreter = Interpreter(catalogue, roles)
    if (axis := interpreter.run_axis()) is None:
        return _runs(interpreter)
    runs, count = [], len(axis.places)
    listed = _listed_parameters(interpreter, axis)
    within = axis.roles_within(roles)
    # Further parameters may each have an axis of their own.
    goes_on = bool(roles.parameters) and not isinstance(axis.places[0], slice)
    for index in range(count):
        entries = {path: axis.part(entry, index) for path, entry in catalogue.entries.items()}
        if listed:
            own = {name: Entry(values[index, ...], ()) for name, values in listed.items()}
            entries = {
                path: dataclasses.replace(each, coordinates=each.coordinates | own) for path, each in entries.items()
            }
        part = dataclasses.replace(catalogue, entries=entries)
        runs += runs_in_arrays(part, within) if goes_on else _runs(Interpreter(part, within))
    return runs


def _listed_parameters(interpreter: Interpreter, axis: RunAxis) -> dict[str, np.ndarray]:
    """The parameters that are vectors with a value for each run, though no label ties them to the run axis."""
    count, listed = len(axis.places), {}
    for name, (entry, _) in interpreter.parameter_entries(0).items():
        if entry.size == 1 or len(entry.long_axes) > 1 or set(entry.dims or ()) & set(axis.lead.dims or ()):
            continue
        if entry.size == count:
            listed[name] = entry.values().ravel()
        elif entry.size not in axis.lead.shape:
            raise BigDMDError(
                f"The parameter {name!r} has {entry.size:,} values, but there are {count:,} trajectories. "
                "Give one for each."
            )
    return listed


def _runs_by_pattern(
    catalogue: Catalogue, parts: list[tuple[dict[str, float], Catalogue]], roles: Roles
) -> list[Trajectory]:
    """The runs in groups whose names give parameters.

    The groups at each value are read by themselves, so that they are never taken for the steps of one run.
    """
    if roles.states is not None:
        named = set(_first_paths(Interpreter(catalogue, roles)))
        parts = [(values, part) for values, part in parts if not named.isdisjoint(part.entries)]
    runs = []
    for values, part in sorted(parts, key=lambda each: list(each[0].values())):
        for run in runs_in_arrays(part, roles):
            run.parameters = values | run.parameters
            runs.append(run)
    return runs


def _runs(interpreter: Interpreter) -> list[Trajectory]:
    count = len(interpreter.members)
    if count > 1 and (interpreter.roles.single or _are_steps(interpreter)):
        return _runs_of_steps(interpreter)
    runs = [interpreter.trajectory(index) for index in range(count)]
    if count > 2 and runs[0].guess and len({run.snapshots for run in runs}) == 1 and not interpreter.roles.each:
        runs[0].guess += f" If each of the {count:,} arrays is one snapshot, say each='snapshot' (--each)."
    return runs


def _first_paths(interpreter: Interpreter) -> list[str]:
    """The path of the first state variable of each member."""
    return [member[0][1] for member in interpreter.members]


def _are_steps(interpreter: Interpreter) -> bool:
    """Whether the members are the steps of one run, rather than runs.

    They are if their names say so, if each has a time of its own, or if a vector has a time for each. Arrays with a
    time axis are runs.
    """
    roles, paths, entries = interpreter.roles, _first_paths(interpreter), interpreter.catalogue.entries
    if roles.each or roles.time_axis is not None:
        return False
    if roles.parameters and _differ_in_parameters(interpreter):
        return False
    numbering = numbering_of(_at_first_value(interpreter, paths) if roles.parameters else paths)
    named = numbering is not None and numbering.says_steps
    listed = _shared_roles(interpreter).get("time") or interpreter.nearby.time_for(paths[0], {len(paths)})
    if listed and len(paths) not in entries[paths[0]].shape:
        return isinstance(listed, str) or entries[interpreter.find(listed[0].name)[0]].size == len(paths)
    try:
        if (run := interpreter.trajectory(0)).guess is None and run.snapshots > 1:
            return named and run.snapshots == len(paths)
    except AmbiguousAxis:
        pass
    if named:
        return True
    single = Interpreter(interpreter.catalogue, dataclasses.replace(roles, single=True))
    first, second = (single.trajectory(index).stamps for index in (0, 1))
    return first is not None and second is not None and len(first) == 1 and first.first_difference(second) is not None


def _at_first_value(interpreter: Interpreter, paths: list[str]) -> list[str]:
    """The leading paths, up to the first member whose parameters differ from those of member 0."""
    later = (index for index in range(1, len(paths)) if _differ_in_parameters(interpreter, index))
    return paths[: next(later, None)]


def _differ_in_parameters(interpreter: Interpreter, member: int = 1) -> bool:
    """Whether this member has other parameters than the first, or a shared vector has several values."""
    first, second = (interpreter.parameter_entries(index).values() for index in (0, member))
    return any(
        (is_shared and np.unique(own.values()).size > 1) or not np.array_equal(own.values(), other.values())
        for (own, is_shared), (other, _) in zip(first, second, strict=True)
    )


def _shared_roles(interpreter: Interpreter) -> dict[str, list]:
    """Those of the inputs, outputs and time that are one array for all the members, with their selectors."""
    return {
        role: named
        for role, named in interpreter.named.items()
        if named and all(each.name and interpreter.is_one_array(each.name) for each in named)
    }


def _runs_of_steps(interpreter: Interpreter) -> list[Trajectory]:
    """Join members that are snapshots into one run, or into one for each value of the parameters."""
    shared, paths = _shared_roles(interpreter), _first_paths(interpreter)
    single = Interpreter(interpreter.catalogue, dataclasses.replace(interpreter.roles, single=True))
    single.named |= {role: [] for role in shared}
    frames = [single.trajectory(0)]
    for index, path in enumerate(paths[1:], 1):
        frames.append(aligned_run(single.trajectory(index), frames[0], repr(path), repr(paths[0]), repr(path)))
    runs = as_run_for_each_value(frames)
    for run in runs:
        _give_shared(run, interpreter, shared, is_timed=frames[0].stamps is not None)
    return runs


def _give_shared(run: Trajectory, interpreter: Interpreter, shared: dict[str, list], *, is_timed: bool) -> None:
    """Give a run the times and signals that are one array for all its steps.

    With `is_timed`, each step has a time of its own, so no vector of times is looked for.
    """
    time = interpreter.find(shared["time"][0].name)[0] if "time" in shared else None
    if not is_timed:
        time = time or interpreter.nearby.time_for(interpreter.members[0][0][1], {run.snapshots})
    if time is not None:
        run.stamps, run.time_note = interpreter.stamps_in(time), None
    for role in set(SIGNALS) & set(shared):
        found = [(each, interpreter.find(each.name)[0]) for each in shared[role]]
        parts = [
            selected_rows(interpreter.signal_in(path, run.snapshots), interpreter.name_of(path), each)
            for each, path in found
        ]
        setattr(run, role, stack_signals(parts, role))
    match_signals(run)
