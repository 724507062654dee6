import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots
from bigdmd.fitting.gauss_newton import NormalEquations
from bigdmd.fitting.sensitivity import Sensitivity, remembered_rows
from bigdmd.fitting.shooting import Descent, errors_of, run_windows, whitened_directions
from bigdmd.fitting.shooting_windows import Windows
from bigdmd.model.delays import Delays
from bigdmd.model.form import Form
from bigdmd.model.stepping import products_of
from bigdmd.model.terms import Sizes
from scripts.measure import equations
from scripts.measure.equations import coefficient_errors, noisy, oscillation
from tests import reference
from tests.reference import System, relative

NO_INPUT_CHANGE = (np.zeros(1), np.ones(1))
FORMS = {
    "plain": Form("cubic", True, Sizes(1, 3)),
    "continuous": Form("quadratic", False, Sizes(1, 3), dt=0.02),
    "continuous and linear": Form("linear", True, Sizes(1, 3), dt=0.02),
    "delays": Form.with_delays(Delays(2, 2, *NO_INPUT_CHANGE, recent=5), "cubic", True),
    "narrowed": Form.with_delays(
        Delays(2, 2, *NO_INPUT_CHANGE, None, np.ones((3, 9)), np.eye(2, 3) + 1), "linear", False
    ),
}


@settings(max_examples=24)
@given(st.sampled_from(list(FORMS)), st.booleans(), st.integers(0, 99))
def test_sensitivities_are_the_derivatives_and_have_their_adjoint(name, complex_, seed):
    form, draw = FORMS[name], System("linear", complex_=complex_, seed=seed).draw
    rank, count, substeps = form.sizes.states, form.factors.shape[1], 1 if form.dt is None else 3
    coefficients = 0.3 * draw(rank, count) / count**0.5
    if name == "delays":
        coefficients[2:] = 0
        coefficients[[2, 3, 4, 5, 6, 7], [0, 1, 8, 2, 3, 4]] = 1
    valid = np.arange(7) < np.array([[7], [4]])
    windows = Windows(0.3 * draw(2, rank), np.zeros((2, 7, form.coordinates)), valid, 0.3 * draw(2, 6, 1), None)
    history = run_windows(form, coefficients, windows, substeps, False)
    sensitivity, rows = Sensitivity(form, coefficients, np.eye(count), history, valid), remembered_rows(form).ravel()
    change, starts = draw(form.moved, count), draw(2, len(rows))

    moved = windows._replace(start=windows.start.copy())
    moved.start[:, rows] += 1e-7 * starts
    nearby = run_windows(
        form, coefficients + 1e-7 * np.pad(change, ((0, rank - form.moved), (0, 0))), moved, substeps, False
    )
    found = sensitivity.forward(change, starts)
    assert relative(found, (errors_of(form, history, windows) - errors_of(form, nearby, moved)) / 1e-7) < 1e-4
    unknowns = np.hstack([np.tile(change.ravel(), (2, 1)), starts])
    for most_steps in (1, 4, 6):
        jacobian = np.concatenate(list(sensitivity.jacobian_parts(True, most_steps)), axis=1)
        assert relative((jacobian @ unknowns[..., None]).reshape(found.shape), found) < 1e-12
    errors = draw(*found.shape)
    pulls = sensitivity.backward(errors)
    assert np.vdot(errors, found) == pytest.approx(np.vdot(pulls[0], change) + np.vdot(pulls[1], starts))
    in_parts, at_once = (NormalEquations([(sensitivity, errors)], True, steps).step(0.1) for steps in (2, 6))
    assert relative(in_parts[0], at_once[0]) < 1e-10 and relative(in_parts[1], at_once[1]) < 1e-10


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("ridge", [0, 0.1])
@pytest.mark.parametrize("steps", [7, 60])
def test_a_descent_has_no_more_directions_than_steps_and_each_moves_the_predictions_alike(steps, ridge, complex_):
    form, draw = FORMS["plain"], System("linear", complex_=complex_, seed=0).draw
    count = form.factors.shape[1]
    windows = Windows(draw(steps, 3), None, None, draw(steps, 1, 1), None)
    directions = whitened_directions(form, windows, np.full(count, ridge), np.ones(count, bool))
    assert directions.shape == (count, min(steps, count))
    products = products_of(np.hstack([np.ones((steps, 1)), windows.inputs[:, 0], windows.start]), form.factors)
    moves = np.vstack([products @ directions, ridge * np.sqrt(steps) * directions])
    assert relative(moves.conj().T @ moves, np.eye(min(steps, count))) < 1e-9
    assert np.linalg.matrix_rank(products @ directions) == min(steps, count)


@pytest.mark.parametrize("options", [{"refine": True}, {"continuous": True}, {"refine": True, "ridge": 0, "rank": 2}])
@pytest.mark.parametrize("seed", range(3))
def test_refining_takes_the_bias_of_noise_out_of_the_damping(options, seed):
    model = bigdmd.fit(Snapshots(oscillation(0.05, seed), dt=0.05), **options)
    assert model.growth_rates[0] == pytest.approx(-0.02, abs=0.003)
    assert model.report.refinement["kept"] and not model.report.warnings


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("matrices", [True, False])
@pytest.mark.slow
def test_both_ways_to_a_step_undo_noise_in_states_and_outputs(matrices, complex_, monkeypatch):
    monkeypatch.setattr(Descent, "_prefers_matrices", matrices)
    system = System("quadratic-bilinear", complex_=complex_)
    data, unseen = Snapshots(*system.trajectories(1500, noise=0.08)), Snapshots(*system.trajectories(300))
    plain, refined = (
        bigdmd.fit(data, "quadratic-bilinear", 4, refine=refine).score(unseen) for refine in (False, True)
    )
    assert refined.states < 0.7 * plain.states and refined.outputs < 0.7 * plain.outputs


def test_a_refinement_that_held_out_data_refuse_is_dropped():
    """It learns the noise of a short record by heart."""
    data, random = Snapshots(*System("linear", states=6).trajectories(400)), np.random.default_rng(0)
    wrong = Snapshots(*(random.standard_normal((rows, 40)) for rows in (6, 2, 2)))
    with pytest.warns(BigDMDWarning, match="Refining did not hold up"):
        model = bigdmd.fit(wrong, rank=6, validation=data, refine=True)
    assert np.array_equal(model.A, bigdmd.fit(wrong, rank=6, validation=data).A)


@pytest.mark.parametrize("system", [equations.lotka_volterra, equations.lorenz])
@pytest.mark.parametrize(("noise", "options"), [(0, {}), (0, {"center": True, "scale": True}), (0.01, {})])
@pytest.mark.slow
def test_the_equation_behind_the_samples(system, noise, options):
    states, dt, operators = system()
    model = bigdmd.fit(Snapshots(noisy(states, noise), dt=dt), "quadratic", continuous=True, **options)
    overall, worst = coefficient_errors(model.operators(original=True), operators)
    assert model.continuous and (overall < 0.01 if noise else worst < 1e-5)


@pytest.mark.parametrize(("turn", "damping"), [(2.8, 0.05), (0.5, 3)], ids=["near the Nyquist rate", "stiff"])
def test_fast_linear_modes_are_exact(turn, damping):
    """Both are per step, and far past where an Euler step is like the true one."""
    rates = np.array([[-damping, -turn, 1], [turn, -damping / 2, 0.5], [0, 0, 0]])
    inputs, (step, drive) = np.random.default_rng(0).standard_normal((1, 100)), np.hsplit(expm(rates)[:2], [2])
    states = reference.run({"A": step, "B": drive}, np.ones(2), inputs)[0]
    found = bigdmd.fit(Snapshots(states, inputs), continuous=True, refine=False).operators(original=True)
    assert relative(np.hstack([found["A"], found["B"]]), rates[:2]) < 1e-5


def test_equations_in_the_users_names(command):
    (prey, foxes), dt, _ = equations.lotka_volterra()
    table = np.c_[dt * np.arange(201), prey, foxes]
    np.savetxt("a.csv", table, delimiter=",", header="t,prey,foxes", comments="", encoding="utf-8")
    wanted = "dprey/dt = 1.1 prey - 0.4 prey foxes\ndfoxes/dt = -0.4 foxes + 0.1 prey foxes"
    assert wanted in command("fit", "a.csv", "--structure", "quadratic", "--continuous", "-o", "m.zarr").out
    assert bigdmd.load_model("m.zarr").equations() == wanted


@given(st.booleans(), st.booleans(), st.sampled_from([*reference.STRUCTURES, "cubic"]))
@settings(max_examples=12)
def test_original_operators_step_the_users_own_states(center, scale, structure):
    states, inputs, outputs = (each[0] for each in System("quadratic-bilinear").trajectories(200))
    states = states * np.array([[1], [30], [0.1], [2]]) + 3
    model = bigdmd.fit(Snapshots(states, inputs, outputs), structure, 4, ridge=1e-4, center=center, scale=scale)
    run = model.simulate(inputs[:, :5])
    wanted = reference.run(model.operators(original=True), states[:, 0], inputs[:, :5])
    assert relative(run.states, wanted[0]) < 1e-9 and relative(run.outputs, wanted[1]) < 1e-7


A, B = np.array([[-0.1, 2], [-2, -0.3]]), np.array([[0], [1.5]])


def held_input_samples(dt=0.4, feedback=0.0):
    step = expm(dt * np.block([[A, B], [np.zeros((1, 3))]]))[:2]
    inputs = np.sin(np.arange(120.0) ** 2)[None] * (not feedback)
    states = [np.array([1.0, 0])]
    for k in range(120):
        inputs[0, k] -= feedback * states[-1][0]
        states.append(step @ np.append(states[-1], inputs[:, k]))
    return Snapshots(np.array(states).T, inputs, dt=dt)


@pytest.mark.parametrize(
    "find",
    [
        lambda: bigdmd.fit(held_input_samples(), center=True).to_continuous("exact"),
        lambda: bigdmd.fit(held_input_samples(), continuous=True),
        lambda: bigdmd.fit(held_input_samples(feedback=0.3), continuous=True, B=B),
    ],
)
def test_a_linear_equation_from_coarse_samples(find):
    operators = find().operators(original=True)
    assert relative(operators["A"], A) < 1e-5 and relative(operators["B"], B) < 1e-5


def test_the_euler_form_warns_only_where_it_departs(model, recwarn):
    with pytest.warns(BigDMDWarning, match="departs from the discrete model by [23]\\d%.*method='exact'"):
        bigdmd.fit(Snapshots(oscillation(0), dt=0.05)).to_continuous()
    bigdmd.fit(Snapshots(0.999 ** np.arange(500))).to_continuous()
    assert not recwarn.list
    with pytest.raises(BigDMDError, match="is for linear models"):
        model.to_continuous("exact")


def test_a_fold_that_holds_a_mode_of_its_own_can_be_refined():
    """Without that fold, a stack of delays has fewer directions than the rank."""
    t = np.arange(200)
    shared = np.cos(0.3 * t)
    runs = [shared[None], 2 * shared[None], (shared + np.cos(0.9 * t))[None]]
    model = bigdmd.fit(Snapshots(runs), rank=4, delays=6, ridge=0, refine=True)
    assert model.rank == 4 and model.score(Snapshots(runs)) < 1e-8


@pytest.mark.parametrize(("carleman", "structure", "rank"), [(False, "quadratic-bilinear", 7), (True, "bilinear", 16)])
def test_an_equation_is_not_ruined_by_fitting_what_a_cut_rank_leaves_out(carleman, structure, rank):
    """Every stage of the descent overfits here."""
    size = {"carleman": carleman, "points": 10 if carleman else 12, "steps": 3000}
    model = bigdmd.fit(bigdmd.systems.burgers(**size), structure, rank, continuous=True)
    assert model.continuous and model.score(bigdmd.systems.burgers(**size, signal="u1")).states < 0.01
