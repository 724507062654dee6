"""The intervals that the plots draw around a prediction, and the words that go with them."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigdmd.display import count_of
from bigdmd.model.intervals import CHECKED_LEVEL, ForecastErrors, doubt_about_filled
from bigdmd.model.reduced import ReducedModel
from bigdmd.report.canvas import ORANGE


def errors_of(model: ReducedModel, of_outputs: bool, blended_with: int = 0) -> ForecastErrors | None:
    """The held-out errors of forecasts that are blended with so many snapshots. None if there are no intervals."""
    if (tried := model.tried) is None:
        return None
    errors = tried.errors[blended_with]
    return None if of_outputs and not errors.output_bounds.size else errors


def half_widths(model: ReducedModel, errors: ForecastErrors, rows: list[int], of_outputs: bool) -> np.ndarray:
    """Half the width of the interval of some outputs or states, as (rows, steps), as far as `errors` were tried."""
    if of_outputs:
        return errors.of_outputs(np.arange(errors.longest), CHECKED_LEVEL)[rows]
    of_states = errors.of_states(model.frame, np.arange(errors.longest + 1), CHECKED_LEVEL)
    return np.vstack([of_states[row : row + 1, :].load().real for row in rows])


def draw_band(axes: Any, times: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Shade an interval, with a gap wherever a bound is NaN."""
    axes.fill_between(times, low, high, color=ORANGE, alpha=0.22, linewidth=0, label=f"{CHECKED_LEVEL:.0%} interval")


def about_bands(model: ReducedModel, of_outputs: bool, steps: int) -> str:
    """A sentence on where the bands of runs of so many steps end, or on why there are none, and any doubt."""
    if (errors := errors_of(model, of_outputs)) is None:
        reason = "the validation data had no outputs" if model.tried else model.why_untried
        return f"There are no intervals, since {reason}."
    about = "The intervals come from the errors on held-out data."
    if steps > errors.longest:
        about = f"The intervals end {count_of(errors.longest, 'step')} into a run: held-out data could try no more."
    if doubt_about_filled(model.report.filled):
        about += " They may be too narrow, since many training values were filled."
    return about
