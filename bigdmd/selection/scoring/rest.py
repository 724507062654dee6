"""Telling the steps in which a system moves from those in which it rests, and shows only noise."""

from __future__ import annotations

import functools

import numpy as np

from bigdmd.fitting.coordinates import Coordinates
from bigdmd.linalg.blocks import Sweep, even_cuts
from bigdmd.linalg.matrix import Matrix, Selection, Spans, length, overlaps
from bigdmd.runtime.job import Job
from bigdmd.selection import tuning
from bigdmd.selection.scoring.trials import consecutive_spans, squared_norms


def steps_in_motion(coordinates: Coordinates, job: Job) -> Spans | None:
    """The spans of steps in which the states move, if they rest for a good part of the record. Otherwise None.

    What is found is searched again in the same way, so that a burst may be any share of the record.
    """
    expansion, record = coordinates.expansion, coordinates.expansion.record
    states = record.after(coordinates.compressed(min(expansion.rank, tuning.SMALL_STACK)))
    steps, spans = record.steps, [slice(0, record.steps)]
    while (count := min(steps // (2 * tuning.FOLDS), tuning.FOLDS * tuning.STARTS)) >= tuning.FOLDS:
        edges = even_cuts(steps, count)
        is_quiet = _blocks_at_rest(Selection(states, spans), Selection(record.before(record.inputs), spans), edges, job)
        if not is_quiet.any():
            break
        moving = consecutive_spans(np.flatnonzero(~is_quiet))
        spans = [span for blocks in moving for span in _part_of(spans, slice(edges[blocks.start], edges[blocks.stop]))]
        steps = sum(map(length, spans))
    return spans if steps < record.steps else None


def _part_of(spans: Spans, part: slice) -> Spans:
    """Of the steps that these spans have when laid end to end, those in one `part`."""
    ends = np.cumsum([0, *map(length, spans)])
    found = ((spans[index].start, inside) for index, inside, _ in overlaps(ends, part))
    return [slice(int(first + inside.start), int(first + inside.stop)) for first, inside in found]


def _blocks_at_rest(states: Matrix, inputs: Matrix, edges: np.ndarray, job: Job) -> np.ndarray:
    """A mask of the quietest blocks of steps, if they hold only noise and would leave a fold with little else."""
    variation, correlations = _by_block(states, edges, job)
    is_quiet = variation <= tuning.FAR * np.quantile(variation, 1 / (2 * tuning.FOLDS))
    by_fold = [part.sum() for part in np.array_split(variation, tuning.FOLDS)]
    if is_quiet.all() or is_quiet.sum() < 2 or tuning.FAR * min(by_fold) > max(by_fold):
        return np.zeros_like(is_quiet)
    # An oscillation of any frequency is correlated with itself after one step, or else after two.
    is_noise = np.abs(np.median(correlations[:, is_quiet], axis=1)).max() < tuning.POOR
    if not is_noise and inputs.shape[0]:  # drift and hum are noise if they keep their level under still inputs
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
