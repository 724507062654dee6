"""The long-run variance of a model of chaotic data, which the short runs that it was scored on do not show."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from bigdmd.model.form import Form
from bigdmd.selection import tuning
from bigdmd.selection.scoring.candidates import Candidate
from bigdmd.selection.scoring.rollout import reduced_states
from bigdmd.selection.scoring.scorer import Scorer
from bigdmd.selection.scoring.trials import Trial
from bigdmd.selection.searching.bounding import smallest_hold
from bigdmd.selection.searching.search import Search


class Climate:
    """Makes the long runs of the `best` candidate vary as much as the data do, if its forecasts hardly suffer."""

    def __init__(self, search: Search, scorer: Scorer, best: Candidate) -> None:
        self.search, self.fitter, self.scorer, self.best = search, search.fitter, scorer, best
        self.hold, model = smallest_hold(self.fitter, best.spec), self.fitter.model(best)
        form = model.form
        affordable = int(tuning.GRID_WORK / (tuning.FAR * tuning.STARTS * form.unknowns * model.substeps))
        steps = max(min(tuning.TRIAL_STEPS, affordable), tuning.EDGE_STEPS)
        windows = scorer.whole.cut(1, tuning.STARTS).windows(form)
        self._starts = windows.start
        self._features = windows.inputs.repeat(steps, axis=1)  # of a sweep's parameters; there are no other inputs
        self._data_variance = _variance_within(scorer.whole, steps // 2, form)
        self._variances: dict[Candidate, np.ndarray] = {}

    def corrected(self) -> tuple[Candidate, list[str]]:
        """The candidate to take, and a warning about it unless some ridge gives the data's variance."""
        best, variance = self.best, self._variance(self.best)
        asked = self.search.asked
        may_be_continuous = not (asked.continuous or asked.delays)  # an equation takes no delays
        advice = " If the samples are coarse, continuous=True may find the true equations." if may_be_continuous else ""
        may_change = not best.revision and abs(variance - 1) > tuning.NEARLY - 1
        if found := self._closest([best, *(self._other_ridges() if may_change else ())]):
            return found, []
        # A model that comes to rest is driven by something unmeasured, and amplifying it would only hide its damping.
        is_too_calm = tuning.NO_SKILL < variance < 1
        if may_change and self._may_amplify and is_too_calm and (found := self._closest(list(self._amplified()))):
            return found, [
                f"Long runs of the least-squares model have {variance:.0%} of the data's variance, so each step is "
                f"amplified by {found.amplification - 1:.1%} to restore it. Other statistics may still be off.{advice}"
            ]
        return best, [
            f"Long runs of this model have {variance:.0%} of the data's variance, so use it for forecasts, not for "
            f"statistics. If something unmeasured drives the system, no model will keep its variance.{advice}"
        ]

    @property
    def _may_amplify(self) -> bool:
        """Only a nonlinear model about one mean, on the folds' common states, whose coefficients the user left free."""
        asked, spec = self.search.asked, self.best.spec
        is_free = not (asked.pinned or asked.stable)
        is_about_one_mean = spec.constant and spec.lift is None
        return is_free and is_about_one_mean and not spec.rank and bool(self.fitter.form(spec).nonlinear_width)

    def _other_ridges(self) -> Iterator[Candidate]:
        """Candidates with the ridge bisected toward the data's variance. A larger ridge damps the motion."""
        latest, decades = self.best, 1.0
        while decades >= tuning.FINEST_STEP / 2:
            shift = math.copysign(decades, self._variance(latest) - 1)
            (latest,) = self.search.penalties.near(latest.spec, latest.penalty, [shift])
            yield latest
            decades /= 2

    def _amplified(self) -> Iterator[Candidate]:
        """Candidates with each step multiplied by a factor, which is bisected toward the data's variance.

        Least squares shrinks what it cannot predict toward the mean, and the factor undoes that.
        """
        low, high = 1.0, tuning.NEARLY
        for _ in range(tuning.AMPLIFYING_ROUNDS):
            factor = (low + high) / 2
            candidate = self.fitter.amplified(self.best, factor)
            yield candidate
            low, high = (factor, high) if self._variance(candidate) < 1 else (low, factor)

    def _closest(self, candidates: list[Candidate]) -> Candidate | None:
        """The one whose variance is nearest to the data's, if that is near and it forecasts nearly as well."""
        good = list(filter(self._is_near, candidates))
        if any(each != self.best for each in good):
            held = {each: self.fitter.held(each, self.hold) for each in (self.best, *good)}
            self.scorer.score([*held, *held.values()])
            allowed = tuning.NEARLY * self.scorer.error(held[self.best])
            good = [each for each in good if self.scorer.error(held[each]) <= allowed]
        return min(good, key=lambda each: abs(self._variance(each) - 1), default=None)

    def _variance(self, candidate: Candidate) -> float:
        """The median run's variance over the data's. A mean would hide wild runs beside ones that settle."""
        return float(np.median(self._by_run(candidate)))

    def _is_near(self, candidate: Candidate) -> bool:
        """Whether its variance is near the data's: in most runs if it was changed, as it may have two regimes."""
        quantiles = [0.5] if candidate == self.best else [0.25, 0.75]
        return bool(np.abs(np.quantile(self._by_run(candidate), quantiles) - 1).max() <= tuning.CLIMATE)

    def _by_run(self, candidate: Candidate) -> np.ndarray:
        """The variance over the data's, in the second half of each of some held runs from the training data."""
        if candidate not in self._variances:
            model = dataclasses.replace(self.fitter.model(candidate), hold=self.hold)
            stepper = model.stepper(compile_=self.scorer.compiles)
            runs = model.form.newest(reduced_states(stepper, self._starts, self._features, every=tuning.FOLDS))
            settled = runs[:, runs.shape[1] // 2 :].var(axis=1).sum(axis=1)
            self._variances[candidate] = settled / self._data_variance
        return self._variances[candidate]


def _variance_within(data: Trial, steps: int, form: Form) -> float:
    """The data's variance within runs of so many steps, which leaves out slower motion.

    If no run is as long, it is the variance of all the data.
    """
    runs = data.cut(steps)
    if len(long_enough := np.flatnonzero(runs.lengths == steps)):
        return float(runs.states[long_enough, runs.lead :, : form.coordinates].var(axis=1).sum(axis=1).mean())
    return float(data.scored()[0][:, : form.coordinates].var(axis=0).sum())
