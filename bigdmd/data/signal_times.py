"""Matching inputs and outputs to the states by time."""

from __future__ import annotations

import numpy as np

from bigdmd.data.time.clock import Clock
from bigdmd.data.time.stamps import Stamps, leeway, usual_step
from bigdmd.data.trajectory import SIGNALS, Signal, Trajectory
from bigdmd.errors import BigDMDError


def match_signals(run: Trajectory) -> None:
    """Cut each signal that has its own stamps to the states' times. States without stamps take the signal's."""
    for role in SIGNALS:
        signal: Signal | None = getattr(run, role)
        if signal is None or signal.stamps is None:
            continue
        count = len(signal.stamps)
        if run.stamps is None and run.step is None and count > 1 and run.snapshots in (count, count + 1):
            run.stamps = signal.stamps if count == run.snapshots else signal.stamps.one_longer()
        span = slice(None) if run.stamps is None else span_at(signal.stamps, run.stamps, role)
        if span is None:
            run.notes.append(incomparable(signal.stamps, role))
        setattr(run, role, Signal(signal.matrix[:, span or slice(None)], signal.names))


def incomparable(stamps: Stamps, role: str) -> str:
    """The warning for a signal whose stamps are of another kind than those of the states."""
    return (
        f"The {role} have times such as {stamps.values[0]}, which do not compare with those of the states, so they are "
        "paired by position. Give both the same kind of time."
    )


def span_at(own: Stamps, wanted: Stamps, role: str) -> slice | None:
    """The columns of a signal with the stamps `own` that are at the `wanted` times. It may lack the last of those.

    None if the two kinds of stamp cannot be compared. Raises if the signal lacks any other time.
    """
    times, offsets = wanted.after(wanted), own.after(wanted)
    if times is None or offsets is None:
        return None
    first = int(np.nan_to_num(np.abs(offsets), nan=np.inf).argmin())
    span = slice(first, first + len(times))
    found = offsets[span]
    apart = np.abs(found - times[: len(found)]) > leeway(times if len(times) > 1 else offsets)
    if not apart.any() and len(found) >= len(times) - 1:
        return span
    steps = usual_step(offsets), usual_step(times)
    if steps[0] and steps[1] and abs(steps[0] / steps[1] - 1) > 0.2:
        raise BigDMDError(
            f"The {role} have a step {steps[0] / steps[1]:.4g} times that of the states. "
            "Resample them to the times of the states."
        )
    lacking = int(apart.argmax()) if apart.any() else len(found)
    raise BigDMDError(
        f"The {role} run from {own.values[0]} to {own.values[-1]}, and have no value at {wanted.values[lacking]}, the "
        f"time of snapshot {lacking}. Cut or resample the states and the {role} to the same times. To pair them by "
        f"position, give the {role} without their times."
    )


def stamp_at(clock: Clock, snapshot: int = 0) -> Stamps:
    """The time of one snapshot."""
    return Stamps(np.array([clock.starting_at(snapshot).start]), clock.name, clock.attrs)
