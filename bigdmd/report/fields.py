"""Modes drawn in the shape of their fields."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.data.layout import Layout, Variable
from bigdmd.docstrings import with_shared_text
from bigdmd.formats.meshes import Mesh
from bigdmd.linalg.matrix import Matrix
from bigdmd.model.model import Model
from bigdmd.report.at_value import about_the_value, at_one_value
from bigdmd.report.canvas import BLUE, GREY, ORANGE, literal, prepared
from bigdmd.report.sections import Section
from bigdmd.report.spectrum import percent, ranked_modes

_MOST_VARIABLES, _MOST_BARS = 4, 30
_MOST_POINTS = {1: 4000, 2: 400}


@with_shared_text
def plot_modes(model: Model, count: int = 4, figure: Any = None) -> Any:
    """The modes with the largest shares of the data, in the shape of their fields.

    A 1-D field is drawn as lines, a 2-D one as a picture of its real part, and any other by a slice through its middle.

    The model of a sweep is shown at its first training value; `model.at` chooses another.

    Parameters
    ----------
    {model_to_draw}
    count : int, default 4
        How many modes to draw.
    {figure}

    {returns_figure}

    {raises_on_plotting}

    Examples
    --------
    >>> figure = bigdmd.report.plot_modes(model, count=2)
    """
    reduced = at_one_value(model)
    leading = ranked_modes(reduced)[: checks.whole("count", count)]
    layout, chosen = reduced.layout, [mode.number for mode in leading]
    modes = reduced.frame.directions(reduced.modal().vectors[:, chosen])
    fields = [(variable, rows) for variable, rows in layout.spans() if variable.size > 1][:_MOST_VARIABLES]
    scalars = [(variable, rows) for variable, rows in layout.spans() if variable.size == 1][:_MOST_BARS]
    panels = [panel for variable, rows in fields for panel in _components(layout, variable, modes[rows, :])]
    panels = panels[:_MOST_VARIABLES]
    section = Section.of(layout.mesh) if isinstance(layout.mesh, Mesh) else None
    figure = prepared(figure, 3 * len(chosen) + 0.5, 2.5 * (len(panels) + bool(scalars)) + 0.5)
    grid = figure.subplots(len(panels) + bool(scalars), len(chosen), squeeze=False)
    for row, (variable, field) in zip(grid, panels, strict=False):
        if section is not None and layout.place_of(variable):
            _draw_on_mesh(row, layout, section, variable, field)
        else:
            _draw_field(row, layout, variable, field)
    if not scalars and all(axes.get_aspect() == 1 for axes in grid[:, 0]):  # flat pictures need less height
        shapes = [min(1, np.ptp(axes.get_ylim()) / np.ptp(axes.get_xlim())) for axes in grid[:, 0]]
        figure.set_size_inches(3.6 * len(chosen) + 0.5, len(shapes) * (2.4 * max(shapes) + 0.6) + 0.5)
    if scalars:
        values, places = np.vstack([modes[rows, :].load() for _, rows in scalars]), np.arange(len(scalars))
        for axes, mode in zip(grid[-1], values.T, strict=True):
            axes.bar(places - 0.2, mode.real, 0.4, color=BLUE, label="real")
            axes.bar(places + 0.2, mode.imag, 0.4, color=ORANGE, label="imaginary")
            axes.set_xticks(places, [literal(variable.name) for variable, _ in scalars], rotation=45, ha="right")
            axes.axhline(0, color=GREY, linewidth=0.6)
    whole = "all runs" if model.report.sweep else "the data"
    for axes, mode in zip(grid[0], leading, strict=True):
        about = f"frequency {mode.frequency:.3g}, growth {mode.growth_rate:.3g}"
        axes.set_title(f"mode {mode.number}: {percent(mode.share)} of {whole}\n{about}", fontsize=9)
    if labelled := [axes for axes in grid[:, 0] if axes.get_legend_handles_labels()[0]]:
        figure.legend(*labelled[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    if about := about_the_value(reduced):
        figure.suptitle(about, fontsize=10, wrap=True)
    return figure


def _components(layout: Layout, variable: Variable, modes: Matrix) -> list[tuple[Variable, Any]]:
    """Each component of a vector field as a variable of its own, without any that is zero, as in a plane flow."""
    field = layout.field(modes, variable.shape)
    if len(variable.dims) < 2 or not variable.dims[-1].startswith(("component", "colour")):
        return [(variable, field)]
    largest = abs(field).max(axis=(*range(field.ndim - 2), field.ndim - 1))
    sizes = np.nan_to_num(largest.compute(scheduler="synchronous"), nan=1)
    components = layout.coordinates.get(variable.dims[-1])
    labels = range(len(sizes)) if components is None else components.values
    return [
        (Variable(f"{variable.name} {label}", variable.shape[:-1], variable.dims[:-1]), field[..., index, :])
        for index, label in enumerate(labels)
        if sizes[index] >= 1e-8 * sizes.max()
    ]


def _draw_on_mesh(row: Any, layout: Layout, section: Section, variable: Variable, field: Any) -> None:
    """Draw modes on a mesh, close up on where the first is large, since a solver's domain is often far larger."""
    assert isinstance(layout.mesh, Mesh)
    on_cells = layout.place_of(variable) == "cell"
    needed, places = np.unique(section.cells if on_cells else section.ends, return_inverse=True)
    x, y = (section.at_corners(layout.mesh.points[:, axis][section.ends]) for axis in section.axes)
    view = None
    for axes, mode in zip(row, np.nan_to_num(field[needed].compute(scheduler="synchronous")).T, strict=True):
        values = mode[places] if on_cells else section.at_corners(mode[places].reshape(section.ends.shape))
        reach, triangles = np.abs(values.real).max() or 1, np.arange(x.size).reshape(-1, 3)
        colours = {"facecolors": values.real} if on_cells else {"shading": "gouraud"}
        arguments = (x.ravel(), y.ravel(), triangles, *([] if on_cells else [values.real.ravel()]))
        image = axes.tripcolor(*arguments, **colours, cmap="RdBu_r", vmin=-reach, vmax=reach, antialiased=False)
        view = view or _view(x, y, np.abs(values).reshape(len(x), -1).max(axis=1))
        axes.set(xlabel="xyz"[section.axes[0]], facecolor="#cccccc", aspect="equal", xlim=view[0], ylim=view[1])
        axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    name = ", ".join(filter(None, [variable.name, section.label]))
    row[0].set_ylabel(f"{literal(name)}\n{'xyz'[section.axes[1]]}")


def _view(x: np.ndarray, y: np.ndarray, sizes: np.ndarray) -> list[tuple[float, float]]:
    """The limits of both axes around the triangles where a mode has a tenth of its largest size or more."""
    lively = sizes >= 0.1 * sizes.max()
    margin = 0.15 * max(np.ptp(x[lively]), np.ptp(y[lively]))
    return [
        (max(axis.min(), axis[lively].min() - margin), min(axis.max(), axis[lively].max() + margin)) for axis in (x, y)
    ]


def _draw_field(row: Any, layout: Layout, variable: Variable, field: Any) -> None:
    shown = sorted(np.argsort(variable.shape, kind="stable")[-2:])
    shown = [axis for axis in shown if variable.shape[axis] > 1]
    index = tuple(
        slice(None, None, -(-size // _MOST_POINTS[len(shown)])) if axis in shown else size // 2
        for axis, size in enumerate(variable.shape)
    )
    values = field[index].compute(scheduler="synchronous")
    positions = [_positions(layout, variable, axis)[index[axis]] for axis in shown]
    cuts = [
        f"{variable.dims[axis]} {_positions(layout, variable, axis)[at]:g}"
        for axis, at in enumerate(index)
        if axis not in shown
    ]
    name = literal(", ".join([variable.name, *cuts]))
    for axes, mode in zip(row, np.moveaxis(values, -1, 0), strict=True):
        axes.set_xlabel(literal(variable.dims[shown[-1]]))
        if len(shown) == 1:
            style = {"linewidth": 1, "marker": "o" if len(mode) <= _MOST_BARS else None, "markersize": 3}
            axes.plot(positions[0], mode.real, color=BLUE, label="real", **style)
            axes.plot(positions[0], mode.imag, color=ORANGE, label="imaginary", **style)
        else:
            reach = np.abs(np.nan_to_num(mode.real)).max() or 1
            axes.set_facecolor("#cccccc")
            image = axes.pcolormesh(*positions[::-1], mode.real, cmap="RdBu_r", vmin=-reach, vmax=reach)
            axes.figure.colorbar(image, ax=axes)
    row[0].set_ylabel(name if len(shown) == 1 else f"{name}\n{literal(variable.dims[shown[0]])}")


def _positions(layout: Layout, variable: Variable, axis: int) -> np.ndarray:
    coordinate = layout.coordinates.get(variable.dims[axis])
    if coordinate is not None and coordinate.values.dtype.kind in "iuf" and coordinate.values.ndim == 1:
        steps = np.diff(coordinate.values.astype(float))
        if np.all(steps > 0) or np.all(steps < 0):
            return coordinate.values
    return np.arange(variable.shape[axis])
