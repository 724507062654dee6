"""The folds of a fit: which steps each holds out, which a model that is scored on it may use, and its trial."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bigdmd.data.record import Record
from bigdmd.display import count_of
from bigdmd.errors import BigDMDError
from bigdmd.fitting.lifting import Block
from bigdmd.linalg.blocks import even_cuts
from bigdmd.linalg.matrix import Spans, length, spans_between
from bigdmd.linalg.spacing import widening_steps
from bigdmd.selection import tuning


class Piece(NamedTuple):
    """Consecutive steps within one trajectory, or one set of pairs.

    The first starts from the record's snapshot at `column`, and ends at the one `shift` columns later.
    """

    steps: slice
    column: int
    shift: int
    paired: bool


def pieces(record: Record, span: slice, lead: int, feedthrough: bool) -> Iterator[Piece]:
    """The steps of a span that have `lead` others before them and, for `feedthrough`, an input at their end."""
    first = 0
    for column, segment in zip(record.starts.tolist(), record.segments, strict=False):
        usable = segment.steps - (feedthrough and not segment.last_input)
        start, stop = max(span.start, first + lead), min(span.stop, first + usable)
        if stop > start:
            yield Piece(slice(start, stop), column + start - first, segment.shift, segment.paired)
        first += segment.steps


def _without_scraps(edges: np.ndarray) -> np.ndarray:
    """The folds' edges, with very short folds joined to a neighbour, since the shortest limits the horizons."""
    kept, least = [edges[0]], edges[-1] / tuning.FOLDS**2
    for edge in edges[1:-1]:
        if min(edge - kept[-1], edges[-1] - edge) >= least:
            kept.append(edge)
    return np.unique([*kept, edges[-1]])


def _even_groups(scored: Spans, *, keep_whole: bool = True) -> tuple[Spans, bool]:
    """A span for each fold, with about as many of the `scored` steps. And whether none of those spans had to be cut."""
    ends = np.cumsum([0, *map(length, scored)])
    even = np.linspace(0, ends[-1], tuning.FOLDS + 1).round().astype(int)
    whole = _without_scraps(ends[np.abs(ends[:, None] - even).argmin(axis=0)])
    least_to_fit = ends[-1] - np.diff(whole).max(initial=0)
    is_whole = bool(keep_whole and len(whole) > 2 and least_to_fit >= ends[-1] / tuning.FOLDS)

    def step_at(count: int) -> int:
        """From a count of scored steps to one of all steps."""
        index = int(ends.searchsorted(count, "right")) - 1
        return int(scored[index].start + count - ends[index])

    groups = spans_between(whole if is_whole else np.unique(even))
    return [slice(step_at(group.start), step_at(group.stop - 1) + 1) for group in groups], is_whole


class Folds:
    """Splits the steps into groups of whole trajectories if there are several, else into spans of time.

    Only steps that have `lead` others before them are scored and, with `feedthrough`, an input at their end. So
    models with and without delays meet the same data. With `validation`, that is the one fold, and its name is None.
    Given the spans of the `moving` steps, the folds share only those, and the rest between them is never held out.
    """

    def __init__(
        self,
        record: Record,
        validation: Record | None,
        lead: int = 0,
        feedthrough: bool = False,
        moving: Spans | None = None,
    ) -> None:
        self.record, self.validation, self.lead, self.feedthrough = record, validation, lead, feedthrough
        self.everything = slice(0, record.steps)
        scored = [steps for span in moving or [self.everything] for steps in self.usable(lead, feedthrough, span)]
        self.possible = validation is not None or sum(map(length, scored)) >= 2 * tuning.FOLDS
        spans, is_whole = _even_groups(scored if validation is None else [])
        if moving is None:  # each fold also holds out the steps that lead up to it
            spans = spans_between([0, *(span.stop for span in spans[:-1]), record.steps])
        self.spans: list[Spans] = [[span] for span in spans]
        self.set_aside: Spans = []  # steps that no fold scores, and that only the final model is fitted on
        self.names: list[int | None] = list(range(len(self.spans))) if validation is None else [None]
        self.in_time = validation is None and not is_whole
        kind = "groups of trajectories" if is_whole else "stretches of time"
        if moving is not None:
            kind = "stretches of time in which the states move"
        if any(segment.paired for segment in record.segments):
            kind = "groups of pairs (one step ahead)"
        self.description = "the validation data" if validation else f"{len(self.spans)} {kind}, each held out in turn"

    def with_lead(self, lead: int) -> Folds:
        """The same folds, for models with more delays than were foreseen."""
        folds = copy.copy(self)
        folds.lead = lead
        return folds

    def interleaved(self) -> Folds:
        """Folds that each have a part of every one of these, as is needed if each of these tests another input."""
        scored = ([piece.steps for piece in self.scored(fold)[1]] for fold in self.names)
        parts = [_even_groups(spans, keep_whole=False)[0] for spans in scored]
        folds = copy.copy(self)
        folds.spans = [[own[fold] for own in parts if fold < len(own)] for fold in range(max(map(len, parts)))]
        folds.names, folds.in_time = list(range(len(folds.spans))), False
        folds.description = f"{len(folds.spans)} sets of stretches from all along the data, each held out in turn"
        return folds

    def by_phase(self, period: int) -> Folds:
        """Folds that each have the same part of every period, so that no model meets a repeat of what it is scored on.

        Periods past the first few dozen would only cost time, and are set aside.
        """
        steps, unscored = self.record.steps, self.lead if len(self.record.segments) > 1 else 0
        phases = spans_between([0, *(unscored + even_cuts(period - unscored, tuning.FOLDS)[1:])])
        end = min(steps, tuning.FOLDS * tuning.STARTS * period)
        folds = copy.copy(self)
        folds.spans = [
            [slice(start, min(start + length(phase), end)) for start in range(phase.start, end, period)]
            for phase in phases
        ]
        folds.set_aside = [slice(end, steps)] if end < steps else []
        folds.names, folds.in_time = list(range(len(phases))), False
        folds.description = f"{len(phases)} parts of the {period:,} steps that the test repeats, each held out in turn"
        return folds

    def parts(self) -> list[Spans]:
        """All the steps: those of each fold in turn, and then any that are never held out."""
        never = self._outside(sorted(itertools.chain(*self.spans), key=lambda span: span.start))
        return [*self.spans, never] if never else self.spans

    def _outside(self, spans: Spans) -> Spans:
        """The steps that are in none of these rising spans, which may overlap."""
        starts, stops = [0, *(span.stop for span in spans)], [*(span.start for span in spans), self.record.steps]
        return [slice(start, stop) for start, stop in zip(starts, stops, strict=True) if start < stop]

    @property
    def has_steps_never_held_out(self) -> bool:
        return len(self.parts()) > len(self.names) and self.validation is None

    def scored(self, fold: int | None) -> tuple[Record, list[Piece]]:
        """The record that has a fold's steps, and those steps."""
        record = self.validation or self.record
        spans = [slice(0, record.steps)] if fold is None else self.spans[fold]
        return record, [piece for span in spans for piece in pieces(record, span, self.lead, self.feedthrough)]

    def usable(self, delays: int, feedthrough: bool, span: slice | None = None) -> Spans:
        """The steps on which a model with so many delays can be fitted."""
        return [piece.steps for piece in pieces(self.record, span or self.everything, delays, feedthrough)]

    def _touching(self, fold: int, delays: int) -> Spans:
        """The steps that touch a fold: its own, and later ones that start from or remember its snapshots."""
        segments, touching = self.record.segments, []
        ends = np.cumsum([0, *(segment.steps for segment in segments)])
        for span in self.spans[fold]:
            index = int(ends.searchsorted(span.stop, "right")) - 1
            is_an_end = span.stop == ends[index] or segments[index].paired
            touching.append(span if is_an_end else slice(span.start, int(min(span.stop + delays + 1, ends[index + 1]))))
        return touching + self.set_aside

    def blocks(self, delays: int, feedthrough: bool) -> list[Block]:
        """All the usable steps, in blocks, so that a model can leave out each that touches a fold's snapshots."""
        if self.validation is not None:
            return [Block(self.usable(delays, feedthrough))]
        touching = [(fold, span) for fold in range(len(self.spans)) for span in self._touching(fold, delays)]
        edges = {0, self.record.steps, *(edge for _, span in touching for edge in (span.start, span.stop))}
        by_folds: dict[frozenset[int], Spans] = {}
        for span in spans_between(sorted(edges)):
            touched = frozenset(fold for fold, own in touching if own.start <= span.start < own.stop)
            by_folds.setdefault(touched, []).extend(self.usable(delays, feedthrough, span))
        return [Block(spans, touched) for touched, spans in by_folds.items() if spans]

    def training(self, without: int | None) -> list[Piece]:
        """The steps of runs on the training data, which touch no snapshot of the fold `without`."""
        spans = self._outside([] if without is None else self._touching(without, self.lead))
        return [piece for span in spans for piece in pieces(self.record, span, self.lead, self.feedthrough)]

    def have_runs_of(self, horizon: int | None) -> bool:
        return self.possible and self.longest_run() >= (horizon or 1)

    def longest_run(self) -> int:
        """The steps of the longest run in any fold."""
        found = (piece for fold in self.names for piece in self.scored(fold)[1])
        return max((1 if piece.paired else length(piece.steps) for piece in found), default=0)

    def check_horizon(self, horizon: int | None) -> None:
        if horizon is not None and (not self.possible or horizon > self.longest_run()):
            cause = f"the longest run in {self.description} has {count_of(self.longest_run(), 'step')} to score on"
            raise BigDMDError(
                f"horizon={horizon} is longer than the data allow: "
                f"{cause if self.possible else 'they are too short to hold any out'}. "
                "Give a shorter horizon, longer trajectories, or longer ones as `validation`."
            )


def delay_counts(record: Record, validation: Record | None, horizon: int | None) -> list[int]:
    """The numbers of delays to try: 1, 2, 3, 4, 6, 8, 12, …, up to the most that the data and a stack have room for."""
    records = [record] if validation is None else [record, validation]
    if any(segment.paired for each in records for segment in each.segments):
        return []

    def has_room(count: int) -> bool:
        for each in records:
            spent = sum(min(count, segment.steps) for segment in each.segments)
            if spent > 2 * tuning.MOST_HISTORY * each.steps:
                return False
        return horizon is None or Folds(record, validation, count, True).longest_run() >= horizon

    most = min(int(tuning.MOST_HISTORY * record.steps), (tuning.MOST_STACKED - 1) // (1 + record.inputs.shape[0]))
    ladder = widening_steps(most)
    if most > tuning.USUAL_DELAYS:
        ladder.add(most)
    return [count for count in sorted(ladder) if has_room(count)]
