import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots
from bigdmd.store.tiles import TileArray
from scripts.measure.equations import masses, noisy, oscillation
from tests.reference import System, relative


def measured(steps=400, seed=0, *, cubic=0.0, direct=0.0):
    """The position of a forced, damped spring, and its force."""
    u, y = 3 + np.random.default_rng(seed).standard_normal(steps + 1), np.zeros(steps + 1)
    for k in range(1, steps):
        y[k + 1] = 1.5 * y[k] - 0.7 * y[k - 1] - cubic * y[k] ** 3 + 0.1 * u[k] + 0.05 * u[k - 1] + direct * u[k + 1]
    return y[None, 1:] + 5, u[None, 1:]


def forecast_error(model, y, u, known=50):
    return relative(
        model.forecast(Snapshots(y[:, :known], u[:, :known]), y.shape[1] - known, u[:, known - 1 :]).states,
        y[:, known - 1 :],
    )


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(1, 4), st.booleans(), st.booleans(), st.sampled_from(["linear", "quadratic-bilinear"]))
def test_a_pinned_fit_is_least_squares_on_the_stacked_past(delays, center, complex_, structure):
    states, inputs, outputs = System("linear", 2, 1, 1, complex_=complex_).trajectories(150, 120, noise=0.05)
    model = bigdmd.fit(Snapshots(states, inputs, outputs), structure, delays=delays, center=center, lift_tol=1e-12)

    def features(x, u, k):
        plain = np.append(x[:, k - delays : k + 1], u[:, k - delays : k + 1])
        products = np.outer(plain, plain)[np.tril_indices(len(plain))] if structure != "linear" else []
        return np.concatenate([plain, products, [1] * center])

    steps = [(run, k) for run in range(2) for k in range(delays, inputs[run].shape[1])]
    omega = np.array([features(states[run], inputs[run], k) for run, k in steps])
    targets = np.array([np.append(states[run][:, k + 1], outputs[run][:, k]) for run, k in steps])
    wanted = features(states[0], inputs[0], 30) @ np.linalg.lstsq(omega, targets)[0]
    run = model.forecast(Snapshots(states[0][:, :31], inputs[0][:, :30]), inputs=inputs[0][:, 30:31])
    assert relative(np.append(run.states[:, 1].compute(), run.outputs), wanted) < 1e-8


@pytest.mark.parametrize(
    "options", [{"delays": 1}, {"delays": "auto"}, {"structure": "auto"}, {"delays": 8, "rank": 6}]
)
def test_displacements_alone_give_the_frequencies(options):
    states, dt, frequencies = masses()
    model = bigdmd.fit(Snapshots(states, dt=dt), **options)
    np.testing.assert_allclose(np.sort(model.frequencies)[3:], frequencies, rtol=1e-8)
    assert model.rank == 6 and model.basis.shape == model.modes.shape == (3, 6) and not model.report.warnings
    assert relative(model.simulate().states, states) < 1e-7
    assert relative(model.modes @ model.amplitudes, states[:, 0]) < 1e-7
    assert model.mode_table().to_xarray()["share"].sum() == pytest.approx(1, abs=0.01)


def test_a_rank_draws_the_signal_out_of_noisy_delays():
    states, dt, frequencies = masses()
    model = bigdmd.fit(Snapshots(noisy(states[:1], 0.02), dt=dt), delays=60, rank=6, refine=True)
    np.testing.assert_allclose(np.sort(model.frequencies)[3:], frequencies, rtol=2e-3)


@pytest.fixture(scope="module", params=[{}, {"cubic": 0.02}, {"direct": 0.3}], ids=["linear", "cubic", "feedthrough"])
def automatic(request):
    return request.param, bigdmd.fit(Snapshots(*measured(**request.param)), "auto")


def test_auto_finds_the_system(automatic):
    system, model = automatic
    assert model.structure == ("cubic" if "cubic" in system else "linear")
    assert model.feedthrough == ("direct" in system) == any("act at once" in each for each in model.report.warnings)
    assert model.report.chosen["center"] and f"delays={model.delays}" in str(model)
    y, u = measured(seed=1, **system)
    assert forecast_error(model, y, u) < 1e-6
    assert model.score(Snapshots(y, u)) < 1e-6 and model.score(Snapshots([y, y], [u, u]), horizon=5) < 1e-6
    y, u = measured(**system)
    assert relative(model.simulate(u, steps=300).states, y[:, :301]) < 1e-3


@pytest.mark.slow
def test_such_a_model_is_saved_copied_and_reported(automatic, tmp_path):
    system, model = automatic
    model.save(tmp_path / "model.zarr")
    y, u = measured(seed=1, **system)
    for copy in (bigdmd.load_model(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(model))):
        assert forecast_error(copy, y, u) < 1e-6 and str(copy) == str(model)
    bigdmd.report.write_html(model, tmp_path / "report.html", Snapshots(y, u))
    assert "delays" in (tmp_path / "report.html").read_text("utf-8") and "next z[0] =" in model.equations()


def test_exports_hold_the_delays(automatic, tmp_path):
    system, model = automatic
    y, u = measured(seed=1, **system)
    model.export(tmp_path / "model.npz")
    saved, lead = np.load(tmp_path / "model.npz"), int(model.feedthrough)
    coordinates = saved["encoder"].T @ (y - saved["mean"][:, None])
    past = [np.append(coordinates[:, 60 - lag], u[:, 60 - lag + lead]) for lag in range(1, model.delays + 1)]
    z = saved["stacking"] @ np.concatenate([coordinates[:, 60], *past, [1]])
    assert relative(z, model.reduce(Snapshots(y[:, :61], u[:, :61]))) < 1e-12
    following = model.to_control(nonlinear=True).dynamics(0, z, u[:, 60 + lead])
    assert relative(saved["basis"] @ following + saved["mean"], y[:, 61]) < 1e-6
    if model.structure == "cubic":
        with pytest.raises(BigDMDError, match="opinf has no products of inputs"):
            model.to_opinf()
    else:
        assert relative(model.to_opinf().predict(z, 2, u[:, 60 + lead : 61 + lead])[:, 1], following) < 1e-12


def test_auto_says_what_it_chose_and_keeps_what_was_given(capsys):
    model = bigdmd.fit(Snapshots(*measured(150)), "auto", delays=2, refine=False, scale=False)
    assert capsys.readouterr().err == "bigdmd chose structure='linear', center=True\n"
    assert model.delays == 2


@pytest.mark.parametrize("saved", [False, True])
def test_auto_scales_unlike_variables(saved):
    x, t = np.linspace(0, 1, 50)[:, None], 0.1 * np.arange(200)
    data = Snapshots({"p": 1e5 * np.sin(3 * x + t), "u": 1e-3 * np.sin(5 * x + 2.3 * t)}, dt=0.1)
    model = bigdmd.fit(bigdmd.compress(data) if saved else data, "auto")
    assert model.report.chosen["scale"] and model.score(data).variables["u"] < 1e-5


def test_delays_cost_no_read_and_work_from_a_saved_compression(tmp_path, monkeypatch):
    standing = np.outer(np.sin(np.linspace(0, 9, 3000)), oscillation(0)[0])
    Snapshots(standing, dt=0.05).to_zarr(tmp_path / "a.zarr")
    bigdmd.compress(bigdmd.open_snapshots(tmp_path / "a.zarr")).save(tmp_path / "c.zarr")
    model = bigdmd.fit(bigdmd.load_compression(tmp_path / "c.zarr"), delays=1, refine=True)
    assert model.frequencies[0] == pytest.approx(1 / np.pi) and model.modes.shape == (3000, 2)
    values, read = [], TileArray.read
    monkeypatch.setattr(
        TileArray, "read", lambda *arguments: (values.append((block := read(*arguments)).size), block)[1]
    )
    bigdmd.fit(bigdmd.open_snapshots(tmp_path / "a.zarr"), "auto")
    assert sum(values) == standing.size


def test_delays_with_validation_stability_and_a_known_input_matrix():
    (y, u), held = measured(), Snapshots(*measured(seed=2))
    model = bigdmd.fit(Snapshots(y, u), delays=1, center=True, validation=held, stable=True, B=[0.1], refine=True)
    assert model.report.validation == "the validation data" and model.score(held) < 1e-8
    assert (model.basis @ model.B).compute().item() == pytest.approx(0.1, rel=1e-12)


def test_a_count_of_one_is_in_the_singular():
    y, u = measured()
    model = bigdmd.fit(Snapshots(y, u), delays=1, center=True)
    assert "; 1 direction kept" in str(model.report)
    with pytest.raises(BigDMDError, match="has 1 delay, so"):
        model.simulate(u, x0=y[:, 0])


def test_what_a_model_with_delays_needs():
    y, u = measured()
    model = bigdmd.fit(Snapshots(y, u), delays=3, center=True)
    for attempt, words in (
        (lambda: model.forecast(Snapshots(y[:, :3], u[:, :3]), 5), "at least 4 snapshots .* for 3 delays, not 3"),
        (lambda: model.forecast(Snapshots(y), 5), "remembers its last 3 inputs"),
        (lambda: model.simulate(u, x0=y[:, 0]), "one snapshot is not a state"),
        (lambda: model.score(Snapshots(y[:, :4], u[:, :4])), "at least 5 snapshots"),
        (lambda: model.operators(original=True), "no delays"),
        (lambda: model.to_continuous("exact"), "no real logarithm"),
        (lambda: bigdmd.fit(Snapshots(y[:, :5], u[:, :5]), delays=4), "at least 6 snapshots"),
        (lambda: bigdmd.fit(Snapshots.from_pairs(y[:, :-1], y[:, 1:]), delays=1), "Delays need trajectories"),
    ):
        with pytest.raises(BigDMDError, match=words):
            attempt()
    with pytest.warns(BigDMDWarning, match="more than the data and their delays hold"):
        bigdmd.fit(Snapshots(oscillation(0)[0]), delays=5, rank=4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"delays": -1}, "at least 0"),
        ({"delays": "many"}, "'auto'"),
        ({"refine": 3}, "True or False"),
        ({"delays": 2, "method": "direct"}, "act on the compression"),
        ({"delays": 2, "continuous": True}, "has no delays"),
        ({"feedthrough": True, "continuous": True}, "no input acts on the state at once"),
        ({"input_scales": [1]}, "one for the constant"),
        ({"delays": 2, "rank": 2, "B": [1]}, "where B does not act"),
        ({"B": np.ones((2, 2))}, r"B must have the shape \(1, 1\)"),
        ({"B": [np.nan]}, "B holds nan"),
    ],
)
def test_arguments_that_do_not_combine(options, words):
    with pytest.raises(BigDMDError, match=words):
        bigdmd.fit(Snapshots(*measured(50)), **options)


def test_from_a_log_to_a_forecast_by_command(command):
    y, u = measured()
    np.savetxt("log.csv", np.c_[u[0], y[0]], delimiter=",", header="force,position", comments="", encoding="utf-8")
    np.savetxt("plan.csv", np.full(10, 3.0), header="force", comments="", encoding="utf-8")
    assert "delays=1" in command("fit", "log.csv", "--inputs", "force", "--structure", "auto", "-o", "m.zarr").out
    command("forecast", "m.zarr", "--data", "log.csv", "--inputs", "plan.csv", "-o", "next.csv")
    wanted = 5 + 1.5 * (y[0, -1] - 5) - 0.7 * (y[0, -2] - 5) + 0.3 + 0.05 * u[0, -2]
    forecast = np.genfromtxt("next.csv", delimiter=",", names=True, encoding="utf-8")
    assert forecast["position"][1] == pytest.approx(wanted)


def test_products_get_the_coordinates_that_a_linear_model_has_no_use_for():
    training, new = (
        bigdmd.systems.burgers(carleman=False, points=20, steps=4000, signal=u) for u in ("training", "u1")
    )
    model = bigdmd.fit(training, "quadratic-bilinear", delays=2)
    assert model.score(new).states < 0.05
