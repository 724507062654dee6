"""Plots of what a fit found: its singular values, and how far ahead its model is good."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigdmd.display import count_of
from bigdmd.docstrings import with_shared_text
from bigdmd.errors import BigDMDError
from bigdmd.model.model import Model
from bigdmd.report.at_value import interpolates_runs
from bigdmd.report.canvas import BLUE, GREEN, GREY, ORANGE, prepared, with_readable_ticks


@with_shared_text
def plot_singular_values(model: Model, figure: Any = None) -> Any:
    """The singular values of Ω and Γ, with the cuts at p and r and the ridge.

    Parameters
    ----------
    {model_to_draw}
    {figure}

    {returns_figure}

    {raises_on_plotting}

    Examples
    --------
    >>> figure = bigdmd.report.plot_singular_values(model)
    """
    figure, report = prepared(figure, 7, 4), model.report
    axes = figure.subplots()
    spectra = [
        ("Ω", report.lift_singular_values, report.lift_rank, "p", BLUE),
        ("Γ", report.target_singular_values, model.rank, "r", ORANGE),
    ]
    if interpolates_runs(model):  # its rank is that of many models, and no cut of any one matrix
        spectra = [
            ("Ω of the first value's model", *spectra[0][1:]),
            ("the snapshots of all runs", report.data_singular_values, report.state_rank, "directions kept", ORANGE),
        ]
    for name, values, cut, letter, colour in spectra:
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


@with_shared_text
def plot_horizon(model: Model, figure: Any = None) -> Any:
    """The held-out error against the steps ahead, beside guessing the mean and repeating the last snapshot.

    Where forecasts are blended with the latest snapshots, the error of the model alone is drawn too.

    Parameters
    ----------
    model : Model
        From a fit that searched.
    {figure}

    {returns_figure}

    Raises
    ------
    BigDMDError
        If the model has no errors by horizon, or the `plot` extra is not installed.

    Examples
    --------
    >>> figure = bigdmd.report.plot_horizon(model)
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
        label = f"good for {count_of(report.useful_steps, 'step')}"
        axes.axvline(report.useful_steps, color=BLUE, linewidth=0.8, label=label)
    axes.set(xscale="log", yscale="log", xlabel="steps ahead", ylabel="held-out error of the states, relative")
    with_readable_ticks(axes.xaxis)
    with_readable_ticks(axes.yaxis)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
