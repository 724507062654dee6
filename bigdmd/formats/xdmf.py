"""Reading XDMF as DOLFINx, FEniCS and meshio write it: collections in time, with their values in HDF5 or inline."""

from __future__ import annotations

import functools
import math
import os
import re
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError, require
from bigdmd.formats.catalogue import (
    Catalogue,
    Entry,
    Format,
    MeshSource,
    OneColumn,
    Reading,
    Step,
    View,
    checksum,
    on_mesh,
)
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.hdf5 import Dataset
from bigdmd.formats.meshes import POLYGON, SHAPES, AnyMesh, Cells, Lattice, Mesh
from bigdmd.formats.safe_xml import parse_xml
from bigdmd.linalg.fields import Box

_BY_NAME = {re.sub(r"\W|_", "", shape.xdmf_name.lower()): kind for kind, shape in SHAPES.items()}
_BY_NAME |= {"tri6": 22, "quad8": 23, "tet10": 24, "hex20": 25, "quad9": 28, "hex27": 29}
_BY_CODE = {shape.xdmf_code: kind for kind, shape in SHAPES.items()}
_CONVERT = "Open it in ParaView, and save it as a .pvd series."


class _AtPoints(View):
    """Degrees of freedom at their `places`: one for each point or cell, and component."""

    def __init__(self, source: Any, places: np.ndarray) -> None:
        super().__init__(source)
        self.places, self.shape, self.chunks = places, places.shape, places.shape
        self.held_bytes, self.portable = 8 * math.prod(source.shape), False

    def __getitem__(self, box: Box) -> np.ndarray:
        return np.asarray(Entry(self.source).values().ravel()[self.places[box]])


class _Document:
    def __init__(self, path: str) -> None:
        self.path, self.root = path, parse_xml(path, "XDMF")
        self.files: set[str] = set()
        self.checksum = functools.cache(lambda item: checksum(self.values(item)))
        self._items: dict[str, Any] = {}
        self._places: dict[object, np.ndarray] = {}
        if any(element.tag.endswith("}include") and element.get("href") for element in self.root.iter()):
            raise BigDMDError(f"{path} includes other XML files, which bigdmd does not follow. {_CONVERT}")

    def array(self, item: Any) -> Any:
        form, text = item.get("Format", "XML"), (item.text or "").strip()
        if item.get("ItemType", "Uniform") != "Uniform" or item.get("Reference") or form not in ("XML", "HDF"):
            raise BigDMDError(f"{self.path} has values that are neither in HDF5 nor inline. {_CONVERT}")
        if form == "XML":
            values, shape = text.split(), tuple(map(int, item.get("Dimensions", "-1").split()))
            with explaining_read_errors(self.path, "XDMF"):
                if -1 not in shape and len(values) != math.prod(shape):
                    raise EOFError(f"a list has {len(values)} values for the shape {shape}")
                return np.array(values, float).reshape(shape)
        name, _, inside = text.rpartition(":")
        file = os.path.join(os.path.dirname(self.path), name)
        self.files.add(file)
        with explaining_read_errors(file, "HDF5"), require("h5py", "files", "Reading XDMF").File(file, "r") as opened:
            if inside not in opened:
                raise BigDMDError(f"{self.path} names {inside}, which {file} lacks. Was that step only half written?")
            return Dataset(file, opened[inside], False)

    def values(self, item: Any) -> np.ndarray:
        return Entry(self.array(item)).values()

    def _shared(self, item: Any) -> Any:
        """The first item with the same text, so that a mesh which every step names is read once."""
        return self._items.setdefault(item.text, item)

    def part(self, grid: Any, tag: str) -> Any:
        """A grid's own Topology or Geometry, or that of the grid which it points to."""
        pointers = " ".join(child.get("xpointer", "") for child in grid if child.tag.endswith("}include"))
        named = re.findall(r"@Name=[\"']([^\"']*)", pointers)
        others = (each for each in self.root.iter("Grid") if not named or each.get("Name") in named)
        holders = [grid] if grid.find(tag) is not None else others
        found = next((part for each in holders for part in each.iter(tag)), None)
        if found is None:
            raise BigDMDError(f"{self.path} has a grid without a {tag}. {_CONVERT}")
        return found

    def mesh_of(self, grid: Any) -> MeshSource:
        topology, geometry = self.part(grid, "Topology"), self.part(grid, "Geometry")
        cells, points = (
            [self.checksum(self._shared(item)) for item in each.iter("DataItem")] for each in (topology, geometry)
        )
        return MeshSource(functools.partial(self._mesh, topology, geometry), cells, points)

    def _mesh(self, topology: Any, geometry: Any) -> AnyMesh:
        kind = re.sub(r"\W|_", "", (topology.get("TopologyType") or topology.get("Type", "")).lower())
        parts = [self.values(item) for item in geometry.iter("DataItem")]
        if kind in ("2drectmesh", "3drectmesh", "2dcorectmesh", "3dcorectmesh"):
            if "co" in kind:
                counts = map(int, (topology.get("Dimensions") or topology.get("NumberOfElements")).split())
                parts = [origin + step * np.arange(count) for origin, step, count in zip(*parts, counts, strict=True)]
                parts.reverse()
            return Lattice(*[*parts, np.zeros(1)][:3])
        if kind != "mixed" and kind not in _BY_NAME:
            raise BigDMDError(
                f"{self.path} has a topology of the type {kind!r}, which bigdmd does not read. {_CONVERT}"
            )
        width = 2 if geometry.get("GeometryType", geometry.get("Type")) == "XY" else 3
        points = parts[0].reshape(-1, width) if len(parts) == 1 else np.column_stack([part.ravel() for part in parts])
        listed = self.values(topology.find("DataItem")).astype(np.int64)
        with explaining_read_errors(self.path, "XDMF"):
            if kind == "mixed":
                return Mesh.of(points, self._mixed(listed.ravel().tolist()))
            size = SHAPES[_BY_NAME[kind]].points or int(topology.get("NodesPerElement", listed.shape[-1]))
            return Mesh.of(points, Cells.alike(_BY_NAME[kind], listed.reshape(-1, size)))

    def _mixed(self, listed: list[int]) -> Cells:
        """Each cell is its type, its number of points if the type leaves that open, and those points."""
        types, sizes, points, at = [], [], [], 0
        while at < len(listed):
            if (kind := _BY_CODE.get(listed[at])) is None:
                raise BigDMDError(
                    f"{self.path} has cells of the type {listed[at]}, which bigdmd does not read. {_CONVERT}"
                )
            counted = listed[at] <= SHAPES[POLYGON].xdmf_code
            size = listed[at + 1] if counted else SHAPES[kind].points
            first = at + (2 if counted else 1)
            types.append(kind)
            sizes.append(size)
            points += listed[first : first + size]
            at = first + size
        return Cells(np.array(types, np.uint8), np.array(sizes), np.array(points), np.arange(len(types)))

    def entry(self, attribute: Any, mesh: AnyMesh) -> Entry:
        if attribute.get("ItemType") == "FiniteElementFunction":
            return self._finite_elements(attribute, mesh)
        dim = {"Node": "point", "Cell": "cell"}.get(attribute.get("Center", "Node"))
        if dim is None:
            return Entry(np.zeros(0), auxiliary=True, problem="lies neither on the points nor on the cells")
        array = self.array(attribute.find("DataItem"))
        axes = mesh.axes(dim) if isinstance(mesh, Lattice) else {}
        shape = (mesh.counts[dim],) if isinstance(mesh, Mesh) else tuple(map(len, axes.values()))
        if array.shape[: len(shape)] != shape or len(array.shape) > len(shape) + 1:
            if math.prod(array.shape) % math.prod(shape):
                raise BigDMDError(
                    f"{attribute.get('Name')} in {self.path} has the shape {array.shape}, which does not fit its mesh."
                )
            count = math.prod(array.shape)
            array = _AtPoints(array, np.arange(count).reshape(*shape, -1))
        if array.shape[len(shape) :] == (1,):
            array = array[..., 0] if isinstance(array, np.ndarray) else OneColumn(array)
        return on_mesh(array, tuple(axes) or (dim,), axes)

    def _finite_elements(self, attribute: Any, mesh: AnyMesh) -> Entry:
        """FEniCS lists the degrees of freedom of each cell, one component after the other."""
        dim = {("CG", "1"): "point", ("DG", "0"): "cell"}.get(
            (attribute.get("ElementFamily"), attribute.get("ElementDegree"))
        )
        if dim is None or not isinstance(mesh, Mesh):
            return Entry.unreadable("is neither linear nor constant on each element. Interpolate it to the points")
        numbering, values = attribute.findall("DataItem")[:2]
        if (key := (dim, self.checksum(numbering))) not in self._places:
            count = mesh.counts["cell"]
            owners = mesh.cells.connectivity.reshape(count, -1) if dim == "point" else np.arange(count)[:, None]
            degrees = self.values(numbering).astype(np.int64).reshape(count, -1, owners.shape[1])
            places = np.zeros((mesh.counts[dim], degrees.shape[1]), np.int64)
            places[owners] = degrees.transpose(0, 2, 1)
            self._places[key] = places[:, 0] if places.shape[1] == 1 else places
        return on_mesh(_AtPoints(self.array(values), self._places[key]), (dim,))

    def grids_by_time(self) -> dict[float | None, list[Any]]:
        """DOLFINx has a collection for each function, and those at one time are one step."""
        listed: dict[Any, float] = {}
        for collection in self.root.iter("Grid"):
            if (times := collection.find("Time[@TimeType='List']/DataItem")) is not None:
                listed |= dict(zip(collection.findall("Grid"), self.values(times).ravel().tolist(), strict=False))
        found: dict[float | None, list[Any]] = {}
        for grid in self.root.iter("Grid"):
            if grid.find("Attribute") is not None:
                own = grid.find("Time[@Value]")
                found.setdefault(listed.get(grid) if own is None else float(own.get("Value")), []).append(grid)
        if not found:
            raise BigDMDError(f"{self.path} has a mesh, but no values on it.")
        return {time: grids for time, grids in found.items() if time is not None} or found


def read_xdmf(path: str, reading: Reading) -> Catalogue:
    document = _Document(path)
    by_time = document.grids_by_time()
    first_mesh = document.mesh_of(next(iter(by_time.values()))[0])
    mesh = first_mesh.load()

    def read(time: float | None) -> Catalogue:
        name, source = path if time is None else f"{path} at the time {time:g}", document.mesh_of(by_time[time][0])
        catalogue = Catalogue(name, {}, fields=True, mesh=MeshSource(lambda: mesh, source.cells, source.points))
        for grid in by_time[time]:
            if document.mesh_of(grid).cells != source.cells:
                raise BigDMDError(f"{name} has several meshes. Write the fields of one to a file of their own.")
            for attribute in grid.findall("Attribute") if source.cells == first_mesh.cells else ():
                catalogue.entries[attribute.get("Name", "states")] = document.entry(attribute, mesh)
        catalogue.sources = sorted(document.files)
        return catalogue

    if None in by_time:
        return read(None)
    steps = [Step(f"{path} at the time {time:g}", functools.partial(read, time), time) for time in sorted(by_time)]  # type: ignore[type-var]
    return Catalogue(path, {}, steps=steps)


FORMAT = Format((".xdmf", ".xmf"), rb".*<Xdmf[\s>]", read_xdmf)
