"""The model of a sweep against its parameters: its errors at held-out values, and its leading modes."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigdmd.docstrings import with_shared_text
from bigdmd.errors import BigDMDError
from bigdmd.linalg.factorisation.reductions import stack_triangles
from bigdmd.model.at_value import at_value, has_remote
from bigdmd.model.model import Model, reduced_of
from bigdmd.model.parametric import ParameterLift, Parametric
from bigdmd.model.reduced import ReducedModel
from bigdmd.report.canvas import GREY, ORANGE, literal, per_time, prepared, with_note
from bigdmd.report.panels import in_whole_decades
from bigdmd.report.spectrum import ranked_modes
from bigdmd.runtime.job import Job

_POINTS, _TICKS = 41, 4
# At each value, so many modes at most are drawn, and none with less than this share.
_MOST_MODES, _LEAST_SHARE = 6, 1e-3
# The shares at a value come from a run of at most so many steps.
_MOST_STEPS = 2000
# The growth rates are on a logarithmic axis if one is so many times the usual.
_FAR_OFF = 30


@with_shared_text
def plot_sweep(model: Model, figure: Any = None) -> Any:
    """The errors at held-out values, and the leading modes' frequencies and growth rates, against each parameter.

    Each parameter is on the scale that the fit chose, with the others in the middle of their ranges. A mode is drawn
    where it has at least 0.1% of the model's run at that value or, if the model has inputs or is continuous, of the
    training data. Where the fit interpolates runs, only the training values have modes, and each is drawn at its own.

    Parameters
    ----------
    model : Model
        Fitted to snapshots with `parameters`.
    {figure}

    Returns
    -------
    matplotlib.figure.Figure
        With a column for each parameter that varies.

    Raises
    ------
    BigDMDError
        If the model has no parameters, as after `Model.at`, or the `plot` extra is not installed.

    Examples
    --------
    {sweep_example}
    >>> figure = bigdmd.report.plot_sweep(sweep)
    """
    reduced = reduced_of(model)
    if (parametric := reduced.parametric) is None:
        remedy = "Give the model that at() was called on" if model.report.sweep else "Fit to Snapshots that have some"
        raise BigDMDError(f"This model has no parameters to draw against. {remedy}.")
    lift, names = parametric.lift, model.parameter_names
    varying = [index for index in range(len(names)) if lift.low[index] < lift.high[index]]
    figure = prepared(figure, max(9, 3 * len(varying)), 8)
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm

    colours = ScalarMappable(LogNorm(_LEAST_SHARE, 1), "viridis_r")
    grid = figure.subplots(3, len(varying), sharex="col", sharey="row", squeeze=False, height_ratios=[2, 3, 3])
    members = _members(reduced, parametric) if parametric.of_runs else []
    of_members = [_leading_modes(_with_its_own_run(member)) for member in members]
    drawn: list[np.ndarray] = []
    draws_remote = False
    for column, index in zip(grid.T, varying, strict=True):
        values, modes, label = parametric.values, of_members, literal(names[index])
        if not parametric.of_runs:
            values = _line_along(lift, index)
            modes = [_leading_modes(_with_its_own_run(at_value(reduced, each, check_range=False))) for each in values]
            draws_remote |= has_remote(reduced, values)
            others = (f"{literal(names[other])}={values[0, other]:.3g}" for other in varying if other != index)
            column[1].set_title(", ".join(others), loc="left", fontsize=10)
        held_out = np.array(model.report.sweep["values"]).reshape(-1, len(names))
        _draw_errors(column[0], held_out[:, index], np.array(model.report.sweep["errors"]))
        _draw_modes(column[1:], values[:, index], modes, colours)
        drawn += modes
        for axes in column:
            _mark_training_values(axes, parametric.values[:, index])
        _put_on_its_scale(column[-1], lift, index)
        column[-1].set_xlabel(label if lift.scales[index] == "linear" else f"{label}, on a {lift.scales[index]} scale")

    in_whole_decades(grid[0, 0])
    _scale_the_modes(grid[1], grid[2], np.vstack(drawn), reduced.training.steps * model.dt)
    per = per_time(reduced.layout.clock.unit)
    labels = ("held-out error", f"frequency,\ncycles {per}", f"growth rate,\n{per}")
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(label)
    of_what = "the run at that value" if parametric.of_runs or _can_be_run(reduced) else "the training data"
    figure.colorbar(colours, ax=grid[1:], label=f"share of {of_what}", aspect=35)
    with_note(figure, _note(parametric, len(varying) > 1, draws_remote))
    return figure


def _note(parametric: Parametric, has_several: bool, draws_remote: bool) -> str:
    note = "Grey lines mark the training values."
    if parametric.of_runs:
        note += " Each has a model of its own, and there are no modes between them."
    if has_several:
        note += f"\nEach {'point' if parametric.of_runs else 'error'} is at its own values of the other parameters."
    if draws_remote:
        note += "\nSome modes are drawn further from the training values than any held-out value, and may be far off."
    return note


def _spaced(lift: ParameterLift, index: int, count: int) -> np.ndarray:
    """So many values over the range of one parameter, evenly spaced on its scale."""
    low, high, scale = lift.low[index], lift.high[index], lift.scales[index]
    if scale == "reciprocal":
        return 1 / np.linspace(1 / low, 1 / high, count)
    return np.geomspace(low, high, count) if scale == "logarithmic" else np.linspace(low, high, count)


def _line_along(lift: ParameterLift, index: int) -> np.ndarray:
    """Rows of values in which one parameter goes through its range, and the others are in the middle of theirs."""
    middle = [_spaced(lift, other, 3)[1] for other in range(len(lift.scales))]
    values = np.tile(middle, (_POINTS, 1))
    values[:, index] = _spaced(lift, index, _POINTS)
    return values


def _members(model: ReducedModel, parametric: Parametric) -> Iterator[ReducedModel]:
    """Split a model that interpolates runs into the linear model for each training value, without outputs."""
    delays, training = model.frame.delays, model.training
    assert delays is not None and delays.encoder is not None and training.spread is not None
    layout = dataclasses.replace(model.layout, output_names=())
    for readout in parametric.blocks["readout"]:
        read = np.flatnonzero(readout.any(axis=0))
        own = slice(read[0], read[-1] + 1) if len(read) else slice(0, 1)
        operators = {name: rows[own] for name, rows in model.operators.items() if name in ("B", "constant")}
        narrowed = dataclasses.replace(delays, encoder=delays.encoder[own], readout=readout[:, own])
        yield dataclasses.replace(
            model,
            operators={"A": model.operators["A"][own, own], **operators},
            frame=dataclasses.replace(model.frame, layout=layout, delays=narrowed),
            training=dataclasses.replace(training, start=training.start[own], spread=training.spread[own]),
        )


def _can_be_run(model: ReducedModel) -> bool:
    """Whether to run the model at each value. There are no inputs to give it, and integrating would be too slow."""
    return not (model.input_names or model.continuous)


def _with_its_own_run(model: ReducedModel) -> ReducedModel:
    """The model with its modes' shares taken from its own run, since other values may excite other modes.

    A model that cannot be run, or blows up, stays as it is.
    """
    if not _can_be_run(model):
        return model
    drive = np.zeros((0, min(model.training.steps, _MOST_STEPS)))
    (path,) = model.paths(model.training.start[:, None], [drive], Job(local=True), compile_=False)
    if path.failed_at is not None:
        return model
    states = path.reduced
    if "constant" in model.operators:  # the offset that this causes is no mode's motion
        states = states - states.mean(axis=1, keepdims=True)
    if not states.any():
        return model
    spread = stack_triangles([states.conj().T]).conj().T
    return dataclasses.replace(model, training=dataclasses.replace(model.training, spread=spread, misfit=None))


def _leading_modes(model: ReducedModel) -> np.ndarray:
    """A row for each leading mode: its frequency, its growth rate, and its part of all the modes' shares."""
    rows = np.array([(mode.frequency, mode.growth_rate, mode.share) for mode in ranked_modes(model)])
    rows[:, 2] /= rows[:, 2].sum() or 1
    return rows[(rows[:, 2] >= _LEAST_SHARE) & np.isfinite(rows[:, 1])][:_MOST_MODES]


def _draw_errors(axes: Any, places: np.ndarray, errors: np.ndarray) -> None:
    finite = np.isfinite(errors)
    axes.semilogy(places[finite], np.maximum(errors[finite], 1e-17), "o", color=ORANGE, markersize=5, clip_on=False)
    if not finite.all():
        on_top = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        axes.plot(places[~finite], np.ones(np.sum(~finite)), "x", color="black", label="blew up", **on_top)
        axes.legend(loc="lower right")


def _draw_modes(panels: Any, places: np.ndarray, modes: list[np.ndarray], colours: Any) -> None:
    """The frequencies in one panel and the growth rates in the other, with the larger shares in front."""
    rows = np.column_stack([np.repeat(places, [len(each) for each in modes]), np.vstack(modes)])
    places, frequencies, rates, shares = rows[np.argsort(rows[:, -1], kind="stable")].T
    sizes = np.interp(np.log(shares), [math.log(_LEAST_SHARE), 0], [4, 26])
    for axes, heights in zip(panels, (frequencies, rates), strict=True):
        axes.scatter(places, heights, sizes, color=colours.to_rgba(shares), zorder=3, clip_on=False)


def _scale_the_modes(frequencies: Any, rates: Any, modes: np.ndarray, duration: float) -> None:
    """Set the vertical axes to suit all the `modes` that are drawn, in runs of this `duration`."""
    for axes in rates:
        axes.axhline(0, color=GREY, linewidth=0.8)
    frequencies[0].ticklabel_format(axis="y", useOffset=False)
    if not modes[:, 0].any():
        frequencies[0].set(ylim=(-1, 1), yticks=[0])
    sizes = np.abs(modes[:, 1])
    usual = max(float(np.median(sizes)), 1 / duration)  # a slower rate hardly shows in a run
    if sizes.max() > _FAR_OFF * usual:  # a mode that dies at once must not flatten the others
        rates[0].set_yscale("symlog", linthresh=10 ** math.ceil(math.log10(usual)))


def _mark_training_values(axes: Any, values: np.ndarray) -> None:
    axes.vlines(np.unique(values), 0, 1, transform=axes.get_xaxis_transform(), color=GREY, linewidth=0.6, alpha=0.4)
    axes.grid(axis="y", alpha=0.2)


def _put_on_its_scale(axes: Any, lift: ParameterLift, index: int) -> None:
    low, high, scale = lift.low[index], lift.high[index], lift.scales[index]
    if scale == "linear":
        axes.locator_params(axis="x", nbins=_TICKS + 1)
        return
    if scale == "reciprocal":
        axes.set_xscale("function", functions=(_negative_reciprocal, _negative_reciprocal))
    elif low > 0:
        axes.set_xscale("log")
    else:
        axes.set_xscale("symlog", linthresh=-high / 2)
    ticks = _spaced(lift, index, _TICKS + 1)
    digits = 2 + max(0, math.ceil(math.log10(np.max(np.abs(ticks[1:] / np.diff(ticks))))))
    rounded = [low, *(float(f"{tick:.{digits - 1}g}") for tick in ticks[1:-1]), high]
    axes.set_xticks(rounded, [f"{tick:.{digits}g}" for tick in rounded])
    axes.set_xticks([], minor=True)
    axes.set_xlim(low, high)


def _negative_reciprocal(values: np.ndarray) -> np.ndarray:
    """The function of a reciprocal axis. It rises with the values, and is its own inverse."""
    with np.errstate(divide="ignore"):
        return -1 / np.asarray(values, float)
