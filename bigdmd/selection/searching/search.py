"""The one search: score some candidates, apply moves to the best, and pick. "auto" climbs so for each structure."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

from bigdmd.fitting.lifting import Lifter
from bigdmd.fitting.planning import SEARCH_LIFT_SIDE
from bigdmd.model.parametric import ParameterLift
from bigdmd.model.terms import STRUCTURES
from bigdmd.runtime.job import OverBudget
from bigdmd.selection import tuning
from bigdmd.selection.scoring.candidates import Candidate, Fitter, Spec
from bigdmd.selection.scoring.folds import Folds
from bigdmd.selection.scoring.horizons import allow_for_an_unstable_plant, choose_horizons
from bigdmd.selection.scoring.picking import Picker, best_of_each_spec, merit, simplest_good
from bigdmd.selection.scoring.scorer import Scorer
from bigdmd.selection.scoring.value_folds import ValueFolds
from bigdmd.selection.searching.lifts import best_lift
from bigdmd.selection.searching.moves import Move, PenaltyMoves, StackMoves, candidate_ranks


class Search:
    """Finds the best candidate in one system of coordinates. `counts` are the numbers of delays to try, 0 for none.

    `winners` has the result of each climb. `runners_up` has the best candidate with delays for each number of rows in
    its products. In a sweep, the scorers `of_lifts` have the candidates by which the lifts of the parameters were
    compared.
    """

    def __init__(self, lifter: Lifter, folds: Folds, counts: list[int]) -> None:
        self.lifter, self.job, self.asked, self.counts = lifter, lifter.job, lifter.problem.asked, counts
        self.fitter = Fitter(lifter, folds)
        self.lift = ParameterLift.linear(folds.values) if isinstance(folds, ValueFolds) else None
        rows = lifter.held if any(counts) else self._largest_rank(lifter.options.structure)
        self.scorer = Scorer(self.fitter, self.fitter.reader(rows))
        self.picker, self.penalties = Picker(self.scorer), PenaltyMoves(self.scorer)
        self.stacks = self._stack_moves(self.lift)
        self.feedthrough = bool(self.asked.feedthrough)
        self.winners: list[Candidate] = []
        self.runners_up: list[Candidate] = []
        self.of_lifts: list[Scorer] = []
        self._linear: tuple[Candidate, list[int]] | None = None

    def _stack_moves(self, lift: ParameterLift | None) -> StackMoves | None:
        counts = [count for count in self.counts if count]
        return StackMoves(self.penalties, counts, lift) if counts else None

    def climb(self, start: Sequence[Candidate], moves: Sequence[Move]) -> list[Candidate]:
        """Apply each move in turn to the best candidate so far. Returns all that were tried, the `start` included."""
        tried, contenders = list(start), list(start)
        for move in moves:
            contenders = best_of_each_spec(self.scorer, contenders)
            proposed = move(simplest_good(self.scorer, contenders))
            tried, contenders = tried + proposed, contenders + proposed
        return tried

    def _win(self, tried: Sequence[Candidate]) -> Candidate:
        winner = self.picker.pick(tried)
        self.fitter.keep(winner)
        self.winners.append(winner)
        return winner

    def _set_horizons(self, candidates: Sequence[Candidate]) -> None:
        if not self.picker.may_grow:
            choose_horizons(self.scorer, candidates)
            allow_for_an_unstable_plant(self.picker, candidates)
        self.scorer.score(candidates)

    def _spec(self, structure: str, size: int) -> Spec:
        return Spec(structure, size, bool(self.lifter.options.center), self.feedthrough, lift=self.lift)

    def _largest_rank(self, structure: str) -> int:
        if not self.asked.chooses_rank:
            return self.lifter.held
        problem = self.lifter.problem.varied(structure=structure)
        lifted = min(problem.states_within(problem.exact_side), problem.most_lifted(0))
        return min(self.lifter.held, lifted, problem.highest_searched_rank)

    def _ranks(self, structure: str) -> list[int]:
        """The ranks on the first grid. The cost of solving for each goes by its products, however few the steps."""
        if not self.asked.chooses_rank:
            return [self.lifter.held]
        quick = self.lifter.problem.varied(structure=structure).states_with_products(SEARCH_LIFT_SIDE)
        return candidate_ranks(self.lifter.coordinates.state_values, min(self._largest_rank(structure), quick))

    def _higher_ranks(self, best: Candidate) -> list[Candidate]:
        """If the best candidate has about the grid's highest rank, raise that for as long as it gains much."""
        rank, largest = self._ranks(best.spec.structure)[-1], self._largest_rank(best.spec.structure)
        tried: list[Candidate] = []
        while rank < largest and tuning.NEARLY * best.spec.size >= rank:
            rank = min(math.ceil(math.sqrt(2) * rank), largest)
            higher = self.penalties.ridges(best._replace(spec=best.spec._replace(size=rank)))
            tried += self.penalties.well_ahead(higher, best)
            best = simplest_good(self.scorer, [best, *tried])
        return tried

    def _plain_specs(self, structure: str) -> list[Spec]:
        ranks = self._ranks(structure)
        lifted = self.fitter.regression(self._spec(structure, ranks[-1]), None).form.sizes.states
        return [self._spec(structure, rank) for rank in sorted({min(rank, lifted) for rank in ranks})]

    def first_look(self, structure: str, lift: ParameterLift) -> list[Candidate]:
        """A few scored candidates that show what this lift of the parameters is worth."""
        is_first, self.lift = not self.scorer.scored(), lift
        if 0 in self.counts or (stacks := self._stack_moves(lift)) is None:
            candidates = self.penalties.coarse_grid(self._plain_specs(structure))
        else:
            candidates = stacks.linear(self._spec("linear", stacks.sizes[-1]))
        (self._set_horizons if is_first else self.scorer.score)(candidates)
        return candidates

    def _best_lift(self, structure: str, counts: list[int]) -> ParameterLift | None:
        """How the parameters of a sweep should enter a model with one of these numbers of delays.

        Each way needs its own Ω, so it is tried on fewer steps and directions.
        """
        if not isinstance(folds := self.fitter.folds, ValueFolds):
            return None
        rough = Search(self.lifter.within(2 * self.lifter.held), folds, counts)
        rough.fitter.is_rough = True
        lift = best_lift(functools.partial(rough.first_look, structure), rough.scorer, folds)
        rough.fitter.drop_lifts()
        self.of_lifts.append(rough.scorer)
        return lift

    def without_delays(self, structure: str) -> Candidate:
        """The best candidate without delays, from a grid of penalties at each rank and finer ones at the best."""
        penalties = self.penalties
        grid = penalties.grid(self._plain_specs(structure))
        self._set_horizons(grid)
        moves = [penalties.output_ridges, self._higher_ranks, penalties.own_grid, penalties.output_ridges]
        return self._win(self.climb(grid, [*moves, penalties.weights, *penalties.finer_ridges()]))

    def _is_promising(self, first_look: Sequence[Candidate]) -> bool:
        """Whether a structure's first candidates clearly beat the winners of their kind, and are not far behind any."""
        if self.asked.structure != "auto" or not self.winners:
            return True
        self.scorer.score([*first_look, *self.winners])
        own, is_plain = min(map(self.scorer.loss, first_look)), first_look[0].spec.delays is None
        alike = [self.scorer.loss(each) for each in self.winners if (each.spec.delays is None) == is_plain]
        best = min(map(self.scorer.loss, self.winners))
        return tuning.CLEARLY_BETTER * own < min(alike, default=math.inf) and own < tuning.FAR * best

    def linear_with_delays(self) -> Candidate:
        """The best linear candidate with delays. Those with products start from it, and are scored on its horizons."""
        assert self.stacks is not None
        if self._linear is None:
            penalties, lift = self.penalties, self._best_lift("linear", self.stacks.counts)
            stacks = self.stacks = StackMoves(penalties, self.stacks.counts, lift)
            spec = self._spec("linear", stacks.sizes[-1])._replace(lift=lift)
            if self._may_choose_feedthrough and self._suggests_feedthrough(spec):
                self.feedthrough, spec = True, spec._replace(feedthrough=True)
            start = stacks.linear(spec)
            self._set_horizons(start)
            tried = self.climb(start, [stacks.fewer_coordinates, penalties.ridges, stacks.other_counts])
            tried = self.climb(tried, [stacks.longer_memory, stacks.whole_cycles])
            best = simplest_good(self.scorer, tried)
            if best.spec.delays not in {each.spec.delays for each in start}:  # a dead time hid what can be predicted
                tried = [*start, *penalties.ridges(best)]
                self._set_horizons(tried)
            if self.asked.rank is not None:
                guides = {each.spec: each for each in sorted(tried, key=self.scorer.error, reverse=True)}
                narrowed = [each for wide in guides.values() for each in stacks.narrowed(wide, [self.asked.rank])]
                tried = self.climb(narrowed, [penalties.ridges])
            self._linear = self.picker.pick(self.climb(tried, penalties.finer_ridges()[:1])), self.scorer.horizons
            self.fitter.keep(self._linear[0])
        linear, self.scorer.horizons = self._linear
        return linear

    @property
    def _may_choose_feedthrough(self) -> bool:
        return self.asked.feedthrough is None and self.fitter.folds.feedthrough

    def _suggests_feedthrough(self, spec: Spec) -> bool:
        """Whether a few linear models predict one step clearly better if the inputs act at once."""
        assert self.stacks is not None
        counts = sorted({each.spec.delays or 0 for each in self.stacks.linear(spec)})[::3]
        usual, at_once = (self.stacks.linear(spec._replace(feedthrough=ahead), counts) for ahead in (False, True))
        self.scorer.horizons = [1]
        self.scorer.score([*usual, *at_once])
        without, with_it = (min(map(self.scorer.error, each)) for each in (usual, at_once))
        return without > max(tuning.NEARLY * with_it, self.scorer.accurate)

    def with_products(self, structure: str) -> None:
        linear, stacks, penalties = self.linear_with_delays(), self.stacks, self.penalties
        assert stacks is not None
        tried = self.climb(stacks.with_products(linear, structure), [stacks.firmer_linear_part])
        if self._is_promising(tried):
            moves = [stacks.other_counts, stacks.other_products, stacks.more_coordinates, *penalties.finer_ridges()[:1]]
            tried = self.climb(tried, moves)
            self._win(tried)
        by_reach = {each.spec.recent: each for each in sorted(tried, key=lambda each: -merit(self.scorer, each))}
        self.runners_up = list(by_reach.values())

    def is_settled(self) -> bool:
        """Whether a winner is accurate enough over whole runs."""
        longest = [self.scorer.longest]
        self.scorer.score(self.winners, longest)
        return any(self.scorer.error(each, longest) <= self.scorer.accurate for each in self.winners)

    def _try(self, structure: str) -> None:
        asked = self.asked
        self.job.tell(f"Trying the structure {structure!r}")
        if 0 in self.counts and (
            not self.winners or self._is_promising(self.penalties.coarse_grid(self._plain_specs(structure)))
        ):
            self.lift = self._best_lift(structure, [0])
            self.without_delays(structure)
        # A stack's quadratic products include the remembered inputs, so the bilinear ones add little to choose.
        is_redundant = asked.structure == "auto" and structure == "quadratic" and self.lifter.problem.sizes.inputs
        if self.stacks is None or is_redundant or self.is_settled():
            return
        if structure != "linear":
            self.with_products(structure)
            return
        linear = self._win([self.linear_with_delays()])
        if asked.structure == "auto" and asked.rank is None and asked.B is None and not self.is_settled():
            self._win(self.stacks.few_states(linear))

    def best(self) -> Candidate:
        """Try each structure, from the simplest, until one is accurate enough. Then pick among their winners."""
        structures = [self.asked.structure]
        if self.asked.structure == "auto":
            structures = [name for name in STRUCTURES if self.lifter.problem.sizes.inputs or "bilinear" not in name]
        first, *others = structures
        if self.stacks is not None and self._may_choose_feedthrough:
            self.linear_with_delays()
        self._try(first)
        for structure in others:
            try:
                if not self.is_settled():
                    self._try(structure)
            except OverBudget:
                self.job.warn(
                    f"The structure {structure!r} was not tried, for want of memory. Raise `memory` to try it."
                )
        if len(self.winners) > 1:
            self._set_horizons(self.winners)
            self._add_whole_runs()
        best = self.picker.pick(self.winners)
        if best.spec.feedthrough and self._may_choose_feedthrough:
            without_it = self.like(best._replace(spec=best.spec._replace(feedthrough=False)))
            best = self.picker.pick([best, without_it])
        return best

    def _add_whole_runs(self) -> None:
        """Also score on whole runs, if the inputs keep those predictable. A model that drifts should not win a tie."""
        scorer, longest = self.scorer, [self.scorer.longest]
        is_open = scorer.whole.inputs.shape[-1] and not (self.asked.horizon or self.picker.may_grow)
        if is_open and min(scorer.share_left(each, longest) for each in self.winners) < 1 - tuning.NO_SKILL:
            scorer.horizons = sorted({*scorer.horizons, *longest})

    def shortlist(self, best: Candidate) -> list[Candidate]:
        """The candidates to refine: the best, then any that lost despite a smaller error, then other near ones."""
        by_spec = {each.spec: each for each in (*self.runners_up, *self.winners) if each.spec != best.spec}
        others = [each for each in by_spec.values() if each.spec.feedthrough == best.spec.feedthrough]
        self.scorer.score(others)
        if self.asked.continuous:
            return [best, *sorted(others, key=self.scorer.error)]
        shares = {each: self.scorer.error(each) / self.scorer.error(best) for each in others}
        near = [each for each in others if shares[each] <= tuning.WITHIN_REACH]
        ahead = [each for each in near if tuning.AS_GOOD * shares[each] < 1]
        return [best, *sorted(near, key=lambda each: (each not in ahead, self.fitter.form(each.spec).unknowns))]

    def like(self, other: Candidate) -> Candidate:
        """The best candidate of this search with the shape of `other`, which another search found."""
        if other.spec.delays is None:
            horizons, self.feedthrough, self.lift = self.scorer.horizons, other.spec.feedthrough, other.spec.lift
            winner = self.without_delays(other.spec.structure)
            self.scorer.horizons = horizons
            return winner
        spec = other.spec._replace(size=min(other.spec.size, self.lifter.held))
        return self._win(self.penalties.near(spec, other.penalty, (-1, -0.5, 0, 0.5, 1)))
