"""The long-run variance of a model of chaotic data, which the short runs that it was scored on do not show."""

from __future__ import annotations

import dataclasses
import math

from bigdmd.model.hold import Hold
from bigdmd.selection import tuning
from bigdmd.selection.bounding import smallest_hold
from bigdmd.selection.candidates import Candidate
from bigdmd.selection.rollout import reduced_states
from bigdmd.selection.scorer import Scorer
from bigdmd.selection.search import Search


def with_the_variance_of_the_data(search: Search, scorer: Scorer, best: Candidate) -> Candidate:
    """A ridge damps the motion, so it is bisected among those that forecast nearly as well. If none does, it warns."""
    hold = smallest_hold(search.fitter, best.spec)
    found = {best: _variance_over_the_data(scorer, best, hold)}
    latest, step = best, 1.0
    may_move = not best.revision and abs(found[best] - 1) > tuning.NEARLY - 1
    while may_move and step >= tuning.FINEST_STEP / 2:
        (latest,) = search.penalties.near(best.spec, latest.penalty, [math.copysign(step, found[latest] - 1)])
        found[latest], step = _variance_over_the_data(scorer, latest, hold), step / 2
    good = [each for each in found if abs(found[each] - 1) <= tuning.CLIMATE]
    if may_move:
        held = {each: search.fitter.held(each, hold) for each in (best, *good)}
        scorer.score([*held, *held.values()])
        good = [each for each in good if scorer.error(held[each]) <= tuning.NEARLY * scorer.error(held[best])]
    if not good:
        search.job.warn(
            f"Long runs of this model have {found[best]:.0%} of the data's variance, so use it for forecasts, not for "
            "statistics. If the samples are coarse, continuous=True may mend that; if something unmeasured drives the "
            "system, nothing will."
        )
    return min(good, key=lambda each: abs(found[each] - 1), default=best)


def _variance_over_the_data(scorer: Scorer, candidate: Candidate, hold: Hold) -> float:
    """In the second half of some held runs from the training data."""
    model = dataclasses.replace(scorer.fitter.model(candidate), hold=hold)
    form, windows = model.form, scorer.whole.cut(1, tuning.STARTS).windows(model.form)
    steps = min(
        tuning.TRIAL_STEPS, int(tuning.GRID_WORK / (tuning.FAR * tuning.STARTS * form.unknowns * model.substeps))
    )
    no_inputs = windows.inputs.repeat(max(steps, tuning.EDGE_STEPS), axis=1)
    states = form.newest(
        reduced_states(model.stepper(compile_=scorer.compiles), windows.start, no_inputs, tuning.FOLDS)
    )
    data = scorer.whole.scored()[0][:, : form.coordinates]
    return float(states[:, states.shape[1] // 2 :].var(axis=(0, 1)).sum() / data.var(axis=0).sum())
