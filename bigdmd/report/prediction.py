"""A model's prediction of some data: by whole runs or, where it cannot follow those, by several forecasts."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bigdmd.data.alignment import with_parameters_of
from bigdmd.data.record import Record
from bigdmd.data.snapshots import Snapshots, record_of
from bigdmd.display import count_of
from bigdmd.docstrings import with_shared_text
from bigdmd.errors import warn
from bigdmd.filling.stage import filled_apart
from bigdmd.linalg.spacing import spread_out
from bigdmd.model.at_value import SAME_VALUE, about_other_values, by_value, runs_by_value
from bigdmd.model.model import Model, reduced_of
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.scoring import Score, compare, pooled_score
from bigdmd.report.canvas import blank_figure
from bigdmd.report.excerpts import Excerpts, excerpts_for
from bigdmd.report.forecast_plot import draw_forecasts
from bigdmd.report.forecasts import forecast_excerpts
from bigdmd.report.run_plot import Runs, draw_runs
from bigdmd.report.time_axis import TimeAxis
from bigdmd.report.traces import Traces
from bigdmd.runtime.memory import MB, Size, release_freed

_MOST_VALUES_DRAWN = 3
# What drawing a whole page adds to the resident memory.
_DRAWING_BYTES = 64 * MB


class Scored(NamedTuple):
    """A model's score on some data, with a `description` of what was run and a function that plots it.

    `draw` takes a figure, or None for a new one. `by_value` has the score at each value of a sweep's parameters, if
    whole runs were scored.
    """

    description: str
    score: Score
    draw: Callable[[Any], Any]
    by_value: tuple[tuple[list[float], Score], ...] = ()


@with_shared_text
def plot_prediction(model: Model, data: Snapshots, figure: Any = None, *, memory: Size | None = None) -> Any:
    """The outputs, or some states if there are none, predicted and measured; and the error over time.

    Each trajectory is simulated from its first snapshot, and a long record is drawn by its extremes in each of 2,000
    parts. If `report.useful_steps` shows that the model cannot follow whole runs, as with chaotic data, up to four
    forecasts are drawn instead. Bands show the 90% intervals, as far into each run as held-out data tried them.

    The model of a sweep is taken at each trajectory's own parameters, and up to three values are drawn side by side.

    Parameters
    ----------
    model : Model
        The model to run.
    data : Snapshots
        What to compare it with.
    {figure}
    {memory}

    {returns_figure}

    Raises
    ------
    BigDMDError
        If the data do not suit the model, or the `plot` extra is not installed.

    Examples
    --------
    >>> figure = bigdmd.report.plot_prediction(model, data)
    """
    return predict(model, data, memory).draw(figure)


def predict(model: Model, data: Snapshots, memory: Size | None) -> Scored:
    """Read the data, and keep of them only what is drawn."""
    blank_figure()  # loads Matplotlib, so that the ceiling counts it
    reduced, record = reduced_of(model), record_of(data)
    if reduced.parametric is not None:
        record = with_parameters_of(record, reduced.layout, "the model")
    if mismatch := about_other_values(reduced, record):
        warn(mismatch)
    axis = TimeAxis.of(reduced.layout.clock, record)
    if (excerpts := excerpts_for(reduced, record, axis)) is None:
        found = _by_whole_runs(reduced, data, axis, memory)
    else:
        if model.report.filled is not None:  # an excerpt is too short to be filled from
            filled = filled_apart(record, {"memory": memory, "client": False})
            excerpts = excerpts_for(reduced, filled, axis) or excerpts
        found = _by_forecasts(reduced, excerpts, axis, memory)
    release_freed()
    sentences = [found.description, _about_range(reduced, record), mismatch]
    return found._replace(description=" ".join(filter(None, sentences)))


def _about_range(model: ReducedModel, record: Record) -> str:
    """A sentence on the values at which a sweep's model is taken. It is empty for any other model."""
    if model.parametric is None:
        return ""
    values, lift = np.array(list(record.by_value())), model.parametric.lift
    is_inside = np.isclose(np.clip(values, lift.low, lift.high), values, rtol=SAME_VALUE, atol=0).all(axis=1)
    outside = int(np.sum(~is_inside))
    beyond = f" Outside the training range, where no interval holds: {outside:,} of these {len(values):,} values."
    return f"The model is taken at each trajectory's own parameters.{beyond if outside else ''}"


def _by_whole_runs(model: ReducedModel, data: Snapshots, axis: TimeAxis, memory: Size | None) -> Scored:
    count = len(runs_by_value(model, record_of(data))) if model.parametric else 1
    drawn = spread_out(count, _MOST_VALUES_DRAWN).tolist()
    columns: list[Runs] = []
    scores, sums = [], []
    for index, (own, part) in enumerate(by_value(model, data)):
        if index in drawn:
            traces = Traces(own, like=columns[0].traces if columns else None)
            found = compare(own, part, memory, traces.add, _DRAWING_BYTES)
            columns.append(Runs(own, found, traces))
        else:
            found = compare(own, part, memory, later_bytes=_DRAWING_BYTES)
        sums.append(found.sums)
        if model.parametric is not None:
            scores.append((list(own.report.sweep["at"].values()), found.score))
    description = "Each trajectory is simulated from its first snapshot."
    return Scored(description, pooled_score(sums), functools.partial(draw_runs, columns, count, axis), tuple(scores))


def _by_forecasts(model: ReducedModel, excerpts: Excerpts, axis: TimeAxis, memory: Size | None) -> Scored:
    found, useful = forecast_excerpts(model, excerpts, memory), model.report.useful_steps
    count = len(excerpts.trajectories)
    reach = f"good for about {count_of(useful, 'step')}" if useful else "little better than the mean"
    shown = "is one forecast" if count == 1 else f"are {count} forecasts"
    blended = " The states also draw on the latest snapshots before the start." if model.blend else ""
    description = (
        f"On held-out data the model was {reach}, so it cannot follow a whole run. Here {shown} of "
        f"{count_of(excerpts.steps, 'step')}, scored over all those steps.{blended}"
    )
    return Scored(description, found.score, functools.partial(draw_forecasts, model, found, axis))
