"""The lines of a prediction plot, gathered as the windows of a comparison go by."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigdmd.data.record import Record
from bigdmd.linalg.matrix import Selection, Spans, spans_between
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.scoring import Compared
from bigdmd.report.bands import errors_of, half_widths
from bigdmd.report.thinning import Thinned

_MOST_PANELS = 4
_ROWS_CONSIDERED = 256


@dataclass
class Panel:
    """One `row` of the outputs or of the states: the real parts of the data and of their prediction.

    `half_widths` are those of its interval at each step of a run, as far as they are known.
    """

    name: str
    row: int
    truth: Thinned
    predicted: Thinned
    half_widths: np.ndarray
    low: Thinned
    high: Thinned

    def extend(self, truth: np.ndarray, predicted: np.ndarray, steps_ahead: np.ndarray) -> None:
        """Add some steps, each of which is so many `steps_ahead` of its run's start."""
        half_widths = np.append(self.half_widths, np.nan)[np.minimum(steps_ahead, len(self.half_widths))]
        self.truth.extend(truth)
        self.predicted.extend(predicted)
        self.low.extend(predicted - half_widths)
        self.high.extend(predicted + half_widths)

    def band(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Some steps, and the low and the high bound at each."""
        low, high = self.low.points(), self.high.points()
        steps = np.union1d(low[0], high[0])
        return steps, np.interp(steps, *low), np.interp(steps, *high)


class Traces:
    """What a plot of whole runs draws: some outputs, or some states if there are none, and the squared errors."""

    panels: list[Panel]
    state_errors: Thinned
    output_errors: Thinned

    def __init__(self, model: ReducedModel, like: Traces | None = None) -> None:
        """If `like` is given, the same rows are drawn as there."""
        self.model, self.panels = model, []
        self._names = like and {panel.row: panel.name for panel in like.panels}

    def add(self, window: Compared) -> None:
        if not self.panels:
            self._begin(window)
        record, prediction = window.record, window.prediction
        is_before, is_after, steps_ahead = _roles_of(record, prediction.columns)
        self.state_errors.extend(window.state_errors[is_after])
        if window.output_errors is not None:
            self.output_errors.extend(window.output_errors)
        states = self.model.frame.decode(prediction.reduced, gaps=False)
        for panel in self.panels:
            row = slice(panel.row, panel.row + 1)
            if window.measured is None:
                truth = Selection(record.states[row, :], prediction.steps).load()[0]
                predicted = states[row, :].load()[0, is_before]
            else:
                truth, predicted = window.measured[panel.row], prediction.outputs[panel.row]
            panel.extend(truth.real, predicted.real, steps_ahead[is_before])

    def _begin(self, window: Compared) -> None:
        steps, of_outputs = window.record.steps, window.measured is not None
        names = self._names or rows_to_draw(self.model, window.prediction.reduced, of_outputs)
        widths = np.zeros((len(names), 0))
        if (errors := errors_of(self.model, of_outputs)) is not None:
            widths = half_widths(self.model, errors, list(names), of_outputs)
        self.panels = [
            Panel(name, row, Thinned(steps), Thinned(steps), own, Thinned(steps), Thinned(steps))
            for (row, name), own in zip(names.items(), widths, strict=True)
        ]
        self.state_errors, self.output_errors = Thinned(steps), Thinned(steps)


def rows_to_draw(model: ReducedModel, reduced: np.ndarray, of_outputs: bool) -> dict[int, str]:
    """The first outputs, or some states that move much in the run `reduced`; each with its name."""
    if of_outputs:
        return dict(enumerate(model.output_names[:_MOST_PANELS]))
    return {row: model.layout.name_of(row) for row in _lively_rows(model, reduced)}


def _roles_of(record: Record, spans: Spans) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each column in `spans`: whether it belongs to X, whether to Xs, and its steps from the start of its run."""
    before, after, ahead = [], [], []
    for span in spans:
        index = int(record.starts.searchsorted(span.start, "right")) - 1
        offsets = np.arange(span.start, span.stop) - record.starts[index]
        before.append(offsets < record.segments[index].steps)
        after.append(offsets >= record.segments[index].shift)
        ahead.append(offsets // record.segments[index].shift)
    return np.concatenate(before), np.concatenate(after), np.concatenate(ahead)


def _lively_rows(model: ReducedModel, reduced: np.ndarray) -> list[int]:
    """The row that moves most in the run `reduced`, near the middle of each variable or part of the only one."""
    layout, frame = model.layout, model.frame
    parts = [rows for _, rows in layout.spans()][:_MOST_PANELS]
    if len(parts) == 1:
        parts = spans_between(np.unique(np.linspace(0, layout.size, _MOST_PANELS).astype(int)))
    sampled, found = frame.newest(reduced[:, :: 1 + reduced.shape[1] // 500]), []
    for rows in parts:
        top = max(rows.start, (rows.start + rows.stop - _ROWS_CONSIDERED) // 2)
        nearby = frame.vectors[top : min(rows.stop, top + _ROWS_CONSIDERED), :].load()
        found.append(top + int(np.nan_to_num(nearby @ sampled).std(axis=1).argmax()))
    return found
