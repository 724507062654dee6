"""A model's eigenvalues, with their standard errors."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigdmd.docstrings import with_shared_text
from bigdmd.model.model import Model
from bigdmd.report.at_value import about_the_value, at_one_value, present_modes
from bigdmd.report.canvas import BLUE, GREY, ORANGE, per_time, prepared, with_note

_STANDARD_ERRORS = 2
# The axes make room for a bar that reaches at most this share of their span. A longer one is faint, and runs off them.
_LONGEST_BAR = 0.5


@with_shared_text
def plot_eigenvalues(model: Model, figure: Any = None) -> Any:
    """The eigenvalues of one step on the unit circle, and their growth rates against their frequencies.

    The bars reach two standard errors to each side, where the fit found those. The model of a sweep is shown at its
    first training value; `model.at` chooses another.

    Parameters
    ----------
    {model_to_draw}
    {figure}

    {returns_figure}

    {raises_on_plotting}

    Examples
    --------
    >>> figure = bigdmd.report.plot_eigenvalues(model)
    """
    figure, reduced = prepared(figure, 9, 4), at_one_value(model)
    present = present_modes(reduced)
    table = {name: column[present] for name, column in reduced.mode_properties().items()}
    circle, rates = figure.subplots(1, 2)
    values = np.exp(model.dt * table["eigenvalue"]) if model.continuous else table["eigenvalue"]
    angles = np.linspace(0, 2 * np.pi, 400)
    circle.plot(np.cos(angles), np.sin(angles), color=GREY, linewidth=0.8)
    rates.axhline(0, color=GREY, linewidth=0.8)
    for label, chosen, colour in (
        ("decaying", np.abs(values) <= 1, BLUE),
        ("growing", np.abs(values) > 1, ORANGE),
    ):
        if chosen.any():
            circle.plot(values[chosen].real, values[chosen].imag, "o", color=colour, markersize=4, label=label)
            rates.plot(table["frequency"][chosen], table["growth_rate"][chosen], "o", color=colour, markersize=4)
    _draw_errors(rates, table)
    per = per_time(reduced.layout.clock.unit)
    circle.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    rates.locator_params(axis="x", nbins=5)
    rates.set(xlabel=f"frequency, cycles {per}", ylabel=f"growth rate, {per}")
    rates.grid(alpha=0.3)
    with_note(figure, about_the_value(reduced))
    return figure


def _draw_errors(axes: Any, table: dict[str, np.ndarray]) -> None:
    """Add the bars to axes that already show the growth rates against the frequencies."""
    columns = np.array([table[name] for name in ("frequency", "growth_rate", "frequency_error", "growth_rate_error")])
    known = np.isfinite(columns).all(axis=0)
    if not known.any():
        axes.set_title("standard errors are not known", loc="left", fontsize=10)
        return
    frequencies, rates = columns[:2, known]
    across, upward = _STANDARD_ERRORS * columns[2:, known]
    xlim, fits_across = _limits_with_bars(axes.get_xlim(), frequencies, across)
    ylim, fits_upward = _limits_with_bars(axes.get_ylim(), rates, upward)
    style = {"color": GREY, "linewidth": 0.9, "zorder": 1}
    axes.hlines(rates, frequencies - across, frequencies + across, alpha=np.where(fits_across, 0.8, 0.2), **style)
    axes.vlines(frequencies, rates - upward, rates + upward, alpha=np.where(fits_upward, 0.8, 0.2), **style)
    axes.set(xlim=xlim, ylim=ylim)
    cut = "" if fits_across.all() and fits_upward.all() else ", faint if too long"
    axes.set_title(f"bars: ± 2 standard errors{cut}", loc="left", fontsize=10)


def _limits_with_bars(
    limits: tuple[float, float], centres: np.ndarray, reaches: np.ndarray
) -> tuple[tuple[float, float], np.ndarray]:
    """An axis's limits, widened for the bars of moderate length; and which bars those are."""
    low, high = limits
    fits = reaches <= _LONGEST_BAR * (high - low)
    margin = 0.02 * (high - low)
    lowest = np.min(centres - reaches - margin, where=fits, initial=low)
    highest = np.max(centres + reaches + margin, where=fits, initial=high)
    return (float(lowest), float(highest)), fits
