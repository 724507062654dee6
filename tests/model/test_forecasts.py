import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots
from bigdmd.model import scoring
from tests import reference
from tests.reference import System, equal, relative


def waves(times, name="heat"):
    """Two rows that turn by 0.3 in a step."""
    angles = 0.3 * np.arange(len(times))
    return xr.DataArray([np.cos(angles), np.sin(angles)], {"time": times}, ("x", "time"), name)


def test_a_forecast_goes_on_from_the_last_snapshot(model, arrays):
    x, u, y = arrays
    for history in (Snapshots(x[:, :81], u[:, :80], y[:, :80], dt=0.1), Snapshots(x[:, :81])):
        run = model.forecast(history, inputs=u[:, 80:110])
        assert relative(run.states, x[:, 80:111]) < 1e-9 and relative(run.outputs, y[:, 80:110]) < 1e-9
        assert run.times == pytest.approx(0.1 * np.arange(80, 111))
    assert model.forecast(history, 5, u[:, 80:]).reduced.shape == (4, 6)


def test_a_function_gets_the_forecasts_own_times(model, arrays):
    run = model.forecast(Snapshots(arrays[0][:, :51]), 4, lambda time: [0.01 * time, 0])
    assert run.inputs[0] == pytest.approx(0.01 * run.times[:-1]) and run.times[0] == pytest.approx(5)


@pytest.mark.parametrize("known", [slice(20, 45), slice(44, 45)], ids=["many snapshots", "one"])
@pytest.mark.parametrize("step", ["6h", "MS", "ME", "QS"])
def test_a_forecast_has_its_dates(step, known):
    truth = waves(pd.date_range("2019-01-01", periods=60, freq=step))
    model = bigdmd.fit(Snapshots(truth[:, :30]), ridge=0)
    found = model.forecast(Snapshots(truth[:, known]), 15).to_xarray()["heat"]
    assert equal(found["time"], truth["time"][44:]) and relative(found, truth[:, 44:].values) < 1e-9


def test_a_history_in_other_units_of_time_keeps_them():
    hours = waves(pd.date_range("2020-01-01", periods=30, freq="12h"))
    days = hours.copy()
    hours["time"].encoding["units"], days["time"].encoding["units"] = "hours since 2020-01-01", "days since 2020-01-01"
    run = bigdmd.fit(Snapshots(hours), ridge=0).forecast(Snapshots(days[:, 4:5]), 3)
    assert equal(run.to_xarray()["time"], hours["time"][4:8])


def test_a_forecast_undoes_scaling_and_keeps_the_gaps():
    field = 5 + xr.concat([waves(np.arange(40.0)), np.nan * waves(np.arange(40.0))[:1]], "x") * [[1], [1e3], [1]]
    model = bigdmd.fit(Snapshots(field[:, :30]), ridge=0, center=True, scale=True)
    np.testing.assert_allclose(model.forecast(Snapshots(field[:, 10:33]), 7).states, field[:, 32:], rtol=1e-8)


def test_of_several_trajectories_the_last_is_continued(model, arrays):
    x, u, _ = arrays
    with pytest.warns(BigDMDWarning, match="goes on from the last"):
        run = model.forecast(Snapshots([x[:, :9], x[:, 50:61]]), inputs=u[:, 60:63])
    assert relative(run.states, x[:, 60:64]) < 1e-9


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (lambda x, u: x, "history must be a Snapshots"),
        (lambda x, u: Snapshots(x[:3]), "have 3 states, but the model has 4"),
        (lambda x, u: Snapshots(x, u[:1]), "have 1 inputs, but the model has 2"),
        (lambda x, u: Snapshots(x, dt=0.2), "dt = 0.2, but the model has dt = 0.1"),
        (lambda x, u: Snapshots.from_pairs(x, x), "no last snapshot"),
        (lambda x, u: Snapshots(x * np.append(np.ones(200), np.nan)), "NaN in row 0, snapshot 200"),
    ],
)
def test_a_history_that_does_not_match_is_named(model, arrays, history, message):
    with pytest.raises(BigDMDError, match=message):
        model.forecast(history(*arrays[:2]), 3)


def test_a_history_of_another_variable_is_refused():
    model = bigdmd.fit(Snapshots(waves(np.arange(20.0))), ridge=0)
    with pytest.raises(BigDMDError, match="holds wind, but the model's states are heat"):
        model.forecast(Snapshots(waves(np.arange(20.0), "wind")), 3)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("horizon", [1, 7, 40])
def test_the_score_is_that_of_a_forecast_from_every_start(horizon, complex_):
    states, inputs, outputs = System("quadratic-bilinear", complex_=complex_).trajectories(40, 5, 25, noise=0.02)
    data = Snapshots(states, inputs, outputs)
    model = bigdmd.fit(data, "quadratic-bilinear", 3, ridge=1e-2, center=True)
    basis, mean, found, wanted = model.basis.compute(), model.mean.compute(), [], []
    for x, u, y in zip(states, inputs, outputs, strict=True):
        for k in range(x.shape[1] - horizon):
            z, measured = reference.run(
                reference.operators_of(model), basis.conj().T @ (x[:, k] - mean), u[:, k : k + horizon]
            )
            found.append([*(basis @ z[:, -1] + mean), *measured[:, -1]])
            wanted.append([*x[:, k + horizon], *y[:, k + horizon - 1]])
    found, wanted, score = np.array(found), np.array(wanted), model.score(data, horizon=horizon)
    assert score.states == pytest.approx(relative(found[:, :4], wanted[:, :4]))
    assert score == score.outputs == pytest.approx(relative(found[:, 4:], wanted[:, 4:]))


def test_long_data_are_scored_from_starts_all_along_them(monkeypatch):
    states, inputs, _ = System("linear", outputs=0).trajectories(1500, 700, 900)
    noise = np.random.default_rng(0).standard_normal(states[2].shape)
    model, data = bigdmd.fit(Snapshots(states, inputs), ridge=0), Snapshots([*states[:2], states[2] + noise], inputs)
    everywhere = model.score(data, horizon=5)
    monkeypatch.setattr(scoring, "_MOST_STARTS", 640)
    assert everywhere != model.score(data, horizon=5) == pytest.approx(everywhere, rel=0.1)


def test_pairs_and_continuous_models_are_scored_too(arrays, data):
    x, u, y = arrays
    model, pairs = bigdmd.fit(data, ridge=1e-3), Snapshots.from_pairs(x[:, :-1], x[:, 1:], u, y)
    assert model.score(pairs, horizon=1).states == pytest.approx(model.score(data, horizon=1).states)
    decay = Snapshots(0.9 ** np.arange(20.0))
    assert bigdmd.fit(decay, ridge=0).to_continuous().score(decay, 3) == pytest.approx(np.exp(-0.3) / 0.9**3 - 1)
    with pytest.raises(BigDMDError, match="horizon=2 is longer than the data allow: they are pairs"):
        model.score(pairs, horizon=2)


@pytest.mark.parametrize(("horizon", "message"), [(201, "they have 200 steps"), (0, "at least 1"), (2.5, "whole")])
def test_a_bad_horizon_is_named(model, data, horizon, message):
    with pytest.raises(BigDMDError, match=message):
        model.score(data, horizon=horizon)


def test_forecasts_that_blow_up_score_infinity():
    with pytest.warns(BigDMDWarning, match="blew up in 20 of 20 forecasts"):
        assert bigdmd.fit(Snapshots(2.0 ** np.arange(9)), ridge=0).score(Snapshots(np.ones(100)), 80) == np.inf


def test_the_commands_find_the_models_columns_in_a_table(command):
    (x,), (u,), _ = System("linear", 2, 1, 0).trajectories(120)
    table = pd.DataFrame({"time": 0.5 * np.arange(120), "level": x[0, :-1], "valve": u[0], "flow": x[1, :-1]})
    table[:100].to_csv("past.csv", index=False)
    table[99:][["time", "valve"]].to_csv("plan.csv", index=False)
    command("fit", "past.csv", "--inputs", "valve", "--horizon", 5, "-o", "model.zarr")
    command("forecast", "model.zarr", "--data", "past.csv", "--inputs", "plan.csv", "--steps", 20, "-o", "next.csv")
    names = ["time", "level", "flow"]
    assert relative(pd.read_csv("next.csv")[names], table[99:][names].to_numpy()) < 1e-8
    scored = json.loads(command("score", "model.zarr", "--data", "past.csv", "--horizon", 3, "--json").out)
    assert scored["score"] < 1e-8 and scored["horizon"] == 3 and list(scored["variables"]) == names[1:]
    assert "variable flow" in command("score", "model.zarr", "--data", "past.csv").out
    assert (
        "longer than the data" in command("score", "model.zarr", "--data", "past.csv", "--horizon", 100, status=2).err
    )
    assert "has inputs" in command("forecast", "model.zarr", "--data", "past.csv", "-o", "no.csv", status=2).err


@pytest.fixture
def heater():
    """A log with times, in which the heater is left at full power; and its model."""
    power, heat = np.append(np.random.default_rng(0).random(150), np.ones(50)), np.zeros(200)
    for k in range(199):
        heat[k + 1] = 0.9 * heat[k] + power[k]
    log = pd.DataFrame({"heat": heat, "power": power}, pd.date_range("2024-01-01", periods=200, freq="min"))
    return log, bigdmd.fit(Snapshots(log[["heat"]][:120], log[["power"]][:120]))


def test_a_forecast_without_inputs_says_that_they_are_zero(heater):
    log, model = heater
    with pytest.warns(BigDMDWarning, match="takes power to be zero from now on"):
        run = model.forecast(Snapshots(log[["heat"]], log[["power"]]), 10)
    assert not run.inputs.any()


@pytest.mark.parametrize("constant", [1, 1.0, [1], np.ones((1, 1)), {"power": 1}, pd.Series({"power": 1.0})])
def test_a_constant_input_is_held(heater, constant):
    log, model = heater
    run = model.forecast(Snapshots(log[["heat"]][:160], log[["power"]][:160]), 20, constant)
    assert relative(run.states[0], log["heat"][159:180]) < 1e-8
    assert equal(model.simulate(constant, steps=3).inputs, np.ones((1, 3)))


def test_several_constants_are_held_beside_a_series(model, data):
    assert equal(model.forecast(data, 3, [0.1, 0.2]).inputs, [[0.1] * 3, [0.2] * 3])
    assert equal(model.simulate({"u0": 0.1, "u1": [0.3, 0.2, 0.1]}, steps=3).inputs, [[0.1] * 3, [0.3, 0.2, 0.1]])


@pytest.mark.parametrize("rows", [1, 15])
def test_inputs_may_begin_one_row_after_the_history(heater, rows):
    log, model = heater
    past, future = log[:130], log[130 : 130 + rows]
    run = model.forecast(Snapshots(past[["heat"]], past[["power"]]), inputs=future[["power"]])
    assert relative(run.states[0], log["heat"][129 : 131 + rows]) < 1e-8
    with pytest.raises(BigDMDError, match="begin one step after .* Give the history its inputs"):
        model.forecast(Snapshots(past[["heat"]]), inputs=future[["power"]])
    with pytest.raises(BigDMDError, match="from that time on, or from the step after it"):
        model.forecast(Snapshots(past[["heat"]], past[["power"]]), inputs=log[["power"]][131:140])


def test_a_held_value_on_the_command_line(heater, command):
    log, model = heater
    model.save("model.zarr")
    log[:160].to_csv("log.csv", index_label="time")
    command("forecast", "model.zarr", "--data", "log.csv", "--steps", 5, "--inputs", 1, "-o", "out.csv")
    assert relative(pd.read_csv("out.csv")["heat"], log["heat"][159:165]) < 1e-8


def test_a_start_that_the_basis_misses_is_named(recwarn):
    x, k = np.linspace(0, np.pi, 41)[:, None], np.arange(80)
    states = np.sin(x) * np.cos(0.2 * k) + np.sin(2 * x) * np.sin(0.2 * k)
    model = bigdmd.fit(Snapshots(states))
    model.simulate(x0=states[:, 7], steps=3)
    assert not [each for each in recwarn if each.category is BigDMDWarning]
    start = np.sqrt(1 - 0.77**2) * np.sin(x[:, 0]) + 0.77 * np.sin(3 * x[:, 0])
    for run in (
        lambda: model.simulate(x0=start),
        lambda: model.simulate_batch(x0=[start]),
        lambda: model.forecast(Snapshots(start[:, None]), 3),
    ):
        with pytest.warns(BigDMDWarning, match="basis misses 77% of this start"):
            run()


@pytest.mark.parametrize(("back", "jitter"), [(5, 0), (20, 0.3)], ids=["checked for noise", "resampled"])
def test_a_hole_in_any_snapshot_that_is_read_is_filled(blended, field, back, jitter):
    states = field[:, 560:600].copy()
    times = np.arange(40) + jitter * np.random.default_rng(0).uniform(-1, 1, 40)
    whole = np.asarray(blended.forecast(Snapshots(states, times=times), 3).states)
    states[:100, -back] = np.nan
    assert relative(blended.forecast(Snapshots(states, times=times), 3, fill=True).states, whole) < 1e-3
