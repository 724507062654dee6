"""Finding the points of one grid in another: axes by name, and places by coordinate."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bigdmd.data.layout import Coordinate, Variable
from bigdmd.errors import BigDMDError
from bigdmd.linalg.matrix import Dense, Matrix
from bigdmd.linalg.reordering import Reordered

NamedCoordinates = Mapping[str, Coordinate]
# Places are the same within this share of their spacing, or the rounding of six digits if that is well under it.
_OF_THE_SPACING, _OF_THE_SIZE, _AT_MOST = 1e-3, 1e-5, 0.2


def _other_grid(this: str, that: str, difference: str) -> BigDMDError:
    return BigDMDError(
        f"The grid of {this} is not that of {that}: {difference}. Interpolate to that grid; or, if the points are "
        "the same ones in the same order, leave the coordinates out."
    )


def field_arrangement(
    variable: Variable, own: NamedCoordinates, target: Variable, wanted: NamedCoordinates, this: str, that: str
) -> Callable[[Matrix], Matrix] | None:
    """A function that puts the rows of `variable` in the order of `target`, or None if they are in it.

    `own` and `wanted` are the coordinates of the two, and `this` and `that` name them in errors.
    """
    dims, target_dims = (_long_dims(each) for each in (variable, target))
    flat = len(dims) != len(target_dims) and min(len(dims), len(target_dims)) <= 1
    pairs = {} if flat else _paired(list(dims), list(target_dims))
    has_its_shape = flat or [dims[dim] for dim in pairs.values()] == list(target_dims.values())
    if variable.size != target.size or not has_its_shape:
        raise BigDMDError(
            f"In {this}, {variable.name} is a field of shape {variable.shape}, but {that} has {target.shape}. "
            "Give the same points, with their axes in that order or named as there."
        )
    indexed = {name for name, dim in pairs.items() if _indexes(dim, own) and _indexes(name, wanted)}
    picks = [
        places_along(own[dim].values, wanted[name].values, dim, this, that) if name in indexed else None
        for name, dim in pairs.items()
    ]
    axes = [list(dims).index(dim) for dim in pairs.values()]
    arrange = None
    if axes != sorted(axes) or any(pick is not None for pick in picks):
        arrange = functools.partial(Reordered, shape=list(dims.values()), axes=axes, picks=picks)
    # Coordinates that are no index place the points of a mesh, or of a curved grid.
    placing = [
        name
        for name, coordinate in wanted.items()
        if name in own and _lies_on(own[name], variable) and _lies_on(coordinate, target)
        if set(coordinate.dims) & (set(target_dims) - indexed)
    ]
    if not placing:
        return arrange
    points, wanted_points = _points(placing, own, variable, wanted), _points(placing, wanted, target, wanted)
    if _coincide(points if arrange is None else arrange(Dense(points)).load(), wanted_points):
        return arrange
    order = _nearest_points(points, wanted_points, placing, this, that)
    return functools.partial(Reordered, shape=[variable.size], axes=[0], picks=[order])


def _long_dims(variable: Variable) -> dict[str, int]:
    return {dim: size for dim, size in zip(variable.dims, variable.shape, strict=True) if size != 1}


def _paired(dims: list[str], target_dims: list[str]) -> dict[str, str]:
    """Map each target dimension to the one of the same name in `dims`. The others are paired in order."""
    if len(dims) != len(target_dims):
        return {}
    others = iter(dim for dim in dims if dim not in target_dims)
    return {name: name if name in dims else next(others) for name in target_dims}


def _indexes(dim: str, coordinates: NamedCoordinates) -> bool:
    """Whether a dimension has a 1-D coordinate of its own name."""
    return dim in coordinates and coordinates[dim].dims == (dim,)


def _lies_on(coordinate: Coordinate, variable: Variable) -> bool:
    return bool(coordinate.dims) and set(coordinate.dims) <= set(variable.dims)


def _tolerance(spacing: np.ndarray | float, size: float) -> np.ndarray:
    return np.asarray(np.clip(_OF_THE_SIZE * size, _OF_THE_SPACING * spacing, _AT_MOST * spacing))


def places_along(values: np.ndarray, wanted: np.ndarray, name: str, this: str, that: str) -> np.ndarray | None:
    """The index in `values` of each `wanted` value of a coordinate, or None if both are in the same order."""
    numeric = [each.dtype.kind in "biuf" for each in (values, wanted)]
    if numeric[0] != numeric[1]:  # labels on one side and positions on the other say nothing of each other
        return None
    tolerance = 0.0
    if all(numeric):
        values, wanted = np.nan_to_num(values.astype(float)), np.nan_to_num(wanted.astype(float))
        spacing = np.diff(np.unique(wanted))
        tolerance = float(_tolerance(spacing.min(), np.abs(wanted).max())) if len(spacing) else 0.0
        if name.lower() in ("lon", "longitude") and np.ptp(wanted) < 360:
            values = (values - wanted.min() + tolerance) % 360 + wanted.min() - tolerance
    elif values.dtype.kind not in "Mm":
        values, wanted = values.astype(str), wanted.astype(str)

    def apart(mine: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(mine - wanted) > tolerance if all(numeric) else mine != wanted)

    if not apart(values).any():
        return None
    order = np.empty(len(wanted), int)
    order[np.argsort(wanted, kind="stable")] = np.argsort(values, kind="stable")
    if (wrong := apart(values[order])).any():
        place = wrong.argmax()
        raise _other_grid(this, that, f"{name} has {values[order[place]]} where that has {wanted[place]}")
    return order


def _points(
    names: Sequence[str], coordinates: NamedCoordinates, variable: Variable, wanted: NamedCoordinates
) -> np.ndarray:
    """The position of each row of a variable, with a column for each named coordinate.

    A text label counts as its index among the `wanted` labels.
    """
    columns = []
    for name in names:
        coordinate = coordinates[name]
        values = coordinate.values
        if values.dtype.kind not in "biuf":
            labels = np.unique(wanted[name].values.astype(str))
            values = np.where(np.isin(values.astype(str), labels), labels.searchsorted(values.astype(str)), -1)
        dims = [dim for dim in variable.dims if dim in coordinate.dims]
        values = values.transpose([coordinate.dims.index(dim) for dim in dims])
        spread = np.expand_dims(values, [axis for axis, dim in enumerate(variable.dims) if dim not in dims])
        columns.append(np.broadcast_to(spread, variable.shape).ravel())
    return np.nan_to_num(np.column_stack(columns).astype(float))


def _coincide(points: np.ndarray, wanted: np.ndarray) -> bool:
    """Whether the points are equal to single precision, which spares most data the search for neighbours."""
    return bool(np.all(np.abs(points - wanted) <= 2e-7 * np.abs(wanted)))


def _nearest_points(points: np.ndarray, wanted: np.ndarray, names: Sequence[str], this: str, that: str) -> np.ndarray:
    """The index in `points` of each `wanted` point. Raises if one has no match."""
    from scipy.spatial import KDTree

    distinct = np.unique(wanted, axis=0)
    spacing = KDTree(distinct).query(wanted, k=[2])[0][:, 0] if len(distinct) > 1 else np.ones(len(wanted))
    tolerance = _tolerance(spacing, np.abs(wanted).max())
    if np.all(np.linalg.norm(points - wanted, axis=1) <= tolerance):
        return np.arange(len(wanted))
    distance, order = KDTree(points).query(wanted)
    if (far := distance > tolerance).any():
        place = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, wanted[far.argmax()], strict=True))
        raise _other_grid(this, that, f"it has no point at {place}")
    if len(np.unique(order)) < len(order):
        raise _other_grid(this, that, "its points come in another order, and some share a place")
    return np.asarray(order)
