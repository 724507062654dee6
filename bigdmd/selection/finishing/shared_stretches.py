"""Finding runs that repeat each other's snapshots, such as a file listed twice or windows cut from one record."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bigdmd.selection import tuning
from bigdmd.selection.scoring.scorer import Scorer
from bigdmd.selection.scoring.trials import Trial, squared_norms

# Copies of a snapshot differ by rounding in the basis. Other stretches have next to no chance of coming so close.
_SAME = 1e-10


def about_shared_stretches(scorer: Scorer) -> Iterator[str]:
    """Warn if most of the held-out motion is also in the other folds, value for value."""
    trials, folds = list(scorer.trials.values()), scorer.reader.folds
    if len(trials) < 2 or len(folds.record.segments) < 2:
        return
    steps = min(tuning.SMALL_STACK, *(trial.steps for trial in trials))
    prints, motions = zip(*(_stretches(trial, steps) for trial in trials), strict=True)
    shared = 0.0
    for fold, (own, motion) in enumerate(zip(prints, motions, strict=True)):
        others = np.sort(np.concatenate(prints[:fold] + prints[fold + 1 :]))
        margin = _SAME * np.sqrt(motion)
        shared += motion[others.searchsorted(own - margin) < others.searchsorted(own + margin)].sum()
    if shared > tuning.POOR * sum(motion.sum() for motion in motions):
        yield (
            "The trajectories repeat each other's snapshots, as copies of one run or overlapping windows do. So the "
            "model was scored on data that it was fitted to, and may predict far worse than the held-out error says. "
            "Give each stretch of data once, in runs as long as they were recorded."
        )


def _stretches(trial: Trial, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """For each stretch of so many steps in a trial: a random sum of its changes, and the sum of their squares."""
    changes, rng = np.diff(trial.states[:, trial.lead :], axis=1), np.random.default_rng(0)
    mixed = (changes @ rng.standard_normal(changes.shape[-1])).real
    is_whole = trial.valid[:, steps - 1 :]
    prints = sliding_window_view(mixed, steps, axis=1) @ rng.standard_normal(steps)
    return prints[is_whole], sliding_window_view(squared_norms(changes), steps, axis=1).sum(axis=-1)[is_whole]
