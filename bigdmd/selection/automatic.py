"""Choosing the scaling, when the inputs act, the structure, the delays, the refinement and the centring.

Whatever is more involved must be clearly better on held-out data.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.expansion import CompressionStage, Expansion, request_for
from bigdmd.fitting.planning import Problem
from bigdmd.linalg.matrix import Product
from bigdmd.model.feedthrough import with_inputs_ahead
from bigdmd.model.terms import STRUCTURES
from bigdmd.runtime.job import Job, OverBudget
from bigdmd.selection.contenders import Contender, ContenderJudge, Family
from bigdmd.selection.delay_search import MOST_STACKED
from bigdmd.selection.delayed_fit import DelayedFit, delay_counts
from bigdmd.selection.finalist import Finalist
from bigdmd.selection.horizons import horizons_for
from bigdmd.selection.plain_fit import PlainFit
from bigdmd.selection.refinement import Refined, Refinement
from bigdmd.selection.search import ACCURATE_ENOUGH, CLEARLY_BETTER
from bigdmd.selection.variables import Variables, variable_rows

# Variables whose spreads differ so many times are scaled, unless a model then leaves this share and twice as much.
_UNLIKE, _MOSTLY_NOISE = 2, 0.7
_AS_GOOD, _WITHIN_REACH = 1.01, 2.5
# Inputs are taken to act within their own sample only if the error is otherwise so many times as large.
_FOR_FEEDTHROUGH = 1.15
_QUICK_COUNTS = (1, 4, 16)


class Entrant(NamedTuple):
    """The best of one structure, with or without delays."""

    contender: Contender
    finalist: Callable[[], Finalist]


class Contest:
    """Structures and delays, in one system of coordinates and on the same held-out runs."""

    def __init__(self, problem: Problem, coordinates: Coordinates, counts: list[int], plain: bool, job: Job) -> None:
        self.problem, self.coordinates, self.plain, self.job = problem, coordinates, plain, job
        self.delayed = DelayedFit(problem, coordinates, counts, job)
        self.judge: ContenderJudge = self.delayed.judge
        self.entrants: list[Entrant] = []

    def enter(self, structure: str) -> None:
        if self.plain:
            self._enter_plain(structure)
        # Products of remembered inputs are quadratic terms anyway, so the bilinear ones add little to choose.
        redundant = structure == "quadratic" and self.problem.sizes.inputs and self.problem.asked.structure == "auto"
        if self.delayed.counts and not redundant and not self.is_settled():
            self._enter_delayed(self.delayed.searched(structure))

    def enter_narrowed(self) -> None:
        """The linear model with delays, on a few states. It has fewer coefficients, and no spurious modes."""
        options, delayed = self.problem.options, self.delayed
        if delayed.counts and options.rank is None and options.B is None and not self.is_settled():
            stack = delayed.linear.form.delays
            assert stack is not None
            longer = [
                each
                for each in delayed.counts
                if each <= 2 * stack.count + 4 and stack.rows_within(each) <= MOST_STACKED
            ]
            self._enter_delayed(delayed.search.narrowed(delayed.linear, max(longer, default=stack.count)))

    def _enter_plain(self, structure: str) -> None:
        with self.job.holding_warnings() as warnings:
            found = PlainFit(self.problem.varied(structure=structure), self.coordinates, None, self.job).finalist()
        found.warnings = tuple(warnings)
        self.entrants.append(Entrant(found.contender, lambda: found))

    def _enter_delayed(self, contender: Contender) -> None:
        self.entrants.append(self._entrant(contender))

    def _entrant(self, contender: Contender) -> Entrant:
        return Entrant(contender, lambda: self.delayed.finalist(contender))

    def enter_like(self, other: Contender) -> None:
        """One of the same form, but for what this contest does differently."""
        if other.form.delays is None:
            self._enter_plain(other.form.structure)
        else:
            self._enter_delayed(self.delayed.search.like(other))

    def is_settled(self) -> bool:
        """Whether an entrant is accurate enough over whole runs."""
        contenders, longest = [each.contender for each in self.entrants], [self.judge.longest]
        self.judge.evaluate(contenders, longest)
        return any(self.judge.mean_error(each, longest) <= ACCURATE_ENOUGH for each in contenders)

    def ranked(self) -> list[Entrant]:
        """The winner, and then each that it had to beat, back to the simplest."""
        judge, contenders = self.judge, [each.contender for each in self.entrants]
        judge.horizons = horizons_for(judge, contenders, judge.whole, self.problem.options.horizon)
        judge.evaluate(contenders)
        leaders = self.entrants[:1]
        for entrant in self.entrants[1:]:
            leading, own = (judge.merit(each.contender) for each in (leaders[0], entrant))
            is_simpler = entrant.contender.form.unknowns < leaders[0].contender.form.unknowns
            margin = 1 / CLEARLY_BETTER if is_simpler else CLEARLY_BETTER
            if own * margin < leading and self._is_bounded(entrant, leaders[0]):
                leaders.insert(0, entrant)
        return leaders

    def shortlist(self) -> list[Entrant]:
        """The winner, the best without delays, and the others with delays, if they are within reach of it."""
        leaders = self.ranked()
        runners_up = self.delayed.search.runners_up if self.delayed.counts else []
        delayed = [each for each in self.entrants if each.contender.form.delays] + list(map(self._entrant, runners_up))
        self.judge.evaluate(runners_up)
        delayed.sort(key=lambda each: self.judge.merit(each.contender))
        plain = [each for each in leaders if each.contender.form.delays is None][:1]
        reach = _WITHIN_REACH * self.judge.merit(leaders[0].contender)
        by_family: dict[Family, Entrant] = {}
        for entrant in (leaders[0], *plain, *delayed):
            if self.judge.merit(entrant.contender) <= reach:
                by_family.setdefault(entrant.contender.family, entrant)
        return list(by_family.values())

    def _is_bounded(self, entrant: Entrant, leader: Entrant) -> bool:
        """Or no less so than the leader, or so far ahead that the system itself must be at fault."""
        envelope, judge = self.delayed.series.survey.envelope, self.judge
        far_ahead = judge.merit(entrant.contender) < 0.1 * judge.merit(leader.contender)
        if far_ahead:
            return True
        return judge.verdict(entrant.contender, envelope)[1] >= judge.verdict(leader.contender, envelope)[1]

    def refinement(self) -> Refinement:
        options, delayed = self.problem.options, self.delayed
        dt = self.problem.record.layout.clock.dt if options.continuous else None
        envelope, known = delayed.series.survey.envelope, options.B is not None
        lengthen = self.problem.asked.refine is not False
        return Refinement(
            delayed.holdout, self.coordinates, delayed.held, self.judge, envelope, known, options.stable, dt, lengthen
        )


class Automatic:
    """For `structure="auto"`, and for `delays="auto"` alone."""

    def __init__(self, problem: Problem, job: Job) -> None:
        self.problem, self.asked, self.job = problem, problem.asked, job
        asked = self.asked
        can_delay = not (asked.rank and asked.B is not None)
        self.counts = delay_counts(problem, asked.delays) if can_delay else []
        self.plain = not (isinstance(asked.delays, int) and asked.delays)
        self.problem = problem.varied(delays=0)

    def rescaled(self, expansion: Expansion) -> Expansion | None:
        """The compression of the scaled variables, if they are unlike and scaling does not bring up mere noise."""
        problem, job, layout = self.problem, self.job, expansion.record.layout
        if self.asked.scale is not None or not variable_rows(layout) or (problem.expansion and expansion.multiplier):
            return None
        spreads = Variables(expansion, job).spreads
        if len(spreads) == len(variable_rows(layout)) and max(spreads.values()) < _UNLIKE * min(spreads.values()):
            return None
        stage = problem.stage
        if stage is None:  # what the compression holds is all that there is to scale
            record = expansion.record.replace(states=Product(expansion.vectors, expansion.coefficients))
            record = record.replace(states=layout.with_gaps(record.states))
            stage = CompressionStage(record, request_for(expansion.rank, expansion.tolerance), None, True, None)
        with job.holding_warnings() as warnings:
            scaled = dataclasses.replace(stage, scale=True, prefix="scaled-", defer=False).run(job)[0]
            with_scale, without = (self._share_left(problem, each) for each in (scaled, expansion))
        if with_scale > max(_MOSTLY_NOISE, 2 * without):
            return None
        for message in warnings[:1] if scaled.error > scaled.tolerance * 100 else ():
            job.warn(message)
        lost = scaled.lost
        if problem.expansion:
            lost = max(lost, expansion.error * float(np.linalg.norm(scaled.values)))
        return dataclasses.replace(scaled, passes=scaled.passes + expansion.passes, lost=lost)

    def _share_left(self, problem: Problem, expansion: Expansion, horizon: int | None = None) -> float:
        """By a linear model."""
        counts = [count for count in self.counts if count in _QUICK_COUNTS] or self.counts
        problem = problem if horizon is None else problem.varied(horizon=horizon)
        contest = self._contest(problem, expansion, counts, self.plain and not counts)
        contest.enter("linear")
        return contest.judge.share_left(contest.ranked()[0].contender)

    def _contest(self, problem: Problem, expansion: Expansion, counts: list[int], plain: bool) -> Contest:
        if problem.feedthrough:
            expansion = dataclasses.replace(expansion, record=with_inputs_ahead(expansion.record))
        coordinates = Coordinates.of(expansion, bool(problem.options.center), self.job)
        return Contest(problem, coordinates, counts, plain, self.job)

    def _suggests_feedthrough(self, expansion: Expansion) -> bool:
        asked, problem = self.asked, self.problem
        if isinstance(asked.delays, int) or not (self.counts and problem.sizes.inputs) or asked.B is not None:
            return False
        usual = self._share_left(problem, expansion, 1)
        return usual > max(ACCURATE_ENOUGH, _FOR_FEEDTHROUGH * self._share_left(problem.ahead(), expansion, 1))

    def _full_contest(self, problem: Problem, expansion: Expansion) -> Contest:
        structures = [name for name in STRUCTURES if problem.sizes.inputs or "bilinear" not in name]
        first, *others = structures if self.asked.structure == "auto" else [self.asked.structure]
        contest = self._contest(problem, expansion, self.counts, self.plain)
        self.job.tell(f"Trying the structure {first!r}")
        contest.enter(first)
        if self.asked.structure == "auto":
            contest.enter_narrowed()
        for structure in others:
            try:
                if not contest.is_settled():
                    self.job.tell(f"Trying the structure {structure!r}")
                    contest.enter(structure)
            except OverBudget:
                self.job.warn(
                    f"The structure {structure!r} was not tried, for want of memory. Raise `memory` to try it."
                )
        return contest

    def choose(self, expansion: Expansion) -> tuple[Finalist, Refined | None]:
        problem, contest = self.problem, None
        if self._suggests_feedthrough(expansion):
            contest = self._full_contest(problem.ahead(), expansion)
            if self._as_good_in(problem, expansion, contest, contest.ranked()[0], _FOR_FEEDTHROUGH):
                contest = None
        contest = contest or self._full_contest(problem, expansion)
        winner, refined = self._best_in(contest)
        # A constant that is not needed is dropped only where that takes no second refinement.
        is_exact = contest.is_settled() and winner.contender.form.delays is None  # a delay could stand in for it
        if self.asked.center is None and refined is None and (is_exact or _is_near_zero(contest.coordinates)):
            uncentred = self._as_good_in(contest.problem.varied(center=False), expansion, contest, winner, _AS_GOOD)
            if uncentred and uncentred.contender.form.unknowns < winner.contender.form.unknowns:
                winner = uncentred
        return winner.finalist(), refined

    def _as_good_in(
        self, problem: Problem, expansion: Expansion, contest: Contest, winner: Entrant, allowed: float
    ) -> Entrant | None:
        """The winner's like for a simpler problem, if its error is at most `allowed` times as large."""
        other = self._contest(problem, expansion, self.counts, self.plain)
        other.judge.horizons = [min(horizon, other.judge.longest) for horizon in contest.judge.horizons]
        other.enter_like(winner.contender)
        limit = max(allowed * contest.judge.share_left(winner.contender), ACCURATE_ENOUGH)
        return other.entrants[0] if other.judge.share_left(other.entrants[0].contender) <= limit else None

    def _best_in(self, contest: Contest) -> tuple[Entrant, Refined | None]:
        """Refinement may lift one that noise had biased above the winner, so those not far behind are refined too."""
        winner, refine = contest.ranked()[0], self.asked.refine
        if not self.asked.continuous and (refine is False or (refine is None and contest.is_settled())):
            return winner, None
        refinement, results = contest.refinement(), []
        for entrant in contest.entrants if self.asked.continuous else contest.shortlist():
            try:
                if not refinement.is_spent:
                    results.append((entrant, refinement.of(entrant.contender)))
            except OverBudget:
                if refine and not results:
                    raise
        if not results:
            return winner, None
        judge = min((refined.judge for _, refined in results), key=lambda each: len(each.folds))
        usable = [result for result in results if result[1].about["kept"] or not self.asked.continuous] or results
        best = judge.simplest_good([refined.contender for _, refined in usable])
        winner, refined = next(result for result in usable if result[1].contender == best)
        is_worth_it = refine or refined.about["after"] * _AS_GOOD < refined.about["before"]
        return winner, refined if is_worth_it else None


def _is_near_zero(coordinates: Coordinates) -> bool:
    """Whether the mean is smaller than the changes around it."""
    assert coordinates.mean is not None
    return bool(
        np.linalg.norm(coordinates.mean) ** 2 * coordinates.expansion.record.steps < np.sum(coordinates.state_values**2)
    )
