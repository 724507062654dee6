"""From the model of a sweep to the ordinary model at one value of its parameters."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from bigdmd.data.alignment import with_parameters_of
from bigdmd.data.parameters import describe_ranges, describe_values
from bigdmd.data.record import Record
from bigdmd.data.snapshots import Snapshots, record_of, snapshots_of
from bigdmd.errors import BigDMDError, warn
from bigdmd.model.held_out import checksum_of
from bigdmd.model.history import about_leaving_out, too_short_for
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.stability import spectral_radius

# Interpolation is worth a warning if it is off by this share, and by twice the model's own held-out error.
_NOTABLE = 0.01
# Values within this share of each other are the same: they may have been kept in single precision.
SAME_VALUE = 1e-6


def at_value(model: ReducedModel, values: np.ndarray, *, check_range: bool = True) -> ReducedModel:
    """The ordinary model of a sweep at some `values`, which are in the order of its parameters.

    With `check_range`, it warns if a value is outside the training range, or far from the training values.
    """
    parametric, names = model.parametric, model.layout.parameter_names
    assert parametric is not None
    if model.held_out is not None and model.tried is None:
        raise BigDMDError(
            "The operators of this sweep's model were changed, which says nothing of other values. Take "
            "at(parameters) of the model as it was fitted, and change that."
        )
    if check_range:
        _check_range(model, values)
    arrays = parametric.arrays_at(values)
    training = dataclasses.replace(model.training, start=arrays.pop("start"))
    frame = dataclasses.replace(model.frame, layout=dataclasses.replace(model.layout, parameter_names=()))
    if frame.delays is not None and "readout" in arrays:
        frame = dataclasses.replace(frame, delays=dataclasses.replace(frame.delays, readout=arrays.pop("readout")))
    operators = model.operators | arrays
    radius = spectral_radius(operators["A"], model.dt if model.continuous else None)
    sweep = model.report.sweep | {"at": dict(zip(names, values.tolist(), strict=True))}
    return dataclasses.replace(
        model,
        operators=operators,
        frame=frame,
        training=training,
        report=dataclasses.replace(model.report, spectral_radius=radius, sweep=sweep),
        held_out=model.held_out and dataclasses.replace(model.held_out, checksum=checksum_of(operators)),
        parametric=None,
    )


def _check_range(model: ReducedModel, values: np.ndarray) -> None:
    assert model.parametric is not None
    lift, names = model.parametric.lift, model.layout.parameter_names
    for name, value, low, scale in zip(names, values, lift.low, lift.scales, strict=True):
        if scale != "linear" and value * low <= 0:
            raise BigDMDError(f"This model takes {name} on a {scale} scale, so it has no value at {value:.6g}.")
    leeway = SAME_VALUE * np.maximum(np.abs(lift.low), np.abs(lift.high))
    if np.any((values < lift.low - leeway) | (values > lift.high + leeway)):
        warn(
            f"{describe_values(names, values)} is outside the range of the training runs, which is "
            f"{describe_ranges(names, model.parametric.values)}. The model extrapolates there, and its errors and "
            "intervals do not hold."
        )
    elif has_remote(model, values[None]):
        warn(
            f"{describe_values(names, values)} lies further from the training values than any that was held out. So "
            "the model was not tried like that, and its errors and intervals may be far too small. Add a run near it."
        )


def has_remote(model: ReducedModel, values: np.ndarray) -> bool:
    """Whether interpolating to some row of `values` may be over twice as far off as to any value that was held out."""
    assert model.parametric is not None
    known, tried = model.parametric.values, model.report.sweep.get("remoteness", math.inf)  # older models lack it
    return bool(model.parametric.lift.remoteness(known, values).max() > max(2 * tried, _NOTABLE))


def warn_of_the_start(model: ReducedModel, values: np.ndarray) -> None:
    """Warn that a run begins at an interpolated start, if such starts were clearly off at held-out values."""
    assert model.parametric is not None
    error, own = model.report.sweep["start_error"], model.report.validation_error or 0.0
    if error > max(_NOTABLE, 2 * own) and not (model.parametric.values == values).all(axis=1).any():
        warn(
            "The start is interpolated from those of the training runs. At values that were held out, that alone "
            f"changed a run by about {error:.0%}. Give x0, or train on runs at more values."
        )


def about_other_values(model: ReducedModel, record: Record) -> str:
    """The text of a warning if a sweep's model at one value is given data at another. Otherwise empty."""
    own, names = model.report.sweep.get("at", {}), record.layout.parameter_names
    shared = [index for index, name in enumerate(names) if name in own]
    for values in record.by_value():
        if not all(np.isclose(values[index], own[names[index]], rtol=SAME_VALUE, atol=0) for index in shared):
            return (
                f"The model is that at {describe_values(list(own), own.values())}, but these data have a run at "
                f"{describe_values(names, values)}. To compare each run at its own value, give the model of the sweep."
            )
    return ""


def runs_by_value(model: ReducedModel, record: Record) -> dict[tuple[float, ...], list[int]]:
    """For each value of the parameters, the indices of its trajectories that are long enough for the model's delays.

    A value that has none is left out.
    """
    short, every = set(too_short_for(record, model.delay_count)), record.by_value()
    usable = {values: [index for index in indices if index not in short] for values, indices in every.items()}
    return {values: indices for values, indices in usable.items() if indices}


def by_value(model: ReducedModel, data: Snapshots) -> Iterator[tuple[ReducedModel, Snapshots]]:
    """For each value of the parameters in the data: the model there, and the trajectories that have it.

    A model without parameters comes once, with all the data.
    """
    if model.parametric is None:
        yield model, data
        return
    record = with_parameters_of(record_of(data), model.layout, "the model")
    if short := too_short_for(record, model.delay_count):
        warn(about_leaving_out(short, model.delay_count))
    for values, indices in runs_by_value(model, record).items():
        yield at_value(model, np.array(values)), snapshots_of(record.of_segments(indices))
