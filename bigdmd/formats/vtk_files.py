"""VTK's XML and legacy files, read by VTK."""

from __future__ import annotations

import os
import re
from typing import Any

from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Format, Reading
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.safe_xml import parse_xml
from bigdmd.formats.unread import refuse_if_known
from bigdmd.formats.vtk_datasets import catalogue_of_datasets, forget_duplicates
from bigdmd.formats.vtk_library import hearing_complaints, vtk

_KINDS = r"P?(UnstructuredGrid|PolyData|ImageData|RectilinearGrid|StructuredGrid)"
_XML_START = rf"<VTKFile[^>]*\stype\s*=\s*.({_KINDS})".encode()
_IN_PIECES = (".pvtu", ".pvti", ".pvtp", ".pvtr", ".pvts")
_START_BYTES = 2**16


def start_of(path: str) -> bytes:
    with explaining_read_errors(path, "VTK"), open(path, "rb") as file:
        return file.read(_START_BYTES)


def read_dataset(path: str) -> Any:
    """Read one XML or legacy file into a VTK dataset. Raises if VTK complains."""
    start = start_of(path)
    if re.search(rb"<!(ENTITY|DOCTYPE)", start):
        raise BigDMDError(f"{path} declares XML entities or a DOCTYPE, which bigdmd never expands. Remove that.")
    kind = found[1].decode() if (found := re.search(_XML_START, start)) else ""
    is_in_pieces = kind.startswith("P") and kind != "PolyData"
    if is_in_pieces:
        for piece in parse_xml(path, "VTK").iterfind(".//Piece[@Source]"):
            start_of(os.path.join(os.path.dirname(path), piece.get("Source")))
    reader = getattr(vtk("vtkIOXML"), f"vtkXML{kind}Reader")() if kind else _legacy_reader(path, start)
    reader.SetFileName(path)
    with hearing_complaints() as complaints:
        reader.Update()
        dataset = reader.GetOutput()
    with explaining_read_errors(path, "VTK"):
        if complaints and kind and not is_in_pieces and _is_closed(path):
            raise BigDMDError(f"{path} is complete, but VTK cannot read it ({complaints[0]}). Write it again.")
        # A legacy file that stops within its header draws no complaint.
        if complaints or dataset is None or not (kind or dataset.GetNumberOfPoints() or b"POINTS 0" in start):
            raise EOFError(complaints[0] if complaints else "it has no points")
    if is_in_pieces and kind not in ("PUnstructuredGrid", "PPolyData"):
        forget_duplicates(dataset)
    return dataset


def _is_closed(path: str) -> bool:
    with open(path, "rb") as file:
        file.seek(max(0, os.path.getsize(path) - 256))
        return b"</VTKFile>" in file.read()


def _legacy_reader(path: str, start: bytes) -> Any:
    refuse_if_known(path, start)  # a list may name files of any kind
    if len(start) > 256 and not re.search(rb"# vtk DataFile|<\?xml|<VTKFile", start):
        raise BigDMDError(f"{path} does not begin as a VTK file does. If it is of another kind, give it by itself.")
    if re.search(rb"^(FIELD|DATASET +(TABLE|\w*GRAPH|TREE))", start, re.MULTILINE) and not re.search(
        rb"^DATASET +(\w*STRUCTURED|POLYDATA|RECTILINEAR)", start, re.MULTILINE
    ):
        raise BigDMDError(f"{path} holds VTK data with no mesh. Save them from ParaView as CSV.")
    reader = vtk("vtkIOLegacy").vtkDataSetReader()
    for arrays in ("Scalars", "ColorScalars", "Vectors", "Normals", "Tensors", "TCoords", "Fields"):
        getattr(reader, f"ReadAll{arrays}On")()
    return reader


def read_vtk(path: str, reading: Reading) -> Catalogue:
    catalogue = catalogue_of_datasets(path, [("", read_dataset(path))])
    if path.lower().endswith(_IN_PIECES):
        catalogue.sources = [os.path.dirname(path)]
    return catalogue


FORMAT = Format(
    (".vtu", ".vti", ".vtp", ".vtr", ".vts", ".vtk", *_IN_PIECES),
    rb"# vtk DataFile|.*" + _XML_START,
    read_vtk,
)
