"""A run through each trajectory, drawn over the data."""

from __future__ import annotations

from typing import Any, NamedTuple

from bigdmd.model.reduced import ReducedModel
from bigdmd.model.scoring import Comparison
from bigdmd.report.at_value import value_of
from bigdmd.report.bands import about_bands, draw_band
from bigdmd.report.canvas import BLUE, GREY, ORANGE, literal, prepared, with_note
from bigdmd.report.panels import in_whole_decades, keep_to_data, relative_errors
from bigdmd.report.time_axis import RunsInTime, TimeAxis
from bigdmd.report.traces import Traces


class Runs(NamedTuple):
    """The trajectories at one value of a sweep's parameters, or all those of any other data."""

    model: ReducedModel
    found: Comparison
    traces: Traces


def draw_runs(columns: list[Runs], values: int, axis: TimeAxis, figure: Any) -> Any:
    """Draw a column for each of the `Runs`: a panel for each output or state, and one for the errors.

    `values` is how many values of the parameters the data have, of which the columns may be only some.
    """
    model, found, traces = columns[0]
    figure = prepared(figure, 9, 1.7 * len(traces.panels) + 2.4)
    grid = figure.subplots(len(traces.panels) + 1, len(columns), sharex="col", squeeze=False)
    for panels, runs in zip(grid.T, columns, strict=True):
        _draw_column(panels, runs, axis, is_narrow=len(columns) > 1)
    grid[-1, -1].legend(loc="lower right", ncols=2 if len(columns) == 1 else 1)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    longest = max(1 if each.paired else each.steps for runs in columns for each in runs.found.record.segments)
    note = about_bands(model, found.score.outputs is not None, longest) + axis.note
    if len(columns) > 1:
        note += "\nErrors are relative to the data's RMS at each value."
    if values > len(columns):
        note += f" These are {len(columns)} of the {values:,} values."
    with_note(figure, note)
    return figure


def _draw_column(panels: Any, runs: Runs, axis: TimeAxis, is_narrow: bool) -> None:
    (model, found, traces), (*upper, lower) = runs, panels
    record, has_outputs, stride = found.record, found.score.outputs is not None, traces.state_errors.stride
    part = ", real part" if (record.outputs if has_outputs else record.states).dtype.kind == "c" else ""
    on_top = {"color": ORANGE, "alpha": 0.6 if stride > 1 else None}  # thinned lines fill a band, and hide those below
    in_time = RunsInTime(axis, record, model.delay_count)
    for axes, panel in zip(upper, traces.panels, strict=True):
        steps, truth = panel.truth.points()
        axes.plot(*in_time.line(steps, truth), color=BLUE, linewidth=1.6, label="data")
        axes.plot(*in_time.line(*panel.predicted.points()), "--", linewidth=1.2, label="model", **on_top)
        if len(panel.half_widths):
            draw_band(axes, *in_time.line(*panel.band()))
        axes.set_title(literal(panel.name) + part, loc="left", fontsize=10)
        keep_to_data(axes, truth)

    steps, squares = traces.state_errors.points()
    errors = relative_errors(squares, found.state_power)
    lower.semilogy(*in_time.line(steps, errors), color=GREY, linewidth=1, label="states")
    if has_outputs:
        steps, squares = traces.output_errors.points()
        errors = relative_errors(squares, found.output_power)
        lower.semilogy(*in_time.line(steps[steps > 0], errors[steps > 0]), linewidth=1, label="outputs", **on_top)
    in_whole_decades(lower)
    relative = "" if is_narrow else ", relative to the data's RMS"
    lower.set_title(f"error{relative} (overall {found.score:.2g})", loc="left", fontsize=10)

    label = [axis.label]
    if in_time.end_to_end:
        label.append("trajectories end to end")
    if stride > 1:
        label.append(f"the extremes of each {stride:,} steps")
    value = value_of(model).replace(", ", "\n") if is_narrow else value_of(model)
    lower.set_xlabel(("\n" if is_narrow else ", ").join(label) + (f"\nat {value}" if value else ""))
    if is_narrow:
        lower.locator_params(axis="x", nbins=4)
    for axes in panels:
        axes.grid(alpha=0.3)
        for time in in_time.starts[1:51]:
            axes.axvline(time, color="black", linewidth=0.5)
