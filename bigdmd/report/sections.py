"""An unstructured mesh as flat triangles: itself if it is a surface, and a slice through its middle if it is solid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigdmd.formats.meshes import Mesh

# For a tetrahedron with its corners in order of height: the edges that a plane cuts, by how many lie under it.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}
# Just off the middle, where a mesh often has a layer of faces.
_MIDDLE = 0.500137


@dataclass(frozen=True)
class Section:
    """Triangles on a mesh, to be drawn in the plane of two `axes`. `cells` says which cell each lies in.

    Each corner of each triangle is `share` of the way between two points of the mesh, `ends`.
    """

    ends: np.ndarray
    share: np.ndarray
    cells: np.ndarray
    axes: tuple[int, int]
    label: str

    @classmethod
    def of(cls, mesh: Mesh) -> Section | None:
        """The section of a mesh across its thinnest direction. None for a mesh of lines or points."""
        extents = np.ptp(mesh.points, axis=0)
        normal = 2 - int(np.argmin(extents[::-1]))
        heights = mesh.points[:, normal]
        level, parts, label = heights.min() + _MIDDLE * extents[normal], [], ""
        for corners, parents in mesh.simplices():
            if corners.shape[1] == 3:
                parts.append((np.stack([corners, corners], axis=-1), parents))
            elif corners.shape[1] == 4:
                corners = np.take_along_axis(corners, np.argsort(heights[corners], axis=1), axis=1)
                under = np.sum(heights[corners] < level, axis=1)
                label = f"{'xyz'[normal]} = {round(level / extents[normal], 3) * extents[normal]:.3g}"
                parts += [
                    (corners[under == count][:, edges], parents[under == count])
                    for count, cuts in _CUTS.items()
                    for edges in cuts
                ]
        if not parts or not sum(len(cells) for _, cells in parts):
            return None
        ends, cells = map(np.concatenate, zip(*parts, strict=True))
        low, high = np.moveaxis(heights[ends], -1, 0)
        share = np.divide(level - low, high - low, out=np.zeros(low.shape), where=high > low)
        nearest_last = np.argsort(low.mean(axis=1), kind="stable")
        first, second = (axis for axis in range(3) if axis != normal)
        return cls(ends[nearest_last], share[nearest_last], cells[nearest_last], (first, second), label)

    def at_corners(self, at_ends: np.ndarray) -> np.ndarray:
        """Values at the corners, (triangles, 3), interpolated from those at `ends`."""
        return np.asarray(at_ends[..., 0] * (1 - self.share) + at_ends[..., 1] * self.share)
