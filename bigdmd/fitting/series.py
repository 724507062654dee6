"""The compressed data step by step, and stacks of their past. Delays never touch the raw data."""

from __future__ import annotations

import functools
import hashlib
import math
from typing import Any

import numpy as np

from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.units import Units
from bigdmd.linalg.factorisation.householder import norm
from bigdmd.linalg.factorisation.reductions import mean_and_spread
from bigdmd.linalg.matrix import (
    Dense,
    Elementwise,
    Filled,
    Matrix,
    Product,
    Repeated,
    Selection,
    Spans,
    join,
    length,
    spans_between,
)
from bigdmd.linalg.stored import store_along_long_side
from bigdmd.model.delays import Delays
from bigdmd.model.form import Form
from bigdmd.runtime.job import Job

# An input whose changes are under this share of its size is constant.
_STEADY = 1e-10


class Series:
    """Lazy matrices with a column for each step in some `spans`. Steps are counted through all the trajectories.

    A stack of delays holds up to `size` coordinates, and needs as many steps of its own trajectory before each.
    """

    def __init__(self, coordinates: Coordinates, size: int, job: Job) -> None:
        self.coordinates, self.record, self.size, self.job = coordinates, coordinates.expansion.record, size, job
        self.folder = f"fit/{digest_of(coordinates.rotation, coordinates.mean)}"
        self.unit = norm(coordinates.state_values) / math.sqrt(self.record.steps)

    @functools.cached_property
    def stored(self) -> Matrix:
        return store_along_long_side(self.coordinates.compressed(self.size), self.job, f"{self.folder}/{self.size}")

    @functools.cached_property
    def input_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of each input, and its standard deviation."""
        record = self.record
        if not record.inputs.shape[0]:
            return np.zeros(0), np.zeros(0)
        means, spread = mean_and_spread(record.before(record.inputs), self.job)
        return means, np.linalg.norm(spread, axis=0)

    @property
    def input_sizes(self) -> np.ndarray:
        """The root mean square of each input."""
        means, spreads = self.input_moments
        return np.asarray(np.hypot(np.abs(means), spreads))

    @property
    def input_varies(self) -> np.ndarray:
        """For each input, whether it changes by more than rounding."""
        return self.input_moments[1] > _STEADY * self.input_sizes

    def input_scales(self) -> list[float] | None:
        """The powers of ten that give each input, and then the constant 1, about the size of the largest input.

        None if they are alike already, so that the weights alone then say how a model was regularised.
        """
        sizes = np.append(self.input_sizes, self.coordinates.mean is not None)
        if not (largest := sizes[:-1].max(initial=0)):
            return None
        decades = np.round(np.log10(np.where(sizes > 0, sizes / largest, 1)))
        return [10.0**each for each in decades.tolist()] if decades.any() else None

    def delays(self, count: int, coordinates: int, centred: bool, recent: int | None = None) -> Delays:
        """The Delays for a stack of this shape, with gains that make the inputs as large as the states."""
        means, spreads = self.input_moments
        sizes = np.where(centred & self.input_varies, spreads, self.input_sizes)
        gains = self.unit / np.where(sizes > 0, sizes, 1) / math.sqrt(max(1, len(sizes)))
        return Delays(count, coordinates, means * centred, gains, recent)

    def inputs(self, spans: Spans, feedthrough: bool) -> Matrix:
        """The inputs that drive each step: those at its start or, with `feedthrough`, at its end."""
        return _select((self.record.after if feedthrough else self.record.before)(self.record.inputs), spans)

    def augmented(self, form: Form, units: Units, states: Matrix, spans: Spans) -> Matrix:
        """w = [1; u; z], or in a sweep [1; φ; u; z], in the regression's units, for `states` at these steps."""
        inputs = _measured(self.inputs(spans, form.feedthrough), units.offsets, units.inputs)
        states = _measured(states, np.zeros(1), np.full(1, units.state))
        rows: list[Matrix] = [Filled((1, states.shape[1]), 1)]
        if form.lift is not None:
            features = Repeated(form.lift.features(self.record.parameters).T, self.record.starts)
            rows.append(self.before(features, spans))
        return join([*rows, inputs, states], 0)

    def before(self, states: Matrix, spans: Spans) -> Matrix:
        return _select(self.record.before(states), spans)

    def targets(self, states: Matrix, spans: Spans) -> Matrix:
        """Γ: the states after each step, and the outputs."""
        return _select(join([self.record.after(states), self.record.before(self.record.outputs)], 0), spans)

    def reduced(self, form: Form, spans: Spans, *, after: bool = False) -> Matrix:
        """z at the start of each step or, for a form with delays, `after` it."""
        if (delays := form.delays) is None:
            return self.before(self.coordinates.compressed(form.coordinates), spans)
        states = self.stored[: delays.coordinates, :]
        parts = [_select(self.record.after(states), spans) if after else self.before(states, spans)]
        for lag in range(1 - after, delays.count + 1 - after):
            earlier = [slice(span.start - lag, span.stop - lag) for span in spans]
            remembered = _measured(self.inputs(earlier, form.feedthrough), delays.offsets, 1 / delays.gains)
            parts += [self.before(states, earlier), remembered]
        if delays.encoder is None:
            return join(parts, 0)
        return Product(Dense(delays.encoder), join([*parts, Filled((1, parts[0].shape[1]), 1)], 0))

    def stacked_targets(self, form: Form, spans: Spans) -> Matrix:
        """Γ of a form with delays: the rows of z that it predicts, and the outputs."""
        outputs = self.before(self.record.outputs, spans)
        return join([self.reduced(form, spans, after=True)[: form.moved, :], outputs], 0)


def _select(matrix: Matrix, spans: Spans) -> Matrix:
    if turns := [index for index in range(1, len(spans)) if spans[index].start < spans[index - 1].start]:
        return join([_select(matrix, spans[rising]) for rising in spans_between([0, *turns, len(spans)])], 1)
    start, stop = spans[0].start, spans[-1].stop
    return matrix[:, start:stop] if sum(map(length, spans)) == stop - start else Selection(matrix, spans)


def _measured(rows: Matrix, offsets: np.ndarray, units: np.ndarray) -> Matrix:
    if not offsets.any() and np.all(units == 1):
        return rows
    return Elementwise(_in_units, rows, Dense(offsets[:, None]), Dense(units[:, None]))


def _in_units(values: np.ndarray, offsets: np.ndarray, units: np.ndarray) -> np.ndarray:
    return np.asarray((values - offsets) / units)


def digest_of(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.hexdigest()[:24]
