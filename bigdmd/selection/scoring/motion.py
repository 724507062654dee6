"""Scoring candidates where the data move. On a system at rest, any model that stays at rest looks as good as the best.

A record may be mostly rest, around one burst or one step. And the first steps of a run, which delays must remember and
on which no candidate is scored, may have all the motion of a free decay.
"""

from __future__ import annotations

import functools
import itertools

import numpy as np

from bigdmd.fitting.coordinates import Coordinates
from bigdmd.linalg.blocks import Sweep, even_cuts
from bigdmd.linalg.matrix import Matrix, Selection, Spans
from bigdmd.runtime.job import Job
from bigdmd.selection import tuning
from bigdmd.selection.scoring.trials import Trial, consecutive_spans, squared_norms


def steps_in_motion(coordinates: Coordinates, job: Job) -> Spans | None:
    """The spans of steps in which the states move, if they rest for most of the record. Otherwise None.

    What is found is searched again in the same way, so that a burst may be any share of the record.
    """
    expansion, record = coordinates.expansion, coordinates.expansion.record
    if any(segment.paired for segment in record.segments):
        return None
    states = record.after(coordinates.compressed(min(expansion.rank, tuning.SMALL_STACK)))
    steps, spans = np.arange(record.steps), [slice(0, record.steps)]
    while (count := min(len(steps) // (2 * tuning.FOLDS), tuning.FOLDS * tuning.STARTS)) >= tuning.FOLDS:
        edges = even_cuts(len(steps), count)
        if (is_moving := _moving_blocks(Selection(states, spans), edges, job)) is None:
            break
        steps = steps[np.repeat(is_moving, np.diff(edges))]
        spans = consecutive_spans(steps)
    return spans if len(steps) < record.steps else None


def _moving_blocks(states: Matrix, edges: np.ndarray, job: Job) -> np.ndarray | None:
    """A mask of the blocks of steps that vary far more than the quietest.

    It is None unless those are a minority, which even folds would not share, and the others hold only white noise.
    """
    sums = Sweep(states, job, whole_columns=True).run("Measuring", functools.partial(_sums_by_block, edges), sum)
    squares, changes = sums[0].real, sums[1:3].real
    variation = squares - squared_norms(sums[3:].T) / np.diff(edges)
    rounding = tuning.FAR**2 * np.finfo(float).eps * squares.max()  # of that difference
    is_moving = variation > max(tuning.FAR * np.quantile(variation, tuning.NO_SKILL), rounding)
    by_fold = [part.sum() for part in np.array_split(variation, tuning.FOLDS)]
    if not 0 < is_moving.mean() < tuning.POOR or tuning.FAR * min(by_fold) > max(by_fold):
        return None
    # An oscillation of any frequency is correlated with itself after one step, or else after two.
    correlations = np.where(variation > rounding, 1 - changes / (2 * np.maximum(variation, rounding)), 0)
    return is_moving if np.abs(np.median(correlations[:, ~is_moving], axis=1)).max() < tuning.POOR else None


def _sums_by_block(edges: np.ndarray, states: np.ndarray, _: slice, columns: slice) -> np.ndarray:
    """Over each block: the sums of the squared states, of their squared changes in 1 and 2 steps, and of each row."""
    earlier = [np.pad(states, ((0, 0), (lag, 0)), "edge")[:, :-lag] for lag in (1, 2)]
    terms = np.vstack([squared_norms(states.T), *(squared_norms((states - each).T) for each in earlier), states])
    block_of_each = edges.searchsorted(np.arange(columns.start, columns.stop), "right") - 1
    blocks, firsts = np.unique(block_of_each, return_index=True)
    sums = np.zeros((len(terms), len(edges) - 1), terms.dtype)
    sums[:, blocks] = np.add.reduceat(terms, firsts, axis=1)
    return sums


def delays_that_leave_motion(counts: list[int], trial: Trial) -> list[int]:
    """Those numbers of delays after which the states, or some input, still vary not far less than over whole runs.

    The trial's runs must begin at their first snapshots. One delay is always allowed, and so is a small stack.
    """
    signals = [trial.states, *np.moveaxis(trial.inputs[..., None], 2, 0)]
    moving = [(signal, whole) for signal in signals if (whole := _variation(signal, trial, 0))]

    def is_allowed(count: int) -> bool:
        if count <= 1 or (count + 1) * trial.states.shape[-1] <= tuning.SMALL_STACK or not moving:
            return True
        return any(tuning.FAR * _variation(signal, trial, count) > whole for signal, whole in moving)

    return list(itertools.takewhile(is_allowed, counts))


def _variation(signal: np.ndarray, trial: Trial, first: int) -> float:
    """The sum of squares of a (runs, snapshots, rows) signal about each run's mean, both from the step `first` on."""
    valid = trial.valid[:, first:, None]
    moved = (signal[:, first:-1] - signal[:, first : first + 1]) * valid  # so that a constant has exactly none
    means = moved.sum(axis=1, keepdims=True) / np.maximum(valid.sum(axis=1, keepdims=True), 1)
    return float(squared_norms((moved - means) * valid).sum())
