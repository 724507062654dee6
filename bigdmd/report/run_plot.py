"""A run through each trajectory, drawn over the data."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from bigdmd.model.reduced import ReducedModel
from bigdmd.model.scoring import Comparison
from bigdmd.report.bands import about_bands, draw_band
from bigdmd.report.canvas import BLUE, GREY, ORANGE, literal, prepared
from bigdmd.report.panels import in_whole_decades, keep_to_data, relative_errors, time_label, times_of
from bigdmd.report.traces import Traces


def draw_runs(model: ReducedModel, found: Comparison, traces: Traces, figure: Any) -> Any:
    """The trajectories end to end: a panel for each output or state that is drawn, and one for the errors."""
    record, clock = found.record, model.layout.clock
    has_outputs, stride = found.score.outputs is not None, traces.state_errors.stride
    part = ", real part" if (record.outputs if has_outputs else record.states).dtype.kind == "c" else ""
    on_top = {"color": ORANGE, "alpha": 0.6 if stride > 1 else None}  # thinned lines fill a band, and hide those below
    times = functools.partial(times_of, clock, record)

    figure = prepared(figure, 9, 1.7 * len(traces.panels) + 2.4)
    *upper, lower = figure.subplots(len(traces.panels) + 1, 1, sharex=True)
    for axes, panel in zip(upper, traces.panels, strict=True):
        steps, truth = panel.truth.points()
        axes.plot(times(steps), truth, color=BLUE, linewidth=1.6, label="data")
        steps, predicted = panel.predicted.points()
        axes.plot(times(steps), predicted, "--", linewidth=1.2, label="model", **on_top)
        if len(panel.half_widths):
            steps, *bounds = panel.band()
            draw_band(axes, times(steps), *bounds)
        axes.set_title(literal(panel.name) + part, loc="left", fontsize=10)
        keep_to_data(axes, truth)
    figure.legend(*upper[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    longest = max(1 if segment.paired else segment.steps for segment in record.segments)
    figure.supxlabel(about_bands(model, has_outputs, longest), fontsize=9, color=GREY)

    steps, squares = traces.state_errors.points()
    lower.semilogy(times(steps), relative_errors(squares, found.state_power), color=GREY, linewidth=1, label="states")
    if has_outputs:
        steps, squares = traces.output_errors.points()
        errors = relative_errors(squares, found.output_power)
        lower.semilogy(times(steps[steps > 0]), errors[steps > 0], linewidth=1, label="outputs", **on_top)
    in_whole_decades(lower)
    lower.legend(loc="lower right", ncols=2)
    lower.set_title(f"error, relative to the data's RMS (overall {found.score:.2g})", loc="left", fontsize=10)
    several = ", trajectories end to end" if len(record.segments) > 1 else ""
    thinned = f"; the lowest and highest of each {stride:,} steps" if stride > 1 else ""
    lower.set_xlabel(time_label(clock) + several + thinned)
    for axes in (*upper, lower):
        axes.grid(alpha=0.3)
        for time in times(np.cumsum([segment.steps for segment in record.segments[:-1][:50]])):
            axes.axvline(time, color="black", linewidth=0.5)
    return figure
