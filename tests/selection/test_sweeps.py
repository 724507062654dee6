"""Models of sweeps, at values of the parameters that were never run."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots
from bigdmd.selection.scoring.picking import Picker
from bigdmd.selection.scoring.value_folds import inner_values, near_repeats
from tests.reference import relative
from tests.waves import switching, uneven_times

VALUES, STEPS, DT = np.array([1.0, 1.5, 2.5, 3.2, 4.0]), 120, 0.1
SHAPES = np.linalg.qr(np.random.default_rng(0).standard_normal((12, 2)))[0]


def stepped(value, structure="linear", seed=0, start=(0.5, 0.0), scale=np.positive):
    """States, inputs and outputs of a small system, each of whose terms has a part that goes with scale(value)."""
    factor, inputs, states = scale(value), switching(STEPS, seed, 3), [np.array(start)]
    for u in inputs:
        x = states[-1]
        change = np.array([[-0.1, 0.1 * factor], [-0.2, -0.05 * factor]]) @ x + np.array([0.1, 0.05 * factor]) * u
        change += ("bilinear" in structure) * 0.02 * factor * u * x[::-1]
        change += ("quadratic" in structure) * 0.02 * factor * np.array([-x[0] * x[1], x[0] ** 2])
        states.append(x + change - (structure == "cubic") * 0.02 * factor * x**3)
    states = np.array(states).T
    return states, inputs, factor * states[0]


def sweep(values=VALUES, rows=None, **system):
    states, inputs, outputs = zip(
        *(stepped(value, seed=seed, **system) for seed, value in enumerate(values)), strict=True
    )
    states = [each if rows is None else rows @ each for each in states]
    return Snapshots(states, list(inputs), list(outputs), dt=DT, parameters={"nu": values})


@pytest.fixture(scope="module")
def linear():
    return bigdmd.fit(sweep(rows=SHAPES))


@pytest.mark.parametrize("structure", ["linear", "bilinear", "quadratic", "quadratic-bilinear", "cubic"])
def test_each_structure_is_exact_between_the_values(structure):
    model = bigdmd.fit(sweep(structure=structure, rows=SHAPES), structure, 2)
    states, inputs, outputs = stepped(2.0, structure, seed=9)
    run = model.simulate(inputs, parameters={"nu": 2.0})
    assert relative(run.states, SHAPES @ states) < 1e-5 and relative(run.outputs[0], outputs[:-1]) < 1e-5
    assert (model.report.sweep["degree"], model.bounded) == (1, structure != "linear")
    assert model.report.sweep["values"] == [[1.5], [2.5], [3.2]] and max(model.report.sweep["errors"]) < 1e-4


def test_the_lift_is_that_of_the_dense_formula():
    noisy = [(x + 1e-2 * np.random.default_rng(0).standard_normal(x.shape), u) for x, u, _ in map(stepped, VALUES)]
    data = Snapshots([x for x, _ in noisy], [u for _, u in noisy], parameters=VALUES)
    model = bigdmd.fit(data, rank=2, ridge=0)
    omega = np.hstack(
        [np.kron([[1], [value]], np.vstack([x[:, :-1], u])) for value, (x, u) in zip(VALUES, noisy, strict=True)]
    )
    dense = np.hstack([x[:, 1:] for x, _ in noisy]) @ np.linalg.pinv(omega)
    found = model.at({"p": 2.2}).operators(original=True)
    assert np.hstack([found["A"], found["B"]]) == pytest.approx(dense[:, :3] + 2.2 * dense[:, 3:], abs=1e-9)


@pytest.mark.parametrize(
    ("scale", "name", "degree"),
    [(np.log, "logarithmic", 1), (np.reciprocal, "reciprocal", 1), (lambda v: (v - 2.4) ** 2, "linear", 2)],
)
def test_the_scale_and_the_degree_are_found(scale, name, degree):
    model = bigdmd.fit(sweep(scale=scale), rank=2)
    assert (model.report.sweep["scales"], model.report.sweep["degree"]) == ({"nu": name}, degree)
    states, inputs, _ = stepped(2.0, seed=9, scale=scale)
    assert relative(model.simulate(inputs, parameters={"nu": 2.0}).states, states) < 1e-5


def test_parameters_that_act_on_the_start_alone():
    values = pd.DataFrame([(a, b) for a in (1, 2, 3) for b in (-1, 0, 1)], columns=["a", "b"])
    runs = [stepped(2.0, start=(a, a + b)) for a, b in values.values]
    model = bigdmd.fit(Snapshots([run[0] for run in runs], [run[1] for run in runs], parameters=values), rank=2)
    states, inputs, _ = stepped(2.0, start=(1.4, 1.7))
    assert model.report.sweep["degree"] == 0 and len(model.report.sweep["values"]) == 5
    assert relative(model.simulate(inputs, parameters={"b": 0.3, "a": 1.4}).states, states) < 1e-6


def test_starts_that_do_not_follow_the_parameter_warn():
    runs = [stepped(value, start=(3 * (-1) ** index, 0)) for index, value in enumerate(VALUES)]
    model = bigdmd.fit(Snapshots([run[0] for run in runs], [run[1] for run in runs], parameters=VALUES), rank=2)
    with pytest.warns(BigDMDWarning, match="start is interpolated"):
        model.simulate(runs[0][1], parameters=2.0)


@pytest.mark.parametrize("options", [{"delays": 2}, {"delays": 4, "rank": 4}, {"delays": 2, "center": True}])
def test_delays_stand_in_for_a_state_that_is_not_measured(options):
    def measured(value, seed):
        inputs, states = switching(STEPS, seed, 3), [0.0, 0.0]
        for u in inputs:
            states.append((1.7 - 0.1 * value) * states[-1] - 0.8 * states[-2] + value * u)
        return np.array([states[1:]]), inputs

    runs = [measured(value, seed) for seed, value in enumerate(VALUES)]
    model = bigdmd.fit(Snapshots([x for x, _ in runs], [u for _, u in runs], parameters={"k": VALUES}), **options)
    states, inputs = measured(2.0, 9)
    run = model.forecast(Snapshots(states[:, :21], inputs[:20], parameters={"k": 2.0}), inputs=inputs[20:])
    assert relative(run.states, states[:, 20:]) < (0.05 if "rank" in options else 1e-6)


def test_one_sensor_shows_a_frequency_that_moves_though_no_model_without_delays_does():
    def position(frequency, seed):
        step = expm(DT * np.array([[0, 1, 0], [-(frequency**2), -0.2 * frequency, 1], [0, 0, 0]]))[:2]
        force, states = switching(200, seed, 5), [np.zeros(2)]
        for u in force:
            states.append(step @ [*states[-1], u])
        return np.array(states).T[:1], force

    def data(frequencies):
        states, inputs = zip(*(position(each, seed) for seed, each in enumerate(frequencies)), strict=True)
        return Snapshots(list(states), list(inputs), parameters=frequencies)

    model = bigdmd.fit(data([1, 1.5, 2, 2.5, 3]), delays="auto")
    assert model.report.sweep["degree"] > 1 and model.score(data([1.25, 2.2])) < 0.01


def test_a_differential_equation_shows_its_parameter():
    times = [uneven_times(40, 0.1, seed) for seed in range(4)]
    rates = [np.array([[-0.1, 1], [-1, -1 / value]]) for value in VALUES[:4]]
    runs = [np.array([expm(a * t) @ [1, 0] for t in own]).T for a, own in zip(rates, times, strict=True)]
    data = Snapshots(runs, times=times, parameters={"Re": VALUES[:4]})
    model = bigdmd.fit(data, rank=2, continuous=True, refine=False)
    assert model.at({"Re": 2}).operators(original=True)["A"] == pytest.approx(
        np.array([[-0.1, 1], [-1, -0.5]]), abs=1e-4
    )
    assert "- 1 (1/Re) x[1]" in model.equations().splitlines()[1]


def test_a_model_at_one_value_is_an_ordinary_one(linear, tmp_path):
    inputs = stepped(2.0)[1]
    linear.save(tmp_path / "sweep.zarr")
    linear.at({"nu": 2.0}).save(tmp_path / "one.zarr")
    wanted = linear.simulate(inputs, parameters={"nu": 2.0})
    one, again = bigdmd.load_model(tmp_path / "one.zarr"), bigdmd.load_model(tmp_path / "sweep.zarr")
    assert (one.parameter_names, again.parameter_names) == ((), ("nu",)) and "nu=2" in repr(one)
    for run in (
        one.simulate(inputs),
        *(each.simulate(inputs, parameters=[2]) for each in (again, pickle.loads(pickle.dumps(linear)))),
    ):
        assert np.array_equal(run.outputs, wanted.outputs)
        assert np.array_equal(run.output_interval(), wanted.output_interval())
    with pytest.warns(BigDMDWarning, match="that at nu=1, the first training run's"):
        assert np.array_equal(linear.eigs, linear.at({"nu": 1}).eigs)


def test_data_are_scored_at_their_own_values(linear):
    later = sweep(np.array([1.2, 3.6]), rows=SHAPES)
    assert linear.score(later) < 1e-6 and linear.score(later, horizon=5) < 1e-6
    with pytest.warns(BigDMDWarning, match="that at nu=1.2, but these data have a run at nu=3.6"):
        assert linear.at({"nu": 1.2}).score(later) > 0.1


def test_a_change_to_the_operators_of_a_sweep_is_not_ignored(linear):
    changed = pickle.loads(pickle.dumps(linear))
    changed.A = changed.A / 2
    with pytest.raises(BigDMDError, match="were changed.*change that"):
        changed.at({"nu": 2})


def test_two_values_do_with_validation_at_a_third():
    model = bigdmd.fit(sweep(VALUES[[0, 4]]), rank=2, validation=sweep(VALUES[[2]]))
    assert model.report.sweep["values"] == [[2.5]] and model.report.validation_error < 1e-6


def test_intervals_count_the_error_between_values():
    def bent(value):
        return 2 + np.sin(2 * value) / 3

    model, inside = bigdmd.fit(sweep(np.linspace(1, 4, 6), scale=bent), rank=2), []
    for seed, value in enumerate((1.3, 1.9, 2.5, 3.1, 3.7)):
        states, inputs, _ = stepped(value, seed=20 + seed, scale=bent)
        low, high = map(np.asarray, model.simulate(inputs, parameters={"nu": value}).interval())
        inside.append(((low <= states) & (states <= high))[:, 1:])
        assert np.mean(high - low) < np.std(states)
    assert np.mean(inside) > 0.85


def test_only_values_outside_the_range_warn(linear):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        linear.at({"nu": 4})
    with pytest.warns(BigDMDWarning, match="nu=5 is outside .* nu 1 to 4"):
        linear.at({"nu": 5})


@pytest.mark.parametrize(
    ("values", "near", "remote"),
    [
        ([[1], [1.1], [1.2], [1.3], [4]], [1.15], [2.5]),
        ([[v, v / 10] for v in VALUES], [2, 0.2], [2, 0.25]),
        ([[v, 0] for v in (1, 1.5, 2, 2.5, 3)] + [[2, b] for b in (-2, -1, 1, 2)], [1.8, 0.5], [2.9, 1.9]),
    ],
    ids=["in a gap", "off the line of two that rose together", "in a corner, after varying one at a time"],
)
def test_a_value_far_from_the_training_values_warns_within_their_range_too(values, near, remote, tmp_path):
    runs = [stepped(value[0], seed=seed) for seed, value in enumerate(values)]
    data = Snapshots([run[0] for run in runs], [run[1] for run in runs], parameters=np.array(values, float))
    bigdmd.fit(data, rank=2, ridge=0).save(tmp_path / "model.zarr")
    model = bigdmd.load_model(tmp_path / "model.zarr")
    with warnings.catch_warnings(action="error"):
        model.at(near)
    with pytest.warns(BigDMDWarning, match="further from the training values than any that was held out"):
        model.at(remote)


def test_a_hard_value_at_the_edge_does_not_make_the_search_prefer_a_worse_fold(monkeypatch):
    runs = [stepped(value, seed=seed) for seed, value in enumerate(VALUES)]
    noise = np.random.default_rng(0).standard_normal((5, 2, STEPS + 1)) * np.array([3, 1, 1, 1, 1])[:, None, None]
    data = Snapshots(
        [x + 1e-3 * own for (x, _, _), own in zip(runs, noise, strict=True)], [u for _, u, _ in runs], parameters=VALUES
    )
    prices, price = [], Picker._price
    monkeypatch.setattr(Picker, "_price", lambda *arguments: prices.append(price(*arguments)) or prices[-1])
    report = bigdmd.fit(data, rank=2).report
    assert report.training_error > 1.1 * max(report.validation_errors) and set(prices) == {1}


def test_the_edges_of_a_sweep_are_held_out_only_if_little_else_is_there():
    grid = np.array([(a, b) for a in range(3) for b in range(3)], float)
    assert sorted(inner_values(grid)) == [1, 3, 4, 5, 7] and len(inner_values(grid[[0, 2, 6, 8]])) == 4
    assert inner_values(np.array([[3.0, 6], [1, 2], [2, 4]])).tolist() == [2]


def test_values_that_nearly_repeat_are_held_out_together():
    def bent(value):
        return 2 + np.sin(1.5 * value) / 3

    measured = np.repeat([1.0, 2, 3, 4], 2) + np.tile([0, 0.01], 4)
    model = bigdmd.fit(sweep(measured, scale=bent), rank=2)
    fresh = model.score(sweep(np.array([1.5, 2.5, 3.5]), scale=bent))
    assert model.report.sweep["values"] == [[2], [2.01], [3], [3.01]] and fresh < 2 * model.report.validation_error


@pytest.mark.parametrize(
    ("values", "groups"),
    [
        ([3, 1, 2, 1.01, 2.99], [[0, 4], [1, 3], [2]]),
        ([0.01, 0.1, 1, 10, 100], [[0], [1], [2], [3], [4]]),
        ([1, 1.01, 3, 3.01], [[0], [1], [2], [3]]),
    ],
    ids=["measured", "decades", "too few"],
)
def test_which_values_nearly_repeat(values, groups):
    assert near_repeats(np.array(values, float)[:, None]) == groups


class TestInterpolatedRuns:
    """A forcing that was not recorded, and that grows with the parameter as no low degree does."""

    @staticmethod
    def run(value):
        t = 0.1 * np.arange(50)
        return SHAPES @ np.array(
            [np.cos(t) + np.sin(value) * np.cos(3 * t), np.cos(value) * np.sin(2 * t) + value * t / 9]
        )

    @pytest.fixture(scope="class")
    @classmethod
    def model(cls):
        values = np.linspace(0, 6, 13)
        return bigdmd.fit(Snapshots(list(map(cls.run, values)), parameters={"a": values}), ridge=1e-2, delays=4)

    def test_they_are_chosen_and_said_to_be(self, model):
        assert model.report.sweep["method"] == "runs" and "runs are interpolated" in model.report.warnings[-1]
        assert relative(model.simulate(parameters={"a": 2.2}).states, self.run(2.2)) < 2 * model.report.validation_error

    def test_nothing_is_said_of_the_long_runs_of_the_model_that_they_replace(self):
        values = np.linspace(0, 6, 13)
        model = bigdmd.fit(Snapshots(list(map(self.run, values)), parameters=values), "quadratic", ridge=1e-2, delays=4)
        assert model.report.sweep["method"] == "runs" and "variance" not in " ".join(model.report.warnings)

    def test_they_are_saved_and_are_an_ordinary_model_at_a_value(self, model, tmp_path):
        model.save(tmp_path / "model.zarr")
        one, wanted = bigdmd.load_model(tmp_path / "model.zarr").at({"a": 2.2}), model.simulate(parameters=2.2)
        assert relative(one.simulate().interval()[1], wanted.interval()[1]) < 1e-12
        assert np.isfinite(one.mode_table().to_xarray()["share"]).all()
        with pytest.raises(BigDMDError, match="Take at"):
            model.equations()

    def test_without_delays_they_start_from_one_state_and_warn_that_they_are_poor(self, tmp_path):
        values = np.linspace(0, 6, 13)
        runs = [
            np.exp(-np.outer(np.arange(1, 7), np.exp(2 * np.sin(value)) * 0.02 * np.arange(50))) for value in values
        ]
        runs = [run + np.sin(value) * np.abs(np.arange(50) - 20) / 50 for run, value in zip(runs, values, strict=True)]
        model = bigdmd.fit(Snapshots(runs, parameters=values), rank=2, ridge=1e-6)
        assert model.report.sweep["method"] == "runs" and "may mend that" in model.report.warnings[-1]
        one = model.at(values[3])
        one.export(tmp_path / "one.npz")
        with np.load(tmp_path / "one.npz") as saved:
            start = saved["stacking"] @ np.append(saved["encoder"].T @ runs[3][:, 0], 1)
        assert one.simulate(x0=runs[3][:, 0]).reduced[:, 0] == pytest.approx(start)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda model: model.simulate(np.ones(3)), "depends on nu. Give parameters"),
        (lambda model: model.at({"mu": 2}), "no parameter 'mu'. It has nu"),
        (lambda model: model.at({}), "lacks 'nu'"),
        (lambda model: model.at({"nu": [1, 2]}), "one number for each"),
        (lambda model: model.at({"nu": np.nan}), "finite real numbers"),
        (lambda model: model.at({"nu": 2}).at({"nu": 2}), "has no parameters"),
        (lambda model: model.score(Snapshots(np.ones((12, 9)), np.ones(9))), "no parameters, but the model has"),
        (lambda _: Snapshots([np.ones((2, 9))] * 3, parameters={"nu": [1, 2]}), "2 values, but there are 3"),
        (lambda _: bigdmd.fit(sweep(np.array([1.0, 2, 2, 1]))), "too few distinct values of nu to hold one out: 2"),
        (lambda _: bigdmd.fit(sweep(), stable=True), "bounded=True"),
        (lambda _: bigdmd.compress(sweep()).append(sweep(VALUES[:1]), continues=True), "at nu=1, but the last"),
    ],
)
def test_mistakes(linear, mistake, cause):
    with pytest.raises(BigDMDError, match=cause):
        mistake(linear)
