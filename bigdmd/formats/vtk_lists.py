"""Files that list VTK files: the steps of a series in a .pvd or a .series, and the blocks of one step in a .vtm."""

from __future__ import annotations

import functools
import json
import math
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from bigdmd.errors import BigDMDError
from bigdmd.formats import vtk_series
from bigdmd.formats.blocks import note_on_blocks
from bigdmd.formats.catalogue import Catalogue, Format, Reading, Step
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.safe_xml import parse_xml
from bigdmd.formats.vtk_datasets import catalogue_of_datasets
from bigdmd.formats.vtk_files import read_dataset, start_of
from bigdmd.names import abridge

# What foamToVTK and ParaView call the cells of a case, beside its boundary patches.
_INTERIOR = ("internal", "internalMesh")
_COMPOSITE = rb"<VTKFile[^>]*\stype\s*=\s*.vtk(MultiBlock|MultiPiece|Partitioned)DataSet"


class _Listed(NamedTuple):
    """One file in a list. `part` tells it from the other files of its time, where the list says that."""

    time: float
    file: str
    part: str = ""


def _beside(path: str, name: object) -> str:
    """The path of a file that the list at `path` names."""
    if not isinstance(name, str) or not name or "\0" in name:
        raise BigDMDError(f"{path} has an entry that names no file. Mend it.")
    place = functools.partial(os.path.join, os.path.dirname(path))
    # A list that was written on Windows has its separators.
    return os.path.normpath(place(name if os.path.exists(place(name)) else name.replace("\\", "/")))


def _files_of_blocks(name: str, path: str, seen: set[str]) -> Iterator[tuple[str, str]]:
    """The name and the file of each block that a list has, at any depth. Any other file is one block."""
    if not re.search(_COMPOSITE, start_of(path)):
        yield name, path
        return
    if os.path.realpath(path) in seen:
        raise BigDMDError(f"{path} is listed within itself, or twice. Mend the list.")
    seen.add(os.path.realpath(path))
    root = parse_xml(path, "a list of VTK blocks")
    parents = {child: parent for parent in root.iter() for child in parent}
    for each in root.iterfind(".//DataSet[@file]"):
        if file := each.get("file"):
            own, file = each.get("name") or parents[each].get("name") or file, _beside(path, file)
            yield from _files_of_blocks(own, file, seen) if file.lower().endswith(BLOCKS.suffixes) else [(own, file)]


def _read_parts(parts: Sequence[tuple[str, str]], notes: Sequence[str] = ()) -> Catalogue:
    """The catalogue of one step, from the name and the file of each part. OpenFOAM's boundary is not even parsed."""
    path, seen = parts[0][1], set[str]()
    blocks = [block for name, file in parts for block in _files_of_blocks(name, file, seen)]
    if not blocks:
        raise BigDMDError(f"{path} lists no blocks. Write it again, or give the files themselves.")
    chosen = [block for block in blocks if block[0] in _INTERIOR] or blocks
    catalogue = catalogue_of_datasets(path, [each for name, file in chosen for each in _datasets(name, file)])
    catalogue.notes += notes
    if others := [name for name, file in blocks if (name, file) not in chosen]:
        catalogue.notes.append(note_on_blocks([name for name, _ in chosen], others, "as the boundary"))
    if seen or any(re.search(r"\.pvt.$", file) for _, file in chosen):
        catalogue.sources = [*(file for _, file in chosen), os.path.dirname(path)]
    return catalogue


def _datasets(name: str, file: str) -> list[tuple[str, Any]]:
    if start_of(file).startswith(b"\x89HDF"):
        return vtk_series.datasets_of_vtkhdf(file, name)
    return [(name, read_dataset(file))]


def read_blocks(path: str, reading: Reading) -> Catalogue:
    return _read_parts([("", path)])


def _by_time(path: str, listed: Sequence[_Listed]) -> tuple[dict[float, list[_Listed]], list[str]]:
    """The parts of each step. A part that comes again, as after a restart, replaces the earlier one."""
    found: dict[float, list[_Listed]] = {}
    for each in dict.fromkeys(listed):
        found.setdefault(each.time, []).append(each)
    if len(found) > 1 and len(set(map(len, found.values()))) == 1:
        return found, []
    latest = {time: list({each.part: each for each in parts}.values()) for time, parts in found.items()}
    if not (replaced := [each for time, parts in found.items() for each in parts if each not in latest[time]]):
        return latest, []
    if len(found) == 1:
        raise BigDMDError(
            f"{path} has all its files at the time {listed[0].time:g}. Give them as a pattern, and the step with "
            "dt (--dt)."
        )
    names = abridge((os.path.basename(each.file) for each in replaced), 4)
    return latest, [f"Left out, since {path} lists a later file for the same time: {names}."]


def _series(path: str, listed: Sequence[_Listed]) -> Catalogue:
    if not listed:
        raise BigDMDError(f"{path} lists no files. Write it again, or give the files themselves.")
    if not any(os.path.exists(each.file) for each in listed):
        names = abridge((os.path.relpath(each.file, os.path.dirname(path)) for each in listed), 4)
        raise BigDMDError(
            f"None of the files that {path} lists is there: {names}. "
            "Put them back, or give the files themselves as a pattern, such as 'run_*.vtk'."
        )
    by_time, notes = _by_time(path, listed)
    steps = []
    for time, parts in sorted(by_time.items()):
        named = [(each.part or f"part {index}", each.file) for index, each in enumerate(parts)]
        files = tuple(each.file for each in parts)
        steps.append(Step(files[0], functools.partial(_read_parts, named, notes), time, files))
    return Catalogue(path, {}, steps=steps)


def _time(path: str, given: Any) -> float:
    try:
        if math.isfinite(time := float(given)):
            return time
    except (TypeError, ValueError, OverflowError):
        pass
    raise BigDMDError(f"{path} has an entry whose time is {str(given)[:40]!r}. Write a number, such as 0.5.")


def read_pvd(path: str, reading: Reading) -> Catalogue:
    entries = list(parse_xml(path, "a .pvd file").iter("DataSet"))
    absent = None if any("timestep" in each.attrib for each in entries) else 0
    listed = []
    for each in entries:
        number = " ".join(filter(None, (each.get("group"), each.get("part"))))
        part = each.get("name") if each.get("name") in _INTERIOR else f"{each.get('name', 'part')} {number}".strip()
        listed.append(_Listed(_time(path, each.get("timestep", absent)), _beside(path, each.get("file")), part))
    return _series(path, listed)


def read_series(path: str, reading: Reading) -> Catalogue:
    with explaining_read_errors(path, "a .series file"), open(path, "rb") as file:
        try:
            content = json.load(file)
        except json.JSONDecodeError as error:
            raise BigDMDError(f"{path} is not plain JSON ({error}). Mend that line, or write it again.") from error
    files = content.get("files") if isinstance(content, dict) else None
    if not isinstance(files, list) or not all(isinstance(each, dict) for each in files):
        raise BigDMDError(f'{path} lacks its list of "files", each with a "name" and a "time". Mend it.')
    return _series(path, [_Listed(_time(path, each.get("time")), _beside(path, each.get("name"))) for each in files])


BLOCKS = Format((".vtm", ".vtpc", ".vtpd"), rb".*" + _COMPOSITE, read_blocks)
PVD = Format((".pvd",), rb".*<VTKFile[^>]*type=.Collection", read_pvd)
SERIES = Format((".series",), rb'\s*{\s*"file-series-version"', read_series)
