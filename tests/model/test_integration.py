"""Both ways to integrate a continuous model, against closed forms and a far tighter integration."""

import numpy as np
import pytest
import scipy.integrate
from hypothesis import given, settings
from hypothesis import strategies as st

from bigdmd.model.hold import Hold
from bigdmd.model.integration import Integrator
from bigdmd.model.terms import Sizes, factors_of, terms_of, to_coefficients, to_operators
from tests import reference
from tests.reference import STRUCTURES, relative

both_ways = pytest.mark.parametrize("compile_", [False, True])
LIMIT = 1e8


def integrator_of(operators, structure, inputs, dt, compile_, hold=None):
    sizes, terms = Sizes(inputs, len(operators["A"])), terms_of(structure, inputs, constant=False)
    return Integrator(to_coefficients(operators, terms, sizes), factors_of(terms, sizes), sizes, dt, hold, compile_)


@settings(max_examples=15)
@given(st.sampled_from(STRUCTURES), st.integers(1, 5), st.booleans(), st.booleans())
def test_a_run_is_accurate_to_the_tolerance(structure, rank, uneven, compile_):
    random, sizes, terms = np.random.default_rng(rank), Sizes(2, rank), terms_of(structure, 2, constant=False)
    products = factors_of(terms, sizes).shape[1]
    operators = to_operators(random.standard_normal((rank + 1, products)) / products, terms, sizes)
    operators["A"] = operators["A"] - np.eye(rank)
    inputs, z = random.uniform(-1, 1, (2, 20)), 0.3 * random.standard_normal(rank)
    places = np.cumsum([0, *(random.uniform(0.1, 3, 20) if uneven else np.ones(20))])
    path = integrator_of(operators, structure, 2, 0.3, compile_).run(
        z, inputs, LIMIT, places=places if uneven else None
    )

    def rate(_, z, u):
        return reference.run(operators, z, u[:, None])[0][:, 1]

    for step, (u, length) in enumerate(zip(inputs.T, 0.3 * np.diff(places), strict=True)):
        assert path.outputs[:, step] == pytest.approx(reference.run(operators, z, u[:, None])[1][:, 0], abs=1e-8)
        z = scipy.integrate.solve_ivp(rate, (0, length), z, "DOP853", args=[u], rtol=1e-12, atol=1e-14).y[:, -1]
        assert path.reduced[:, step + 1] == pytest.approx(z, abs=1e-8)


@pytest.mark.parametrize(("fastest", "steps"), [(30.0, 500), (7000.0, 2)])
def test_a_stiff_model_is_followed(fastest, steps):
    """The second is too stiff for equal substeps."""
    rates, inputs = np.array([0.01, 1, fastest]), np.random.default_rng(0).standard_normal((1, steps))
    operators = {"A": -np.diag(rates), "B": rates[:, None]}
    path = integrator_of(operators, "linear", 1, 1.0, True).run(np.ones(3), inputs, LIMIT)
    exact = {"A": np.diag(np.exp(-rates)), "B": -np.expm1(-rates)[:, None]}
    np.testing.assert_allclose(path.reduced, reference.run(exact, np.ones(3), inputs)[0], atol=1e-8)


@both_ways
def test_a_run_is_accurate_up_to_the_step_in_which_it_goes_to_infinity(compile_):
    operators = {"A": np.zeros((1, 1)), "Q": np.ones((1, 1))}
    path = integrator_of(operators, "quadratic", 0, 0.03, compile_).run(np.ones(1), np.zeros((0, 90)), LIMIT)
    assert path.failed_at == 34 and relative(path.reduced[0], 1 / (1 - 0.03 * np.arange(34))) < 1e-6


@both_ways
def test_a_run_is_accurate_across_the_edge_of_its_hold(compile_):
    """With dz/dt = z inside |z| ≤ 1, it is 1 − (z − 1) / dt outside."""
    hold, dt = Hold(np.arange(1), np.zeros(1), np.eye(1)), 0.1
    integrator = integrator_of({"A": np.eye(1)}, "linear", 0, dt, compile_, hold)
    path = integrator.run(np.exp([-1.234]), np.zeros((0, 40)), LIMIT)
    outside = dt * np.arange(41) - 1.234
    exact = np.where(outside < 0, np.exp(outside), 1 - dt * np.expm1(-outside / dt))
    np.testing.assert_allclose(path.reduced[0], exact, rtol=1e-7)
