"""Where a forecast starts: the last snapshots of a history, their time, and the inputs from then on."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bigdmd.data.alignment import matched
from bigdmd.data.layout import Layout
from bigdmd.data.record import Record
from bigdmd.data.resampling import needs_resampling, on_steps_of, step_of
from bigdmd.data.time.clock import Clock
from bigdmd.data.trajectory import SIGNALS
from bigdmd.display import count_of
from bigdmd.errors import BigDMDError, warn
from bigdmd.linalg.blocks import BLOCK_BYTES
from bigdmd.linalg.factorisation.householder import norm
from bigdmd.linalg.factorisation.reductions import column_squares
from bigdmd.linalg.matrix import Dense, Matrix
from bigdmd.model import run_inputs
from bigdmd.model.blend import CHECKED_FOR_NOISE, LATEST
from bigdmd.model.fit_report import FitReport, state_norm
from bigdmd.model.frame import Frame
from bigdmd.model.history import check_long_enough
from bigdmd.names import abridge, folded
from bigdmd.runtime.job import Job

# A start is projected without a word if the basis misses less than this share of it.
_MUCH_MISSED = 0.2
# So much more of an uneven history is resampled than a forecast needs.
_STEPS_THAT_SHOW_SMOOTHNESS = 128


def checked_history(history: Record, frame: Frame, job: Job, *, blends: bool = False) -> Record:
    """A history in the model's order and on its steps, or an error if a forecast cannot start from it.

    It needs no outputs, and inputs only for a model with delays. `blends` says whether the forecast will be blended.
    """
    layout = frame.layout
    if history.segments[-1].paired:
        raise BigDMDError("history must be a trajectory. Pairs (X, Xs) have no last snapshot to go on from.")
    _check_names(history.layout, layout)
    history = matched(history, layout, "the model", optional=[*SIGNALS, "parameters"])
    if len(history.segments) > 1:
        is_stamped = history.segments[-1].start is not None
        when = "" if is_stamped else ", and its times count as if that had begun when the first did"
        warn(f"The history has {len(history.segments)} trajectories. The forecast goes on from the last{when}.")
    history = history.checked()
    if needs_resampling(history, layout.clock):
        history = _end_on_steps(history, layout.clock, max(frame.delay_count, LATEST - 1 if blends else 0), job)
    if frame.delay_count:
        check_long_enough(history.replace(segments=history.segments[-1:]), frame.delay_count, 0, "The history")
        if layout.input_names and not history.layout.input_names:
            raise BigDMDError(
                f"This model remembers its last {count_of(frame.delay_count, 'input')}, and the history has none. "
                f"Give the history its inputs: {abridge(layout.input_names)}."
            )
    return history


def _check_names(of_history: Layout, of_model: Layout) -> None:
    """Refuse a history with as many variables as the model but other names, unless either is a plain array."""
    found = [variable.name for variable in of_history.variables]
    wanted = [variable.name for variable in of_model.variables]
    if len(found) != len(wanted) or ["states"] in (found, wanted):
        return
    if set(map(folded, found)) != set(map(folded, wanted)):
        raise BigDMDError(
            f"The history holds {abridge(found)}, but the model's states are {abridge(wanted)}. Choose those "
            "with `states` (--states), or rename them."
        )


def most_snapshots_read(history: Record, frame: Frame) -> int:
    """How many of a history's last snapshots a run from it may read: for delays, for a blend, or to resample them."""
    last, clock = history.segments[-1], frame.layout.clock
    if needs_resampling(history, clock) and not last.paired:
        return len(_times_to_resample(history, clock, max(frame.delay_count, LATEST - 1)))
    return min(max(frame.delay_count + 1, CHECKED_FOR_NOISE), last.columns)


def _times_to_resample(history: Record, clock: Clock, steps: int) -> np.ndarray:
    """The times of the last snapshots that give so many `steps` of the clock. Only the last if no step fits."""
    times, dt = history.timing.times_of(-1), step_of(clock, history)
    reach = dt * (steps + _STEPS_THAT_SHOW_SMOOTHNESS) if steps and times[-1] - times[0] >= dt else 0
    return times[max(0, int(times.searchsorted(times[-1] - reach, "right")) - 1) :]


def _end_on_steps(history: Record, clock: Clock, steps: int, job: Job) -> Record:
    """The end of the last trajectory, on steps of the clock that count back from its last snapshot.

    It has at least so many `steps`, if the trajectory does.
    """
    times = _times_to_resample(history, clock, steps)
    segment = history.segments[-1]._replace(steps=len(times) - 1, start=times[0], end=times[-1])
    matrices = {name: getattr(history, name)[:, -len(times) :] for name in ("states", *SIGNALS)}
    end = history.replace(**matrices, segments=(segment,), times=times)
    return on_steps_of(clock, end, job, from_end=True) if len(times) > 1 else end.replace(times=None)


def latest_snapshots(history: Record) -> Matrix:
    """The snapshots that a blend draws on. Unless large they are copied, since the user may refill their array."""
    count = min(LATEST, history.segments[-1].columns)
    latest = history.states[:, -count:]
    return Dense(np.array(latest.load())) if latest.nbytes <= BLOCK_BYTES else latest


def _last_input(history: Record) -> np.ndarray | None:
    """The input at the history's last snapshot as a column, if it has one."""
    if not (history.layout.input_names and history.segments[-1].last_input):
        return None
    return history.inputs[:, -1:].load()


def warn_if_missed(snapshot: Matrix, start: np.ndarray, frame: Frame, report: FitReport, job: Job) -> None:
    """Warn if the basis misses much of a run's first `snapshot`, and clearly more than of a training snapshot.

    `start` is the reduced state at that snapshot.
    """
    rows, rank = frame.vectors.shape
    if rank == rows:
        return
    whole = float(column_squares(frame.centred(snapshot), job)[0])
    coordinates = start if frame.delays is None else frame.encode(snapshot, job)
    missed = whole - norm(coordinates) ** 2
    in_training = (state_norm(report) ** 2 - norm(report.state_singular_values[:rank]) ** 2) / report.lift_shape[1]
    if missed > max(_MUCH_MISSED**2 * whole, 2 * in_training):
        about = " about the mean" if frame.mean is not None else ""
        warn(
            f"The model's basis misses {math.sqrt(missed / whole):.0%} of this start{about}, and the run begins from "
            "the rest. Train on data that include such states, or raise the rank."
        )


def clock_after(history: Record, model_clock: Clock) -> Clock:
    """The clock that starts at a history's last snapshot. If the history has no step, it has the model's."""
    clock = history.timing.clock_of(-1)
    if needs_resampling(history, model_clock):
        last = float(history.timing.times_of(-1)[-1])
        return dataclasses.replace(clock, dt=step_of(model_clock, history), start=last, stamps=[])
    if not clock.known:
        months = [clock.start] if model_clock.stamps and clock.dated else []
        clock = dataclasses.replace(clock, dt=model_clock.dt_in(clock.unit), stamps=months, known=model_clock.known)
    return clock.starting_at(history.segments[-1].steps)


def inputs_from(history: Record, inputs: Any, clock: Clock, layout: Layout, steps: int | None, any_times: bool) -> Any:
    """A forecast's inputs as `simulate` takes them: from the history's last snapshot, at which `clock` starts.

    With `any_times`, their stamps need not be on the model's steps.
    """
    if callable(inputs):
        return _on_clock(inputs, clock, layout.clock.dt)
    if inputs is None and layout.input_names and steps:
        warn(
            f"No inputs were given, so this forecast takes {abridge(layout.input_names)} to be zero from now on. Give "
            "`inputs`; with `steps`, one value for each is held."
        )
    if layout.input_names and (signal := run_inputs.labelled_inputs(inputs, layout, any_times)) is not None:
        if run_inputs.is_off_the_steps(signal, layout.clock) or (any_times and signal.stamps is not None):
            return run_inputs.TimedInputs.of(signal, layout, clock, _last_input(history))
        return run_inputs.from_the_start_of(signal, clock, _last_input(history)).matrix.load()
    return inputs


def _on_clock(signal: Callable[[float], Any], clock: Clock, model_dt: float) -> Callable[[float], Any]:
    """A function of the clock's time, as one of the time since the run began."""
    return lambda elapsed: signal(clock.start + elapsed * (clock.dt / model_dt))


def warn_if_too_far(steps: int, report: FitReport) -> None:
    """Warn of a forecast that is longer than the model is good for, if held-out runs showed where that ends."""
    limit = report.useful_steps
    if limit is not None and limit < min(steps, report.horizon_errors["steps"][-1]):
        warn(
            f"This forecast has {count_of(steps, 'step')}, but on held-out data the model was little better than "
            f"guessing the mean past step {limit:,}."
        )
