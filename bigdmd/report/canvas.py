"""What every plot shares."""

from __future__ import annotations

from typing import Any

from bigdmd.display import printable, singular_unit
from bigdmd.errors import require

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#666666"


def blank_figure() -> Any:
    """A figure that no window or notebook knows of."""
    return require("matplotlib.figure", "plot", "Plotting").Figure()


def prepared(figure: Any, width: float, height: float) -> Any:
    """The caller's figure, or a new one from pyplot, at this size in inches."""
    figure = figure or require("matplotlib.pyplot", "plot", "Plotting").figure()
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def with_note(figure: Any, note: str) -> None:
    """Put small print under a figure, unless the note is empty."""
    if note:
        figure.supxlabel(note, fontsize=9, color=GREY)


def literal(name: str) -> str:
    """A name from a user's file as a label. Matplotlib would read dollar signs as mathematics."""
    name = printable(name).replace("\n", " ")
    return (name if len(name) <= 40 else f"{name[:39]}…").replace("$", r"\$")


def per_time(unit: str) -> str:
    return f"per {singular_unit(unit) if unit.isalpha() else 'unit of time'}"


def with_readable_ticks(axis: Any) -> None:
    """Plain numbers on a logarithmic axis, at 1, 2 and 5 where it spans few decades."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 2000 * low else (1,)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())
