"""The runs that a search simulates."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bigdmd.fitting.shooting import Windows
from bigdmd.model.delays import Delays
from bigdmd.model.envelope import Envelope
from bigdmd.model.form import Form

# A shorter horizon is tried from this many starts, or from enough to make up so many steps.
_STARTS, _STEPS_FROM_ALL_STARTS = 16, 256
_ENDURANCE_RUNS, _SHORTEST_ENDURANCE, _SLOWING = 4, 50, 3


def squared_norms(values: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    return np.einsum("...i,...i->...", values.conj(), values).real


def spread_out(count: int, most: int) -> np.ndarray:
    """At most `most` indices, evenly among `count`."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def ladder(longest: int, step: int = 4) -> list[int]:
    """The horizons 1, `step`, `step`², … and the longest."""
    powers = (step**power for power in range(longest.bit_length()))
    return [horizon for horizon in powers if horizon * math.sqrt(step) <= longest] + [longest]


@dataclass(frozen=True)
class Trial:
    """Runs to reproduce, as (runs, steps, rows) and padded with zeros; `valid` marks the real steps.

    `start` is (runs, rows), and `states` what should follow, or None for zeros. `beyond` is the squared norm
    of each of those states outside the rows. `without` is the stretch of the training data that a model must
    not have seen, if any. For models with delays, `past` has the states and the inputs before each start.
    """

    start: np.ndarray
    states: np.ndarray | None
    inputs: np.ndarray
    outputs: np.ndarray
    valid: np.ndarray
    beyond: np.ndarray
    without: int | None
    past: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def steps(self) -> int:
        return self.valid.shape[1]

    def means(self) -> list[np.ndarray]:
        """Of the states and of the outputs."""
        assert self.states is not None
        return [values[self.valid].mean(axis=0) for values in (self.states, self.outputs)]

    def guessing(self, constants: list[np.ndarray]) -> float:
        """The relative error, measured as a model's is, of always predicting these states and outputs."""
        assert self.states is not None
        shares = []
        for values, constant, beyond in zip(
            (self.states, self.outputs), constants, (self.beyond.sum(), 0), strict=True
        ):
            rows = values[self.valid]
            if total := squared_norms(rows).sum() + beyond:
                shares.append((squared_norms(rows - constant).sum() + beyond) / total)
        return float(np.sqrt(np.mean(shares or 0)))

    def start_for(self, delays: Delays | None) -> np.ndarray:
        return self.start if delays is None or self.past is None else delays.start(self.start, *self.past)

    def windows(self, form: Form) -> Windows:
        assert self.states is not None
        states = np.concatenate([self.start[:, None], self.states], axis=1)[..., : form.coordinates]
        valid = np.column_stack([np.ones(len(self.valid), bool), self.valid])
        return Windows(self.start_for(form.delays)[:, : form.sizes.states], states, valid, self.inputs, self.outputs)

    def with_past(self, form: Form) -> Windows:
        """Windows that begin where the past does. Their starts are still those of its end."""
        assert self.past is not None
        windows, (states, inputs) = self.windows(form), self.past
        earlier = (states[..., : form.coordinates], np.ones(inputs.shape[:2], bool), inputs)
        longer = [np.concatenate(pair, axis=1) for pair in zip(earlier, windows[1:4], strict=True)]
        return Windows(
            windows.start, longer[0], longer[1], longer[2], np.pad(self.outputs, ((0, 0), (inputs.shape[1], 0), (0, 0)))
        )

    def after(self, lead: int) -> Trial:
        """With the first steps of each run as its past."""
        assert self.states is not None
        snapshots = np.concatenate([self.start[:, None], self.states[:, :lead]], axis=1)
        later = {name: getattr(self, name)[:, lead:] for name in ("states", "inputs", "outputs", "valid", "beyond")}
        return Trial(snapshots[:, -1], **later, without=self.without, past=(snapshots[:, :-1], self.inputs[:, :lead]))

    def cut(self, horizon: int, most: int | None = None) -> Trial:
        """Runs of `horizon` steps, from at `most` so many starts all along these."""
        if horizon >= self.steps:
            return self
        assert self.states is not None
        lengths = self.valid.sum(axis=1)
        starts = [
            (run, first)
            for run, length in enumerate(lengths)
            for first in np.linspace(0, max(0, length - horizon), -(-length // horizon)).astype(int)
        ]
        chosen = spread_out(len(starts), most or max(_STARTS, _STEPS_FROM_ALL_STARTS // horizon))
        runs, firsts = np.array(starts)[chosen].T
        start = np.where(firsts[:, None] == 0, self.start[runs], self.states[runs, firsts - 1])
        steps = (runs[:, None], firsts[:, None] + np.arange(horizon))
        parts = (self.states, self.inputs, self.outputs, self.valid, self.beyond)
        states, inputs, outputs, valid, beyond = (part[steps] for part in parts)
        past = None
        if self.past is not None:
            before = (runs[:, None], firsts[:, None] + np.arange(self.past[0].shape[1]))
            snapshots = np.concatenate([self.past[0], self.start[:, None], self.states], axis=1)
            past = snapshots[before], np.concatenate([self.past[1], self.inputs], axis=1)[before]
        return Trial(start, states, inputs, outputs, valid, beyond, self.without, past)


def endurance_trials(whole: Trial, envelope: Envelope, swing: float = 1) -> list[Trial]:
    """Runs of twice the length with nothing to match, whose error is the state's size over that in training.

    The first has the training inputs, forth and back, `swing` times as far from their mean. The second, if there are
    inputs, has them slowed, and also mirrored within their range: a model that is about to blow up does so under a
    sustained push.
    """
    runs = spread_out(len(whole.valid), _ENDURANCE_RUNS)
    lengths, steps = whole.valid.sum(axis=1)[runs, None], max(2 * whole.steps, _SHORTEST_ENDURANCE)

    def replayed(slowing: int) -> np.ndarray:
        phase = (np.arange(steps) // slowing) % (2 * lengths)
        return whole.inputs[runs[:, None], np.minimum(phase, 2 * lengths - 1 - phase)]

    def trial(inputs: np.ndarray) -> Trial:
        count = len(inputs)
        each = np.tile(runs, count // len(runs))
        past = None if whole.past is None else (whole.past[0][each], whole.past[1][each])
        valid, size = np.ones((count, steps), bool), np.full((count, steps), envelope.state_reach**2)
        return Trial(whole.start[each], None, inputs, np.zeros((count, steps, 0)), valid, size, None, past)

    if not envelope.inputs:
        return [trial(replayed(1))]
    slow, ends = replayed(_SLOWING), (envelope.low + envelope.high)[:, : envelope.inputs]
    mirrored = (ends[0] + 1j * ends[1] if slow.dtype.kind == "c" else ends[0]) - slow
    mean = whole.inputs[whole.valid].mean(axis=0)
    return [trial(replayed(1) + (swing - 1) * (replayed(1) - mean)), trial(np.concatenate([slow, mirrored]))]
