"""The lines of a prediction plot, gathered as the windows of a comparison go by."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigdmd.data.record import Record
from bigdmd.linalg.matrix import Selection, Spans, spans_between
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.scoring import Compared
from bigdmd.report.thinning import Thinned

_MOST_PANELS = 4
_ROWS_CONSIDERED = 256


@dataclass
class Panel:
    """One `row` of the outputs or of the states: the real parts of the data and of their prediction."""

    name: str
    row: int
    truth: Thinned
    predicted: Thinned


class Traces:
    """A value for each step: of the outputs, or of some states if there are none; and of the squared errors."""

    panels: list[Panel]
    state_errors: Thinned
    output_errors: Thinned

    def __init__(self, model: ReducedModel) -> None:
        self.model, self.panels = model, []

    def add(self, window: Compared) -> None:
        if not self.panels:
            self._begin(window)
        record, prediction = window.record, window.prediction
        is_before, is_after = _roles_of(record, prediction.columns)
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
            panel.truth.extend(truth.real)
            panel.predicted.extend(predicted.real)

    def _begin(self, window: Compared) -> None:
        steps = window.record.steps
        if window.measured is None:
            rows = {row: self.model.layout.name_of(row) for row in _lively_rows(self.model, window.prediction.reduced)}
        else:
            rows = dict(enumerate(self.model.output_names[:_MOST_PANELS]))
        self.panels = [Panel(name, row, Thinned(steps), Thinned(steps)) for row, name in rows.items()]
        self.state_errors, self.output_errors = Thinned(steps), Thinned(steps)


def _roles_of(record: Record, spans: Spans) -> tuple[np.ndarray, np.ndarray]:
    """For each column in `spans`: whether it belongs to X, and whether to Xs."""
    before, after = [], []
    for span in spans:
        index = int(record.starts.searchsorted(span.start, "right")) - 1
        offsets = np.arange(span.start, span.stop) - record.starts[index]
        before.append(offsets < record.segments[index].steps)
        after.append(offsets >= record.segments[index].shift)
    return np.concatenate(before), np.concatenate(after)


def _lively_rows(model: ReducedModel, reduced: np.ndarray) -> list[int]:
    """One point that moves much in `reduced` from each variable, or from each part of the only one."""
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
