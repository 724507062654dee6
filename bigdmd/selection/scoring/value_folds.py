"""The folds of a sweep, each of which holds out all the runs at some values of the parameters."""

from __future__ import annotations

import contextlib
import dataclasses
import math

import numpy as np

from bigdmd.data.record import Record
from bigdmd.fitting.lifting import Block
from bigdmd.linalg.matrix import Spans, spans_between
from bigdmd.model.parametric import ParameterLift
from bigdmd.selection import tuning
from bigdmd.selection.scoring.folds import Folds, Piece, pieces


def inner_values(values: np.ndarray) -> np.ndarray:
    """The indices of the rows that lie among the others, or all if few do.

    Holding out one at the edge would test how a model extrapolates, which is not what it is for.
    """
    places = ParameterLift.linear(values).normalised(values)
    places = places[:, np.ptp(places, axis=0) > 0]
    order = np.lexsort(places.T[::-1])
    edge = order[[0, -1]]
    if places.shape[1] > 3:  # nearly all are at the edge then
        return order
    if places.shape[1] > 1:
        from scipy.spatial import ConvexHull, QhullError

        with contextlib.suppress(QhullError):  # they lie on one line
            edge = ConvexHull(places).vertices
    inner = order[~np.isin(order, edge)]
    return np.asarray(inner if len(inner) >= len(values) / tuning.FOLDS else order)


def near_repeats(values: np.ndarray) -> list[list[int]]:
    """The indices of the rows, in groups that lie far closer together than the sweep's widest gap, on any scale.

    Such are the measured values of repeated runs. Holding out one of a group would not test interpolation. If that
    leaves too few groups to hold one out, each row is a group of its own.
    """
    from scipy.cluster.hierarchy import fcluster, linkage

    linear = ParameterLift.linear(values)
    scales = tuple("logarithmic" if linear.other_scales(index) else "linear" for index in range(values.shape[1]))
    places = np.hstack([lift.normalised(values) for lift in (linear, dataclasses.replace(linear, scales=scales))])
    widest_gap = linkage(places, "single")[-1, 2]
    labels = fcluster(linkage(places, "complete"), widest_gap / tuning.FAR, "distance")
    if labels.max() < 3:
        labels = np.arange(len(values))
    return [np.flatnonzero(labels == label).tolist() for label in dict.fromkeys(labels)]


class ValueFolds(Folds):
    """Folds of whole runs, by the values of their parameters.

    `values` are the distinct ones, `runs` lists the trajectories at each, and `held_out` the values of each fold.
    `inner` has the groups of nearly equal values at which interpolation can be tested.
    """

    def __init__(self, record: Record, validation: Record | None, lead: int = 0, feedthrough: bool = False) -> None:
        super().__init__(record, validation, lead, feedthrough)
        by_value = record.by_value()
        self.values, self.runs = np.array(list(by_value)), list(by_value.values())
        groups = near_repeats(self.values)
        self.inner = [groups[index] for index in inner_values(self.values[[group[0] for group in groups]])]
        self.held_out: list[list[int]] = []
        if validation is None:
            scored = [group for group in self.inner if any(map(self.pieces_at, group))]
            count = len(scored) if len(scored) <= tuning.FOLDS + 1 else tuning.FOLDS
            self.held_out = [[value for group in scored[fold::count] for value in group] for fold in range(count)]
            self.names, self.in_time = list(range(count)), False
            self.possible = bool(scored) and all(self.training(fold) for fold in self.names)
            share = f"{sum(map(len, scored))} of the {len(self.values)}"
            self.description = f"{share} values of the parameters, held out in turn"

    def spans_at(self, value: int, record: Record | None = None) -> Spans:
        """The steps of the trajectories at the value with this index, in the training data or in another record."""
        record = record or self.record
        spans = spans_between(np.cumsum([0, *(segment.steps for segment in record.segments)]))
        runs = self.runs if record is self.record else list(record.by_value().values())
        return [spans[index] for index in runs[value]]

    def pieces_at(self, value: int, record: Record | None = None) -> list[Piece]:
        spans, record = self.spans_at(value, record), record or self.record
        return [piece for span in spans for piece in pieces(record, span, self.lead, self.feedthrough)]

    def _spans_of(self, values: list[int]) -> Spans:
        return sorted((span for value in values for span in self.spans_at(value)), key=lambda span: span.start)

    def _others(self, held_out: list[int]) -> list[int]:
        return [value for value in range(len(self.values)) if value not in held_out]

    def parts(self) -> list[Spans]:
        always_in = self._others([value for values in self.held_out for value in values])
        return [self._spans_of(values) for values in (*self.held_out, always_in) if values]

    def scored(self, fold: int | None) -> tuple[Record, list[Piece]]:
        if fold is None:
            return super().scored(fold)
        return self.record, self._pieces_in(self._spans_of(self.held_out[fold]))

    def _pieces_in(self, spans: Spans) -> list[Piece]:
        return [piece for span in spans for piece in pieces(self.record, span, self.lead, self.feedthrough)]

    def blocks(self, delays: int, feedthrough: bool) -> list[Block]:
        blocks = []
        for index, spans in enumerate(self.parts()):
            usable = [steps for span in spans for steps in self.usable(delays, feedthrough, span)]
            blocks.append(Block(usable, frozenset([index] if index < len(self.held_out) else [])))
        return [block for block in blocks if block.spans]

    def training(self, without: int | None) -> list[Piece]:
        return self._pieces_in(self._spans_of(self._others([] if without is None else self.held_out[without])))

    def remoteness(self, lift: ParameterLift) -> float:
        """That of the held-out value of which the values that its model was fitted on say least."""
        if self.validation is not None:
            return float(lift.remoteness(self.values, np.array(list(self.validation.by_value()))).max())
        tests = ((self.values[self._others(held_out)], self.values[held_out]) for held_out in self.held_out)
        return float(max(lift.remoteness(known, wanted).max() for known, wanted in tests))

    def determines(self, lift: ParameterLift) -> bool:
        """Whether the values that each fold leaves tell all of a lift's features apart."""
        for held_out in self.held_out or [[]]:
            features = lift.features(self.values[self._others(held_out)])
            design = np.hstack([np.ones((len(features), 1)), features])
            if np.linalg.matrix_rank(design, math.sqrt(tuning.ACCURATE) / tuning.FAR) < design.shape[1]:
                return False
        return True
