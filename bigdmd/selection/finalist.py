"""A model that a search has chosen, and what it takes to judge, refine and finish it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.planning import Problem
from bigdmd.fitting.regression import LiftedData
from bigdmd.model.reduced import ReducedModel
from bigdmd.selection.contenders import Contender
from bigdmd.selection.holdout import Holdout
from bigdmd.selection.search import Choice
from bigdmd.selection.trials import Trial


class Solved(NamedTuple):
    """With the leverage of the data on each term's coefficients."""

    model: ReducedModel
    leverage: dict[str, np.ndarray]


@dataclass
class Finalist:
    """It was chosen on `trials`, the last of which is all the training data. A pinned fit has none, and no `choice`.

    `solve` gives the model of all the data. `warnings` hold only if it is the one returned.
    """

    problem: Problem
    coordinates: Coordinates
    holdout: Holdout
    data: LiftedData
    contender: Contender
    solve: Callable[[], Solved]
    choice: Choice | None = None
    trials: list[Trial] | None = None
    warnings: tuple[str, ...] = ()
