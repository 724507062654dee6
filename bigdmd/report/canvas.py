"""What every plot shares."""

from __future__ import annotations

from typing import Any

from bigdmd.display import printable
from bigdmd.errors import require

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#666666"


def blank_figure() -> Any:
    """A figure that no window or notebook knows of."""
    return require("matplotlib.figure", "plot", "Plotting").Figure()


def prepared(figure: Any, width: float, height: float) -> Any:
    """The caller's figure, or a new one from pyplot, at this size in inches."""
    figure = figure or require("matplotlib.pyplot", "plot", "Plotting").figure()
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def literal(name: str) -> str:
    """A name from a user's file as a label. Matplotlib would read dollar signs as mathematics."""
    name = printable(name).replace("\n", " ")
    return (name if len(name) <= 40 else f"{name[:39]}…").replace("$", r"\$")
