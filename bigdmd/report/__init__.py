"""Plots of a model, and one HTML page with all of them. These need the `plot` extra."""

from bigdmd.report.fields import plot_modes
from bigdmd.report.page import write_html
from bigdmd.report.plots import plot_eigenvalues, plot_search, plot_singular_values
from bigdmd.report.prediction import plot_prediction

__all__ = [
    "plot_eigenvalues",
    "plot_modes",
    "plot_prediction",
    "plot_search",
    "plot_singular_values",
    "write_html",
]
