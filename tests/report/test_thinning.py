import numpy as np
import pytest

import bigdmd
from bigdmd import Snapshots, report
from bigdmd.model import windows
from bigdmd.report.canvas import blank_figure
from bigdmd.report.thinning import Thinned
from tests.reference import System, equal


def lines_of(model, data):
    figure = report.plot_prediction(model, data, blank_figure())
    return [line.get_xydata() for axes in figure.axes for line in axes.lines]


@pytest.mark.parametrize("parts", [1, 37, 5000])
def test_every_stretch_keeps_its_extremes_and_its_gap(parts):
    values = np.random.default_rng(0).standard_normal(20_000)
    values[[503, 504]], values[9000:9100] = np.nan, np.nan
    thinned = Thinned(len(values))
    for part in np.array_split(values, parts):
        thinned.extend(part)
    steps, kept = thinned.points()
    assert thinned.stride == 10 and len(steps) < 4100 and equal(kept, values[steps], equal_nan=True)
    sparse = np.full(len(values), np.nan)
    sparse[steps] = kept
    for extreme in (np.fmin, np.fmax):
        assert equal(*(extreme.reduce(each.reshape(-1, 10), axis=1) for each in (sparse, values)), equal_nan=True)
    assert steps[np.isnan(kept)] // 10 == pytest.approx([50, *range(900, 910)])


def test_a_short_series_is_kept_whole():
    values = np.append(np.zeros(5998), [np.nan, np.inf])
    thinned = Thinned(len(values))
    thinned.extend(values)
    assert equal(thinned.points(), (np.arange(6000), values), equal_nan=True)


@pytest.mark.parametrize("kind", ["outputs", "states", "pairs"])
def test_windows_change_no_line(kind, monkeypatch):
    x, u, y = System("linear", states=3).trajectories(40, 5, 25, noise=0.02)
    data = {
        "outputs": Snapshots(x, u, y),
        "states": Snapshots(x, u),
        "pairs": Snapshots.from_pairs(x[0][:, :-1], x[0][:, 1:], u[0]),
    }[kind]
    model = bigdmd.fit(data, ridge=1e-2)
    at_once = lines_of(model, data)
    monkeypatch.setattr(windows, "_MOST_STEPS", 8)
    for found, wanted in zip(lines_of(model, data), at_once, strict=True):
        assert found == pytest.approx(wanted)


def test_one_wild_sample_in_a_long_record_is_drawn_at_its_time():
    model, states = bigdmd.fit(Snapshots(np.ones(9)), ridge=0), np.ones(50_000)
    states[31_234] = 9
    measured, predicted, error = lines_of(model, Snapshots(states))
    assert len(measured) <= 6000 and predicted[:, 1] == pytest.approx(1)
    assert equal(measured[measured[:, 1].argmax()], [31_234, 9])
    assert error[error[:, 1].argmax()] == pytest.approx([31_233, 8 / np.sqrt(np.mean(states**2))])
