"""OpenFOAM cases, whole or decomposed: the values in the cells at each time."""

from __future__ import annotations

import functools
import os
import re
from dataclasses import dataclass

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats import foam_mesh
from bigdmd.formats.catalogue import Catalogue, FileArray, MeshSource, Step, on_mesh
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.foam_lists import FoamFile, class_of, existing
from bigdmd.formats.meshes import Mesh
from bigdmd.linalg.fields import Box
from bigdmd.names import abridge

_WIDTHS = {"Scalar": 1, "Vector": 3, "SymmTensor": 6, "Tensor": 9, "SphericalTensor": 1}
_TIME = re.compile(r"-?\d+(\.\d+)?(e[+-]?\d+)?")
# Older steps of a field, its running averages, and what describes the mesh.
_DERIVED = re.compile(r".*(_0|Mean|Prime2Mean|\.orig)|C[xyz]?|V|cellLevel|cellDist")


def is_case(path: str) -> bool:
    marks = ("system/controlDict", "constant/polyMesh", "processor0/constant/polyMesh")
    return any(os.path.exists(os.path.join(path, mark)) for mark in marks)


def refuse_one_time(folder: str) -> None:
    case, time = os.path.split(folder)
    if _TIME.fullmatch(time) and is_case(case):
        raise BigDMDError(
            f"{folder} is one time of an OpenFOAM case. Give the case's folder, and choose times with "
            f"span=({time}, None) (--span={time}:)."
        )


def time_folders(folder: str) -> list[str]:
    names = [name for name in os.listdir(folder) if _TIME.fullmatch(name) and os.path.isdir(os.path.join(folder, name))]
    return sorted(names, key=float)


@dataclass(frozen=True)
class _Case:
    """`parts` are the folders that hold the times: its own, or its processors'. They have `counts` cells."""

    path: str
    parts: tuple[str, ...]
    counts: tuple[int, ...]

    def numbers(self, index: int) -> np.ndarray:
        """Of a part's cells in the whole mesh. Without the addressing, the parts lie end to end."""
        addressing = existing(os.path.join(self.parts[index], "constant", "polyMesh", "cellProcAddressing"))
        if addressing is None:
            return np.arange(sum(self.counts[:index]), sum(self.counts[: index + 1]))
        numbers = foam_mesh.cell_numbers(self.parts[index], os.stat(addressing).st_mtime_ns)
        if len(numbers) != self.counts[index] or numbers.max(initial=0) >= sum(self.counts):
            raise BigDMDError(
                f"{addressing} does not fit the processors that are there. Is one of their folders missing?"
            )
        return numbers

    def mesh(self) -> Mesh:
        if self.parts == (self.path,):
            return foam_mesh.read_mesh(self.path)
        addressed = existing(os.path.join(self.parts[0], "constant", "polyMesh", "cellProcAddressing"))
        has_whole = existing(os.path.join(self.path, "constant", "polyMesh", "owner"))
        if addressed and has_whole and foam_mesh.cell_count(self.path) == sum(self.counts):
            return foam_mesh.read_mesh(self.path)
        return foam_mesh.joined_meshes(
            list(map(foam_mesh.read_mesh, self.parts)), list(map(self.numbers, range(len(self.parts))))
        )

    def fields(self, time: str) -> dict[str, int]:
        """The number of components of each."""
        folder, widths = os.path.join(self.parts[0], time), {}
        for name in sorted(os.listdir(folder)):
            path = os.path.join(folder, name)
            if os.path.isfile(path) and (kind := re.fullmatch(r"vol(\w+)Field", class_of(path))):
                widths[name.removesuffix(".gz")] = _WIDTHS.get(kind[1], 1)
        return widths

    def files(self, time: str, name: str) -> list[str | None]:
        return [existing(os.path.join(part, time, name)) for part in self.parts]


class _Field(FileArray):
    def __init__(self, case: _Case, files: list[str], width: int) -> None:
        self.case, self.files, self.width, self.dtype = case, files, width, np.dtype(float)
        cells = sum(case.counts)
        self.shape = self.chunks = (cells, width) if width > 1 else (cells,)

    def _part(self, index: int) -> np.ndarray:
        with explaining_read_errors(self.files[index], "an OpenFOAM field"):
            return FoamFile(self.files[index]).internal_field(self.case.counts[index], self.width)

    def __getitem__(self, box: Box) -> np.ndarray:
        if self.case.parts == (self.case.path,):
            return np.asarray(self._part(0)[box], float)
        values = np.empty(self.shape)
        for index in range(len(self.files)):
            values[self.case.numbers(index)] = self._part(index)
        return np.asarray(values[box])


def _read_step(case: _Case, time: str, widths: dict[str, int], usual: frozenset[str]) -> Catalogue:
    """Fields that are not `usual` are read only if the user names them."""
    folder = os.path.join(case.parts[0], time)
    if any(existing(os.path.join(folder, "polyMesh", name)) for name in ("points", "faces")):
        raise BigDMDError(
            f"{folder} has a mesh of its own, so the mesh changes. Map the fields to one mesh with mapFields; or, if "
            "that is the mesh of all the times, move it to constant/polyMesh."
        )
    entries = {}
    for name, width in widths.items():
        files = case.files(time, name)
        entries[name] = entry = on_mesh(_Field(case, [file or "" for file in files], width), ("cell",))
        entry.auxiliary, entry.maskable = name not in usual, False
        if None in files:
            absent = os.path.join(case.parts[files.index(None)], time, name)
            entry.problem = f"is missing: there is no {absent}. Put it back, or name the others with states= (--states)"
    return Catalogue(folder, entries, fields=True, parsed=True, mesh=MeshSource(case.mesh))


def _find_case(path: str) -> tuple[_Case, list[str], list[str]]:
    """The whole case or the decomposed one, whichever has more times; those times; and what to tell the user."""
    count = sum(re.fullmatch(r"processor\d+", name) is not None for name in os.listdir(path))
    processors = [os.path.join(path, f"processor{index}") for index in range(count)]
    times = time_folders(path)
    notes = []
    if absent := [folder for folder in processors if not os.path.isdir(folder)]:
        raise BigDMDError(f"{absent[0]} is missing. Put it back, or remove the other processors' folders.")
    parts = [path]
    if processors and len(decomposed := time_folders(processors[0])) > len(times):
        if len(times) > 1:
            notes.append("The processors' folders have more times than the case itself, so they are read.")
        parts, times = processors, decomposed
    if len(times) < 2 and any(re.match(r"processors\d", name) for name in os.listdir(path)):
        raise BigDMDError(
            f"{path} is in OpenFOAM's collated format, which bigdmd does not read. Run reconstructPar first."
        )
    if not times:
        raise BigDMDError(f"{path} is an OpenFOAM case with no time folders. Run its solver first.")
    return _Case(path, tuple(parts), tuple(map(foam_mesh.cell_count, parts))), times, notes


def read_case(path: str) -> Catalogue:
    case, times, notes = _find_case(path)
    # The first step has only what a solver needs to start, and the last may be half written.
    early, middle = case.fields(times[0]), case.fields(times[(len(times) - 1) // 2 or len(times) - 1])
    widths = dict(sorted((early | middle).items()))
    own = {name for name in middle if not _DERIVED.fullmatch(name)}
    usual = frozenset(own & set(early) or own)
    if not usual:
        raise BigDMDError(f"{path} has no fields on its cells. Has its solver written any?")
    if others := sorted(own - usual):
        notes.append(f"The first time lacks {abridge(others)}, which is read only if named with states= (--states).")
    steps = [
        Step(
            os.path.join(case.parts[0], time),
            functools.partial(_read_step, case, time, widths, usual),
            float(time),
            tuple(file for name in widths for file in case.files(time, name) if file),
            quick=True,
        )
        for time in times
    ]
    return Catalogue(path, {}, notes, steps=steps)
