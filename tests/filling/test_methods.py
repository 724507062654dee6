"""The parts of a fill, against dense formulas."""

import numpy as np
import pytest

from bigdmd.filling.in_time import Gaps, Interpolation, Timeline
from bigdmd.filling.low_rank import Factors, Vectors
from bigdmd.filling.withholding import withhold


def timeline_of(*lengths, times=None):
    is_first = np.concatenate([np.arange(size) == 0 for size in lengths])
    return Timeline(np.arange(sum(lengths), dtype=float) if times is None else times, is_first)


def normal(random, shape, dtype):
    return random.standard_normal(shape) + (1j * random.standard_normal(shape) if dtype is complex else 0)


def test_straight_lines_follow_the_times_and_stay_within_a_trajectory():
    random = np.random.default_rng(0)
    values, holes, times = random.standard_normal((9, 30)), random.random((9, 30)) < 0.4, np.cumsum(random.random(30))
    holes[0, 18:] = True
    found = Interpolation()(np.where(holes, 0, values), holes, timeline_of(18, 12, times=times))
    for span in (slice(0, 18), slice(18, 30)):
        for filled, row, known in zip(found[:, span], values[:, span], ~holes[:, span], strict=True):
            expected = np.interp(times[span], times[span][known], row[known]) if known.any() else 0
            assert np.allclose(filled, expected)


@pytest.mark.parametrize("dtype", [float, complex])
def test_an_autoregression_fills_with_its_least_errors_forward_and_backward(dtype):
    random, lengths = np.random.default_rng(1), (25, 7, 14)
    weights = np.append(normal(random, 3, dtype) / 2, 1)
    values, holes = normal(random, (4, 46), dtype), random.random((4, 46)) < 0.3
    starts = [first + offset for first, size in zip((0, 25, 32), lengths, strict=True) for offset in range(size - 3)]
    errors = np.array([np.pad(each, (at, 42 - at)) for at in starts for each in (weights, weights[::-1].conj())])
    found = Interpolation(weights[None])(np.where(holes, 0, values), holes, timeline_of(*lengths))
    for filled, row, own in zip(found, values, holes, strict=True):
        assert np.allclose(filled[own], np.linalg.lstsq(errors[:, own], -errors[:, ~own] @ row[~own], rcond=None)[0])
        assert np.array_equal(filled[~own], row[~own])


@pytest.mark.parametrize("dtype", [float, complex])
def test_coefficients_are_the_ridge_regression_of_the_known_values(dtype):
    random = np.random.default_rng(2)
    rows, ridge = np.linalg.qr(normal(random, (40, 6), dtype))[0].T, np.geomspace(1e-3, 1, 6)
    known = random.random((20, 40)) < np.linspace(0, 1, 20)[:, None]
    values = known * normal(random, (20, 40), dtype)
    for found, row, seen in zip(Vectors(rows, ridge, 1e-9).coefficients(values, known), values, known, strict=True):
        own = rows[:, seen].T
        expected = np.linalg.solve(own.conj().T @ own + np.diag(ridge), own.conj().T @ row[seen])
        assert np.allclose(found, expected, atol=2e-3 * np.abs(expected).max())


def test_withheld_values_are_known_ones_in_the_shapes_of_the_holes():
    holes, timeline = np.zeros((10, 2000), bool), timeline_of(2000)
    holes[2:5, 100:112] = holes[:, 700] = True
    withheld = withhold(holes, timeline, np.ones(10), np.random.default_rng(0), any_row=False)
    chosen = np.zeros_like(holes)
    chosen.put(withheld.places, True)
    assert not (chosen & holes).any() and withheld.untested == 0
    assert set(chosen.sum(axis=0)) == {0, 3, 10}
    assert set(Gaps.of(chosen[2:3], timeline).lengths) >= {1, 12}
    # Long gaps weigh in the error as they do among the holes.
    gaps = Gaps.of(chosen | holes, timeline)
    is_long = gaps.for_each_hole(gaps.lengths)[chosen.take(gaps.places)] >= 12
    assert withheld.weights[is_long].sum() / withheld.weights.sum() == pytest.approx(36 / 46, abs=0.05)


@pytest.mark.filterwarnings("error")
def test_a_direction_far_under_the_noise_gets_no_coefficient():
    faint = Factors(np.eye(3, 1), np.array([1e-30]), np.eye(1, 2), noise=1.0, offsets=np.zeros((3, 1)))
    coefficients = faint.vectors.coefficients(np.ones((3, 2)), np.ones((3, 2), bool))
    assert np.abs(coefficients).max() < 1e-9
