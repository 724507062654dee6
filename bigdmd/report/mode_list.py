"""The leading modes as an HTML table, with what its columns mean."""

from __future__ import annotations

import html
import math

from bigdmd.display import html_columns, with_error
from bigdmd.model.model import Model
from bigdmd.model.reduced import ReducedModel
from bigdmd.report.at_value import about_the_value, at_one_value, interpolates_runs
from bigdmd.report.spectrum import Mode, percent, ranked_modes

_MOST_MODES = 12


def mode_list(model: Model) -> str:
    """The modes with the largest shares of the data, as a paragraph and a table in HTML."""
    reduced = at_one_value(model)
    modes, lead = ranked_modes(reduced)[:_MOST_MODES], "By their share of the data"
    if about := about_the_value(reduced, str):
        lead = f"{html.escape(about)} By their share of all the training runs together"
    names = ("mode", "share", "frequency", "growth rate", "amplitude", "residual")
    return (
        f"<p>{lead}; ± after a mode's number marks a conjugate pair, whose share is that of both. "
        f"The amplitude is in the first snapshot. {_about_errors(reduced, modes)} {_about_residuals(reduced)}</p>"
    ) + html_columns(names, map(_cells, modes))


def _cells(mode: Mode) -> list[str]:
    return [
        f"{mode.number} ±" if mode.paired else str(mode.number),
        percent(mode.share),
        with_error(mode.frequency, mode.frequency_error),
        with_error(mode.growth_rate, mode.growth_rate_error),
        f"{mode.amplitude:.3g}",
        "–" if math.isnan(mode.residual) else f"{mode.residual:.2g}",
    ]


def _about_errors(model: ReducedModel, modes: list[Mode]) -> str:
    if not all(math.isnan(mode.growth_rate_error) for mode in modes):
        return "Frequencies and growth rates are given ± one standard error."
    if model.report.sweep:
        reason = "the model comes from a sweep"
    elif model.training.modes is None:
        reason = model.why_unmeasured
    elif not model.held_data_out:
        reason = model.why_untried
    elif _has_changed(model):
        reason = "A was changed after the fit"
    else:
        reason = "this kind of model needs at least two held-out parts of the data for them"
    return f"The standard errors of the frequencies and growth rates are not known, since {reason}."


def _about_residuals(model: ReducedModel) -> str:
    if interpolates_runs(model):
        return "A model that interpolates runs has no residuals."
    if model.training.modes is None and model.training.misfit is None:
        return "The bigdmd that saved this model kept no residuals."
    one_step = "relative error after one step, which in finely sampled data is small even for a mode that is not real."
    if model.training.modes is None:
        return f"As {model.why_unmeasured}, the residual is a mode's {one_step}"
    measured = (
        "The residual is the relative error with which a mode is predicted once it has gone through a cycle, or grown "
        "or decayed by a factor of e: small for a real mode, and near 1 for one that fits noise or broadband motion."
    )
    if _has_changed(model):
        return f"{measured} For a mode that has changed since the fit, it is the {one_step}"
    return measured


def _has_changed(model: ReducedModel) -> bool:
    """Whether A has an eigenvalue that the fit did not measure."""
    assert model.training.modes is not None
    return any(map(math.isnan, model.training.modes.of(model.modal().values)["residual"]))
