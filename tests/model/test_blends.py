"""Forecasts that also draw on the latest snapshots."""

import json
import pickle
import warnings

import numpy as np
import pytest
import xarray as xr

import bigdmd
from bigdmd import BigDMDError, Snapshots
from bigdmd.model.model import reduced_of
from scripts.measure import chaos
from tests.reference import System, equal, relative

STARTS = np.arange(604, 880, 6)


def forecast_errors(model, states, horizons, snapshots=4, **options):
    """At each horizon, over the size of the unseen fluctuation."""
    horizons, squares = np.array(horizons), 0
    for start in STARTS:
        run = model.forecast(Snapshots(states[:, start + 1 - snapshots : start + 1]), horizons[-1], **options)
        squares += np.sum(np.abs(np.asarray(run.states)[:, horizons] - states[:, start + horizons]) ** 2, axis=0)
    return np.sqrt(squares) / np.linalg.norm(states[:, STARTS] - states[:, :600].mean(axis=1, keepdims=True))


def dense_error(states, horizon, snapshots):
    """Of the best weighted sum of the latest snapshots, with weights from the training data."""
    centred = states - states[:, :600].mean(axis=1, keepdims=True)

    def terms(starts):
        return np.array([centred[:, starts - lag].ravel() for lag in range(snapshots)]).T

    training = np.arange(4, 600 - horizon, 3)
    weights = np.linalg.lstsq(terms(training), centred[:, training + horizon].ravel())[0]
    missed = terms(STARTS) @ weights - centred[:, STARTS + horizon].ravel()
    return np.linalg.norm(missed) / np.linalg.norm(centred[:, STARTS])


@pytest.mark.parametrize("snapshots", [1, 2, 4])
def test_a_forecast_uses_as_many_snapshots_as_it_is_given(blended, field, snapshots):
    found = forecast_errors(blended, field, [1, 5, 15], snapshots)
    assert np.all(found < 1.1 * np.array([dense_error(field, horizon, snapshots) for horizon in (1, 5, 15)]))


@pytest.mark.filterwarnings("error:.*rough in time")
def test_noise_is_not_extrapolated(field):
    noisy = chaos.with_noise(field, 0.02)
    model = bigdmd.fit(Snapshots(noisy[:, :600]), rank=10, center=True, state_rank=24)
    assert np.all(forecast_errors(model, noisy, [1, 5]) < 1.1 * np.array([dense_error(noisy, h, 4) for h in (1, 5)]))


@pytest.mark.parametrize(("snapshots", "noise"), [(10, 2e-4), (4, 2e-3), (2, 0.3)])
def test_a_history_noisier_than_the_training_data_brings_a_warning(blended, field, snapshots, noise, tmp_path):
    blended.save(tmp_path / "model.zarr")
    model, noisy = bigdmd.load_model(tmp_path / "model.zarr"), chaos.with_noise(field, noise)
    with pytest.warns(bigdmd.BigDMDWarning, match="times as rough in time.*blend=False"):
        model.forecast(Snapshots(noisy[:, 700 - snapshots : 700]), 15)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*rough in time")
        model.forecast(Snapshots(noisy[:, 700 - snapshots : 700]), 15, blend=False)
        for start in STARTS:
            model.forecast(Snapshots(field[:, start - snapshots : start]), 15)


@pytest.mark.parametrize("kind", ["validation", "scaled", "complex", "wide", "delays", "from a compression"])
def test_other_fits_blend_too(field, kind):
    states = {"complex": field[:200] + 1j * field[200:], "wide": field[:150]}.get(kind, field)
    data, options = Snapshots(states[:, :600]), {"rank": 10, "center": True, "state_rank": 24}
    if kind == "validation":
        data, options["validation"] = Snapshots(states[:, :400]), Snapshots(states[:, 400:600])
    elif kind == "scaled":
        options["scale"] = np.linspace(1, 3, len(states))
    elif kind == "delays":
        options["delays"] = 1
    elif kind == "from a compression":
        data = bigdmd.compress(data, 24)
    model = bigdmd.fit(data, **options)
    assert forecast_errors(model, states, [3])[0] < 1.5 * dense_error(states, 3, 4)
    low, high = map(np.asarray, model.forecast(Snapshots(states[:, 690:700]), 10).interval())
    truth = states[:, 699:710]
    assert 0.75 < np.mean(((low.real <= truth.real) & (truth.real <= high.real))[:, 1:]) < 0.99


def test_without_the_blend_it_is_the_reduced_model_alone(blended, field):
    history = Snapshots(field[:, 650:700])
    with pytest.warns(bigdmd.BigDMDWarning, match="basis misses"):
        alone = blended.forecast(history, 8, blend=False)
    run = blended.forecast(history, 8)
    assert equal(alone.states, blended.simulate(x0=field[:, 699], steps=8).states) and equal(run.reduced, alone.reduced)
    assert relative(run.states[:, 0], field[:, 699]) < 1e-12 and "latest snapshots" in repr(run)
    with pytest.raises(BigDMDError, match="blend must be True or False"):
        blended.forecast(history, 8, blend="no")


def test_a_long_forecast_fades_to_the_mean(blended, field):
    far = np.asarray(blended.forecast(Snapshots(field[:, 690:700]), 400).states)[:, 200:]
    assert relative(far, np.broadcast_to(np.asarray(blended.mean)[:, None], far.shape)) < 0.2 * relative(field, 3)


def test_a_run_does_not_change_when_its_history_is_refilled(blended, field):
    buffer = field[:, 690:700].copy()
    run = blended.forecast(Snapshots(buffer), 3)
    before, buffer[:] = np.asarray(run.states), 0
    assert equal(run.states, before)


def test_the_score_is_that_of_the_forecasts(blended, field):
    runs, horizon, missed, total = [field[:, 600:620], field[:, 700:712]], 3, 0, 0
    for states in runs:
        for start in range(states.shape[1] - horizon):
            found = blended.forecast(Snapshots(states[:, : start + 1]), horizon).states[:, -1].compute()
            missed += np.sum((found - states[:, start + horizon]) ** 2)
            total += np.sum(states[:, start + horizon] ** 2)
    assert blended.score(Snapshots(runs), horizon=horizon) == pytest.approx(np.sqrt(missed / total))


def test_the_report_describes_the_blended_forecast(blended, field):
    curves = blended.report.horizon_errors
    expected = np.divide(curves["model"], curves["mean"])[[0, 2, 4]]
    assert expected == pytest.approx(forecast_errors(blended, field, [1, 4, 16]), rel=0.3)
    assert np.all(np.array(curves["model"]) <= 1.02 * np.minimum(curves["last"], curves["mean"]))
    assert blended.report.useful_steps > 16 and curves["alone"][0] > 0.5 * curves["mean"][0]


def test_a_saved_or_pickled_model_forecasts_the_same(blended, field, tmp_path):
    blended.save(tmp_path / "model.zarr")
    history = Snapshots(field[:, 690:700])
    wanted = blended.forecast(history, 12)
    for copy in (bigdmd.load_model(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(blended))):
        run = copy.forecast(history, 12)
        assert relative(run.states, wanted.states) < 1e-10
        assert relative(run.interval()[0], wanted.interval()[0]) < 1e-10


def test_a_changed_operator_ends_the_blend(blended, field):
    changed = pickle.loads(pickle.dumps(blended))
    changed.A *= 0.99
    history = Snapshots(field[:, 690:700])
    assert equal(changed.forecast(history, 3).states, changed.forecast(history, 3, blend=False).states)


@pytest.mark.parametrize("case", ["a map", "Lorenz", "Burgers"])
def test_clean_data_are_not_blended(case, burgers):
    if case == "a map":
        model = bigdmd.fit(Snapshots(*System("quadratic").trajectories(300)), "quadratic")
    elif case == "Lorenz":
        model = bigdmd.fit(Snapshots(chaos.lorenz(2000)), "quadratic", center=True)
    else:
        model = bigdmd.fit(burgers, "bilinear", 10)
    assert reduced_of(model).blend is None and "alone" not in model.report.horizon_errors


def test_from_the_command_line(blended, field, command):
    blended.save("model.zarr")
    np.save("history.npy", field[:, 690:700])
    history, arguments = Snapshots(field[:, 690:700]), ("forecast", "model.zarr", "--data", "history.npy", "--steps", 5)
    command(*arguments, "-o", "blended.nc", "--interval", 0.8)
    command(*arguments, "-o", "alone.nc", "--no-blend")
    with xr.open_dataset("blended.nc") as found, xr.open_dataset("alone.nc") as alone:
        assert relative(found["states"], blended.forecast(history, 5).states) < 1e-10
        assert relative(found["states_high"], blended.forecast(history, 5).interval(0.8)[1]) < 1e-10
        assert relative(alone["states"], blended.forecast(history, 5, blend=False).states) < 1e-10
    assert "level must lie between 0 and 1" in command(*arguments, "-o", "bad.nc", "--interval", 90, status=2).err
    table = json.loads(command("modes", "model.zarr", "-o", "modes.nc", "--json").out)
    assert table["frequency_errors"] == pytest.approx(blended.mode_table().to_xarray()["frequency_error"].values)
    command("reconstruct", "model.zarr", "--modes", 0, 3, "-o", "part.nc")
    with xr.open_dataset("part.nc") as part:
        assert relative(part["states"], blended.reconstruct([0, 3]).states) < 1e-10


def test_a_scrap_of_a_run_does_not_end_the_horizons(field):
    model = bigdmd.fit(Snapshots([field[:, :400], field[:, 400:403], field[:, 403:600]]), rank=10, state_rank=24)
    assert model.report.horizon_errors["steps"][-1] > 100 and "alone" in model.report.horizon_errors


@pytest.mark.parametrize("unit", [1e-120, 1e120])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_forecasts_and_intervals_do_not_depend_on_the_unit(field, unit):
    runs = []
    for states in (field[:60, :200], unit * field[:60, :200]):
        runs.append(bigdmd.fit(Snapshots(states), rank=4, center=True).forecast(Snapshots(states), 8))
    assert relative(runs[1].interval()[1].compute() / unit, runs[0].interval()[1]) < 1e-4


@pytest.mark.parametrize("seed", range(6))
def test_signals_that_drift_apart_are_forecast_as_well_as_by_the_last_snapshot(seed):
    random = np.random.default_rng(seed)
    states = 0.12 * np.cumsum(random.standard_normal((8, 400)), axis=1)
    states += random.standard_normal((8, 1)) * np.arange(400) / 10
    model, later = bigdmd.fit(Snapshots(states[:, :300]), rank=1, center=True), states[:, 296:]
    assert model.score(Snapshots(later), horizon=1) < 1.1 * relative(later[:, :-1], later[:, 1:])
