"""The modes in the order of their share of the data, and their sizes against their frequencies."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bigdmd.model.model import Model, reduced_of
from bigdmd.report.canvas import BLUE, GREY, per_time, prepared, with_readable_ticks

# A plot shows this many decades under the largest value, and of residuals under 1.
_DECADES, _RESIDUAL_DECADES = 6, 3


class Mode(NamedTuple):
    """One mode or, if `paired`, the upper of a conjugate pair with the share of both. `amplitude` is a modulus."""

    number: int
    paired: bool
    frequency: float
    growth_rate: float
    amplitude: float
    share: float
    residual: float
    frequency_error: float
    growth_rate_error: float


def ranked_modes(model: Model) -> list[Mode]:
    table, modes = reduced_of(model).mode_properties(), []
    for number, value in enumerate(table["eigenvalue"]):
        paired = model.A.dtype.kind != "c" and value.imag != 0
        if not paired or value.imag > 0:
            own = {name: column[number] for name, column in table.items() if name in Mode._fields}
            own |= {"amplitude": abs(own["amplitude"]), "share": own["share"] * (1 + paired)}
            modes.append(Mode(number, bool(paired), **own))
    return sorted(modes, key=lambda mode: -mode.share)


def percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share >= 1e-5 else "<0.001%"


def plot_amplitudes(model: Model, figure: Any = None) -> Any:
    """Each mode's amplitude and its share of the data against its frequency, coloured by its residual."""
    figure, modes = prepared(figure, 9, 4), ranked_modes(model)
    from matplotlib.colors import LogNorm

    frequencies, residuals = (np.array([getattr(mode, name) for mode in modes]) for name in ("frequency", "residual"))
    least = 10.0**-_RESIDUAL_DECADES
    colours = {"c": np.clip(residuals, least, 1), "norm": LogNorm(least, 1), "cmap": "viridis"}
    known = bool(np.isfinite(residuals).all())
    panels = figure.subplots(1, 2, sharex=True)
    for axes, name, label in zip(panels, ("amplitude", "share"), ("amplitude", "share of the data"), strict=True):
        sizes = np.array([getattr(mode, name) for mode in modes])
        axes.set(xlabel=f"frequency, cycles {per_time(reduced_of(model).layout.clock.unit)}", ylabel=label)
        if not sizes.any():
            axes.text(0.5, 0.5, "All are zero:\nthe data start from rest.", ha="center", transform=axes.transAxes)
            axes.set_yticks([])
            continue
        sizes = np.maximum(sizes, sizes.max() * 10.0**-_DECADES)
        axes.vlines(frequencies, sizes.min() / 3, sizes, color=GREY, linewidth=0.6, alpha=0.5)
        points = axes.scatter(frequencies, sizes, 24, zorder=2, **(colours if known else {"color": BLUE}))
        axes.set(yscale="log", ylim=(sizes.min() / 3, 2 * sizes.max()))
        with_readable_ticks(axes.yaxis)
        axes.locator_params(axis="x", nbins=5)
        axes.grid(alpha=0.3)
    if known:
        figure.colorbar(points, ax=panels, label="residual", extend="both")
    return figure
