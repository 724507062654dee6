"""The default fit names the argument that would help, and following the advice does."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import butter, lfilter

import bigdmd
from bigdmd import Snapshots
from scripts.measure import chaos
from scripts.measure.equations import lotka_volterra, masses, noisy, oscillation
from tests.reference import STRUCTURES, System, relative

A, B, GAIN = np.array([[1.05, 0.1], [0, 0.98]]), np.array([[0], [0.1]]), np.array([[3.0, 4]])
CLOSED_LOOP = np.array([np.linalg.matrix_power(A - B @ GAIN, k)[:, 0] for k in range(100)]).T
T, X = 0.1 * np.arange(300), np.linspace(0, 1, 50)[:, None]
FAULTS = {
    "feedback": (Snapshots(CLOSED_LOOP, -GAIN @ CLOSED_LOOP), "`B`"),
    "noisy feedback": (Snapshots(noisy(CLOSED_LOOP, 0.01), -GAIN @ CLOSED_LOOP), "`B`"),
    "one sine": (Snapshots(np.array([np.sin(T + 1), 0.3 * np.cos(T)]), np.sin(T)), "`B`"),
    "noise": (Snapshots(oscillation(0.05), dt=0.05), "refine=True"),
    "one signal": (Snapshots(oscillation(0)[0]), "delays=1"),
    "one noisy signal": (Snapshots(oscillation(0.05)[0]), "delays="),
    "displacements": (Snapshots(masses()[0]), "delays=1"),
    "offset": (Snapshots(oscillation(0) + 5), "center=True"),
    "units": (Snapshots({"p": 1e5 * np.sin(3 * X + T), "u": 1e-3 * np.sin(5 * X + 2.3 * T)}), "scale=True"),
}
REMEDIES = ("`B`", "refine=True", "delays=", "center=True", "scale=True")


@functools.cache
def warnings_about(fault):
    return bigdmd.fit(FAULTS[fault][0]).report.warnings


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_names_its_own_remedy(fault):
    remedy, said = FAULTS[fault][1], " ".join(warnings_about(fault))
    assert remedy in said and sum(each in said for each in REMEDIES) == 1


@pytest.mark.parametrize("fault", ["one noisy signal", "displacements", "offset", "units"])
def test_a_refined_fit_names_the_other_remedies(fault):
    data, remedy = FAULTS[fault]
    said = " ".join(bigdmd.fit(data, refine=True).report.warnings)
    assert remedy in said and "refine=True" not in said


def test_delays_are_named_for_a_model_that_is_good_for_only_a_few_steps():
    force = lfilter(*butter(2, 0.3), 3 * np.random.default_rng(1).standard_normal(4000))
    past_dead_zone = force - np.clip(force, -0.5, 0.5)
    response = np.roll(lfilter(*butter(2, 0.05), past_dead_zone), 7)
    data = Snapshots(noisy(response[None], 0.01), force[None])
    model = bigdmd.fit(data)
    assert model.report.validation_error < 0.5 < model.score(data) and "With delays=" in " ".join(model.report.warnings)
    assert bigdmd.fit(data, delays="auto").score(data) < 0.2


@pytest.mark.parametrize("lag", [([0, 0, 0, 1], [1]), ([0.2], [1, -0.8])], ids=["dead time", "slow sensor"])
def test_an_output_that_lags_names_delays(lag):
    (states,), (inputs,), (outputs,) = System("linear").trajectories(600)
    data = Snapshots(noisy(states, 0.002), inputs, lfilter(*lag, outputs))
    assert "as when a sensor lags. With delays=" in " ".join(bigdmd.fit(data).report.warnings)
    assert bigdmd.fit(data, delays="auto").score(data) < 0.02


def test_no_more_delays_are_tried_than_the_training_runs_have_room_for():
    signal = oscillation(0)[:1]
    scraps = Snapshots([signal[:, first : first + 4] for first in range(0, 160, 4)])
    assert "With delays=1," in " ".join(bigdmd.fit(scraps, validation=Snapshots(signal)).report.warnings)


def test_the_warning_of_noise_gives_both_rates():
    (message,) = warnings_about("noise")
    assert "growth rate of -0.14, and of about -0.019" in message


@pytest.mark.parametrize("structure", STRUCTURES)
def test_clean_systems_stay_silent(structure):
    assert not bigdmd.fit(Snapshots(*System(structure).trajectories(300)), structure).report.warnings


def test_clean_oscillations_stay_silent():
    assert not bigdmd.fit(Snapshots(oscillation(0))).report.warnings
    assert not bigdmd.fit(Snapshots(5 + np.sin(3 * X + T))).report.warnings
    assert not bigdmd.fit(Snapshots(lotka_volterra()[0]), "quadratic").report.warnings


@pytest.mark.parametrize(
    "options", [{}, {"ridge": 0}, {"lift_tol": 1e-10, "method": "direct"}, {"scale": True, "center": True}]
)
def test_a_known_input_matrix_identifies_the_unstable_plant(options):
    data = Snapshots(CLOSED_LOOP, -GAIN @ CLOSED_LOOP, [1, 2] @ CLOSED_LOOP)
    model = bigdmd.fit(data, B=B, **options)
    found = model.operators(original=True)
    assert relative(found["A"], A) < 1e-6 and relative(found["B"], B) < 1e-12
    assert relative(found["C"], [[1, 2]]) < 1e-5 and not any("`B`" in each for each in model.report.warnings)


def test_a_known_input_matrix_leaves_the_feedthrough_to_be_found_and_goes_by_name(command):
    system = System("linear", states=2)
    states, inputs, outputs = (each[0] for each in system.trajectories(100))
    data = Snapshots(dict(zip("ab", states, strict=True)), dict(zip("uv", inputs, strict=True)), outputs)
    known = pd.DataFrame(system.operators["B"], ["a", "b"], ["u", "v"])
    found = bigdmd.fit(data, B=known.iloc[::-1, ::-1]).operators(original=True)
    assert all(relative(found[name], wanted) < 1e-7 for name, wanted in system.operators.items())
    data.to_zarr("a.zarr")
    np.save("b.npy", known.to_numpy())
    command("fit", "a.zarr", "--B", "b.npy", "-o", "m.zarr")
    assert relative(bigdmd.load_model("m.zarr").operators(original=True)["B"], known.to_numpy()) < 1e-12


@pytest.mark.parametrize(("shift", "options"), [(0, {}), (3, {}), (3, {"ridge": 0}), (3, {"center": True})])
def test_an_equation_is_told_if_it_lacks_a_constant_term(shift, options):
    """Lorenz's equations have none, unless the origin is moved."""
    with warnings.catch_warnings(action="ignore"):
        model = bigdmd.fit(Snapshots(chaos.lorenz(600) + shift), "quadratic", continuous=True, refine=False, **options)
    is_told = any("lacks a constant term" in message for message in model.report.warnings)
    assert is_told == (shift != 0 and "center" not in options)


def test_an_equation_that_cannot_follow_a_change_of_sign_names_the_map():
    u = np.random.default_rng(0).standard_normal(300)
    data = Snapshots(np.array([lfilter([0, 1], [1, -pole], u) for pole in (0.9, -0.6)]), u)
    assert any("changes its sign" in each for each in bigdmd.fit(data, continuous=True).report.warnings)
    assert not bigdmd.fit(Snapshots(oscillation(0), dt=0.05), continuous=True).report.warnings


@pytest.mark.parametrize("options", [{}, {"delays": 2}, {"delays": 2, "rank": 3}])
def test_a_pinned_fit_says_when_it_has_learnt_nothing(options):
    def said(states, ridge):
        return " ".join(bigdmd.fit(Snapshots(states), ridge=ridge, **options).report.warnings)

    assert "guessing the mean" in said(10 + np.random.default_rng(0).standard_normal((5, 2000)), 0)
    assert "may be too strong" in said(chaos.lorenz(2000), 1)
    assert not said(chaos.lorenz(2000), 0)
