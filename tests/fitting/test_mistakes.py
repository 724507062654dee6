import numpy as np
import pytest

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots
from tests.reference import System, relative, with_spectrum


@pytest.mark.parametrize("method", ["compressed", "direct"])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
@pytest.mark.parametrize(("index", "role"), [(0, "states"), (1, "inputs"), (2, "outputs")])
def test_a_bad_value_is_located(index, role, value, word, method):
    arrays = System("linear").trajectories(20, 30)
    arrays[index][1][1, 17] = value
    with pytest.raises(BigDMDError, match=f"{role} hold {word} in row 1, snapshot 17 of trajectory 1"):
        bigdmd.fit(Snapshots(*arrays), method=method)


@pytest.mark.parametrize(
    ("states", "options", "message"),
    [
        (np.ones((3, 1)), {}, "too few snapshots"),
        (np.zeros((3, 9)), {}, "all zero"),
        (np.zeros((300, 900)), {"method": "direct"}, "all zero"),
        (np.eye(3, 1) @ np.eye(1, 9), {}, "all zero after the first"),
        (np.eye(3, 1) @ np.eye(1, 9, 8), {}, "all zero before the last"),
        (np.ones((3, 9)), {"center": True}, "do not vary"),
        (np.eye(9) * 1e200, {"structure": "quadratic"}, "overflow"),
        (np.eye(9), {"structure": "bilinear"}, "needs inputs"),
        (np.eye(9), {"structure": "quartic"}, "must be one of"),
        (np.eye(9), {"rank": 3.0}, "whole number"),
        (np.eye(9), {"rank": True}, "whole number"),
        (np.eye(9), {"rank": 2, "rank_tol": 0.1}, "not both"),
        (np.eye(9), {"lift_tol": 2}, "under 1"),
        (np.eye(9), {"ridge": -1}, "zero or more"),
        (np.eye(9), {"prior": "one"}, "'zero', 'identity'"),
        (np.eye(9), {"memory": "lots"}, "such as '512MB'"),
        (np.eye(9), {"scale": 4}, "stacked variables"),
        (np.eye(9), {"weights": np.ones(4)}, "one value for each of the 9"),
        (np.eye(9), {"weights": np.arange(9)}, "positive and finite, but it is 0 in row 0"),
        (np.eye(9), {"validation": Snapshots(np.eye(4))}, "4 states, but the training data has 9"),
    ],
)
def test_mistakes_are_named(states, options, message):
    with pytest.raises(BigDMDError, match=message):
        bigdmd.fit(Snapshots(states), **options)


def test_a_plan_says_when_the_fit_would_be_refused(data):
    assert "expect the fit to be refused" in str(bigdmd.plan(data, memory="20MB"))
    with pytest.raises(BigDMDError, match="Raise `memory`"):
        bigdmd.fit(data, memory="20MB")
    assert "refused" not in str(bigdmd.plan(data, memory="100GB"))


def test_a_bare_array_is_not_data():
    with pytest.raises(BigDMDError, match=r"bigdmd.Snapshots\(states"):
        bigdmd.fit(np.eye(3))


@pytest.mark.parametrize("options", [{}, {"lift_tol": 1e-10}])
@pytest.mark.parametrize("structure", ["linear", "bilinear"])
def test_a_zero_input_still_gives_the_free_dynamics(structure, options):
    system = System("linear", inputs=0)
    (x,), _, _ = system.trajectories(40)
    with pytest.warns(BigDMDWarning, match="B cannot be identified"):
        model = bigdmd.fit(Snapshots(x, np.zeros(40)), structure, 4, **options)
    basis = np.asarray(model.basis)
    assert relative(basis @ model.A @ basis.T, system.operators["A"]) < 1e-6
    assert model.report.excitation["input"] < 1e-12


def test_ranks_beyond_the_data_are_capped():
    data = Snapshots(with_spectrum(30, 50, np.ones(3)))
    with pytest.warns(BigDMDWarning) as caught:
        model = bigdmd.fit(data, rank=np.int32(10), lift_rank=np.int64(20))
    assert (model.rank, model.report.lift_rank) == (3, 3)
    *capped, about_skill = (str(each.message) for each in caught)
    assert [each[-12:] for each in capped] == ["capped at 3."] * 2
    assert "little better than guessing the mean" in about_skill  # the data are random in time
    assert caught[0].filename == __file__


def test_outputs_in_large_units_do_not_shrink_the_rank(arrays):
    x, u, y = arrays
    assert bigdmd.fit(Snapshots(x, u, 1e12 * y), rank_tol=1e-3, lift_tol=1e-10).rank == 4


@pytest.mark.parametrize("options", [{}, {"ridge": 0}])
def test_single_precision_rounding_is_not_taken_for_dynamics(options, recwarn):
    (x,), (u,), _ = System("linear").trajectories(1500)
    states = np.random.default_rng(0).standard_normal((1500, 4)) @ x
    model = bigdmd.fit(Snapshots(states.astype("f4"), u), **options)
    assert (model.rank, model.report.state_rank, model.report.lift_rank) == (4, 4, 6)
    # What an earlier test left open may be collected at any time.
    assert not [str(each.message) for each in recwarn if each.category is not ResourceWarning]
    assert model.score(Snapshots(states, u)) < 1e-5


def test_scale_is_safe_where_nothing_varies(arrays):
    x, u, _ = arrays
    data = Snapshots({"x": x, "level": np.full((2, 201), 0.1), "nothing": np.zeros((3, 201))}, u)
    score = bigdmd.fit(data, "quadratic-bilinear", lift_tol=1e-10, scale=True, center=True).score(data)
    assert max(score.variables["x"], score.variables["level"]) < 1e-9
