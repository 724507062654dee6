"""Intervals from held-out errors, judged on fresh data."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots
from bigdmd.model.intervals import normal_bound
from scripts.measure import chaos
from tests.reference import equal, relative

TURN = 0.95 * np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
GUSTS = np.diag([0.3, 0.05])


def driven(steps, seed):
    """States, input and output of an oscillator under unmeasured forces, with noise on the output."""
    rng = np.random.default_rng(seed)
    u, x = rng.standard_normal(steps), np.zeros((2, steps + 1))
    for k in range(steps):
        x[:, k + 1] = TURN @ x[:, k] + [0, u[k]] + GUSTS @ rng.standard_normal(2)
    return x, u[None], x[:1, :-1] + 0.2 * rng.standard_normal(steps)


@pytest.fixture(scope="module")
def gusty():
    return bigdmd.fit(Snapshots(*driven(6000, 0)))


def share_inside(bounds, truth):
    low, high = map(np.asarray, bounds)
    return (low <= truth) & (truth <= high)


def test_the_widths_are_those_of_the_true_error_covariance(gusty):
    run, covariance, spreads = gusty.simulate(np.zeros(40), x0=[1, 0]), np.zeros((2, 2)), []
    for _ in range(41):
        spreads.append(np.sqrt(np.diag(covariance)))
        covariance = TURN @ covariance @ TURN.T + GUSTS**2
    for level in (0.5, 0.9):
        low, high = run.interval(level)
        np.testing.assert_allclose((high - low) / 2, normal_bound(level) * np.array(spreads).T, rtol=0.15, atol=1e-9)
        low, high = run.output_interval(level)
        wanted = normal_bound(level) * np.hypot(np.array(spreads)[:-1, 0], 0.2)
        np.testing.assert_allclose((high - low)[0] / 2, wanted, rtol=0.2)


def test_a_long_run_is_covered_as_far_as_was_tried_and_no_further(gusty):
    x, u, y = driven(3000, 1)
    run = gusty.simulate(u, x0=x[:, 0])
    with pytest.warns(BigDMDWarning, match="3,000 steps, but held-out data could try only 1,500"):
        states, outputs = run.interval(), run.output_interval()
    assert states[0].shape == run.states.shape and hasattr(states[0], "dask") and outputs[0].shape == y.shape
    assert 0.85 < share_inside(states, x)[:, 1:1501].mean() < 0.95 > share_inside(outputs, y)[:, :1500].mean() > 0.85
    assert np.isnan(states[0][:, 1501:]).all() and np.isnan(outputs[1][:, 1500:]).all()


@given(st.floats(1e-6, 1 - 1e-6), st.floats(1e-6, 1 - 1e-6))
def test_a_higher_level_is_never_narrower(gusty, one, other):
    run = gusty.simulate(np.ones(6))
    narrow, wide = (run.output_interval(level) for level in sorted((one, other)))
    assert np.all((wide[0] <= narrow[0]) & (narrow[0] <= run.outputs) & (narrow[1] <= wide[1]))


def test_what_the_basis_misses_is_counted_where_it_is_missed():
    rng, angles = np.random.default_rng(0), 0.2 * np.arange(900)
    noise = np.where(np.arange(600) < 300, 0.2, 0.02)[:, None] * rng.standard_normal((600, 900))
    states = np.sin(np.arange(600)[:, None] - angles) + noise
    model = bigdmd.fit(Snapshots(states[:, :800]), rank=2, refine=True)
    inside = share_inside(model.forecast(Snapshots(states[:, :801]), 99).interval(), states[:, 800:])
    assert 0.85 < inside[:300].mean() < 0.95 and 0.8 < inside[300:].mean() < 0.97


@pytest.mark.parametrize("shape", [(300, 1500), (1500, 500)])
@pytest.mark.parametrize("state_rank", [None, 12])
def test_states_with_the_same_noise_get_the_same_width(shape, state_rank):
    rows, columns = shape
    states = np.sin(np.arange(rows)[:, None] - 0.2 * np.arange(columns))
    states += 0.1 * np.random.default_rng(0).standard_normal(shape)
    model = bigdmd.fit(Snapshots(states), rank=2, state_rank=state_rank)
    low, high = map(np.asarray, model.simulate(steps=1).interval())
    widths = (high - low)[:, 1] / (2 * 0.1 * normal_bound(0.9))
    assert np.quantile(np.abs(widths - 1), 0.99) < 0.13


@pytest.mark.slow
def test_blended_forecasts_are_covered_at_each_horizon(long_field):
    model = bigdmd.fit(Snapshots(long_field[:, :600]), rank=10, center=True, state_rank=24)
    assert "alone" in model.report.horizon_errors
    starts = range(650, 6580, 60)  # far enough apart to be independent, so that chance moves a share by about 0.005
    # From four snapshots the first step's share is 0.85 to 0.87, by the seed and the processor's rounding.
    for snapshots, least_at_first in ((1, 0.85), (4, 0.83)):
        runs = [model.forecast(Snapshots(long_field[:, at - snapshots : at]), 20) for at in starts]
        inside = [
            share_inside(run.interval(), long_field[:, at - 1 : at + 20]) for run, at in zip(runs, starts, strict=True)
        ]
        shares = np.mean(inside, axis=(0, 1))
        np.testing.assert_allclose(shares[[5, 10, 20]], 0.9, atol=0.05)
        assert least_at_first < shares[1] < 0.95


@pytest.mark.slow
def test_chaos_is_covered_at_each_horizon():
    states = chaos.with_noise(chaos.lorenz(12_000), 0.01)
    model = bigdmd.fit(Snapshots(states[:, :6000]), "quadratic", center=True)
    starts = np.arange(6000, 11_900, 30)
    runs = model.simulate_batch(x0=list(states[:, starts].T), steps=100)
    inside = [share_inside(run.interval(), states[:, at : at + 101]) for run, at in zip(runs, starts, strict=True)]
    assert np.all(np.abs(np.mean(inside, axis=(0, 1))[[1, 5, 20, 100]] - 0.9) < 0.05)


def test_errors_that_change_along_the_record_bring_a_warning():
    rng, x = np.random.default_rng(0), np.zeros((2, 2001))
    for k in range(2000):
        x[:, k + 1] = TURN @ x[:, k] + (1 + k / 300) * rng.standard_normal(2)
    with pytest.warns(BigDMDWarning, match="The intervals are rough"):
        model = bigdmd.fit(Snapshots(x))
    assert model.report.interval_coverage[0] > 0.98 > 0.8 > model.report.interval_coverage[-1]
    with pytest.warns(BigDMDWarning, match="The intervals are rough"):
        model.simulate(steps=5).interval()


def test_a_steady_record_brings_none(gusty):
    assert not gusty.report.warnings and gusty.report.interval_coverage == pytest.approx([0.9] * 4, abs=0.04)


@pytest.mark.parametrize("level", [0, 1, 90, -0.1, np.nan, "0.9", None])
def test_a_bad_level_is_refused(gusty, level):
    run = gusty.simulate(np.ones(3))
    for method in (run.interval, run.output_interval):
        with pytest.raises(BigDMDError, match="level must lie between 0 and 1"):
            method(level)


def test_nothing_is_invented_where_nothing_was_held_out(gusty, model, blended):
    data = Snapshots(*driven(50, 0))
    reasons = [
        ("the fit held no data out", model.simulate(steps=3)),
        ("the fit held no data out", bigdmd.fit(data, ridge=0, validation=data).simulate(steps=3)),
        ("the model was converted", gusty.to_continuous("exact").simulate(steps=3)),
        ("it is a sum of modes", gusty.reconstruct([0])),
    ]
    for reason, run in reasons:
        with pytest.raises(BigDMDError, match=f"no intervals, since {reason}.* held-out data"):
            run.interval()
    with pytest.raises(BigDMDError, match="no outputs"):
        blended.simulate(steps=3).output_interval()


def test_saved_runs_hold_the_bounds(gusty, tmp_path):
    run = gusty.simulate(np.ones(5))
    run.save(tmp_path / "run.nc", interval=0.8)
    run.save(tmp_path / "run.csv", interval=0.8, states=False)
    with xr.open_dataset(tmp_path / "run.nc") as found:
        assert relative(found["states_low"], run.interval(0.8)[0]) < 1e-12 and equal(found["states"], run.states)
    table = pd.read_csv(tmp_path / "run.csv")
    assert list(table) == ["time", "u", "y", "y_low", "y_high"]
    assert table["y_high"][:-1].tolist() == pytest.approx(run.output_interval(0.8)[1][0])


def test_bounds_keep_the_mask_and_take_no_name_of_the_data():
    x = driven(1000, 0)[0]
    masked = np.vstack([x[:1], np.full((1, 1001), np.nan)])
    data = Snapshots(xr.Dataset({"a": (("place", "time"), masked), "a_low": ("time", x[1])}))
    found = bigdmd.fit(data).simulate(steps=4).to_xarray(interval=0.9)
    assert set(found) == {"a", "a_low", "a_low_", "a_low_low", "a_high", "a_low_high"}
    assert np.isnan(found["a_high"][1]).all() and np.all(found["a_low_"][0, 1:] < found["a"][0, 1:])


@pytest.mark.parametrize("share", [0.1, 0.5])
def test_intervals_that_filled_values_make_too_narrow_say_the_least_they_hold(share, tmp_path):
    rng = np.random.default_rng(0)
    wave = np.sin(np.arange(100)[:, None] - 0.2 * np.arange(400))
    states, fresh = wave + 0.1 * rng.standard_normal((2, *wave.shape))
    states[rng.random(wave.shape) < share] = np.nan
    bigdmd.fit(Snapshots(states), rank=2, fill=True).save(tmp_path / "model.zarr")
    model = bigdmd.load_model(tmp_path / "model.zarr")
    for run in (model.simulate(x0=fresh[:, 0], steps=40), model.simulate(x0=fresh[:, 0], times=np.arange(41.0))):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            held = share_inside(run.interval(0.9), fresh[:, :41])[:, 1:].mean()
        said = re.search(r"as few as (\d+)%", " ".join(str(each.message) for each in caught))
        assert bool(said) == (held < 0.85) == (share == 0.5)
        assert not said or int(said[1]) == 75 <= 100 * held
