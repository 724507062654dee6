"""Data that repeat themselves, on which folds in time or by runs would score a model on what it was fitted to."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bigdmd
from bigdmd import Snapshots
from bigdmd.data.snapshots import record_of
from bigdmd.selection.scoring.folds import Folds
from scripts.measure import chaos
from tests.reference import same_set
from tests.selection.test_awkward_systems import said
from tests.selection.test_logged_records import A, drive, response

SHARED = "repeat each other's snapshots"


def by_phase(period):
    return f"4 parts of the {period} steps that the test repeats, each held out in turn"


def sensor(inputs):
    """One measurement of a system whose actuator saturates, so that no linear model of it is exact."""
    return Snapshots(response(np.tanh(inputs), noise=0.003)[:1], inputs)


@pytest.mark.parametrize(("period", "repeats"), [(60, 30), (60, 100), (200, 2)])
def test_a_period_is_not_learnt_by_heart(period, repeats):
    model = bigdmd.fit(sensor(np.tile(drive(period), repeats)), delays="auto")
    assert model.report.validation == by_phase(period) and model.delays <= period / 4
    assert 0.5 < model.score(sensor(drive(1000, seed=1))) / model.report.validation_error < 2


@pytest.mark.slow
def test_so_a_measured_test_that_is_played_four_times_gives_a_model_for_other_inputs(samples):
    inputs, outputs = np.loadtxt(samples / "measured/dryer.dat", encoding="utf-8").T[:, None]
    runs = [chaos.with_noise(outputs[:, 50:250], 0.003, seed) for seed in range(4)]
    model = bigdmd.fit(Snapshots(runs, [inputs[:, 50:250]] * 4), "auto")
    assert model.report.validation == by_phase(199) and model.score(Snapshots(outputs[:, 700:], inputs[:, 700:])) < 0.05


@pytest.mark.parametrize("unit", [1, 1e6, 1j])
def test_exact_repeats_give_the_system_whatever_the_other_inputs(unit):
    inputs = np.tile(drive(100), 6)
    model = bigdmd.fit(Snapshots(response(inputs), np.vstack([unit * inputs, 0 * inputs])))
    assert model.report.validation == by_phase(100) and same_set(model.eigs, np.linalg.eigvals(A)) < 1e-7


def test_measured_inputs_need_not_repeat_exactly():
    inputs = np.tile(drive(100), 6)
    data = Snapshots(response(inputs, noise=0.1), chaos.with_noise(inputs, 0.05, seed=1))
    assert bigdmd.fit(data).report.validation == by_phase(100)


STEPS = np.arange(1200.0)[None]
OTHER_FORCINGS = {
    "a sine": np.sin(STEPS * np.pi / 40),
    "a noisy sine": chaos.with_noise(np.sin(STEPS * np.pi / 40), 0.05),
    "pulses": 1.0 * (STEPS % 100 < 5),
    "a sawtooth": STEPS % 100,
    "no repeat": drive(1200),
}


@pytest.mark.parametrize("name", OTHER_FORCINGS)
def test_other_forcings_keep_their_folds_in_time(name):
    inputs = OTHER_FORCINGS[name]
    report = bigdmd.fit(Snapshots(response(inputs, noise=0.01), inputs)).report
    assert report.validation == "4 stretches of time, each held out in turn"


def test_a_repeat_that_ends_is_no_period():
    inputs = np.hstack([np.tile(drive(100), 450), drive(45_000, seed=1)])
    assert "repeats" not in bigdmd.fit(Snapshots(response(inputs, noise=0.01), inputs)).report.validation


def test_runs_from_other_starts_are_no_repeats_though_their_input_is_one():
    inputs, starts = drive(40), 10 * np.random.default_rng(0).standard_normal((4, 3))
    model = bigdmd.fit(Snapshots([response(inputs, start) for start in starts], [inputs] * 4))
    assert "groups of trajectories" in model.report.validation and SHARED not in said(model)


@pytest.mark.parametrize("options", [{"delays": 20}, {"horizon": 30}])
def test_a_period_too_short_for_the_arguments_is_named(options):
    model = bigdmd.fit(sensor(np.tile(drive(60), 10)), **options)
    assert "The test repeats every 60 steps" in said(model) and "stretches of time" in model.report.validation


@settings(max_examples=40)
@given(st.integers(16, 40), st.sampled_from([2, 3, 70]), st.integers(0, 4), st.booleans())
def test_no_model_is_fitted_at_a_phase_that_it_is_scored_on(period, repeats, delays, as_runs):
    states = [np.ones((1, period + 1))] * repeats if as_runs else np.ones((1, period * repeats + 1))
    folds, scored = Folds(record_of(Snapshots(states)), None, delays).by_phase(period), set()

    def steps_in(spans):
        return sorted(step for span in spans for step in range(span.start, span.stop))

    blocks = folds.blocks(delays, False)
    assert steps_in(span for block in blocks for span in block.spans) == steps_in(folds.usable(delays, False))
    for fold in folds.names:
        own = {step % period for step in steps_in(piece.steps for piece in folds.scored(fold)[1])}
        fitted = steps_in(span for block in blocks if fold not in block.folds for span in block.spans)
        assert fitted and fitted == steps_in(piece.steps for piece in folds.training(fold))
        assert own and not own & {(step - back) % period for step in fitted for back in range(delays + 1)}
        scored |= own
    assert scored >= set(range(delays, period))


def test_copies_of_a_run_are_named():
    run = np.random.default_rng(0).standard_normal((10, 25))
    assert SHARED in said(bigdmd.fit(Snapshots([run] * 4)))


@pytest.mark.parametrize("stride", [3, 30])
def test_windows_are_named_if_they_overlap(stride):
    inputs = drive(300)
    states, firsts = response(inputs, noise=0.05), np.random.default_rng(0).permutation(np.arange(0, 270, stride))
    data = Snapshots([states[:, first : first + 31] for first in firsts], [inputs[:, at : at + 30] for at in firsts])
    assert (SHARED in said(bigdmd.fit(data))) == (stride < 30)


def test_runs_that_come_to_the_same_rest_are_no_copies():
    starts = np.random.default_rng(0).standard_normal((4, 3))
    runs = [np.round(100 * response(np.ones((1, 300)), start)) for start in starts]
    assert SHARED not in said(bigdmd.fit(Snapshots(runs), center=True))


@pytest.mark.parametrize("frequencies", [[0.13], [0.13, 0.31]])
def test_a_model_of_steady_tones_says_when_a_run_has_other_frequencies(frequencies):
    def log(inputs):
        return Snapshots(response(inputs, noise=0.003)[:1, 200:], inputs[:, 200:])

    def forecast(inputs):
        return model.forecast(log(inputs[:, :300]), inputs=inputs[:, 300:])

    tones = np.sin(np.outer(frequencies, np.arange(30_000))).sum(axis=0, keepdims=True)
    model = bigdmd.fit(log(tones[:, :1200]), delays=4)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*leaves the range")
        forecast(tones), forecast(tones[:, :305])
    with pytest.warns(bigdmd.BigDMDWarning, match="as under faster inputs or other frequencies"):
        forecast(0.05 * np.sin(1.5 * np.arange(1200))[None])
