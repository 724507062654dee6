"""Forecasts from several starts, drawn side by side over the data."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigdmd.model.reduced import ReducedModel
from bigdmd.report.bands import about_bands, draw_band
from bigdmd.report.canvas import BLUE, GREY, ORANGE, literal, prepared, with_note
from bigdmd.report.forecasts import Forecast, Forecasts
from bigdmd.report.panels import in_whole_decades, keep_to_data, relative_errors
from bigdmd.report.time_axis import TimeAxis


def draw_forecasts(model: ReducedModel, found: Forecasts, axis: TimeAxis, figure: Any) -> Any:
    """A column for each start: a row for each output or state that is drawn, and one for the errors."""
    excerpts, of_outputs = found.excerpts, found.score.outputs is not None
    record = excerpts.record
    part = ", real part" if (record.outputs if of_outputs else record.states).dtype.kind == "c" else ""
    is_blended = model.blend is not None and not of_outputs
    several = any(excerpts.trajectories)

    figure = prepared(figure, 9, 1.7 * len(found.names) + 2.6)
    grid = figure.subplots(len(found.names) + 1, len(found.each), sharex="col", sharey="row", squeeze=False)
    for index, (column, forecast) in enumerate(zip(grid.T, found.each, strict=True)):
        times = axis.start_of(record, index) + axis.dt * np.arange(excerpts.history + excerpts.steps + 1)
        ahead = times[excerpts.history :]
        for row, axes in enumerate(column[:-1]):
            truth, predicted = forecast.truth[row], forecast.predicted[row]
            own = ahead[: len(predicted)]
            axes.plot(times[: len(truth)], truth, color=BLUE, linewidth=1.6, label="data")
            label = "blended forecast" if is_blended else "forecast"
            axes.plot(own, predicted, "--", color=ORANGE, linewidth=1.2, label=label)
            if found.half_widths is not None:
                draw_band(axes, own, predicted - found.half_widths[row], predicted + found.half_widths[row])
        _draw_errors(column[-1], ahead, forecast, found)
        trajectory = f"\ntrajectory {excerpts.trajectories[index]}" if several else ""
        value = f"\nat {found.values[index]}".replace(", ", "\n") if found.values[index] else ""
        column[-1].set_xlabel(axis.label + trajectory + value)
        column[-1].locator_params(axis="x", nbins=3)
        for axes in column:
            axes.axvline(ahead[0], color="black", linewidth=0.5)
            axes.grid(alpha=0.3)

    for row, name in enumerate(found.names):
        grid[row, 0].set_title(literal(name) + part, loc="left", fontsize=10)
        keep_to_data(grid[row, 0], np.concatenate([forecast.truth[row] for forecast in found.each]))
    grid[-1, 0].set_title(f"error, relative to the data's RMS (overall {found.score:.2g})", loc="left", fontsize=10)
    in_whole_decades(grid[-1, 0])
    grid[-1, -1].legend(loc="lower right")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    note = f"Each forecast starts at the black line. {about_bands(model, of_outputs, excerpts.steps)}"
    with_note(figure, note + axis.note)
    return figure


def _draw_errors(axes: Any, times: np.ndarray, forecast: Forecast, found: Forecasts) -> None:
    of_states = relative_errors(forecast.state_errors, found.state_power)
    axes.semilogy(times[1:], of_states, color=GREY, linewidth=1, label="states")
    if forecast.output_errors is not None:
        of_outputs = relative_errors(forecast.output_errors, found.output_power)
        axes.semilogy(times[1:-1], of_outputs[1:], color=ORANGE, linewidth=1, label="outputs")
