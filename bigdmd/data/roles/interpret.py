"""Giving the arrays of a catalogue their roles: states, inputs, outputs and time."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import posixpath
import re

from bigdmd.data.roles import selectors
from bigdmd.data.roles.labels import signal_of, stamps_of, time_dimension, trajectory_of, with_times_attached
from bigdmd.data.roles.named_parameters import label_named, unknown_name, values_of
from bigdmd.data.roles.nearby_arrays import NearbyArrays, name_in
from bigdmd.data.roles.run_axis import RunAxis, doubt_about_runs, with_runs_labelled
from bigdmd.data.roles.selectors import Selector
from bigdmd.data.roles.time_axis import guessed_axis, is_one_snapshot, labelled_axis
from bigdmd.data.roles.unnamed_states import all_fields, only_candidate
from bigdmd.data.time.stamps import Stamps
from bigdmd.data.trajectory import SIGNALS, Roles, Signal, Trajectory, numbered, plain_variable, stack_signals
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Entry
from bigdmd.linalg.matrix import pick_rows
from bigdmd.names import hints_at_time, pattern_of

# The state variables of one run or one step: what the user wrote for each, and its path.
Member = list[tuple[Selector, str]]
# A larger group is a series, and is not searched again for each of its members.
_MOST_SIBLINGS = 256


def usable_entry(catalogue: Catalogue, path: str) -> Entry:
    """The entry at a path. Raises if its reader found a problem with it."""
    entry = catalogue.entries[path]
    if entry.problem:
        raise BigDMDError(f"{path!r} in {catalogue.path} {entry.problem}.")
    return entry


def selected_rows(signal: Signal, name: str, selector: Selector) -> Signal:
    """The rows of a signal that a selector such as `u[0,2]` picks."""
    if selector.indices is None:
        return signal
    rows = selector.pick(signal.matrix.shape[0], f"rows in {name}")
    return Signal(pick_rows(signal.matrix, rows), [f"{name}[{row}]" for row in rows], signal.stamps)


def signal_axis(entry: Entry, snapshots: int, time_first: bool) -> int | None:
    """The time axis of an input or output: the one that is labelled so, or else is about as long as the states."""
    if entry.dims is not None and (dim := time_dimension(entry)):
        return entry.dims.index(dim)
    fitting = [axis for axis, size in enumerate(entry.shape) if size in (snapshots, snapshots - 1)]
    if not entry.shape:
        return None
    candidates = fitting or entry.long_axes or [0]
    return candidates[0] if time_first else candidates[-1]


class Interpreter:
    """Gives the arrays of one catalogue their roles.

    `members` lists the state variables of each run, or of each step if the file has an array for each. `named` has the
    user's selectors for the inputs, the outputs and the time.
    """

    def __init__(self, catalogue: Catalogue, roles: Roles) -> None:
        self.name_of = functools.partial(name_in, catalogue)
        folder_of = (lambda _: "") if catalogue.fields else posixpath.dirname
        entries = catalogue.entries
        if catalogue.mesh is None:  # on a mesh, a T that rises from cell to cell is a temperature
            entries = with_runs_labelled(with_times_attached(entries, folder_of, self.name_of))
        self.catalogue, self.roles = dataclasses.replace(catalogue, entries=entries), roles
        self.nearby = NearbyArrays(self.catalogue, self.name_of)
        self.find = functools.cache(functools.partial(selectors.find, self.catalogue))
        self.named = {
            role: [] if (given := getattr(roles, role)) is None else selectors.parse(given, entries)
            for role in (*SIGNALS, "time")
        }
        self._folders: dict[str, list[str]] = {}
        for path in entries:
            self._folders.setdefault(posixpath.dirname(path), []).append(path)
        self.notes: list[str] = []
        self.members = self._members()

    def _members(self) -> list[Member]:
        chosen = [] if self.roles.states is None else selectors.parse(self.roles.states, self.catalogue.entries)
        unnamed: list[str] = []
        if not chosen or not all(each.name for each in chosen):
            choose = all_fields if self.catalogue.fields else only_candidate
            unnamed, self.notes = choose(self.catalogue, self.roles, self._taken, self.nearby)
        if not chosen and self.catalogue.fields:
            return [[(Selector(name, name, None), name) for name in unnamed]]
        chosen = chosen or [Selector("", None, None)]
        found = [self.find(each.name) if each.name else unnamed for each in chosen]
        if self.catalogue.fields:
            return [[(each, name) for each, names in zip(chosen, found, strict=True) for name in names]]
        if len(set(map(len, found))) > 1:
            raise BigDMDError("The state variables differ in their number of trajectories. Name matching ones.")
        return [list(zip(chosen, paths, strict=True)) for paths in zip(*found, strict=True)]

    @functools.cached_property
    def _taken(self) -> set[str]:
        """The paths of the entries that are wholly an input, an output, the time or a parameter."""
        names = {each.name for named in self.named.values() for each in named if each.name and each.indices is None}
        same_name = {path for path in self.catalogue.entries if self.name_of(path) in names}
        taken = same_name | {path for name in names - set(map(self.name_of, same_name)) for path in self.find(name)}
        return taken.union(*map(self._arrays_named, self.roles.parameters))

    def _arrays_named(self, name: str) -> list[str]:
        """The paths of the arrays with a parameter's name. There may be none, if it is an attribute."""
        with contextlib.suppress(BigDMDError):
            return self.find(name)
        return [path for path in self.catalogue.entries if self.name_of(path) == name]

    def parameter_entries(self, index: int) -> dict[str, tuple[Entry, bool]]:
        """The entry that holds each parameter of one member, and whether all members share it."""
        beside, found = self.members[index][0][1], {}
        lead = self.catalogue.entries[beside]
        for name in self.roles.parameters:
            arrays, label = self._arrays_named(name), label_named(lead, name)
            if arrays and (label is None or len(arrays) > 1 or name not in lead.coordinates):
                path = self._companion(name, beside, index)
                found[name] = usable_entry(self.catalogue, path), len(arrays) == 1
            elif label is not None:
                others = (label_named(self.catalogue.entries[each[0][1]], name) for each in self.members[:2])
                found[name] = label, all(other is not None and other.array is label.array for other in others)
            else:
                raise unknown_name(name, self.catalogue, lead)
        return {posixpath.basename(name): each for name, each in found.items()}

    def _parameters(self, index: int, run: Trajectory) -> dict[str, float]:
        lead = self.catalogue.entries[self.members[index][0][1]]
        values: dict[str, float] = {}
        for name, (entry, is_shared) in self.parameter_entries(index).items():
            place = (index, len(self.members)) if is_shared and len(self.members) > 1 else (0, 1)
            values |= values_of(name, entry, lead, run.snapshots, place)
        return values

    def is_one_array(self, name: str) -> bool:
        return sum(self.name_of(path) == name for path in self._taken) <= 1 and len(self.find(name)) == 1

    def run_axis(self) -> RunAxis | None:
        path = self.members[0][0][1]
        parameters = {name: entry for name, (entry, _) in self.parameter_entries(0).items()}
        return RunAxis.of(usable_entry(self.catalogue, path), self.roles, self._quoted(path), parameters)

    def _quoted(self, path: str) -> str:
        return path if self.roles.time_last else repr(path)

    def _companion(self, name: str, beside: str, index: int) -> str:
        """The path of the entry called `name` that goes with the member at `beside`, whose number is `index`.

        That is the one in the same group if there is one, and otherwise the one at the same place in order.
        """
        folder = posixpath.dirname(beside)
        if len(siblings := self._folders[folder]) <= _MOST_SIBLINGS:
            found = selectors.matching(posixpath.join(folder, name), siblings)
            if len(found) == 1:
                return found[0]
        found, count = self.find(name), len(self.members)
        if len(found) not in (1, count):
            raise BigDMDError(f"{name!r} stands for {len(found)} arrays, but the states for {count}. They must agree.")
        return found[index % len(found)]

    def _stamps_beside(self, beside: str, index: int, notes: list[str]) -> Stamps | None:
        """The stamps that the user named or, for states without their own, a nearby vector that fits."""
        entry, time = self.catalogue.entries[beside], self.named["time"]
        if time:
            path = time[0].name and self._companion(time[0].name, beside, index)
            if not path or time[0].indices is not None:
                return None
            if len(usable_entry(self.catalogue, path).long_axes) > 1:
                raise BigDMDError(
                    f"The time {path!r} must be a vector, but its shape is {self.catalogue.entries[path].shape}."
                )
            return self.stamps_in(path)
        axis = labelled_axis(entry, self.roles, self._quoted(beside))
        single = is_one_snapshot(entry, self.roles)
        if (axis is not None or single) and stamps_of(entry, axis) is not None:
            return None
        lengths = {1} if single else set(entry.shape)
        if not single and entry.long_axes and axis is None:
            lengths.discard(1)
        if path := self.nearby.time_for(beside, lengths):
            return self.stamps_in(path).noted_if_doubtful()
        if single:
            return None
        if path := self.nearby.time_for(beside, {length + 1 for length in lengths}):
            notes.append(
                f"{path!r} has one time more than there are snapshots, so its last is left out. "
                "Or name another with time= (--time)."
            )
            return self.stamps_in(path)[:-1]
        for name, values in entry.context.items():
            if hints_at_time(name) and values.size > 1 and values.size in lengths:
                return Stamps(values, name)
        unfit = [path for path in self.nearby.times(beside) if self.catalogue.entries[path].size > 1]
        if unfit and len(self.members) == 1:
            listed = selectors.listing(self.catalogue, unfit)
            notes.append(f"{listed} fits no axis of {beside!r}, so it is not used. Give dt (--dt).")
        return None

    def stamps_in(self, path: str) -> Stamps:
        return Stamps.of(usable_entry(self.catalogue, path), self.name_of(path))

    def _length_of_signals(self, beside: str, index: int) -> int | None:
        """The number of snapshots, if only one axis of the states fits the first input or output."""
        for selector in self.named["inputs"] + self.named["outputs"]:
            if selector.indices is None and selector.name:
                sizes = self.catalogue.entries[self._companion(selector.name, beside, index)].shape
                shape = self.catalogue.entries[beside].shape
                fitting = {size for size in shape if size > 2 and {size, size - 1} & {max(sizes, default=0)}}
                return fitting.pop() if len(fitting) == 1 else None
        return None

    def _axis(self, path: str, known_length: int | None) -> tuple[int | None, str | None]:
        """The time axis of an array, which is None for a single snapshot, and a warning if it was guessed."""
        entry, name = usable_entry(self.catalogue, path), self._quoted(path)
        if not entry.shape and self.roles.time_last and not self.roles.single and entry.dims is None:
            raise BigDMDError(f"{name} must hold snapshots, but its shape is ().")
        if is_one_snapshot(entry, self.roles):
            axis = labelled_axis(entry, dataclasses.replace(self.roles, time_axis=None), name)
            if axis is not None and entry.shape[axis] > 1:
                raise BigDMDError(
                    f"{name} has {entry.shape[axis]:,} times, so it is not one snapshot. Leave `each` out."
                )
            return axis, None
        axis = labelled_axis(entry, self.roles, name)
        return guessed_axis(entry, self.roles, name, known_length) if axis is None else (axis, None)

    def trajectory(self, index: int) -> Trajectory:
        """The run of one member, with its stamps, signals, parameters and coordinates."""
        member, notes = self.members[index], list(self.notes)
        first = member[0][1]
        stamps = self._stamps_beside(first, index, notes)
        known_length = self._length_of_signals(first, index) if stamps is None else len(stamps)
        states: dict[str, tuple[Entry, int | None]] = {}
        guess = None
        for selector, path in member:
            axis, own_guess = self._axis(path, known_length)
            entry, name = self.catalogue.entries[path], self._variable_name(path)
            if name in states:  # as for `left/x` and `right/x`
                name = (selector.text or path).replace("/", "_")
            states[name] = (entry, axis)
            guess = guess or own_guess
            if axis is not None and not self.roles.time_last:
                known_length = entry.shape[axis]
        run = trajectory_of(states)
        (lead, axis), whole = next(iter(states.values())), run.blocks[0]
        run.origin, run.guess, run.notes = first, guess, notes
        if stamps is not None:
            run.stamps = stamps
        run.parameters = self._parameters(index, run)
        self._tidy_variables(run, member)

        def rows_named(selector: Selector) -> Signal:
            path = self._companion(selector.name, first, index) if selector.name else first
            if path == first:
                name = run.variables[0].name
                signal = Signal(whole, numbered(name, whole.shape[0]))
            else:
                name = self.name_of(path)
                signal = self.signal_in(path, None if axis is None else run.snapshots, axis == 0)
            return selected_rows(signal, name, selector)

        for role in SIGNALS:
            setattr(run, role, stack_signals(list(map(rows_named, self.named[role])), role))
        if stamps is None and (rows := list(map(rows_named, self.named["time"]))):
            run.stamps = Stamps(rows[0].matrix[:1, :].load()[0], "time")
        if run.stamps is None:
            self.nearby.take_step(first, run)
            self.nearby.note_unused_time(first, run)
        if not self.catalogue.fields:
            self.nearby.take_coordinates(first, run, self._taken)
        is_open = not self.roles.time_last and len(self.members) == 1
        if doubt := doubt_about_runs(lead, axis, self._quoted(first), is_open):
            run.notes.insert(0, doubt)
        return run

    def signal_in(self, path: str, snapshots: int | None, time_first: bool = False) -> Signal:
        """An entry as an input or output. `snapshots` is None if all of it belongs to one snapshot."""
        entry = usable_entry(self.catalogue, path)
        return signal_of(
            entry, None if snapshots is None else signal_axis(entry, snapshots, time_first), self.name_of(path)
        )

    def _variable_name(self, path: str) -> str:
        """The name of the variable at a path. A step such as `u_t0.5` gives `u`."""
        name = self.name_of(path)
        if self.roles.single and len(self.members) > 1 and name not in self._names_in_all_members:
            return re.sub(r"([_ -]+(t|time|step))?[_ =-]*\*.*", "", pattern_of(name)) or "states"
        return name

    @functools.cached_property
    def _names_in_all_members(self) -> set[str]:
        return set.intersection(*({self.name_of(path) for _, path in member} for member in self.members[:2]))

    def _tidy_variables(self, run: Trajectory, member: Member) -> None:
        """Keep only the rows that the user picked, and drop the spare axis of MATLAB's vectors."""
        for place, (selector, path) in enumerate(member):
            variable, entry = run.variables[place], self.catalogue.entries[path]
            if selector.indices is not None:
                run.blocks[place] = pick_rows(run.blocks[place], selector.pick(variable.size, f"rows in {path}"))
                run.variables[place] = plain_variable(variable.name, (run.blocks[place].shape[0],))
            elif entry.dims is None and len(entry.shape) == 2 and not self.roles.time_last:
                plain = plain_variable(variable.name, tuple(size for size in variable.shape if size != 1))
                run.variables[place] = dataclasses.replace(plain, attrs=variable.attrs)
