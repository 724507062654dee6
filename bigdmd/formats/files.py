"""Which files a path stands for, and which reader each one needs."""

from __future__ import annotations

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from bigdmd.errors import BigDMDError
from bigdmd.formats import hdf5, labelled, matlab, raw, text
from bigdmd.formats.catalogue import Catalogue, Reading, explaining_read_errors
from bigdmd.runtime.folder import Folder, PathLike
from bigdmd.store.archive import missing_path, store_at
from bigdmd.store.publishing import is_zarr

_HDF5 = b"\x89HDF\r\n\x1a\n"
_BY_SUFFIX = {
    ".npy": raw.read_npy,
    ".npz": raw.read_npz,
    ".mat": matlab.read_matlab,
    ".nc": labelled.read_netcdf,
    ".nc4": labelled.read_netcdf,
    ".h5": hdf5.read_hdf5,
    ".hdf5": hdf5.read_hdf5,
}
_DATA_SUFFIXES = {*_BY_SUFFIX, ".zarr", ".csv", ".tsv", ".dat", ".txt"}


def natural_order(names: Sequence[str], *, decimals: bool | None = None) -> list[str]:
    """step2 before step10, and t0.25 before t0.5."""
    if decimals is None:  # in run1.2 … run1.10 the dot separates counters, and 1.10 is not 1.1
        fractions = [found for name in names for found in re.findall(r"\d+\.\d+", name)]
        decimals = len(set(map(float, fractions))) == len(set(fractions))
    number = r"(\d+\.\d+(?:e[+-]\d+)?|\d+e[+-]\d+|\d+)" if decimals else r"(\d+)"

    def key(name: str) -> Any:
        return [float(part) if index % 2 else part.lower() for index, part in enumerate(re.split(number, name))], name

    return sorted(names, key=key)


def expand(sources: PathLike | Sequence[PathLike], reading: Reading) -> tuple[list[str], list[str]]:
    """The files and stores that some paths, folders or patterns stand for, and notes on any left out."""
    paths: list[str] = []
    notes: list[str] = []
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        folder = store_at(source, reading.storage_options)  # type: ignore[arg-type]
        if folder.zipped:
            paths.append(os.fspath(source))  # type: ignore[arg-type]
        elif (not folder.remote and os.path.isfile(folder.path)) or is_zarr(folder):
            paths.append(folder.path)
        elif folder.remote and folder.exists():
            raise BigDMDError(f"{folder} is not a finished zarr store, and only those are read from a URL.")
        elif folder.exists():
            paths += _members(folder, folder.names(), notes)
        elif not folder.remote and (matches := glob.glob(os.path.expanduser(source), recursive=True)):  # type: ignore[arg-type]
            paths += [os.path.abspath(match) for match in natural_order(matches)]
        else:
            raise missing_path(folder)
    if not paths:
        raise BigDMDError("No source was given. Name a file, a folder or a pattern.")
    return paths, notes


def _members(folder: Folder, names: list[str], notes: list[str]) -> list[str]:
    """The files of one series: those whose names differ only in their numbers, if there is such a series."""
    names = [name for name in names if not name.startswith(".")]
    data = [name for name in names if os.path.splitext(name)[1].lower() in _DATA_SUFFIXES]
    data = data or [name for name in names if os.path.isfile(f"{folder}/{name}")]
    patterns = {name: re.sub(r"\d+(\.\d+)?(e[+-]\d+)?", "*", name) for name in data}
    series = [pattern for pattern, count in Counter(patterns.values()).items() if count > 1]
    suffixes = {os.path.splitext(name)[1].lower() for name in data}
    if not data:
        raise BigDMDError(f"{folder} holds no data files, and is not a finished zarr store.")
    if len(series) > 1 or (not series and len(suffixes) > 1):
        choices = ", ".join(
            f"'{folder}/{pattern}'" for pattern in series or [f"*{suffix}" for suffix in sorted(suffixes)]
        )
        raise BigDMDError(f"{folder} holds several kinds of file. Name one kind with a pattern: {choices}.")
    chosen = [name for name in data if not series or patterns[name] == series[0]]
    if others := sorted(set(data) - set(chosen)):
        notes.append(f"Only {series[0]} is read; {', '.join(others[:5])}{' …' * (len(others) > 5)} left out.")
    return [f"{folder}/{name}" for name in natural_order(chosen)]


def read_catalogue(path: str, reading: Reading) -> Catalogue:
    """The content decides the format. The name counts only where the content says nothing."""
    folder = store_at(path, reading.storage_options)
    if folder.remote or folder.zipped or os.path.isdir(path):
        return labelled.read_zarr(folder)
    with explaining_read_errors(path, "a file"), open(path, "rb") as file:
        start = file.read(520)
    suffix = os.path.splitext(path)[1].lower()
    if not start:
        raise BigDMDError(f"{path} is empty. Copy or write it again.")
    if start.startswith(b"MATLAB") and _HDF5 in start:
        return hdf5.read_hdf5(path, reading, matlab=True)
    if start.startswith(_HDF5):
        is_netcdf = suffix.startswith(".nc") or hdf5.is_netcdf(path)
        return (labelled.read_netcdf if is_netcdf else hdf5.read_hdf5)(path, reading)
    if re.match(rb"\x80[\x02-\x05]", start):
        raise BigDMDError(f"{path} is a pickle, which bigdmd never loads. Save the arrays with numpy.save or savez.")
    for pattern, reader in (
        (rb"\x93NUMPY", raw.read_npy),
        (rb"PK\x03\x04", raw.read_npz),
        (rb"MATLAB 5", matlab.read_matlab),
        (rb"CDF[\x01\x02\x05]", labelled.read_netcdf),
    ):
        if re.match(pattern, start):
            return reader(path, reading)
    return _BY_SUFFIX.get(suffix, text.read_text)(path, reading)
