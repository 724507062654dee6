"""The value of a sweep's parameters that a plot shows, and the words that say so."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bigdmd.model.at_value import at_value
from bigdmd.model.model import Model, reduced_of
from bigdmd.model.reduced import ReducedModel
from bigdmd.report.canvas import literal

# A mode with less than this part in the states, beside the mode with most, is there only by rounding.
_UNSEEN = 1e-9


def at_one_value(model: Model) -> ReducedModel:
    """The model itself or, for a sweep, the model at the first training value, as `Model.eigs` takes it."""
    reduced = reduced_of(model)
    return reduced if reduced.parametric is None else at_value(reduced, reduced.parametric.values[0])


def interpolates_runs(model: Model | ReducedModel) -> bool:
    """Whether a model is made of a linear model for each training value of a sweep, side by side."""
    return model.report.sweep.get("method") == "runs"


def value_of(model: ReducedModel, spelled: Callable[[str], str] = literal) -> str:
    """The value at which a sweep's model was taken, such as "Re=100". It is empty for any other model."""
    return ", ".join(f"{spelled(name)}={value:.6g}" for name, value in model.report.sweep.get("at", {}).items())


def present_modes(model: ReducedModel) -> np.ndarray:
    """A mask of the modes to show. Where runs are interpolated, those of values with no weight are left out."""
    modal = model.modal()
    if not interpolates_runs(model):
        return np.ones(len(modal.values), bool)
    seen = 1 / np.linalg.norm(modal.vectors, axis=0)  # each vector is scaled to give a snapshot of unit length
    return np.asarray(seen > _UNSEEN * seen.max())


def about_the_value(model: ReducedModel, spelled: Callable[[str], str] = literal) -> str:
    """A sentence on whose modes are shown, if the model comes from a sweep. Otherwise empty."""
    if not (value := value_of(model, spelled)):
        return ""
    if interpolates_runs(model) and present_modes(model).all():
        return f"At {value}, a weighted sum of the training values' models: these modes are theirs."
    return f"At {value}."
