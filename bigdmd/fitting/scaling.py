"""The factor on each row that `scale` and `weights` ask for."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from bigdmd.data.layout import Layout
from bigdmd.errors import BigDMDError
from bigdmd.linalg.arrays import as_array, in_memory
from bigdmd.linalg.blocks import Sweep, group, read_ahead
from bigdmd.linalg.matrix import Matrix, length, working_dtype
from bigdmd.runtime.job import Job


def is_on(scale: Any) -> bool:
    return not (scale is None or (isinstance(scale, bool | np.bool_) and not scale))


def needs_a_pass(scale: Any) -> bool:
    return is_on(scale) and isinstance(scale, Integral | np.bool_)


def per_row(given: Any, layout: Layout, name: str) -> np.ndarray:
    """Positive values for every row, from an array of the state's or each variable's shape, or a dict."""
    if isinstance(given, Mapping):
        if unknown := set(map(str, given)) - {variable.name for variable in layout.variables}:
            raise BigDMDError(f"{name} names {unknown.pop()!r}, which is not a state variable.")
        sources = [in_memory(given.get(variable.name, 1.0)) for variable in layout.variables]
    else:
        given = in_memory(given)
        flat = np.ravel(as_array(given, name))
        whole = flat.size == layout.size and np.squeeze(given).ndim <= 1
        sources = [flat[rows].reshape(variable.shape) if whole else given for variable, rows in layout.spans()]
    parts = []
    for variable, source in zip(layout.variables, sources, strict=True):
        if set(getattr(source, "dims", "?")) <= set(variable.dims):  # an xarray broadcasts by name
            source = source.expand_dims([dim for dim in variable.dims if dim not in source.dims])
            source = source.transpose(*variable.dims)
        values = np.asarray(as_array(source, name))
        try:
            parts.append(np.broadcast_to(values, variable.shape).ravel())
        except ValueError as error:
            raise BigDMDError(
                f"{name} has the shape {values.shape}. Give one value for each of the {layout.size:,} states, "
                f"or an array that broadcasts to {variable.shape}."
            ) from error
    values = np.concatenate(parts)
    if layout.missing is not None:
        values = np.where(layout.missing, 1, values)
    if values.dtype.kind == "c" or (bad := ~(np.isfinite(values) & (values > 0))).any():
        row = 0 if values.dtype.kind == "c" else int(bad.argmax())
        raise BigDMDError(f"{name} must be positive and finite, but it is {values[row]} in {layout.describe_row(row)}.")
    return values.astype(float)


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
    task = _Moments(states, sweep.columns)
    bands = job.map("Measuring the scales", task, group(sweep.rows, 16 * job.workers), sweep.task_bytes)
    variance, square = np.hstack(bands)
    del bands
    if sizes is not None:
        starts = np.cumsum(sizes) - sizes
        present = sizes if layout.missing is None else np.add.reduceat(~layout.missing, starts, dtype=int)
        variance, square = (np.add.reduceat(each, starts) / np.maximum(present, 1) for each in (variance, square))
    varies = variance > (100 * precision) ** 2 * square
    scales = np.sqrt(np.where(varies, variance, np.where(square > 0, square, 1)))
    return scales if sizes is None else np.repeat(scales, sizes)


class _Moments:
    """The variance and the mean square of each row, from blocks merged without cancellation."""

    def __init__(self, states: Matrix, columns: list[slice]) -> None:
        self.states, self.columns = states, columns

    def __call__(self, strips: list[slice]) -> np.ndarray:
        blocks = read_ahead(self.states, list(itertools.product(strips, self.columns)))
        return np.hstack([self._of(rows, blocks) for rows in strips])

    def _of(self, rows: slice, blocks: Iterator[np.ndarray]) -> np.ndarray:
        mean, spread = np.zeros(length(rows), working_dtype(self.states.dtype)), np.zeros(length(rows))
        for span in self.columns:
            block = next(blocks)
            shift = block.mean(axis=1, dtype=mean.dtype) - mean
            spread += length(span) * (
                block.var(axis=1, dtype=mean.dtype).real + np.abs(shift) ** 2 * span.start / span.stop
            )
            mean += shift * length(span) / span.stop
        variance = spread / self.states.shape[1]
        return np.array([variance, variance + np.abs(mean) ** 2])


def multiplier_for(states: Matrix, layout: Layout, scale: Any, weights: Any, precision: float, job: Job) -> np.ndarray:
    """√weights / scale, as one column."""
    multiplier = np.ones(layout.size) if weights is None else np.sqrt(per_row(weights, layout, "weights"))
    if needs_a_pass(scale):
        multiplier /= measured_scales(states, layout, group_sizes(scale, layout), precision, job)
    elif is_on(scale):
        multiplier /= per_row(scale, layout, "scale")
    return multiplier[:, None]
