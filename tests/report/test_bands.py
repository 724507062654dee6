import copy

import numpy as np
import pytest

import bigdmd
from bigdmd import Snapshots, report
from bigdmd.model import windows
from bigdmd.model.model import reduced_of
from bigdmd.report import thinning
from bigdmd.report.canvas import blank_figure
from tests.reference import System
from tests.report.drawn import band_of


@pytest.fixture(scope="module")
def runs():
    return System("linear", states=3).trajectories(200, 30, 80, noise=0.02)


@pytest.fixture(scope="module")
def fitted(runs):
    return bigdmd.fit(Snapshots(*(each[0] for each in runs)), rank=3)


@pytest.mark.parametrize("of_outputs", [True, False])
def test_each_trajectory_has_its_runs_interval_as_far_as_that_was_tried(fitted, runs, of_outputs, monkeypatch):
    x, u, y = (each[1:] for each in runs)
    monkeypatch.setattr(windows, "_MOST_STEPS", 16)
    figure = report.plot_prediction(fitted, Snapshots(x, u, y if of_outputs else None), blank_figure())
    both = fitted.simulate_batch(u, [each[:, 0] for each in x])
    with pytest.warns(bigdmd.BigDMDWarning, match="could try only"):
        bounds = [np.array(run.output_interval()) if of_outputs else np.array(run.interval())[..., :-1] for run in both]
    wanted = np.concatenate(bounds, axis=2)[:, 1]
    times, *drawn = band_of(figure.axes[1])
    assert times.tolist() == np.flatnonzero(np.isfinite(wanted[0])).tolist() and len(times) < 110
    assert np.array(drawn) == pytest.approx(wanted[:, times.astype(int)])
    assert f"end {reduced_of(fitted).tried.errors[0].longest} steps into a run" in figure.get_supxlabel()


def test_a_thinned_band_keeps_its_extremes_and_ends_where_it_did(fitted, runs, monkeypatch):
    data = Snapshots(*(each[0] for each in runs))
    times, low, high = band_of(report.plot_prediction(fitted, data, blank_figure()).axes[0])
    monkeypatch.setattr(thinning, "_BINS", 40)
    thinned = band_of(report.plot_prediction(fitted, data, blank_figure()).axes[0])
    assert times[-1] - 5 <= thinned[0][-1] <= times[-1] and len(thinned[0]) < len(times)
    assert (thinned[1].min(), thinned[2].max()) == pytest.approx((low.min(), high.max()))


def test_a_model_without_intervals_gets_no_band_and_the_reason(fitted, runs):
    data, changed = Snapshots(*(each[1] for each in runs)), copy.copy(fitted)
    changed.A = 0.9 * changed.A
    reasons = {"held no data out": bigdmd.fit(data, ridge=0), "were changed": changed}
    for reason, model in reasons.items():
        figure = report.plot_prediction(model, data, blank_figure())
        assert not figure.axes[0].collections and reason in figure.get_supxlabel()
