"""Scoring candidates where the data move. On a system at rest, any model that stays at rest looks as good as the best.

A record may be mostly rest, around one burst or one step, or it may move one input at a time. And the first steps of a
run, which delays must remember and on which no candidate is scored, may have all the motion of a free decay.
"""

from __future__ import annotations

import functools
import itertools

import numpy as np

from bigdmd.fitting.coordinates import Coordinates
from bigdmd.linalg.blocks import Sweep, even_cuts
from bigdmd.linalg.factorisation.reductions import mean_and_spread
from bigdmd.linalg.matrix import Matrix, Selection, Spans
from bigdmd.runtime.job import Job
from bigdmd.selection import tuning
from bigdmd.selection.scoring.folds import Folds
from bigdmd.selection.scoring.trials import Trial, consecutive_spans, squared_norms


def steps_in_motion(coordinates: Coordinates, job: Job) -> Spans | None:
    """The spans of steps in which the states move, if they rest for a good part of the record. Otherwise None.

    What is found is searched again in the same way, so that a burst may be any share of the record.
    """
    expansion, record = coordinates.expansion, coordinates.expansion.record
    states = record.after(coordinates.compressed(min(expansion.rank, tuning.SMALL_STACK)))
    steps, spans = np.arange(record.steps), [slice(0, record.steps)]
    while (count := min(len(steps) // (2 * tuning.FOLDS), tuning.FOLDS * tuning.STARTS)) >= tuning.FOLDS:
        edges = even_cuts(len(steps), count)
        is_quiet = _blocks_at_rest(Selection(states, spans), Selection(record.before(record.inputs), spans), edges, job)
        if not is_quiet.any():
            break
        steps = steps[np.repeat(~is_quiet, np.diff(edges))]
        spans = consecutive_spans(steps)
    return spans if len(steps) < record.steps else None


def _blocks_at_rest(states: Matrix, inputs: Matrix, edges: np.ndarray, job: Job) -> np.ndarray:
    """A mask of the quietest blocks of steps, if they hold only noise and would leave a fold with little else."""
    variation, correlations = _by_block(states, edges, job)
    is_quiet = variation <= tuning.FAR * np.quantile(variation, 1 / (2 * tuning.FOLDS))
    by_fold = [part.sum() for part in np.array_split(variation, tuning.FOLDS)]
    if is_quiet.all() or is_quiet.sum() < 2 or tuning.FAR * min(by_fold) > max(by_fold):
        return np.zeros_like(is_quiet)
    # An oscillation of any frequency is correlated with itself after one step, or else after two.
    is_noise = np.abs(np.median(correlations[:, is_quiet], axis=1)).max() < tuning.POOR
    if not is_noise and inputs.shape[0]:  # so is drift or hum, which keeps its level while the inputs stand still
        early, late = map(np.median, np.array_split(variation[is_quiet], 2))
        of_inputs = _by_block(inputs, edges, job)[0]
        are_still = tuning.FAR**3 * np.median(of_inputs[is_quiet]) < of_inputs[~is_quiet].mean()
        is_noise = are_still and max(early, late) < tuning.HARDLY_GROWN * min(early, late)
    return np.asarray(is_quiet & is_noise)


def _by_block(signal: Matrix, edges: np.ndarray, job: Job) -> tuple[np.ndarray, np.ndarray]:
    """For each block of columns: the sum of squares about its mean, and its correlation after 1 and after 2 steps."""
    sums = Sweep(signal, job, whole_columns=True).run("Measuring", functools.partial(_sums_by_block, edges), sum)
    squares, changes = sums[0].real, sums[1:3].real
    variation = squares - squared_norms(sums[3:].T) / np.diff(edges)
    varies = variation > tuning.FAR**2 * np.finfo(float).eps * squares.max()  # by more than that difference's rounding
    return variation * varies, varies * (1 - changes / (2 * np.where(varies, variation, 1)))


def _sums_by_block(edges: np.ndarray, values: np.ndarray, _: slice, columns: slice) -> np.ndarray:
    """Over each block: the sums of the squared values, of their squared changes in 1 and 2 steps, and of each row."""
    earlier = [np.pad(values, ((0, 0), (lag, 0)), "edge")[:, :-lag] for lag in (1, 2)]
    terms = np.vstack([squared_norms(values.T), *(squared_norms((values - each).T) for each in earlier), values])
    block_of_each = edges.searchsorted(np.arange(columns.start, columns.stop), "right") - 1
    blocks, firsts = np.unique(block_of_each, return_index=True)
    sums = np.zeros((len(terms), len(edges) - 1), terms.dtype)
    sums[:, blocks] = np.add.reduceat(terms, firsts, axis=1)
    return sums


def folds_that_share_the_motion(folds: Folds, coordinates: Coordinates, horizon: int | None, job: Job) -> Folds:
    """The folds, cut anew if some have only rest, or if one has all the changes of an input.

    New folds are taken only if they have runs as long as the `horizon`.
    """
    record = folds.record
    if folds.validation is not None or any(segment.paired for segment in record.segments):
        return folds

    def will_do(other: Folds) -> bool:
        return other.possible and other.longest_run() >= (horizon or 1)

    moving = steps_in_motion(coordinates, job)
    if moving and will_do(in_motion := Folds(record, None, folds.lead, folds.feedthrough, moving)):
        folds = in_motion
    if (lacking := _inputs_never_seen(folds, job)) and will_do(mixed := folds.interleaved()):
        return mixed if _inputs_never_seen(mixed, job) < lacking else folds
    return folds


def _inputs_never_seen(folds: Folds, job: Job) -> int:
    """How many inputs vary in one fold alone, so that the model which is scored there knows nothing of them."""
    inputs = folds.record.before(folds.record.inputs)
    if not inputs.shape[0]:
        return 0

    def spread_without(fold: int | None) -> np.ndarray:
        steps = [piece.steps for piece in folds.with_lead(0).training(fold)]
        return np.asarray(np.linalg.norm(mean_and_spread(Selection(inputs, steps), job)[1], axis=0))

    least = np.min([spread_without(fold) for fold in folds.names], axis=0)
    return int(np.sum(tuning.FAR * least < spread_without(None)))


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
