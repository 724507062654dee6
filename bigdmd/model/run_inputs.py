"""Reading the inputs that a user gives a run, in any of their forms, as an array on the model's steps."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bigdmd import checks
from bigdmd.data.alignment import Comparing
from bigdmd.data.layout import Layout
from bigdmd.data.resampling import inputs_on_steps, snapped
from bigdmd.data.roles.signals import signal_from
from bigdmd.data.signal_times import incomparable, stamp_at
from bigdmd.data.time.clock import Clock, converted, same_step
from bigdmd.data.time.clock_changes import on_a_steady_clock
from bigdmd.data.time.stamps import leeway
from bigdmd.data.time.timing import Segment, Timing
from bigdmd.data.trajectory import Signal, numbered
from bigdmd.errors import BigDMDError, warn
from bigdmd.formats.conventions import as_dates
from bigdmd.formats.in_memory import is_pandas, is_xarray
from bigdmd.linalg.arrays.conversion import as_array, in_memory
from bigdmd.linalg.matrix import Dense, join, pick_rows


class TimedInputs(NamedTuple):
    """Inputs that are not on a model's steps. `places` has the time of each column, in steps since the run's start."""

    values: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, signal: Signal, layout: Layout, start: Clock | None = None, at_start: Any = None) -> TimedInputs:
        """Place inputs with stamps on the steps of a run, which begins at `start` or else at their first stamp.

        `start` is the clock of a forecast. If the inputs begin later than that, the history's own last input,
        `at_start`, goes before them.
        """
        assert signal.stamps is not None
        begins = signal.stamps.values[0] if start is None else start.stamps_at(np.array([start.start]))[0]
        stamps = on_a_steady_clock(signal.stamps, true_at=begins)
        if stamps is not signal.stamps:
            warn(stamps.note)
        own = Timing.of_run(Segment(len(stamps) - 1), stamps)
        times, values = own.times_of(0), _checked(signal.matrix.load(), len(layout.input_names))
        on_start = None if start is None else converted(times, own.clock, start)
        if start is None or on_start is None or (times[0] == 0 and on_start[-1] <= start.start):
            if start is not None:
                warn(_counted_from(start))
            return cls(values, snapped((times - times[0]) / layout.clock.dt_in(own.clock.unit)))
        places = snapped((on_start - start.start) / start.dt)
        if places[-1] < 0 or (places[0] > 0 and at_start is None):
            raise BigDMDError(
                f"The inputs run from {signal.stamps.values[0]} to {signal.stamps.values[-1]}, and have no value at "
                f"{start.describe(start.start)}, where the forecast starts. Give them from that time on."
            )
        return cls(np.hstack([at_start, values]), np.append(0, places)) if places[0] > 0 else cls(values, places)

    def at(self, places: np.ndarray) -> np.ndarray:
        """The inputs at some places, each value being held until the next."""
        return self.values[:, self.places.searchsorted(places, "right") - 1]


def is_off_the_steps(signal: Signal, clock: Clock) -> bool:
    """Whether inputs have stamps that are uneven, or another step than the model's clock."""
    stamps = signal.stamps
    if stamps is None or len(stamps) < 2:
        return False
    return not stamps.is_even or (clock.known and not same_step(clock, stamps.clock()))


def with_constants_held(inputs: Any, layout: Layout, steps: Any) -> Any:
    """Where `steps` is given, one value for an input stands for that value at every snapshot of the run."""
    if steps is None or inputs is None or callable(inputs) or isinstance(inputs, TimedInputs) or not layout.input_names:
        return inputs
    count, samples = len(layout.input_names), checks.whole("steps", steps, 0) + 1
    if is_pandas(inputs) and inputs.ndim == 1 and set(layout.input_names) <= set(inputs.index):  # one row of a table
        inputs = inputs.to_dict()
    if isinstance(inputs, Mapping):
        samples = next((len(each) for each in inputs.values() if np.ndim(each) == 1), samples)
        return {name: np.full(samples, each) if np.ndim(each) == 0 else each for name, each in inputs.items()}
    if isinstance(inputs, numbers.Number | list | tuple | np.ndarray):
        values = np.asarray(as_array(in_memory(inputs), "inputs"))
        if values.size == count and values.shape in {(), (count,), (count, 1)}:
            return np.broadcast_to(values.reshape(count, 1), (count, samples))
    return inputs


def read_inputs(inputs: Any, layout: Layout, steps: int | None, usual_steps: int) -> np.ndarray:
    """The inputs as (ℓ, steps), from an array, anything that has them by name, a function of time, or None.

    None stands for zero. Without `steps`, the run is as long as the inputs or, if they have no length, `usual_steps`.
    """
    count = len(layout.input_names)
    steps = None if steps is None else checks.whole("steps", steps, 0)
    if inputs is None:
        if count and steps is None:
            raise BigDMDError("This model has inputs. Give `inputs`, or `steps` alone to run it with zero input.")
        return np.zeros((count, usual_steps if steps is None else steps))
    if not count:
        raise BigDMDError("This model has no inputs. Leave `inputs` out and give `steps`.")
    if callable(inputs):
        samples = [np.ravel(inputs(k * layout.clock.dt)) for k in range(usual_steps if steps is None else steps)]
        inputs = np.array(samples).T if samples else np.zeros((count, 0))
    elif (signal := labelled_inputs(inputs, layout)) is not None:
        inputs = TimedInputs.of(signal, layout) if is_off_the_steps(signal, layout.clock) else signal.matrix.load()
    if isinstance(inputs, TimedInputs):
        inputs = inputs_on_steps(inputs.values, inputs.places, layout)
    values = _as_rows(inputs, count)
    if steps is not None and steps > values.shape[1]:
        raise BigDMDError(f"steps={steps}, but the inputs cover only {values.shape[1]}. Give more, or fewer steps.")
    return _checked(values[:, :steps], count)


def all_known_inputs(inputs: Any, layout: Layout, steps: int) -> np.ndarray:
    """The inputs of a run of so many `steps`, going on to its last snapshot where they are known there."""
    is_endless = inputs is None or callable(inputs)
    return read_inputs(inputs, layout, steps + 1 if is_endless else None, 0)


def _as_rows(inputs: Any, count: int) -> np.ndarray:
    values = np.atleast_2d(np.asarray(as_array(in_memory(inputs), "inputs")))
    if values.ndim != 2 or len(values) != count:
        remedy = " Transpose it, so that time is last." if values.shape[-1] == count else ""
        raise BigDMDError(f"inputs must have the shape ({count}, steps), not {np.shape(inputs)}.{remedy}")
    return values


def _checked(inputs: np.ndarray, count: int) -> np.ndarray:
    values = _as_rows(inputs, count)
    if not np.isfinite(values).all():
        step, row = np.argwhere(~np.isfinite(values.T))[0]
        raise BigDMDError(f"The inputs hold {values[row, step]} in row {row}, step {step}. Replace it.")
    return values


def labelled_inputs(inputs: Any, layout: Layout, any_times: bool = False) -> Signal | None:
    """Inputs that come with names or times, put in the model's order. None for a plain array or a function.

    Even stamps with another step than the model's are taken for a mistake, unless `any_times` are expected.
    """
    names = layout.input_names
    if not (isinstance(inputs, Mapping | Signal) or is_pandas(inputs) or is_xarray(inputs)):
        return None
    if isinstance(inputs, Mapping):
        inputs = _by_name(inputs, names)
    has_a_row_for_each_step = is_pandas(inputs) and inputs.shape[-1] == len(names) and len(inputs) != len(names)
    signal = signal_from(inputs, "inputs", [len(inputs)] if has_a_row_for_each_step else [], False)
    assert signal is not None
    order = [signal.names.index(name) for name in names] if set(names) <= set(signal.names) else None
    if order is None and len(signal.names) == len(names):
        order = Comparing("the run", "the model").order_by_name(signal.names, names, "inputs")
    own = signal.step
    if signal.stamps is not None:
        own = None if any_times or layout.clock.uneven or not signal.stamps.is_even else signal.stamps.clock()
    if own is not None and own.known and layout.clock.known and not same_step(layout.clock, own):
        raise BigDMDError(f"The inputs have dt = {own}, but the model has dt = {layout.clock}. Resample them.")
    if order is None and len(signal.names) != len(names):
        return signal
    return Signal(signal.matrix if order is None else pick_rows(signal.matrix, order), list(names), signal.stamps)


def _by_name(inputs: Mapping[Any, Any], names: Sequence[str]) -> dict[str, Any]:
    """The model's inputs out of a dict, whose keys are their names or else the default names u0, u1 and so on."""
    keys = names if names[0] in inputs else numbered("u", len(names))
    if any(key not in inputs for key in keys):
        absent = next(name for name in names if name not in inputs)
        raise BigDMDError(f"inputs lacks {absent!r}. The model's inputs are {', '.join(names)}.")
    given = (inputs[key] for key in keys)
    return {
        name: each if is_pandas(each) or is_xarray(each) else np.ravel(in_memory(each))
        for name, each in zip(names, given, strict=True)
    }


def from_the_start_of(signal: Signal, clock: Clock, at_start: np.ndarray | None) -> Signal:
    """The part of some inputs with stamps that begins where a forecast does, at the start of `clock`.

    If they begin one step later, the history's own last input, `at_start`, goes before them. If they count from 0 and
    have no value at the start, they are taken to count from the start, with a warning.
    """
    stamps = signal.stamps
    if stamps is None or not (clock.known or clock.dated):
        return signal
    offsets = stamps.after(stamp_at(clock))
    if offsets is None:
        warn(incomparable(stamps, "inputs"))
        return signal
    first = int(np.abs(offsets).argmin())
    counts_from_zero = stamps.values.dtype.kind in "iufm" and not stamps.values[0]
    if abs(offsets[first]) <= leeway(offsets) and not (counts_from_zero and 0 < first == len(stamps) - 1):
        return Signal(signal.matrix[:, first:], signal.names)
    start, step = as_dates(stamp_at(clock).values, clock.attrs)[0], stamp_at(clock, 1).after(stamp_at(clock))
    if step is not None and abs(offsets[0] - step[0]) <= leeway(np.append(0, step)):
        if at_start is None:
            raise BigDMDError(
                f"The inputs begin one step after the history's last snapshot, at {start}, and the history has no "
                "input there to drive the first step. Give the history its inputs, or begin these one step earlier."
            )
        if len(at_start) == signal.matrix.shape[0]:
            return Signal(join([Dense(at_start), signal.matrix], 1), signal.names)
    if not counts_from_zero:
        raise BigDMDError(
            f"The inputs run from {stamps.values[0]} to {stamps.values[-1]}, and have no value at {start}, where the "
            "forecast starts. Give them from that time on, or from the step after it."
        )
    warn(_counted_from(clock))
    return signal


def _counted_from(clock: Clock) -> str:
    return f"The times of the inputs are taken to count from the start of the forecast, {clock.describe(clock.start)}."
