import copy
import dataclasses

import numpy as np
import pytest

from bigdmd import Snapshots, report
from bigdmd.errors import ignoring_warnings
from bigdmd.report.canvas import blank_figure
from tests.report.conftest import quiet_fit

EVEN = 7 + 0.1 * np.arange(200)
UNEVEN = 7 + np.cumsum(np.random.default_rng(0).uniform(0.05, 0.15, 200))
OUTAGE = 30.0 * (np.arange(200) >= 120)


def tone(times):
    return np.array([np.sin(times), np.cos(times)])


def snapshots(times, *signals):
    with ignoring_warnings(message="There is an outage"):
        return Snapshots(tone(times), *signals, times=times)


@pytest.fixture(scope="module")
def models():
    plain, delayed = (quiet_fit(snapshots(EVEN), rank=2, delays=delays) for delays in (None, 2))
    brief = copy.copy(plain)
    brief.report = dataclasses.replace(plain.report, useful_steps=5)
    return {"runs": plain, "delays": delayed, "forecasts": brief}


@pytest.mark.parametrize("kind", ["runs", "delays", "forecasts"])
@pytest.mark.parametrize(
    "times", [EVEN + OUTAGE, UNEVEN + OUTAGE, 0.7 * UNEVEN], ids=["outage", "uneven", "other step"]
)
def test_data_and_predictions_are_drawn_at_their_true_times(models, kind, times):
    figure = report.plot_prediction(models[kind], snapshots(times), blank_figure())
    panels = [axes for axes in figure.axes if axes.get_subplotspec().is_first_row()]
    assert len(panels) == (4 if kind == "forecasts" else 1)
    for line in (line for axes in panels for line in axes.lines[:2]):
        drawn, values = line.get_data()
        assert values == pytest.approx(np.sin(drawn), abs=1e-3, nan_ok=True)
        assert np.nanmax(np.diff(drawn)) == pytest.approx(0.1)  # no line crosses the outage
    assert np.nanmax(drawn) > times[-40]


def test_a_model_with_feedthrough_keeps_the_outage():
    inputs = np.random.default_rng(0).standard_normal(200)
    model = quiet_fit(snapshots(EVEN, inputs), rank=2, feedthrough=True, ridge=0)
    drawn, values = (
        report.plot_prediction(model, snapshots(EVEN + OUTAGE, inputs), blank_figure()).axes[0].lines[0].get_data()
    )
    assert values == pytest.approx(np.sin(drawn), nan_ok=True)


def test_dates_count_from_the_first_and_runs_that_overlap_stand_end_to_end(models):
    dates = np.datetime64("2024-01-01") + np.round(1e3 * (EVEN + OUTAGE)).astype("timedelta64[ms]")
    with ignoring_warnings(message="There is an outage"):
        dated = Snapshots(tone(EVEN + OUTAGE), times=dates)
    drawn, values = report.plot_prediction(models["runs"], dated, blank_figure()).axes[0].lines[0].get_data()
    assert values == pytest.approx(np.sin(7 + drawn), abs=1e-9, nan_ok=True)
    figure = report.plot_prediction(models["runs"], Snapshots([tone(EVEN)] * 2, times=[EVEN] * 2), blank_figure())
    assert figure.axes[0].lines[0].get_xdata() == pytest.approx(7 + 0.1 * np.arange(398))
    assert "end to end" in figure.axes[-1].get_xlabel()
