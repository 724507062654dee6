"""What the rows of a state stand for: named variables, their coordinates, and the points that are missing."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigdmd.data.time.clock import Clock
from bigdmd.errors import BigDMDError, require, warn
from bigdmd.formats.meshes import AnyMesh, Mesh, mesh_from
from bigdmd.linalg.arrays.conversion import to_dask
from bigdmd.linalg.blocks import BLOCK_BYTES, block_spans, split
from bigdmd.linalg.matrix import Dense, Elementwise, Matrix
from bigdmd.names import abridge
from bigdmd.store.archive import Archive, Draft


@dataclass(frozen=True)
class Variable:
    """One field, flattened in C order into consecutive rows."""

    name: str
    shape: tuple[int, ...]
    dims: tuple[str, ...]
    attrs: dict[str, str] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Positions or labels along some dimensions of the variables, as in xarray."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, str] = field(default_factory=dict)

    def for_xarray(self) -> tuple[tuple[str, ...], np.ndarray, dict[str, str]]:
        """Only numbers keep their units. Those of a date say how a file counted it, which xarray decides anew."""
        attrs = {key: value for key, value in self.attrs.items() if key != "units" or self.values.dtype.kind in "iufc"}
        return self.dims, self.values, attrs

    def equals(self, other: Coordinate) -> bool:
        with_nan = self.values.dtype.kind == other.values.dtype.kind == "f"
        return self.dims == other.dims and np.array_equal(self.values, other.values, equal_nan=with_nan)


def descriptive(attrs: Any) -> dict[str, str]:
    """The attributes that still hold after decoding and modelling."""
    return {key: str(attrs[key]) for key in ("units", "long_name", "standard_name") if key in attrs}


@dataclass(frozen=True, eq=False)
class Layout:
    """All that is known of a record but its values: its variables, their grid or mesh, its clock and its names."""

    variables: tuple[Variable, ...]
    clock: Clock
    coordinates: dict[str, Coordinate] = field(default_factory=dict)
    missing: np.ndarray | None = None  # one flag for each row
    input_names: tuple[str, ...] = ()
    output_names: tuple[str, ...] = ()
    mesh: AnyMesh | None = None
    parameter_names: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return sum(variable.size for variable in self.variables)

    @property
    def shape(self) -> tuple[int, ...]:
        """The field's shape, or the stacked length if there are several variables."""
        return (self.variables[0].shape or (1,)) if len(self.variables) == 1 else (self.size,)

    def names_of(self, role: str) -> tuple[str, ...]:
        return self.input_names if role == "inputs" else self.output_names

    def spans(self) -> Iterator[tuple[Variable, slice]]:
        """Each variable with the rows of the state that it takes up."""
        top = 0
        for variable in self.variables:
            yield variable, slice(top, top + variable.size)
            top += variable.size

    def place_of(self, variable: Variable) -> str | None:
        """Where a variable lies on an unstructured mesh, "point" or "cell". None if it lies on no such mesh."""
        on_mesh = (
            isinstance(self.mesh, Mesh)
            and variable.dims
            and self.mesh.counts.get(variable.dims[0]) == variable.shape[0]
        )
        return variable.dims[0] if on_mesh else None

    def name_of(self, row: int) -> str:
        """A row of the state as its variable and index, such as `u[3, 0]`."""
        variable, span = next(pair for pair in self.spans() if row < pair[1].stop)
        point = [int(index) for index in np.unravel_index(row - span.start, variable.shape)]
        return f"{variable.name}{point or ''}"

    def describe_row(self, row: int) -> str:
        name = self.name_of(row)
        return f"row {row}" if name == f"states[{row}]" else f"row {row} ({name})"

    def describe(self) -> str:
        names = [f"{v.name} {' × '.join(map(str, v.shape))}".strip() for v in self.variables]
        masked = (
            "" if self.missing is None else f"; {int(self.missing.sum()):,} missing in the first snapshot, and masked"
        )
        plain = names == [f"states {self.size}"] and not masked
        return f"{self.size:,}" + ("" if plain else f" ({abridge(names)}{masked})")

    def with_gaps(self, matrix: Matrix) -> Matrix:
        """The matrix with NaN at the missing points."""
        return matrix if self.missing is None else Elementwise(_blank, matrix, Dense(self.missing[:, None]))

    def field(self, matrix: Matrix, shape: tuple[int, ...] | None = None) -> Any:
        """The matrix as a dask array, with its rows unflattened to `shape` and its columns as the last axis."""
        shape = self.shape if shape is None else shape
        if len(shape) < 2:
            return to_dask(matrix, block_spans(matrix, BLOCK_BYTES)).reshape(*shape, matrix.shape[1])
        # Chunks of whole slabs reshape without a shuffle.
        target = BLOCK_BYTES // matrix.dtype.itemsize
        axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= target)
        slab, run = math.prod(shape[axis + 1 :]), math.prod(shape[axis:])
        step = slab * max(1, target // (slab * min(256, matrix.shape[1])))
        rows = [
            slice(top + at, top + min(at + step, run))
            for top in range(0, matrix.shape[0], run)
            for at in range(0, run, step)
        ]
        columns = split(matrix, 1, target // min(step, run), within_chunks=True)
        return to_dask(matrix, (rows, columns)).reshape(*shape, matrix.shape[1])

    def dataset(self, matrix: Matrix, dim: str, labels: Any = None, attrs: Any = None) -> Any:
        """The columns of a matrix as a lazy xarray Dataset of the variables, with `dim` last."""
        xarray = require("xarray", "files", "An xarray result")
        fields = {
            variable.name: (
                (*variable.dims, dim),
                self.field(matrix[rows, :], variable.shape),
                variable.attrs,
            )
            for variable, rows in self.spans()
        }
        coordinates: dict[str, Any] = {name: each.for_xarray() for name, each in self.coordinates.items()}
        places = [place for place in ("point", "cell") if any(self.place_of(each) == place for each in self.variables)]
        for place in places:
            assert isinstance(self.mesh, Mesh)
            positions = zip("xyz", self.mesh.positions(place).T, strict=True)
            suffix = "" if place == places[0] else "_cell"
            own = {axis + suffix: (place, values) for axis, values in positions}
            coordinates |= {name: coordinate for name, coordinate in own.items() if name not in fields}
        if labels is not None:
            coordinates[dim] = (dim, labels, attrs)
        return xarray.Dataset(fields, coordinates)

    def save(self, draft: Draft) -> dict[str, Any]:
        """Write the layout's arrays to a store, and return the rest of it for the store's metadata."""
        coordinates = []
        for index, (name, coordinate) in enumerate(self.coordinates.items()):
            values = coordinate.values
            entry = {"name": name, "dims": coordinate.dims, "attrs": coordinate.attrs, "shape": values.shape}
            if values.dtype.kind in "biufcMm":
                plain = values.view(np.int64) if values.dtype.kind in "Mm" else values
                draft.write_array(f"layout/coordinate{index}", plain.reshape(1, -1))
                entry["dtype"] = values.dtype.str
            else:
                entry["text"] = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.flat]
            coordinates.append(entry)
        if self.missing is not None:
            draft.write_array("layout/missing", self.missing[None])
        mesh_arrays = self.mesh.arrays() if self.mesh else {}
        for name, array in mesh_arrays.items():
            if array.size:
                draft.write_array(f"layout/mesh_{name}", array.reshape(1, -1))
        return {
            "mesh": self.mesh and list(self.mesh.arrays()),
            "variables": [dataclasses.asdict(variable) for variable in self.variables],
            "clock": self.clock.as_saved(),
            "coordinates": coordinates,
            "input_names": self.input_names,
            "output_names": self.output_names,
            "parameter_names": self.parameter_names,
        }

    @classmethod
    def load(cls, archive: Archive) -> Layout:
        saved = archive.metadata["layout"]
        archive.preload([name for name in archive.metadata["arrays"] if name.startswith("layout/")])
        masked = "layout/missing" in archive
        if archive.lacks_layout and masked and archive.metadata["kind"] != "snapshots":
            raise BigDMDError(f"{archive.folder} lacks its folder `layout`, which xarray does not copy. Copy that too.")
        if archive.lacks_layout and (saved.get("mesh") or any("text" not in entry for entry in saved["coordinates"])):
            warn(
                f"{archive.folder} lacks its folder `layout`, which xarray does not copy, so it opens without its "
                "numeric coordinates or mesh. Copy that folder from the original to have them."
            )
        coordinates = {}
        for index, entry in enumerate(saved["coordinates"]):
            if "text" in entry:
                values = np.array(entry["text"])
            elif archive.lacks_layout:
                continue
            else:
                values = archive.array(f"layout/coordinate{index}").astype(entry["dtype"])
            coordinates[entry["name"]] = Coordinate(
                tuple(entry["dims"]), values.reshape(entry["shape"]), entry["attrs"]
            )
        stored = {name: f"layout/mesh_{name}" for name in saved.get("mesh") or () if not archive.lacks_layout}
        mesh = {name: archive.array(key) if key in archive else np.zeros(0, int) for name, key in stored.items()}
        return cls(
            tuple(Variable(v["name"], tuple(v["shape"]), tuple(v["dims"]), v["attrs"]) for v in saved["variables"]),
            Clock(**saved["clock"]),
            coordinates,
            archive.array("layout/missing")[0] if masked and not archive.lacks_layout else None,
            tuple(saved["input_names"]),
            tuple(saved["output_names"]),
            mesh_from(mesh) if mesh else None,
            tuple(saved.get("parameter_names", ())),
        )


def _blank(block: np.ndarray, missing: np.ndarray) -> np.ndarray:
    return np.where(missing, np.nan, block)
