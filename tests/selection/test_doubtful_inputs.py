"""A fit names the inputs whose effect its data cannot show, and no others."""

import numpy as np
import pytest
import scipy.io

import bigdmd
from bigdmd import Snapshots
from tests.reference import System
from tests.selection.test_awkward_systems import said

TIED = "cannot be told from that of other inputs"
OPTIONS = [{"center": True}, {"center": True, "ridge": 1e-8}, {"delays": 1}, {"structure": "bilinear"}]


def with_second_input(rule, noise, complex_=False):
    """A run of three inputs, of which the second is `rule(inputs, state)`; and a run in which all are free."""
    system = System("linear", 4, 3, 0, complex_=complex_)
    (x, fresh_x), (u, fresh_u), _ = system.trajectories(400, 100)
    for k in range(400):
        u[1, k] = rule(u[:, k], x[:, k])
        x[:, k + 1] = system.operators["A"] @ x[:, k] + system.operators["B"] @ u[:, k]
    return Snapshots(x + noise * system.draw(*x.shape), u), Snapshots(fresh_x, fresh_u)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize(
    ("rule", "noise", "names"),
    [
        (lambda u, x: u[0], 0, "u0, u1"),
        (lambda u, x: u[0] + u[2], 0.01, "u0, u1, u2"),
        (lambda u, x: 1e4 * u[2] + u[1], 0.01, "u1, u2"),
        (lambda u, x: u[0] - 0.3 * x[0], 0.01, "u0, u1"),  # a setpoint, and what a controller makes of it
    ],
)
def test_inputs_that_move_together_are_named(rule, noise, names, options):
    model = bigdmd.fit(with_second_input(rule, noise)[0], **options)
    assert f"The effect of {names} {TIED}" in said(model) and "say little" not in said(model)


def test_complex_inputs_that_move_together_are_named():
    assert f"u0, u1 {TIED}" in said(bigdmd.fit(with_second_input(lambda u, x: 1j * u[0], 0.01, complex_=True)[0]))


@pytest.mark.parametrize(("own", "noise", "error"), [(1e-3, 0, 1e-6), (0.3, 0.01, 0.05)])
def test_like_inputs_are_not_named_if_the_data_tell_them_apart(own, noise, error):
    training, fresh = with_second_input(lambda u, x: u[0] + own * u[1], noise)
    model = bigdmd.fit(training)
    assert TIED not in said(model) and model.score(fresh) < error


def test_measured_inputs_are_named_only_beside_their_sum(samples):
    rows = np.loadtxt(samples / "measured/evaporator.dat", encoding="utf-8").T
    assert TIED not in said(bigdmd.fit(Snapshots(rows[3:], rows[:3])))
    inputs = np.vstack([rows[:3], np.round(rows[0] + rows[1], 3)])
    assert f"u0, u1, u3 {TIED}" in said(bigdmd.fit(Snapshots(rows[3:], inputs)))
    arm = scipy.io.loadmat(samples / "arm-3link.mat", simplify_cells=True)["train"]
    assert TIED not in said(bigdmd.fit(Snapshots([run["x"].T for run in arm], [run["u"].T for run in arm])))


@pytest.mark.parametrize(("unit", "is_named"), [(1e-5, False), (3e-7, True)])
def test_an_input_that_a_given_ridge_mostly_hides_is_named(unit, is_named):
    (x, fresh_x), (u, fresh_u), _ = System("linear", 4, 1, 0).trajectories(400, 200)
    model = bigdmd.fit(Snapshots(x, unit * u), ridge=1e-6)
    assert ("say little" in said(model)) == is_named == (model.score(Snapshots(fresh_x, unit * fresh_u)) > 0.5)


def test_an_input_of_two_levels_may_share_its_effect_with_its_powers(samples):
    heater, temperature = np.loadtxt(samples / "measured/dryer.dat", encoding="utf-8").T[:, None]
    model = bigdmd.fit(Snapshots(temperature, heater), "cubic", delays=3, center=True, ridge=1e-6)
    assert model.report.excitation["input"] < 0.5 and "say little" not in said(model)
