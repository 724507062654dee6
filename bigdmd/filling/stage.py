"""The stage before a compression, which turns a record with holes into one without."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from bigdmd.data.flags import with_holes
from bigdmd.data.holes import Facts, describe_filling
from bigdmd.data.record import Record, padded
from bigdmd.data.time.timing import Segment
from bigdmd.errors import BigDMDError
from bigdmd.filling.choosing import ALL_BUT_EXACT, Choice, Sample, choose
from bigdmd.filling.in_time import Timeline
from bigdmd.filling.strips import Strips
from bigdmd.linalg.arrays.absent import describe_absent
from bigdmd.linalg.blocks import Sweep
from bigdmd.linalg.factorisation.householder import norm
from bigdmd.linalg.jobs.running import run_job
from bigdmd.linalg.jobs.sharing import copied_bytes, share
from bigdmd.linalg.matrix import Matrix, join, spans_between, working_dtype
from bigdmd.linalg.stored import lasting, store_along_long_side
from bigdmd.runtime.job import Job

# Counting the holes, drawing the sample, and filling.
MOST_READS = 3
_FOLDER = "filling"
_SAMPLE_VALUES, _SAMPLE_COPIES = 2**21, 16
_FEWEST_LINES, _USUAL_FEWEST_LINES, _MOST_LINES = 32, 256, 2**15
# An error past this share of the fluctuation is worth more than a mention.
_POOR = 0.5
# A compression probes what it leaves out, and must find that well within its tolerance.
_MARGIN = 8


def timeline_of(record: Record) -> Timeline:
    """The record's times in steps. Pairs (X, Xs) have no order, so each of their columns is a trajectory."""
    is_first = np.repeat([segment.paired for segment in record.segments], np.diff(record.starts))
    is_first[record.starts[:-1]] = True
    times = np.arange(len(is_first), dtype=float) if record.times is None else record.times / record.layout.clock.dt
    return Timeline(times, is_first)


class _Done(NamedTuple):
    """A matrix without holes, the rows that it lacks altogether, and the facts for the report if it had any holes."""

    matrix: Matrix
    missing: np.ndarray
    facts: dict[str, Any] | None


@dataclasses.dataclass(frozen=True)
class FillingStage:
    """A filling that is planned but not yet run. A job's second one has a `prefix` for its scratch and its warnings."""

    record: Record
    prefix: str = ""

    def _matrices(self) -> list[Matrix]:
        return [matrix for matrix in (with_holes(self.record.states), self.record.outputs) if matrix.shape[0]]

    def task_bytes(self, job: Job) -> int:
        """The least memory that a task needs. With more, the sample is larger."""
        needs = []
        for strips in map(Strips, self._matrices()):
            needs += [(strips.staged(job) or strips).task_bytes, _sample_bytes(strips, _FEWEST_LINES)]
        return max(needs)

    def scratch_bytes(self, job: Job) -> int:
        """The most scratch space that it needs, which is when every strip has a hole."""
        return sum(
            matrix.shape[0] * matrix.shape[1] * matrix.dtype.itemsize * (1 + bool(Strips(matrix).staged(job)))
            + copied_bytes(matrix, job)
            for matrix in self._matrices()
        )

    def run(self, job: Job) -> Record:
        """The record with its holes filled and its known values unchanged. Points never known are masked."""
        record = self.record.without_mask()
        checked, timeline = record.replace(states=with_holes(record.states)).checked(holes=True), timeline_of(record)
        if record.inputs.shape[0]:  # a missing input is refused before the long work
            Sweep(checked.inputs, job).run("Checking the inputs", _do_nothing)
        variable_ends = np.cumsum([variable.size for variable in record.layout.variables])
        states = self._fill("states", checked.states, timeline, variable_ends, job)
        if states.missing.all():
            raise BigDMDError("Every value of the states is missing (NaN). Check that the right variable was read.")
        outputs = self._fill_outputs(checked, timeline, job)
        layout = dataclasses.replace(record.layout, missing=states.missing if states.missing.any() else None)
        facts = {role: done.facts for role, done in (("states", states), ("outputs", outputs)) if done.facts}
        return record.replace(states=states.matrix, outputs=outputs.matrix, layout=layout, filled=facts)

    @staticmethod
    def reads(facts: Facts | None) -> int:
        """How often the states were read to give these facts."""
        if facts is None:
            return 0
        return MOST_READS if "states" in facts else 1

    def _fill_outputs(self, record: Record, timeline: Timeline, job: Job) -> _Done:
        """Fill the outputs from each other, and only from the columns that were given.

        Their other columns hold zeros that are no measurements.
        """
        if not (count := record.outputs.shape[0]) or not record.steps:
            return _Done(self.record.outputs, np.zeros(count, bool), None)

        def given(segment: Segment) -> int:
            return segment.steps + segment.last_output

        counts = list(map(given, record.segments))
        columns = np.concatenate([start + np.arange(size) for start, size in zip(record.starts, counts, strict=False)])
        matrix = record.columns_of(record.outputs, lambda segment: (0, given(segment)))
        own = Timeline(timeline.times[columns], timeline.is_first[columns])
        done = self._fill("outputs", matrix, own, 1 + np.arange(count), job)
        if done.missing.any():
            name = record.layout.output_names[int(done.missing.argmax())]
            raise BigDMDError(f"The output {name!r} has no value at any time, so it cannot be filled. Leave it out.")
        if done.facts is None:
            return done._replace(matrix=self.record.outputs)
        pieces = zip(spans_between(np.cumsum([0, *counts])), record.segments, strict=True)
        return done._replace(matrix=join([padded(done.matrix[:, span], each.columns) for span, each in pieces], 1))

    def _fill(self, role: str, matrix: Matrix, timeline: Timeline, variable_ends: np.ndarray, job: Job) -> _Done:
        """Count, sample, choose and fill one matrix, unless an earlier run of this job got through that."""
        name = f"{_FOLDER}/{self.prefix}{role}"
        strips = Strips(source := share(matrix, job, f"{name}/source"))
        if strips.staged(job):
            strips = Strips(store_along_long_side(source, job, f"{name}/rechunked"))
        if (note := job.scratch.recall(f"{name}/done")) is None:
            survey = strips.survey(job)
            if not survey.holes.any():
                return _Done(strips.matrix, survey.missing, None)
            sample = strips.sample(survey, _affordable_lines(strips, job), timeline, variable_ends, job)
            has_all_rows = len(sample.values) == np.count_nonzero(~survey.missing)
            with job.all_cores(64 * sample.values.size):
                choice = choose(
                    sample, np.random.default_rng(job.seed), by_columns=strips.wide, has_all_rows=has_all_rows
                )
            count = int(survey.holes.sum())
            portion = count / (int(np.count_nonzero(~survey.missing)) * matrix.shape[1])
            facts = {
                "values": count,
                "share": portion,
                "method": str(choice.filler),
                "error": choice.error,
                "linear_error": choice.linear_error,
                "untested": choice.untested,
                "rounding": _rounding(sample, choice, portion),
            }
            del sample
            runs = strips.write_filled(survey, choice, timeline, job, f"{name}/filled")
            job.scratch.put(f"{name}/missing", survey.missing[None])
            note = {"facts": facts, "runs": runs, "absent": survey.absent_chunks}
            job.scratch.note(f"{name}/done", note)
        for message in _warnings(f"{self.prefix.replace('-', ' ')}{role}", note["facts"], note["absent"]):
            job.warn(message)
        filled = strips.with_filled(note["runs"], job, f"{name}/filled")
        return _Done(filled, job.scratch.get(f"{name}/missing")[0], note["facts"])


def wants_filling(fill: Any, earlier: Facts | None = None) -> bool:
    """Whether to fill: as `fill` says or, if it is None, as was asked for a model's or compression's `earlier` data."""
    if not (fill is None or isinstance(fill, bool | np.bool_)):
        raise BigDMDError(f"fill must be True or False, not {fill!r}.")
    return earlier is not None if fill is None else bool(fill)


def filled_apart(record: Record, resources: dict[str, Any]) -> Record:
    """Fill a record in a job of its own, whose scratch space lasts as long as the result."""
    stage = FillingStage(record)

    def work(job: Job) -> Record:
        job.require(stage.task_bytes(job), "Filling the holes")
        job.reserve_scratch(stage.scratch_bytes(job), stage.task_bytes(job))
        done = stage.run(job)
        return done.replace(**{name: lasting(getattr(done, name), job, name) for name in ("states", "outputs")})

    return run_job(work, record.states, resources)


def drop_filled(job: Job) -> None:
    """Free the filled copy once nothing reads it. A result would otherwise keep it for as long as it lives."""
    job.scratch.drop(_FOLDER)


def _do_nothing(*_: Any) -> None:
    pass


def _sample_bytes(strips: Strips, lines: int) -> int:
    return _SAMPLE_COPIES * min(lines, strips.long) * strips.short * working_dtype(strips.matrix.dtype).itemsize


def _affordable_lines(strips: Strips, job: Job) -> int:
    """How many rows or snapshots the sample may have.

    The count is halved until it fits, so that a small change in free memory does not change the result.
    """
    lines = min(max(_SAMPLE_VALUES // strips.short, _USUAL_FEWEST_LINES), _MOST_LINES)
    while lines >= 2 * _FEWEST_LINES and not job.fits(_sample_bytes(strips, lines)):
        lines //= 2
    job.require_here(_sample_bytes(strips, lines), "Choosing how to fill")
    return lines


def _rounding(sample: Sample, choice: Choice, portion: float) -> float:
    """If the fill is all but exact, a size relative to the data that lies safely above its error; otherwise 0.

    That error has full rank, so a compression would take data of low rank for noisy ones unless it stopped here.
    """
    if choice.error is None or choice.error > ALL_BUT_EXACT:
        return 0.0
    shares = []
    for variable in np.unique(sample.variables):
        values = sample.values[sample.variables == variable]
        holes = np.isnan(values)
        fluctuation = values - np.nansum(values, axis=1, keepdims=True) / np.maximum((~holes).sum(axis=1), 1)[:, None]
        shares.append(norm(fluctuation[~holes]) / (norm(values[~holes]) or 1.0))
    return _MARGIN * choice.error * math.sqrt(portion) * min(shares)


def _warnings(what: str, facts: dict[str, Any], absent_chunks: list[str]) -> list[str]:
    message = f"Holes in the {what} were filled: {describe_filling(facts)}."
    if facts["error"] is not None and facts["untested"]:
        message += (
            f" It may be worse deep in the longest gaps, for {100 * facts['untested']:.2g}% of the holes: no gap so "
            "long could be withheld. Consider splitting the trajectory there."
        )
    elif facts["error"] is not None and facts["error"] > _POOR:
        message += " So the known values say little about the missing ones, unless most of the fluctuation is noise."
    return [describe_absent(absent_chunks, what), message] if absent_chunks else [message]
