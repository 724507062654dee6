"""Runs from a file or a case that lists the steps of its own series, with their times."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from bigdmd.data.alignment import aligned_run
from bigdmd.data.roles.joining import as_few_runs
from bigdmd.data.sources.frames import (
    FileSeries,
    advising_on_end_steps,
    run_of_frames,
)
from bigdmd.data.time.spans import Span
from bigdmd.data.time.stamps import Stamps
from bigdmd.data.trajectory import Excerpt, Roles, Trajectory
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Step
from bigdmd.names import abridge
from bigdmd.runtime.job import Job

# The first step of a list is a lone start if the next comes so many times later than any other does.
_LONE_START = 3


def runs_of_lists(lists: list[Catalogue], roles: Roles, job: Job) -> tuple[list[Trajectory], list[str]]:
    """The runs of catalogues that list their steps, as an OpenFOAM case or a .pvd does, and the files they read."""
    if roles.time_axis is not None or roles.trajectory_axis is not None:
        raise BigDMDError(f"{lists[0].path} lists its own steps. Leave time_axis and trajectory_axis out.")
    if roles.time is not None:
        raise BigDMDError(f"{lists[0].path} has its own times. Leave time out; to choose some, give span= (--span).")
    within, sources = dataclasses.replace(roles, each=None, single=True), []
    runs: list[Trajectory] = []
    # Lists may be joined below, and a stride then counts through all of them.
    span = roles.span if len(lists) == 1 else dataclasses.replace(roles.span, stride=1)
    listed = [_listed_steps(catalogue, span) for catalogue in lists]
    if not any(span.among(stamps) for _, stamps, _ in listed):
        raise span.missed(abridge([each.path for each in lists]), [_times_of(each.steps, span) for each in lists])
    missed = []
    for catalogue, (all_steps, stamps, notes) in zip(lists, listed, strict=True):
        if not (kept := span.among(stamps)[:: span.stride]):
            missed.append(catalogue.path)
            continue
        steps = [all_steps[index] for index in kept]
        if catalogue.narrowed is not None:
            narrowed = catalogue.narrowed(steps)
            steps = narrowed.steps
            notes += narrowed.notes if roles.states is None else []
        with advising_on_end_steps(steps[0], steps):
            opened = [steps[0].read()]
        run, own = run_of_frames(FileSeries.of(steps[0], opened[0], within), steps, opened, job)
        run.notes[:0], run.origin = [*notes, *catalogue.notes], catalogue.path
        run.excerpt = Excerpt(len(all_steps), kept)
        runs.append(aligned_run(run, runs[0], catalogue.path, runs[0].origin, catalogue.path) if runs else run)
        sources += [*own, *(file for step in steps for file in step.files)]
    may_join = roles.each != "trajectory" and not roles.apart
    if may_join and len(runs) > 1 and len(joined := as_few_runs(runs)) < len(runs):
        runs = [dataclasses.replace(run, excerpt=Excerpt(run.snapshots, range(run.snapshots))) for run in joined]
    if missed:
        runs[0].notes.append(f"Left out, for having no time in {span}: {abridge(missed)}.")
    return runs, sources


def _times_of(steps: Sequence[Step], span: Span) -> Stamps:
    if any(step.time is None for step in steps):
        return span.counted(len(steps))
    return Stamps(np.array([step.time for step in steps], float), "time")


def _listed_steps(catalogue: Catalogue, span: Span) -> tuple[list[Step], Stamps, list[str]]:
    """The steps of a list, their times, and notes on any time in the span that is left out.

    A first step that lies long before the others is dropped.
    """
    steps, stamps, skipped = catalogue.steps, _times_of(catalogue.steps, span), dict(catalogue.skipped)
    if _starts_alone(stamps):
        skipped[stamps.values[0]] = f"the others only start at {stamps.values[1]:.10g}"
        steps, stamps = steps[1:], stamps[1:]
    by_reason: dict[str, list[str]] = {}
    for time, reason in sorted(skipped.items()):
        if span.among(Stamps(np.array([time]), "time")):
            by_reason.setdefault(reason, []).append(f"{time:.10g}")
    notes = [
        f"The time {times[0]} is left out, since {reason}."
        if len(times) == 1
        else f"The times {abridge(times)} are left out, since {reason}."
        for reason, times in by_reason.items()
    ]
    return steps, stamps, notes


def _starts_alone(stamps: Stamps) -> bool:
    """Whether the first time lies long before the rest, as a solver's initial condition often does."""
    if len(stamps) <= 3 or stamps.is_even:
        return False
    first, *others = np.diff(stamps.values)
    return bool(first > (others[0] if stamps[1:].is_even else _LONE_START * max(others)))
