"""The length, area or volume that each row of the state stands for."""

from __future__ import annotations

import functools

import numpy as np

from bigdmd.data.layout import Layout, Variable
from bigdmd.errors import BigDMDError
from bigdmd.formats.meshes import Lattice, Mesh


def volumes(layout: Layout) -> np.ndarray:
    """The length, area or volume of each row of the state.

    A point in no cell, or a cell of a lower dimension, gets the smallest size among the others.
    """
    measures = functools.cache(layout.mesh.measures) if isinstance(layout.mesh, Mesh) else None
    parts = []
    for variable in layout.variables:
        if measures and (place := layout.place_of(variable)):
            sizes = np.repeat(measures(place), variable.size // variable.shape[0])
        else:
            sizes = _on_a_grid(layout, variable)
        if not (sizes > 0).any():
            raise BigDMDError(f"The cells of {variable.name} have no size. Give the weights themselves.")
        parts.append(np.where(sizes > 0, sizes, sizes[sizes > 0].min()))
    return np.concatenate(parts)


def _on_a_grid(layout: Layout, variable: Variable) -> np.ndarray:
    widths = [_widths(layout, dim) for dim in variable.dims]
    if all(each is None for each in widths):
        raise BigDMDError(
            f"weights='volume' needs a mesh, or coordinates along the axes, and {variable.name} has neither. "
            "Give the weights themselves."
        )
    factors = (np.ones(size) if each is None else each for each, size in zip(widths, variable.shape, strict=True))
    return np.ravel(functools.reduce(np.multiply.outer, factors))


def _widths(layout: Layout, dim: str) -> np.ndarray | None:
    """The width that each point along a dimension stands for, or None if it has no ordered coordinate.

    A point reaches half way to its neighbours. A band of latitude has the area that it has on a sphere.
    """
    if isinstance(layout.mesh, Lattice) and dim in layout.mesh.axes("cell"):
        return np.abs(np.diff(layout.mesh.arrays()[dim[0]]))
    coordinate = layout.coordinates.get(dim)
    if (
        coordinate is None
        or coordinate.values.dtype.kind not in "iuf"
        or coordinate.values.size < 2
        or dim.startswith("component")
    ):
        return None
    values = coordinate.values.astype(float)
    steps = np.diff(values)
    if not (np.all(steps > 0) or np.all(steps < 0)):
        return None
    edges = np.concatenate([values[:1], values[:-1] + steps / 2, values[-1:]])
    if dim.lower() in ("lat", "latitude", "lon", "longitude"):  # those are the middles of cells
        edges[[0, -1]] += -steps[0] / 2, steps[-1] / 2
        edges = np.sin(np.radians(np.clip(edges, -90, 90))) if dim.lower().startswith("lat") else np.radians(edges)
    return np.abs(np.diff(edges))
