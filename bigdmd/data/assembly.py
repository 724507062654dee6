"""Lining up trajectories as one record."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from bigdmd.data.alignment import aligned_run
from bigdmd.data.flags import note_on_flags
from bigdmd.data.layout import Layout
from bigdmd.data.missing_codes import CodeSearch, first_snapshots, is_in_memory
from bigdmd.data.parameters import names_in_all
from bigdmd.data.record import Record, padded
from bigdmd.data.time.clock import Clock
from bigdmd.data.time.clock_changes import on_a_steady_clock
from bigdmd.data.time.timing import Segment, Timing
from bigdmd.data.trajectory import SIGNALS, Trajectory
from bigdmd.errors import BigDMDError, warn
from bigdmd.linalg.arrays.dask_arrays import DaskField, dense_chunks
from bigdmd.linalg.matrix import Filled, Matrix, join
from bigdmd.linalg.svd import precision_of
from bigdmd.runtime import cluster

_MOST_NOTES = 12


def assemble(runs: Sequence[Trajectory], dt: float | None) -> Record:
    """The runs as one record, with the points that its first snapshot lacks masked."""
    return with_mask_found(line_up(runs, dt), runs[0].maskable_blocks)


def line_up(runs: Sequence[Trajectory], dt: float | None, *, is_part: bool = False) -> Record:
    """Put the runs side by side as one record, and warn of everything that was assumed in reading them.

    No file is read, so no points are masked yet. With `is_part` the run is a piece of a longer one, and its stamps
    are kept as given until the whole can be checked for even steps.
    """
    first = runs[0]
    runs = [
        aligned_run(run, first, f"trajectory {index}", "trajectory 0", f"Trajectory {index}") if index else run
        for index, run in enumerate(runs)
    ]
    if dt is None and not is_part:
        runs = [dataclasses.replace(run, stamps=on_a_steady_clock(run.stamps)) if run.stamps else run for run in runs]
    signals: dict[str, list[Matrix]] = {role: [] for role in SIGNALS}
    timings, names = [], names_in_all(runs)
    for index, run in enumerate(runs):
        steps = run.snapshots // 2 if run.paired else run.snapshots - 1
        given = []
        for role, found in signals.items():
            signal = getattr(run, role)
            matrix = Filled((0, steps), 0) if signal is None else signal.matrix
            _check_length(role, matrix, run, steps, f" in trajectory {index}" if len(runs) > 1 else "")
            found.append(padded(matrix, run.snapshots))
            given.append(matrix.shape[1] > steps)
        values = tuple(run.parameters[name] for name in names)
        segment = Segment(steps, run.paired, last_input=given[0], last_output=given[1], parameters=values)
        timings.append(_timing_of(run, segment, dt, is_part))
    timing = Timing.side_by_side(timings, [_name_of(runs, index) for index in range(len(runs))])
    timing = timing if is_part else timing.settled()
    clock = timing.clock
    inputs_named, outputs_named = (tuple(signal.names) if signal else () for signal in (first.inputs, first.outputs))
    coordinates = {name: each for name, each in first.coordinates.items() if each.dims or name not in names}
    layout = Layout(tuple(first.variables), clock, coordinates, None, inputs_named, outputs_named, first.mesh, names)
    precision = max(precision_of(block.dtype) for run in runs for block in run.blocks)
    _warn_of_guesses(runs, clock, dt)
    inputs, outputs = (join(signals[role], 1) for role in SIGNALS)
    states = join([run.states for run in runs], 1)
    CodeSearch(layout).in_memory(first)
    return Record(states, inputs, outputs, timing.segments, layout, precision, times=timing.times)


def _name_of(runs: Sequence[Trajectory], index: int) -> str:
    origin = runs[index].origin
    return f"trajectory {index}" + (f" ({origin})" if origin and runs[0].origin != runs[-1].origin else "")


def _timing_of(run: Trajectory, segment: Segment, dt: float | None, is_part: bool) -> Timing:
    """A run's timing: from `dt` if that is given, else from its stamps or its own step, else in steps of 1."""
    if run.stamps is None or run.paired:
        return Timing(Clock(dt or run.step or 1.0, name=run.time_name, known=bool(dt or run.step)), (segment,))
    if len(run.stamps) != run.snapshots:
        raise BigDMDError(
            f"{run.stamps.name!r} has {len(run.stamps):,} times, but the states have {run.snapshots:,} snapshots."
        )
    if dt is not None:
        return Timing(run.stamps.clock(dt), (segment,))
    return Timing.of_run(segment, run.stamps, as_given=is_part)


def _warn_of_guesses(runs: Sequence[Trajectory], clock: Clock, dt: float | None) -> None:
    first = runs[0]
    notes = [note_on_flags(first.states)]
    notes += [note for run in runs for note in run.notes]
    notes.append(first.guess)
    notes.append(next((run.stamps.note for run in runs if run.stamps and run.stamps.note), None))
    if not dt:
        notes.append(first.time_note)
    if clock.note and not clock.uneven:
        notes.append(f"dt is {clock}.")
    distinct = list(dict.fromkeys(note for note in notes if note))
    for note in distinct[:_MOST_NOTES]:
        warn(note)


def _check_length(role: str, matrix: Matrix, run: Trajectory, steps: int, where: str) -> None:
    """Raise unless the inputs or outputs have a column for each step. One at the last snapshot is optional."""
    allowed = (steps,) if run.paired else (steps, steps + 1)
    if matrix.shape[1] in allowed:
        return
    have = f"{steps} pairs" if run.paired else f"{steps + 1} snapshots"
    shape = run.variables[0].shape
    fitting = [axis for axis, size in enumerate(shape) if {size, size - 1} & {max(matrix.shape)} and size > 2]
    remedy = "Trim one to fit the other."
    if fitting and run.stamps is None and (matrix.shape[0] not in allowed or max(matrix.shape) > steps + 1):
        remedy = f"Axis {fitting[0]} of the states is about as long: if time runs along it, set time_axis={fitting[0]}."
    elif matrix.shape[0] in allowed:
        remedy = "Transpose it, so that time is last."
    raise BigDMDError(
        f"The {role} have {matrix.shape[1]} time steps{where}, but the states have {have}, "
        f"which takes {' or '.join(map(str, allowed))}. {remedy}"
    )


def with_mask_found(record: Record, blocks: Sequence[Matrix], client: Any = None) -> Record:
    """The record with a mask of the points that are NaN in the first column of `blocks`.

    That they are missing at every other time too is checked later, as the data are read. What is read here is also
    searched for codes that stand for missing values.
    """
    if not any(block.dtype.kind in "fc" for block in blocks):
        return record
    search, tops = CodeSearch(record.layout), itertools.accumulate((block.shape[0] for block in blocks), initial=0)
    masks = [_missing_in_first_column(block, top, search, client) for block, top in zip(blocks, tops, strict=False)]
    if (missing := np.concatenate(masks)).all():  # the snapshot is missing, which says nothing of its points
        return record
    return record.replace(layout=dataclasses.replace(record.layout, missing=missing)) if missing.any() else record


def _missing_in_first_column(block: Matrix, top: int, search: CodeSearch, client: Any) -> np.ndarray:
    """Whether each row of the block is NaN in its first column. The block starts at the row `top` of the states."""
    if isinstance(block, DaskField) and (client := cluster.chosen_client(client)) and block.picklable:
        first = dense_chunks(block.array[(slice(None),) * block.column_axis + (0,)])
        return np.ravel(cluster.compute(np.isnan(first), client))
    masks = []
    for row, values in first_snapshots(block):
        masks.append(np.isnan(values[:, 0]))
        if not is_in_memory(block):  # or `line_up` has searched it
            search.in_states(values, top + row)
    return np.concatenate(masks)
