"""The horizons on which a search scores, when none is given.

Past the time for which data can be predicted, guessing the mean beats every faithful model. Far short of it,
every model is good, and the least regularised one wins by digits that do not last. What lies between counts.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from bigdmd.fitting.penalty import Penalty
from bigdmd.selection import tuning
from bigdmd.selection.scoring.candidates import Candidate
from bigdmd.selection.scoring.picking import Picker, endurance
from bigdmd.selection.scoring.scorer import Scorer
from bigdmd.selection.scoring.trials import ladder


def choose_horizons(scorer: Scorer, candidates: Sequence[Candidate]) -> None:
    """Set the scorer's horizons, from the longest that these candidates can predict down to the first that is easy."""
    if scorer.reader.horizon:
        scorer.score(candidates)
        return
    skills, horizons = {}, ladder(scorer.longest)[::-1]
    for index, horizon in enumerate(horizons):
        # Each round solves for the candidates anew, so there are two at most. The longest is often all it takes.
        scorer.score(candidates, horizons[index:] if index else [horizon])
        best = min(scorer.error(each, [horizon]) for each in candidates)
        share = min(best / scorer.guessing([horizon]), 1)
        skills[horizon] = 1 - share**2
        if share <= 1 / tuning.FAR:
            break
    longest = max(horizon for horizon, skill in skills.items() if skill >= tuning.POOR * max(skills.values()))
    scorer.horizons = sorted(horizon for horizon in skills if horizon <= longest)
    if max(skills.values()) < tuning.NO_SKILL:
        # One step counts too, since a later structure may predict that and still no long run.
        scorer.horizons = sorted({1, scorer.longest})


def allow_for_an_unstable_plant(picker: Picker, candidates: Sequence[Candidate]) -> None:
    """If only feedback kept the data bounded, let models grow, and score them only as far as a true one can follow.

    Without its controller such a plant turns any noise into a blow-up, so long runs would prefer a false, damped model.
    The sign of it is that this one is poor, while an unstable one is far better for some steps. That may be so much
    better that it wins even at the price of blowing up.
    """
    scorer = picker.scorer
    if not scorer.whole.inputs.shape[-1]:
        return

    def grows(candidate: Candidate) -> bool:
        return math.log(scorer.fitter.growth(scorer.fitter.model(candidate)) or 1) * scorer.longest > 1

    def is_good(candidate: Candidate) -> bool:
        return scorer.share_left(candidate, scorer.horizons[-1:]) < 1 / tuning.FAR

    def runs_away(candidate: Candidate) -> bool:
        return grows(candidate) and scorer.share_left(candidate, [scorer.longest]) > 1

    leader = min(candidates, key=scorer.error)
    if is_good(leader) and not grows(leader):
        return
    if is_good(picked := picker.pick(candidates)) and not runs_away(picked):
        return
    scorer.score(candidates, [1])
    sharpest, horizons = min(candidates, key=lambda each: scorer.error(each, [1])), ladder(scorer.horizons[-1])
    if not grows(sharpest) or endurance(scorer, sharpest).bounded or not grows(_with_constant(sharpest, scorer)):
        return
    scorer.score([picked, sharpest], horizons)
    errors = {horizon: scorer.error(sharpest, [horizon]) for horizon in horizons}
    followed = [horizon for horizon, error in errors.items() if error < tuning.WITHIN_REACH * errors[horizons[0]]]
    is_far_better = any(tuning.WITHIN_REACH * errors[each] < scorer.error(picked, [each]) for each in followed)
    if is_far_better or (runs_away(picked) and not endurance(scorer, picked).bounded):
        picker.may_grow = True
        if not scorer.reader.horizon:
            scorer.horizons = followed
        scorer.score(candidates)


def _with_constant(candidate: Candidate, scorer: Scorer) -> Candidate:
    """The candidate with a constant term. Without one, a mode that never decays may only be carrying an offset."""
    spec = candidate.spec
    if spec.constant or spec.rank or scorer.fitter.lifter.known is not None:
        return candidate
    return Candidate(spec._replace(constant=True, delays=spec.delays or 0), Penalty())
