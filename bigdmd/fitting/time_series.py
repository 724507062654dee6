"""The compressed coordinates over time, and stacks of their past. Delays never touch the raw data."""

from __future__ import annotations

import math

import numpy as np

from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.regression import LiftedData
from bigdmd.fitting.solver import digest_of
from bigdmd.linalg.householder import norm
from bigdmd.linalg.matrix import Dense, Elementwise, Filled, Matrix, Product, Selection, Spans, join
from bigdmd.linalg.reductions import triangle
from bigdmd.linalg.stored import store_along_long_side
from bigdmd.model.delays import Delays
from bigdmd.model.terms import LINEAR
from bigdmd.runtime.job import Job

# An input whose changes are under this share of its size is constant.
_STEADY = 1e-10


class TimeSeries:
    """The first `size` coordinates of every snapshot. `unit` is their typical norm, and `survey` has their range."""

    def __init__(self, coordinates: Coordinates, size: int, job: Job) -> None:
        self.coordinates, self.record, self.size, self.job = coordinates, coordinates.expansion.record, size, job
        record, name = self.record, f"fit/{digest_of(coordinates.rotation, coordinates.mean, size)}"
        self.states = store_along_long_side(coordinates.compressed(size), job, f"{name}/series")
        self.survey = LiftedData(record, self.states, [LINEAR], size, job, f"{name}/survey", prune=False)
        self.unit = norm(coordinates.state_values) / math.sqrt(record.steps)
        factor = triangle(join([Filled((1, record.steps), 1), record.before(record.inputs)], 0).T, job, "Measuring")
        self._means = factor[0, 1:] / factor[0, 0]
        self._spreads = np.linalg.norm(factor[1:, 1:], axis=0) / math.sqrt(record.steps)

    def delays(self, count: int, coordinates: int, centred: bool) -> Delays:
        """With gains that make the inputs as large as the states."""
        whole = np.hypot(self._spreads, np.abs(self._means))
        sizes = np.where(centred & (self._spreads > _STEADY * whole), self._spreads, whole)
        gains = self.unit / np.where(sizes > 0, sizes, 1) / math.sqrt(max(1, len(sizes)))
        return Delays(count, coordinates, self._means * centred, gains)

    def inputs(self, delays: Delays, spans: Spans) -> Matrix:
        """As `delays` remembers them."""
        offsets, gains = (Dense(each[:, None]) for each in (delays.offsets, delays.gains))
        return Elementwise(_remembered, Selection(self.record.inputs, spans), offsets, gains)

    def reduced(self, delays: Delays, spans: Spans) -> Matrix:
        """z at these columns."""
        newest = self.states[: delays.coordinates, :]
        parts: list[Matrix] = [Selection(newest, spans)]
        for lag in range(1, delays.count + 1):
            parts += [Selection(newest, shifted(spans, -lag)), self.inputs(delays, shifted(spans, -lag))]
        if delays.encoder is None:
            return join(parts, 0)
        return Product(Dense(delays.encoder), join([*parts, Filled((1, parts[0].shape[1]), 1)], 0))

    def following(self, delays: Delays, spans: Spans) -> Matrix:
        """The rows of z that are predicted, one step after these columns."""
        if delays.encoder is None:
            return Selection(self.states[: delays.coordinates, :], shifted(spans, 1))
        return self.reduced(delays, shifted(spans, 1))


def shifted(spans: Spans, by: int) -> Spans:
    return [slice(span.start + by, span.stop + by) for span in spans]


def _remembered(inputs: np.ndarray, offsets: np.ndarray, gains: np.ndarray) -> np.ndarray:
    return np.asarray(gains * (inputs - offsets))
