"""The factor on each row that `scale` and `weights` ask for."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.data.layout import Layout, Variable
from bigdmd.data.one_state import in_order, layout_of
from bigdmd.data.record import Record
from bigdmd.data.trajectory import Trajectory
from bigdmd.data.volumes import volumes
from bigdmd.errors import BigDMDError
from bigdmd.fitting.measured_scales import scales_of_groups, scales_of_rows
from bigdmd.formats.in_memory import entry_of, is_pandas
from bigdmd.linalg.arrays.conversion import in_memory
from bigdmd.linalg.matrix import Dense, Elementwise, Filled, Matrix
from bigdmd.linalg.stored import store
from bigdmd.runtime.job import Job


def is_on(scale: Any) -> bool:
    return not (scale is None or (isinstance(scale, bool | np.bool_) and not scale))


def needs_a_pass(scale: Any) -> bool:
    return is_on(scale) and isinstance(scale, Integral | np.bool_)


def per_row(given: Any, layout: Layout, name: str) -> np.ndarray:
    """Positive values for every row, from an array of the state's or each variable's shape, or by name."""
    if isinstance(given, str) and name == "weights":
        checks.one_of("weights, if they are no array,", given, ["volume"])
        return volumes(layout)
    names = {variable.name for variable in layout.variables}
    if is_pandas(given) and given.ndim == 1 and not names.isdisjoint(map(str, given.index)):
        given = dict(given.items())
    if isinstance(given, Trajectory):
        one_for_all = len(given.variables) == 1 < len(layout.variables)
        layouts = [layout_of(variable, layout) for variable in layout.variables] if one_for_all else [layout]
        parts = [in_order(_named_like(given, each), each, name).load()[:, 0] for each in layouts]
    elif isinstance(given, Mapping):
        if unknown := set(map(str, given)) - names:
            raise BigDMDError(f"{name} names {unknown.pop()!r}, which is not a state variable.")
        parts = [_spread(given.get(variable.name, 1.0), variable, layout, name) for variable in layout.variables]
    else:
        entry = entry_of(in_memory(given), name)
        if entry.size == layout.size and len(entry.long_axes) <= 1:
            parts = [in_order(entry, layout, name).load()[:, 0]]
        else:
            parts = [_spread(entry, variable, layout, name) for variable in layout.variables]
    values = np.concatenate(parts)
    if layout.missing is not None:
        values = np.where(layout.missing, 1, values)
    if values.dtype.kind == "c" or (bad := ~(np.isfinite(values) & (values > 0))).any():
        row = 0 if values.dtype.kind == "c" else int(bad.argmax())
        raise BigDMDError(f"{name} must be positive and finite, but it is {values[row]} in {layout.describe_row(row)}.")
    return values.astype(float)


def _named_like(run: Trajectory, layout: Layout) -> Trajectory:
    """Rename a lone array of weights after the layout's variable, so that the two can be matched."""
    if len(run.variables) != 1:
        return run
    renamed = dataclasses.replace(run.variables[0], name=layout.variables[0].name, attrs={})
    return dataclasses.replace(run, variables=[renamed])


def _spread(given: Any, variable: Variable, layout: Layout, name: str) -> np.ndarray:
    """Broadcast values over one variable: by the names and coordinates of their axes if any, else as NumPy does."""
    entry = entry_of(in_memory(given), name)
    values = entry.values()
    if entry.dims is not None and set(entry.dims) <= set(variable.dims):
        dims = tuple(dim for dim in variable.dims if dim in entry.dims)
        extents = dict(zip(variable.dims, variable.shape, strict=True))
        part = Variable(variable.name, tuple(extents[dim] for dim in dims), dims)
        values = in_order(entry, layout_of(part, layout), name).load()
        values = values.reshape([extent if dim in dims else 1 for dim, extent in extents.items()])
    try:
        return np.broadcast_to(values, variable.shape).ravel()
    except ValueError as error:
        raise BigDMDError(
            f"{name} has the shape {values.shape}. Give one value for each of the {layout.size:,} states, "
            f"or an array that broadcasts to {variable.shape}."
        ) from error


def group_sizes(scale: Any, layout: Layout) -> np.ndarray | None:
    """How many consecutive rows share each scale; None if each row has its own."""
    if isinstance(scale, bool | np.bool_):
        return np.array([variable.size for variable in layout.variables]) if len(layout.variables) > 1 else None
    if scale < 1 or layout.size % scale:
        raise BigDMDError(
            f"scale={scale} must count stacked variables of one size, but there are {layout.size:,} states."
        )
    return np.full(scale, layout.size // scale)


def takes_arrays(scale: Any, weights: Any) -> bool:
    """Whether a value for every row must be held in memory. Measured scales never are."""
    return weights is not None or (is_on(scale) and not needs_a_pass(scale))


def multiplier_for(record: Record, scale: Any, weights: Any, job: Job, name: str) -> Matrix:
    """√weights / scale, as one column in scratch under this name."""
    layout = record.layout
    ones: Matrix = Filled((layout.size, 1), 1.0)
    roots = ones if weights is None else Dense(np.sqrt(per_row(weights, layout, "weights"))[:, None])
    if not needs_a_pass(scale):
        scales = Dense(per_row(scale, layout, "scale")[:, None]) if is_on(scale) else ones
    elif (sizes := group_sizes(scale, layout)) is None:
        scales = scales_of_rows(record, job, f"{name}-scales")
    else:
        scales = scales_of_groups(record, sizes, job)
    multiplier = store(Elementwise(np.divide, roots, scales), job, name)
    job.scratch.drop(f"{name}-scales")
    return multiplier
