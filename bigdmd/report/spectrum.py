"""The modes in the order of their share of the data, and their frequencies against the record's spectrum."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bigdmd.docstrings import with_shared_text
from bigdmd.model.model import Model
from bigdmd.model.reduced import ReducedModel
from bigdmd.report.at_value import about_the_value, at_one_value, present_modes
from bigdmd.report.canvas import BLUE, GREY, per_time, prepared, with_note, with_readable_ticks

# A plot shows this many decades under the largest value, and of residuals under 1.
_DECADES, _RESIDUAL_DECADES = 6, 3
# The frequency axis is logarithmic if this share of the record's power lies in this share of its range.
_MOST_POWER, _CROWDED = 0.9, 0.1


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


def ranked_modes(model: ReducedModel) -> list[Mode]:
    """The modes of a model without parameters, the largest share first. A conjugate pair counts as one."""
    table, present, modes = model.mode_properties(), present_modes(model), []
    for number, value in enumerate(table["eigenvalue"]):
        paired = model.operators["A"].dtype.kind != "c" and value.imag != 0
        if present[number] and (not paired or value.imag > 0):
            own = {name: column[number] for name, column in table.items() if name in Mode._fields}
            own |= {"amplitude": abs(own["amplitude"]), "share": own["share"] * (1 + paired)}
            modes.append(Mode(number, bool(paired), **own))
    return sorted(modes, key=lambda mode: -mode.share)


def percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share >= 1e-5 else "<0.001%"


@with_shared_text
def plot_amplitudes(model: Model, figure: Any = None) -> Any:
    """Each mode's amplitude and its share of the data against its frequency, coloured by its residual.

    Above them, the same frequencies are drawn over the spectrum of the training record, if the model has that.
    The model of a sweep is shown at its first training value; `model.at` chooses another.

    Parameters
    ----------
    {model_to_draw}
    {figure}

    {returns_figure}

    {raises_on_plotting}

    Examples
    --------
    >>> figure = bigdmd.report.plot_amplitudes(model)
    """
    reduced = at_one_value(model)
    modes, spectrum = ranked_modes(reduced), reduced.training.spectrum
    if spectrum is not None and not spectrum[1].any():
        spectrum = None
    figure = prepared(figure, 9, 4.6 if spectrum is None else 7.2)
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm

    frequencies, residuals = (np.array([getattr(mode, name) for mode in modes]) for name in ("frequency", "residual"))
    least = 10.0**-_RESIDUAL_DECADES
    scale = ScalarMappable(LogNorm(least, 1), "viridis")
    known = bool(np.isfinite(residuals).all())
    colours = scale.to_rgba(np.clip(residuals, least, 1)) if known else BLUE

    heights = [1, 1] if spectrum is None else [1.6, 1, 1]
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    amplitudes = figure.add_subplot(grid[-2])
    shares = figure.add_subplot(grid[-1], sharex=amplitudes)
    _draw_sizes(amplitudes, frequencies, np.array([mode.amplitude for mode in modes]), colours, "amplitude")
    _draw_sizes(shares, frequencies, np.array([mode.share for mode in modes]), colours, "share of the data")
    panels = [amplitudes, shares]
    if spectrum is not None:
        panels.append(figure.add_subplot(grid[0], sharex=amplitudes))
        _draw_spectrum(panels[-1], spectrum, frequencies, colours)
        _spread_low_frequencies(shares, spectrum, frequencies)
    shares.set_xlabel(f"frequency, cycles {per_time(reduced.layout.clock.unit)}")
    for axes in panels:
        axes.tick_params(labelbottom=axes is shares)
        axes.grid(alpha=0.3)
    if known:
        figure.colorbar(scale, ax=panels, label="residual", extend="both", aspect=35)
    if about := about_the_value(reduced):
        with_note(figure, f"{about}\nThe shares and any spectrum are of all the training runs together.")
    return figure


def _draw_sizes(axes: Any, frequencies: np.ndarray, sizes: np.ndarray, colours: Any, label: str) -> None:
    axes.set_ylabel(label)
    if not sizes.any():
        axes.text(0.5, 0.5, "All are zero:\nthe data start from rest.", ha="center", transform=axes.transAxes)
        axes.set_yticks([])
        return
    sizes = np.maximum(sizes, sizes.max() * 10.0**-_DECADES)
    axes.vlines(frequencies, sizes.min() / 3, sizes, color=GREY, linewidth=0.6, alpha=0.5)
    axes.scatter(frequencies, sizes, 24, color=colours, zorder=2)
    axes.set(yscale="log", ylim=(sizes.min() / 3, 2 * sizes.max()))
    with_readable_ticks(axes.yaxis)


def _draw_spectrum(axes: Any, spectrum: np.ndarray, frequencies: np.ndarray, colours: Any) -> None:
    """The record's density, and in front of it a line at each of the model's `frequencies`."""
    bins, density = spectrum
    bottom, top = max(density.min() / 2, density.max() * 10.0**-_DECADES), 3 * density.max()
    label = f"the training record, at frequencies {bins[1] - bins[0]:.2g} apart"
    axes.plot(bins, density, ".-", color="black", linewidth=0.8, markersize=3, label=label)
    axes.vlines(frequencies, bottom, top, color=colours, linewidth=1, zorder=3, label="the model's frequencies")
    axes.fill_between(bins, bottom, density, color=GREY, alpha=0.2, linewidth=0)
    axes.set(yscale="log", ylim=(bottom, top), ylabel="spectral density")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)


def _spread_low_frequencies(axes: Any, spectrum: np.ndarray, frequencies: np.ndarray) -> None:
    """Make the frequency axis logarithmic if nearly all the power is near zero, as in finely sampled data."""
    from matplotlib import ticker

    bins, density = spectrum
    highest, resolution = np.abs(bins).max(), bins[1] - bins[0]
    power = np.maximum(density - np.median(density), 0)  # above any floor of noise
    if power[np.abs(bins) <= _CROWDED * highest].sum() <= _MOST_POWER * power.sum():
        return
    # Zero and negative frequencies need a linear part, which ends at about the lowest that the spectrum resolves.
    linear = 10 ** np.floor(np.log10(resolution))
    is_two_sided = bins[0] < 0
    axes.set_xscale("symlog", linthresh=linear, linscale=0.4, subs=range(2, 10))
    reach = 1.15 * max(highest, np.abs(frequencies).max())
    axes.set_xlim(-reach if is_two_sided else -0.15 * linear, reach)
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
