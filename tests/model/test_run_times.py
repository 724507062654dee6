"""Runs and forecasts at times that are not on the model's steps."""

import numpy as np
import pandas as pd
import pytest

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots
from tests.waves import driven, switching, uneven_times, waves

EVEN, UNEVEN, INPUTS = 0.05 * np.arange(201), uneven_times(150, seed=2), switching(201)
MEASURED = np.array([[1.0, 2.0]])


@pytest.fixture(scope="module")
def free():
    return bigdmd.fit(Snapshots(waves(EVEN + 2), times=EVEN + 2))


@pytest.fixture(scope="module")
def discrete():
    states = driven(EVEN, INPUTS)
    return bigdmd.fit(Snapshots(states, INPUTS, MEASURED @ states + 3 * INPUTS, dt=0.05), lift_tol=1e-12)


@pytest.fixture(scope="module")
def continuous(discrete):
    return discrete.to_continuous("exact")


@pytest.mark.parametrize("times", [UNEVEN + 2, [2.0], [2.013], [4.4, 9.0]])
def test_a_run_is_at_the_times_that_are_asked_for(free, times):
    run = free.simulate(times=times)
    assert np.array_equal(run.times, times) and np.asarray(run.states) == pytest.approx(waves(times), abs=1e-7)
    assert run.to_xarray().time.values.tolist() == list(times)


def test_times_on_the_steps_give_the_plain_run(discrete):
    plain, run = discrete.simulate(INPUTS), discrete.simulate(INPUTS, times=EVEN[5:100:3])
    assert run.reduced == pytest.approx(plain.reduced[:, 5:100:3], abs=1e-12)
    assert run.outputs == pytest.approx(plain.outputs[:, 5:100:3], abs=1e-12)


@pytest.mark.parametrize(("kind", "tolerance"), [("discrete", 0.025), ("continuous", 1e-6)])
@pytest.mark.parametrize("labelled", [False, True])
def test_inputs_may_be_at_the_same_times(request, kind, tolerance, labelled):
    """A discrete model takes the mean of a switch within its step, which costs up to a quarter of the jump times dt."""
    inputs = switching(151, seed=3)
    given = pd.Series(inputs, pd.Index(UNEVEN, name="time")) if labelled else inputs
    run, states = request.getfixturevalue(kind).simulate(given, times=UNEVEN), driven(UNEVEN, inputs)
    assert np.asarray(run.states) == pytest.approx(states, abs=tolerance)
    assert run.inputs[0] == pytest.approx(inputs)
    assert run.outputs == pytest.approx(MEASURED @ states + 3 * inputs, abs=3 * tolerance)


@pytest.mark.parametrize("inputs", [INPUTS, 0.5, lambda time: 0.5], ids=["on the steps", "constant", "function"])
def test_or_they_may_be_given_as_for_any_run(discrete, continuous, inputs):
    times = EVEN[:100] + 0.02
    values = np.repeat(inputs if isinstance(inputs, np.ndarray) else np.full(201, 0.5), 2)
    wanted = driven(np.sort(np.append(EVEN[:100], times)), values)[:, 1::2]
    for model in (discrete, continuous):
        assert np.asarray(model.simulate(inputs, times=times).states) == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"delays": 3, "rank": 4}])
def test_a_forecast_goes_on_from_an_uneven_history(options):
    times = np.append(UNEVEN, 30 + UNEVEN)
    history = Snapshots(waves(times), times=times)
    model, ahead = bigdmd.fit(history, **options), times[-1] + np.array([0.01, 0.5, 1.234])
    assert np.asarray(model.forecast(history, times=ahead).states) == pytest.approx(waves(ahead), abs=1e-5)
    run = model.forecast(history, 5)
    assert run.times == pytest.approx(times[-1] + model.dt * np.arange(6))
    assert np.asarray(run.states) == pytest.approx(waves(run.times), abs=1e-5)


def test_a_forecast_takes_dates_and_the_rest_of_a_table():
    seconds = np.round(UNEVEN, 3)
    inputs, dates = switching(151), pd.Timestamp("2024-05-01") + pd.to_timedelta(seconds, "s")
    table = pd.DataFrame({"u": inputs, **dict(zip("ab", driven(seconds, inputs), strict=True))}, dates)
    history = Snapshots(table[["a", "b"]][:110], table[["u"]][:110])
    model = bigdmd.fit(history, continuous=True, refine=False)
    run = model.forecast(history, inputs=table[["u"]][110:], times=dates[110:])
    assert np.asarray(run.states) == pytest.approx(table[["a", "b"]][110:].T.values, abs=1e-4)
    assert np.abs(run.to_xarray().time.values - dates[110:].values).max() < np.timedelta64(1, "us")


def test_intervals_and_a_blend_are_at_the_times_too():
    noise = np.random.default_rng(0).standard_normal((24, 401)).cumsum(axis=1).cumsum(axis=1)
    data = Snapshots(waves(0.05 * np.arange(401)) + 1e-4 * noise, dt=0.05)
    model = bigdmd.fit(data, rank=4)
    plain, run = model.forecast(data, 12), model.forecast(data, times=20 + 0.05 * np.array([1, 4, 12]))
    assert "blend" in repr(run)
    for own, wanted in zip((run.states, *run.interval()), (plain.states, *plain.interval()), strict=True):
        assert np.asarray(own) == pytest.approx(np.asarray(wanted)[:, [1, 4, 12]])


def test_a_coarse_run_warns_of_its_interpolation():
    model = bigdmd.fit(Snapshots(waves(0.4 * np.arange(60)), dt=0.4))
    with pytest.warns(BigDMDWarning, match="interpolated, with an error of up to"):
        model.simulate(times=0.2 + 0.4 * np.arange(30))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"times": [-1, 2], "inputs": 1}, "begin at -1, but the run starts at 0"),
        ({"times": [2, 1], "inputs": 1}, "must rise"),
        ({"times": [1], "inputs": 1, "steps": 3}, "not both"),
        ({"times": [1]}, "has inputs"),
        ({"times": [1, 3], "inputs": np.ones(20)}, "cover only 20"),
        ({"times": [0, 3, 3.1], "inputs": pd.Series([1, 2, 3], pd.Index([0, 0.1, 0.3], name="t"))}, "inputs end"),
        ({"times": ["2024-01-01"], "inputs": 1}, "holds dates"),
    ],
)
def test_mistakes(discrete, arguments, cause):
    with pytest.raises(BigDMDError, match=cause):
        discrete.simulate(**arguments)


@pytest.mark.parametrize("times", ["2.5:3:0.25", "2.5,2.75,3", "times.csv"])
def test_the_command(free, command, tmp_path, times):
    free.save("model.zarr")
    (tmp_path / "times.csv").write_text("time\n2.5\n2.75\n3\n", encoding="utf-8")
    command("simulate", "model.zarr", "--times", times, "-o", "run.csv")
    assert (
        pytest.approx(np.vstack([[2.5, 2.75, 3], waves([2.5, 2.75, 3])]), abs=1e-6) == pd.read_csv("run.csv").values.T
    )
