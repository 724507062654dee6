"""What a user should be told about a fitted model, in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from bigdmd.data.parameters import describe_values
from bigdmd.display import count_of
from bigdmd.fitting.lifting import Lifter
from bigdmd.linalg.factorisation.householder import norm
from bigdmd.linalg.factorisation.reductions import mean_and_spread
from bigdmd.model.fit_report import FitReport
from bigdmd.model.history import about_leaving_out, too_short_for
from bigdmd.model.intervals import doubt_about
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.terms import is_linear
from bigdmd.selection import tuning
from bigdmd.selection.finishing.doubtful_inputs import about_inputs
from bigdmd.selection.finishing.jumps import about_jumps, about_wild_signals
from bigdmd.selection.finishing.shared_stretches import about_shared_stretches
from bigdmd.selection.finishing.solving import Solved
from bigdmd.selection.forecasting.outlook import Outlook
from bigdmd.selection.noisy_sensors import noisy_sensors
from bigdmd.selection.scoring.picking import Endurance, endurance
from bigdmd.selection.scoring.scorer import Scorer
from bigdmd.selection.searching.choice import Choice
from bigdmd.selection.searching.frequencies import determined_share


def about_the_fit(solved: Solved, choice: Choice) -> Iterator[str]:
    """The warnings that need no held-out data."""
    model, lifter = solved.model, choice.fitter.lifter
    options = lifter.options
    if options.rank is not None and model.rank < options.rank:
        data = "the data and their delays" if model.delay_count else "the data"
        yield f"rank={options.rank} is more than {data} hold; it is capped at {model.rank}."
    if options.lift_rank is not None and model.report.lift_rank < options.lift_rank:
        yield f"lift_rank={options.lift_rank} is more than Ω holds; it is capped at {model.report.lift_rank}."
    if short := too_short_for(choice.fitter.folds.record, model.delay_count):
        yield about_leaving_out(short, model.delay_count)
    if model.feedthrough and options.feedthrough is None:
        yield (
            "Each snapshot follows the input of its own sample, so the model lets an input act at once. If instead "
            "a controller set that input from the snapshot, this is wrong: give feedthrough=False."
        )
    if options.pinned and options.output_ridge is None:
        yield from _about_amplified_noise(solved)
    yield from about_inputs(solved, choice)
    if choice.scorer is None and solved.has_large_errors:  # otherwise the held-out error says whether to look
        yield from about_jumps(solved, choice.fitter)
        yield from _about_training_error(solved, lifter)


def _about_training_error(solved: Solved, lifter: Lifter) -> Iterator[str]:
    """Warn if a model that was not validated does poorly even in one step of its training data, within its basis."""
    form, regression, coordinates = solved.dynamics.form, solved.lift.regressions[None], lifter.coordinates
    _, spread = mean_and_spread(coordinates.compressed(form.coordinates), lifter.job)
    guessing, error = norm(spread) * math.sqrt(regression.steps), norm(solved.state_misfit)
    products, targets = regression.sample(form)
    changes = np.pad(targets[: form.moved] - products[: form.moved], ((0, form.sizes.states - form.moved), (0, 0)))
    repeating = norm(form.newest(changes.T))
    if error > max(tuning.SLIGHT * guessing, tuning.WITHIN_REACH * repeating):
        yield (
            "Even in training, the model predicts one step far worse than repeating the last snapshot does. The given "
            "ridge or cut may be too strong: lower it, or leave it out for a search."
        )
    elif error > tuning.USEFUL * guessing:
        yield (
            "Even in training, the model predicts one step little better than guessing the mean does. The data may be "
            "mostly noise or sampled too coarsely, or need another structure."
        )


def _about_amplified_noise(solved: Solved) -> Iterator[str]:
    if np.any((inflation := solved.output_inflation) > tuning.FAR):
        yield (
            f"The output {solved.model.output_names[inflation.argmax()]} is far noisier than the states, and with this "
            f"ridge or cut the noise makes its coefficients {inflation.max():.2g} times too large. So it may be "
            "predicted wildly wrong for other inputs. Give output_ridge='auto'."
        )


def about_held_out_errors(solved: Solved, choice: Choice, outlook: Outlook) -> Iterator[str]:
    model, report = solved.model, solved.model.report
    assert choice.scorer is not None
    if report.validation_error is not None and report.validation_error > choice.scorer.accurate:
        yield from about_jumps(solved, choice.fitter)
        if report.validation_error > tuning.POOR**2 * choice.scorer.pooled_guessing():
            yield from about_wild_signals(choice.fitter.lifter)
            yield from _about_noisy_sensors(choice.fitter.lifter)
    yield from about_shared_stretches(choice.scorer)
    yield from _about_prediction(report, choice.scorer, outlook)
    yield from _about_outputs(solved, choice.scorer)
    yield from _about_the_most_delays(choice, choice.scorer)
    yield from _about_the_highest_rank(choice, choice.scorer)
    yield from _about_basis(outlook)
    if choice.search and choice.has_plain_modes:
        yield from _about_spectrum(determined_share(choice.fitter, choice.candidate))
    if choice.may_grow:
        yield (
            f"The plant is unstable (spectral radius {_growth(solved, choice):.6g}), and only feedback kept the data "
            f"bounded. So the model was chosen for {count_of(choice.scorer.horizons[-1], 'step')} ahead, and longer "
            "runs need the controller."
        )
    elif model.hold is None:  # otherwise a run says so itself if it needs the hold
        yield from _about_endurance(endurance(choice.scorer, choice.candidate), solved, choice)


def _about_noisy_sensors(lifter: Lifter) -> Iterator[str]:
    asked = lifter.problem.asked
    has_weighed = asked.weights is not None or asked.chooses_scale
    if not has_weighed and (noisy := noisy_sensors(lifter.coordinates.expansion, lifter.job)):
        yield (
            f"{noisy.description} That can hide a poor model of the others. Give it about {min(noisy.weights):g} "
            "in `weights`, and the good ones 1; or let the structure 'auto' find those."
        )


def _about_prediction(report: FitReport, scorer: Scorer, outlook: Outlook) -> Iterator[str]:
    assert report.validation_error is not None
    error, baseline, worst = report.validation_error, scorer.pooled_guessing(), max(report.validation_errors)
    horizon = scorer.horizons[-1]
    whole_runs = horizon == scorer.longest
    poor = error > max(tuning.POOR * baseline, scorer.accurate) if whole_runs else not outlook.useful_steps
    if poor and not whole_runs:
        horizon, error, baseline = 1, outlook.curves["model"][0], outlook.curves["mean"][0]
    is_one_fold = worst > tuning.POOR > tuning.FAR * min(report.validation_errors)
    if (poor and not is_one_fold) or report.training_error == math.inf:
        over = count_of(horizon, "step")
        steps = outlook.steps_within(tuning.POOR) if poor else 0
        nearer = (
            f" Forecasts of up to {count_of(steps, 'step')} have under half the error of that guess." if steps else ""
        )
        yield (
            f"The data do not support a model of this structure and rank that predicts well over {over}: the best has "
            f"a held-out error of {error:.2g}, where guessing the mean has {baseline:.2g}.{nearer} Try another "
            "structure or rank, `center`, or more data. Chaotic data cannot be followed far by any model."
        )
    elif poor or worst > (tuning.POOR if whole_runs else 1):
        how = "blows up" if math.isinf(worst) else f"has an error of {worst:.2g}"
        part = f"Part {report.validation_errors.index(worst) + 1} of {len(report.validation_errors)} of the data"
        if scorer.reader.folds.validation is not None:
            part = "The validation record"
        if report.sweep:
            values = report.sweep["values"][int(np.argmax(report.sweep["errors"]))]
            part = f"The run at {describe_values(list(report.sweep['scales']), values)}"
        yield (
            f"{part} is unlike the rest: a model fitted without it {how} there. Expect the same in conditions that the "
            "data do not cover."
        )


def _about_outputs(solved: Solved, scorer: Scorer) -> Iterator[str]:
    """Name the outputs that the state does not explain. An error over all of them and the states can hide that."""
    measured = scorer.whole.scored()[1]
    errors, spreads = solved.output_errors, measured.std(axis=0)
    varies = spreads > scorer.accurate * np.abs(measured).max(axis=0)
    if not len(missed := np.flatnonzero(varies & (errors > tuning.POOR * spreads))):
        return
    first, *others = missed
    also = f" The same holds for {count_of(len(others), 'other output')}." if others else ""
    yield (
        f"The output {solved.model.output_names[first]} hardly follows from the state and the inputs: even in "
        f"training, its error is {errors[first] / spreads[first]:.0%} of its standard deviation.{also} Unless that is "
        "noise, try `center`, a higher rank, another structure or `delays`."
    )


def _about_the_most_delays(choice: Choice, scorer: Scorer) -> Iterator[str]:
    """Warn if more delays might help: the best model has the most that were tried, or none predicts a driven system."""
    search, spec = choice.search, choice.candidate.spec
    if search is None or search.stacks is None or len(search.counts) == 1:
        return
    most, share = search.stacks.counts_for(spec.size)[-1], scorer.share_left(choice.candidate)
    if (spec.delays == most and share > tuning.NO_SKILL) or (share > tuning.POOR and scorer.whole.inputs.shape[-1]):
        yield (
            f"The search stopped at its limit of {most} delays for these data. If the system has a longer dead time "
            "or memory, give `delays` a larger number, or sample more coarsely."
        )


def _about_the_highest_rank(choice: Choice, scorer: Scorer) -> Iterator[str]:
    """Warn if the best model has about the highest rank that any search tries, and the data have more directions."""
    search, problem = choice.search, choice.fitter.lifter.problem
    limit = problem.varied(structure=choice.candidate.spec.structure).highest_searched_rank
    if search is None or not search.asked.chooses_rank or tuning.NEARLY * choice.candidate.spec.size < limit:
        return
    if (left_out := choice.fitter.lifter.coordinates.error_with(limit)) > scorer.accurate:
        yield (
            f"The search stopped at its limit of rank {limit}, which leaves out {left_out:.2g} of the data (relative "
            "error). A higher rank may predict better: to try one, give `rank`."
        )


def _about_basis(outlook: Outlook) -> Iterator[str]:
    if outlook.unseen_loss > max(tuning.POOR**2, tuning.HARDLY_GROWN * outlook.seen_loss):
        yield (
            f"New snapshots leave the span of the old ones: a basis made without them misses {outlook.unseen_loss:.2g} "
            f"of their fluctuation, against {outlook.seen_loss:.2g} of those that it was made from. So expect the "
            "forecast errors in report.horizon_errors, which count that, not the held-out error. More data would help."
        )


def about_intervals(model: ReducedModel, outlook: Outlook) -> Iterator[str]:
    """Warn if the intervals hold too many or too few held-out values, unless the errors are slight anyway."""
    errors, columns = outlook.errors[-1], len(model.output_names) or model.layout.size
    is_slight = outlook.curves["model"][0] < tuning.SLIGHT * outlook.curves["mean"][0] and outlook.blend is None
    if not is_slight and (doubt := doubt_about(errors.coverage, errors.longest * columns)):
        yield doubt


def _about_spectrum(determined: float) -> Iterator[str]:
    if determined < tuning.POOR:
        yield (
            f"The ridge that forecasts best lets the data determine only {determined:.0%} of A, so its frequencies and "
            "growth rates are mostly the prior's. For the spectrum of this record, fit with ridge=0 and a rank."
        )


def _growth(solved: Solved, choice: Choice) -> float:
    """The spectral radius under the mean inputs, and in a sweep at the first run's parameters."""
    return choice.fitter.growth(solved.dynamics.at(choice.fitter.lifter.record.parameters[0]))


def _about_endurance(found: Endurance, solved: Solved, choice: Choice) -> Iterator[str]:
    remedy = "`stable`" if is_linear(solved.model.terms) else "`bounded`"
    if not found.bounded:
        yield (
            f"The model does not stay bounded over a run longer than in training (spectral radius "
            f"{_growth(solved, choice):.6g}). Unless the system itself grows, keep runs short or set {remedy}."
        )
    elif not found.robust:
        yield "The model blows up under slower inputs of the training size. If you need those, train on some."
