"""The meshes that fields lie on. Cells have VTK's types and its order of corners."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

VERTEX, LINE, TRIANGLE, POLYGON, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON = 1, 3, 5, 7, 9, 10, 12
_CELLS_AT_ONCE = 2**15
# Those of a hexahedron, as steps along z, y and x. The first four are a quadrilateral's, and the first two a line's.
_CORNERS = [(z, y, x) for z in (0, 1) for y, x in ((0, 0), (0, 1), (1, 1), (1, 0))]


class Shape(NamedTuple):
    """A type of cell, with its name and code in XDMF. `simplices` lists, by corner, the simplices that fill it."""

    xdmf_name: str
    xdmf_code: int
    points: int
    simplices: tuple[tuple[int, ...], ...]


_TRIANGLE, _QUADRILATERAL, _TETRAHEDRON = ((0, 1, 2),), ((0, 1, 2), (0, 2, 3)), ((0, 1, 2, 3),)
_HEXAHEDRON = ((0, 1, 2, 6), (0, 2, 3, 6), (0, 3, 7, 6), (0, 7, 4, 6), (0, 4, 5, 6), (0, 5, 1, 6))
_WEDGE, _PYRAMID = ((0, 2, 1, 3), (1, 3, 2, 4), (2, 4, 3, 5)), ((0, 1, 2, 4), (0, 2, 3, 4))
SHAPES = {
    VERTEX: Shape("Polyvertex", 1, 1, ((0,),)),
    LINE: Shape("Polyline", 2, 2, ((0, 1),)),
    TRIANGLE: Shape("Triangle", 4, 3, _TRIANGLE),
    POLYGON: Shape("Polygon", 3, 0, ()),
    QUADRILATERAL: Shape("Quadrilateral", 5, 4, _QUADRILATERAL),
    TETRAHEDRON: Shape("Tetrahedron", 6, 4, _TETRAHEDRON),
    HEXAHEDRON: Shape("Hexahedron", 9, 8, _HEXAHEDRON),
    13: Shape("Wedge", 8, 6, _WEDGE),
    14: Shape("Pyramid", 7, 5, _PYRAMID),
    21: Shape("Edge_3", 34, 3, ((0, 1),)),
    22: Shape("Triangle_6", 36, 6, _TRIANGLE),
    23: Shape("Quadrilateral_8", 37, 8, _QUADRILATERAL),
    24: Shape("Tetrahedron_10", 38, 10, _TETRAHEDRON),
    25: Shape("Hexahedron_20", 48, 20, _HEXAHEDRON),
    26: Shape("Wedge_15", 40, 15, _WEDGE),
    27: Shape("Pyramid_13", 39, 13, _PYRAMID),
    28: Shape("Quadrilateral_9", 35, 9, _QUADRILATERAL),
    29: Shape("Hexahedron_27", 50, 27, _HEXAHEDRON),
}


def ragged_range(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """All the ranges of these starts and sizes, end to end."""
    return np.asarray(np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum()))


class Cells(NamedTuple):
    """The cells of a mesh.

    Cell i has `sizes[i]` points in `connectivity`, and is part of the source's cell `parents[i]`.
    """

    types: np.ndarray
    sizes: np.ndarray
    connectivity: np.ndarray
    parents: np.ndarray

    @classmethod
    def alike(cls, kind: int, corners: np.ndarray, parents: np.ndarray | None = None) -> Cells:
        """Cells of one type, from an array with a row of `corners` for each."""
        count, size = corners.shape
        parents = np.arange(count) if parents is None else parents
        return cls(np.full(count, kind, np.uint8), np.full(count, size), corners.ravel().astype(np.int64), parents)

    @classmethod
    def together(cls, parts: list[Cells]) -> Cells:
        """Several sets of cells as one, in the order of their parents."""
        whole = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return whole.only(np.argsort(whole.parents, kind="stable"))

    @property
    def starts(self) -> np.ndarray:
        return np.asarray(np.cumsum(self.sizes) - self.sizes)

    def only(self, chosen: np.ndarray) -> Cells:
        points = self.connectivity[ragged_range(self.starts[chosen], self.sizes[chosen])]
        return Cells(self.types[chosen], self.sizes[chosen], points, self.parents[chosen])


def tetrahedra_of(faces: Cells) -> Cells:
    """Cut polyhedra into fans of tetrahedra from one corner. Each is given as outward faces with it as parent."""
    starts, fans = faces.starts, np.maximum(faces.sizes - 2, 0)
    _, first_face, own = np.unique(faces.parents, return_index=True, return_inverse=True)
    apexes = np.repeat(faces.connectivity[starts[first_face]][own], fans)
    second = ragged_range(starts + 1, fans)
    corners = np.column_stack(
        [apexes, *(faces.connectivity[at] for at in (np.repeat(starts, fans), second, second + 1))]
    )
    solid = np.all(corners[:, 1:] != corners[:, :1], axis=1)
    return Cells.alike(TETRAHEDRON, corners[solid], np.repeat(faces.parents, fans)[solid])


def right_side_out(tetrahedra: Cells, points: np.ndarray) -> Cells:
    """The tetrahedra, with those turned over whose parent has a negative volume, as its faces point inward."""
    corners = tetrahedra.connectivity.reshape(-1, 4).copy()
    volumes = np.linalg.det(points[corners[:, 1:]] - points[corners[:, :1]])
    inverted = np.bincount(tetrahedra.parents, volumes)[tetrahedra.parents] < 0
    corners[inverted] = corners[inverted][:, [0, 2, 1, 3]]
    return Cells.alike(TETRAHEDRON, corners, tetrahedra.parents)


@dataclass(frozen=True, eq=False)
class Mesh:
    """An unstructured mesh, with `points` of shape (count, 3). Variables lie along a dimension "point" or "cell"."""

    points: np.ndarray
    cells: Cells

    @classmethod
    def of(cls, points: np.ndarray, cells: Cells) -> Mesh:
        if len(cells.connectivity) and not 0 <= cells.connectivity.min() <= cells.connectivity.max() < len(points):
            raise EOFError("its cells name points that it does not have")
        return cls(np.pad(np.asarray(points, float), ((0, 0), (0, 3 - points.shape[1]))), cells)

    @classmethod
    def structured(cls, points: np.ndarray, extents: Sequence[int]) -> Mesh:
        """The mesh of a lattice that may be curved, with `extents` points along each axis, the slowest first."""
        numbers = np.arange(len(points)).reshape([size for size in extents if size > 1])
        ends = (slice(None, -1), slice(1, None))
        around = [corner[3 - numbers.ndim :] for corner in _CORNERS[: 2**numbers.ndim]]
        corners = np.column_stack([numbers[tuple(ends[end] for end in corner)].ravel() for corner in around])
        return cls.of(points, Cells.alike((VERTEX, LINE, QUADRILATERAL, HEXAHEDRON)[numbers.ndim], corners))

    @property
    def counts(self) -> dict[str, int]:
        return {"point": len(self.points), "cell": int(self.cells.parents.max(initial=-1)) + 1}

    @property
    def dimension(self) -> int:
        """The highest dimension among its cells."""
        fills = (SHAPES[kind].simplices or _TRIANGLE for kind in np.unique(self.cells.types))
        return max((len(fill[0]) - 1 for fill in fills), default=0)

    def arrays(self) -> dict[str, np.ndarray]:
        return {"points": self.points, **self.cells._asdict()}

    def simplices(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The simplices that fill the cells of the highest dimension, in batches of their corners and parents."""
        cells, starts = self.cells, self.cells.starts
        kinds = [divmod(int(key), 2**32) for key in np.unique(cells.types.astype(np.int64) * 2**32 + cells.sizes)]
        fills = [
            np.array(SHAPES[kind].simplices or [(0, at, at + 1) for at in range(1, size - 1)]) for kind, size in kinds
        ]
        highest = max((fill.shape[-1] for fill in fills), default=0)
        for (kind, size), fill in zip(kinds, fills, strict=True):
            chosen = np.flatnonzero((cells.types == kind) & (cells.sizes == size) & (fill.shape[-1] == highest))
            for first in range(0, len(chosen), _CELLS_AT_ONCE):
                batch = chosen[first : first + _CELLS_AT_ONCE]
                corners = cells.connectivity[starts[batch, None, None] + fill].reshape(-1, highest)
                yield corners, np.repeat(cells.parents[batch], len(fill))

    def _cell_sizes(self) -> np.ndarray:
        """The length, area or volume of each cell.

        Volumes keep their sign until a cell is summed, since a fan may reach outside a cell that is not convex.
        """
        sizes = np.zeros(self.counts["cell"])
        for corners, parents in self.simplices():
            edges = self.points[corners[:, 1:]] - self.points[corners[:, :1]]
            if corners.shape[1] == 4:
                measures = np.linalg.det(edges) / 6
            else:
                measures = np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1)))) / max(1, edges.shape[1])
            np.add.at(sizes, parents, measures)
        return np.abs(sizes)

    def measures(self, dim: str) -> np.ndarray:
        """The length, area or volume of each cell; or of each point, which has an equal share of its cells."""
        sizes, cells = self._cell_sizes(), self.cells
        if dim == "cell":
            return sizes
        shares = sizes / np.maximum(np.bincount(cells.parents, cells.sizes), 1)
        return np.bincount(cells.connectivity, np.repeat(shares[cells.parents], cells.sizes), len(self.points))

    def positions(self, dim: str) -> np.ndarray:
        """The position of each "point", or of each "cell" as the mean of its points."""
        if dim == "point":
            return self.points
        owners = np.repeat(self.cells.parents, self.cells.sizes)
        sums = [np.bincount(owners, axis[self.cells.connectivity]) for axis in self.points.T]
        return np.column_stack(sums) / np.maximum(np.bincount(owners), 1)[:, None]


@dataclass(frozen=True, eq=False)
class Lattice:
    """A rectilinear mesh. Variables lie along the dimensions z, y and x of its points, or z_cell, … of its cells."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray

    def arrays(self) -> dict[str, np.ndarray]:
        return {"x": self.x, "y": self.y, "z": self.z}

    @property
    def counts(self) -> dict[str, int]:
        return {dim: math.prod(map(len, self.axes(dim).values())) for dim in ("point", "cell")}

    @property
    def dimension(self) -> int:
        return len(self.axes("point"))

    def as_mesh(self) -> Mesh:
        z, y, x = np.meshgrid(self.z, self.y, self.x, indexing="ij")
        return Mesh.structured(np.column_stack([x.ravel(), y.ravel(), z.ravel()]), x.shape)

    def axes(self, dim: str) -> dict[str, np.ndarray]:
        """The coordinates of the points or of the cells' middles, slowest first, along the axes that have a length."""
        long = {name: values for name, values in reversed(self.arrays().items()) if len(values) > 1}
        if dim == "point":
            return long
        return {f"{name}_cell": (values[1:] + values[:-1]) / 2 for name, values in long.items()}


AnyMesh = Mesh | Lattice


def mesh_from(arrays: Mapping[str, np.ndarray]) -> AnyMesh:
    """A mesh from the arrays that its `arrays` method gave, which may have been flattened."""
    if "points" not in arrays:
        return Lattice(*(arrays[name].ravel() for name in "xyz"))
    return Mesh(arrays["points"].reshape(-1, 3), Cells(*(arrays[name].ravel() for name in Cells._fields)))


def describe_mesh(mesh: AnyMesh) -> str:
    if isinstance(mesh, Lattice):
        return f"a lattice of {' × '.join(str(len(axis)) for axis in mesh.axes('point').values())} points"
    return f"{mesh.counts['cell']:,} cells on {mesh.counts['point']:,} points"
