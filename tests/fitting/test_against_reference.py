"""Every structure, method and option against the dense formulas."""

import dask.array as da
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import bigdmd
from tests import reference
from tests.reference import STRUCTURES, System, relative

METHODS = ("compressed", "direct")
LAYOUTS = {
    "plain": lambda x: x,
    "fortran": np.asfortranarray,
    "strided": lambda x: np.repeat(np.repeat(x[::-1], 2, axis=0), 3, axis=1)[::-2, ::3],
    "ragged": lambda x: da.from_array(x, chunks=((1, 0, len(x) - 1), (2, x.shape[1] - 5, 3))),
}


def assert_agrees(model, dense, inputs, accuracy=1e-8):
    steps = 12
    drive = np.zeros((0, steps)) if inputs is None else inputs[0][:, :steps]
    run = model.simulate(drive if len(drive) else None, steps=steps)
    states, outputs = reference.simulate(dense, drive)
    assert relative(run.states, states) < accuracy
    assert (run.outputs is None) == ("C" not in dense.operators)
    assert run.outputs is None or relative(run.outputs, outputs) < accuracy
    assert reference.same_set(model.eigs, np.linalg.eigvals(dense.operators["A"])) < accuracy**0.5
    assert set(reference.operators_of(model)) == set(dense.operators)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("structure", STRUCTURES)
@given(st.data())
def test_random_small_systems(structure, method, drawn):
    size = drawn.draw(st.integers(2, 6))
    counts = (drawn.draw(st.integers(int("bilinear" in structure), 3)), drawn.draw(st.integers(0, 2)))
    system = System(structure, size, *counts, complex_=drawn.draw(st.booleans()), seed=drawn.draw(st.integers(0, 99)))
    lengths = drawn.draw(st.lists(st.integers(12, 60), min_size=1, max_size=3))
    states, inputs, outputs = system.trajectories(*lengths, noise=0.01)
    rank, layout = drawn.draw(st.integers(1, size)), LAYOUTS[drawn.draw(st.sampled_from(sorted(LAYOUTS)))]
    data = bigdmd.Snapshots([layout(x) for x in states], inputs, outputs)
    model = bigdmd.fit(data, structure, rank, lift_tol=1e-4, method=method)
    dense = reference.fit(states, inputs, outputs, structure=structure, rank=rank, lift_tol=1e-4)
    assert (model.report.lift_rank, model.report.method) == (dense.p, method)
    assert model.report.lift_singular_values[: dense.p] == pytest.approx(dense.values[: dense.p], rel=1e-9)
    try:
        assert_agrees(model, dense, inputs)
    except bigdmd.DivergenceError:  # too few snapshots give a wild model, and then the reference's is too
        drive = np.zeros((0, 12)) if inputs is None else inputs[0][:, :12]
        with np.errstate(all="ignore"):
            assert not np.abs(reference.simulate(dense, drive)[0]).max() < 1e6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "options",
    [
        {"lift_rank": 17},
        {"ridge": 1e-2},
        {"ridge": 1e-2, "prior": "identity"},
        {"lift_tol": 3e-2, "prior": "identity"},
        {"ridge": 1e-2, "quadratic_weight": 30},
        {"lift_tol": 1e-2, "quadratic_weight": 30},
        {"ridge": 3e-2, "bilinear_weight": 5, "input_weight": 0.2, "center": True},
        {"lift_tol": 1e-10, "center": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("complex_", [False, True])
def test_regularisation_and_centring(method, options, complex_):
    arrays = System("quadratic-bilinear", 5, complex_=complex_).trajectories(80, 50, noise=0.01)
    model = bigdmd.fit(bigdmd.Snapshots(*arrays), "quadratic-bilinear", 3, method=method, **options)
    assert_agrees(model, reference.fit(*arrays, structure="quadratic-bilinear", rank=3, **options), arrays[1])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("center", [False, True])
def test_scale_and_weights_are_applied_and_undone(method, center):
    (x,), inputs, outputs = System("quadratic", 6).trajectories(150, noise=0.01)
    x = x * np.array([1e6, 1e6, 1e6, 1e-2, 1e-2, 1e-2])[:, None]
    weights, spread = np.array([1, 2, 0.5]), [x[rows].var(axis=1).mean() ** 0.5 for rows in (slice(3), slice(3, 6))]
    data = bigdmd.Snapshots({"p": x[:3], "c": x[3:]}, inputs[0], outputs[0])
    options = {"structure": "quadratic", "rank": 4, "lift_tol": 1e-10, "center": center}
    model = bigdmd.fit(data, scale=True, weights=weights, method=method, **options)
    multiplier = np.tile(weights, 2) ** 0.5 / np.repeat(spread, 3)
    assert_agrees(model, reference.fit([x], inputs, outputs, multiplier=multiplier, **options), inputs)
    run = model.simulate(inputs[0][:, :5], x0=x[:, 9])
    assert relative(model.basis @ run.reduced + (model.mean[:, None] if center else 0), run.states.compute()) < 1e-12


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_known_operators_are_recovered(structure, method):
    system = System(structure)
    model = bigdmd.fit(bigdmd.Snapshots(*system.trajectories(300)), structure, lift_tol=1e-10, method=method)
    back = np.asarray(model.basis).T
    changes = {"AC": back, "BD": np.eye(2), "NF": np.kron(np.eye(2), back), "QK": np.kron(back, back)}
    for name, wanted in system.operators.items():
        found = getattr(model, name) @ next(change for names, change in changes.items() if name in names)
        assert relative(back.T @ found if name in "ABNQ" else found, wanted) < 1e-9
    assert model.report.one_step_error < 1e-12


@pytest.fixture(scope="module")
def embedding():
    return np.linalg.qr(np.random.default_rng(0).standard_normal((100_000, 5)))[0]


@pytest.mark.parametrize(
    ("structure", "method"), [*((each, "compressed") for each in STRUCTURES), ("bilinear", "direct")]
)
def test_a_hundred_thousand_states_of_the_same_system_give_the_same_outputs(embedding, structure, method):
    (x,), (u,), (y,) = System(structure, 5).trajectories(100, noise=0.01)
    small = bigdmd.fit(bigdmd.Snapshots(x, u, y), structure, 4, lift_tol=1e-10)
    large = bigdmd.fit(
        bigdmd.Snapshots(da.from_array(embedding, 20_000) @ x, u, y), structure, 4, lift_tol=1e-10, method=method
    )
    assert relative(large.simulate(u).outputs, small.simulate(u).outputs) < 1e-9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("steps", [150, 4000])
@pytest.mark.slow
def test_a_lift_that_is_tall_or_wide_and_too_large_for_one_task(method, steps):
    arrays = System("quadratic-bilinear", 30, 1, 1).trajectories(steps, noise=0.05)
    options = {"structure": "quadratic-bilinear", "rank": 6, "ridge": 1e-3}
    model = bigdmd.fit(bigdmd.Snapshots(*arrays), method=method, **options)
    assert_agrees(model, reference.fit(*arrays, **options), arrays[1])


@pytest.mark.parametrize("complex_", [False, True])
def test_many_noisy_outputs_have_the_errors_of_a_dense_regression(complex_):
    system = System("linear", 3, 1, 40, complex_=complex_)
    (x,), (u,), (y,) = system.trajectories(500, noise=0.01)
    y = y + 0.1 * system.draw(*y.shape)
    omega = np.vstack([x[:, :-1], u])
    gains = y @ np.linalg.pinv(omega)
    model = bigdmd.fit(bigdmd.Snapshots(x, u, y), ridge=0)
    assert relative(model.D, gains[:, 3:]) < 1e-9
    assert model.report.one_step_output_error == pytest.approx(relative(gains @ omega, y))


def test_a_sample_of_many_pairs_keeps_each_pair_together():
    before = np.random.default_rng(0).standard_normal((2, 30_001))
    model = bigdmd.fit(bigdmd.Snapshots.from_pairs(before, np.array([[0.5, 0.3], [-0.2, 0.9]]) @ before))
    assert model.report.validation_error < 1e-9


def test_pairs_are_the_same_as_their_trajectory(arrays, model):
    x, u, y = arrays
    order = np.r_[0, np.random.default_rng(0).permutation(np.arange(1, 200))]
    pairs = bigdmd.Snapshots.from_pairs(x[:, order], x[:, order + 1], u[:, order], y[:, order])
    assert relative(bigdmd.fit(pairs, "quadratic-bilinear", lift_tol=1e-10).simulate(u).outputs, y) < 1e-9
    assert model.score(pairs) < 1e-10


def test_the_one_step_error_is_that_of_the_reduced_model(arrays, data):
    x, u, y = arrays
    model = bigdmd.fit(data, "bilinear", 3, ridge=1e-2)
    score = model.score(bigdmd.Snapshots.from_pairs(x[:, :-1], x[:, 1:], u, y))
    basis, operators = np.asarray(model.basis), reference.operators_of(model)
    following = np.array([basis @ reference.step(operators, basis.T @ x[:, k], u[:, k]) for k in range(200)]).T
    assert model.report.one_step_error == pytest.approx(relative(following, x[:, 1:]))
    assert model.report.one_step_output_error == pytest.approx(score.outputs)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["burgers.mat", "pre_example.npy"])
def test_public_data_give_the_dense_eigenvalues(samples, name, method):
    states = scipy.io.loadmat(samples / name)["usol"] if name.endswith("mat") else np.load(samples / name)
    model = bigdmd.fit(bigdmd.Snapshots(states), "linear", 10, lift_tol=1e-10, method=method)
    dense = reference.fit([states], structure="linear", rank=10, lift_tol=1e-10)
    assert model.report.lift_rank == dense.p
    assert reference.same_set(model.eigs, np.linalg.eigvals(dense.operators["A"])) < 1e-6


@pytest.mark.parametrize("structure", STRUCTURES)
def test_lift_is_the_papers_matrix(structure):
    states, inputs, _ = System(structure, complex_=True).trajectories(20, 7)
    lifted = bigdmd.lift(bigdmd.Snapshots(states, inputs), structure)
    wanted = reference.omega(np.hstack([x[:, :-1] for x in states]), np.hstack(inputs), structure)
    assert relative(lifted, wanted) < 1e-15
    assert relative(lifted[3:, 5:22], wanted[3:, 5:22]) < 1e-15
    assert lifted[1, 2].compute() == pytest.approx(wanted[1, 2])
