"""The horizons on which a search judges, when none is given.

Past the time for which data can be predicted, guessing the mean beats every faithful model. Far short of it,
every model is good, and the least regularised one wins by digits that do not last. What lies between counts.
"""

from __future__ import annotations

from collections.abc import Sequence

from bigdmd.selection.judge import C, Judge
from bigdmd.selection.trials import Trial, ladder

# A horizon is easy if some candidate leaves this share of the error of guessing the mean.
_EASY = 0.1
# Skill is the share of the variance that is predicted. A horizon counts if it has this much of the best one's.
_PREDICTABLE = 0.5
_NO_SKILL = 0.05


def horizons_for(judge: Judge[C], candidates: Sequence[C], whole: Trial, given: int | None) -> list[int]:
    return [given] if given else predictable_horizons(judge, candidates, whole)


def predictable_horizons(judge: Judge[C], candidates: Sequence[C], whole: Trial) -> list[int]:
    """From the longest horizon that these candidates can predict, down the ladder to the first that is easy."""
    means = whole.means()

    def share_left(horizon: int) -> float:
        guessing = judge.guessing(means, [horizon])
        best = min(judge.mean_error(candidate, [horizon]) for candidate in candidates)
        return best / max(guessing, best)

    shares, horizons = {}, ladder(judge.longest)[::-1]
    for index, horizon in enumerate(horizons):
        # Every round solves for the candidates anew, so there are two at most: the longest is often all that is needed.
        judge.evaluate(candidates, horizons[index:] if index or judge.solving_is_dear else [horizon])
        shares[horizon] = share_left(horizon)
        if shares[horizon] <= _EASY:
            break
    skills = {horizon: 1 - share**2 for horizon, share in sorted(shares.items())}
    if max(skills.values()) < _NO_SKILL:
        return [judge.longest]
    longest = max(horizon for horizon, skill in skills.items() if skill >= _PREDICTABLE * max(skills.values()))
    return [horizon for horizon in skills if horizon <= longest]
