"""What a user should be told about a fitted model, in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from bigdmd.fitting.regression import LiftedData
from bigdmd.fitting.search import Choice
from bigdmd.model.fit_report import FitReport
from bigdmd.model.terms import BILINEAR, INPUT

# A model that leaves this share of the error of a constant guess does not predict.
_POOR = 0.5
# Under this share of leverage, an input's coefficients come mostly from the prior.
_UNEXCITED = 0.05


def diagnose(
    report: FitReport, data: LiftedData, leverage: dict[str, np.ndarray], choice: Choice | None
) -> Iterator[str]:
    if INPUT in data.terms:
        yield from _about_inputs(data, leverage[INPUT.name])
    if choice is not None:
        yield from _about_prediction(choice, report)


def _about_inputs(data: LiftedData, leverage: np.ndarray) -> Iterator[str]:
    operators = "N and B" if BILINEAR in data.terms else "B"
    low, high = data.envelope.low, data.envelope.high
    for row, name in enumerate(data.record.layout.input_names):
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


def _about_prediction(choice: Choice, report: FitReport) -> Iterator[str]:
    error, worst = choice.validation_error, max(choice.validation_errors)
    if error > max(_POOR * choice.baseline, 1e-6) or math.isinf(choice.training_error):
        yield (
            f"The data do not support a model of this structure and rank that predicts well: the best has a held-out "
            f"error of {error:.2g}, where guessing the mean has {choice.baseline:.2g}. Try another structure or rank, "
            "`center`, or more data. Chaotic data cannot be followed far by any model."
        )
    elif worst > _POOR:
        how = "blows up" if math.isinf(worst) else f"has an error of {worst:.2g}"
        yield (
            f"Part {choice.validation_errors.index(worst) + 1} of {len(choice.validation_errors)} of the data is "
            f"unlike the rest: a model fitted without it {how} there. Expect the same in conditions that the data "
            "do not cover."
        )
    if not choice.bounded:
        yield (
            f"The model does not stay bounded over a run longer than in training (spectral radius "
            f"{report.spectral_radius:.6g}). Unless the system itself grows, keep runs short or set `stable`."
        )
    elif not choice.robust:
        yield "The model blows up under slower inputs of the training size. If you need those, train on some."
