"""The factor on each row that `scale` and `weights` ask for."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.data.layout import Layout, Variable
from bigdmd.data.one_state import in_order, layout_of
from bigdmd.data.trajectory import Trajectory
from bigdmd.data.volumes import volumes
from bigdmd.errors import BigDMDError
from bigdmd.formats.in_memory import entry_of, is_pandas
from bigdmd.linalg.arrays.conversion import in_memory
from bigdmd.linalg.blocks import Part, Sweep, group
from bigdmd.linalg.matrix import Matrix, length, working_dtype
from bigdmd.linalg.svd import SINGLE_ROUNDING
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


def measured_scales(states: Matrix, layout: Layout, sizes: np.ndarray | None, precision: float, job: Job) -> np.ndarray:
    """Each variable's standard deviation over time; where it does not vary, its size; where it is zero, 1."""
    sweep = Sweep(states, job, copies=5)
    parts = [Part.of(states, itertools.product(rows, sweep.columns)) for rows in group(sweep.rows, 16 * job.workers)]
    bands = job.map("Measuring the scales", _moments, parts, sweep.task_bytes)
    variance, square = np.hstack(bands)
    del bands
    if sizes is not None:
        starts = np.cumsum(sizes) - sizes
        present = sizes if layout.missing is None else np.add.reduceat(~layout.missing, starts, dtype=int)
        variance, square = (np.add.reduceat(each, starts) / np.maximum(present, 1) for each in (variance, square))
    varies = variance > min(100 * precision, 2 * SINGLE_ROUNDING) ** 2 * square
    scales = np.sqrt(np.where(varies, variance, np.where(square > 0, square, 1)))
    return scales if sizes is None else np.repeat(scales, sizes)


def _moments(part: Part) -> np.ndarray:
    """The variance and the mean square of each row."""
    blocks, strips = part.blocks(), itertools.groupby(part.boxes, lambda box: box[0])
    return np.hstack([_strip_moments(part.matrix, rows, [box[1] for box in boxes], blocks) for rows, boxes in strips])


def _strip_moments(states: Matrix, rows: slice, columns: list[slice], blocks: Iterator[np.ndarray]) -> np.ndarray:
    """The variance and mean square of some rows, merged block by block in a way that avoids cancellation."""
    mean, spread = np.zeros(length(rows), working_dtype(states.dtype)), np.zeros(length(rows))
    for span in columns:
        block = next(blocks)
        shift = block.mean(axis=1, dtype=mean.dtype) - mean
        within = block.var(axis=1, dtype=mean.dtype).real
        spread += length(span) * (within + np.abs(shift) ** 2 * span.start / span.stop)
        mean += shift * length(span) / span.stop
    variance = spread / states.shape[1]
    return np.array([variance, variance + np.abs(mean) ** 2])


def multiplier_for(states: Matrix, layout: Layout, scale: Any, weights: Any, precision: float, job: Job) -> np.ndarray:
    """√weights / scale, as one column."""
    multiplier = np.ones(layout.size) if weights is None else np.sqrt(per_row(weights, layout, "weights"))
    if needs_a_pass(scale):
        multiplier /= measured_scales(states, layout, group_sizes(scale, layout), precision, job)
    elif is_on(scale):
        multiplier /= per_row(scale, layout, "scale")
    return multiplier[:, None]
