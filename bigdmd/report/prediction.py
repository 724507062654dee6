"""A model's prediction drawn over the data."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigdmd.data.snapshots import Snapshots
from bigdmd.linalg.blocks import split
from bigdmd.linalg.matrix import Dense, spans_between
from bigdmd.model.model import Model, reduced_of
from bigdmd.model.scoring import Comparison, compare
from bigdmd.report.canvas import BLUE, GREY, ORANGE, literal, prepared
from bigdmd.runtime.memory import Size

_MOST_PANELS = 4
_ROWS_CONSIDERED = 256


def plot_prediction(model: Model, data: Snapshots, figure: Any = None, *, memory: Size | None = None) -> Any:
    """The outputs, or some states if there are none, simulated and measured; and the error over time."""
    return draw_comparison(model, compare(reduced_of(model), data, memory), figure)


def draw_comparison(model: Model, found: Comparison, figure: Any) -> Any:
    record, clock = found.record, reduced_of(model).layout.clock
    times = (0 if clock.dated else record.layout.clock.start) + clock.dt * np.arange(record.steps)
    if found.score.outputs is not None:
        measured = record.before(record.outputs[:_MOST_PANELS, :]).load()
        panels = list(zip(model.output_names, measured, found.outputs, strict=False))
    else:
        panels = _state_panels(model, found)
    figure = prepared(figure, 9, 1.7 * len(panels) + 2.2)
    *upper, lower = figure.subplots(len(panels) + 1, 1, sharex=True)
    for axes, (name, truth, predicted) in zip(upper, panels, strict=True):
        axes.plot(times, truth.real, color=BLUE, linewidth=1.6, label="data")
        axes.plot(times, predicted.real, "--", color=ORANGE, linewidth=1.2, label="model")
        axes.set_title(literal(name) + (", real part" if truth.dtype.kind == "c" else ""), loc="left", fontsize=10)
        low, high = truth.real.min(), truth.real.max()
        if high > low:  # a run that blows up must not flatten the data
            bottom, top = axes.get_ylim()
            axes.set_ylim(max(bottom, 2 * low - high), min(top, 2 * high - low))
    figure.legend(*upper[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)

    later = record.after(Dense(found.state_errors[None] / (found.state_norms.mean() or 1))).load()[0]
    lower.semilogy(times, np.sqrt(np.maximum(later, 1e-34)), color=GREY, linewidth=1, label="states")
    if found.score.outputs is not None:
        measured = record.before(record.outputs).load()
        size = np.sqrt(np.mean(np.sum(np.abs(measured) ** 2, axis=0))) or 1
        error = np.linalg.norm(found.outputs - measured, axis=0) / size
        lower.semilogy(times[1:], np.maximum(error[1:], 1e-17), color=ORANGE, linewidth=1, label="outputs")
    decades = np.log10(lower.get_ylim())
    lower.set_ylim(10 ** np.floor(decades[0]), 10 ** np.ceil(decades[1]))
    lower.minorticks_off()
    lower.legend(loc="lower right", ncols=2)
    lower.set_title(f"error, relative to the data's RMS (overall {found.score:.2g})", loc="left", fontsize=10)
    several = ", trajectories end to end" if len(record.segments) > 1 else ""
    lower.set_xlabel(literal(f"{clock.name}{f' ({clock.unit})' if clock.unit else ''}") + several)
    for axes in (*upper, lower):
        axes.grid(alpha=0.3)
        for step in np.cumsum([segment.steps for segment in record.segments[:-1][:50]]):
            axes.axvline(times[step], color="black", linewidth=0.5)
    return figure


def _state_panels(model: Model, found: Comparison) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """One lively point from each variable, or from each part of the only one."""
    layout, record = reduced_of(model).layout, found.record
    parts = [rows for _, rows in layout.spans()][:_MOST_PANELS]
    if len(parts) == 1:
        parts = spans_between(np.unique(np.linspace(0, layout.size, _MOST_PANELS).astype(int)))
    predicted, panels = reduced_of(model).frame.decode(found.reduced, gaps=False), []
    sampled = found.reduced[:, :: 1 + found.reduced.shape[1] // 500]
    for rows in parts:
        top = max(rows.start, (rows.start + rows.stop - _ROWS_CONSIDERED) // 2)
        nearby = reduced_of(model).frame.vectors[top : min(rows.stop, top + _ROWS_CONSIDERED), :].load()
        row = top + int(np.nan_to_num(nearby @ reduced_of(model).frame.newest(sampled)).std(axis=1).argmax())
        series = [record.before(matrix[row : row + 1, :]) for matrix in (record.states, predicted)]
        loaded = (np.hstack([each[:, span].load()[0] for span in split(each, 1, 2**16)]) for each in series)
        panels.append((layout.name_of(row), *loaded))
    return panels  # type: ignore[return-value]
