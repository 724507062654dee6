"""What the plots of whole runs and of forecasts share: their ranges and their errors."""

from __future__ import annotations

from typing import Any

import numpy as np


def keep_to_data(axes: Any, truth: np.ndarray) -> None:
    """Limit the vertical range, since a run that blows up must not flatten the data."""
    low, high = truth.min(), truth.max()
    if high > low:
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, 2 * low - high), min(top, 2 * high - low))


def relative_errors(squared_errors: np.ndarray, power: float) -> np.ndarray:
    """Errors relative to the data's RMS, from their squares. None is zero, which a log axis cannot show."""
    return np.sqrt(np.maximum(squared_errors / (power or 1), 1e-34))


def in_whole_decades(axes: Any) -> None:
    """Widen a logarithmic vertical axis to powers of ten."""
    decades = np.log10(axes.get_ylim())
    axes.set_ylim(10 ** np.floor(decades[0]), 10 ** np.ceil(decades[1]))
    axes.minorticks_off()
