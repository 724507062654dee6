"""Simulating and forecasting: from a user's states and inputs to a `Run`, with the warnings that go with it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.data.one_state import state_from
from bigdmd.data.record import Record
from bigdmd.data.snapshots import Snapshots, record_of
from bigdmd.display import count_of
from bigdmd.errors import BigDMDError, DivergenceError, warn
from bigdmd.linalg.matrix import Matrix
from bigdmd.model import forecast_start, run_inputs
from bigdmd.model.feedthrough import drive_ahead, history_ahead
from bigdmd.model.frame import Frame
from bigdmd.model.history import reduced_at
from bigdmd.model.holes import history_for
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.results import Run
from bigdmd.model.run_times import RunTimes
from bigdmd.model.simulation import Path
from bigdmd.model.stability import spectral_radius
from bigdmd.model.terms import is_linear
from bigdmd.runtime.job import Job


def simulate(model: ReducedModel, inputs: Any, x0: Any, steps: int | None, times: Any, job: Job) -> Run:
    """`Model.simulate` for a model without parameters."""
    asked = None if times is None else RunTimes.of(times, steps, model.layout.clock)
    if asked is not None:
        if inputs is None and model.input_names:
            raise BigDMDError("This model has inputs. Give `inputs`; with `times`, one value for each is held.")
        inputs, steps = asked.drive(inputs, model.layout)
    start = reduced_starts(model, [x0], job)
    (run,) = _runs(model, [inputs], start, steps, model.training.steps, model.frame, job)
    return run if asked is None else asked.sampled(run, model, inputs, job)


def batch_lists(inputs: Any, x0: Any) -> tuple[list[Any], list[Any]]:
    """The inputs and the start of each run of a batch, with None for each where a list was left out."""
    given = {name: each for name, each in (("inputs", inputs), ("x0", x0)) if each is not None}
    lists = {name: list(each) for name, each in given.items() if np.iterable(each) and not isinstance(each, Mapping)}
    counts = {len(entries) for entries in lists.values()}
    if len(lists) < len(given) or len(counts) != 1 or 0 in counts:
        raise BigDMDError(
            "simulate_batch takes a list of inputs, a list of x0, or two lists of one length. For one run, "
            "use simulate."
        )
    absent = [None] * counts.pop()
    return lists.get("inputs", absent), lists.get("x0", absent)


def simulate_batch(model: ReducedModel, inputs: list[Any], x0: list[Any], steps: int | None, job: Job) -> list[Run]:
    """`Model.simulate_batch` for a model without parameters, and with an entry for each run in both lists."""
    return _runs(model, inputs, reduced_starts(model, x0, job), steps, model.training.steps, model.frame, job)


def forecast(
    model: ReducedModel,
    history: Record,
    steps: int | None,
    inputs: Any,
    times: Any,
    blend: bool | None,
    fill: bool | None,
    job: Job,
) -> Run:
    """`Model.forecast` for a model without parameters."""
    if not (blend is None or isinstance(blend, bool | np.bool_)):
        raise BigDMDError(f"blend must be True or False, not {blend!r}.")
    frame, layout, report = model.frame, model.layout, model.report
    used_blend = model.blend if blend is None or blend else None
    clock = forecast_start.clock_after(history, layout.clock)
    history = history_for(report, frame, history, fill, job)
    history = forecast_start.checked_history(history, frame, job, blends=used_blend is not None)

    asked = None if times is None else RunTimes.of(times, steps, clock)
    if asked is None:
        inputs = run_inputs.with_constants_held(inputs, layout, steps)
        inputs = forecast_start.inputs_from(history, inputs, clock, layout, steps, any_times=False)
    else:
        inputs = asked.with_constants_held(inputs, layout)
        inputs = forecast_start.inputs_from(history, inputs, clock, layout, asked.steps, any_times=True)
        inputs, steps = asked.drive(inputs, layout)

    first_input = run_inputs.read_inputs(inputs, layout, 1, 1) if model.feedthrough and steps != 0 else None
    start = _state_after(model, history, job, first_input)
    latest = None
    if used_blend is None:
        forecast_start.warn_if_missed(history.states[:, -1:], start, frame, report, job)
    else:
        latest = forecast_start.latest_snapshots(history)

    on_its_clock = dataclasses.replace(frame, layout=dataclasses.replace(layout, clock=clock))
    (run,) = _runs(model, [inputs], start, steps, report.horizon or model.training.steps, on_its_clock, job, latest)
    steps_taken = run.reduced.shape[1] - 1
    if used_blend is not None:
        used_blend.warn_if_rough(history, frame, steps_taken, job)
    if asked is not None:
        forecast_start.warn_if_too_far(asked.steps, report)
        return asked.sampled(run, model, inputs, job)
    if steps is not None or inputs is not None:
        forecast_start.warn_if_too_far(steps_taken, report)
    return run


def reduced_starts(model: ReducedModel, states: Sequence[Any], job: Job, *, warns: bool = True) -> np.ndarray:
    """The reduced state of each of the user's states or histories, as columns. None is the first training state.

    With `warns`, there is a warning for a state that lies largely outside the basis.
    """
    distinct = {id(state): state for state in states}
    reduced = {key: _reduced_start(model, state, job, warns) for key, state in distinct.items()}
    return np.column_stack([reduced[id(state)] for state in states])


def _reduced_start(model: ReducedModel, state: Any, job: Job, warns: bool) -> np.ndarray:
    frame = model.frame
    if state is None:
        return model.training.start
    if isinstance(state, Snapshots):
        history = history_for(model.report, frame, record_of(state), None, job)
        history = forecast_start.checked_history(history, frame, job)
        snapshot, start = history.states[:, -1:], _state_after(model, history, job)
    elif model.delay_count:
        raise BigDMDError(
            f"This model has {count_of(model.delay_count, 'delay')}, so one snapshot is not a state to start "
            f"from. Give Snapshots of the last {model.delay_count + 1}, with their inputs, or use forecast."
        )
    else:
        snapshot = state_from(state, model.layout)
        start = frame.encode(snapshot, job)
        if (delays := frame.delays) is not None:  # it remembers nothing, but has an encoder
            no_states, no_inputs = np.zeros((1, 0, len(start))), np.zeros((1, 0, len(delays.gains)))
            start = delays.start(start.T, no_states, no_inputs).T
    if warns:
        forecast_start.warn_if_missed(snapshot, start, frame, model.report, job)
    return start[:, 0]


def _state_after(model: ReducedModel, history: Record, job: Job, first_input: np.ndarray | None = None) -> np.ndarray:
    """The reduced state at the last snapshot of a checked history, as a column.

    `first_input` is the first input of the run that goes on from there, which a model with feedthrough may need.
    """
    if model.feedthrough and model.delay_count:
        history = history_ahead(history, first_input)
    columns = history.states.shape[1]
    return reduced_at(history, [slice(columns - 1, columns)], model.frame, job)


def _runs(
    model: ReducedModel,
    inputs: Sequence[Any],
    starts: np.ndarray,
    steps: Any,
    usual_steps: int,
    frame: Frame,
    job: Job,
    latest: Matrix | None = None,
) -> list[Run]:
    """A run from each column of `starts`, under its entry of `inputs`. It raises if one blows up.

    The runs have `usual_steps` if neither `steps` nor the inputs give a length, and their times are on the clock of
    `frame`. If the `latest` snapshots of a history are given, the runs are blended with them.
    """
    layout = model.layout
    if steps is not None:
        model.require_memory(job, checks.whole("steps", steps, 0), len(inputs))
    inputs = [run_inputs.with_constants_held(each, layout, steps) for each in inputs]
    drives = [run_inputs.read_inputs(each, layout, steps, usual_steps) for each in inputs]
    acting = drives
    if model.feedthrough:
        acting = [
            drive_ahead(run_inputs.all_known_inputs(each, layout, drive.shape[1]), drive.shape[1])
            for each, drive in zip(inputs, drives, strict=True)
        ]
    runs = []
    for index, (drive, path) in enumerate(zip(drives, model.paths(starts, acting, job, inputs), strict=True)):
        runs.append(run := _as_run(model, frame, drive, path, latest, job))
        _check_run(model, "The run" if len(drives) == 1 else f"Run {index}", run, drive, path)
    return runs


def _as_run(model: ReducedModel, frame: Frame, drive: np.ndarray, path: Path, latest: Matrix | None, job: Job) -> Run:
    """A path with the held-out errors that give its intervals, and blended if there are `latest` snapshots."""
    if (tried := model.tried) is None:
        return Run(frame, drive, path, model.hold, model.why_untried)
    if latest is None or tried.blend is None:
        return Run(frame, drive, path, model.hold, tried.errors[0], filled=model.report.filled)
    blended = tried.blend.of_run(frame, path.reduced, latest, job)
    return Run(frame, drive, path, model.hold, tried.errors[latest.shape[1]], blended, model.report.filled)


def _check_run(model: ReducedModel, name: str, run: Run, drive: np.ndarray, path: Path) -> None:
    """Raise if a run blew up, and warn if it left the range of the training data or was held."""
    departure = model.departure(drive, path.reduced)
    if path.failed_at is not None:
        where = f"at step {path.failed_at} of {drive.shape[1]}" + (f" ({departure})" if departure else "")
        raise DivergenceError(f"{name} blew up {where}. {_advice_after_blow_up(model)}", path.failed_at, run)
    if departure:
        warn(f"{name} leaves the range that the model was trained on: {departure}.")
    if run.held.any():
        warn(
            f"{name} was held near the training data at {run.held.sum():,} of its {len(run.held):,} steps, "
            f"first at step {run.held.argmax():,}. There it is bounded, but no prediction; run.held marks them."
        )


def _advice_after_blow_up(model: ReducedModel) -> str:
    if model.hold is not None:
        return "The model is held, so the start or the inputs are too large for floating point. Check their units."
    if is_linear(model.terms):
        radius = spectral_radius(model.operators["A"], model.dt if model.continuous else None)
        advice = (
            f"A mode of this linear model grows {radius:.6g} times in a step. If the system does not, fit with "
            "stable=True; if it does, keep the run short, or give inputs that keep it in check."
        )
    else:
        advice = "Fit with bounded=True, so that no run can, or on data that cover this run."
    if not model.report.candidates:
        advice += " Leaving out lift_tol, lift_rank and ridge lets fit choose the regularisation by simulation."
    return advice
