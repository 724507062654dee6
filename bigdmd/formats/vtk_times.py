"""The time of a VTK XML file, without decoding its arrays."""

from __future__ import annotations

import re

from bigdmd.errors import require

_START_BYTES = 4096
_KINDS = rb"<VTKFile[^>]*type=.(ImageData|PolyData|RectilinearGrid|StructuredGrid|UnstructuredGrid)\b"


def stated_time(path: str) -> float | None:
    """A file's TimeValue. None if it has none, is of another kind, or is damaged, which a full read will tell."""
    try:
        with open(path, "rb") as file:
            start = file.read(_START_BYTES)
    except OSError:
        return None
    kind = re.search(_KINDS, start)
    if kind is None or b"TimeValue" not in start or re.search(rb"<!(ENTITY|DOCTYPE)", start):
        return None
    reader = getattr(require("vtkmodules.vtkIOXML", "vtk", "Reading VTK"), f"vtkXML{kind[1].decode()}Reader")()
    core = require("vtkmodules.vtkCommonCore", "vtk", "Reading VTK")
    for each in (reader, reader.GetExecutive()):
        each.AddObserver(core.vtkCommand.ErrorEvent, lambda *_: None)  # or VTK would print it
    reader.SetFileName(path)
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(reader.GetExecutive().TIME_STEPS())
    return float(times[0]) if times and len(times) == 1 else None
