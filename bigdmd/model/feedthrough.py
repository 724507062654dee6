"""For data that answer an input within its own sample. Their model takes each step with the input at its end."""

from __future__ import annotations

import numpy as np

from bigdmd.data.record import Record, padded
from bigdmd.data.time.timing import Segment
from bigdmd.errors import BigDMDError
from bigdmd.linalg.matrix import Dense, Selection, join


def with_inputs_ahead(record: Record) -> Record:
    """The record with each input one column earlier, so that a step has the input at its end.

    A last snapshot whose own input was never given is left out.
    """
    if any(segment.paired for segment in record.segments):
        raise BigDMDError("This model needs the input at the end of each step, which pairs (X, Xs) do not have.")
    counts = [segment.steps + segment.last_input for segment in record.segments]
    spans = [slice(first, first + count) for first, count in zip(record.starts.tolist(), counts, strict=False)]
    inputs = [padded(record.inputs[:, span.start + 1 : span.stop], span.stop - span.start) for span in spans]
    return record.replace(
        states=Selection(record.states, spans),
        inputs=join(inputs, 1),
        outputs=Selection(record.outputs, spans),
        segments=tuple(
            Segment(count - 1, start=own.start, end=own.end) for count, own in zip(counts, record.segments, strict=True)
        ),
    )


def history_ahead(history: Record, first_input: np.ndarray | None) -> Record:
    """A history with each input one column earlier. It keeps its last snapshot.

    If the history has no input at that snapshot, the run's `first_input` is used there.
    """
    last, inputs = history.segments[-1], history.inputs
    if not last.last_input:
        if first_input is None:
            raise BigDMDError(
                "This model needs the input at the history's last snapshot too. Give it, or use forecast."
            )
        inputs = join([inputs[:, :-1], Dense(first_input)], 1)
    return history.replace(inputs=padded(inputs[:, 1:], inputs.shape[1]))


def drive_ahead(inputs: np.ndarray, steps: int) -> np.ndarray:
    """The input at the end of each step, as (ℓ, steps). If the last of those is not given, the one before is held."""
    return np.hstack([inputs[:, 1:], inputs[:, -1:]])[:, :steps]
