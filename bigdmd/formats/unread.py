"""Formats that bigdmd knows and does not read, each with a way to convert it."""

from __future__ import annotations

import os
import re

from bigdmd.errors import BigDMDError

_BY_PARAVIEW = "Open it in ParaView, and save all its time steps as a .pvd series"
# Each name, a pattern of its file's name, one of its first bytes, and the remedy.
_KNOWN = (
    ("CGNS", r"\.cgns", rb".{4}ADF Database", _BY_PARAVIEW),
    ("EnSight", r"\.(case|encas)", rb"(#[^\n]*\n|\s)*FORMAT\s+type:\s*ensight", _BY_PARAVIEW),
    ("Fluent", r"\.cas(\.gz)?", None, "Export it from Fluent as EnSight, and save that from ParaView as a .pvd series"),
    (
        "binary Tecplot",
        r"\.(plt|szplt)",
        rb"#!(TDV|SZPLT)",
        "Write it as text in POINT format, or from ParaView as .pvd",
    ),
    (
        "VTK composite",
        r"\.(vtpc|vtpd|vthb?)",
        rb".*<VTKFile[^>]*type=.vtk",
        "Merge its blocks in ParaView, and save all its time steps as a .pvd series",
    ),
    ("Nek5000", r"\.nek5000|\.f\d{5}", rb"#std \d", _BY_PARAVIEW),
    ("ADIOS", r"\.bp\d?", None, "Write XDMF from the solver instead, or save it from ParaView as a .pvd series"),
    ("Abaqus", r"\.odb", None, "Export its fields as VTK, with a converter such as odb2vtk"),
    ("STAR-CCM+", r"\.simh?", None, "Export it as EnSight, and save that from ParaView as a .pvd series"),
    ("GRIB", r"\.(grib|grb)[12]?", rb"GRIB", "Convert it with `cdo -f nc copy` or grib_to_netcdf"),
    ("binary DaVis", r"\.(vc7|im7|imx|set)", None, "Export it from DaVis as text, or read it with lvpyio"),
    ("TDMS", r"\.tdms", rb"TDSm", "Read it with npTDMS, and give its DataFrame to Snapshots"),
    ("older spreadsheet", r"\.(xls|xlsb|ods)", rb"\xd0\xcf\x11\xe0", "Save it as .xlsx or CSV"),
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
    """A name counts only for a file that is no plain text, or for a folder."""
    name = os.path.basename(path).lower()
    is_text = bool(start) and b"\0" not in start and not start.startswith((b"(", b"PK"))
    for form, pattern, signature, remedy in _KNOWN:
        named = re.search(f"({pattern})$", name) and (not is_text or form == "Nek5000")
        if named or (signature and re.match(signature, start, re.DOTALL)):
            article = "an" if form[0] in "AEo" else "a"
            raise BigDMDError(f"{path} is {article} {form} file, which bigdmd does not read. {remedy}.")
