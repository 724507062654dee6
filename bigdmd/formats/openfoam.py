"""OpenFOAM cases, whole, decomposed or collated: the values in the cells of one region at each time."""

from __future__ import annotations

import contextlib
import functools
import glob
import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, MeshSource, Step, on_mesh
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.foam_lists import Kind, existing, kind_of, parts_of
from bigdmd.formats.foam_parts import Decomposition, SplitMesh, folder_sets, is_time, regions_of
from bigdmd.formats.lazy_arrays import FileArray
from bigdmd.linalg.arrays.fields import Box
from bigdmd.names import abridge
from bigdmd.runtime.memory import MB

_WIDTHS = {"Scalar": 1, "Vector": 3, "SymmTensor": 6, "Tensor": 9, "SphericalTensor": 1}
# What a solver keeps only to restart from: the fluxes through the faces, and the step before of a field.
_FLUX = re.compile(r"(phi|meshPhi|Uf|rhoUf|alphaPhi0?|rhoPhi)(\.\w+)?(_0)*")
_OLDER, _AVERAGE = re.compile(r"(.+?)(_0)+|(.+)\.orig"), re.compile(r"(.+?)(Prime2)?Mean(_\w+)?")
# The fields that describe the mesh, with their power of length. A concentration may be called C too.
_OF_THE_MESH = {"C": 1, "Cx": 1, "Cy": 1, "Cz": 1, "V": 3, "cellLevel": 0, "cellDist": 0, "cellToRegion": 0}
# No field, with all its boundary, takes more than this. A longer file is refused before it fills the memory.
_MOST_BYTES, _MOST_BYTES_A_CELL = 64 * MB, 4096
# The kind of a field is looked for in so many of its files, since one may be half written.
_TRIES = 3


def _is_case_folder(path: str) -> bool:
    marks = ("system/controlDict", "constant/polyMesh", "processor0/constant/polyMesh")
    if any(os.path.exists(os.path.join(path, mark)) for mark in marks):
        return True
    return os.path.isdir(path) and any(glob.iglob(f"{glob.escape(path)}/processors[0-9]*/constant/polyMesh"))


def _case_and_region(path: str) -> tuple[str, str | None] | None:
    """The case and the region that a path names. The region is None for a whole case, and "" for the default.

    CASE/constant/NAME stands for a region, and CASE/constant/polyMesh for the default one. Any other path gives None.
    """
    if _is_case_folder(path):
        return path, None
    constant, name = os.path.split(path)
    case, folder = os.path.split(constant)
    region = "" if name == "polyMesh" else name
    if folder == "constant" and _is_case_folder(case) and region in regions_of(folder_sets(case)):
        return case, region
    return None


def is_case(path: str) -> bool:
    return _case_and_region(path) is not None


def refuse_one_time(folder: str) -> None:
    case, time = os.path.split(folder)
    if is_time(time) and is_case(case):
        raise BigDMDError(
            f"{folder} is one time of an OpenFOAM case. Give the case's folder, and choose times with "
            f"span=({time}, None) (--span={time}:)."
        )


class _Field(FileArray):
    def __init__(self, mesh: SplitMesh, files: Sequence[str], width: int) -> None:
        self.mesh, self.files, self.width, self.dtype = mesh, files, width, np.dtype(float)
        self.shape = self.chunks = (mesh.cells, width) if width > 1 else (mesh.cells,)

    def _parts(self) -> list[np.ndarray]:
        found: list[np.ndarray] = []
        for file in self.files:
            with explaining_read_errors(file, "an OpenFOAM field"):
                parts = parts_of(file, _MOST_BYTES + _MOST_BYTES_A_CELL * self.mesh.cells)
                counts = self.mesh.counts[len(found) :]
                if len(parts) > len(counts) or (file == self.files[-1] and len(parts) < len(counts)):
                    raise EOFError(f"it has the values of {len(parts)} processors, and not {len(counts)}")
                found += [part.internal_field(count, self.width) for part, count in zip(parts, counts, strict=False)]
        return found

    def __getitem__(self, box: Box) -> np.ndarray:
        parts = self._parts()
        if len(parts) == 1:
            return np.asarray(parts[0][box], float)
        values = np.empty(self.shape)
        for numbers, part in zip(self.mesh.numbers(), parts, strict=True):
            values[numbers] = part
        return np.asarray(values[box])


@dataclass(frozen=True)
class _Stored:
    """A field at one time. The `files` need not be there, and one that is not `usual` is read only if it is named.

    `span` is the longest in which every time has the field.
    """

    mesh: SplitMesh
    files: tuple[str, ...]
    width: int
    usual: bool
    span: tuple[float, float]


def _read_step(folder: str, fields: dict[str, _Stored], mesh: MeshSource) -> Catalogue:
    entries = {}
    for name, stored in fields.items():
        entries[name] = entry = on_mesh(_Field(stored.mesh, stored.files, stored.width), ("cell",))
        entry.auxiliary, entry.maskable = not stored.usual, False
        if absent := [file for file in stored.files if not os.path.isfile(file)]:
            first, last = (f"{end:.12g}" for end in stored.span)
            entry.problem = (
                f"is missing: there is no {absent[0]}. Put it back, name the others with states= (--states), or "
                f"choose times that have it with span=({first}, {last}) (--span={first}:{last})"
            )
    return Catalogue(folder, entries, fields=True, parsed=True, mesh=mesh)


class _Region:
    """One region of a case, with each time from wherever the case has it.

    The decomposition with the most times is asked first.
    """

    def __init__(self, case: str, sets: list[list[str]], name: str) -> None:
        self.case, self.name = case, name
        self.decompositions = sorted((Decomposition(folders, name) for folders in sets), key=lambda it: -len(it.times))
        self.times = sorted({time for each in self.decompositions for time in each.times})
        self.holders = functools.cache(self._holders)

    def _holders(self, time: float) -> dict[Decomposition, list[str]]:
        """The decompositions that have files and a mesh at a time, each with the names of those files."""
        names = {each: each.names_at(time) for each in self.decompositions}
        return {each: own for each, own in names.items() if own and each.has_mesh_at(time)}

    def main(self, time: float) -> Decomposition:
        return next(iter(self.holders(time)))

    def mesh(self, time: float) -> SplitMesh:
        return self.main(time).mesh_at(time)

    def folder(self, time: float) -> str:
        return self.main(time).paths(self.main(time).times[time])[0]

    def names(self, time: float) -> set[str]:
        return {name for own in self.holders(time).values() for name in own}

    def span_with(self, name: str, times: Sequence[float]) -> tuple[float, float]:
        """The longest run of these times that all have a field."""
        runs = itertools.groupby(times, lambda time: name in self.names(time))
        longest = max((list(run) for has_it, run in runs if has_it), key=len)
        return longest[0], longest[-1]

    def files(self, time: float, name: str) -> tuple[SplitMesh, tuple[str, ...]]:
        """The mesh and the files of a field at a time, from the first decomposition that has it on that mesh.

        If none has, they are the paths where it should have been.
        """
        main, mesh = self.main(time), self.mesh(time)
        for each, names in self.holders(time).items():
            if name in names and (each is main or each.mesh_at(time).identity == mesh.identity):
                paths = each.paths(each.times[time], name)
                return each.mesh_at(time), tuple(existing(path) or path for path in paths)
        return mesh, main.paths(main.times[time], name)

    def kinds(self, times: Sequence[float]) -> dict[str, Kind]:
        """The kind of each field that any of these times has."""
        files: dict[str, list[str]] = {}
        for time in times:
            for each, names in self.holders(time).items():
                for name in names:
                    if len(own := files.setdefault(name, [])) < _TRIES:
                        own.append(each.paths(each.times[time], name)[0])
        kinds = {name: _first_kind(own) for name, own in sorted(files.items())}
        return {name: kind for name, kind in kinds.items() if kind is not None and "Field" in kind.name}

    @property
    def is_solved(self) -> bool:
        """Whether the region has fields on its cells half way through, and not only initial conditions."""
        later = self.times[len(self.times) // 2 :][:_TRIES]
        return any(map(_width_of, self.kinds(later).values()))

    def source_of_mesh(self, time: float) -> MeshSource:
        """The mesh at a time. The undecomposed one is preferred, since that has no points twice."""
        main, mesh = self.main(time), self.mesh(time)
        instance = main.instance("points", time)
        whole = next(each for each in self.decompositions if each.folders == [self.case])
        is_there = whole.instance("points", time) == instance and existing(whole.paths(instance, "polyMesh/points")[0])
        if is_there and whole.has_mesh_at(time) and whole.mesh_at(time).identity == mesh.identity:
            main, mesh = whole, whole.mesh_at(time)
        return MeshSource(functools.partial(mesh.load, main.paths(instance, "polyMesh")), points=instance)


def _first_kind(paths: list[str]) -> Kind | None:
    for path in paths:
        with contextlib.suppress(EOFError):
            return kind_of(existing(path) or path)
    return None


def _width_of(kind: Kind) -> int | None:
    """The number of components of a field on cells."""
    match = re.fullmatch(r"vol(\w+)Field", kind.name)
    return _WIDTHS.get(match[1]) if match else None


def _usual_fields(region: _Region, times: Sequence[float], kinds: dict[str, Kind]) -> tuple[set[str], list[str]]:
    """The fields that make up the state unless the user names others, and notes on the rest."""

    def is_made_from_another(pattern: re.Pattern[str], name: str) -> bool:
        return (match := pattern.fullmatch(name)) is not None and (match[1] or match[3]) in kinds

    names = [name for name in kinds if not _FLUX.fullmatch(name) or _width_of(kinds[name])]
    names = [name for name in names if not is_made_from_another(_OLDER, name)]
    on_cells = [name for name in names if _width_of(kinds[name])]
    derived = [
        name
        for name in on_cells
        if is_made_from_another(_AVERAGE, name) or (name in _OF_THE_MESH and kinds[name].metres == _OF_THE_MESH[name])
    ]
    own = set(on_cells) - set(derived)
    # The first step has only what a solver needs to start, and the last may be half written.
    middle_time = times[(len(times) - 1) // 2] if len(times) > 2 else times[-1]
    middle = own & region.names(middle_time)
    usual = middle & region.names(times[0]) or middle
    notes = []
    if partial := sorted(own - usual):
        spans = ["{} (--span={:.12g}:{:.12g})".format(name, *region.span_with(name, times)) for name in partial]
        notes.append(f"Left out, since not all times have them. To read one, give its span: {abridge(spans)}.")
    if derived:
        notes.append(
            f"Left out unless named with states= (--states), as averages or parts of the mesh: {abridge(derived)}."
        )
    if others := [name for name in names if name not in on_cells]:
        notes.append(f"Left out, since only volume fields are read: {abridge(others)}.")
    return usual, notes


def _check_one_mesh(region: _Region, times: Sequence[float]) -> None:
    identities = functools.cache(lambda mesh: mesh.identity)
    first = identities(region.mesh(times[0]))
    for place, time in enumerate(times):
        if identities(region.mesh(time)) != first:
            raise BigDMDError(
                f"{region.folder(time)} has a mesh of its own, unlike the time {times[place - 1]:.10g}. Choose times "
                f"on one mesh, as with span=(None, {times[place - 1]:.10g}) (--span=:{times[place - 1]:.10g}), or map "
                "the fields to one mesh with mapFields."
            )


def _steps_at(region: _Region, chosen: Sequence[Step]) -> Catalogue:
    """The catalogue of the chosen steps. Which fields there are, and on which mesh, depends on that choice."""
    times = [step.time for step in chosen if step.time is not None]
    _check_one_mesh(region, times)
    kinds = region.kinds(times)
    usual, notes = _usual_fields(region, times, kinds)
    widths = {name: width for name, kind in kinds.items() if (width := _width_of(kind))}
    if not widths:
        raise BigDMDError(f"{region.case} has no fields on its cells at these times. Has its solver written any?")
    spans, steps = {name: region.span_with(name, times) for name in widths}, []
    for time in times:
        fields = {name: _Stored(*region.files(time, name), widths[name], name in usual, spans[name]) for name in widths}
        read = functools.partial(_read_step, region.folder(time), fields, region.source_of_mesh(time))
        files = tuple(file for stored in fields.values() for file in stored.files if os.path.isfile(file))
        steps.append(Step(region.folder(time), read, time, files, quick=True))
    return Catalogue(region.case, {}, notes, steps=steps)


def _step_alone(region: _Region, time: float) -> Catalogue:
    return _steps_at(region, [Step("", functools.partial(_step_alone, region, time), time)]).steps[0].read()


def _chosen_region(case: str, name: str | None) -> tuple[_Region, list[str]]:
    """The region that is named, or else the largest that was solved for, with a note of the others."""
    sets = folder_sets(case)
    regions = [_Region(case, sets, each) for each in (regions_of(sets) if name is None else [name])]
    solved = [region for region in regions if region.is_solved] if len(regions) > 1 else regions
    if len(solved) < 2:
        return (solved or regions)[0], []
    cells = {region: region.mesh(next(filter(region.holders, region.times[::-1]))).cells for region in solved}
    largest, *others = sorted(solved, key=lambda region: -cells[region])
    names = [region.name or "polyMesh" for region in others]
    return largest, [
        f"Only the largest region is read, {largest.name or 'the default one'}; {abridge(names)} left out. "
        f"To read another, give its folder, as in {os.path.join(case, 'constant', names[0])}."
    ]


def read_case(path: str) -> Catalogue:
    case, name = _case_and_region(path) or (path, None)
    region, notes = _chosen_region(case, name)
    if not region.times:
        raise BigDMDError(f"{path} is an OpenFOAM case with no time folders. Run its solver first.")
    times = [time for time in region.times if region.holders(time)]
    if not times and any(each.names_at(time) for each in region.decompositions for time in each.times):
        raise BigDMDError(f"{case} lacks {os.path.join('constant', region.name, 'polyMesh')}. Put it back.")
    if not times:
        raise BigDMDError(f"{path} has no fields on its cells. Has its solver written any?")
    lacking = f"the region {region.name} has no fields then" if region.name else "no fields on a mesh were written then"
    skipped = dict.fromkeys((time for time in region.times if not region.holders(time)), lacking)
    if len(times) > 2 and region.mesh(times[0]).identity != (second := region.mesh(times[1])).identity:
        skipped[times[0]] = f"the later times are on another mesh, {second.folders[0]}"
        times = times[1:]
    steps = [Step(region.folder(time), functools.partial(_step_alone, region, time), time) for time in times]
    return Catalogue(path, {}, notes, steps=steps, skipped=skipped, narrowed=functools.partial(_steps_at, region))
