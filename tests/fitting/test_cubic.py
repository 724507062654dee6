import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bigdmd
from bigdmd import Snapshots
from tests import reference
from tests.reference import System, relative


@settings(max_examples=16)
@given(
    st.integers(2, 4),
    st.booleans(),
    st.booleans(),
    st.sampled_from([0, 1e-3]),
    st.sampled_from(["compressed", "direct"]),
)
def test_the_cubic_fit_is_that_of_the_dense_formulas(rank, center, complex_, ridge, method):
    arrays = System("quadratic-bilinear", complex_=complex_).trajectories(120, 90, noise=0.02)
    options = {"structure": "cubic", "rank": rank, "center": center, "ridge": ridge, "quadratic_weight": 2.0}
    model = bigdmd.fit(Snapshots(*arrays), method=method, **options)
    states, outputs = reference.simulate(reference.fit(*arrays, **options), arrays[1][0][:, :8])
    run = model.simulate(arrays[1][0][:, :8])
    assert relative(run.states, states) < 1e-8 and relative(run.outputs, outputs) < 1e-8
    assert model.G.shape == (rank, rank**3)


def test_the_lift_has_the_cubes(arrays):
    lifted = bigdmd.lift(Snapshots(*arrays), "cubic")
    assert relative(lifted, reference.omega(arrays[0][:, :-1], arrays[1], "cubic")) < 1e-15


@pytest.mark.parametrize("structure", ["cubic", pytest.param("auto", marks=pytest.mark.slow)])
def test_van_der_pol_is_recovered(structure):
    model = bigdmd.fit(bigdmd.systems.van_der_pol(), structure)
    assert model.structure == "cubic" and not model.delays
    assert model.score(bigdmd.systems.van_der_pol(signal=lambda t: 20 * np.sin(7 * t))) < 1e-6


def test_a_cubic_model_goes_to_opinf_and_python_control(arrays):
    model, inputs = bigdmd.fit(Snapshots(*arrays), "cubic", ridge=1e-3), arrays[1][:, :6]
    run = model.simulate(inputs)
    assert relative(model.to_opinf().predict(np.append(run.reduced[:, 0], [0, 0]), 7, inputs)[:4], run.reduced) < 1e-12
    assert relative(model.to_control().dynamics(0, run.reduced[:, 0], inputs[:, 0]), run.reduced[:, 1]) < 1e-12
