"""Keeping a linear model's frequencies true. The ridge that forecasts best may shrink them all, for a small gain."""

from __future__ import annotations

import numpy as np

from bigdmd.model.terms import LINEAR
from bigdmd.selection import tuning
from bigdmd.selection.forecasting.blending import Moments, best_blend
from bigdmd.selection.forecasting.forecasts import Forecaster
from bigdmd.selection.scoring.candidates import Candidate, Fitter
from bigdmd.selection.searching.search import Search


def determined_share(fitter: Fitter, candidate: Candidate) -> float:
    """The share of A that the data determine, and not the prior. Each coordinate counts by its variance."""
    spec = candidate.spec
    leverage = fitter.regression(spec, None).leverage(fitter.form(spec), candidate.penalty)[LINEAR.name]
    sizes = fitter.lifter.coordinates.state_values[: len(leverage)]
    return float(np.average(leverage, weights=(sizes / sizes[0]) ** 2))


def with_true_frequencies(search: Search, forecaster: Forecaster, best: Candidate) -> Candidate:
    """With the largest ridge that leaves A to the data, unless its forecasts are far worse even with a blend."""
    fitter, scorer, faithful = search.fitter, search.scorer, best
    while determined_share(fitter, faithful) < tuning.FAITHFUL:
        if (lower := search.penalties.near(best.spec, faithful.penalty, [-0.5])[0]) == faithful:
            break
        faithful = lower
    if faithful == best:
        return best
    scorer.score([faithful])
    if scorer.error(faithful) <= tuning.NEARLY * scorer.error(best):
        return faithful
    is_good = _forecast_error(forecaster, faithful) <= tuning.NEARLY * _forecast_error(forecaster, best)
    return faithful if is_good else best


def _forecast_error(forecaster: Forecaster, candidate: Candidate) -> float:
    """As a user would get it: the geometric mean over the horizons that count."""
    horizons = np.minimum(forecaster.scorer.horizons, forecaster.longest)
    moments = Moments(forecaster.parts, longest := int(horizons[-1]), forecaster.mean)
    for found in forecaster.forecasts(candidate, longest, 2 * tuning.STARTS):
        moments.add(found)
    return float(np.prod(best_blend(moments).errors[horizons] ** (1 / len(horizons))))
