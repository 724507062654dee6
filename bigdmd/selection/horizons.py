"""The horizons on which a search scores, when none is given.

Past the time for which data can be predicted, guessing the mean beats every faithful model. Far short of it,
every model is good, and the least regularised one wins by digits that do not last. What lies between counts.
"""

from __future__ import annotations

from collections.abc import Sequence

from bigdmd.model.stability import spectral_radius
from bigdmd.selection import tuning
from bigdmd.selection.candidates import Candidate
from bigdmd.selection.scorer import Scorer
from bigdmd.selection.trials import ladder


def choose_horizons(scorer: Scorer, candidates: Sequence[Candidate]) -> None:
    """From the longest horizon that these candidates can predict, down the ladder to the first that is easy."""
    if scorer.reader.horizon:
        return scorer.score(candidates)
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
        scorer.horizons = [scorer.longest]
    return None


def is_unstable_plant(scorer: Scorer, candidates: Sequence[Candidate]) -> bool:
    """Whether only feedback kept the data bounded. If so, the horizons are cut to those that a true model can follow.

    Without its controller such a plant turns any noise into a blow-up, so long runs would prefer a false, damped model.
    The sign of it is an unstable model that is far better at a short horizon than the best one at the longest.
    """
    if not scorer.whole.inputs.shape[-1] or scorer.reader.horizon:
        return False
    *shorter, longest = ladder(scorer.horizons[-1])
    leader = min(candidates, key=lambda each: scorer.error(each, [longest]))
    plainest = min((each for each in candidates if each.spec == leader.spec), key=lambda each: each.penalty.ridge)
    if not shorter or spectral_radius(scorer.fitter.model(plainest).linear_part) ** longest < tuning.FAR:
        return False
    scorer.score([leader, plainest], shorter)
    ahead = [each for each in shorter if tuning.FAR * scorer.error(plainest, [each]) < scorer.error(leader, [each])]
    return bool(ahead) and _cut_to(scorer, candidates, ahead[-1])


def _cut_to(scorer: Scorer, candidates: Sequence[Candidate], horizon: int) -> bool:
    scorer.horizons = [horizon]
    scorer.score(candidates)
    return True
