"""Simulating a window of time at once, so that memory does not grow with the length of a run."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from bigdmd.data.record import Record
from bigdmd.linalg.blocks import grain
from bigdmd.linalg.matrix import Spans, length, overlaps, regular_cuts, shifted, spans_between, working_dtype
from bigdmd.model.integration import STEP_COST
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.simulation import Path
from bigdmd.model.stepping import may_compile
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB

_LEAST_BYTES, _USUAL_BYTES = 2 * MB, 40 * MB
# What a pass over the data needs beside a window, and the most steps for which that holds its sums.
_PASS_BYTES, _MOST_STEPS = 48 * MB, 2**17
# A step's values are held in the history, the check for a blow-up, the results, and the window before.
_COPIES, _BYTES_OF_ANY_STEP = 5, 256


class Windows:
    """How many steps of a model are held at once, `width`, with the part of a job's memory set aside for them.

    They may be steps of one run, or of several together. `longest` is how many steps the compiled loop would take in a
    row. The compiler is loaded only if `later_bytes` still fit beside it.
    """

    def __init__(self, model: ReducedModel, record: Record, job: Job, longest: int, later_bytes: int = 0) -> None:
        self.model, self.job = model, job
        of_operators = (operator.dtype for operator in model.operators.values())
        self.dtype = working_dtype(record.states.dtype, record.inputs.dtype, *of_operators)
        reading = _PASS_BYTES + max(each.overhead for each in (record.states, record.inputs, record.outputs))
        cost, beside = STEP_COST if model.continuous else 1, max(reading + _LEAST_BYTES, later_bytes)
        self.compile_ = self.dtype.kind == "f" and may_compile(cost * longest, job, beside)

        rows = 1 + len(model.input_names) + model.rank + len(model.output_names)
        step_bytes = _COPIES * rows * self.dtype.itemsize + _BYTES_OF_ANY_STEP
        affordable = max(_LEAST_BYTES, (job.room - reading) // 3) // step_bytes
        # A chunk that is longer than a window is read again for each one.
        wanted = max(_USUAL_BYTES // step_bytes, grain(record.states, 1))
        self.width = int(max(1, min(affordable, wanted, _MOST_STEPS)))
        self.bytes = self.width * step_bytes
        job.room -= self.bytes

    def over(self, steps: int) -> Spans:
        """The spans of the windows that cover so many steps."""
        return spans_between(regular_cuts(steps, self.width))


class OngoingRuns:
    """Runs side by side, of which only the newest states are kept. `failed_at` has the step of each that blew up.

    What counts as a blow-up depends on a run's largest input, so `all_drives` gives each window's inputs beforehand.
    """

    def __init__(self, windows: Windows, starts: np.ndarray, all_drives: Iterable[Sequence[np.ndarray]]) -> None:
        self.windows, self.states, self.steps = windows, starts.astype(working_dtype(windows.dtype, starts.dtype)), 0
        self.failed_at: dict[int, int] = {}
        self.limits = np.zeros(starts.shape[1])
        for drives in all_drives:
            self.limits = np.maximum(self.limits, windows.model.limits(starts, drives))

    def advance(self, drives: Sequence[np.ndarray]) -> dict[int, Path]:
        """The next steps of each run that has not blown up before. Its path starts with the state that it had."""
        going = [run for run in range(len(drives)) if run not in self.failed_at]
        if not going:
            return {}
        windows, driving = self.windows, [drives[run] for run in going]
        found = windows.model.paths(
            self.states[:, going], driving, windows.job, limits=self.limits[going], compile_=windows.compile_
        )
        paths = dict(zip(going, found, strict=True))
        for run, path in paths.items():
            if path.failed_at is None:
                self.states[:, run] = path.reduced[:, -1]
            else:
                self.failed_at[run] = self.steps + path.failed_at
        self.steps += drives[0].shape[1]
        return paths


def portions(spans: Sequence[slice], size: int) -> list[list[tuple[int, slice]]]:
    """The columns of some spans, at most `size` at a time. Each part comes with the index of its span."""
    edges = np.cumsum([0, *map(length, spans)])
    return [
        [(index, shifted(inside, spans[index].start)) for index, inside, _ in overlaps(edges, portion)]
        for portion in spans_between(regular_cuts(int(edges[-1]), max(1, size)))
    ]
