"""A model's prediction of some data: by whole runs or, where it cannot follow those, by several forecasts."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from bigdmd.data.snapshots import Snapshots, record_of
from bigdmd.display import count_of_steps
from bigdmd.filling.stage import filled_apart
from bigdmd.model.model import Model, reduced_of
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.scoring import Score, compare
from bigdmd.report.canvas import blank_figure
from bigdmd.report.excerpts import Excerpts, excerpts_for
from bigdmd.report.forecast_plot import draw_forecasts
from bigdmd.report.forecasts import forecast_excerpts
from bigdmd.report.run_plot import draw_runs
from bigdmd.report.traces import Traces
from bigdmd.runtime.memory import MB, Size, release_freed

# What drawing a whole page adds to the resident memory.
_DRAWING_BYTES = 64 * MB


class Scored(NamedTuple):
    """`description` says what was run and scored. `draw` plots that in a figure, or in a new one if given None."""

    description: str
    score: Score
    draw: Callable[[Any], Any]


def plot_prediction(model: Model, data: Snapshots, figure: Any = None, *, memory: Size | None = None) -> Any:
    """The outputs, or some states if there are none, predicted and measured; and the error over time.

    Each trajectory is simulated from its first snapshot, and a long record is drawn by its extremes in each of 2,000
    stretches. If `report.useful_steps` shows that the model cannot follow whole runs, as with chaotic data, up to four
    forecasts are drawn instead. Bands show the 90% intervals, as far into each run as held-out data tried them.
    """
    return predict(model, data, memory).draw(figure)


def predict(model: Model, data: Snapshots, memory: Size | None) -> Scored:
    """Read the data, and keep of them only what is drawn."""
    blank_figure()  # loads Matplotlib, so that the ceiling counts it
    reduced = reduced_of(model)
    excerpts = excerpts_for(reduced, record_of(data))
    if excerpts is not None and model.report.filled is not None:  # an excerpt is too short to be filled from
        excerpts = excerpts_for(reduced, filled_apart(record_of(data), {"memory": memory, "client": False}))
    found = _by_whole_runs(reduced, data, memory) if excerpts is None else _by_forecasts(reduced, excerpts, memory)
    release_freed()
    return found


def _by_whole_runs(model: ReducedModel, data: Snapshots, memory: Size | None) -> Scored:
    traces = Traces(model)
    found = compare(model, data, memory, traces.add, _DRAWING_BYTES)
    description = "Each trajectory is simulated from its first snapshot."
    return Scored(description, found.score, functools.partial(draw_runs, model, found, traces))


def _by_forecasts(model: ReducedModel, excerpts: Excerpts, memory: Size | None) -> Scored:
    found, useful, count = forecast_excerpts(model, excerpts, memory), model.report.useful_steps, len(excerpts.starts)
    reach = f"good for about {count_of_steps(useful)}" if useful else "little better than the mean"
    shown = "is one forecast" if count == 1 else f"are {count} forecasts"
    blended = " The states also draw on the latest snapshots before the start." if model.blend else ""
    description = (
        f"On held-out data the model was {reach}, so it cannot follow a whole run. Here {shown} of "
        f"{count_of_steps(excerpts.steps)}, scored over all those steps.{blended}"
    )
    return Scored(description, found.score, functools.partial(draw_forecasts, model, found))
