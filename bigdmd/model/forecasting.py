"""Where a forecast starts: the last snapshot of a history, and its time."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from bigdmd.data.alignment import matched
from bigdmd.data.clock import Clock
from bigdmd.data.record import Record
from bigdmd.data.trajectory import SIGNALS
from bigdmd.errors import BigDMDError, warn
from bigdmd.model.fit_report import FitReport
from bigdmd.model.frame import Frame
from bigdmd.model.history import check_long_enough
from bigdmd.names import abridge, folded


def checked_history(history: Record, frame: Frame) -> Record:
    """In the model's order. It needs no outputs, and inputs only for a model with delays."""
    layout = frame.layout
    if history.segments[-1].paired:
        raise BigDMDError("history must be a trajectory. Pairs (X, Xs) have no last snapshot to go on from.")
    found, wanted = ([variable.name for variable in each.variables] for each in (history.layout, layout))
    if (
        len(found) == len(wanted)
        and set(map(folded, found)) != set(map(folded, wanted))
        and ["states"] not in (found, wanted)
    ):
        raise BigDMDError(
            f"The history holds {abridge(found)}, but the model's states are {abridge(wanted)}. Choose those "
            "with `states` (--states), or rename them."
        )
    history = matched(history, layout, "the model", optional=SIGNALS)
    if len(history.segments) > 1:
        warn(
            f"The history has {len(history.segments)} trajectories. The forecast goes on from the last, and its "
            "times count as if that had begun when the first did."
        )
    if frame.delays is not None:
        check_long_enough(history.replace(segments=history.segments[-1:]), frame.delays.count, 0, "The history")
        if layout.input_names and not history.layout.input_names:
            raise BigDMDError(
                f"This model remembers its last {frame.delays.count} inputs, and the history has none. "
                f"Give the history its inputs: {abridge(layout.input_names)}."
            )
    return history.checked()


def clock_after(history: Record, model_clock: Clock) -> Clock:
    """The clock that starts at the history's last snapshot. One with no step of its own has the model's."""
    clock = history.layout.clock
    if not clock.known:
        months = [clock.start] if model_clock.stamps and clock.dated else []
        clock = dataclasses.replace(clock, dt=model_clock.dt_in(clock.unit), stamps=months, known=model_clock.known)
    return clock.starting_at(history.segments[-1].steps)


def on_clock(signal: Callable[[float], Any], clock: Clock, model_dt: float) -> Callable[[float], Any]:
    """A function of the clock's time, as one of the time since the run began."""
    return lambda elapsed: signal(clock.start + elapsed * (clock.dt / model_dt))


def warn_if_too_far(steps: int, report: FitReport) -> None:
    """Only where held-out runs showed the limit, not where they ended before it."""
    limit = report.useful_steps
    if limit is not None and limit < min(steps, report.horizon_errors["steps"][-1]):
        warn(
            f"This forecast has {steps:,} steps, but on held-out data the model was little better than guessing "
            f"the mean past step {limit:,}."
        )
