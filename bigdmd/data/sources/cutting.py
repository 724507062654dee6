"""Cutting trajectories, with their inputs and outputs, to a span and a stride."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from bigdmd.data.assembly import line_up
from bigdmd.data.record import Record
from bigdmd.data.signal_times import match_signals
from bigdmd.data.time.spans import Span, dates_of
from bigdmd.data.time.stamps import Stamps
from bigdmd.data.trajectory import SIGNALS, Excerpt, Signal, Trajectory
from bigdmd.errors import BigDMDError, warn
from bigdmd.linalg.blocks import BLOCK_BYTES, split
from bigdmd.linalg.matrix import Matrix
from bigdmd.linalg.strided import columns_in
from bigdmd.names import abridge
from bigdmd.runtime.folder import Folder
from bigdmd.runtime.scratch import Identity
from bigdmd.store.identity import identify_together


def cut_record(runs: Sequence[Trajectory], span: Span, source: str) -> tuple[list[Trajectory], Record]:
    """The parts of the runs that the span keeps, and the record that they make. `source` is for messages."""
    if span.is_everything:
        for run in runs:
            match_signals(run)
        return list(runs), line_up(runs, span.dt)
    is_timeless = span.dt is None and all(run.stamps is None and run.step is None for run in runs)
    kept = _cut_runs(runs, span, source)
    record = line_up(kept, span.dt and span.dt * span.stride)
    if is_timeless and span.stride == 1:
        clock = dataclasses.replace(record.layout.clock, known=False)
        record = record.replace(layout=dataclasses.replace(record.layout, clock=clock))
    return kept, record


def _cut_runs(runs: Sequence[Trajectory], span: Span, source: str) -> list[Trajectory]:
    """Cut each run to the span. One that has no time in it is left out, with a note."""
    parts = [_cut_run(run, span) for run in runs]
    kept = [part for part in parts if part is not None]
    if not kept:
        raise span.missed(source, [_times_of(run, span) for run in runs])
    if missed := [str(index) for index, part in enumerate(parts) if part is None]:
        kept[0].notes = list(dict.fromkeys([*runs[0].notes, *kept[0].notes]))
        kept[0].notes.append(
            f"Of {len(runs)} trajectories, those with no time in {span} are left out: {abridge(missed)}."
        )
        kept[0].mesh = runs[0].mesh
    return kept


def _times_of(run: Trajectory, span: Span) -> Stamps:
    """The stamps by which a span cuts a run: its own, or else multiples of the step."""
    if run.stamps is not None and run.stamps.values.dtype.kind not in "SU":
        return run.stamps
    if run.stamps is not None and span.dt is None:
        run.stamps.clock()  # says what is wrong with them
    if run.excerpt is None:
        return span.counted(run.snapshots, run.step, run.time_name)
    return span.counted(run.excerpt.total, run.step, run.time_name)[_as_slice(run.excerpt.kept)]


def _as_slice(kept: range) -> slice:
    return slice(kept.start, kept.stop, kept.step)


def _cut_run(run: Trajectory, span: Span) -> Trajectory | None:
    """The run cut to the span and its stride, or None if it has no time in the span."""
    stamps = _times_of(run, span)
    if len(stamps) != run.snapshots:
        return run  # to be refused when it is lined up
    run = dataclasses.replace(run, stamps=stamps, notes=list(run.notes))
    if (excerpt := run.excerpt) is None:
        excerpt = Excerpt(run.snapshots, span.among(stamps))
        if not excerpt.kept:
            return None
        _keep_states(run, excerpt.kept)
    _keep_signals(run, excerpt, unless_fitting=span.as_time and run.excerpt is not None)
    match_signals(run)
    if excerpt.kept.step != span.stride:
        every = Excerpt(run.snapshots, range(0, run.snapshots, span.stride))
        if run.inputs is not None and run.inputs.matrix.shape[1] >= every.kept[-1]:
            run.notes += _notes_on_skipped_inputs(run.inputs, every.kept)
        _keep_states(run, every.kept)
        _keep_signals(run, every)
    return run


def _keep_states(run: Trajectory, kept: range) -> None:
    assert run.stamps is not None
    run.blocks, run.stamps = [columns_in(block, kept) for block in run.blocks], run.stamps[_as_slice(kept)]


def _keep_signals(run: Trajectory, excerpt: Excerpt, *, unless_fitting: bool = False) -> None:
    """Cut the signals that have a column for each snapshot of the whole source to the excerpt.

    One with stamps of its own is matched by those instead. With `unless_fitting`, one that already has the length of
    the excerpt stays as it is.
    """
    for role in SIGNALS:
        signal: Signal | None = getattr(run, role)
        if signal is None or signal.stamps is not None:
            continue
        count, kept = signal.matrix.shape[1], excerpt.kept
        if count in (excerpt.total, excerpt.total - 1) and not (unless_fitting and len(kept) - count in (0, 1)):
            own = range(kept.start, min(kept.stop, count), kept.step)
            setattr(run, role, Signal(columns_in(signal.matrix, own), signal.names))


def _notes_on_skipped_inputs(inputs: Signal, kept: range) -> list[str]:
    """A warning if inputs change between the kept snapshots, where a model takes them to be constant."""
    if len(kept) < 2:
        return []
    acting, changing = inputs.matrix[:, : kept[-1]], np.zeros(len(inputs.names), bool)
    for columns in split(acting, 1, BLOCK_BYTES):
        start = max(columns.start - 1, 0)
        block = acting[:, start : columns.stop].load()
        is_skipped = np.arange(start + 1, columns.stop) % kept.step != 0
        changing |= (block[:, 1:] != block[:, :-1])[:, is_skipped].any(axis=1)
    if not changing.any():
        return []
    names = abridge([name for name, changes in zip(inputs.names, changing, strict=True) if changes])
    return [
        f"Inputs change between the snapshots that stride={kept.step} keeps: {names}. A model sees only their kept "
        "values, so its response to them is wrong unless they change little in that time. Use a smaller stride."
    ]


def cut_stores(folders: list[Folder], records: list[Record], span: Span) -> tuple[list[Folder], list[Record]]:
    """The stores that have a time in the span, and the part of each that it keeps, still on its own clock."""
    kept: dict[int, Record] = {}
    stamps: list[Stamps] = []
    for place, (folder, record) in enumerate(zip(folders, records, strict=True)):
        if any(segment.paired for segment in record.segments):
            raise BigDMDError(f"{folder} holds (X, Xs) pairs, which have no times. Leave span and stride out.")
        runs = [_run_of(record, index) for index in range(len(record.segments))]
        own = [_times_of(run, span) for run in runs]
        stamps += own
        if any(map(span.among, own)):
            _, cut = cut_record(runs, span, str(folder))
            parts = [record.identify, functools.partial(Identity, "", repr(span))]
            kept[place] = cut.replace(
                layout=dataclasses.replace(record.layout, clock=cut.layout.clock),
                precision=record.precision,
                identify=functools.partial(identify_together, parts),
            )
    if not kept:
        raise span.missed(abridge(list(map(str, folders))), stamps)
    if missed := [str(folder) for place, folder in enumerate(folders) if place not in kept]:
        warn(f"Left out, for having no time in {span}: {abridge(missed)}.")
    return [folders[place] for place in kept], list(kept.values())


def _run_of(record: Record, index: int) -> Trajectory:
    """One segment of a record as a trajectory, so that it can be cut like any other."""
    layout, segment, start = record.layout, record.segments[index], int(record.starts[index])

    def own(matrix: Matrix, count: int) -> Matrix:
        return matrix[:, start : start + count]

    run = Trajectory(list(layout.variables), [own(record.states, segment.columns)], time_name=layout.clock.name)
    run.parameters = dict(zip(layout.parameter_names, segment.parameters, strict=True))
    for role, has_last in zip(SIGNALS, (segment.last_input, segment.last_output), strict=True):
        if names := layout.names_of(role):
            setattr(run, role, Signal(own(getattr(record, role), segment.steps + has_last), list(names)))
    if (clock := layout.clock).known or clock.start or clock.dated:
        run.stamps = Stamps(record.timing.times_of(index), clock.name, clock.attrs)
        if clock.stamps:  # only as dates are calendar months known for such
            run.stamps = dataclasses.replace(run.stamps, values=dates_of(run.stamps))
    return run
