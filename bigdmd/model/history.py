"""The reduced state at snapshots of a record, with what a model with delays remembers there."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bigdmd.data.record import Record
from bigdmd.display import count_of
from bigdmd.errors import BigDMDError
from bigdmd.linalg.matrix import Selection, length
from bigdmd.model.frame import Frame
from bigdmd.runtime.job import Job


def reduced_at(record: Record, spans: Sequence[slice], frame: Frame, job: Job) -> np.ndarray:
    """The reduced states at some rising spans of a record's columns, as (rank, columns).

    With delays, each span must have that many snapshots of its own trajectory before it.
    """
    if (delays := frame.delays) is None:
        return frame.encode(Selection(record.states, list(spans)), job)
    reaching = [slice(span.start - delays.count, span.stop) for span in spans]
    encoded = frame.encode_columns(record.states, reaching, job)
    starts = []
    for span, own in zip(reaching, np.split(encoded, np.cumsum(list(map(length, reaching)))[:-1], axis=1), strict=True):
        states, inputs = (
            sliding_window_view(rows, delays.count + 1, axis=1).transpose(1, 2, 0)
            for rows in (own, record.inputs[:, span].load())
        )
        starts.append(delays.start(states[:, -1], states[:, :-1], inputs[:, :-1]))
    return np.vstack(starts).T


def after_delays(record: Record, count: int) -> tuple[Record, np.ndarray]:
    """A record without the first `count` snapshots of each trajectory; and how far each one's columns have moved."""
    if not count:
        return record, np.zeros(len(record.segments), int)
    check_long_enough(record, count, 1)
    clock = record.layout.clock.starting_at(count)
    matrices = {
        name: record.columns_of(getattr(record, name), lambda segment: (count, segment.columns - count))
        for name in ("states", "inputs", "outputs")
    }
    segments = tuple(segment._replace(steps=segment.steps - count) for segment in record.segments)
    later = record.replace(**matrices, segments=segments, layout=dataclasses.replace(record.layout, clock=clock))
    return later, count * np.arange(1, len(segments) + 1)


def too_short_for(record: Record, count: int) -> list[int]:
    """The indices of the trajectories to leave out, since they have no step with `count` snapshots before it.

    If that holds for all, none is left out, so that `check_long_enough` says what is wrong.
    """
    short = [index for index, segment in enumerate(record.segments) if count and segment.steps <= count]
    return short if len(short) < len(record.segments) else []


def about_leaving_out(short: list[int], count: int) -> str:
    """The text of a warning that these trajectories are too short for `count` delays."""
    which = f"Trajectory {short[0]} is" if len(short) == 1 else f"{len(short)} short trajectories are"
    return f"{which} left out: a step with {count_of(count, 'delay')} takes {count + 2} snapshots."


def check_long_enough(record: Record, count: int, steps: int, what: str = "The data") -> None:
    """Refuse a record unless each trajectory has `steps` more after the snapshots that `count` delays take."""
    if any(segment.paired for segment in record.segments):
        raise BigDMDError("Delays need trajectories. Pairs (X, Xs) do not say what came before.")
    shortest = min(segment.steps for segment in record.segments)
    if shortest < count + steps:
        purpose, remedy = (count_of(count, "delay"), "with fewer delays") if count else ("feedthrough", "without it")
        raise BigDMDError(
            f"{what} must have at least {count + steps + 1} snapshots in a trajectory for {purpose}, "
            f"not {shortest + 1}. Give more, or fit {remedy}."
        )
