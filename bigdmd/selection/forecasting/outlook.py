"""How far ahead the chosen model is good, beside two plain guesses; with its blend, and the bounds of its intervals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigdmd.model.blend import LATEST, Blend
from bigdmd.model.fit_report import ROUNDING
from bigdmd.model.intervals import ForecastErrors
from bigdmd.selection import tuning
from bigdmd.selection.forecasting.blending import MODEL_ALONE, Moments, best_blend
from bigdmd.selection.forecasting.calibration import Calibration
from bigdmd.selection.forecasting.forecasts import Forecaster
from bigdmd.selection.scoring.candidates import Candidate
from bigdmd.selection.scoring.trials import ladder, squared_norms


@dataclass(frozen=True)
class Outlook:
    """`curves` has the relative error of the states after each number of "steps": of the "model" as it forecasts, of
    guessing the "mean", and of repeating the "last" snapshot. With a `blend`, "alone" is that of the model without it.

    `errors` are for the intervals. `unseen_loss` is the share of a fold's fluctuation that a basis made without it
    misses, and `seen_loss` what the model's own basis misses.
    """

    curves: dict[str, list[float]]
    blend: Blend | None
    errors: tuple[ForecastErrors, ...]
    unseen_loss: float
    seen_loss: float

    @property
    def useful_steps(self) -> int:
        return self.steps_within(tuning.USEFUL)

    def steps_within(self, share: float) -> int:
        """For how many steps the error is within a share of that of guessing, read between the horizons tried."""
        steps, model, mean = (np.array(self.curves[name]) for name in ("steps", "model", "mean"))
        shares = np.divide(model, mean, out=np.zeros(len(steps)), where=(mean > 0) & (model > ROUNDING))
        if not len(failed := np.flatnonzero(shares > share)):
            return int(steps[-1])
        around = slice(failed[0] - 1, failed[0] + 1)
        return int(np.interp(share, shares[around], steps[around])) if failed[0] else 0


def measure_outlook(forecaster: Forecaster, candidate: Candidate, *, may_blend: bool = True) -> Outlook:
    """The folds' errors are pooled, at the horizons that all of them reach."""
    reader, longest, rank = forecaster.reader, forecaster.longest, forecaster.rank
    moments, alone = Moments(forecaster.parts, longest, forecaster.mean), Calibration(reader, rank)
    losses = []
    for found in forecaster.forecasts(candidate, longest, tuning.STARTS**2):
        moments.add(found)
        alone.add(found, np.tile(MODEL_ALONE, (1, len(found.steps), 1)), found.valid)
        if not found.steps[0]:
            missed = (found.truth[:, 0] - found.model[:, 0], found.truth[:, 0, rank:])
            fluctuation = moments.squares["mean"][found.part, 0] or 1
            losses.append([(squared_norms(each).mean() + found.unsampled) / fluctuation for each in missed])
    blend, errors = best_blend(moments) if may_blend else (None, moments.pooled(moments.squares["alone"]))
    by_step = {"model": errors, **{name: moments.pooled(moments.squares[name]) for name in ("mean", "last")}}
    bounds = [alone.result(0, alone.coverage(0))]
    if blend is not None:
        by_step["alone"], blended = moments.pooled(moments.squares["alone"]), Calibration(reader, rank)
        for found in forecaster.forecasts(candidate, longest, tuning.STARTS**2):
            blended.add(found, blend.weights[:, found.steps], found.blendable)
        coverage = blended.coverage(LATEST - 1)
        bounds += [blended.result(index, coverage) for index in range(LATEST)]
    steps, size = ladder(longest, step=2), moments.pooled(moments.squares["zero"])[1] or 1
    curves = {name: np.minimum(each[steps] / size, tuning.USELESS).tolist() for name, each in by_step.items()}
    unseen, seen = np.sqrt(np.mean(losses, axis=0)).tolist()
    return Outlook({"steps": list(steps), **curves}, blend, tuple(bounds), unseen, seen)
