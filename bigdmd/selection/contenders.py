"""Models of different forms, judged on the same held-out runs."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from bigdmd.fitting.regression import Penalty
from bigdmd.fitting.shooting import stepper_for
from bigdmd.model.envelope import Envelope
from bigdmd.model.form import Form
from bigdmd.model.stepping import Stepper, may_compile
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB
from bigdmd.selection.judge import USELESS, Judge
from bigdmd.selection.penalty_judge import Candidate
from bigdmd.selection.rollout import rollout_errors
from bigdmd.selection.search import ACCURATE_ENOUGH, CLEARLY_BETTER, Choice
from bigdmd.selection.trials import Trial, endurance_trials

# A model must stay bounded under the training inputs, so many times as far from their mean.
_SWING = 1.25
_BATCH_VALUES, _USUAL_CONTENDERS = 2**19, 16


@dataclass(frozen=True, eq=False)
class Family:
    """The models of one form. `coefficients` gives those of some penalties, fitted without a stretch or on all.

    `stiffness` says how hard a penalty holds each product's coefficient, for each step of the data.
    """

    form: Form
    coefficients: Callable[[Sequence[Penalty], int | None], np.ndarray]
    stiffness: Callable[[Penalty], np.ndarray] | None = None
    substeps: int = 1


class Contender(NamedTuple):
    family: Family
    penalty: Penalty

    @property
    def form(self) -> Form:
        return self.family.form

    def coefficients(self, without: int | None = None) -> np.ndarray:
        return np.asarray(self.family.coefficients([self.penalty], without)[0])


def fixed(form: Form, models: dict[int | None, np.ndarray], penalty: Penalty, substeps: int = 1) -> Contender:
    """One whose coefficients are given, by the stretch that they were fitted without. None stands for all the rest."""
    return Contender(Family(form, lambda _, without: models.get(without, models[None])[None], None, substeps), penalty)


class ContenderJudge(Judge[Contender]):
    """`whole` is a trial of all the training data."""

    solving_is_dear = True

    def __init__(self, folds: Sequence[Trial], whole: Trial, tolerance: float, job: Job) -> None:
        super().__init__(folds, tolerance, job)
        self.whole = whole
        steps = _USUAL_CONTENDERS * sum(fold.steps for fold in folds)
        self.compiles = whole.start.dtype.kind == "f" and may_compile(steps, job, 100 * MB)

    def on(self, folds: Sequence[Trial]) -> ContenderJudge:
        """The same on fewer folds."""
        judge = ContenderJudge(folds, self.whole, self.tolerance, self.job)
        judge.horizons = self.horizons
        return judge

    def stepper(self, family: Family, coefficients: np.ndarray) -> Stepper:
        return stepper_for(family.form, coefficients, family.substeps, compile_=self.compiles)

    def simulate(
        self, candidates: Sequence[Contender], trials: Sequence[Trial], horizons: Sequence[int] = ()
    ) -> np.ndarray:
        task = functools.partial(self._simulate_one, candidates, horizons)
        widest = max(each.form.factors.shape[1] for each in candidates)
        if len(candidates) == 1:
            return np.stack([task(trial) for trial in trials], axis=-1)
        errors = self.job.map("Simulating candidates", task, trials, 48 * MB + 80 * widest**2, local=True, planned=True)
        return np.stack(errors, axis=-1)

    def _simulate_one(self, contenders: Sequence[Contender], horizons: Sequence[int], trial: Trial) -> np.ndarray:
        cuts, errors = [trial.cut(horizon) for horizon in horizons] or [trial], []
        for family, alike in itertools.groupby(contenders, lambda each: each.family):
            size = max(1, _BATCH_VALUES // (family.form.sizes.states * family.form.factors.shape[1]))
            while batch := [each.penalty for each in itertools.islice(alike, size)]:
                stepper = self.stepper(family, family.coefficients(batch, trial.without))
                errors.append(
                    np.column_stack([rollout_errors(stepper, cut, USELESS, family.form.delays) for cut in cuts])
                )
        return np.concatenate(errors)

    def merit(self, contender: Contender) -> float:
        return max(self.mean_error(contender), ACCURATE_ENOUGH)

    def simplest_good(self, contenders: Sequence[Contender]) -> Contender:
        """Of those that none clearly beats, the one with the fewest products, held hardest."""
        self.evaluate(contenders)
        best = min(map(self.merit, contenders))
        good = [each for each in contenders if self.merit(each) <= CLEARLY_BETTER * best]
        family = min(good, key=lambda each: (each.form.unknowns, self.merit(each))).family
        own = [each for each in good if each.family is family]
        if not family.form.nonlinear_width:
            return min(own, key=self.mean_error)
        return max(own, key=lambda each: (each.penalty.ridge * each.penalty.quadratic_weight, -self.merit(each)))

    def share_left(self, contender: Contender) -> float:
        """Its error over that of guessing the mean."""
        self.evaluate([contender])
        return self.mean_error(contender) / (self.guessing(self.whole.means()) or math.inf)

    def verdict(self, contender: Contender, envelope: Envelope, swing: float = _SWING) -> tuple[float, bool, bool]:
        """Fitted on all the data: its error there, and whether it stays bounded on a longer run, and a slower one."""
        whole = self.whole if self.horizons[-1] == self.longest else self.whole.cut(self.horizons[-1])
        once = fixed(contender.form, {None: contender.coefficients()}, contender.penalty, contender.family.substeps)
        errors = self.simulate([once], [whole, *endurance_trials(self.whole, envelope, swing)])[0, 0]
        return float(errors[0]), bool(errors[1] < USELESS), bool(np.all(errors[2:] < USELESS))

    def choice(self, chosen: Contender, envelope: Envelope) -> Choice:
        self.evaluate([chosen])
        table = [
            {
                "structure": each.form.structure,
                "delays": each.form.delays.count if each.form.delays else 0,
                "rank": each.form.sizes.states,
                **asdict(each.penalty),
                "error": self.reported(each),
                "chosen": each == chosen,
            }
            for each in self.candidates
            if self.has_judged(each)
        ]
        return Choice(
            Candidate(chosen.form.sizes.states, chosen.penalty),
            self.horizons,
            self.horizons[-1] == self.longest,
            self.reported(chosen),
            self.errors(chosen)[-1].tolist(),
            *self.verdict(chosen, envelope, 1),
            self.baseline(),
            table,
        )
