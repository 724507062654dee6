"""Files that list VTK files: the steps of a series in a .pvd or a .series, and the blocks of one step in a .vtm."""

from __future__ import annotations

import dataclasses
import functools
import json
import os
from collections import Counter

from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Format, Reading, Step
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.safe_xml import parse_xml
from bigdmd.formats.vtk_files import read_vtk
from bigdmd.names import abridge

# What foamToVTK and ParaView call the cells of a case, beside its boundary patches.
_INTERIOR = ("internal", "internalMesh")


def _beside(path: str, name: str) -> str:
    return os.path.normpath(os.path.join(os.path.dirname(path), name))


def read_blocks(path: str, reading: Reading) -> Catalogue:
    """The only block, or the interior of an OpenFOAM case."""
    blocks = [each for each in parse_xml(path, "a .vtm file").iter("DataSet") if each.get("file")]
    chosen = [each for each in blocks if each.get("name") in _INTERIOR] or blocks
    if len(chosen) != 1:
        files = abridge((each.get("file") for each in chosen), 4)
        raise BigDMDError(
            f"{path} has {len(chosen)} blocks ({files}), and bigdmd reads one. Give the files of one as a pattern, or "
            "merge them with ParaView's Merge Blocks."
        )
    catalogue = read_vtk(file := _beside(path, chosen[0].get("file")), reading)
    notes = [f"Only the block {chosen[0].get('name')!r} is read."] if len(blocks) > 1 else []
    return dataclasses.replace(catalogue, path=path, notes=notes, sources=[file, os.path.dirname(path)])


def _series(path: str, timed_files: list[tuple[float, str]], reading: Reading) -> Catalogue:
    if not timed_files:
        raise BigDMDError(f"{path} lists no files. Write it again, or give the files themselves.")
    time, count = Counter(time for time, _ in set(timed_files)).most_common(1)[0]
    if count > 1:
        raise BigDMDError(
            f"{path} has {count} parts at the time {time:g}. Merge them, or give the files of one as a pattern."
        )
    files = {time: _beside(path, name) for time, name in timed_files}
    if not any(map(os.path.exists, files.values())):
        raise BigDMDError(
            f"None of the files that {path} lists is there: {abridge((name for _, name in timed_files), 4)}. "
            "Put them back, or give the files themselves as a pattern, such as 'run_*.vtk'."
        )
    steps = []
    for time, file in sorted(files.items()):
        read = read_blocks if file.lower().endswith(BLOCKS.suffixes) else read_vtk
        steps.append(Step(file, functools.partial(read, file, reading), time, (file,)))
    return Catalogue(path, {}, steps=steps)


def read_pvd(path: str, reading: Reading) -> Catalogue:
    listed = list(parse_xml(path, "a .pvd file").iter("DataSet"))
    try:
        timed_files = [(float(each.get("timestep", 0)), each.attrib["file"]) for each in listed]
    except (KeyError, ValueError) as error:
        raise BigDMDError(f"{path} has an entry without a time or a file. Mend it.") from error
    return _series(path, timed_files, reading)


def read_series(path: str, reading: Reading) -> Catalogue:
    with explaining_read_errors(path, "a .series file"), open(path, "rb") as file:
        return _series(path, [(float(each["time"]), each["name"]) for each in json.load(file)["files"]], reading)


BLOCKS = Format((".vtm",), rb".*<VTKFile[^>]*type=.vtkMultiBlockDataSet", read_blocks)
PVD = Format((".pvd",), rb".*<VTKFile[^>]*type=.Collection", read_pvd)
SERIES = Format((".series",), rb'\s*{\s*"file-series-version"', read_series)
