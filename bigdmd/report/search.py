"""The candidates that a fit tried, by their held-out errors."""

from __future__ import annotations

import math
from typing import Any

from bigdmd.docstrings import with_shared_text
from bigdmd.errors import BigDMDError
from bigdmd.model.model import Model
from bigdmd.report.at_value import interpolates_runs
from bigdmd.report.canvas import BLUE, GREY, ORANGE, literal, prepared, with_note

_Row = dict[str, Any]
_MOST_LIFTS = 12
_STAR = {"color": "black", "markersize": 14, "fillstyle": "none"}


@with_shared_text
def plot_search(model: Model, figure: Any = None) -> Any:
    """The held-out error of each candidate of the model's rank against its ridge; the weights vary among them.

    For a sweep those have the model's degree and scales, and a second panel has the best error of each other choice.

    Parameters
    ----------
    model : Model
        From a fit that searched.
    {figure}

    {returns_figure}

    Raises
    ------
    BigDMDError
        If the fit made no search, or the `plot` extra is not installed.

    Examples
    --------
    >>> figure = bigdmd.report.plot_search(model)
    """
    if len(model.report.candidates) < 2:
        raise BigDMDError("This fit made no search, since lift_tol, lift_rank or ridge was given.")
    figure = prepared(figure, *((9, 4.5) if model.report.sweep else (7, 4)))
    panels = figure.subplots(1, 1 + bool(model.report.sweep), squeeze=False)[0]
    _draw_ridges(panels[0], model)
    if model.report.sweep:
        _draw_lifts(panels[1], model)
    for axes in panels:
        axes.grid(alpha=0.3)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    if interpolates_runs(model):
        with_note(figure, "None was taken: on whole runs from interpolated starts, a model for each value did better.")
    return figure


def _leader(model: Model) -> _Row:
    """The candidate that was chosen or, if none was, the best."""
    return min(model.report.candidates, key=lambda row: (not row.get("chosen"), row["error"]))


def _draw_ridges(axes: Any, model: Model) -> None:
    leader, report = _leader(model), model.report
    shape = ("rank", "structure", "degree", "scales")
    tried = [row for row in report.candidates if all(row.get(name) == leader.get(name) for name in shape)]
    # With delays and products, it is the ridge of the products that varies.
    of_products = bool(leader.get("delays", model.delays)) and leader.get("structure", model.structure) != "linear"

    def ridge_of(settings: _Row) -> float:
        return float(settings["ridge"] * (settings["quadratic_weight"] if of_products else 1))

    finite = [row["error"] for row in tried if 0 < row["error"] < math.inf] or [1.0]
    top = 3 * max(finite)
    for prior, colour in (("zero", BLUE), ("identity", ORANGE)):
        rows = [row for row in tried if row["prior"] == prior]
        done = [(ridge_of(row), row["error"]) for row in rows if row["error"] < math.inf]
        if done:
            axes.plot(*zip(*done, strict=True), "o", color=colour, markersize=4, alpha=0.6, label=f"prior {prior}")
    if stopped := [ridge_of(row) for row in tried if row["error"] == math.inf]:
        axes.plot(stopped, [top] * len(stopped), "x", color=GREY, label="blew up")
    if not interpolates_runs(model):
        axes.plot(ridge_of(vars(report)), min(report.validation_error or 0, top), "*", label="chosen", **_STAR)
    axes.set(
        xscale="log" if any(map(ridge_of, tried)) else "linear",
        yscale="log",
        xlabel="ridge of the products" if of_products else "ridge",
        ylabel=f"held-out error at rank {leader['rank']}",
    )
    if report.sweep:
        axes.set_title(_lift_of(leader), loc="left", fontsize=10)


def _lift_of(row: _Row) -> str:
    return f"degree {row['degree']}: {row['scales']}" if row.get("degree") else "degree 0"


def _draw_lifts(axes: Any, model: Model) -> None:
    """Draw the least error of each degree and choice of scales that a sweep tried, the best at the top."""
    best: dict[str, float] = {}
    leader = _leader(model)
    for row in sorted(model.report.candidates, key=lambda row: row["error"]):
        if len(best) < _MOST_LIFTS or row is leader:
            best.setdefault(_lift_of(row), row["error"])
    labels = [lift if error < math.inf else f"{lift} (blew up)" for lift, error in best.items()]
    axes.plot(list(best.values()), range(len(best)), "o", color=GREY, markersize=5)
    if not interpolates_runs(model):
        axes.plot(model.report.validation_error, list(best).index(_lift_of(leader)), "*", **_STAR)
    axes.set_yticks(range(len(best)), labels, fontsize=9)
    axes.set(xscale="log", xlabel="least held-out error, at any rank", ylim=(len(best) - 0.5, -0.5))
    axes.tick_params(axis="x", which="both", labelrotation=45)
    axes.set_title(literal(f"scales of {', '.join(model.report.sweep['scales'])}"), loc="left", fontsize=10)
