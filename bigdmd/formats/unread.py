"""Formats that bigdmd knows and does not read, each with a way to convert it."""

from __future__ import annotations

import os
import re
from typing import NoReturn

from bigdmd.errors import BigDMDError

# ParaView offers no .pvd for data in blocks, which is what most of its readers give.
AS_PVD = "apply Merge Blocks if it has blocks, and save all its time steps as a .pvd series"
_BY_PARAVIEW = f"Open it in ParaView, tick the arrays that you want, {AS_PVD}"
# Debian's ParaView has no reader for these.
_BY_KITWARE = f"open it in Kitware's own build of ParaView, {AS_PVD}"
_AS_XLSX = "Save it as .xlsx or CSV"
# Each name, a pattern of its file's name, one of its first bytes, and the remedy.
_KNOWN = (
    ("CGNS", r"\.cgns", rb".{4}ADF Database", _BY_PARAVIEW),
    ("Fluent", r"\.cas(\.gz)?", None, "Export it from Fluent as EnSight Case Gold"),
    (
        "binary Tecplot",
        r"\.(plt|szplt)",
        rb"#!(TDV|SZPLT)",
        f"Write it as text in POINT format; or {_BY_KITWARE}",
    ),
    (
        "adaptive VTK",
        r"\.vthb?",
        rb".*<VTKFile[^>]*type=.vtk\w*(AMR|Hierarchical)",
        "Apply ParaView's Resample To Image, and save all its time steps as a .pvd series",
    ),
    (
        "hyper tree grid",
        r"\.htg",
        rb".*<VTKFile[^>]*type=.HyperTree",
        "Apply ParaView's Hyper Tree Grid To Unstructured Grid, and save all its time steps as a .pvd series",
    ),
    ("VTK table", r"\.vtt", rb".*<VTKFile[^>]*type=.Table", "Save it from ParaView as CSV"),
    ("Nek5000", r"\.nek5000|\.f\d{5}", rb"#std \d", f"Run visnek to list its files, {_BY_KITWARE}"),
    ("ADIOS", r"\.bp\d?", None, f"Write XDMF from the solver instead; or {_BY_KITWARE}"),
    ("Abaqus", r"\.odb", None, "Export its fields as VTK, with a converter such as odb2vtk"),
    ("STAR-CCM+", r"\.simh?", None, "Export it as EnSight Gold"),
    ("GRIB", r"\.(grib|grb)[12]?", rb"GRIB", "Convert it with `cdo -f nc copy` or grib_to_netcdf"),
    ("binary DaVis", r"\.(vc7|im7|imx|set)", None, "Export it from DaVis as text, or read it with lvpyio"),
    ("TDMS", r"\.tdms", rb"TDSm", "Give Snapshots what npTDMS's `as_dataframe(time_index=True)` returns"),
    ("older spreadsheet", r"\.xls", rb"\xd0\xcf\x11\xe0", _AS_XLSX),
    ("binary Excel", r"\.xlsb", None, _AS_XLSX),
    ("OpenDocument spreadsheet", r"\.ods", rb"PK.{28}mimetypeapplication/vnd\.oasis\.opendocument\.spread", _AS_XLSX),
    ("Feather", r"\.(feather|arrow)", rb"ARROW1", "Save it as Parquet"),
    (
        "video",
        r"\.(mp4|avi|mov|mkv|cine|mraw)",
        rb"....ftyp|RIFF....AVI",
        "Write its frames with `ffmpeg -i FILE f%05d.png`",
    ),
    (
        "lone OpenFOAM",
        r"(?!)",
        rb".*FoamFile\s*{",
        "Give the case's folder, and name the field with states= (--states)",
    ),
)


def is_known_name(name: str) -> bool:
    return any(re.search(f"({pattern})$", name.lower()) for _, pattern, _, _ in _KNOWN)


def refuse_if_known(path: str, start: bytes = b"") -> None:
    """Raise if a file's first bytes or its name are those of a known format that bigdmd does not read.

    The name counts only for a folder, or for a file that is no plain text.
    """
    name = os.path.basename(path).lower()
    is_text = bool(start) and b"\0" not in start and not start.startswith((b"(", b"PK"))
    for form, pattern, signature, _ in _KNOWN:
        named = re.search(f"({pattern})$", name) and (not is_text or form == "Nek5000")
        if named or (signature and re.match(signature, start, re.DOTALL)):
            refuse(path, form)


def refuse(path: str, form: str) -> NoReturn:
    remedy = next(remedy for name, _, _, remedy in _KNOWN if name == form)
    article = "an" if form[0] in "AaOo" else "a"
    raise BigDMDError(f"{path} is {article} {form} file, which bigdmd does not read. {remedy}.")
