"""Fits, scores and spectra of data with uneven steps."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots
from bigdmd.fitting.compression import expansion_of
from bigdmd.linalg.interpolation import Averaging, Interpolating, Missing, Mixed, Polynomials, mean_weights
from bigdmd.linalg.matrix import Dense
from bigdmd.runtime.job import Job
from tests.reference import relative
from tests.waves import RATES, A, B, driven, rate_error, switching, uneven_times, waves

TIMES = uneven_times(200)


def on_even_steps(data):
    expansion = expansion_of(bigdmd.compress(data)).on_even_steps(Job(local=True))
    return expansion.vectors.load() @ expansion.coefficients.load(), expansion.record, expansion.resampling.error


@given(st.sampled_from([2, 4, 6]), st.integers(0, 99), st.integers(0, 30), st.integers(1, 19))
def test_polynomials_are_exact_between_breaks_in_any_part(points, seed, first, count):
    nodes, places = uneven_times(30, 1, seed), np.linspace(0, 14, 50)

    def bent(x):
        return np.abs(x - nodes[9])[None] ** (points - 1)

    polynomials = Polynomials(nodes, np.array([0, 9, 30]), points)
    steps, box = nodes.searchsorted(places, "right") - 1, (slice(0, 1), slice(first, first + count))
    matrix = Mixed(Dense(bent(nodes)), Interpolating(polynomials, places, steps))
    assert matrix.only(*box).read(*box) == pytest.approx(bent(places)[box], abs=1e-7)
    inner, box = np.arange(31) % 30 > 0, (slice(0, 1), slice(first, min(31, first + count)))
    for weights in (Missing(polynomials, inner), Averaging(nodes, places, np.full(50, 0.2))):
        matrix = Mixed(Dense(np.sin(nodes)[None]), weights)
        assert matrix.only(*box).read(*box) == pytest.approx(matrix.load()[box], abs=1e-12)


def test_means_weigh_each_value_by_how_long_it_holds():
    weights = mean_weights(np.array([0, 0.25, 1.5, 3]), np.arange(4.0), np.array([1, 2, 3, 3]))
    assert weights.toarray().tolist() == [[0.25, 0.75, 0, 0], [0, 0.5, 0.5, 0], [0, 0, 1, 0], [0, 0, 0, 1]]


@pytest.mark.parametrize("options", [{}, {"method": "direct"}, {"delays": 2, "rank": 4}, {"center": True}])
def test_the_eigenvalues_are_those_of_the_waves(options):
    data = Snapshots(waves(TIMES), times=TIMES)
    model = bigdmd.fit(data, **options)
    assert rate_error(model) < 1e-6 and model.report.resampling_error < 1e-7 and model.score(data) < 1e-5
    assert model.report.passes == bigdmd.fit(Snapshots(waves(TIMES)), **options).report.passes


@pytest.mark.parametrize("dt", [0.1, 0.17, 0.24])
def test_the_reported_error_is_not_under_the_true_one(dt):
    times = uneven_times(200, dt)
    data = Snapshots(waves(times), times=times)
    states, _, error = on_even_steps(data)
    assert error / 20 < relative(states, waves(data.dt * np.arange(201))) < error


def test_coarse_steps_warn_and_coarser_ones_are_refused():
    with pytest.warns(BigDMDWarning, match="Resampling the states.*error of up to"):
        bigdmd.fit(Snapshots(waves(times := uneven_times(200, 0.24)), times=times), ridge=0)
    with pytest.raises(BigDMDError, match="too coarse.*closer together"):
        bigdmd.fit(Snapshots(waves(times := uneven_times(200, 0.4)), times=times))


def test_a_start_that_is_sampled_far_more_finely_warns():
    times = np.append(np.geomspace(1e-4, 0.05, 60), 0.05 * np.arange(2, 100))
    with pytest.warns(BigDMDWarning, match="under a quarter of the step"):
        bigdmd.fit(Snapshots(waves(times), times=times), ridge=0)


@pytest.mark.parametrize("count", [200, 201])
def test_a_held_input_neither_rings_nor_moves_and_a_smooth_one_is_interpolated(count):
    held = switching(201)
    data = Snapshots(
        driven(TIMES, held), np.array([held, np.sin(TIMES)])[:, :count], np.cos(TIMES[:count]), times=TIMES
    )
    _, record, _ = on_even_steps(data)
    inputs, even = record.inputs.load()[:, :200], data.dt * np.arange(201)
    area = np.interp(even, TIMES, np.append(0, np.cumsum(held[:-1] * np.diff(TIMES))))
    assert inputs[0] == pytest.approx(np.diff(area) / data.dt)
    assert inputs[1] == pytest.approx(np.sin(even[:200]), abs=1e-5)
    assert record.outputs.load()[0, :200] == pytest.approx(np.cos(even[:200]), abs=1e-5)


def test_a_differential_equation_takes_the_true_steps():
    inputs = np.random.default_rng(0).uniform(-1, 1, 60)
    data = Snapshots(driven(times := uneven_times(60, 0.1), inputs), inputs, times=times)
    found = bigdmd.fit(data, continuous=True, refine=False).operators(original=True)
    assert found["A"] == pytest.approx(A, abs=1e-5) and found["B"] == pytest.approx(B, abs=1e-5)


def test_refining_finds_the_most_likely_rates_at_the_true_stamps():
    states = waves(TIMES) + 0.1 * np.random.default_rng(0).standard_normal((24, 201))

    def misfit(parts):
        dynamics = np.exp(np.outer(TIMES, parts[:2] + 1j * parts[2:]))
        basis = np.hstack([dynamics.real, dynamics.imag])
        return (states.T - basis @ np.linalg.lstsq(basis, states.T)[0]).ravel()

    best = least_squares(misfit, np.append(RATES.real, RATES.imag)).x
    best, model = best[:2] + 1j * best[2:], bigdmd.fit(Snapshots(states, times=TIMES), rank=4, refine=True)
    found = model.growth_rates + 2j * np.pi * model.frequencies
    assert np.abs(best[:, None] - found).min(axis=1).max() < 0.05 * np.abs(best - RATES).max()


def test_validation_scores_and_spectra_take_other_times():
    data, later = Snapshots(waves(TIMES), times=TIMES), 2 + uneven_times(90, 0.03, seed=1)
    model = bigdmd.fit(data, validation=Snapshots(waves(later), times=later))
    assert model.report.validation_error < 1e-6
    assert model.score(Snapshots(waves(0.04 * np.arange(80)), dt=0.04), horizon=5) < 1e-6
    found, even = (bigdmd.spectrum(each, 64) for each in (data, Snapshots(waves(data.dt * np.arange(201)), dt=data.dt)))
    assert found.total == pytest.approx(even.total, rel=1e-4, abs=1e-9)
    assert np.asarray(bigdmd.lift(data)) == pytest.approx(waves(data.dt * np.arange(200)), abs=1e-6)


@pytest.mark.slow
def test_holes_are_filled_at_their_true_times():
    states = waves(TIMES)
    states[np.random.default_rng(0).random(states.shape) < 0.1] = np.nan
    model = bigdmd.fit(data := Snapshots(states, times=TIMES), rank=4, ridge=0, fill=True)
    assert rate_error(model) < 1e-3 and model.score(data) < 1e-2
    assert relative(model.forecast(data, times=TIMES[-1:] + 1).states, waves(TIMES[-1:] + 1)) < 1e-2


def test_masked_points_stay_masked():
    data = Snapshots(np.ma.masked_array(waves(TIMES), np.arange(24)[:, None] + 0 * TIMES < 3), times=TIMES)
    model = bigdmd.fit(data, rank=4, validation=data)
    assert max(model.report.validation_error, model.score(data)) < 1e-6
    assert np.isnan(model.forecast(data, times=[11]).states).sum() == 3


def test_a_task_is_sent_only_its_own_stamps_and_no_weights():
    nodes = uneven_times(200_000, 1)
    places = np.arange(nodes[-1])
    weights = Interpolating(
        Polynomials(nodes, np.array([0, 200_000]), 12), places, nodes.searchsorted(places, "right") - 1
    )
    part = Mixed(Dense(nodes[None]), weights).only(slice(0, 1), slice(5000, 6000))
    assert len(pickle.dumps(part)) < 40 * 1000
