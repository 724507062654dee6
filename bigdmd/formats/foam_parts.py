"""Where an OpenFOAM case keeps its times and its meshes: in its own folder, or in those of its processors."""

from __future__ import annotations

import bisect
import functools
import os
import re
from dataclasses import dataclass

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats import foam_mesh
from bigdmd.formats.foam_lists import existing
from bigdmd.formats.meshes import Mesh

_TIME = re.compile(r"-?\d+(\.\d*)?(e[+-]?\d+)?")
_COLLATED = re.compile(r"processors(\d+)(?:_(\d+)-(\d+))?")


def is_time(name: str) -> bool:
    return _TIME.fullmatch(name) is not None


def time_folders(folder: str) -> list[str]:
    names = [name for name in os.listdir(folder) if is_time(name) and os.path.isdir(os.path.join(folder, name))]
    return sorted(names, key=float)


@dataclass(frozen=True)
class SplitMesh:
    """A mesh in one part or several, which have `counts` cells. A collated folder holds several parts.

    `folders` are the polyMesh folders with the faces, and `instance` is the time, or "constant", that they are of.
    """

    folders: tuple[str, ...]
    instance: str
    counts: tuple[int, ...]

    @property
    def cells(self) -> int:
        return sum(self.counts)

    @property
    def is_addressed(self) -> bool:
        return existing(os.path.join(self.folders[0], "cellProcAddressing")) is not None

    @property
    def identity(self) -> object:
        """A value that is equal for two meshes with the same cells in the same order."""
        has_own_order = len(self.counts) > 1 and not self.is_addressed
        return self.instance, self.cells, self.counts if has_own_order else None

    def numbers(self) -> list[np.ndarray]:
        """The index in the whole mesh of each part's cells. Without the addressing, the parts lie end to end."""
        if len(self.counts) == 1 or not self.is_addressed:
            return np.split(np.arange(self.cells), np.cumsum(self.counts)[:-1])
        files = tuple(foam_mesh.mesh_file(folder, "cellProcAddressing") for folder in self.folders)
        return _addressing(files, self.counts, tuple(os.stat(file).st_mtime_ns for file in files))

    def load(self, points: tuple[str, ...]) -> Mesh:
        """Read the whole mesh, with the points that are in these folders."""
        parts = [part for pair in zip(self.folders, points, strict=True) for part in foam_mesh.read_meshes(*pair)]
        return parts[0] if len(parts) == 1 else foam_mesh.joined_meshes(parts, self.numbers())


@functools.lru_cache(maxsize=4)
def _addressing(files: tuple[str, ...], counts: tuple[int, ...], modified: tuple[int, ...]) -> list[np.ndarray]:
    """The cell numbers in these cellProcAddressing files. Their `modified` times keep the cache from going stale."""
    numbers = [part for file in files for part in foam_mesh.lists_in(file)]
    if tuple(map(len, numbers)) != counts or not np.array_equal(np.sort(np.hstack(numbers)), np.arange(sum(counts))):
        raise BigDMDError(f"{files[0]} does not fit the processors that are there. Is one of their folders missing?")
    return numbers


class Decomposition:
    """The `folders` that together hold some times of one region: the case's own, or those of its processors."""

    def __init__(self, folders: list[str], region: str) -> None:
        self.folders, self.region = folders, region
        self.times: dict[float, str] = {}
        for name in time_folders(folders[0]):
            if (other := self.times.setdefault(float(name), name)) != name:
                raise BigDMDError(f"{folders[0]} has one time twice, as {other} and {name}. Move one of them away.")
        self._meshes: dict[str, SplitMesh] = {}

    def paths(self, instance: str, name: str = "") -> tuple[str, ...]:
        return tuple(os.path.normpath(os.path.join(folder, instance, self.region, name)) for folder in self.folders)

    def names_at(self, time: float) -> list[str]:
        """The names of the files at a time, going by the first folder."""
        if time not in self.times or not os.path.isdir(folder := self.paths(self.times[time])[0]):
            return []
        with os.scandir(folder) as found:
            return sorted({each.name.removesuffix(".gz") for each in found if each.is_file() and each.name[0] != "."})

    def _times_with(self, name: str) -> list[float]:
        return [time for time, own in self.times.items() if existing(self.paths(own, f"polyMesh/{name}")[0])]

    @functools.cached_property
    def _rewritten(self) -> dict[str, list[float]]:
        return {name: self._times_with(name) for name in ("faces", "points")}

    def instance(self, name: str, time: float) -> str:
        """The folder with the mesh's "faces" or "points" at a time: the latest so far, or "constant"."""
        times = self._rewritten[name]
        place = bisect.bisect_right(times, time)
        return self.times[times[place - 1]] if place else "constant"

    def has_mesh_at(self, time: float) -> bool:
        return os.path.isdir(self.paths(self.instance("faces", time), "polyMesh")[0])

    def mesh_at(self, time: float) -> SplitMesh:
        if (instance := self.instance("faces", time)) not in self._meshes:
            folders = self.paths(instance, "polyMesh")
            counts = tuple(count for folder in folders for count in foam_mesh.cell_counts(folder))
            self._meshes[instance] = SplitMesh(folders, instance, counts)
        return self._meshes[instance]


def folder_sets(case: str) -> list[list[str]]:
    """Each set of folders that can hold a case's fields, in the order of their ranks.

    The sets are the case's own folder, those of its processors, and those of each collated run.
    """
    names = os.listdir(case)
    count = sum(re.fullmatch(r"processor\d+", name) is not None for name in names)
    processors = [os.path.join(case, f"processor{index}") for index in range(count)]
    if absent := [folder for folder in processors if not os.path.isdir(folder)]:
        raise BigDMDError(f"{absent[0]} is missing. Put it back, or remove the other processors' folders.")
    sets = [[case], *([processors] if processors else [])]
    collated: dict[int, list[tuple[int, int, str]]] = {}
    for match in filter(None, map(_COLLATED.fullmatch, sorted(names))):
        if match[2] is None:
            sets.append([os.path.join(case, match[0])])
        else:
            collated.setdefault(int(match[1]), []).append((int(match[2]), int(match[3]), match[0]))
    for total, ranges in collated.items():
        firsts, lasts, folders = zip(*sorted(ranges), strict=True)
        if [*firsts, total] != [0, *(last + 1 for last in lasts)]:
            raise BigDMDError(
                f"{case} has {', '.join(folders)}, which are not all its {total} processors. Put the others back."
            )
        sets.append([os.path.join(case, folder) for folder in folders])
    return sets


def regions_of(sets: list[list[str]]) -> list[str]:
    """The names of the regions that have a mesh. That of the default region is ""."""
    found = {""}
    for constant in (os.path.join(folders[0], "constant") for folders in sets):
        names = os.listdir(constant) if os.path.isdir(constant) else []
        found |= {name for name in names if os.path.isdir(os.path.join(constant, name, "polyMesh"))}
    return sorted(found)
