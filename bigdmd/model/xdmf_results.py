"""Results as XDMF for ParaView: a short .xdmf file, and the mesh and the values in an .h5 file beside it."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from bigdmd.data.layout import Layout, Variable
from bigdmd.display import printable
from bigdmd.errors import BigDMDError, require, warn
from bigdmd.formats import meshes
from bigdmd.formats.catalogue import TENSOR_DIAGONAL_FIRST
from bigdmd.formats.meshes import SHAPES, AnyMesh, Cells, Lattice, Mesh
from bigdmd.linalg.matrix import Matrix, regular_cuts, spans_between
from bigdmd.names import abridge, is_position_name
from bigdmd.runtime.folder import Folder, PathLike
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB
from bigdmd.store.publishing import check_target, publishing_file

_BLOCK_BYTES, _COPIES = 32 * MB, 5
_HEXAHEDRON_20, _HEXAHEDRON_27 = 25, 29


class _Placed(NamedTuple):
    """A variable on the mesh. `axes` turn it so that it runs as the mesh does, with its components last.

    `order` puts those in the order by which ParaView names them.
    """

    variable: Variable
    rows: slice
    centre: str
    axes: list[int]
    shape: tuple[int, ...]
    order: list[int] | slice


def _spatial_dims(layout: Layout, variable: Variable) -> list[str]:
    """The dimensions of a variable that place it in space, three at most, with the slowest first."""

    def is_spatial(dim: str) -> bool:
        is_numeric = dim not in layout.coordinates or layout.coordinates[dim].values.dtype.kind in "iuf"
        return is_numeric and not dim.startswith("component")

    def place_of(dim: str) -> int:
        """Where its name puts a dimension in the order of z, y and x. Any other name comes first."""
        starts = ("z", "y", "lat", "x", "lon")
        return next((place for place, start in enumerate(starts) if dim.lower().startswith(start)), 0)

    return sorted([dim for dim in variable.dims if is_spatial(dim)][-3:], key=place_of)


def _mesh_for(layout: Layout) -> tuple[AnyMesh, dict[tuple[str, ...], str]]:
    """The mesh to write: the source's, or one made from the coordinates.

    It also returns, for each tuple of dimensions, whether a variable that has them lies on the nodes or the cells.
    """
    mesh = layout.mesh
    if isinstance(mesh, Mesh):
        return mesh, {("point",): "Node", ("cell",): "Cell"}
    if isinstance(mesh, Lattice):
        on_points, on_cells = tuple(mesh.axes("point")), tuple(mesh.axes("cell"))
        has_cell_values = any(set(on_cells) <= set(variable.dims) for variable in layout.variables)
        # ParaView's older reader loses the cells' values of a flat 3-D lattice, and turns a 2-D one on its side.
        is_unfit = has_cell_values and mesh.dimension < 3
        return mesh.as_mesh() if is_unfit else mesh, {on_points: "Node", on_cells: "Cell"}
    largest = max(layout.variables, key=lambda variable: variable.size)
    if not (dims := _spatial_dims(layout, largest)):
        raise BigDMDError("XDMF is for fields, and these states are single values. Write .csv, .nc or .zarr.")
    placing = [each for name, each in layout.coordinates.items() if each.dims == tuple(dims) and is_position_name(name)]
    if len(dims) == 1 and len(placing) > 1:
        points = np.column_stack([each.values for each in placing[:3]])
        return Mesh.of(points, Cells.alike(meshes.VERTEX, np.arange(len(points))[:, None])), {tuple(dims): "Node"}
    extents = dict(zip(largest.dims, largest.shape, strict=True))
    axes = [
        layout.coordinates[dim].values if dim in layout.coordinates else np.arange(extents[dim]) for dim in dims[::-1]
    ]
    return Lattice(*(np.asarray(axis, float) for axis in [*axes, [0], [0]][:3])), {tuple(dims): "Node"}


def _placed(layout: Layout, mesh: AnyMesh, centres: dict[tuple[str, ...], str]) -> list[_Placed]:
    found, others = [], []
    for variable, rows in layout.spans():
        dims = next((dims for dims in centres if set(dims) <= set(variable.dims)), None)
        if dims is None:
            others.append(variable.name)
            continue
        axes = [variable.dims.index(dim) for dim in dims]
        shape: tuple[int, ...] = (math.prod(variable.shape[at] for at in axes),)
        if isinstance(mesh, Lattice):
            shape = tuple(max(1, len(axis) - (centres[dims] == "Cell")) for axis in (mesh.z, mesh.y, mesh.x))
        components = [at for at in range(len(variable.dims)) if at not in axes]
        order = _tensor_order(layout, variable, components)
        found.append(_Placed(variable, rows, centres[dims], axes + components, shape, order))
    if others:
        warn(f"Left out of the XDMF, for lying on no mesh or on another: {abridge(others)}.")
    return found


def _tensor_order(layout: Layout, variable: Variable, components: list[int]) -> list[int] | slice:
    """The order in which to write a variable's components. ParaView calls any six XX, YY, ZZ, XY, YZ and XZ."""
    if [variable.shape[at] for at in components] != [6]:
        return slice(None)
    labels = layout.coordinates.get(variable.dims[components[0]])
    names = ["".join(sorted(str(label).lower())) for label in (labels.values if labels else ())]
    if set(names) == set(TENSOR_DIAGONAL_FIRST):
        return [names.index(name) for name in TENSOR_DIAGONAL_FIRST]
    warn(
        f"The six components of {variable.name} are not named as a tensor's, so they go out in their own order, which "
        "ParaView calls XX, YY, ZZ, XY, YZ, XZ. OpenFOAM's order is xx, xy, xz, yy, yz, zz: if they came from a "
        "case, fit the model again from that."
    )
    return slice(None)


def _safe_to_mix(cells: Cells) -> Cells:
    """The cells with each Hexahedron_27 cut to its first 20 points, which make a Hexahedron_20.

    ParaView's older reader aborts on a Hexahedron_27 among other cells.
    """
    is_full = cells.types == _HEXAHEDRON_27
    sizes = np.where(is_full, SHAPES[_HEXAHEDRON_20].points, cells.sizes)
    points = cells.connectivity[meshes.ragged_range(cells.starts, sizes)]
    return Cells(np.where(is_full, _HEXAHEDRON_20, cells.types), sizes, points, cells.parents)


class _Writer:
    """Puts arrays in the .h5 file, and gives the XML elements that refer to them."""

    def __init__(self, store: Any, store_name: str, mesh: AnyMesh) -> None:
        self.store, self.store_name, self.mesh, self.count = store, store_name, mesh, 0
        self.mesh_elements = self._lattice(mesh) if isinstance(mesh, Lattice) else self._cells(mesh)

    def _item(self, values: np.ndarray) -> ElementTree.Element:
        self.store[name := f"data{self.count}"] = values
        self.count += 1
        about = {"Dimensions": " ".join(map(str, values.shape)), "Precision": str(values.itemsize), "Format": "HDF"}
        item = ElementTree.Element("DataItem", about, DataType="Float" if values.dtype.kind == "f" else "Int")
        item.text = f"{self.store_name}:/{name}"
        return item

    def _lattice(self, mesh: Lattice) -> list[ElementTree.Element]:
        counts = f"{len(mesh.z)} {len(mesh.y)} {len(mesh.x)}"
        geometry = ElementTree.Element("Geometry", GeometryType="VXVYVZ")
        geometry.extend([self._item(axis) for axis in mesh.arrays().values()])
        return [ElementTree.Element("Topology", TopologyType="3DRectMesh", Dimensions=counts), geometry]

    def _cells(self, mesh: Mesh) -> list[ElementTree.Element]:
        cells = (
            mesh.cells if len(mesh.cells.types) else Cells.alike(meshes.VERTEX, np.arange(len(mesh.points))[:, None])
        )
        topology = ElementTree.Element("Topology", NumberOfElements=str(len(cells.types)))
        if not np.ptp(cells.types) and not np.ptp(cells.sizes):
            topology.attrib |= {
                "TopologyType": SHAPES[cells.types[0]].xdmf_name,
                "NodesPerElement": str(cells.sizes[0]),
            }
            listed: np.ndarray = cells.connectivity.reshape(len(cells.types), -1)
        else:  # each cell is its code, its number of points if the code leaves that open, and those points
            topology.set("TopologyType", "Mixed")
            cells = _safe_to_mix(cells)
            codes = np.zeros(max(SHAPES) + 1, np.int64)
            codes[list(SHAPES)] = [shape.xdmf_code for shape in SHAPES.values()]
            counted, starts = codes[cells.types] <= SHAPES[meshes.POLYGON].xdmf_code, cells.starts
            listed = np.insert(
                cells.connectivity,
                np.append(starts, starts[counted]),
                np.append(codes[cells.types], cells.sizes[counted]),
            )
        topology.append(self._item(listed))
        geometry = ElementTree.Element("Geometry", GeometryType="XYZ")
        geometry.append(self._item(mesh.points))
        return [topology, geometry]

    def fields(self, placed: _Placed, column: np.ndarray) -> Iterator[ElementTree.Element]:
        values = column.reshape(placed.variable.shape).transpose(placed.axes).reshape(*placed.shape, -1)
        values = values[..., placed.order]
        if placed.centre == "Cell" and isinstance(self.mesh, Mesh):
            values = values[self.mesh.cells.parents]
        if values.shape[-1] == 2:
            values = np.concatenate([values, np.zeros_like(values[..., :1])], axis=-1)
        kind = {1: "Scalar", 3: "Vector", 9: "Tensor"}.get(values.shape[-1], "Matrix")
        if kind == "Matrix" and isinstance(self.mesh, Mesh):
            values = values[:, None]  # recent versions of VTK take the last two axes for the matrix
        for name, part in _real_parts(placed.variable.name, values[..., 0] if kind == "Scalar" else values):
            attribute = ElementTree.Element("Attribute", Name=name, AttributeType=kind, Center=placed.centre)
            attribute.append(self._item(np.ascontiguousarray(part)))
            yield attribute


def _real_parts(name: str, values: np.ndarray) -> list[tuple[str, np.ndarray]]:
    name = printable(name).replace("\n", " ")
    return (
        [(f"{name}_real", values.real), (f"{name}_imag", values.imag)] if values.dtype.kind == "c" else [(name, values)]
    )


def _numbers_of_a_step(series: dict[str, np.ndarray], index: int) -> Iterator[ElementTree.Element]:
    for whole, values in series.items():
        for name, value in _real_parts(whole, values[index]):
            if np.isfinite(value):
                attribute = ElementTree.Element("Attribute", Name=name, AttributeType="Scalar", Center="Grid")
                item = ElementTree.SubElement(attribute, "DataItem", Dimensions="1", Precision="8", Format="XML")
                item.text = repr(float(value))
                yield attribute


def values_file(path: PathLike) -> str:
    """The path of the .h5 file that goes with an .xdmf file."""
    return f"{os.path.splitext(path)[0]}.h5"


def write_xdmf(
    layout: Layout,
    fields: Matrix,
    times: np.ndarray,
    series: dict[str, np.ndarray],
    path: PathLike,
    overwrite: bool,
    job: Job,
) -> None:
    """Write a step for each column of `fields`, with the `series` as its field data. Complex values get two parts."""
    h5py, store_name = require("h5py", "files", "Writing XDMF"), os.path.basename(values_file(path))
    if ":" in store_name or store_name != store_name.strip():
        raise BigDMDError(f"XDMF cannot refer to a file named {store_name!r}. Choose a name without a colon.")
    for target in (path, values_file(path)):
        check_target(Folder(target), overwrite, as_file=True)
    mesh, centres = _mesh_for(layout)
    variables = _placed(layout, mesh, centres)
    column_bytes = max(each.variable.size for each in variables) * fields.dtype.itemsize
    mesh_bytes = sum(array.nbytes for array in mesh.arrays().values())
    job.require(_COPIES * column_bytes + 2 * mesh_bytes + fields.overhead + 32 * MB, f"Writing {path}")
    width = max(1, min(_BLOCK_BYTES, (job.room - fields.overhead - 48 * MB) // _COPIES) // column_bytes)
    # The .xdmf is renamed last, so a new one never names values that are not there.
    with (
        publishing_file(path, overwrite) as text_file,
        publishing_file(values_file(path), overwrite) as store_file,
        h5py.File(store_file, "w") as store,
        open(text_file, "w", encoding="utf-8") as text,
    ):
        writer = _Writer(store, store_name, mesh)
        text.write('<?xml version="1.0"?>\n<Xdmf Version="3.0"><Domain>\n')
        text.write('<Grid Name="steps" GridType="Collection" CollectionType="Temporal">\n')
        for span in job.track("Writing", spans_between(regular_cuts(fields.shape[1], width))):
            grids = [ElementTree.Element("Grid", Name="mesh", GridType="Uniform") for _ in times[span]]
            for index, grid in enumerate(grids, span.start):
                ElementTree.SubElement(grid, "Time", Value=repr(float(times[index])))
                grid.extend([*writer.mesh_elements, *_numbers_of_a_step(series, index)])
            for placed in variables:
                for grid, column in zip(grids, fields[placed.rows, span].load().T, strict=True):
                    grid.extend(list(writer.fields(placed, column)))
            text.writelines(ElementTree.tostring(grid, encoding="unicode") + "\n" for grid in grids)
        text.write("</Grid></Domain></Xdmf>\n")
