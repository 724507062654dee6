"""What a user should be told about a fitted model, in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bigdmd.model.fit_report import FitReport
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.terms import BILINEAR, INPUT, LINEAR, is_linear
from bigdmd.selection.finalist import Finalist
from bigdmd.selection.outlook import Outlook
from bigdmd.selection.search import Choice

# A model that leaves this share of the error of a constant guess does not predict.
_POOR = 0.5
# Under this share of leverage, an input's coefficients come mostly from the prior.
_UNEXCITED = 0.05
# Likewise for A, where each coordinate counts by its size.
_MOSTLY_PRIOR = 0.5
# A basis does not carry over if it misses this share of new snapshots, and so many times what it does of its own.
_UNSEEN_LOSS, _OVER_SEEN_LOSS = 0.25, 1.5


class Searched(NamedTuple):
    choice: Choice
    outlook: Outlook


def diagnose(
    model: ReducedModel, finalist: Finalist, leverage: dict[str, np.ndarray], searched: Searched | None
) -> Iterator[str]:
    report = model.report
    if INPUT.name in leverage and finalist.problem.known is None:
        yield from _about_inputs(model, leverage[INPUT.name])
    if searched is not None:
        yield from _about_prediction(*searched)
        yield from _about_basis(searched.outlook)
        if is_linear(model.terms) and not model.delay_count and not report.refinement.get("kept"):
            yield from _about_spectrum(report, leverage[LINEAR.name])
        yield from _about_endurance(searched.choice, report)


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
        elif leverage[row] < _UNEXCITED:
            yield (
                f"The data say little about the input {name}: it is too small beside the states, or follows them, so "
                f"its part of {operators} is not identified. Rescale it, or train with an input that varies freely."
            )


def _about_prediction(choice: Choice, outlook: Outlook) -> Iterator[str]:
    error, worst = choice.validation_error, max(choice.validation_errors)
    poor = error > max(_POOR * choice.baseline, 1e-6) if choice.whole_runs else not outlook.useful_steps
    if poor and not choice.whole_runs:
        error, baseline = (outlook.errors[name][0] for name in ("model", "mean"))
    else:
        baseline = choice.baseline
    if poor or math.isinf(choice.training_error):
        yield (
            f"The data do not support a model of this structure and rank that predicts well: the best has a held-out "
            f"error of {error:.2g}, where guessing the mean has {baseline:.2g}. Try another structure or rank, "
            "`center`, or more data. Chaotic data cannot be followed far by any model."
        )
    elif math.isinf(worst) or (choice.whole_runs and worst > _POOR):
        how = "blows up" if math.isinf(worst) else f"has an error of {worst:.2g}"
        yield (
            f"Part {choice.validation_errors.index(worst) + 1} of {len(choice.validation_errors)} of the data is "
            f"unlike the rest: a model fitted without it {how} there. Expect the same in conditions that the data "
            "do not cover."
        )


def _about_basis(outlook: Outlook) -> Iterator[str]:
    if outlook.unseen_loss > max(_UNSEEN_LOSS, _OVER_SEEN_LOSS * outlook.seen_loss):
        yield (
            f"New snapshots leave the span of the old ones: a basis made without them misses {outlook.unseen_loss:.2g} "
            f"of their fluctuation, against {outlook.seen_loss:.2g} of those that it was made from. So expect the "
            "forecast errors in report.horizon_errors, which count that, not the held-out error. More data would help."
        )


def _about_spectrum(report: FitReport, leverage: np.ndarray) -> Iterator[str]:
    """Only a linear model's eigenvalues are read as those of the data."""
    sizes = report.state_singular_values[: len(leverage)]
    determined = np.average(leverage, weights=(sizes / sizes[0]) ** 2)
    if determined < _MOSTLY_PRIOR:
        yield (
            f"The ridge that forecasts best lets the data determine only {determined:.0%} of A, so its frequencies and "
            "growth rates are mostly the prior's. For the spectrum of this record, fit with ridge=0 and a rank."
        )


def _about_endurance(choice: Choice, report: FitReport) -> Iterator[str]:
    if not choice.bounded:
        yield (
            f"The model does not stay bounded over a run longer than in training (spectral radius "
            f"{report.spectral_radius:.6g}). Unless the system itself grows, keep runs short or set `stable`."
        )
    elif not choice.robust:
        yield "The model blows up under slower inputs of the training size. If you need those, train on some."
