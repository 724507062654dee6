"""The one rule for picking among scored candidates: the simplest that none clearly beats, if it stays bounded."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bigdmd.fitting.shooting_windows import Windows
from bigdmd.linalg.spacing import spread_out
from bigdmd.model.form import Form
from bigdmd.selection import tuning
from bigdmd.selection.scoring.candidates import Candidate, Spec
from bigdmd.selection.scoring.rollout import rollout_errors
from bigdmd.selection.scoring.scorer import Scorer
from bigdmd.selection.scoring.trials import Trial, squared_norms


class Endurance(NamedTuple):
    """Whether a model stays near the data on a longer run (`bounded`), and under slower inputs (`robust`)."""

    bounded: bool
    robust: bool


def endurance_runs(whole: Trial, form: Form) -> list[Windows]:
    """Runs of twice the training length from its starts, with nothing to match.

    The first have the training inputs, forth and back. The second, if there are inputs, have them slowed, and also
    mirrored within their range: a model that is about to blow up does so under a sustained push.
    """
    windows, chosen = whole.windows(form), spread_out(len(whole.lengths), tuning.FOLDS)
    lengths, steps = whole.lengths[chosen, None], max(2 * whole.steps, tuning.STARTS * tuning.SLOWING)

    features, driving = np.split(windows.inputs, [form.sizes.features], axis=2)

    def replayed(slowing: int) -> np.ndarray:
        phase = (np.arange(steps) // slowing) % (2 * lengths)
        return driving[chosen[:, None], np.minimum(phase, 2 * lengths - 1 - phase)]

    def runs(inputs: np.ndarray) -> Windows:
        count = len(inputs)
        nothing = np.broadcast_to(0.0, (count, steps + 1, form.coordinates))
        starts, valid = windows.start[np.resize(chosen, count)], np.ones((count, steps + 1), bool)
        inputs = np.concatenate([features[np.resize(chosen, count), :1].repeat(steps, axis=1), inputs], axis=2)
        return Windows(starts, nothing, valid, inputs, np.zeros((count, steps, 0)))

    if not form.sizes.inputs:
        return [runs(replayed(1))]
    seen, slow = driving[whole.valid], replayed(tuning.SLOWING)
    ends = np.ptp(seen.real, axis=0) + 2 * seen.real.min(axis=0) if np.isrealobj(seen) else 2 * seen.mean(axis=0)
    return [runs(replayed(1)), runs(np.concatenate([slow, ends - slow]))]


def endurance(scorer: Scorer, candidate: Candidate) -> Endurance:
    model = scorer.fitter.model(candidate)
    form, stepper = model.form, model.stepper(compile_=scorer.compiles)
    reach = squared_norms(np.abs(scorer.whole.states).max(axis=(0, 1)))
    stays = [
        bool(rollout_errors(stepper, form, runs, reach * runs.valid[:, 1:].sum())[0] < tuning.USELESS)
        for runs in endurance_runs(scorer.whole, form)
    ]
    return Endurance(stays[0], all(stays[1:]))


def merit(scorer: Scorer, candidate: Candidate) -> float:
    """A candidate's loss, discounted a little for each decade by which its penalty holds the products harder."""
    penalty = candidate.penalty
    caution = math.log10(penalty.ridge * penalty.quadratic_weight) if penalty.ridge else 0
    tilt = tuning.STACK_TILT if candidate.spec.recent else tuning.TILT
    return scorer.loss(candidate) * math.exp(-tilt * caution)


def best_of_each_spec(
    scorer: Scorer, candidates: Sequence[Candidate], prices: Mapping[Candidate, float] | None = None
) -> list[Candidate]:
    """For each spec among the candidates, the one that `merit` ranks first. Prices multiply the errors."""
    scorer.score(candidates)
    ranked = sorted(candidates, key=lambda each: merit(scorer, each) * (prices.get(each, 1) if prices else 1))
    return [alike[0] for alike in _by_spec(ranked).values()]


def simplest_good(
    scorer: Scorer, candidates: Sequence[Candidate], prices: Mapping[Candidate, float] | None = None
) -> Candidate:
    """Of each spec's best, the one with the fewest unknowns that none clearly beats. Prices multiply the errors."""
    prices = prices or {}
    errors = {
        each: scorer.loss(each) * prices.get(each, 1) * (tuning.NEARLY if each.spec.feedthrough else 1)
        for each in best_of_each_spec(scorer, candidates, prices)
    }
    limit = max(tuning.CLEARLY_BETTER * min(errors.values()), scorer.accurate)
    good = [each for each, error in errors.items() if error <= limit]
    return min(good, key=lambda each: (scorer.fitter.form(each.spec).unknowns, each.spec.feedthrough, errors[each]))


def _by_spec(candidates: Sequence[Candidate]) -> dict[Spec, list[Candidate]]:
    groups: dict[Spec, list[Candidate]] = {}
    for each in candidates:
        groups.setdefault(each.spec, []).append(each)
    return groups


class Picker:
    """Picks among candidates, with a price on those that fail on long runs. With `may_grow` there is no price."""

    def __init__(self, scorer: Scorer) -> None:
        self.scorer, self.may_grow = scorer, False
        self._prices: dict[tuple[Candidate, int], float] = {}
        self._endures: dict[Candidate, bool] = {}

    def _price(self, candidate: Candidate) -> float:
        """The factor on a candidate's error for a training error above that of its worst fold."""
        scorer = self.scorer
        if self.may_grow:
            return 1.0
        if (key := (candidate, scorer.horizons[-1])) not in self._prices:
            worst = np.clip(scorer.by_fold(candidate).max(), scorer.accurate / tuning.FAR, tuning.USELESS)
            if scorer.reader.folds.has_steps_never_held_out:  # the edges of a sweep, or rest: both are harder to fit
                worst *= tuning.WITHIN_REACH
            self._prices[key] = max(1, min(scorer.training_error(candidate), tuning.USELESS**2) / worst)
        return self._prices[key]

    def _blows_up(self, candidate: Candidate) -> bool:
        if self.may_grow:
            return False
        if candidate not in self._endures:
            self._endures[candidate] = all(endurance(self.scorer, candidate))
        return not self._endures[candidate]

    def pick(self, candidates: Sequence[Candidate]) -> Candidate:
        """The simplest good candidate at its price.

        Prices take long runs, so only each leader in turn gets one, and the endurance runs only if it still leads.
        """
        scorer, prices, blown_up = self.scorer, dict[Candidate, float](), set[Candidate]()
        scorer.score(candidates)
        if len(set(candidates)) == 1:
            return candidates[0]
        waiting = _by_spec(sorted(dict.fromkeys(candidates), key=lambda each: merit(scorer, each)))
        while True:
            leaders = [ranked[0] for ranked in waiting.values() if ranked] if len(prices) < tuning.MOST_CHECKED else []
            best = simplest_good(scorer, [*prices, *leaders], prices)
            if best not in prices:
                prices[best] = self._price(best)
                # Near-twins of a loser lose too, so later rounds pass over more of them.
                del waiting[best.spec][: 1 + len(prices) // tuning.PATIENCE]
            elif best not in blown_up and self._blows_up(best):
                prices[best] *= tuning.PRICE_OF_BLOWING_UP
                blown_up.add(best)
            else:
                return best
