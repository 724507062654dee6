"""Plots of a model, and one HTML page with all of them. These need the `plot` extra."""

from bigdmd.report.eigenvalues import plot_eigenvalues
from bigdmd.report.fields import plot_modes
from bigdmd.report.page import write_html
from bigdmd.report.plots import plot_horizon, plot_singular_values
from bigdmd.report.prediction import plot_prediction
from bigdmd.report.search import plot_search
from bigdmd.report.spectrum import plot_amplitudes
from bigdmd.report.sweep import plot_sweep

__all__ = [
    "plot_amplitudes",
    "plot_eigenvalues",
    "plot_horizon",
    "plot_modes",
    "plot_prediction",
    "plot_search",
    "plot_singular_values",
    "plot_sweep",
    "write_html",
]
