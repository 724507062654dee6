"""Results as xarray, zarr, NetCDF, CSV or XDMF, under the names and coordinates of the original data."""

from __future__ import annotations

import csv
import dataclasses
import functools
import math
import os
import re
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.data.layout import Layout
from bigdmd.data.time.clock import Clock
from bigdmd.errors import BigDMDError, require
from bigdmd.formats.netcdf import write_netcdf
from bigdmd.formats.zarr_arrays import write_zarr
from bigdmd.linalg.blocks import BLOCK_BYTES
from bigdmd.linalg.matrix import Matrix, join, regular_cuts, spans_between
from bigdmd.model.xdmf_results import write_xdmf
from bigdmd.runtime.folder import Folder, PathLike, explaining_write_errors
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB, Size
from bigdmd.store.publishing import publishing, publishing_file

_MOST_CSV_COLUMNS = 100_000
# A block, and the copies that a library makes as it encodes one.
_WRITE_BYTES = 6 * BLOCK_BYTES


@dataclass(frozen=True)
class ResultTable:
    """Full-size `fields` and small `series` along one dimension. With a `clock`, its labels are times."""

    layout: Layout
    fields: Matrix | None
    dim: str
    labels: np.ndarray
    series: dict[str, np.ndarray]
    clock: Clock | None = None

    def without_fields(self) -> ResultTable:
        return dataclasses.replace(self, fields=None)

    def with_bounds(self, of_fields: list[Matrix], of_series: dict[str, np.ndarray]) -> ResultTable:
        """The table with `x_low` and `x_high` for each variable x, and for each series that has bounds."""
        assert self.fields is not None
        layout, series = self.layout, dict(self.series)
        taken = {self.dim, *layout.coordinates, *series, *(variable.name for variable in layout.variables)}

        def unused(name: str) -> str:
            while name in taken:
                name += "_"
            taken.add(name)
            return name

        variables = list(layout.variables)
        for index, side in enumerate(("low", "high")):
            variables += [dataclasses.replace(each, name=unused(f"{each.name}_{side}")) for each in layout.variables]
            series |= {unused(f"{name}_{side}"): bounds[index] for name, bounds in of_series.items()}
        missing = None if layout.missing is None else np.tile(layout.missing, 3)
        layout = dataclasses.replace(layout, variables=tuple(variables), missing=missing)
        return dataclasses.replace(self, layout=layout, fields=join([self.fields, *of_fields], 0), series=series)

    def named_series(self) -> dict[str, np.ndarray]:
        """The series by name. One that shares its name with a state or a coordinate gets `_signal` after it."""
        taken = {self.dim, *self.layout.coordinates}
        if self.fields is not None:
            taken |= {name for variable in self.layout.variables for name in (variable.name, *variable.dims)}
        return {f"{name}_signal" if name in taken else name: values for name, values in self.series.items()}

    def to_xarray(self) -> Any:
        xarray = require("xarray", "files", "An xarray, zarr or NetCDF result")
        attrs = self.clock.attrs if self.clock else {}
        if self.fields is None:
            dataset = xarray.Dataset(coords={self.dim: (self.dim, self.labels, attrs)})
        else:
            dataset = self.layout.dataset(self.fields, self.dim, self.labels, attrs)
        dataset = dataset.assign({name: (self.dim, values) for name, values in self.named_series().items()})
        return self.clock.decode(dataset) if self.clock else dataset


def format_of(path: PathLike) -> str:
    suffix = os.path.splitext(os.fspath(path).rstrip("/" + os.sep))[1].lower()
    if suffix not in (".zarr", ".nc", ".csv", ".xdmf"):
        raise BigDMDError(f"Cannot tell a format from the name {path}. End it in .zarr, .nc, .csv or .xdmf.")
    return suffix


def write_table(
    table: ResultTable, path: PathLike, overwrite: bool, memory: Size | None, progress: bool, storage_options: Any
) -> None:
    suffix = format_of(path)
    if suffix == ".xdmf":
        if table.fields is None:
            raise BigDMDError("XDMF holds the states on their mesh. Without them, write .csv, .nc or .zarr.")
        job = Job(memory, local=True, progress=progress)
        write_xdmf(table.layout, table.fields, table.labels, table.named_series(), path, overwrite, job)
        return
    dataset = None if suffix == ".csv" else _with_storable_names(table.to_xarray())
    job = Job(memory, local=True, progress=progress)
    task_bytes = 0 if table.fields is None else table.fields.overhead + min(_WRITE_BYTES, 6 * table.fields.nbytes)
    job.require(task_bytes + 32 * MB, f"Writing {path}")
    compute = functools.partial(job.compute_here, task_bytes=task_bytes)
    if suffix == ".zarr":
        target = Folder(path, storage_options)
        with publishing(target, overwrite) as draft, explaining_write_errors(target):
            write_zarr(dataset, draft, compute)
        return
    with publishing_file(path, overwrite) as file:
        if dataset is None:
            _write_csv(table, file)
        else:
            write_netcdf(dataset, file, compute)


def _with_storable_names(dataset: Any) -> Any:
    """A dataset with its names made safe as paths inside a store, on this operating system.

    A name may hold no separator, start with no dot, and not be that of zarr's own metadata file.
    """
    unsafe = r"^[^\w]|^__|[/\\\x00-\x1f]|\s$|(?<=^zarr)\.(?=json$)"
    if sys.platform == "win32":
        unsafe += r'|[:*?"<>|]|\.$|^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$))'
    # There the usual file systems do not tell u from U.
    spelling = str.casefold if sys.platform in ("win32", "darwin") else str
    renamed: dict[str, str] = {}
    names = [*dataset.variables, *dataset.dims]
    for name in dict.fromkeys(names):
        safe = re.sub(unsafe, "_", name, flags=re.IGNORECASE)
        while (safe != name and safe in names) or spelling(safe) in map(spelling, renamed.values()):
            safe += "_"
        renamed[name] = safe
    return dataset.rename({name: safe for name, safe in renamed.items() if safe != name})


def _as_text(name: str) -> str:
    """A name that a spreadsheet takes for text, since it would run a cell that starts like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name


def _write_csv(table: ResultTable, file: str) -> None:
    series = table.named_series()
    names, complex_columns = list(series), [values.dtype.kind == "c" for values in series.values()]
    if table.fields is not None:
        if table.layout.size > _MOST_CSV_COLUMNS:
            raise BigDMDError(
                f"{table.layout.size:,} states are too many columns for CSV. Write .zarr or .nc, or leave the "
                "states out with states=False (--no-states)."
            )
        names += _point_names(table.layout)
        complex_columns += [table.fields.dtype.kind == "c"] * table.layout.size
    # For each column of the file: its name, the row of the values that it shows, and 1 if it is their imaginary part.
    header, rows, parts = [], [], []
    for row, (name, is_complex) in enumerate(zip(names, complex_columns, strict=True)):
        for part, suffix in enumerate(("_real", "_imag") if is_complex else ("",)):
            header.append(name + suffix)
            rows.append(row)
            parts.append(part)
    labels: Any = table.labels.tolist()
    if table.clock and table.clock.dated:
        labels = [str(date) for date in table.without_fields().to_xarray().indexes[table.dim]]
    with open(file, "w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(_as_text, [table.dim, *header]))
        for span in spans_between(regular_cuts(len(labels), 2**18 // max(1, len(names)))):
            stacked = [np.zeros((0, span.stop - span.start)), *(each[span] for each in series.values())]
            if table.fields is not None:
                stacked.append(table.fields[:, span].load())
            block = np.vstack(stacked)
            cells = np.stack([block.real, block.imag], axis=1)[rows, parts]
            for label, line in zip(labels[span], cells.T.tolist(), strict=True):
                writer.writerow([label, *("" if math.isnan(value) else value for value in line)])


def _point_names(layout: Layout) -> list[str]:
    """A name for each row of the states: its variable, with each dimension's coordinate or index."""
    names = []
    for variable in layout.variables:
        axes = [
            [f"{dim}={value}" for value in layout.coordinates[dim].values] if dim in layout.coordinates else range(size)
            for dim, size in zip(variable.dims, variable.shape, strict=True)
        ]
        for point in np.ndindex(*variable.shape):
            where = " ".join(str(axis[index]) for axis, index in zip(axes, point, strict=True))
            names.append(f"{variable.name}[{where}]" if point else variable.name)
    return names
