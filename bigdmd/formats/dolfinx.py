"""The mesh in the HDF5 half of what DOLFINx writes, for when that comes without its .xdmf."""

from __future__ import annotations

import dataclasses

import numpy as np

from bigdmd.formats import meshes
from bigdmd.formats.catalogue import Catalogue, MeshSource, on_mesh
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.lazy_arrays import OneColumn
from bigdmd.formats.meshes import Cells, Mesh

_BY_CORNERS = {2: meshes.LINE, 3: meshes.TRIANGLE, 4: meshes.QUADRILATERAL, 6: 22, 8: meshes.HEXAHEDRON, 9: 28, 10: 24}


def with_dolfinx_mesh(catalogue: Catalogue) -> Catalogue:
    """The catalogue with its functions put on its mesh, if DOLFINx wrote it. Any other stays as it is."""
    entries = catalogue.entries
    found = [path for path in entries if path.startswith("Mesh/") and path.endswith("/geometry")]
    if len(found) != 1 or (topology := entries.get(found[0].replace("/geometry", "/topology"))) is None:
        return catalogue
    geometry = entries[found[0]]
    if (
        len(geometry.shape) != 2
        or geometry.shape[1] > 3
        or len(topology.shape) != 2
        or topology.shape[1] not in _BY_CORNERS
    ):
        return catalogue

    def load() -> Mesh:
        points, corners = geometry.values(), topology.values().astype(np.int64)
        with explaining_read_errors(catalogue.path, "a DOLFINx file"):
            mesh = Mesh.of(points, Cells.alike(_BY_CORNERS[corners.shape[1]], corners))
        edges = mesh.points[corners[0, 1:4]] - mesh.points[corners[0, 0]]
        is_solid = corners.shape[1] == 4 and abs(np.linalg.det(edges)) > 1e-3 * np.linalg.norm(edges, axis=1).prod()
        return Mesh(mesh.points, Cells.alike(meshes.TETRAHEDRON, corners)) if is_solid else mesh

    dims = {topology.shape[0]: "cell", geometry.shape[0]: "point"}
    for path, entry in entries.items():
        if path.startswith("Function/") and len(entry.shape) == 2 and entry.shape[0] in dims:
            labelled = on_mesh(entry.array, (dims[entry.shape[0]],), tensor=None)
            entries[path] = dataclasses.replace(entry, dims=labelled.dims, coordinates=labelled.coordinates)
            if entry.shape[1] == 1:
                entries[path] = dataclasses.replace(entry, array=OneColumn(entry.array), dims=(dims[entry.shape[0]],))
            catalogue.mesh = MeshSource(load)
    return catalogue
