"""Warnings of inputs whose effect a model may have wrong: too weak, too large, far from zero, late, or not free."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from bigdmd.display import count_of
from bigdmd.fitting.series import Series
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.stability import step_exponents
from bigdmd.model.terms import BILINEAR, CONSTANT, INPUT, LINEAR, is_linear
from bigdmd.selection import tuning
from bigdmd.selection.finishing.dependence import Dependence
from bigdmd.selection.finishing.late_inputs import lateness
from bigdmd.selection.finishing.solving import Solved
from bigdmd.selection.scoring.candidates import Fitter
from bigdmd.selection.searching.choice import Choice


def about_inputs(solved: Solved, choice: Choice) -> Iterator[str]:
    model, lifter = solved.model, choice.fitter.lifter
    options = lifter.options
    if INPUT.name not in solved.leverage:
        return
    dependence = Dependence(solved, choice)
    is_tied = dependence.follow_each_other
    if is_tied.any():
        yield (
            f"The effect of {', '.join(itertools.compress(model.input_names, is_tied))} cannot be told from that of "
            "other inputs, since they move together in the data. A run that moves them otherwise will be predicted "
            "wrongly, whatever the held-out error says. Leave out those that follow from the others, or train with "
            "each varied freely."
        )
    # An input may lose more of its effect if a search has found that harmless, or if its products can take it over.
    has_products = not is_linear(model.terms) and (BILINEAR in model.terms or model.delay_count > 0)
    least = tuning.NO_SKILL if has_products or not options.pinned else tuning.POOR
    yield from _about_weak_inputs(model, np.where(is_tied, 1, solved.leverage[INPUT.name]), least)
    if options.pinned and not model.delay_count and not (options.input_scales or options.input_weight):
        yield from _about_large_inputs(solved, lifter.series)
    yield from _about_zero_input(solved, choice)
    # Data cannot tell feedback from an input that acts at once, so both may be named.
    if solved.has_large_errors and options.feedthrough is not False:
        yield from _about_late_inputs(model, choice.fitter)
    yield from _about_feedback(model, dependence)


def _about_late_inputs(model: ReducedModel, fitter: Fitter) -> Iterator[str]:
    """One sample is not late if the fit has `feedthrough`, or has tried it."""
    data = fitter.reader(min(fitter.lifter.held, tuning.SMALL_STACK)).training()
    if (late := lateness(data, fitter.folds.feedthrough)) is None:
        return
    names, samples = ", ".join(model.input_names[row] for row in late.rows), count_of(late.samples, "sample")
    remedy = f"If that is a lag in the logging, move those values {samples} earlier."
    if late.samples == 1 and len(late.rows) == len(model.input_names) and not model.continuous:
        remedy = "If inputs act at once, or were logged at the end of their step, give feedthrough=True."
    yield (
        f"The states move {samples} ahead of {names}, whose later values explain {late.share:.0%} of what the past "
        f"does not. {remedy} If a controller set the inputs from the states, give feedthrough=False."
    )


def _about_feedback(model: ReducedModel, dependence: Dependence) -> Iterator[str]:
    for row in np.flatnonzero(dependence.follow_the_state):
        yield (
            f"The input {model.input_names[row]} follows the state to within "
            f"{max(dependence.beside_the_state[row], 1e-16):.1g} of its size, as under feedback or one steady sine. So "
            "A and B cannot be told apart: the eigenvalues may be those of the closed loop, and other inputs will be "
            "predicted wrongly, whatever the held-out error says. Give the known `B` to identify A, or train with an "
            "input that also varies freely."
        )


def _about_weak_inputs(model: ReducedModel, leverage: np.ndarray, least: float) -> Iterator[str]:
    """Name each input that is steady, or of whose effect the data determine less than the share `least`."""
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
        elif leverage[row] < least:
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
