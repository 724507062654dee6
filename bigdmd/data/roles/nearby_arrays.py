"""What the other arrays in a file say of one that has no labels: its times, its step, and its coordinates."""

from __future__ import annotations

import dataclasses
import itertools
import posixpath
import re
from collections.abc import Callable, Collection, Iterator, Mapping

import numpy as np

from bigdmd.data.layout import Coordinate
from bigdmd.data.roles import selectors
from bigdmd.data.roles.labels import could_be_time, is_clearly_time
from bigdmd.data.time.stamps import Stamps, note_on_unused_time
from bigdmd.data.trajectory import Trajectory
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Entry
from bigdmd.names import hints_at_time, is_position_name, is_time_name

_STEP_NAME = re.compile(r"dt|delta_?t|Ts")
_RATE_NAME = re.compile(r"fs|srate|fps|frame_?rate|sampl(e|ing)[_ ]?(rate|freq(uency)?)", re.IGNORECASE)


def _numbers(path: str) -> tuple[str, ...]:
    return tuple(re.findall(r"\d+", path))


def _shared_depth(first: str, second: str) -> int:
    pairs = zip(first.split("/")[:-1], second.split("/")[:-1], strict=False)
    return len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)))


class NearbyArrays:
    """Finds the small arrays of a catalogue that describe another: its times, its step and its coordinates.

    Only arrays with no number in their path, or with the same 3, can describe `run3/x`.
    """

    def __init__(self, catalogue: Catalogue, name_of: Callable[[str], str]) -> None:
        self.catalogue, self.name_of = catalogue, name_of
        self._by_numbers: dict[tuple[str, ...], list[str]] = {}
        self._verdicts: dict[str, bool] = {}
        for path, entry in catalogue.entries.items():
            name = name_of(path)
            is_of_the_step = _STEP_NAME.fullmatch(name) or _RATE_NAME.fullmatch(name)
            describes = hints_at_time(name) or is_position_name(name) or is_of_the_step
            if describes and len(entry.long_axes) <= 1 and not entry.problem:
                self._by_numbers.setdefault(_numbers(path), []).append(path)

    def _near(self, beside: str) -> list[str]:
        """The paths of the arrays that may describe the one at `beside`, nearest in the file's groups first."""
        numbers = _numbers(beside)
        paths = [path for count in range(len(numbers) + 1) for path in self._by_numbers.get(numbers[:count], ())]
        return sorted((path for path in paths if path != beside), key=lambda path: self._distance(path, beside))

    @staticmethod
    def _distance(path: str, beside: str) -> tuple[int, ...]:
        return -_shared_depth(path, beside), -len(_numbers(path)), path.count("/")

    def is_time(self, path: str) -> bool:
        """Whether the vector at a path is a time.

        Among the fields of one system its name is not enough, and its values must bear that out. A vector with uneven
        steps is no time if a clearer one is near.
        """
        if path not in self._verdicts:
            is_on_a_mesh = self.catalogue.mesh is not None and self.catalogue.entries[path].dims is not None
            self._verdicts[path] = not is_on_a_mesh and (self._is_clearly_time(path) or self._is_uneven_time(path))
        return self._verdicts[path]

    def _is_clearly_time(self, path: str) -> bool:
        return is_clearly_time(self.name_of(path), self.catalogue.entries[path], strict=self.catalogue.fields)

    def _is_uneven_time(self, path: str) -> bool:
        entries, name = self.catalogue.entries, self.name_of(path)
        if not could_be_time(name, entries[path], strict=self.catalogue.fields):
            return False
        rivals = [other for other in self._near(path) if entries[other].size == entries[path].size]
        if any(map(self._is_clearly_time, rivals)):
            return False
        return is_time_name(name) or not any(is_time_name(self.name_of(each)) and self.is_time(each) for each in rivals)

    def note_unused_time(self, beside: str, run: Trajectory) -> None:
        """For a run without times, warn of a rising vector such as `T` that could be its time."""
        for path in [*self._near(beside), beside]:
            name, entry = self.name_of(path), self.catalogue.entries[path]
            fits = entry.size == run.snapshots > 2 and entry.is_numeric
            if fits and hints_at_time(name) and Stamps.of(entry, name).rises:
                run.notes.append(note_on_unused_time(name))

    def times(self, beside: str) -> list[str]:
        return [path for path in self._near(beside) if self.is_time(path)]

    def time_for(self, beside: str, lengths: Collection[int]) -> str | None:
        """The path of the nearest time vector that has one of these lengths. Raises if two are as near."""
        fitting = [path for path in self.times(beside) if self.catalogue.entries[path].size in lengths]

        def rank(path: str) -> tuple[int, ...]:
            return *self._distance(path, beside), not is_time_name(self.name_of(path))

        best = [path for path in fitting if rank(path) == min(map(rank, fitting))]
        if len(best) > 1:
            raise BigDMDError(
                f"The time could be {selectors.listing(self.catalogue, best)}. Name it with time= (--time)."
            )
        return best[0] if best else None

    def take_step(self, beside: str, run: Trajectory) -> None:
        """Set a run's step from a scalar `dt`.

        One in an attribute, or by another name, gets a note: it may be the solver's step and not the output's.
        A sampling rate is only pointed out, since its unit is not known.
        """
        scalars = {self.name_of(path): self.catalogue.entries[path] for path in reversed(self._near(beside))}
        attributes = {name: Entry(value) for name, value in self.catalogue.entries[beside].context.items()}
        for source in (scalars, attributes):
            for name, step in _positive_scalars(source, _STEP_NAME):
                run.step = step
                if source is attributes or name != "dt":
                    run.time_note = f"The step is taken from {name} = {step:g}. If that is not it, set dt (--dt)."
                return
        for name, rate in _positive_scalars(scalars | attributes, _RATE_NAME):
            run.time_note = (
                f"Time is counted in steps. If {name} = {rate:g} is their rate, set dt={1 / rate:.9g} (--dt)."
            )

    def take_coordinates(self, beside: str, run: Trajectory, used: Collection[str]) -> None:
        """Make each vector that is named like a position the coordinate of the one axis as long."""
        for path in self._near(beside):
            name, entry = self.name_of(path), self.catalogue.entries[path]
            if path in used or name in run.coordinates or not is_position_name(name) or not entry.is_numeric:
                continue
            if any(name == variable.name for variable in run.variables):
                continue
            fitting = {
                index: variable.shape.index(entry.size)
                for index, variable in enumerate(run.variables)
                if variable.shape.count(entry.size) == 1
                if variable.dims[variable.shape.index(entry.size)].startswith((f"{variable.name}_dim", "state"))
            }
            if entry.size < 2 or not fitting or not _places_points(values := entry.values().ravel().real, run):
                continue
            run.coordinates[name] = Coordinate((name,), values)
            for index, axis in fitting.items():
                dims = run.variables[index].dims
                run.variables[index] = dataclasses.replace(
                    run.variables[index], dims=(*dims[:axis], name, *dims[axis + 1 :])
                )


def _positive_scalars(entries: Mapping[str, Entry], names: re.Pattern[str]) -> Iterator[tuple[str, float]]:
    for name, entry in entries.items():
        is_scalar = names.fullmatch(name) and entry.size == 1 and entry.array.dtype.kind in "iuf"
        if is_scalar and 0 < (value := float(entry.values().item())) < np.inf:
            yield name, value


def _places_points(values: np.ndarray, run: Trajectory) -> bool:
    """Whether values can be positions. Unordered ones cannot if they are as many as the snapshots."""
    steps = np.diff(values)
    in_order = np.all(steps > 0) or np.all(steps < 0)
    return bool(in_order or (len(values) != run.snapshots and len(np.unique(values)) == len(values)))


def name_in(catalogue: Catalogue, path: str) -> str:
    """An entry's name, without its groups and indices."""
    return path if catalogue.fields else posixpath.basename(selectors.family(path))
