"""The paper's experiments, against figures from dense NumPy."""

from collections import Counter

import numpy as np
import pytest
import scipy.linalg

import bigdmd
from bigdmd import systems
from tests import reference


@pytest.fixture(scope="module")
def compression(burgers):
    return bigdmd.compress(burgers)


@pytest.mark.parametrize(("tolerance", "rank"), [(1e-4, 25), (1e-5, 32), (1e-6, 40)])
def test_burgers_ranks(compression, tolerance, rank):
    model = bigdmd.fit(compression, "bilinear", rank_tol=tolerance, lift_tol=1e-10)
    assert (model.report.lift_rank, model.rank) == (86, rank)
    assert abs(model.D.item()) < 1e-12


@pytest.mark.slow
def test_burgers_singular_values_match_dense_numpy(burgers):
    omega = reference.omega(burgers.states.compute()[:, :-1], burgers.inputs.compute(), "bilinear")
    # The products v_i v_j and v_j v_i repeat, and equal rows merge into one without changing a singular value.
    counts = Counter(row.tobytes() for row in omega)
    rows = np.array([np.frombuffer(row) * count**0.5 for row, count in counts.items()])
    wanted = scipy.linalg.svdvals(rows.T)[:86]
    for method in ("compressed", "direct"):
        model = bigdmd.fit(burgers, "bilinear", 40, lift_tol=1e-10, method=method)
        assert model.report.lift_singular_values[:86] == pytest.approx(wanted, rel=1e-4)
    assert bigdmd.svd(bigdmd.lift(burgers, "bilinear"), tol=1e-10)[1] == pytest.approx(wanted, rel=1e-4)


@pytest.mark.slow
def test_burgers_predictions(burgers, compression):
    unseen = [systems.burgers(signal=name, steps=15_000) for name in ("u1", "u2")]
    paper = bigdmd.fit(burgers, "bilinear", 40, lift_tol=1e-10)
    errors = [paper.score(each) for each in (burgers, *unseen)]
    assert errors == pytest.approx([1.37e-7, 8.93e-3, 6.13e-2], rel=0.02)
    searched = bigdmd.fit(compression, "bilinear", 40)
    assert searched.score(unseen[0]) <= errors[1]
    assert searched.score(unseen[1]) <= errors[2]
    quadratic = bigdmd.fit(compression, "quadratic-bilinear", 40)
    assert quadratic.score(unseen[0]) < 5e-2
    assert quadratic.score(unseen[1]) < 1


def test_burgers_quadratic_bilinear(burgers):
    model = bigdmd.fit(burgers, "quadratic-bilinear", 40, lift_tol=1e-10)
    assert (model.report.lift_shape, model.report.lift_rank) == ([2_692_881, 10_000], 124)
    assert model.score(burgers) < 1e-5


def test_the_lazy_lift_of_burgers_stays_small(burgers):
    omega = bigdmd.lift(burgers, "quadratic-bilinear")
    assert omega.shape == (2_692_881, 10_000)
    assert np.prod(omega.chunksize) * 8 <= 2**26
    assert len(omega.dask) < 5000
    x = burgers.states[:, 7000].compute()
    assert omega[-9000:, 7000].compute() == pytest.approx(np.kron(x, x)[-9000:], rel=1e-14, abs=0)


def test_van_der_pol():
    data = systems.van_der_pol()
    with pytest.warns(bigdmd.BigDMDWarning, match="capped at 4"):
        model = bigdmd.fit(data, "quadratic-bilinear", 5, lift_tol=1e-10)
    values = model.report.target_singular_values
    assert model.report.lift_rank == 19
    assert values[4] / values[0] == pytest.approx(5.867e-4, rel=1e-3)
    assert model.score(data) < 0.02
