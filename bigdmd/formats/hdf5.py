"""Plain HDF5, and MATLAB v7.3, which is HDF5 with reversed axes and references for cells."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError, Unavailable, require
from bigdmd.formats.catalogue import (
    Box,
    Catalogue,
    Entry,
    FileArray,
    Reading,
    decoded,
    explaining_read_errors,
    is_locked,
)
from bigdmd.store.limits import check_shape

_DEEPEST = 16


def _h5py() -> Any:
    return require("h5py", "files", "Reading HDF5 or MATLAB v7.3")


class _Dataset(FileArray):
    def __init__(self, path: str, dataset: Any, reversed_axes: bool) -> None:
        self.sources: list[str] = []
        self.path, self.name, self.order = path, dataset.name, -1 if reversed_axes else 1
        self.shape, self.fortran = dataset.shape[:: self.order], reversed_axes
        self.chunks = dataset.chunks and dataset.chunks[:: self.order]
        self.split = dataset.dtype.names == ("real", "imag")
        self.dtype = np.result_type(dataset.dtype["real"], np.complex64) if self.split else dataset.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        with explaining_read_errors(self.path, "HDF5"), _h5py().File(self.path, "r") as file:
            values = np.asarray(file[self.name][box[:: self.order]])
        for source in self.sources:  # they were whole when the file was opened, but HDF5 looks for them only now
            if not os.path.exists(source) or is_locked(source):
                raise Unavailable(f"{self.name} in {self.path} reads from {source}, which is now missing or locked.")
        values = values["real"] + 1j * values["imag"] if self.split else values
        return values.T if self.order < 0 else values


def is_netcdf(path: str) -> bool:
    with explaining_read_errors(path, "HDF5"), _h5py().File(path, "r") as file:
        return "_NCProperties" in file.attrs or any(
            "_Netcdf4Dimid" in getattr(file.get(name), "attrs", ()) for name in file
        )


def read_hdf5(path: str, reading: Reading, *, matlab: bool = False) -> Catalogue:
    with explaining_read_errors(path, "MATLAB v7.3" if matlab else "HDF5"), _h5py().File(path, "r") as file:
        entries = dict(_walk(path, file, (), matlab, ()))
    arrays = (getattr(entry.array, "packed", entry.array) for entry in entries.values())
    return Catalogue(path, entries, sources=sorted({source for array in arrays for source in array.sources}))


class _MissingSource(BigDMDError):
    pass


def _virtual_sources(dataset: Any, depth: int = 0) -> Iterator[str]:
    """The other files behind a virtual dataset, each checked: HDF5 reads one that it cannot open as the fill value."""
    if not dataset.is_virtual or depth > _DEEPEST:
        return
    own = dataset.file.filename
    for name, inside in {(source.file_name, source.dset_name) for source in dataset.virtual_sources()}:
        if "%b" in name + inside:  # a pattern, which stands for as many as there are
            continue
        path = own if name == "." else _locate(name.replace("%%", "%"), os.path.dirname(own))
        with explaining_read_errors(path, "HDF5"), _h5py().File(path, "r") as file:
            if not isinstance(source := file.get(inside.replace("%%", "%")), _h5py().Dataset):
                raise _MissingSource(f"{inside} in {path}")
            yield from _virtual_sources(source, depth + 1)
        if path != own:
            yield path


def _locate(name: str, beside: str) -> str:
    """In the order in which HDF5 looks."""
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", beside).split(os.pathsep)
    relative = os.path.basename(name) if os.path.isabs(name) else name
    places = [name] * os.path.isabs(name) + [
        os.path.join(folder, relative) for folder in (*filter(None, prefixes), beside, ".")
    ]
    for place in places:
        if os.path.isfile(place):
            return os.path.abspath(place)
    raise _MissingSource(name)


def _walk(
    path: str, node: Any, names: tuple[str, ...], matlab: bool, above: tuple[Any, ...]
) -> Iterator[tuple[str, Entry]]:
    h5py = _h5py()
    if len(above) > _DEEPEST or node.id in above:  # links may form a loop
        return
    above = (*above, node.id)
    if isinstance(node, h5py.Group):
        for name in node:
            child = None if isinstance(node.get(name, getlink=True), h5py.ExternalLink) else node.get(name)
            if child is not None and not name.startswith("#") and "MATLAB_sparse" not in child.attrs:
                yield from _walk(path, child, (*names, name), matlab, above)
    elif not isinstance(node, h5py.Dataset) or node.shape is None:
        return
    elif h5py.check_ref_dtype(node.dtype) is h5py.Reference:
        # A cell has a class of its own. Without one this is a field of a struct array, whose index comes first.
        is_cell = "MATLAB_class" in node.attrs or not matlab
        for index, reference in enumerate(np.ravel(node[()])):
            place = (*names, str(index)) if is_cell else (*names[:-1], str(index), names[-1])
            if reference:
                yield from _walk(path, node.file[reference], place, matlab, above)
    elif "MATLAB_empty" not in node.attrs and node.attrs.get("MATLAB_class") not in (b"char", "char"):
        array = _Dataset(path, node, matlab)
        if array.dtype.kind in "biufc":
            check_shape(f"{node.name} in {path}", node.shape, node.chunks)
            attrs = {key: _text(node.attrs[key]) for key in node.attrs if key.lower() in _ATTRIBUTES}
            empty = not node.is_virtual and not node.id.get_storage_size()
            problem = f"claims the shape {array.shape}, but no values were ever written to it" if empty else None
            try:
                array.sources = list(_virtual_sources(node))
            except _MissingSource as missing:
                problem = f"is a virtual dataset whose source {missing} is missing. Put that back beside the file"
            except BigDMDError as error:
                problem = f"is a virtual dataset with a source that cannot be read: {error}".rstrip(".")
            yield "/".join(names), Entry(decoded(array, attrs), attrs=attrs, problem=problem)


_ATTRIBUTES = ("units", "long_name", "scale_factor", "add_offset", "_fillvalue", "missing_value")


def _text(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value
