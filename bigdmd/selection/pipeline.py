"""snapshots → compress → choose → solve → hold → diagnose → model, for every structure and method."""

from __future__ import annotations

import dataclasses
import sys
import time
from typing import Any

from bigdmd.data.record import Record
from bigdmd.display import for_console
from bigdmd.errors import BigDMDError
from bigdmd.fitting import scaling
from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.expansion import Expansion
from bigdmd.fitting.lifting import Lifter
from bigdmd.fitting.planning import Problem
from bigdmd.fitting.series import digest_of
from bigdmd.linalg.matrix import Matrix
from bigdmd.model.fit_report import describe_choices
from bigdmd.model.held_out import HeldOut, checksum_of
from bigdmd.model.model import Model
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.terms import Sizes, terms_of, width_of
from bigdmd.runtime.job import Job
from bigdmd.selection import diagnosis, tuning
from bigdmd.selection.bounding import hold_for
from bigdmd.selection.candidates import Candidate
from bigdmd.selection.choice import Choice, choose
from bigdmd.selection.finishing import Solved, solve
from bigdmd.selection.folds import Folds, delay_counts
from bigdmd.selection.forecasts import Forecaster
from bigdmd.selection.interpolated_runs import interpolated_runs
from bigdmd.selection.noise import directions_above_noise
from bigdmd.selection.outlook import Outlook, measure_outlook
from bigdmd.selection.remedies import remedies
from bigdmd.selection.scorer import Scorer
from bigdmd.selection.sweeps import Sweeping
from bigdmd.selection.value_folds import ValueFolds
from bigdmd.selection.variables import rescaled


def folds_for(problem: Problem, record: Record) -> tuple[Folds, list[int]]:
    """The one set of folds of a fit, and the numbers of delays that it tries."""
    asked, counts = problem.asked, [0]
    if isinstance(asked.delays, int):
        counts = [asked.delays]
    elif not (asked.rank and asked.B is not None) and asked.input_scales is None:
        counts += delay_counts(record, problem.validation, asked.horizon)
    may_act_at_once = len(counts) > 1 and problem.sizes.inputs > 0 and asked.B is None
    feedthrough = may_act_at_once if asked.feedthrough is None else asked.feedthrough
    kind = ValueFolds if record.layout.parameter_names else Folds
    return kind(record, problem.validation, counts[-1], bool(feedthrough)), counts


class Pipeline:
    def __init__(self, problem: Problem, job: Job) -> None:
        self.problem, self.asked, self.job = problem.on_even_steps(job), problem.asked, job
        self.started = time.perf_counter()
        self._check_for_folds(folds_for(problem, problem.record)[0].possible)
        self.raw_states: Matrix | None = None
        expansion: Expansion | None = problem.expansion
        if problem.stage is not None:
            expansion, self.raw_states = problem.stage.run(job)
        assert expansion is not None
        self.expansion, self.scaled = expansion, scaling.is_on(self.asked.scale)

    def _check_for_folds(self, possible: bool) -> None:
        asked = self.asked
        if (asked.choosing or asked.refine or asked.continuous or self.problem.sizes.features) and not possible:
            raise BigDMDError(
                "'auto', refine, continuous and parameters judge on held-out data, and there are too few snapshots to "
                "hold any out. Give more, or `validation`."
            )
        if not asked.pinned and not possible:
            self.job.warn(
                "There are too few snapshots to hold any out, so the fit is not regularised and not validated."
            )
        if asked.horizon and asked.validation is None and not self.problem.needs_folds:
            self.job.warn("horizon has no effect: it guides the search, which lift_tol, lift_rank or ridge turns off.")

    def run(self) -> Model:
        asked, job = self.asked, self.job
        may_scale = asked.structure == "auto" and asked.scale is None
        if may_scale and (scaled := rescaled(self.problem, self.expansion, job)) is not None:
            self.expansion, self.scaled = scaled, True
        self.expansion = self.expansion.on_even_steps(job)
        if (resampling := self.expansion.resampling) is not None and self.raw_states is not None:
            self.raw_states = resampling.of(self.raw_states)
        folds, counts = folds_for(self.problem, self.expansion.record)
        expansion = self._without_noise(self.expansion) if folds.possible and not asked.pinned else self.expansion
        coordinates = Coordinates.of(expansion, bool(self.problem.options.center), job)
        self._claim_scratch(coordinates)
        choice = choose(Lifter(self.problem, coordinates, job, self.raw_states), folds, counts)
        self._check_refinement(choice.refinement)
        solved = solve(choice, self.expansion.values)
        if choice.is_bounded:
            hold = hold_for(solved.dynamics, choice.fitter, choice.candidate, choice.scorer, choice.may_grow)
            choice, solved = choice.with_hold(hold), solved._replace(model=dataclasses.replace(solved.model, hold=hold))
        sweeping = Sweeping(choice, folds) if isinstance(folds, ValueFolds) else None
        finished, messages = _with_held_out_errors(sweeping.with_parameters(solved) if sweeping else solved, choice)
        if sweeping and (of_runs := interpolated_runs(finished, sweeping)):
            finished, messages = of_runs
        for message in messages:
            job.warn(message)
        coordinates, rank = choice.fitter.lifter.coordinates, finished.frame.vectors.shape[1]
        frame = coordinates.lasting_frame(rank, job, with_missed=bool(finished.held_out))
        model = Model(dataclasses.replace(finished, frame=dataclasses.replace(frame, delays=finished.frame.delays)))
        job.scratch.drop("fit")
        self._complete_report(model, bool(model.report.refinement.get("kept")))
        return model

    def _without_noise(self, expansion: Expansion) -> Expansion:
        """A search would spend most of its time on the products of directions that tell it nothing."""
        asked, problem, values = self.asked, self.problem, expansion.values
        is_free = not problem.direct and asked.state_rank is None and asked.rank_tol is None
        terms = terms_of("quadratic", problem.sizes.inputs) if asked.choosing or asked.delays else problem.terms
        is_quick = width_of(terms, Sizes(problem.sizes.inputs, expansion.rank)) <= tuning.QUICK_LIFT
        if not is_free or is_quick or values[-1] < tuning.FAR**2 * expansion.tolerance * values[0]:
            return expansion
        kept = max(directions_above_noise(expansion.record, values), (asked.rank or 0) + bool(problem.options.center))
        if kept >= expansion.rank:
            return expansion
        expansion = expansion.truncated(kept)
        self.job.warn(
            f"Past the first {kept} directions the states hold only noise, so the others are not lifted. They are "
            f"{expansion.error:.2e} of the data (relative error). To keep more, set state_rank."
        )
        return expansion

    def _claim_scratch(self, coordinates: Coordinates) -> None:
        """What an unfinished fit made from the compression holds only for its options and its very coordinates.

        Other threads round differently, and that may flip the sign of a coordinate.
        """
        options = [item for item in vars(self.asked).items() if item[0] not in ("validation", "scale", "weights", "B")]
        digest, scratch = digest_of(options, coordinates.rotation, coordinates.mean), self.job.scratch
        if (earlier := scratch.recall("fit/options")) != digest:
            if earlier is not None:
                self.job.tell("The settings changed since the unfinished fit, so only its compression is reused")
            scratch.drop("fit")
            scratch.note("fit/options", digest)

    def _check_refinement(self, about: dict[str, Any]) -> None:
        if about.get("kept", True):
            return
        if self.asked.continuous:
            raise BigDMDError(
                "No differential equation was found: its first guess blows up within one step. "
                "Fit with a lower rank or a shorter dt, or leave `continuous` out."
            )
        if about["before"] > tuning.ACCURATE:
            self.job.warn(
                f"Refining did not hold up on held-out data (an error of {about['after']:.2g} at best, against "
                f"{about['before']:.2g}), so the model is the one-step fit."
            )

    def _complete_report(self, model: Model, refined: bool) -> None:
        asked, report = self.asked, model.report
        if asked.validation is not None and report.validation is None:
            score = model.score(asked.validation, horizon=asked.horizon, memory=self.job.ceiling)
            report.validation, report.horizon = "the validation data", asked.horizon
            report.validation_error = float(score)
        if asked.choosing:
            found = {"structure": model.structure, "delays": model.delays, "center": model.constant is not None}
            found |= {"scale": self.scaled, "refine": refined}
            given = {name: getattr(asked, name) for name in found}
            report.chosen = {
                name: found[name]
                for name, value in given.items()
                if value is None or (isinstance(value, str) and value == "auto")
            }
        if asked.structure == "auto":
            print(for_console(f"bigdmd chose {describe_choices(report.chosen)}"), file=sys.stderr)
        if (resampling := self.expansion.resampling) is not None:
            report.resampling_error = resampling.error
        report.warnings, report.seconds = list(self.job.warnings), time.perf_counter() - self.started


def _with_held_out_errors(solved: Solved, choice: Choice) -> tuple[ReducedModel, list[str]]:
    """The model with what it keeps of those, and all that a user should be told of it."""
    messages = list(diagnosis.about_the_fit(solved, choice))
    if choice.scorer is None:
        return solved.model, messages
    outlook = _outlook_of(solved, choice, choice.scorer)
    messages += _report_held_out_errors(solved, choice, choice.scorer, outlook)
    mending, asked = [], choice.fitter.lifter.problem.asked
    if choice.search is not None and not (asked.choosing or choice.refinement or solved.model.parametric):
        mending = list(remedies(solved.model, choice.search, choice.as_returned))
    # A fit that is mended will have other intervals.
    messages += mending or diagnosis.about_intervals(solved.model, outlook)
    held_out = HeldOut(outlook.errors, outlook.blend, checksum_of(solved.model.operators))
    return dataclasses.replace(solved.model, held_out=held_out), messages


def _outlook_of(solved: Solved, choice: Choice, scorer: Scorer) -> Outlook:
    rank = solved.dynamics.form.coordinates
    size = min(solved.lift.size, choice.fitter.lifter.searched_size(rank))
    return measure_outlook(choice.forecaster or Forecaster(scorer, size, rank), choice.as_returned)


def _report_held_out_errors(solved: Solved, choice: Choice, scorer: Scorer, outlook: Outlook) -> list[str]:
    """Fill in the report, and return the warnings that follow."""
    report, folds, candidate = solved.model.report, choice.fitter.folds, choice.as_returned
    scorer.score([candidate])
    has_all_folds = len(scorer.trials) == len(folds.names)
    report.validation = folds.description if has_all_folds else "the last part of the data, held out"
    report.validation_error, report.training_error = scorer.pooled_error(candidate), scorer.training_error(candidate)
    report.validation_errors, report.horizon = scorer.by_fold(candidate)[-1].tolist(), scorer.horizons[-1]
    report.useful_steps, report.horizon_errors = outlook.useful_steps, outlook.curves
    report.interval_coverage = outlook.errors[-1].coverage
    if choice.search is not None:
        report.candidates = _table(choice.search.scorer, choice.candidate._replace(revision=0))
        for rough in choice.search.of_lifts:
            report.candidates += _table(rough, None)
    for row in report.candidates:
        if row["chosen"] and not choice.is_refined:
            row["error"] = report.validation_error
    return list(diagnosis.about_held_out_errors(solved, choice, outlook))


def _table(scorer: Scorer, chosen: Candidate | None) -> list[dict[str, Any]]:
    """A row for each candidate that was scored at the final horizons."""
    candidates = [each for each in scorer.scored() if not each.revision]
    asked = scorer.fitter.lifter.problem.asked
    has_one_kind = not asked.choosing and not asked.delays
    rows = []
    for candidate in candidates:
        spec, penalty = candidate.spec, dataclasses.asdict(candidate.penalty)
        row: dict[str, Any] = {} if has_one_kind else {"structure": spec.structure, "delays": spec.delays or 0}
        row |= {"rank": scorer.fitter.form(spec).sizes.states, **penalty}
        if spec.lift is None:
            del row["parameter_weight"]
        else:
            row |= {"degree": spec.lift.degree, "scales": ", ".join(spec.lift.scales)}
        rows.append(row | {"error": scorer.pooled_error(candidate), "chosen": candidate == chosen})
    return rows
