import numpy as np
import pytest

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots, report, systems
from bigdmd.model.dynamics import Dynamics
from bigdmd.model.form import Form
from bigdmd.model.terms import Sizes
from bigdmd.selection.scoring.rollout import reduced_states
from scripts.measure import chaos, turbulence
from tests.reference import System, relative


@pytest.fixture(scope="module")
def lorenz():
    states = chaos.lorenz(8000)
    return states[:, :6000], states[:, 6000:]


def share_of_fluctuation(model, states, horizon):
    fluctuation = np.linalg.norm(states[:, horizon:] - model.mean.compute()[:, None])
    return model.score(Snapshots(states), horizon=horizon) * np.linalg.norm(states[:, horizon:]) / fluctuation


def expected_share(model, name, horizon):
    curves = model.report.horizon_errors
    return curves[name][curves["steps"].index(horizon)] / curves["mean"][curves["steps"].index(horizon)]


def test_chaos_is_forecast_as_far_as_it_can_be(lorenz, tmp_path):
    training, unseen = lorenz
    bigdmd.fit(Snapshots(training), "quadratic", center=True).save(tmp_path / "model.zarr")
    model = bigdmd.load_model(tmp_path / "model.zarr")
    assert model.rank == 3 and share_of_fluctuation(model, unseen, 20) < 0.05 and not model.report.warnings
    assert 16 <= model.report.horizon < 1000 and 100 < model.report.useful_steps < 1000
    assert f"good for about {model.report.useful_steps} steps" in repr(model)
    assert expected_share(model, "model", 16) == pytest.approx(share_of_fluctuation(model, unseen, 16), rel=0.3)
    assert model.forecast(Snapshots(unseen)).reduced.shape[1] == 1 + model.report.horizon
    with pytest.warns(BigDMDWarning, match="little better than guessing the mean past step"):
        model.forecast(Snapshots(unseen), 1200)


def test_a_given_horizon_gives_the_model_that_is_best_there(lorenz):
    training, unseen = lorenz
    near, far = (bigdmd.fit(Snapshots(training), center=True, horizon=horizon) for horizon in (2, 200))
    assert (near.report.horizon, far.report.horizon) == (2, 200)
    assert near.score(Snapshots(unseen), 1) < far.score(Snapshots(unseen), 1)
    assert np.mean([far.score(Snapshots(unseen), h) / near.score(Snapshots(unseen), h) for h in (50, 100, 150)]) < 1


def test_data_that_can_be_predicted_are_judged_on_whole_runs(data):
    found = bigdmd.fit(data, "quadratic-bilinear").report
    assert found.horizon == found.useful_steps == found.horizon_errors["steps"][-1] == 50


def test_data_that_stand_still_are_forecast_well():
    model = bigdmd.fit(Snapshots(np.ones((2, 41))))
    assert model.report.useful_steps == 10 and "repeating" not in repr(model)


def test_the_curves_are_those_of_the_validation_data():
    states, inputs, _ = System("linear", 6).trajectories(300, 16, noise=0.05)
    held, x = Snapshots(states[1], inputs[1]), states[1]
    model = bigdmd.fit(Snapshots(states[0], inputs[0]), rank=4, validation=held)
    curves, size = model.report.horizon_errors, np.linalg.norm(x[:, 1:])
    assert curves["steps"] == [1, 2, 4, 8, 16]
    assert curves["model"][0] == pytest.approx(model.score(held, horizon=1))
    assert curves["mean"][0] == pytest.approx(np.linalg.norm(x[:, 1:] - states[0].mean(axis=1, keepdims=True)) / size)
    assert curves["last"][0] == pytest.approx(np.linalg.norm(np.diff(x)) / size)
    lines = report.plot_horizon(model, report.canvas.blank_figure()).axes[0].lines
    assert [list(line.get_ydata()) for line in lines[:3]] == [curves[name] for name in ("model", "mean", "last")]


def test_validation_data_outside_the_basis_count_against_the_model():
    (x,), (u,), _ = System("linear").trajectories(200)
    inside, outside = (np.vstack([x, np.full((1, 201), value)]) for value in (0, 0.5))
    model = bigdmd.fit(Snapshots(inside, u), validation=Snapshots(outside, u), horizon=200)
    assert model.report.validation_error == pytest.approx(relative(inside[:, 1:], outside[:, 1:]), rel=5e-3)


@pytest.mark.slow
def test_a_flow_is_forecast_and_its_new_snapshots_are_said_to_leave_the_basis():
    frames = turbulence.snapshots(700, points=48, solver_points=48).reshape(700, -1).T
    training, unseen = frames[:, :500], frames[:, 500:].astype(float)
    with pytest.warns(BigDMDWarning, match="leave the span of the old ones"):
        model = bigdmd.fit(Snapshots(training), center=True)
    error = share_of_fluctuation(model, unseen, 1)
    assert model.rank > 20 and model.report.horizon <= 64
    assert expected_share(model, "model", 1) == pytest.approx(error, rel=0.5)
    assert error < expected_share(model, "last", 1) / 2 and "draw on the latest snapshots" in repr(model)
    assert expected_share(model, "alone", 1) > 3 * model.report.one_step_error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 51}, "horizon=51 is longer than the data allow: .* has 50 steps"),
        ({"horizon": 300, "ridge": 0.1}, "longer than the data allow"),
        ({"horizon": 0}, "at least 1"),
        ({"horizon": 1.5}, "whole number"),
    ],
)
@pytest.mark.parametrize("function", [bigdmd.fit, bigdmd.plan])
def test_a_bad_horizon_is_refused_before_any_work(data, function, options, message):
    with pytest.raises(BigDMDError, match=message):
        function(data, **options)


def test_pairs_allow_one_step_and_validation_data_their_length(arrays, data):
    x, u, _ = arrays
    with pytest.raises(BigDMDError, match="has 1 step to score on"):
        bigdmd.fit(Snapshots.from_pairs(x[:, :-1], x[:, 1:], u), horizon=2)
    with pytest.raises(BigDMDError, match="too short to hold any out"):
        bigdmd.fit(Snapshots(x[:, :5]), horizon=1)
    assert bigdmd.fit(data, validation=data, horizon=200).report.horizon == 200


def test_a_pinned_fit_only_scores_at_the_horizon(data):
    model = bigdmd.fit(data, ridge=1e-3, validation=data, horizon=4)
    assert model.report.validation_error == model.score(data, horizon=4)
    with pytest.warns(BigDMDWarning, match="horizon has no effect"):
        bigdmd.fit(data, ridge=1e-3, horizon=4)
    with pytest.raises(BigDMDError, match="no errors by horizon"):
        report.plot_horizon(model)


def test_a_search_leaves_out_the_directions_of_noise_and_can_be_repeated():
    clean = systems.burgers(carleman=False, steps=4000, dt=2.5e-3)
    states, inputs = clean.states.compute(), clean.inputs.compute()
    noisy = Snapshots(chaos.with_noise(states, 0.01), inputs)
    with pytest.warns(BigDMDWarning, match="the states hold only noise"):
        model = bigdmd.fit(noisy, "quadratic-bilinear", 10)
    found = model.report
    assert 10 <= found.state_rank < 20 and model.score(Snapshots(states, inputs)) < 0.1
    values = np.linalg.svd(noisy.states.compute(), compute_uv=False)
    assert found.compression_error == pytest.approx(np.linalg.norm(values[found.state_rank :]) / np.linalg.norm(values))
    names = ("state_rank", "ridge", "prior", "quadratic_weight", "bilinear_weight", "input_weight")
    again = bigdmd.fit(noisy, "quadratic-bilinear", 10, **{name: getattr(found, name) for name in names})
    assert relative(again.simulate(inputs).states, model.simulate(inputs).states.compute()) < 1e-6


@pytest.mark.slow
def test_directions_of_equal_size_are_not_taken_for_noise():
    states, inputs, _ = System("quadratic", 18, 18, 0).trajectories(1500)
    model = bigdmd.fit(Snapshots(states, inputs), "quadratic")
    assert model.rank == model.report.state_rank == 18


@pytest.mark.parametrize("every", [1, 7, 300])
def test_a_run_that_is_made_in_pieces_gives_every_nth_state(every):
    form = Form("linear", False, Sizes(0, 1))
    stepper, starts = Dynamics(form, np.full((1, 1, 1), 0.999)).stepper(), np.ones((2000, 1))
    states = reduced_states(stepper, starts, np.zeros((2000, 600, 0)), every)
    assert states[-1, :, 0] == pytest.approx(0.999 ** np.arange(every, 601, every))


def test_a_model_that_is_poor_over_whole_runs_says_how_far_it_is_good():
    model = bigdmd.fit(Snapshots(chaos.lorenz(2000)[:, :2001]), center=True, horizon=500)
    said = model.report.warnings[0]
    assert "predicts well over 500 steps" in said and "Forecasts of up to" in said
