"""Plain HDF5, and MATLAB v7.3, which is HDF5 with reversed axes and references for cells."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import os
import posixpath
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError, Unavailable, require
from bigdmd.formats.catalogue import Catalogue, Entry, Format, Reading
from bigdmd.formats.conventions import PACKING, decoded, numbers_in
from bigdmd.formats.dolfinx import with_dolfinx_mesh
from bigdmd.formats.faults import explaining_read_errors, is_locked
from bigdmd.formats.lazy_arrays import FileArray
from bigdmd.formats.netcdf import read_netcdf
from bigdmd.formats.records import holds_records, joined_dtype, with_parts_joined, with_records_as_table
from bigdmd.formats.unread import refuse
from bigdmd.formats.vtk_series import read_exodus, read_vtkhdf
from bigdmd.linalg.arrays.fields import Box
from bigdmd.store.limits import check_shape

_ATTRIBUTES = ("units", "calendar", "long_name", "_Unsigned", *PACKING)
_FROM_PANDAS = (
    "was written by pandas, but is read as plain arrays, without its times and the names of its columns. To keep "
    "those, give Snapshots what pandas.read_hdf returns, or save that as Parquet"
)
_MATLAB_NUMBERS = r"double|single|logical|u?int\d+"
_MOST_DATES = 2**22
_DEEPEST = 16


def _h5py() -> Any:
    return require("h5py", "files", "Reading HDF5 or MATLAB v7.3")


class Dataset(FileArray):
    """One HDF5 dataset as a lazy array. MATLAB's have `reversed_axes`. Complex values may be split in two fields."""

    def __init__(self, path: str, dataset: Any, reversed_axes: bool) -> None:
        self.sources: list[str] = []
        self.path, self.name, self.order = path, dataset.name, -1 if reversed_axes else 1
        self.shape, self.fortran = dataset.shape[:: self.order], reversed_axes
        self.chunks = dataset.chunks and dataset.chunks[:: self.order]
        self.dtype = joined_dtype(dataset.dtype)

    def __getitem__(self, box: Box) -> np.ndarray:
        with explaining_read_errors(self.path, "HDF5"), _h5py().File(self.path, "r") as file:
            values = np.asarray(file[self.name][box[:: self.order]])
        for source in self.sources:  # they were whole when the file was opened, but HDF5 looks for them only now
            if not os.path.exists(source) or is_locked(source):
                raise Unavailable(f"{self.name} in {self.path} reads from {source}, which is now missing or locked.")
        values = with_parts_joined(values)
        return values.T if self.order < 0 else values


def read_hdf5(path: str, reading: Reading, *, matlab: bool = False) -> Catalogue:
    with explaining_read_errors(path, "MATLAB v7.3" if matlab else "HDF5"), _h5py().File(path, "r") as file:
        if not matlab and "CGNSLibraryVersion" in file:
            refuse(path, "CGNS")
        read = None if matlab else _reader_of_convention(file)
        if read is None:
            walk = _Walk(path, matlab)
            walk.visit(file, (), (), {})
            catalogue = Catalogue(path, walk.entries, walk.notes, sources=sorted(walk.sources))
            return with_records_as_table(with_dolfinx_mesh(catalogue))
    return read(path, reading)


def _reader_of_convention(file: Any) -> Callable[[str, Reading], Catalogue] | None:
    """The reader for VTKHDF, Exodus or NetCDF if the file is one of those, and otherwise None."""
    if "VTKHDF" in file:
        return read_vtkhdf
    if "num_el_blk" in file and "num_nodes" in file:
        return read_exodus
    return read_netcdf if _is_netcdf(file) else None


def _is_netcdf(file: Any) -> bool:
    first = (file.get(name) for name in itertools.islice(file, 64))
    return "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in getattr(node, "attrs", ()) for node in first)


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


def checked_dataset(path: str, dataset: Any) -> Dataset:
    """A dataset that an XDMF file names, as a lazy array. Raises if HDF5 would make up its values."""
    array = Dataset(path, dataset, False)
    check_shape(f"{dataset.name} in {path}", dataset.shape, dataset.chunks)
    if dataset.size and not dataset.is_virtual and not dataset.id.get_storage_size():
        raise BigDMDError(f"No values were ever written to {dataset.name} in {path}. Was that step only half written?")
    try:
        array.sources = list(_virtual_sources(dataset))
    except _MissingSource as missing:
        raise BigDMDError(f"{dataset.name} in {path} reads from {missing}, which is missing. Put it back.") from missing
    return array


def _locate(name: str, beside: str) -> str:
    """The path of a virtual dataset's source file, looked for in the order in which HDF5 looks."""
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", beside).split(os.pathsep)
    relative = os.path.basename(name) if os.path.isabs(name) else name
    places = [os.path.join(folder, relative) for folder in (*filter(None, prefixes), beside, ".")]
    if os.path.isabs(name):
        places.insert(0, name)
    for place in places:
        if os.path.isfile(place):
            return os.path.abspath(place)
    raise _MissingSource(name)


class _Walk:
    """Collects the entries of an HDF5 file, through all its groups and references."""

    def __init__(self, path: str, matlab: bool) -> None:
        self.path, self.matlab = path, matlab
        self.entries: dict[str, Entry] = {}
        self.sources: set[str] = set()
        self.notes: list[str] = []

    def visit(self, node: Any, names: tuple[str, ...], above: tuple[Any, ...], context: dict[str, Any]) -> None:
        h5py = _h5py()
        if len(above) > _DEEPEST or node.id in above:  # links may form a loop
            return
        above, attrs = (*above, node.id), _attributes(node)
        context = context | numbers_in(attrs)
        if "MATLAB_sparse" in attrs or "MATLAB_object_decode" in attrs:
            kind = "sparse matrix" if "MATLAB_sparse" in attrs else attrs.get("MATLAB_class", "object")
            self.entries["/".join(names)] = Entry.unreadable(matlab_problem(kind))
        elif isinstance(node, h5py.Group) and attrs.get("CLASS") != "TINDEX":  # PyTables' index holds no data
            if "pandas_type" in attrs and not self.notes:
                self.notes.append(f"{self.path} {_FROM_PANDAS}.")
            for name in node:
                if isinstance(link := node.get(name, getlink=True), h5py.ExternalLink):
                    problem = f"is a link to {link.path!r} in {link.filename!r}, which is not followed. Open that file"
                    self.entries["/".join((*names, name))] = Entry.unreadable(problem)
                elif (child := node.get(name)) is not None and not name.startswith("#"):
                    self.visit(child, (*names, name), above, context)
        elif isinstance(node, h5py.Dataset) and node.shape is not None and "MATLAB_empty" not in attrs:
            try:
                self._visit_dataset(node, names, above, attrs, context)
            except (OSError, TypeError, KeyError, RuntimeError) as error:  # the others may still be readable
                self.entries["/".join(names)] = Entry.unreadable(f"cannot be read ({error})")

    def _visit_dataset(
        self, node: Any, names: tuple[str, ...], above: tuple[Any, ...], attrs: dict[str, Any], context: dict[str, Any]
    ) -> None:
        h5py = _h5py()
        if h5py.check_ref_dtype(node.dtype) is h5py.Reference:
            # A cell has a class of its own. Without one this is a field of a struct array, whose index comes first.
            is_cell = "MATLAB_class" in attrs or not self.matlab
            for index, reference in enumerate(np.ravel(node[()])):
                place = (*names, str(index)) if is_cell else (*names[:-1], str(index), names[-1])
                if reference:
                    self.visit(node.file[reference], place, above, context)
        elif h5py.check_string_dtype(node.dtype) and node.size in node.shape and node.size < _MOST_DATES:
            self.entries["/".join(names)] = Entry(np.array(node.asstr(errors="replace")[()], str).ravel())
        elif re.fullmatch(_MATLAB_NUMBERS, attrs.get("MATLAB_class", "double")):
            entry = self._entry(node, attrs)
            if entry.is_numeric or holds_records(entry):
                entry.context = context
                self._label(entry, node, attrs)
                self.entries["/".join(names)] = entry

    def _entry(self, node: Any, attrs: dict[str, Any]) -> Entry:
        array = Dataset(self.path, node, self.matlab)
        check_shape(f"{node.name} in {self.path}", node.shape, node.chunks)
        kept = {key: attrs[key] for key in _ATTRIBUTES if key in attrs}
        empty = not node.is_virtual and not node.id.get_storage_size()
        problem = f"claims the shape {array.shape}, but no values were ever written to it" if empty else None
        try:
            array.sources = list(_virtual_sources(node))
        except _MissingSource as missing:
            problem = f"is a virtual dataset whose source {missing} is missing. Put that back beside the file"
        except BigDMDError as error:
            problem = f"is a virtual dataset with a source that cannot be read: {error}".rstrip(".")
        self.sources.update(array.sources)
        return Entry(
            decoded(array, kept), attrs=kept, auxiliary=attrs.get("CLASS") == "DIMENSION_SCALE", problem=problem
        )

    def _label(self, entry: Entry, node: Any, attrs: dict[str, Any]) -> None:
        """Give an entry its dimensions and coordinates, from HDF5's dimension labels and scales."""
        if "DIMENSION_LIST" not in attrs and "DIMENSION_LABELS" not in attrs:
            return
        dims: list[str] = []
        for axis, dimension in enumerate(node.dims):
            scales = {name or posixpath.basename(scale.name): scale for name, scale in dimension.items()}
            dim = dimension.label or next(iter(scales), "")
            dims.append(dim if dim and dim not in dims else f"dim_{axis}")
            for name, scale in scales.items():
                if scale.shape == (node.shape[axis],) and scale.dtype.kind in "iuf":
                    entry.coordinates[name] = dataclasses.replace(
                        self._entry(scale, _attributes(scale)), dims=(dims[-1],)
                    )
        entry.dims = tuple(dims)


def _attributes(node: Any) -> dict[str, Any]:
    attrs = {}
    for key in node.attrs:
        with contextlib.suppress(OSError, TypeError):  # of a type that h5py does not know
            value = None if key in ("DIMENSION_LIST", "REFERENCE_LIST") else node.attrs[key]
            if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "SO":
                value = value.item()  # C and Fortran programs often write text as an array of one
            attrs[key] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return attrs


def matlab_problem(kind: str) -> str:
    return (
        f"is a MATLAB {kind}, which bigdmd does not read. Save its numbers as a plain array (table2array, full), "
        "or a table as CSV (writetable)"
    )


FORMAT = Format((".h5", ".hdf5"), rb"\x89HDF\r\n\x1a\n", read_hdf5)
