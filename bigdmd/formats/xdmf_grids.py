"""One grid of an XDMF file as a block: its mesh, and the fields on that."""

from __future__ import annotations

import functools
import math
import re
from typing import Any

import numpy as np

from bigdmd.formats.blocks import Block, Values, off_the_mesh, unreadable
from bigdmd.formats.catalogue import TENSOR_BY_ROWS, TENSOR_DIAGONAL_FIRST, MeshSource
from bigdmd.formats.lazy_arrays import computed
from bigdmd.formats.meshes import LINE, POLYGON, SHAPES, VERTEX, AnyMesh, Cells, Lattice, Mesh, ragged_range
from bigdmd.formats.xdmf_items import Items, UnreadItem
from bigdmd.formats.xdmf_links import Document, word

_BY_NAME = {re.sub(r"\W|_", "", shape.xdmf_name.lower()): kind for kind, shape in SHAPES.items()}
_BY_NAME |= {"tri6": 22, "quad8": 23, "tet10": 24, "hex20": 25, "quad9": 28, "hex27": 29}
_BY_CODE = {shape.xdmf_code: kind for kind, shape in SHAPES.items()}
_PLACES = {"node": "point", "cell": "cell"}
# A lattice of origins and steps has no arrays to vouch for its size.
_MOST_ALONG_A_LATTICE = 10**7


def _at_places(places: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.asarray(values.ravel()[places])


def _with_runs_split(cells: Cells) -> Cells:
    """Split each Polyvertex and Polyline, which may have any number of points, into vertices and lines."""
    parts = [cells.only(np.flatnonzero(~np.isin(cells.types, (VERTEX, LINE))))]
    for kind in (VERTEX, LINE):
        own, size = cells.only(np.flatnonzero(cells.types == kind)), SHAPES[kind].points
        counts = own.sizes - size + 1
        corners = own.connectivity[ragged_range(own.starts, counts)[:, None] + np.arange(size)]
        parts.append(Cells.alike(kind, corners, np.repeat(own.parents, counts)))
    return Cells.together(parts)


class Grids:
    """Turns the grids of one XDMF document into blocks, and builds each distinct mesh once."""

    def __init__(self, document: Document) -> None:
        self.document, self.items = document, Items(document)
        self._meshes: dict[object, AnyMesh] = {}  # the first with each set of cells
        self._sizes: dict[object, tuple[dict[str, int], int]] = {}
        self._places: dict[object, np.ndarray] = {}

    def _part(self, grid: Any, tag: str) -> Any:
        """A grid's Topology or Geometry. A grid that has none of its own shares the file's first."""
        own = self.document.children(grid, tag)
        shared = (each for each in self.document.root.iter(tag) if not each.get("Reference"))
        if (found := own[0] if own else next(shared, None)) is None:
            raise self.document.fault(f"has a grid without a {tag}")
        return found

    def empty_block(self, grid: Any) -> Block:
        topology, geometry = self._part(grid, "Topology"), self._part(grid, "Geometry")
        kind = re.sub(r"\W|_", "", word(topology, "TopologyType", "Type"))
        listed, points = (tuple(map(self.items.checksum, self.items.of(each, 0))) for each in (topology, geometry))
        extents = self._extents(topology) if kind.endswith("mesh") else ()
        cells = (kind, extents, listed, word(topology, "BaseOffset"), tuple(size for size, _ in points))
        source = MeshSource(functools.partial(self._mesh, kind, topology, geometry), cells, points)
        if cells not in self._meshes:
            self._meshes[cells] = mesh = source.load()
            self._sizes[cells] = mesh.counts, mesh.dimension
        mesh = self._meshes[cells]
        lattice = mesh if isinstance(mesh, Lattice) else None
        return Block(grid.get("Name", ""), source, *self._sizes[cells], lattice)

    def _extents(self, topology: Any) -> tuple[int, ...]:
        return self.items.whole_numbers(topology, "Dimensions", topology.get("NumberOfElements", ""))

    def _mesh(self, kind: str, topology: Any, geometry: Any) -> AnyMesh:
        if not re.fullmatch(r"mixed|[23]d(s|rect|corect)mesh", kind) and kind not in _BY_NAME:
            raise self.document.unread(f"a topology of the type {kind!r}")
        parts = [self.items.values(item).real.astype(float) for item in self.items.of(geometry)]
        if not all(part.size and np.isfinite(part).all() for part in parts):
            raise self.document.fault("has a Geometry that is empty, or not finite")
        if "rect" in kind:
            return self._lattice(self._extents(topology), [part.ravel() for part in parts], "corect" in kind)
        points = self._points(geometry, parts)
        if kind.endswith("smesh"):
            extents = self._extents(topology)
            if math.prod(extents) != len(points) or len(extents) > 3:
                raise self.document.fault(f"has {len(points):,} points for a mesh of the shape {extents}")
            return Mesh.structured(points, extents)
        cells = self._cells(kind, topology, len(points))
        if len(cells.connectivity) and not 0 <= cells.connectivity.min() <= cells.connectivity.max() < len(points):
            raise self.document.fault(
                f"has {len(points):,} points, but cells on those from {cells.connectivity.min():,} to "
                f'{cells.connectivity.max():,}. If it counts from 1, its Topology needs BaseOffset="1"'
            )
        return Mesh.of(points, cells)

    def _lattice(self, extents: tuple[int, ...], parts: list[np.ndarray], is_uniform: bool) -> Lattice:
        """A rectilinear mesh. Extents, origins and steps come slowest first, and coordinate lists fastest first."""
        if is_uniform:
            fits = len(parts) == 2 and 0 < len(extents) <= min(3, *map(len, parts))
            if not fits or not all(0 < size <= _MOST_ALONG_A_LATTICE for size in extents):
                raise self.document.fault(f"has a lattice of the shape {extents} without an origin and a step to fit")
            origins, steps = parts
            parts = [origins[at] + steps[at] * np.arange(size) for at, size in enumerate(extents)][::-1]
        if len(parts) > 3:
            raise self.document.fault(f"has a lattice with {len(parts)} axes")
        return Lattice(*[*parts, np.zeros(1), np.zeros(1)][:3])

    def _points(self, geometry: Any, parts: list[np.ndarray]) -> np.ndarray:
        kind = word(geometry, "GeometryType", "Type", default="xyz")
        if kind not in ("xyz", "xy", "x", "x_y_z", "x_y"):
            raise self.document.unread(f"a geometry of the type {kind!r}")
        width = len(kind.replace("_", ""))
        if len(parts) == 1 and not parts[0].size % width:
            return parts[0].reshape(-1, width)
        if not 1 < len(parts) <= 3 or len({part.size for part in parts}) > 1:
            raise self.document.fault(f"has a Geometry whose values do not make points of the type {kind.upper()}")
        return np.column_stack([part.ravel() for part in parts])

    def _cells(self, kind: str, topology: Any, points: int) -> Cells:
        items, first = self.items.of(topology, 0), sum(self.items.whole_numbers(topology, "BaseOffset"))
        # Without a list, the cells take the points in their order.
        listed = self.items.indices(items[0]) if items else np.arange(points) + first
        if kind == "mixed":
            cells = self._mixed(listed.ravel().tolist())
        else:
            size = SHAPES[_BY_NAME[kind]].points
            if kind.startswith("poly"):
                implied = listed.shape[-1] if listed.ndim > 1 else size
                size = sum(self.items.whole_numbers(topology, "NodesPerElement")) or implied
            if not size or listed.size % size:
                raise self.document.fault(f"has {listed.size:,} corners for cells of the type {kind!r}")
            cells = Cells.alike(_BY_NAME[kind], listed.reshape(-1, size))
        if (cells.sizes < np.select([cells.types == POLYGON, cells.types == LINE], [3, 2], 1)).any():
            raise self.document.fault("has a cell with too few points")
        cells = _with_runs_split(cells) if np.isin(cells.types, (VERTEX, LINE)).any() else cells
        return cells._replace(connectivity=cells.connectivity - first)

    def _mixed(self, listed: list[int]) -> Cells:
        """Parse a Mixed topology: for each cell its type, its number of points if that is open, and the points."""
        types, sizes, points, at = [], [], [], 0
        while at < len(listed):
            if (kind := _BY_CODE.get(listed[at])) is None:
                raise self.document.unread(f"cells of the type {listed[at]}")
            counted = listed[at] <= SHAPES[POLYGON].xdmf_code
            size = sum(listed[at + 1 : at + 2]) if counted else SHAPES[kind].points
            first = at + (2 if counted else 1)
            if size < 1 or first + size > len(listed):
                raise self.document.fault("has a list of mixed cells that ends within a cell")
            types.append(kind)
            sizes.append(size)
            points += listed[first : first + size]
            at = first + size
        return Cells(np.array(types, np.uint8), np.array(sizes, int), np.array(points, int), np.arange(len(types)))

    def add_field(self, block: Block, attribute: Any, name: str) -> None:
        dim = _PLACES.get(word(attribute, "Center", default="node"))
        try:
            if word(attribute, "ItemType") == "finiteelementfunction":
                self._add_finite_elements(block, attribute, name)
                return
            array = self.items.array(self.items.of(attribute)[0])
        except UnreadItem as error:
            block.others[name] = unreadable(error.problem)
            return
        if dim is None:
            block.others[name] = off_the_mesh(array)
            return
        size, count = math.prod(array.shape), block.counts[dim]
        if not size or not count or size % count:
            raise self.document.fault(f"has {name!r} in the shape {array.shape}, which does not fit {count:,} {dim}s")
        kind = word(attribute, "AttributeType", "Type")
        block.fields[dim, name] = Values(
            array, size // count, TENSOR_BY_ROWS if kind == "tensor6" else TENSOR_DIAGONAL_FIRST
        )

    def _add_finite_elements(self, block: Block, attribute: Any, name: str) -> None:
        """Add a FEniCS function, which lists each cell's degrees of freedom component by component."""
        element = word(attribute, "ElementFamily"), word(attribute, "ElementDegree")
        dim = {("cg", "1"): "point", ("dg", "0"): "cell", ("dq", "0"): "cell"}.get(element)
        mesh = self._meshes[block.mesh.cells]
        if dim is None or not isinstance(mesh, Mesh) or len(np.unique(mesh.cells.sizes)) != 1:
            problem = "is neither linear nor constant on each element (interpolate it to the points in the solver)"
            block.others[name] = unreadable(problem)
            return
        numbering, values = self.items.of(attribute, 2)[:2]
        array = self.items.array(values)
        if (key := (dim, block.mesh.cells, self.items.checksum(numbering))) not in self._places:
            count, degrees = block.counts["cell"], self.items.indices(numbering)
            corners = mesh.cells.connectivity if dim == "point" else np.arange(count)
            if not degrees.size or degrees.size % corners.size or len(mesh.cells.sizes) != count:
                raise self.document.fault(f"numbers {degrees.size:,} values of {name!r} on {count:,} cells")
            owners = corners.reshape(count, -1)
            self._places[key] = np.zeros((block.counts[dim], degrees.size // corners.size), np.int64)
            self._places[key][owners] = degrees.reshape(count, -1, owners.shape[1]).transpose(0, 2, 1)
        places = self._places[key]
        if not 0 <= places.min() <= places.max() < math.prod(array.shape):
            raise self.document.fault(f"numbers values of {name!r} that it does not have")
        block.fields[dim, name] = Values(
            computed(functools.partial(_at_places, places), [array], places.shape), places.shape[1]
        )
