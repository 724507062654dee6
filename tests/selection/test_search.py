import functools

import h5py
import numpy as np
import pytest
import scipy.io

import bigdmd
from bigdmd import Snapshots, systems
from bigdmd.fitting import planning
from bigdmd.selection.scoring import picking
from bigdmd.store.tiles import TileArray
from scripts.measure import chaos
from tests import reference
from tests.reference import System, relative


def in_other_units(data, states, inputs):
    return Snapshots(states * data.states.compute(), inputs * data.inputs.compute(), data.outputs.compute())


@pytest.mark.parametrize("units", [(1, 1), (1e4, 1e-3)])
@pytest.mark.slow
def test_quadratic_burgers_predicts_unseen_inputs_in_any_units(units):
    model = bigdmd.fit(in_other_units(systems.burgers(carleman=False), *units), "quadratic-bilinear", 20)
    for name in ("u1", "u2"):
        assert model.score(in_other_units(systems.burgers(carleman=False, signal=name, steps=15_000), *units)) < 1e-2


def test_heat(samples):
    with h5py.File(samples / "data_driven_heat.h5") as file:
        x = file["snapshots"][:]
    with pytest.warns(bigdmd.BigDMDWarning, match="u1 never changes"):
        model = bigdmd.fit(Snapshots(x[:, :314], x[[0, 199], :314]), "linear", 13)
    assert model.score(Snapshots(x, x[[0, 199]])) < 2e-3


@pytest.mark.parametrize("rank", [9, None])
def test_cylinder_wake(samples, rank):
    x = np.loadtxt(samples / "vonKarman_a.dat", encoding="utf-8")[:, 1:].T
    assert bigdmd.fit(Snapshots(x[:, :2400]), "quadratic", rank).score(Snapshots(x[:, 2400:])) < 0.02


@pytest.mark.parametrize("structure", ["linear", "bilinear"])
def test_robot_arm(samples, structure):
    model = bigdmd.fit(bigdmd.open_snapshots(samples / "arm-3link.mat", "train.x", "u"), structure, 6)
    runs = scipy.io.loadmat(samples / "arm-3link.mat", simplify_cells=True)["val"]
    assert np.mean([model.score(Snapshots(run["x"].T, run["u"].T)) for run in runs]) < 0.35
    assert "trajectories" in model.report.validation


@functools.cache
def combustion_errors(samples, center, **options):
    """The error of each variable's projection on the basis, relative to its own fluctuation."""
    x = np.load(samples / "pre_example.npy")
    model = bigdmd.fit(Snapshots(x), "linear", 30, center=center, **options)
    rebuilt = model.basis @ np.array([model.reduce(state) for state in x.T]).T
    missed = np.reshape((rebuilt + (model.mean[:, None] if center else 0)).compute() - x, (9, 535, -1))
    return np.sqrt((missed**2).mean(axis=(1, 2)) / x.reshape(9, 535, -1).var(axis=2).mean(axis=1))


@pytest.mark.parametrize("scale", [9, True])
@pytest.mark.parametrize("center", [False, True])
def test_scaling_evens_out_the_combustion_variables(samples, scale, center):
    scaled, plain = combustion_errors(samples, center, scale=scale), combustion_errors(samples, center)
    assert scaled.max() / scaled.min() < 4 < 15 < plain.max() / plain.min()
    assert scaled.max() < 0.75 * plain.max()


@pytest.mark.parametrize("method", ["compressed", "direct"])
@pytest.mark.parametrize("complex_", [False, True])
def test_the_chosen_model_is_the_dense_one_for_its_settings(method, complex_):
    arrays = System("quadratic-bilinear", 5, complex_=complex_).trajectories(60, 70, 50, noise=0.02)
    model = bigdmd.fit(Snapshots(*arrays), "quadratic-bilinear", 4, method=method, center=True)
    (chosen,) = (row for row in model.report.candidates if row["chosen"])
    settings = {name: getattr(model.report, name) for name in chosen if name not in ("error", "chosen", "rank")}
    dense = reference.fit(*arrays, structure="quadratic-bilinear", rank=4, center=True, **settings)
    assert relative(model.simulate(arrays[1][0]).outputs, reference.simulate(dense, arrays[1][0])[1]) < 1e-8
    assert chosen["error"] == model.report.validation_error


def test_a_held_out_error_is_that_of_a_model_fitted_without_those_data():
    states, inputs, _ = System("bilinear").trajectories(60, 60, 60, 60, noise=0.02)
    report = bigdmd.fit(Snapshots(states, inputs), "bilinear", 4).report
    settings = {name: getattr(report, name) for name in ("ridge", "prior", "bilinear_weight", "input_weight")}
    without = bigdmd.fit(Snapshots(states[:3], inputs[:3]), "bilinear", 4, **settings)
    predicted = without.simulate(inputs[3], states[3][:, 0]).states
    assert report.validation_errors[3] == pytest.approx(relative(predicted[:, 1:], states[3][:, 1:]))


def test_validation_data_decide_and_given_settings_stay():
    system = System("quadratic")
    train, held = (Snapshots(*system.trajectories(steps, noise=0.02)) for steps in (60, 200))
    model = bigdmd.fit(train, "quadratic", 4, validation=held, prior="identity", quadratic_weight=7)
    assert {(row["prior"], row["quadratic_weight"]) for row in model.report.candidates} == {("identity", 7)}
    score = model.score(held)
    assert model.report.validation_error == pytest.approx(np.hypot(score.states, score.outputs) / 2**0.5, rel=0.02)
    pinned = bigdmd.fit(train, "quadratic", 4, validation=held, ridge=1e-3)
    assert pinned.report.validation_error == pinned.score(held)


def test_the_rank_is_found_under_noise():
    (x,), inputs, _ = System("linear", 7, 3).trajectories(800)
    random = np.random.default_rng(1)
    clean = np.linalg.qr(random.standard_normal((150, 7)))[0] @ x
    model = bigdmd.fit(Snapshots(clean + 0.05 * clean.std() * random.standard_normal(clean.shape), inputs[0]))
    assert model.rank == 7
    assert model.score(Snapshots(clean, inputs[0])) < 0.02


@pytest.mark.parametrize("offset", [0, 100])
def test_white_noise_is_called_what_it_is(offset):
    noise = offset + np.random.default_rng(0).standard_normal((6, 400))
    with pytest.warns(bigdmd.BigDMDWarning, match="do not support a model"):
        model = bigdmd.fit(Snapshots(noise), "quadratic")
    assert "do not support" in model.report.warnings[0]


def test_a_growing_system_is_followed_and_flagged():
    x = np.array([1.05, 0.9])[:, None] ** np.arange(120)
    with pytest.warns(bigdmd.BigDMDWarning, match="does not stay bounded"):
        model = bigdmd.fit(Snapshots(x), rank=2)
    assert model.report.spectral_radius == pytest.approx(1.05)


@pytest.mark.parametrize("options", [{}, {"lift_tol": 1e-10}])
def test_stable_keeps_eigenvalues_inside_the_circle(options):
    waves = np.array([1.01 * np.exp(0.3j), 0.9 * np.exp(1j)])[:, None] ** np.arange(100)
    model = bigdmd.fit(Snapshots(np.vstack([waves.real, waves.imag])), rank=4, stable=True, **options)
    assert np.abs(model.eigs).max() < 1
    assert abs(np.angle(model.eigs[0])) == pytest.approx(0.3, abs=0.01)
    if options:  # without a ridge, only the unstable pair moves
        assert model.eigs[[0, 2]] == pytest.approx([np.exp(0.3j), 0.9 * np.exp(1j)])


def test_pairs_are_searched_one_step_ahead(arrays):
    x, u, y = arrays
    model = bigdmd.fit(Snapshots.from_pairs(x[:, :-1], x[:, 1:], u, y), "quadratic-bilinear")
    assert "pairs" in model.report.validation
    assert relative(model.simulate(u).outputs, y) < 1e-6


def test_too_little_to_hold_out_is_said(arrays):
    with pytest.warns(bigdmd.BigDMDWarning, match="too few snapshots to hold any out"):
        assert bigdmd.fit(Snapshots(arrays[0][:, :6])).report.validation is None


def test_a_fit_with_its_search_reads_each_chunk_once(tmp_path, monkeypatch):
    (x,), (u,), _ = System("linear").trajectories(1200)
    Snapshots(np.random.default_rng(0).standard_normal((4200, 4)) @ x, u).to_zarr(tmp_path / "run.zarr")
    reads, decode = [], TileArray._decode
    monkeypatch.setattr(TileArray, "_decode", lambda s, *a: reads.append((s.folder.path, a[:2])) or decode(s, *a))
    model = bigdmd.fit(bigdmd.open_snapshots(tmp_path / "run.zarr"))
    model.save(tmp_path / "model.zarr")
    assert len(reads) == len(set(reads)) == sum(1 for _ in tmp_path.glob("run.zarr/*/c/*/*"))
    assert model.report.passes == 1


def test_endurance_runs_are_spent_only_on_candidates_that_still_lead_at_their_price(monkeypatch):
    priced, endured, price, endurance = set(), [], picking.Picker._price, picking.endurance
    monkeypatch.setattr(picking.Picker, "_price", lambda picker, each: priced.add(each) or price(picker, each))
    monkeypatch.setattr(picking, "endurance", lambda scorer, each: endured.append(each) or endurance(scorer, each))
    states = chaos.with_noise(chaos.lotka_volterra(2001), 0.01)
    bigdmd.fit(Snapshots(states), "quadratic")
    assert len(priced) > 10 and 1 <= len(endured) <= 3


def many_waves():
    """Few snapshots of ten waves, each half as large as the last."""
    waves = 0.5 ** np.arange(10)[:, None] * np.exp(1j * np.outer(np.sqrt(np.arange(1, 11)) - 0.6, np.arange(200)))
    return Snapshots(np.vstack([waves.real, waves.imag]))


@pytest.mark.parametrize(
    ("structure", "limit", "lowered", "message"),
    [
        ("quadratic", "DEFAULT_STATE_RANK", 8, "products are so many, so only the first 8 directions"),
        ("cubic", "_MOST_CUBES", 85, "cubes are so many, so only the first 8 directions"),
        ("quadratic", "WIDEST_LIFT_SIDE", 50, "stopped at its limit of rank 8"),
    ],
)
def test_few_snapshots_do_not_free_a_search_of_its_limits(monkeypatch, structure, limit, lowered, message):
    """The limits are lowered, since data that reach the true ones take minutes."""
    monkeypatch.setattr(planning, limit, lowered)
    with pytest.warns(bigdmd.BigDMDWarning) as caught:
        report = bigdmd.fit(many_waves(), structure).report
    assert any(message in str(each.message) for each in caught) and max(row["rank"] for row in report.candidates) == 8
