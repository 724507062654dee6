"""Adding data to a store or a compression: as further trajectories, or as more of the last one."""

from __future__ import annotations

import dataclasses

import numpy as np

from bigdmd.data.parameters import describe_values
from bigdmd.data.record import Record
from bigdmd.data.time.clock import converted
from bigdmd.data.time.timing import Segment, Timing
from bigdmd.errors import BigDMDError, warn

# Two stamps are the same time within this share of a step; or within the second, where stamps are rounded.
_SAME_TIME, _SAME_ROUNDED_TIME = 0.01, 0.5


def appended(earlier: Timing, new: Record, continues: bool) -> tuple[Timing, int]:
    """The timing of the old and new data together, and how many leading new snapshots are repeats to leave out.

    With `continues` the new data go on from the last snapshot, at the times that their stamps give.
    """
    later = new.timing
    if not continues:
        return earlier.followed_by(later), 0
    _check_can_continue(earlier.segments[-1], later.segments[0], new)
    stamps = _stamps_that_follow(earlier, later)
    if stamps is None:
        return _joined_by_position(earlier, later), 0
    end, step = _last_time(earlier), _last_step(earlier, stamps)
    is_rounded = earlier.times is None and later.times is None and bool(earlier.clock.note or later.clock.note)
    leeway = step * (_SAME_ROUNDED_TIME if is_rounded else _SAME_TIME)
    repeated = int(np.sum(stamps <= end + leeway))
    if repeated:
        which = f"{repeated:,} new snapshots are" if repeated > 1 else "new snapshot is"
        warn(f"The first {which} left out, since the trajectory has its snapshots up to {earlier.clock.describe(end)}.")
    both = earlier.followed_by(later)
    is_on_step = earlier.clock.known and (repeated == len(stamps) or abs(stamps[repeated] - end - step) <= leeway)
    times = None
    if both.times is not None or not is_on_step:
        times = np.append(earlier.times_on(earlier.clock), later.times_on(earlier.clock)[repeated:])
    return Timing(earlier.clock, _merged(both.segments, len(earlier.segments), repeated), times), repeated


def goes_by_stamps(earlier: Timing, later: Timing, continues: bool) -> bool:
    """Whether the new data continue a trajectory at times of their own, so that their step may be another."""
    return continues and later.segments[0].start is not None and earlier.segments[-1].start is not None


def _check_can_continue(last: Segment, first: Segment, new: Record) -> None:
    if last.paired or first.paired:
        raise BigDMDError("Only a trajectory can be continued, not a set of (X, Xs) pairs.")
    if last.parameters != first.parameters:
        found, expected = (describe_values(new.layout.parameter_names, each.parameters) for each in (first, last))
        raise BigDMDError(
            f"These data are at {found}, but the last trajectory is at {expected}. Append them without `continues`."
        )
    if (new.layout.input_names and not last.last_input) or (new.layout.output_names and not last.last_output):
        raise BigDMDError(
            "The trajectory cannot be continued: the input or output at its last snapshot was never given. "
            "Append a new trajectory that starts with that snapshot instead; it gives the same pairs."
        )


def _last_time(timing: Timing) -> float:
    end = timing.segments[-1].end
    return float(timing.times_of(-1)[-1]) if end is None else end


def _last_step(earlier: Timing, stamps: np.ndarray) -> float:
    """The size of the steps where the old and the new data meet, or 0 if neither has a step."""
    if earlier.times is None and earlier.clock.known:
        return earlier.clock.dt
    steps = np.append(np.diff(earlier.times_of(-1)[-2:]), np.diff(stamps[:2]))
    return float(steps.min()) if len(steps) else 0.0


def _stamps_that_follow(earlier: Timing, later: Timing) -> np.ndarray | None:
    """The stamps of the first new trajectory on the earlier clock, if they can place it after the old.

    Otherwise None, with a warning if they contradict its following on.
    """
    clock, last = earlier.clock, earlier.segments[-1]
    stamps = converted(later.times_of(0), later.clock, clock)
    if stamps is None or (last.start is None and (len(earlier.segments) > 1 or not clock.known)):
        return None
    start, end = earlier.clock_of(-1).start, _last_time(earlier)
    has_stamps = later.segments[0].start is not None
    repeats_the_last = len(stamps) == 1 and stamps[0] == end
    goes_further = stamps[-1] > end and (stamps[0] > start or not last.steps)
    # Without stamps of their own, the earlier data may have started at any time.
    is_placed = last.start is not None or clock.dated or clock.start or stamps[0] < end + 1.5 * clock.dt
    if has_stamps and is_placed and (goes_further or repeats_the_last):
        return stamps
    steps = (stamps[0] - end) / clock.dt
    if is_placed and clock.known and (has_stamps or later.clock.dated or later.clock.start) and abs(steps - 1) > 0.5:
        warn(
            f"The new data start {steps:.3g} steps after the last snapshot, not 1, but are joined to it. "
            "If they do not go on from it, append them without `continues`."
        )
    return None


def _joined_by_position(earlier: Timing, later: Timing) -> Timing:
    """The timing of both, with the first new snapshot put one step after the last old one."""
    both, count = earlier.followed_by(later), len(earlier.segments)
    segments, times = list(_merged(both.segments, count, 0)), both.times
    if times is not None:
        times, first = times.copy(), both.spans[count]
        times[first] += _last_time(earlier) + earlier.clock.dt - times[first.start]
        end = float(times[first.stop - 1])
    else:
        end = _last_time(earlier) + earlier.clock.dt * later.segments[0].columns
    joined = segments[count - 1]
    segments[count - 1] = joined._replace(end=None if joined.start is None else end)
    return dataclasses.replace(both, segments=tuple(segments), times=times)


def _merged(segments: tuple[Segment, ...], index: int, repeated: int) -> tuple[Segment, ...]:
    """The segments, with the one at `index` added to the one before it, less its first `repeated` snapshots."""
    last, first = segments[index - 1 : index + 1]
    if repeated < first.columns:
        end = None if last.start is None else first.end
        last = first._replace(steps=last.steps + first.columns - repeated, start=last.start, end=end)
    return (*segments[: index - 1], last, *segments[index + 1 :])
