"""Scores are summed over windows of time. Neither they nor their warnings may depend on where those are cut."""

import dataclasses

import numpy as np
import pytest

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots
from bigdmd.model import windows
from bigdmd.model.model import Model, reduced_of
from scripts.measure import checks
from tests.reference import System


def several(complex_=False, **options):
    data = Snapshots(*System("bilinear", complex_=complex_).trajectories(32, 9, 24, noise=0.02))
    return bigdmd.fit(data, "bilinear", ridge=1e-2, **options), data


def with_feedthrough():
    model, data = several(delays=2)
    return Model(dataclasses.replace(reduced_of(model), feedthrough=True)), data


def continuous():
    """Slow, and on few steps, since each one is integrated."""
    system = System("linear")
    system.operators["A"] = 0.99 * np.eye(4)
    model = bigdmd.fit(Snapshots(*system.trajectories(60, noise=0.02)), ridge=1e-3)
    return model.to_continuous(), Snapshots(*system.trajectories(23, 4))


def on_pairs(model):
    (x,), (u,), (y,) = System("bilinear").trajectories(30, noise=0.02)
    return model, Snapshots.from_pairs(x[:, :-1], x[:, 1:], u, y)


CASES = {
    "several trajectories": lambda: several(rank=3, center=True),
    "complex": lambda: several(complex_=True),
    "delays": lambda: several(delays=3),
    "feedthrough": with_feedthrough,
    "continuous": continuous,
    "pairs": lambda: on_pairs(several()[0]),
    "continuous on pairs": lambda: on_pairs(continuous()[0]),
}


@pytest.mark.filterwarnings("ignore::bigdmd.BigDMDWarning")
@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.slow] if case == "continuous" else []) for case in CASES]
)
def test_windows_change_no_score(case, monkeypatch):
    model, data = CASES[case]()

    def figures():
        scores = [model.score(data, horizon) for horizon in (None, 1 if "pairs" in case else 22)]
        return [figure for score in scores for figure in (score.states, score.outputs, *score.variables.values())]

    at_once = figures()
    assert np.isfinite(at_once).all()
    for width in (2, 10):
        monkeypatch.setattr(windows, "_MOST_STEPS", width)
        assert figures() == pytest.approx(at_once, rel=1e-10)


@pytest.mark.parametrize("width", [1, 7, 1000])
def test_a_blow_up_is_judged_by_the_whole_run(width, monkeypatch):
    """A large input raises the limit, also for the windows before it."""
    inputs, states = np.random.default_rng(0).standard_normal(8), [1.0]
    for value in inputs:
        states.append(2 * states[-1] + value)
    model, late = bigdmd.fit(Snapshots(np.array(states), inputs), ridge=0), np.append(np.zeros(79), 1e6)
    with pytest.raises(bigdmd.DivergenceError) as caught:
        model.simulate(late, [1.0])
    monkeypatch.setattr(windows, "_MOST_STEPS", width)
    with pytest.warns(BigDMDWarning, match=f"at step {caught.value.step} of trajectory 0") as warned:
        assert model.score(Snapshots(np.ones(81), late)) == np.inf
    assert len(warned) == 1
    with pytest.warns(BigDMDWarning, match="blew up in 35 of 36 forecasts"):
        assert model.score(Snapshots(np.ones(81), late), horizon=45) == np.inf


def test_a_gap_in_a_late_window_is_named(model, arrays, monkeypatch):
    x, u, y = arrays
    u[1, 150] = np.nan
    monkeypatch.setattr(windows, "_MOST_STEPS", 16)
    with pytest.raises(BigDMDError, match="inputs hold NaN in row 1, snapshot 150"):
        model.score(Snapshots(x, u, y))


@pytest.fixture(scope="module")
def long_record(tmp_path_factory):
    """The arguments for a model of rank 88 on 120,000 steps. Scoring them at once takes more than 300 MB."""
    folder = tmp_path_factory.mktemp("long")
    x, u, y = (np.sin(np.outer(np.arange(1, rows + 1), np.linspace(0, 9, 120_000))) for rows in (8, 2, 2))
    Snapshots(x, u, y).to_zarr(folder / "data.zarr")
    short = Snapshots(*System("linear", 8).trajectories(600, noise=0.02))
    bigdmd.fit(short, delays=8, ridge=1e-3).save(folder / "model.zarr")
    return folder / "model.zarr", "--data", folder / "data.zarr"


@pytest.mark.parametrize("flags", [(), ("--horizon", 119_990)], ids=["whole", "long horizon"])
@pytest.mark.slow
def test_a_long_record_is_scored_under_the_ceiling(long_record, flags):
    assert 0 < checks.within("300MB", "score", *long_record, *flags)["score"] < 10


@pytest.mark.slow
def test_its_report_keeps_to_the_ceiling_too(long_record, tmp_path):
    checks.within("300MB", "report", *long_record, "-o", tmp_path / "report.html")
