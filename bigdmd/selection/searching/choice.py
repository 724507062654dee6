"""Which model a fit returns: the one that was asked for, or the best of a search, refined if that helps."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.lifting import Lifter
from bigdmd.fitting.planning import SEARCH_LIFT_SIDE
from bigdmd.model.hold import Hold
from bigdmd.runtime.job import OverBudget
from bigdmd.selection import tuning
from bigdmd.selection.forecasting.forecasts import Forecaster
from bigdmd.selection.scoring.candidates import Candidate, Fitter, Spec
from bigdmd.selection.scoring.folds import Folds
from bigdmd.selection.scoring.horizons import choose_horizons
from bigdmd.selection.scoring.picking import simplest_good
from bigdmd.selection.scoring.scorer import Scorer
from bigdmd.selection.searching.climate import Climate
from bigdmd.selection.searching.frequencies import with_true_frequencies
from bigdmd.selection.searching.moves import most_recent, most_stacked
from bigdmd.selection.searching.refinement import Refined, Refiner
from bigdmd.selection.searching.search import Search


@dataclass(frozen=True)
class Choice:
    """The candidate that a fit returns, with what chose it.

    `scorer` has its held-out errors, if data were held out, and `search` has the other candidates, if there were any.
    `held` is the candidate with its final hold. A `forecaster` that helped to choose is kept for the report.
    """

    fitter: Fitter
    candidate: Candidate
    scorer: Scorer | None = None
    search: Search | None = None
    refinement: dict[str, Any] = field(default_factory=dict)
    held: Candidate | None = None
    forecaster: Forecaster | None = None
    warnings: tuple[str, ...] = ()  # about this candidate, to be given only if its model is returned

    @property
    def as_returned(self) -> Candidate:
        """The candidate whose errors the report gives."""
        return self.held or self.candidate

    @property
    def has_plain_modes(self) -> bool:
        return self.fitter.is_plain(self.candidate)

    @property
    def may_grow(self) -> bool:
        """Whether the data come from an unstable plant, which feedback kept bounded."""
        return self.search is not None and self.search.picker.may_grow

    @property
    def is_bounded(self) -> bool:
        """Whether the model is to be held."""
        if (asked := self.fitter.lifter.options.bounded) is not None:
            return asked
        return self.search is not None and bool(self.fitter.form(self.candidate.spec).nonlinear_width)

    def with_hold(self, hold: Hold) -> Choice:
        """A copy whose reported errors are those with this hold. Without held-out data, nothing changes."""
        return self if self.scorer is None else dataclasses.replace(self, held=self.fitter.held(self.candidate, hold))

    def with_refinement(self, refined: Refined) -> Choice:
        return dataclasses.replace(self, candidate=refined.candidate, scorer=refined.scorer, refinement=refined.about)


def choose(lifter: Lifter, folds: Folds, counts: list[int]) -> Choice:
    """Search for a candidate or take the one given, then refine and correct it. `counts` are the delays to try."""
    asked = lifter.problem.asked
    if not (folds.possible and lifter.problem.is_searched):
        choice = _as_given(Fitter(lifter, folds), counts[0])
    else:
        search = Search(lifter, folds, counts)
        choice = Choice(search.fitter, search.best(), search.scorer, search)
    if choice.scorer is None:
        return choice
    is_open = asked.refine is None and choice.search is not None and not choice.search.is_settled()
    if asked.refine or asked.continuous or is_open:
        choice = _refined(choice, choice.scorer)
    if asked.center is None and not choice.refinement:
        choice = _without_needless_centring(choice)
    if choice.search and choice.has_plain_modes:
        search, rank = choice.search, choice.candidate.spec.size
        forecaster = Forecaster(search.scorer, search.lifter.searched_size(rank), rank)
        candidate = with_true_frequencies(search, forecaster, choice.candidate)
        choice = dataclasses.replace(choice, candidate=candidate, forecaster=forecaster)
    if choice.search and choice.scorer and choice.is_bounded and _is_chaotic(choice.scorer):
        candidate, warnings = Climate(choice.search, choice.scorer, choice.candidate).corrected()
        return dataclasses.replace(choice, candidate=candidate, warnings=tuple(warnings))
    return choice


def _is_chaotic(scorer: Scorer) -> bool:
    """Whether the data have no inputs, and still cannot be predicted far."""
    return not (scorer.whole.inputs.shape[-1] or scorer.reader.horizon) and scorer.horizons[-1] < scorer.longest


def _as_given(fitter: Fitter, delays: int) -> Choice:
    lifter, options = fitter.lifter, fitter.lifter.options
    spec = Spec(options.structure, lifter.held, bool(options.center), bool(options.feedthrough))
    if delays:
        spec = _affordable_stack(fitter, spec._replace(delays=delays))
    if not (options.refine or options.continuous):
        return Choice(fitter, Candidate(spec, options.penalty))
    if not delays:
        spec = spec._replace(size=fitter.regression(spec, None).form.sizes.states)
    scorer, candidate = Scorer(fitter, fitter.reader(spec.size)), Candidate(spec, options.penalty)
    choose_horizons(scorer, [candidate])
    return Choice(fitter, candidate, scorer)


def _affordable_stack(fitter: Fitter, spec: Spec) -> Spec:
    """The spec with its stack of delays and its products cut to a size that can be solved, warning of each cut."""
    lifter, options = fitter.lifter, fitter.lifter.options
    spec = spec._replace(size=most_stacked(fitter, spec.delays or 0))
    if spec.size < lifter.held:
        lifter.job.warn(
            f"Only the first {spec.size} directions of the state are delayed. They leave out "
            f"{lifter.coordinates.error_with(spec.size):.2e} of the data (relative error). Fewer delays keep more."
        )
    if options.rank is not None:
        return spec._replace(rank=options.rank, guide=options.penalty)
    recent, rows = most_recent(fitter, spec, SEARCH_LIFT_SIDE), fitter.form(spec).sizes.states
    if recent == rows:
        return spec
    lifter.job.warn(f"The products take only the latest {recent} of the {rows} reduced states, to keep Ω small.")
    return spec._replace(recent=recent)


def _refined(choice: Choice, scorer: Scorer) -> Choice:
    """The choice after refinement. "auto" refines a few candidates, since noise may have biased the losers more."""
    asked, refiner, results = choice.fitter.lifter.problem.asked, Refiner(scorer), list[Refined]()
    shortlist = choice.search.shortlist(choice.candidate) if choice.search and asked.choosing else [choice.candidate]
    for candidate in shortlist:
        try:
            if not refiner.is_spent or (asked.continuous and not any(each.about["kept"] for each in results)):
                results.append(refiner.refine(candidate))
        except OverBudget:
            if (asked.refine or asked.continuous) and not results:
                raise
    if asked.continuous:
        results = [each for each in results if each.about["kept"]] or results
    if not results:
        return choice
    on_fewest_folds = min((each.scorer for each in results), key=lambda each: len(each.trials))
    winner = simplest_good(on_fewest_folds, [each.candidate for each in results])
    best = next(each for each in results if each.candidate == winner)
    if not best.about["kept"]:
        best = best._replace(scorer=scorer)
    if asked.refine or asked.continuous or tuning.AS_GOOD * best.about["after"] < best.about["before"]:
        return choice.with_refinement(best)
    return dataclasses.replace(choice, candidate=best.candidate.unrevised)


def _without_needless_centring(choice: Choice) -> Choice:
    """The winner fitted without centring, if that is simpler and as good. "auto" searches with centred data."""
    search, lifter, winner = choice.search, choice.fitter.lifter, choice.candidate
    assert search is not None
    is_exact = search.is_settled() and winner.spec.delays is None  # a delay could stand in for the constant
    if not is_exact and not _is_near_zero(lifter.coordinates):
        return choice
    coordinates = Coordinates.of(lifter.coordinates.expansion, False, lifter.job)
    without_mean = Lifter(lifter.problem.varied(center=False), coordinates, lifter.job)
    other = Search(without_mean, choice.fitter.folds, search.counts)
    other.scorer.horizons, other.picker.may_grow = search.scorer.horizons, choice.may_grow
    uncentred = other.like(winner._replace(spec=winner.spec._replace(constant=False)))
    allowed = max(tuning.AS_GOOD * search.scorer.share_left(winner), tuning.ACCURATE)
    is_simpler = other.fitter.form(uncentred.spec).unknowns < choice.fitter.form(winner.spec).unknowns
    if is_simpler and other.scorer.share_left(uncentred) <= allowed:
        return Choice(other.fitter, uncentred, other.scorer, other)
    return choice


def _is_near_zero(coordinates: Coordinates) -> bool:
    """Whether the mean is smaller than the changes around it."""
    assert coordinates.mean is not None
    steps = coordinates.expansion.record.steps
    return bool(np.linalg.norm(coordinates.mean) ** 2 * steps < np.sum(coordinates.state_values**2))
