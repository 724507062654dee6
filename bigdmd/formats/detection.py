"""Which reader a file needs. The content decides, and the name counts only where the content says nothing."""

from __future__ import annotations

import os
import re
import zipfile

from bigdmd.errors import BigDMDError
from bigdmd.formats import (
    davis,
    foam_logs,
    hdf5,
    images,
    labview,
    matlab,
    netcdf,
    numpy_files,
    openfoam,
    parquet,
    spreadsheet,
    tecplot,
    text,
    unread,
    vtk_files,
    vtk_lists,
    vtk_series,
    xdmf,
)
from bigdmd.formats.catalogue import Catalogue, Format, Reading
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.zarr_arrays import read_zarr
from bigdmd.store.archive import store_at

SERIES_FORMATS = (vtk_lists.PVD, vtk_lists.SERIES, xdmf.FORMAT, vtk_series.ENSIGHT)
FORMATS = (
    numpy_files.NPY,
    numpy_files.NPZ,
    matlab.FORMAT,
    hdf5.FORMAT,
    vtk_series.VTKHDF,
    vtk_series.EXODUS,
    netcdf.FORMAT,
    vtk_files.FORMAT,
    vtk_lists.BLOCKS,
    *SERIES_FORMATS,
    foam_logs.FORMAT,
    images.FORMAT,
    parquet.FORMAT,
    spreadsheet.FORMAT,
    davis.FORMAT,
    labview.FORMAT,
    tecplot.FORMAT,
    text.FORMAT,
)
DATA_SUFFIXES = {".zarr", *(suffix for each in FORMATS for suffix in each.suffixes)}


def read_catalogue(path: str, reading: Reading) -> Catalogue:
    """List what a file, a zarr store or an OpenFOAM case holds, with the reader that its content calls for."""
    if path.endswith((".foam", ".OpenFOAM")):  # the empty file by which ParaView opens a case
        path = os.path.dirname(path)
    if openfoam.is_case(path):
        return openfoam.read_case(path)
    folder = store_at(path, reading.storage_options)
    if folder.remote or folder.zipped or os.path.isdir(path):
        return read_zarr(folder)
    with explaining_read_errors(path, "a file"), open(path, "rb") as file:
        start = file.read(1024)
    suffix = os.path.splitext(path)[1].lower()
    if not start:
        raise BigDMDError(f"{path} is empty. Copy or write it again.")
    if re.match(rb"\x80[\x02-\x05]", start):
        raise BigDMDError(f"{path} is a pickle, which bigdmd never loads. Save the arrays with numpy.save or savez.")
    by_content = [each for each in FORMATS if each.signature and re.match(each.signature, start, re.DOTALL)]
    by_name = [each for each in FORMATS if suffix in each.suffixes]
    if by_content == [hdf5.FORMAT] and by_name in ([netcdf.FORMAT], [vtk_series.VTKHDF]):
        by_content = by_name
    if numpy_files.NPZ in by_content:
        by_content = _formats_of_zip(path, start) or by_content
    if not by_content:
        unread.refuse_if_known(path, start)
    both = [each for each in by_content if each in by_name]
    candidates = both or by_content or by_name or [text.FORMAT]
    return candidates[0].read(path, reading)


def _formats_of_zip(path: str, start: bytes) -> list[Format]:
    """The format that a zip file's members show, or none if they do not. Raises for one that bigdmd does not read."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):  # its reader will say what is wrong
        members = []
    if any(member.endswith(".npy") for member in members):
        return [numpy_files.NPZ]
    if "xl/workbook.xml" in members:
        return [spreadsheet.FORMAT]
    if "xl/workbook.bin" in members:
        unread.refuse(path, "binary Excel")
    unread.refuse_if_known(path, start)
    return []
