"""Snapshots as the rest of the package sees them: matrices with one column for each snapshot."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.data.bad_values import Locator, Masked
from bigdmd.data.edited_stores import adopt_added_columns
from bigdmd.data.holes import Facts, filling_facts
from bigdmd.data.layout import Layout
from bigdmd.data.parameters import describe_ranges
from bigdmd.data.time.timing import Segment, Timing
from bigdmd.formats.meshes import describe_mesh
from bigdmd.linalg.finite import Finite
from bigdmd.linalg.matrix import Elementwise, Filled, Matrix, Selection, join, working_dtype
from bigdmd.names import abridge
from bigdmd.runtime.scratch import Identity
from bigdmd.store.archive import Archive
from bigdmd.store.identity import identify_files, identify_store


@dataclass(frozen=True, eq=False)
class Record:
    """The states, inputs and outputs of all the trajectories, side by side, with a segment for each trajectory.

    Absent inputs or outputs have no rows. `precision` is the relative size of the data's rounding. `identify` gives a
    fingerprint of data that a later process can open again, so that a job can resume. `times` has the stamp of each
    column if the steps are uneven; a fit then resamples, and most of the package sees only the result. `filled` is None
    unless a filling of holes was asked for.
    """

    states: Matrix
    inputs: Matrix
    outputs: Matrix
    segments: tuple[Segment, ...]
    layout: Layout
    precision: float
    identify: Callable[[], Identity | None] | None = None
    store_id: str | None = None
    times: np.ndarray | None = None
    filled: Facts | None = None

    def replace(self, **changes: Any) -> Record:
        return dataclasses.replace(self, **changes)

    @functools.cached_property
    def timing(self) -> Timing:
        return Timing(self.layout.clock, self.segments, self.times)

    def with_timing(self, timing: Timing) -> Record:
        layout = dataclasses.replace(self.layout, clock=timing.clock)
        return self.replace(layout=layout, segments=timing.segments, times=timing.times)

    @property
    def steps(self) -> int:
        return sum(segment.steps for segment in self.segments)

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """The first column of each segment, and the end of the last."""
        return np.cumsum([0, *(segment.columns for segment in self.segments)])

    @property
    def parameters(self) -> np.ndarray:
        """The parameter values, with a row for each segment."""
        return np.array([segment.parameters for segment in self.segments], float)

    def by_value(self) -> dict[tuple[float, ...], list[int]]:
        """For each distinct value of the parameters, the indices of the segments that have it."""
        found: dict[tuple[float, ...], list[int]] = {}
        for index, segment in enumerate(self.segments):
            found.setdefault(segment.parameters, []).append(index)
        return found

    def of_segments(self, indices: Sequence[int]) -> Record:
        """The record of only these segments. The indices must rise."""
        spans = [self.timing.spans[index] for index in indices]
        matrices = {name: Selection(getattr(self, name), spans) for name in ("states", "inputs", "outputs")}
        times = None if self.times is None else np.concatenate([self.times[span] for span in spans])
        segments = tuple(self.segments[index] for index in indices)
        return self.replace(**matrices, segments=segments, times=times, identify=None, store_id=None)

    def columns_of(self, matrix: Matrix, spans_of: Callable[[Segment], tuple[int, int]]) -> Matrix:
        """Some columns from each segment of a matrix that lines up with the states.

        `spans_of` gives a segment's offset and count.
        """
        spans = []
        for start, segment in zip(self.starts.tolist(), self.segments, strict=False):
            offset, count = spans_of(segment)
            spans.append(slice(start + offset, start + offset + count))
        return matrix[:, spans[0]] if len(spans) == 1 else Selection(matrix, spans)

    def before(self, matrix: Matrix) -> Matrix:
        """The columns at which a step starts, which make up X."""
        return self.columns_of(matrix, lambda segment: (0, segment.steps))

    def after(self, matrix: Matrix) -> Matrix:
        """The columns at which a step ends, which make up Xs."""
        return self.columns_of(matrix, lambda segment: (segment.shift, segment.steps))

    def without_mask(self) -> Record:
        """The record with no masked points. If it has holes, its first snapshot says nothing of the others."""
        return self.replace(layout=dataclasses.replace(self.layout, missing=None))

    def checked(self, *, keep_gaps: bool = False, holes: bool = False) -> Record:
        """The same data, refusing NaN as they are read. Masked points read as zero unless `keep_gaps`.

        With `holes`, any NaN in the states and outputs passes. Inputs and outputs read in double precision.
        """
        where = Locator(self.layout, self.segments, self.starts)
        states = self.states
        if self.layout.missing is None or holes:
            states = Finite(states, functools.partial(where.non_finite, "states"), holes=holes)
        else:
            states = Masked(states, self.layout.missing, where, np.nan if keep_gaps else 0)
        inputs, outputs = (
            Finite(matrix, functools.partial(where.non_finite, name), holes=holes and name == "outputs")
            for name, matrix in (("inputs", self.inputs), ("outputs", self.outputs))
        )
        return self.replace(states=states, inputs=inputs, outputs=outputs).with_signals_widened()

    def with_signals_widened(self) -> Record:
        """The same data with inputs and outputs in double precision. Counts and flags would wrap round in sums."""
        inputs, outputs = (
            matrix if matrix.dtype == working_dtype(matrix.dtype) else Elementwise(np.asarray, matrix)
            for matrix in (self.inputs, self.outputs)
        )
        return self.replace(inputs=inputs, outputs=outputs)

    def describe(self) -> dict[str, str]:
        count, layout = len(self.segments), self.layout
        snapshots = f"{self.states.shape[1]:,}" + (f" in {count:,} trajectories" if count > 1 else "")
        if any(segment.paired for segment in self.segments):
            snapshots = f"{self.steps:,} pairs"
        named = {
            role: f"{len(names)} ({abridge(names)})" if names else "none"
            for role, names in (("inputs", layout.input_names), ("outputs", layout.output_names))
        }
        mesh = {} if layout.mesh is None else {"mesh": describe_mesh(layout.mesh)}
        named |= filling_facts(self.filled)
        if layout.parameter_names:
            ranges = describe_ranges(layout.parameter_names, self.parameters)
            named["parameters"] = ranges + (f", at {len(self.by_value()):,} values" if count > 1 else "")
        return {"states": layout.describe(), **mesh, "snapshots": snapshots, **named, "dt": str(layout.clock)}

    @classmethod
    def load(cls, archive: Archive, states: str = "states") -> Record:
        names = [name for name in (states, "inputs", "outputs") if name in archive or name == states]
        archive.describe(names)
        if states == "states":
            adopt_added_columns(archive)
        matrix = archive.matrix(states)
        inputs, outputs = (
            archive.matrix(name) if name in archive else Filled((0, matrix.shape[1]), 0)
            for name in ("inputs", "outputs")
        )
        saved = archive.metadata["segments"]
        segments = tuple(Segment(**each | {"parameters": tuple(each.get("parameters", ()))}) for each in saved)
        if sum(segment.columns for segment in segments) != matrix.shape[1]:
            raise KeyError("segments")
        identify, identity = functools.partial(identify_store, archive.folder, archive.metadata), archive.metadata["id"]
        if any(map(archive.is_foreign, names)):  # its chunks have no checksums, and it is not the original
            identify, identity = functools.partial(identify_files, [archive.folder], ""), None
        precision, layout = archive.metadata["precision"], Layout.load(archive)
        times = archive.array("times")[0] if layout.clock.uneven else None
        return cls(matrix, inputs, outputs, segments, layout, precision, identify, identity, times)


def padded(matrix: Matrix, columns: int) -> Matrix:
    """The matrix with columns of zeros added at the right, up to this many in all."""
    return join([matrix, Filled((matrix.shape[0], columns - matrix.shape[1]), 0, matrix.dtype)], 1)
