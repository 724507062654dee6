"""The runs in a catalogue of arrays, whether it has one array for all, one for each run, or one for each step."""

from __future__ import annotations

import dataclasses

from bigdmd.data.alignment import aligned_run
from bigdmd.data.interpret import Interpreter, picked
from bigdmd.data.matching import match_signals
from bigdmd.data.numbering import numbering_of
from bigdmd.data.series import as_one_run
from bigdmd.data.time_axis import AmbiguousAxis
from bigdmd.data.trajectory import SIGNALS, Roles, Trajectory, stack_signals
from bigdmd.formats.catalogue import Catalogue


def runs_in_arrays(catalogue: Catalogue, roles: Roles) -> list[Trajectory]:
    interpreter = Interpreter(catalogue, roles)
    if (axis := interpreter.run_axis()) is None:
        return _runs(interpreter)
    runs = []
    for index in range(len(axis.places)):
        entries = {path: axis.part(entry, index) for path, entry in catalogue.entries.items()}
        runs += _runs(Interpreter(dataclasses.replace(catalogue, entries=entries), axis.roles_within(roles)))
    return runs


def _runs(interpreter: Interpreter) -> list[Trajectory]:
    count = len(interpreter.members)
    if count > 1 and (interpreter.roles.single or _are_steps(interpreter)):
        return [_run_of_steps(interpreter)]
    runs = [interpreter.trajectory(index) for index in range(count)]
    if count > 2 and runs[0].guess and len({run.snapshots for run in runs}) == 1 and not interpreter.roles.each:
        runs[0].guess += f" If each of the {count:,} arrays is one snapshot, say each='snapshot' (--each)."
    return runs


def _first_paths(interpreter: Interpreter) -> list[str]:
    return [member[0][1] for member in interpreter.members]


def _are_steps(interpreter: Interpreter) -> bool:
    """By their names, by a time in each, or by a vector of as many times. Arrays with a time axis are runs."""
    roles, paths, entries = interpreter.roles, _first_paths(interpreter), interpreter.catalogue.entries
    if roles.each or roles.time_axis is not None:
        return False
    numbering = numbering_of(paths)
    named = numbering is not None and numbering.says_steps
    listed = _shared_roles(interpreter).get("time") or interpreter.neighbours.time_for(paths[0], {len(paths)})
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


def _shared_roles(interpreter: Interpreter) -> dict[str, list]:
    """Those that are one array for all the members."""
    return {
        role: named
        for role, named in interpreter.named.items()
        if named and all(each.name and interpreter.is_one_array(each.name) for each in named)
    }


def _run_of_steps(interpreter: Interpreter) -> Trajectory:
    shared, paths = _shared_roles(interpreter), _first_paths(interpreter)
    single = Interpreter(interpreter.catalogue, dataclasses.replace(interpreter.roles, single=True))
    single.named |= {role: [] for role in shared}
    frames = [single.trajectory(0)]
    for index, path in enumerate(paths[1:], 1):
        frames.append(aligned_run(single.trajectory(index), frames[0], repr(path), repr(paths[0]), repr(path)))
    run = as_one_run(frames)
    time = interpreter.find(shared["time"][0].name)[0] if "time" in shared else None
    if frames[0].stamps is None:
        time = time or interpreter.neighbours.time_for(paths[0], {len(paths)})
    if time is not None:
        run.stamps, run.time_note = interpreter.stamps_in(time), None
    for role in set(SIGNALS) & set(shared):
        found = [(each, interpreter.find(each.name)[0]) for each in shared[role]]
        parts = [
            picked(interpreter.signal_in(path, len(paths)), interpreter.name_of(path), each) for each, path in found
        ]
        setattr(run, role, stack_signals(parts, role))
    match_signals(run)
    return run
