"""OpenFOAM's polyMesh, which lists faces, as cells."""

from __future__ import annotations

import os

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats import meshes
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.foam_lists import existing, parts_of
from bigdmd.formats.meshes import Cells, Mesh, ragged_range

_CELLS_AT_ONCE = 2**15


def mesh_file(folder: str, name: str) -> str:
    if (path := existing(os.path.join(folder, name))) is None:
        raise BigDMDError(f"{folder} lacks its {name}. Put it back.")
    return path


def lists_in(path: str, dtype: type = int, width: int = 1) -> list[np.ndarray]:
    """The list of each part of the mesh that the file holds."""
    with explaining_read_errors(path, "an OpenFOAM mesh"):
        return [part.numbers(dtype, width) for part in parts_of(path)]


def _sides(folder: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each part, the cell that owns each face, and the one on the other side of each inner face."""
    owners, neighbours = (lists_in(mesh_file(folder, name)) for name in ("owner", "neighbour"))
    with explaining_read_errors(folder, "an OpenFOAM mesh"):
        if len(owners) != len(neighbours):
            raise EOFError("its owner and neighbour are of different processors")
        for own, others in zip(owners, neighbours, strict=True):
            cells = np.concatenate([own, others])
            in_range = len(others) <= len(own) and 0 <= cells.min(initial=0) <= cells.max(initial=0) <= len(cells)
            if not in_range or np.bincount(cells).min(initial=4) < 4:
                raise EOFError("its owner and neighbour do not give each cell its faces")
    return list(zip(owners, neighbours, strict=True))


def cell_counts(folder: str) -> list[int]:
    """The number of cells in each part of a polyMesh folder."""
    return [1 + max(int(each.max(initial=-1)) for each in sides) for sides in _sides(folder)]


def read_meshes(folder: str, folder_of_points: str) -> list[Mesh]:
    """The mesh of each part in a polyMesh folder, with its points from `folder_of_points`."""
    sides, points = _sides(folder), lists_in(mesh_file(folder_of_points, "points"), float, 3)
    found = []
    with explaining_read_errors(path := mesh_file(folder, "faces"), "an OpenFOAM mesh"):
        if not len(parts := parts_of(path)) == len(sides) == len(points):
            raise EOFError("its faces, owner and points are of different processors")
        for part, (owners, neighbours), own in zip(parts, sides, points, strict=True):
            sizes, corners = (each.astype(np.int64) for each in part.ragged())
            if (count := len(owners)) != len(sizes) or sizes.sum() != len(corners):
                raise EOFError(f"it has {len(sizes):,} faces, and not {count:,}")
            if count and not (sizes.min() >= 3 and sizes.max() <= len(corners)):
                raise EOFError("a face has too few or too many corners")
            if count and not 0 <= corners.min() <= corners.max() < len(own):
                raise EOFError(f"its faces have other corners than the {len(own):,} points in {folder_of_points}")
            faces = Cells(np.full(count, meshes.POLYGON, np.uint8), sizes, corners, np.arange(count))
            found.append(Mesh.of(own, _cells(faces, owners, neighbours) if count else faces))
    return found


def _hexahedra(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eight corners of cells with (cells, 6, 4) outward faces, and which of them really are hexahedra."""
    bottom, tails, heads = faces[:, 0, ::-1], faces.reshape(-1, 24), np.roll(faces, -1, axis=2).reshape(-1, 24)
    leaves = np.all(heads[:, None] != bottom[:, :, None], axis=1)
    upward = (tails[:, None] == bottom[:, :, None]) & leaves[:, None]
    top = np.take_along_axis(heads, upward.argmax(axis=2), axis=1)
    distinct = np.count_nonzero(np.diff(np.sort(tails, axis=1), axis=1), axis=1) + 1
    return np.hstack([bottom, top]), np.all(upward.sum(axis=2) == 1, axis=1) & (distinct == 8)


def _cells(faces: Cells, owners: np.ndarray, neighbours: np.ndarray) -> Cells:
    """Cells from OpenFOAM's faces. Those that are no hexahedra are cut into tetrahedra."""
    inner = faces.only(np.arange(len(neighbours)))
    backwards = np.repeat(2 * inner.starts + inner.sizes - 1, inner.sizes) - np.arange(len(inner.connectivity))
    turned = inner.connectivity[backwards]
    faces = Cells.together([faces._replace(parents=owners), inner._replace(connectivity=turned, parents=neighbours)])
    counts, starts = np.bincount(faces.parents), faces.starts
    first_faces = np.cumsum(counts) - counts
    boxes = np.flatnonzero((counts == 6) & (np.bincount(faces.parents, faces.sizes == 4) == 6))
    parts, others = [], np.ones(len(counts), bool)
    for first in range(0, len(boxes), _CELLS_AT_ONCE):
        batch = boxes[first : first + _CELLS_AT_ONCE]
        corners, sound = _hexahedra(
            faces.connectivity[starts[first_faces[batch], None] + np.arange(24)].reshape(-1, 6, 4)
        )
        parts.append(Cells.alike(meshes.HEXAHEDRON, corners[sound], batch[sound]))
        others[batch[sound]] = False
    parts.append(meshes.tetrahedra_of(faces.only(ragged_range(first_faces[others], counts[others]))))
    return Cells.together(parts)


def joined_meshes(parts: list[Mesh], numbers: list[np.ndarray]) -> Mesh:
    """The processors' meshes as one. `numbers` places each one's cells, and shared points stay double."""
    firsts = np.cumsum([0, *(len(part.points) for part in parts)])
    cells = [
        part.cells._replace(connectivity=part.cells.connectivity + first, parents=own[part.cells.parents])
        for part, own, first in zip(parts, numbers, firsts, strict=False)
    ]
    return Mesh(np.vstack([part.points for part in parts]), Cells.together(cells))
