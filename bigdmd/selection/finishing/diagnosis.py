"""What a user should be told about a fitted model, in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from bigdmd.data.parameters import describe_values
from bigdmd.display import count_of
from bigdmd.fitting.expansion import DEFAULT_STATE_RANK
from bigdmd.fitting.series import Series
from bigdmd.linalg.factorisation.householder import norm
from bigdmd.model.fit_report import FitReport
from bigdmd.model.history import about_leaving_out, too_short_for
from bigdmd.model.intervals import doubt_about
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.stability import step_exponents
from bigdmd.model.terms import BILINEAR, CONSTANT, INPUT, LINEAR, is_linear
from bigdmd.selection import tuning
from bigdmd.selection.finishing.jumps import about_jumps, about_wild_signals
from bigdmd.selection.finishing.shared_stretches import about_shared_stretches
from bigdmd.selection.finishing.solving import Solved
from bigdmd.selection.forecasting.outlook import Outlook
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
    if INPUT.name in solved.leverage:
        yield from _about_inputs(model, solved.leverage[INPUT.name])
        if options.pinned and not model.delay_count and not (options.input_scales or options.input_weight):
            yield from _about_large_inputs(solved, lifter.series)
        yield from _about_zero_input(solved, choice)
        if not model.feedthrough:
            yield from _about_feedback(solved, choice)


def about_held_out_errors(solved: Solved, choice: Choice, outlook: Outlook) -> Iterator[str]:
    model, report = solved.model, solved.model.report
    assert choice.scorer is not None
    if report.validation_error is not None and report.validation_error > choice.scorer.accurate:
        yield from about_jumps(solved, choice.scorer)
        if report.validation_error > tuning.POOR**2 * choice.scorer.pooled_guessing():
            yield from about_wild_signals(choice.fitter.lifter)
    yield from about_shared_stretches(choice.scorer)
    yield from _about_prediction(report, choice.scorer, outlook)
    yield from _about_outputs(solved, choice.scorer)
    yield from _about_the_most_delays(choice, choice.scorer)
    yield from _about_the_highest_rank(choice, choice.scorer)
    yield from _about_basis(outlook)
    if choice.search and choice.has_plain_modes:
        yield from _about_spectrum(determined_share(choice.fitter, choice.candidate))
    growth = choice.fitter.growth(solved.dynamics.at(choice.fitter.lifter.record.parameters[0]))
    if choice.may_grow:
        yield (
            f"The plant is unstable (spectral radius {growth:.6g}), and only feedback kept the data "
            f"bounded. So the model was chosen for {count_of(choice.scorer.horizons[-1], 'step')} ahead, and longer "
            "runs need the controller."
        )
    elif model.hold is None:  # otherwise a run says so itself if it needs the hold
        yield from _about_endurance(endurance(choice.scorer, choice.candidate), model, growth)


def _about_inputs(model: ReducedModel, leverage: np.ndarray) -> Iterator[str]:
    operators = "N and B" if BILINEAR in model.terms else "B"
    low, high = model.training.envelope.low, model.training.envelope.high
    for row, name in enumerate(model.input_names):
        if not (low[:, row].any() or high[:, row].any()):
            yield (
                f"The input {name} is zero throughout, so {operators} cannot be identified for it: the model "
                "ignores that input. Train on data in which it varies."
            )
        elif np.array_equal(low[:, row], high[:, row]):
            yield f"The input {name} never changes, so {operators} can be trusted only at its value in training."
        elif leverage[row] < tuning.NO_SKILL:
            yield (
                f"The data say little about the input {name}: it is too small beside the states, or follows them, so "
                f"its part of {operators} is not identified. Rescale it, or train with an input that varies freely."
            )


def _about_large_inputs(solved: Solved, series: Series) -> Iterator[str]:
    """A fixed ridge or cut is relative to Ω's largest singular value, so a large input may hide all else from it."""
    model, spreads = solved.model, series.input_moments[1]
    undetermined = sum(np.sum(1 - solved.leverage.get(term.name, 1)) for term in (LINEAR, INPUT, CONSTANT))
    if undetermined < tuning.POOR or model.report.one_step_error < tuning.NO_SKILL:
        return
    inputs = zip(model.input_names, series.input_sizes, spreads, series.input_varies, strict=True)
    for name, size, spread, varies in inputs:
        if CONSTANT in model.terms and varies and size > tuning.FAR**2 * spread:
            beside, remedy = "its own changes", "Subtract its mean"
        elif size > tuning.FAR**3 * series.unit:
            beside, remedy = "the states", "Rescale it"
        else:
            continue
        yield (
            f"The input {name} is far larger than {beside}, so the given ridge or cut takes those for noise. {remedy}, "
            "or leave out ridge, lift_tol and lift_rank, for a search that allows for it."
        )


def _about_zero_input(solved: Solved, choice: Choice) -> Iterator[str]:
    """A holds at zero input. Warn if no data are there, and the mean inputs give another least damped mode."""
    model, lifter, envelope = solved.model, choice.fitter.lifter, solved.model.training.envelope
    rows = range(envelope.inputs)
    away = [row for row in rows if np.any((envelope.low[:, row] > 0) | (envelope.high[:, row] < 0))]
    if is_linear(model.terms) or not away:
        return
    dynamics = solved.dynamics.at(lifter.record.parameters[0])
    at_zero, at_mean = (
        step_exponents(np.linalg.eigvals(matrix), dynamics.form.dt)
        for matrix in (dynamics.linear_part, dynamics.linear_part_under(lifter.series.input_moments[0]))
    )
    leading = at_mean[at_mean.real.argmax()]
    shift = max(np.abs(at_zero - leading).min(), at_zero.real.max() - leading.real)
    if shift > tuning.POOR**2 * max(abs(leading), 1 / lifter.record.steps):
        names = ", ".join(model.input_names[row] for row in away)
        yield (
            f"A and its modes hold at zero input, which is outside the data's range of {names}. Under the mean inputs "
            f"the modes differ, and the spectral radius is {math.exp(leading.real):.4g}, where A has "
            f"{model.report.spectral_radius:.4g}. That does not affect runs, unless `stable` is set. For the modes "
            "about the data, subtract the mean from each input."
        )


def _about_feedback(solved: Solved, choice: Choice) -> Iterator[str]:
    """Warn of each input that is a linear function of the leading coordinates, to within noise."""
    model, regression, values = solved.model, solved.lift.regressions[None], solved.model.report.state_singular_values
    assert model.training.misfit is not None
    form = choice.fitter.form(choice.candidate.spec._replace(size=solved.dynamics.form.coordinates))
    size = min(int(np.sum(values > values[0] / tuning.FAR**3)), regression.steps // tuning.FOLDS, tuning.QUICK_LIFT)
    products = regression.sample(form)[0].T[:, ~form.is_parametric]
    form = form.with_lift(None)
    states = form.newest(products[:, form.columns_of(LINEAR)])[:, :size]
    inputs = products[:, form.columns_of(INPUT)]
    regressors = np.hstack([states, products[:, form.columns_of(CONSTANT)]])
    gains = np.linalg.lstsq(regressors, inputs)[0]
    left = np.linalg.norm(inputs - regressors @ gains, axis=0)
    noise = np.linalg.norm(form.newest(model.training.misfit.T)[:, :size] @ gains[: states.shape[1]], axis=0)
    moving = choice.fitter.lifter.series.input_moments[1] * math.sqrt(regression.steps)
    for name, own, change, noisy in zip(model.input_names, left, moving, noise, strict=True):
        explained_by_noise = max(tuning.ACCURATE / tuning.FAR * change, tuning.HARDLY_GROWN * noisy)
        if change > 1e-9 * norm(inputs) and own <= min(tuning.FOLLOWING * change, explained_by_noise):
            yield (
                f"The input {name} follows the state to within {max(own / change, 1e-16):.1g} of its size, as under "
                "feedback or one steady sine. So A and B cannot be told apart: the eigenvalues may be those of the "
                "closed loop, and other inputs will be predicted wrongly, whatever the held-out error says. Give the "
                "known `B` to identify A, or train with an input that also varies freely."
            )


def _about_prediction(report: FitReport, scorer: Scorer, outlook: Outlook) -> Iterator[str]:
    assert report.validation_error is not None
    error, baseline, worst = report.validation_error, scorer.pooled_guessing(), max(report.validation_errors)
    whole_runs = scorer.horizons[-1] == scorer.longest
    poor = error > max(tuning.POOR * baseline, scorer.accurate) if whole_runs else not outlook.useful_steps
    if poor and not whole_runs:
        error, baseline = (outlook.curves[name][0] for name in ("model", "mean"))
    is_one_fold = worst > tuning.POOR > tuning.FAR * min(report.validation_errors)
    if (poor and not is_one_fold) or report.training_error == math.inf:
        yield (
            f"The data do not support a model of this structure and rank that predicts well: the best has a held-out "
            f"error of {error:.2g}, where guessing the mean has {baseline:.2g}. Try another structure or rank, "
            "`center`, or more data. Chaotic data cannot be followed far by any model."
        )
    elif poor or math.isinf(worst) or (whole_runs and worst > tuning.POOR):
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
    search, limit = choice.search, DEFAULT_STATE_RANK
    if search is None or not search.chooses_rank or tuning.NEARLY * choice.candidate.spec.size < limit:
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


def _about_endurance(found: Endurance, model: ReducedModel, growth: float) -> Iterator[str]:
    remedy = "`stable`" if is_linear(model.terms) else "`bounded`"
    if not found.bounded:
        yield (
            f"The model does not stay bounded over a run longer than in training (spectral radius "
            f"{growth:.6g}). Unless the system itself grows, keep runs short or set {remedy}."
        )
    elif not found.robust:
        yield "The model blows up under slower inputs of the training size. If you need those, train on some."
