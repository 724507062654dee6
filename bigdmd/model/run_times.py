"""A run at times that the user asks for, which need not be on the model's steps."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.data.layout import Layout
from bigdmd.data.resampling import NOTABLE, POINTS, Grid, best_polynomials, inputs_on, run_as_record, snapped
from bigdmd.data.time.clock import Clock, converted
from bigdmd.data.time.stamps import stamps_from
from bigdmd.errors import BigDMDError, DivergenceError, warn
from bigdmd.linalg.matrix import Dense
from bigdmd.model import run_inputs, simulation
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.results import Run, at_times
from bigdmd.model.run_inputs import TimedInputs
from bigdmd.model.stepping import evaluate
from bigdmd.runtime.job import Job


@dataclass(frozen=True)
class RunTimes:
    """The times at which a user wants a run. `times` are on its clock, and `places` in steps since its start."""

    times: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, given: Any, steps: Any, clock: Clock) -> RunTimes:
        if steps is not None:
            raise BigDMDError("Give steps or times, not both: the last time says how long the run is.")
        times = _on_clock(given, clock)
        if not np.isfinite(times).all() or (np.diff(times) <= 0).any():
            raise BigDMDError("times must rise, and have no NaN. Sort them, and give each once.")
        places = (times - clock.start) / clock.dt
        if clock.stamps and places[0] >= 0:  # calendar months differ in length
            months = clock.times(math.ceil(places[-1]) + 3)
            places = np.interp(times, months, np.arange(len(months)))
        places = snapped(places)
        if places[0] < 0:
            raise BigDMDError(
                f"times begin at {clock.describe(times[0])}, but the run starts at {clock.describe(clock.start)}: at "
                "the first training snapshot or, in a forecast, at the history's last. Give times from then on."
            )
        return cls(times, places)

    @property
    def steps(self) -> int:
        """How many steps it takes to reach the last time."""
        return math.ceil(self.places[-1])

    def drive(self, inputs: Any, layout: Layout) -> tuple[Any, int]:
        """The inputs in a form that a run takes, and the number of steps to run.

        A very short run gets more steps than the times need, so that it can be interpolated. If the first time is the
        start, an array with a value for each time is taken to hold the inputs at those times.
        """
        enough = max(self.steps, POINTS[-1])
        if inputs is None or callable(inputs) or not layout.input_names:
            return inputs, enough
        inputs = self.with_constants_held(inputs, layout)
        if (signal := run_inputs.labelled_inputs(inputs, layout, True)) is not None and signal.stamps is not None:
            inputs = TimedInputs.of(signal, layout)
        if not isinstance(inputs, TimedInputs):
            inputs = run_inputs.read_inputs(inputs, layout, None, 0)
            count = inputs.shape[1]
            has_one_for_each_time = count > 0 and count in (len(self.places), len(self.places) - 1)
            if self.places[0] > 0 or not has_one_for_each_time:
                return inputs, min(enough, max(count, self.steps))
            inputs = TimedInputs(inputs, self.places[:count])
        return self._reaching_the_end(inputs), max(1, self.steps)

    def with_constants_held(self, inputs: Any, layout: Layout) -> Any:
        """The inputs with each constant repeated on the steps, so often that it is not taken for one at each time."""
        return run_inputs.with_constants_held(inputs, layout, max(self.steps, POINTS[-1], len(self.places)))

    def _reaching_the_end(self, inputs: TimedInputs) -> TimedInputs:
        """The inputs with the last one held until the last time.

        It may be held for one more step at most: of the model, of the inputs or of the times, whichever is longest.
        """
        last, end = inputs.places[-1], self.places[-1]
        if last >= end:
            return inputs
        if end - last > max([1.0, *np.diff(inputs.places[-2:]), *np.diff(self.places[-2:])]) * (1 + 1e-9):
            raise BigDMDError(f"The inputs end {end - last:.3g} steps before the last of the times. Give more of them.")
        return TimedInputs(np.hstack([inputs.values, inputs.values[:, -1:]]), np.append(inputs.places, end))

    def sampled(self, run: Run, model: ReducedModel, inputs: Any, job: Job) -> Run:
        """Take a run that was made on the model's steps, under these `inputs`, to the times."""
        drive = np.zeros((0, run.reduced.shape[1])) if run.inputs is None else self._with_last(run, inputs, model)
        newest = model.frame.newest(run.reduced)
        grid = Grid.between(run_as_record(newest, drive, model.layout), self.places)
        acting, jumps = inputs_on(grid, job)
        if isinstance(inputs, TimedInputs):  # the run has only their mean over each step
            as_given = run_as_record(inputs.values[:0], inputs.values, model.layout, inputs.places)
            acting = inputs_on(Grid.between(as_given, self.places), job)[0]
        polynomials, error = best_polynomials(grid, Dense(newest), jumps, job)

        def interpolated(by_step: np.ndarray) -> np.ndarray:
            return grid.interpolated(Dense(by_step), polynomials).load()

        if model.continuous:
            reduced, drive_at_times = self._integrated(run, model, inputs, drive, job)
        else:
            reduced, drive_at_times = interpolated(run.reduced), acting.load()
            if error > NOTABLE:
                size = f"of up to {error:.1%} of its fluctuation" if error < math.inf else "that so few cannot show"
                warn(f"Between its steps the run is interpolated, with an error {size}.")
        for_outputs = drive_at_times
        if model.feedthrough:
            for_outputs = drive[:, np.minimum(self.places.astype(int) + 1, drive.shape[1] - 1)]
        held = reduced if model.hold is None else model.hold.held(reduced.T).T
        outputs = evaluate(*model.polynomial(), for_outputs, held)[model.rank :]
        return at_times(run, self.times, self.places, drive_at_times, simulation.Path(reduced, outputs), interpolated)

    def _with_last(self, run: Run, inputs: Any, model: ReducedModel) -> np.ndarray:
        """The run's inputs and one more, at its last snapshot. If that is not given, the one before is held."""
        assert run.inputs is not None
        count = run.reduced.shape[1]
        known = run_inputs.all_known_inputs(inputs, model.layout, count - 1)
        return np.hstack([known, known[:, -1:]])[:, :count]

    def _integrated(
        self, run: Run, model: ReducedModel, inputs: Any, drive: np.ndarray, job: Job
    ) -> tuple[np.ndarray, ...]:
        """A continuous model's states and inputs at the times, integrated to each and not interpolated."""
        timed = inputs if isinstance(inputs, TimedInputs) else TimedInputs(drive, np.arange(drive.shape[1]))
        knots = np.union1d([0, *self.places], timed.places[(timed.places > 0) & (timed.places < self.places[-1])])
        signal, values = inputs if callable(inputs) else None, timed.at(knots)
        if signal is not None:
            values = np.array([np.ravel(signal(knot * model.dt)) for knot in knots]).T
        start, limit = run.reduced[:, 0], model.limits(run.reduced[:, :1], [drive])[0]
        path = model.integrator(0 if signal else len(knots), job).run(start, values[:, :-1], limit, signal, knots)
        if path.failed_at is not None:
            step = math.ceil(knots[path.failed_at])
            raise DivergenceError(
                f"The run blew up at step {step}. Fit with bounded=True, or keep it short.", step, run
            )
        chosen = knots.searchsorted(self.places)
        return path.reduced[:, chosen], values[:, chosen]


def _on_clock(given: Any, clock: Clock) -> np.ndarray:
    """The user's times as numbers on a clock. Numbers stay, durations count from its start, dates are converted."""
    stamps = stamps_from(given)
    own, times = stamps[:1].clock(), stamps.numbers()
    if stamps.values.dtype.kind == "m":
        return clock.start + times * own.dt_in(clock.unit) / own.dt
    if not own.dated:
        return times
    if (moved := converted(times, own, clock)) is None:
        raise BigDMDError("times holds dates, but the data had none of that calendar. Give numbers, as run.times has.")
    return moved
