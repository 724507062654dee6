"""OpenFOAM's polyMesh, which lists faces, as cells."""

from __future__ import annotations

import functools
import os

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats import meshes
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.foam_lists import FoamFile, existing
from bigdmd.formats.meshes import Cells, Mesh, ragged_range

_CELLS_AT_ONCE = 2**15


def mesh_file(case: str, name: str) -> str:
    if (path := existing(os.path.join(case, "constant", "polyMesh", name))) is None:
        raise BigDMDError(f"{case} lacks constant/polyMesh/{name}. Put it back. A case of several regions is not read.")
    return path


def _list_in(case: str, name: str, dtype: type = int, width: int = 1) -> np.ndarray:
    with explaining_read_errors(path := mesh_file(case, name), "an OpenFOAM mesh"):
        return FoamFile(path).numbers(dtype, width)


def cell_count(case: str) -> int:
    return 1 + max(int(_list_in(case, name).max(initial=-1)) for name in ("owner", "neighbour"))


@functools.lru_cache(maxsize=4096)
def cell_numbers(processor: str, modified: int) -> np.ndarray:
    """Where a processor's cells are in the whole mesh."""
    return _list_in(processor, "cellProcAddressing")


def _faces(case: str, count: int) -> Cells:
    with explaining_read_errors(path := mesh_file(case, "faces"), "an OpenFOAM mesh"):
        sizes, points = FoamFile(path).ragged()
        if len(sizes) != count or sizes.sum() != len(points):
            raise EOFError(f"it has {len(sizes):,} faces, and not {count:,}")
    return Cells(
        np.full(count, meshes.POLYGON, np.uint8), sizes.astype(np.int64), points.astype(np.int64), np.arange(count)
    )


def _hexahedra(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (cells, 6, 4) outward faces: the corners, and which cells have eight that join as a hexahedron's do."""
    bottom, tails, heads = faces[:, 0, ::-1], faces.reshape(-1, 24), np.roll(faces, -1, axis=2).reshape(-1, 24)
    leaves = np.all(heads[:, None] != bottom[:, :, None], axis=1)
    upward = (tails[:, None] == bottom[:, :, None]) & leaves[:, None]
    top = np.take_along_axis(heads, upward.argmax(axis=2), axis=1)
    distinct = np.count_nonzero(np.diff(np.sort(tails, axis=1), axis=1), axis=1) + 1
    return np.hstack([bottom, top]), np.all(upward.sum(axis=2) == 1, axis=1) & (distinct == 8)


def read_mesh(case: str) -> Mesh:
    """Cells that are no hexahedra are cut into tetrahedra."""
    owners, neighbours = _list_in(case, "owner"), _list_in(case, "neighbour")
    faces = _faces(case, len(owners))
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
    with explaining_read_errors(mesh_file(case, "points"), "an OpenFOAM mesh"):
        return Mesh.of(_list_in(case, "points", float, 3), Cells.together(parts))


def joined_meshes(parts: list[Mesh], numbers: list[np.ndarray]) -> Mesh:
    """Those of the processors, each with the numbers of its cells. Shared points stay double."""
    firsts = np.cumsum([0, *(len(part.points) for part in parts)])
    cells = [
        part.cells._replace(connectivity=part.cells.connectivity + first, parents=own[part.cells.parents])
        for part, own, first in zip(parts, numbers, firsts, strict=False)
    ]
    return Mesh(np.vstack([part.points for part in parts]), Cells.together(cells))
