import pickle

import numpy as np
import pytest
import scipy.linalg

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots
from tests import reference
from tests.reference import System, equal, relative


def test_a_run_follows_the_published_operators(model, arrays):
    inputs = 0.3 * np.sin(np.arange(1400).reshape(2, -1))
    run = model.simulate(inputs, x0=arrays[0][:, 50])
    reduced, outputs = reference.run(reference.operators_of(model), model.reduce(arrays[0][:, 50]), inputs)
    assert (run.reduced.shape, run.outputs.shape, run.states.shape) == ((4, 701), (2, 700), (4, 701))
    assert relative(run.reduced, reduced) < 1e-12 and relative(run.outputs, outputs) < 1e-12
    assert run.times[-1] == pytest.approx(70)
    cube = model.Q.reshape(4, 4, 4)
    assert equal(cube, cube.transpose(0, 2, 1))


def test_the_ways_to_give_inputs_agree(model):
    def signal(time):
        return 0.2 * np.array([np.sin(time), np.cos(time)])

    samples = signal(0.1 * np.arange(30))
    wanted = model.simulate(samples[:, :20]).outputs
    for inputs in (samples, samples.tolist(), signal, {"u1": samples[1], "u0": samples[0]}):
        assert relative(model.simulate(inputs, steps=20).outputs, wanted) < 1e-14
    assert model.simulate(steps=0).reduced.shape == (4, 1)


def test_a_batch_equals_its_runs(model, arrays):
    x, u, _ = arrays
    inputs, starts = [u, u[:, :7], -u[:, 3:90]], [None, x[:, 4], x[:, 9]]
    for run, drive, start in zip(model.simulate_batch(inputs, starts), inputs, starts, strict=True):
        assert relative(run.outputs, model.simulate(drive, start).outputs) < 1e-12


def test_a_batch_refuses_what_is_no_list(model, data):
    for inputs, x0 in ((np.sin, None), (1.0, None), ({"u0": [1.0], "u1": [1.0]}, None), ([None], data)):
        with pytest.raises(BigDMDError, match="takes a list"):
            model.simulate_batch(inputs, x0, steps=1)


def test_a_batch_warns_of_a_doubtful_interpolated_start_as_one_run_does():
    rates = [0.5, 1.0, 1.5, 2.0]
    decays = [(-1) ** index * np.exp(-rate * np.linspace(0, 1, 21))[None] for index, rate in enumerate(rates)]
    sweep = bigdmd.fit(Snapshots(decays, parameters={"rate": rates}))
    with pytest.warns(BigDMDWarning, match="start is interpolated"):
        sweep.simulate_batch(x0=[[1.0], None], parameters={"rate": 1.2})


def test_a_field_keeps_its_shape():
    (x,), _, _ = System("linear", inputs=0).trajectories(30)
    field = (np.random.default_rng(0).standard_normal((60, 4)) @ x).T.reshape(31, 3, 4, 5)
    model = bigdmd.fit(Snapshots(field, time_axis=0), lift_tol=1e-10)
    assert relative(model.simulate(x0=field[10], steps=20).states, np.moveaxis(field[10:], 0, -1)) < 1e-10
    with pytest.raises(BigDMDError, match=r"of shape \(3, 4, 5\), not \(5, 4, 3\)"):
        model.simulate(x0=field[0].T)


def test_frequencies_growth_rates_and_modes():
    times, shape = 0.01 * np.arange(200), np.exp(1j * np.linspace(0, 3, 50))
    model = bigdmd.fit(Snapshots(np.outer(shape, np.exp((-0.5 + 2j * np.pi * 3) * times)).real, dt=0.01), ridge=0)
    assert model.frequencies == pytest.approx([3, -3]) and model.growth_rates == pytest.approx([-0.5, -0.5])
    assert abs(np.vdot(model.modes[:, 0].compute(), shape)) == pytest.approx(50**0.5)


def test_continuous_time(data, arrays):
    discrete = bigdmd.fit(data, lift_tol=1e-10)
    model, inputs = discrete.to_continuous(), arrays[1][:, :15]
    assert relative(np.eye(4) + 0.1 * model.A, discrete.A) < 1e-14 and equal(model.C, discrete.C)
    exact = scipy.linalg.expm(0.1 * np.block([[model.A, model.B], [np.zeros((2, 6))]]))
    held = {"A": exact[:4, :4], "B": exact[:4, 4:], "C": model.C, "D": model.D}
    run = model.simulate(inputs)
    assert relative(run.outputs, reference.run(held, run.reduced[:, 0], inputs)[1]) < 1e-7


def test_a_continuous_quadratic_model_solves_the_logistic_equation():
    x = [0.1]
    for _ in range(60):
        x.append(x[-1] + 0.1 * (x[-1] - x[-1] ** 2))
    run = bigdmd.fit(Snapshots(np.array(x), dt=0.1), "quadratic", ridge=0).to_continuous().simulate()
    assert relative(run.states[0], 1 / (1 + 9 * np.exp(-run.times))) < 1e-7


def test_a_continuous_model_sees_a_function_between_samples():
    u, x = np.cos(np.arange(50.0)), [0.0]
    for value in u:
        x.append(x[-1] + 0.1 * value)
    run = bigdmd.fit(Snapshots(np.array(x), u, dt=0.1), ridge=0).to_continuous().simulate(lambda t: np.cos(9 * t))
    assert relative(run.states[0], np.sin(9 * run.times) / 9) < 1e-7


@pytest.mark.parametrize("continuous", [False, True])
def test_a_run_that_blows_up_carries_its_past(continuous):
    model = bigdmd.fit(Snapshots(1.5 ** np.arange(10.0)), ridge=0)
    with pytest.raises(bigdmd.DivergenceError, match="blew up at step") as caught:
        (model.to_continuous() if continuous else model).simulate(steps=5000)
    error = caught.value
    assert error.run.reduced.shape == (1, error.step) and 40 < error.step < 60
    assert np.isfinite(error.run.states).all()
    assert pickle.loads(pickle.dumps(error)).step == error.step
    with pytest.warns(BigDMDWarning, match="score is infinite"):
        assert model.score(Snapshots(np.ones(500))) == np.inf


def test_leaving_the_training_range_warns(model, arrays, recwarn):
    u = arrays[1]
    model.simulate(u)
    assert not recwarn
    with pytest.warns(BigDMDWarning, match="input u1 is 3 at step 1"):
        model.simulate([[0, 0], [0, 3]])
    with pytest.warns(BigDMDWarning, match="from step 0 the state is unlike"):
        model.simulate(u[:, :2], x0=np.full(4, 2.0))


def test_the_score_is_the_relative_error(data, arrays):
    x, u, y = arrays
    model = bigdmd.fit(data, rank=3, lift_tol=1e-10)
    run, score = model.simulate(u), model.score(data)
    assert (score, score.states) == pytest.approx((relative(run.outputs, y), relative(run.states, x)))
    assert model.score(Snapshots(x, u)) == score.states
    with pytest.raises(BigDMDError, match="dt = 0.5, but the model has dt = 0.1"):
        model.score(Snapshots(x, u, dt=0.5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "has inputs"),
        ({"inputs": np.ones((9, 2))}, "Transpose"),
        ({"inputs": np.ones((2, 3)), "steps": 4}, "cover only 3"),
        ({"inputs": [[0, np.nan], [0, 0]]}, "nan in row 0, step 1"),
        ({"steps": -1}, "at least 0"),
        ({"steps": 10**12}, "needs .* of memory"),
        ({"steps": 1, "x0": np.ones(3)}, "full-size state"),
        ({"steps": 1, "x0": [1, 2, np.inf, 4]}, "inf in row 2"),
    ],
)
def test_mistakes_are_named(model, arguments, message):
    with pytest.raises(BigDMDError, match=message):
        model.simulate(**arguments)
