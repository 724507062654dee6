"""snapshots → compress → choose → solve → hold → diagnose → model, for every structure and method."""

from __future__ import annotations

import dataclasses
import sys
import time
from collections.abc import Iterator
from typing import Any

from bigdmd.display import for_console
from bigdmd.errors import BigDMDError
from bigdmd.fitting import scaling
from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.expansion import Expansion
from bigdmd.fitting.lifting import Lifter
from bigdmd.fitting.options import Options
from bigdmd.fitting.planning import Problem
from bigdmd.fitting.series import digest_of
from bigdmd.linalg.matrix import Matrix
from bigdmd.model.fit_report import describe_choices
from bigdmd.model.held_out import HeldOut, checksum_of
from bigdmd.model.model import Model
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.terms import Sizes, is_linear, terms_of, width_of
from bigdmd.runtime.job import Job
from bigdmd.selection import tuning
from bigdmd.selection.finishing import diagnosis
from bigdmd.selection.finishing.interpolated_runs import interpolated_runs
from bigdmd.selection.finishing.remedies import remedies
from bigdmd.selection.finishing.solving import Solved, solve
from bigdmd.selection.finishing.sweeps import Sweeping
from bigdmd.selection.forecasting.forecasts import Forecaster
from bigdmd.selection.forecasting.outlook import Outlook, measure_outlook
from bigdmd.selection.noise import directions_above_noise
from bigdmd.selection.one_worker import finished_on_one_worker
from bigdmd.selection.scoring.candidates import Candidate
from bigdmd.selection.scoring.scorer import Scorer
from bigdmd.selection.scoring.splitting import folds_for, folds_that_suit_the_data
from bigdmd.selection.scoring.value_folds import ValueFolds
from bigdmd.selection.searching.bounding import hold_for
from bigdmd.selection.searching.choice import Choice, choose
from bigdmd.selection.variables import evened_out


def learn(problem: Problem, job: Job) -> Model:
    """Every step of a fit, in a job that has planned for it."""
    started, asked = time.perf_counter(), problem.asked
    _check_for_folds(problem, job)
    problem = problem.on_even_steps(job)
    expansion, raw_states = (problem.expansion, None) if problem.stage is None else problem.stage.run(job)
    assert expansion is not None
    preprocessing = {"scale": scaling.is_on(asked.scale)}
    if asked.chooses_scale:
        expansion, preprocessing = evened_out(problem, expansion, job)
    reduced = finished_on_one_worker(_from_compression, problem, expansion, job)
    model = Model(reduced or _from_compression(problem, expansion, job, raw_states))
    _complete_report(model, asked, preprocessing, job)
    model.report.seconds = time.perf_counter() - started
    return model


def _check_for_folds(problem: Problem, job: Job) -> None:
    asked, possible = problem.asked, folds_for(problem, problem.record)[0].possible
    if (asked.choosing or asked.refine or asked.continuous or problem.sizes.features) and not possible:
        raise BigDMDError(
            "'auto', refine, continuous and parameters choose on held-out data, and there are too few snapshots to "
            "hold any out. Give more, or `validation`."
        )
    if not asked.pinned and not possible:
        job.warn("There are too few snapshots to hold any out, so the fit is not regularised and not validated.")
    if asked.horizon and asked.validation is None and not problem.needs_folds:
        job.warn("horizon has no effect: it guides the search, which lift_tol, lift_rank or ridge turns off.")


def _from_compression(
    problem: Problem, expansion: Expansion, job: Job, raw_states: Matrix | None = None
) -> ReducedModel:
    """Choose a model, solve for it and measure it. Only the direct method needs the `raw_states`."""
    expansion = expansion.on_even_steps(job)
    data_values, resampling = expansion.values, expansion.resampling
    if resampling is not None and raw_states is not None:
        raw_states = resampling.of(raw_states)
    folds, counts = folds_for(problem, expansion.record)
    if folds.possible and not problem.asked.pinned:
        expansion = _without_noise(problem, expansion, job)
    coordinates = Coordinates.of(expansion, bool(problem.options.center), job)
    _claim_scratch(problem.asked, coordinates, job)

    lifter = Lifter(problem, coordinates, job, raw_states)
    folds, counts = folds_that_suit_the_data(lifter, folds, counts)
    choice = choose(lifter, folds, counts)
    # Warnings about this model wait, since in a sweep interpolated runs may yet take its place.
    messages = [*_about_refinement(choice.refinement, problem.asked), *choice.warnings]
    solved = solve(choice, data_values)
    if choice.is_bounded:
        with job.holding_warnings() as about_hold:
            hold = hold_for(solved.dynamics, choice.fitter, choice.candidate, choice.scorer, choice.may_grow)
        messages += about_hold
        choice, solved = choice.with_hold(hold), solved._replace(model=dataclasses.replace(solved.model, hold=hold))

    sweeping = Sweeping(choice, folds) if isinstance(folds, ValueFolds) else None
    model, about_errors = _with_held_out_errors(sweeping.with_parameters(solved) if sweeping else solved, choice)
    messages += about_errors
    if sweeping and (of_runs := interpolated_runs(model, sweeping)):
        model, messages = of_runs
    for message in messages:
        job.warn(message)
    if resampling is not None:
        model.report.resampling_error = resampling.error

    coordinates, rank = choice.fitter.lifter.coordinates, model.frame.vectors.shape[1]
    frame = coordinates.lasting_frame(rank, job, with_missed=bool(model.held_out))
    job.scratch.drop("fit")
    return dataclasses.replace(model, frame=dataclasses.replace(frame, delays=model.frame.delays))


def _without_noise(problem: Problem, expansion: Expansion, job: Job) -> Expansion:
    """Cut the directions that hold only noise, on whose products a search would spend most of its time."""
    asked, values = problem.asked, expansion.values
    is_free = not problem.direct and asked.state_rank is None and asked.rank_tol is None
    terms = terms_of("quadratic", problem.sizes.inputs) if asked.choosing or asked.delays else problem.terms
    is_quick = width_of(terms, Sizes(problem.sizes.inputs, expansion.rank)) <= tuning.QUICK_LIFT
    if not is_free or is_quick or values[-1] < tuning.FAR**2 * expansion.tolerance * values[0]:
        return expansion
    nonlinear = asked.structure == "auto" or not is_linear(problem.terms)
    kept = directions_above_noise(expansion.record, values, nonlinear=nonlinear)
    kept = max(kept, (asked.rank or 0) + bool(problem.options.center))
    if kept >= expansion.rank:
        return expansion
    expansion = expansion.truncated(kept)
    job.warn(
        f"Past the first {kept} directions the states hold only noise, so the others are not lifted. They are "
        f"{expansion.error:.2e} of the data (relative error). To keep more, set state_rank."
    )
    return expansion


def _claim_scratch(asked: Options, coordinates: Coordinates, job: Job) -> None:
    """Discard what an unfinished fit made from the compression, unless it had the same options and coordinates.

    Other threads round differently, and that may flip the sign of a coordinate.
    """
    options = [item for item in vars(asked).items() if item[0] not in ("validation", "scale", "weights", "B")]
    digest = digest_of(options, coordinates.rotation, coordinates.mean)
    if (earlier := job.scratch.recall("fit/options")) != digest:
        if earlier is not None:
            job.tell("The settings changed since the unfinished fit, so only its compression is reused")
        job.scratch.drop("fit")
        job.scratch.note("fit/options", digest)


def _about_refinement(about: dict[str, Any], asked: Options) -> Iterator[str]:
    """A warning if refining was tried and not kept. For a differential equation, that is an error."""
    if about.get("kept", True):
        return
    if asked.continuous:
        raise BigDMDError(
            "No differential equation was found: its first guess blows up within one step. "
            "Fit with a lower rank or a shorter dt, or leave `continuous` out."
        )
    if about["before"] > tuning.ACCURATE:
        yield (
            f"Refining did not hold up on held-out data (an error of {about['after']:.2g} at best, against "
            f"{about['before']:.2g}), so the model is the one-step fit."
        )


def _complete_report(model: Model, asked: Options, preprocessing: dict[str, Any], job: Job) -> None:
    """Add a pinned fit's score on the validation data, what "auto" chose, and the warnings."""
    report = model.report
    if asked.validation is not None and report.validation is None:
        score = model.score(asked.validation, horizon=asked.horizon, memory=job.ceiling)
        report.validation, report.horizon = "the validation data", asked.horizon
        report.validation_error = float(score)
    found = {}
    if asked.choosing:
        found = {"structure": model.structure, "delays": model.delays, "center": model.constant is not None}
        found |= {**preprocessing, "refine": bool(report.refinement.get("kept"))}
    report.chosen = {name: value for name, value in (found | report.chosen).items() if _is_open(getattr(asked, name))}
    if asked.structure == "auto":
        print(for_console(f"bigdmd chose {describe_choices(report.chosen)}"), file=sys.stderr)
    report.warnings = list(job.warnings)


def _is_open(option: Any) -> bool:
    """Whether an option, which may be an array, was left for the fit to choose."""
    return option is None or (isinstance(option, str) and option == "auto")


def _with_held_out_errors(solved: Solved, choice: Choice) -> tuple[ReducedModel, list[str]]:
    """The model with its held-out errors, if data were held out, and the warnings about it."""
    messages = list(diagnosis.about_the_fit(solved, choice))
    if choice.scorer is None:
        return solved.model, messages
    outlook = _outlook_of(solved, choice, choice.scorer)
    messages += _report_held_out_errors(solved, choice, choice.scorer, outlook)
    # A fit that is mended will have other intervals.
    messages += list(remedies(solved.model, choice)) or diagnosis.about_intervals(solved.model, outlook)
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
        report.candidates = _table(choice.search.scorer, choice.candidate.unrevised)
        for rough in choice.search.of_lifts:
            report.candidates += _table(rough, None)
    for row in report.candidates:
        if row["chosen"] and not choice.candidate.revision:
            row["error"] = report.validation_error
    return list(diagnosis.about_held_out_errors(solved, choice, outlook))


def _table(scorer: Scorer, chosen: Candidate | None) -> list[dict[str, Any]]:
    """A row for each candidate that was scored at the final horizons."""
    candidates = [each for each in scorer.scored() if not each.revision]
    asked = scorer.fitter.lifter.problem.asked
    has_one_kind = not asked.choosing and not asked.delays
    rows = []
    for candidate in candidates:
        spec, penalty = candidate.spec, candidate.penalty.reported()
        row: dict[str, Any] = {} if has_one_kind else {"structure": spec.structure, "delays": spec.delays or 0}
        row |= {"rank": scorer.fitter.form(spec).sizes.states, **penalty}
        if spec.lift is None:
            del row["parameter_weight"]
        else:
            row |= {"degree": spec.lift.degree, "scales": ", ".join(spec.lift.scales)}
        rows.append(row | {"error": scorer.pooled_error(candidate), "chosen": candidate == chosen})
    return rows
