"""Putting files or arrays together: snapshots into a run, and pieces into as few runs as their times allow."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from bigdmd.data.parameters import by_parameters, describe_values
from bigdmd.data.time.clock import same_step
from bigdmd.data.time.numbering import Numbering, numbering_of, vary_in_numbers
from bigdmd.data.time.stamps import Stamps, concatenated, leeway, usual_step
from bigdmd.data.trajectory import SIGNALS, Signal, Trajectory
from bigdmd.errors import BigDMDError
from bigdmd.linalg.matrix import join
from bigdmd.names import abridge

# Of a snapshot that two files both have, so many rows are compared.
_ROWS_COMPARED = 2**20
# Stamps within this share of the usual step are of one time, however uneven the steps are.
_SAME_TIME = 1e-3


def joined(parts: Sequence[Trajectory]) -> Trajectory:
    """The parts end to end, as one run. They must be aligned already, and their signals matched."""
    first = parts[0]
    if len(parts) == 1:
        return first
    whole = dataclasses.replace(first, blocks=[join([part.states for part in parts], 1)], stamps=None)
    whole.notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    for role in SIGNALS:
        if (signal := getattr(first, role)) is not None:
            setattr(whole, role, Signal(join([getattr(part, role).matrix for part in parts], 1), signal.names))
    if len(stamps := [part.stamps for part in parts if part.stamps is not None]) == len(parts):
        whole.stamps = concatenated(stamps, [part.origin for part in parts])
    return whole


def _starts(parts: Sequence[Trajectory]) -> np.ndarray | None:
    """The first time of each part, counted from that of the first. None unless all have stamps that compare."""
    reference = parts[0].stamps
    if reference is None:
        return None
    starts = [None if part.stamps is None else part.stamps[:1].after(reference) for part in parts]
    return None if any(start is None for start in starts) else np.concatenate(starts)  # type: ignore[arg-type]


def as_one_run(frames: Sequence[Trajectory]) -> Trajectory:
    """Join snapshots into a run, in the order of their own times, or else of the numbers in their names."""
    if len(groups := by_parameters(frames)) > 1:
        first, other = (
            f"{each.origin or 'a snapshot'} is at {describe_values(list(each.parameters), each.parameters.values())}"
            for each, *_ in groups[:2]
        )
        raise BigDMDError(
            f"A parameter varies within a run: {first}, but {other}. If it changes with time, give it as one of the "
            "inputs (--inputs)."
        )
    starts, numbering = _starts(frames), numbering_of([frame.origin for frame in frames])
    timed = [frame for frame in frames if frame.stamps is not None]
    if timed and starts is None and timed[0].stamps.after(timed[0].stamps) is not None:  # type: ignore[union-attr,arg-type]
        odd = next(frame for frame in frames if _starts([timed[0], frame]) is None)
        raise BigDMDError(
            f"{timed[0].origin or 'One snapshot'} gives its time, but {odd.origin or 'another'} gives none of that "
            "kind. Leave that one out, or give all their times."
        )
    order: Sequence[int] = range(len(frames))
    if starts is not None and len(np.unique(starts)) == len(frames):
        order = np.argsort(starts).tolist()
    elif numbering is not None and (numbering.gives_times or numbering.order[::-1] != list(order)):
        order = numbering.order  # a shell lists step10 before step2
    whole = joined([frames[index] for index in order])
    whole.guess, origins = None, [frames[index].origin for index in order]
    if starts is not None and len(frames) > 1 and not np.ptp(starts):
        whole.stamps = None
    if whole.stamps is None and whole.snapshots == len(frames) > 1 and all(origins):
        _take_times_from_names(whole, numbering, origins)
    return whole


def as_run_for_each_value(frames: Sequence[Trajectory]) -> list[Trajectory]:
    """Join snapshots into a run for each value of their parameters.

    A value that only one snapshot has is refused, as a parameter that varies within a run.
    """
    groups = by_parameters(frames)
    return [as_one_run(group) for group in (groups if min(map(len, groups)) > 1 else [frames])]


def _take_times_from_names(whole: Trajectory, numbering: Numbering | None, origins: list[str]) -> None:
    reading = f"Each of {abridge(origins, 3)} is read as one snapshot"
    if numbering is not None and numbering.gives_times and whole.step is None:
        whole.stamps = Stamps(np.sort(numbering.values), "time", origins=origins)
        whole.time_note = f"{reading}, at the time that its name gives. If the names do not give times, set dt (--dt)."
        return
    if numbering is None and vary_in_numbers(origins):
        whole.notes.append(
            f"No one number in the names counts the snapshots, so their order is {abridge(origins, 5)}. If another "
            "number tells parts of the domain, variables or runs apart, give a pattern that leaves only one."
        )
    if numbering is not None and not numbering.is_even:
        steps = np.diff(np.sort(numbering.values))
        place = int(np.abs(steps - np.quantile(steps, 0.5, method="lower")).argmax())
        whole.notes.append(
            f"The numbers in the names jump from {origins[place]} to {origins[place + 1]}. If snapshots are missing "
            "there, the step is uneven and the model wrong: open the parts before and after it apart."
        )
    if whole.step is None:
        whole.time_note = f"{reading}. They give no times, so time is counted in steps. Set the step with dt (--dt)."


def as_few_runs(pieces: Sequence[Trajectory]) -> list[Trajectory]:
    """Join the pieces that have the same parameters and whose times follow on."""
    runs = [run for group in by_parameters(pieces) for run in _joined_by_time(group)]
    return runs if len(runs) < len(pieces) else list(pieces)


def _joined_by_time(pieces: Sequence[Trajectory]) -> list[Trajectory]:
    """Join the pieces whose times follow on. None is joined if two start together, or if one has no times."""
    starts = _starts(pieces)
    if starts is None or len(pieces) == 1 or len(np.unique(starts)) < len(pieces):
        return list(pieces)
    ordered = [pieces[index] for index in np.argsort(starts)]
    steps = (usual_step(_offsets(each, ordered[0])) for each in ordered)
    step = next(filter(None, steps), None) or usual_step(np.sort(starts))
    assert step is not None
    groups, notes = [[ordered[0]]], []
    for piece in ordered[1:]:
        earlier = groups[-1][-1]
        kept, note = _part_to_join(earlier, piece, step)
        if note:
            notes.append(note)
        if kept is None:
            groups.append([piece])
        else:
            groups[-1][-1:] = [kept, piece]
    runs = list(map(joined, groups))
    runs = runs if len(runs) < len(pieces) else list(pieces)
    runs[0].notes += notes[:3]
    if len(notes) > 3:
        runs[0].notes.append(f"There are {len(notes) - 3} more such places.")
    return runs


def _offsets(piece: Trajectory, reference: Trajectory) -> np.ndarray:
    assert piece.stamps is not None and reference.stamps is not None
    return np.asarray(piece.stamps.after(reference.stamps))


def _part_to_join(earlier: Trajectory, later: Trajectory, step: float) -> tuple[Trajectory | None, str]:
    """The part of `earlier` that `later` goes on from, or None if it does not; and a note for the user, or ""."""
    assert earlier.stamps is not None and later.stamps is not None
    own, next_ = _offsets(earlier, earlier), _offsets(later, earlier)
    gap, names = (next_[0] - own[-1]) / step, f"{earlier.origin} and {later.origin}"
    if gap > _SAME_TIME and not _has_one_step(earlier.stamps, later.stamps):
        gap = 1  # whether this is an outage is told later, from all the stamps
    apart = "so they are read as separate trajectories. If they are that, say each='trajectory' (--each)."
    if gap > 1.5 and min(earlier.snapshots, later.snapshots) > 1:
        return (
            None,
            f"There is a gap between {names}, from {earlier.stamps.values[-1]} to {later.stamps.values[0]}, {apart}",
        )
    signals = [signal for role in SIGNALS if (signal := getattr(earlier, role)) is not None]
    if gap > 0.5:
        return (earlier if all(signal.matrix.shape[1] == earlier.snapshots for signal in signals) else None), ""
    place = int(np.abs(own - next_[0]).argmin())
    count = earlier.snapshots - place
    shared = f"{names} share the time {later.stamps.values[0]}"
    if count > 1:
        shared += f" and {count - 1} more"
    if abs(own[place] - next_[0]) <= leeway(own) and count <= later.snapshots and _agree(earlier, place, later):
        return _shortened(earlier, place), f"{shared}, with the same values. They are joined, and it is kept once."
    if later.snapshots == 1:
        raise BigDMDError(f"{shared}, with other values. Leave one of them out.")
    return None, f"{shared}, with other values, {apart}"


def _has_one_step(earlier: Stamps, later: Stamps) -> bool:
    """Whether both have even steps of the same size, which their stamps show finely."""
    stepping = [each for each in (earlier, later) if len(each) > 1]
    if not all(each.is_even and not _are_coarse(each.numbers()) for each in stepping):
        return False
    return len(stepping) < 2 or same_step(earlier.clock(), later.clock())


def _are_coarse(times: np.ndarray) -> bool:
    """Whether rounding makes the steps so unequal that no one of them could show a gap."""
    return bool(np.ptp(np.diff(times)) > leeway(times))


def _agree(earlier: Trajectory, place: int, later: Trajectory) -> bool:
    """Whether snapshot `place` of `earlier` has the values of the first snapshot of `later`."""
    mine = earlier.states[:_ROWS_COMPARED, place : place + 1].load()
    return bool(np.allclose(later.states[:_ROWS_COMPARED, :1].load(), mine, rtol=1e-6, atol=0, equal_nan=True))


def _shortened(run: Trajectory, count: int) -> Trajectory:
    assert run.stamps is not None
    short = dataclasses.replace(run, blocks=[run.states[:, :count]], stamps=run.stamps[:count])
    for role in SIGNALS:
        if (signal := getattr(run, role)) is not None:
            setattr(short, role, Signal(signal.matrix[:, :count], signal.names))
    return short


def runs_of_files(files: Sequence[Sequence[Trajectory]]) -> list[Trajectory]:
    """Join the runs of several files. If each file has equally many, the nth of each may be pieces of one run."""
    everything = list(itertools.chain.from_iterable(files))
    if len(set(map(len, files))) == 1 and len(files[0]) > 1:
        runs = [run for pieces in zip(*files, strict=True) for run in as_few_runs(pieces)]
        return runs if len(runs) < len(everything) else everything
    return as_few_runs(everything)
