"""A model's prediction drawn over the data."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigdmd.data.snapshots import Snapshots
from bigdmd.model.model import Model, reduced_of
from bigdmd.model.scoring import Comparison, compare
from bigdmd.report.bands import about_bands, draw_band
from bigdmd.report.canvas import BLUE, GREY, ORANGE, blank_figure, literal, prepared
from bigdmd.report.traces import Traces
from bigdmd.runtime.memory import MB, Size, release_freed

# What drawing a whole page adds to the resident memory.
_DRAWING_BYTES = 64 * MB


def plot_prediction(model: Model, data: Snapshots, figure: Any = None, *, memory: Size | None = None) -> Any:
    """The outputs, or some states if there are none, simulated and measured; and the error over time.

    Bands show the 90% intervals, as far into each run as held-out data tried them. A long record is drawn by its
    extremes in each of 2,000 stretches.
    """
    return draw_comparison(model, *traced_comparison(model, data, memory), figure)


def traced_comparison(model: Model, data: Snapshots, memory: Size | None) -> tuple[Comparison, Traces]:
    blank_figure()  # loads Matplotlib, so that the ceiling counts it
    traces = Traces(reduced_of(model))
    found = compare(reduced_of(model), data, memory, traces.add, _DRAWING_BYTES)
    release_freed()
    return found, traces


def draw_comparison(model: Model, found: Comparison, traces: Traces, figure: Any) -> Any:
    record, clock = found.record, reduced_of(model).layout.clock
    has_outputs, stride = found.score.outputs is not None, traces.state_errors.stride
    part = ", real part" if (record.outputs if has_outputs else record.states).dtype.kind == "c" else ""
    on_top = {"color": ORANGE, "alpha": 0.6 if stride > 1 else None}  # thinned lines fill a band, and hide those below

    def times(steps: np.ndarray) -> np.ndarray:
        return (0 if clock.dated else record.layout.clock.start) + clock.dt * steps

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
        low, high = truth.min(), truth.max()
        if high > low:  # a run that blows up must not flatten the data
            bottom, top = axes.get_ylim()
            axes.set_ylim(max(bottom, 2 * low - high), min(top, 2 * high - low))
    figure.legend(*upper[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    longest = max(1 if segment.paired else segment.steps for segment in record.segments)
    figure.supxlabel(about_bands(reduced_of(model), has_outputs, longest), fontsize=9, color=GREY)

    steps, squares = traces.state_errors.points()
    lower.semilogy(times(steps), _relative(squares, found.state_power), color=GREY, linewidth=1, label="states")
    if has_outputs:
        steps, squares = traces.output_errors.points()
        errors = _relative(squares, found.output_power)
        lower.semilogy(times(steps[steps > 0]), errors[steps > 0], linewidth=1, label="outputs", **on_top)
    decades = np.log10(lower.get_ylim())
    lower.set_ylim(10 ** np.floor(decades[0]), 10 ** np.ceil(decades[1]))
    lower.minorticks_off()
    lower.legend(loc="lower right", ncols=2)
    lower.set_title(f"error, relative to the data's RMS (overall {found.score:.2g})", loc="left", fontsize=10)
    several = ", trajectories end to end" if len(record.segments) > 1 else ""
    thinned = f"; the lowest and highest of each {stride:,} steps" if stride > 1 else ""
    lower.set_xlabel(literal(f"{clock.name}{f' ({clock.unit})' if clock.unit else ''}") + several + thinned)
    for axes in (*upper, lower):
        axes.grid(alpha=0.3)
        for time in times(np.cumsum([segment.steps for segment in record.segments[:-1][:50]])):
            axes.axvline(time, color="black", linewidth=0.5)
    return figure


def _relative(squared_errors: np.ndarray, power: float) -> np.ndarray:
    """Never zero, which a logarithmic axis cannot show."""
    return np.sqrt(np.maximum(squared_errors / (power or 1), 1e-34))
