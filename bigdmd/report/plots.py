"""Plots of what a fit found: its singular values, its search, and how far ahead its model is good."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.model.model import Model
from bigdmd.report.canvas import BLUE, GREEN, GREY, ORANGE, prepared, with_readable_ticks


def plot_singular_values(model: Model, figure: Any = None) -> Any:
    """The singular values of Ω and Γ, with the cuts at p and r and the ridge."""
    figure, report = prepared(figure, 7, 4), model.report
    axes = figure.subplots()
    for name, values, cut, letter, colour in (
        ("Ω", report.lift_singular_values, report.lift_rank, "p", BLUE),
        ("Γ", report.target_singular_values, model.rank, "r", ORANGE),
    ):
        shown = np.maximum(values / values[0], 1e-17)
        axes.semilogy(1 + np.arange(len(shown)), shown, ".-", color=colour, markersize=5, linewidth=0.7, label=name)
        axes.axvline(cut + 0.5, color=colour, linestyle="--", linewidth=1, label=f"{letter} = {cut}")
    if report.ridge:
        axes.axhline(report.ridge, color=GREY, linestyle=":", label=f"ridge {report.ridge:.2g}")
    axes.set(xlabel="index $i$", ylabel=r"$\sigma_i / \sigma_1$")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def plot_search(model: Model, figure: Any = None) -> Any:
    """The held-out error of each candidate of the model's rank against its ridge; the weights vary among them."""
    tried = [row for row in model.report.candidates if row["rank"] == model.rank]
    tried = [row for row in tried if row.get("structure", model.structure) == model.structure]
    if len(tried) < 2:
        raise BigDMDError("This fit made no search, since lift_tol, lift_rank or ridge was given.")
    figure = prepared(figure, 7, 4)
    axes = figure.subplots()
    of_products = bool(model.delays) and model.structure != "linear"  # there it is their ridge that varies

    def ridge_of(settings: dict[str, Any]) -> float:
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
    best = (ridge_of(vars(model.report)), min(model.report.validation_error or 0, top))
    axes.plot(*best, "*", color="black", markersize=14, fillstyle="none", label="chosen")
    axes.set(
        xscale="log",
        yscale="log",
        xlabel="ridge of the products" if of_products else "ridge",
        ylabel=f"held-out error at rank {model.rank}",
    )
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def plot_horizon(model: Model, figure: Any = None) -> Any:
    """The held-out error against the steps ahead, beside guessing the mean and repeating the last snapshot.

    Where forecasts are blended with the latest snapshots, the error of the model alone is drawn too.
    """
    report = model.report
    if not report.horizon_errors:
        raise BigDMDError("This model has no errors by horizon. Fit it again, without lift_tol, lift_rank and ridge.")
    figure, steps = prepared(figure, 7, 4), report.horizon_errors["steps"]
    axes = figure.subplots()
    is_blended = "alone" in report.horizon_errors
    curves = [
        ("model", "the forecast, blended with the latest snapshots" if is_blended else "the model", "o-", BLUE),
        ("mean", "guessing the mean", ".--", GREY),
        ("last", "repeating the last snapshot", ".:", ORANGE),
    ]
    if is_blended:
        curves.append(("alone", "the model alone", ".-.", GREEN))
    for name, label, style, colour in curves:
        axes.plot(steps, np.maximum(report.horizon_errors[name], 1e-17), style, color=colour, label=label)
    if report.useful_steps and report.useful_steps < steps[-1]:
        axes.axvline(report.useful_steps, color=BLUE, linewidth=0.8, label=f"good for {report.useful_steps:,} steps")
    axes.set(xscale="log", yscale="log", xlabel="steps ahead", ylabel="held-out error of the states, relative")
    with_readable_ticks(axes.xaxis)
    with_readable_ticks(axes.yaxis)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
