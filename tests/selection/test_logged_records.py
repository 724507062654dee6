"""Records as a logger leaves them: mostly at rest, far from zero, in counts, or with a glitch."""

import re

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.signal import dlsim, lfilter

import bigdmd
from bigdmd import Snapshots
from bigdmd.data.snapshots import record_of
from bigdmd.selection.scoring.folds import Folds
from scripts.measure import chaos
from tests.reference import relative, same_set
from tests.selection.test_awkward_systems import said

A, B = np.array([[0.9, -0.3, 0], [0.3, 0.9, 0], [0.1, 0, 0.8]]), np.array([[0.3], [0.0], [0.2]])
IN_MOTION = "4 stretches of time in which the states move, each held out in turn"


def drive(steps, seed=0):
    return lfilter([0.6], [1, -0.8], np.random.default_rng(seed).standard_normal((1, steps)))


def response(inputs, start=None, noise=0.0):
    states = dlsim((A, B, np.eye(3), np.zeros((3, 1)), 1), np.append(inputs, 0), x0=start)[1].T
    return chaos.with_noise(states, noise)


def burst(steps, first, last):
    return drive(steps) * ((first <= np.arange(steps)) & (np.arange(steps) < last))


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize(
    ("steps", "first", "last"), [(2000, 0, 300), (2000, 600, 900), (2000, 1700, 2000), (30_000, 9000, 9200)]
)
def test_a_burst_in_a_quiet_record_gives_the_system(steps, first, last, noise):
    inputs = burst(steps, first, last)
    model = bigdmd.fit(Snapshots(response(inputs, noise=noise), inputs))
    assert same_set(model.eigs, np.linalg.eigvals(A)) < (0.01 if noise else 1e-8)
    assert model.report.validation == IN_MOTION and np.median(model.report.validation_errors) < max(2 * noise, 1e-8)
    assert "do not support" not in said(model) and "unlike the rest" not in said(model)


DISTURBANCES = {
    "drift": lambda states: states + 0.01 * np.vstack([drive(2001, seed) for seed in (1, 2, 3)]),
    "hum": lambda states: states + 0.005 * np.sin(0.3 * np.arange(2001)),
    "counts": lambda states: np.round(50 * states + 0.2 * np.random.default_rng(0).standard_normal(states.shape)) / 50,
}


@pytest.mark.parametrize("last", [300, 1300])
@pytest.mark.parametrize("kind", DISTURBANCES)
def test_rest_is_told_whatever_the_noise(kind, last):
    inputs = burst(2000, 0, last)
    model = bigdmd.fit(Snapshots(DISTURBANCES[kind](response(inputs)), inputs))
    assert model.report.validation == IN_MOTION and same_set(model.eigs, np.linalg.eigvals(A)) < 0.01


def test_the_slow_tail_of_a_step_response_is_not_taken_for_rest():
    inputs = 1.0 * (np.arange(1000) >= 2)
    states = np.array([lfilter([0, 1 - pole], [1, -pole], np.append(inputs, 1)) for pole in (0.8, 0.997)])
    assert bigdmd.fit(Snapshots(states, inputs[None])).report.validation != IN_MOTION


@pytest.mark.parametrize("in_one_run", [False, True])
@pytest.mark.parametrize("count", [2, 4])
def test_inputs_that_are_tested_one_at_a_time_give_the_system(count, in_one_run):
    gains = np.random.default_rng(0).standard_normal((3, count))
    runs = [np.outer(np.eye(count)[index], drive(200, index)) for index in range(count)]
    runs = [np.hstack(runs)] if in_one_run else runs
    system = (A, gains, np.eye(3), np.zeros((3, count)), 1)
    model = bigdmd.fit(Snapshots([dlsim(system, np.pad(run, ((0, 0), (0, 1))).T)[1].T for run in runs], runs))
    assert np.allclose(model.operators(original=True)["B"], gains, 0, 1e-7) and model.report.validation_error < 1e-7


def test_auto_is_not_led_by_dead_sensors_far_from_zero():
    inputs = drive(1000)
    dead = 5 + 1e-3 * np.random.default_rng(1).standard_normal((6, 1001))
    model = bigdmd.fit(Snapshots(np.vstack([response(inputs, noise=0.01), dead]), inputs), "auto", delays=0)
    assert not model.report.chosen["scale"] and model.report.validation_error < 0.05


@pytest.mark.parametrize(("on_inputs", "on_outputs"), [(1e3, 0), (0, 1e3)])
def test_an_offset_of_the_inputs_or_outputs_is_named(on_inputs, on_outputs):
    inputs = drive(1000)
    states = response(inputs, noise=0.01)
    assert "With center=True" in said(bigdmd.fit(Snapshots(states, inputs + on_inputs, states[:1, :-1] + on_outputs)))


def test_one_ring_down_into_noise_gives_its_modes():
    model = bigdmd.fit(Snapshots(response(np.zeros(2000), [1, 0, 1], noise=0.02)))
    assert same_set(model.eigs, np.linalg.eigvals(A)) < 0.01


@pytest.mark.parametrize("turn", [0.2, np.pi / 2, 3])
def test_small_motion_after_a_large_transient_is_not_taken_for_rest(turn):
    steps = np.arange(2000)
    states = np.array([np.cos(turn * steps), np.sin(turn * steps), 100 * 0.95**steps])
    assert bigdmd.fit(Snapshots(states)).report.validation == "4 stretches of time, each held out in turn"


def test_a_horizon_longer_than_the_burst_keeps_the_even_folds():
    inputs = burst(2000, 600, 900)
    report = bigdmd.fit(Snapshots(response(inputs, noise=0.02), inputs), horizon=400).report
    assert report.horizon == 400 and report.validation != IN_MOTION


@settings(max_examples=60)
@given(st.sets(st.integers(0, 150), min_size=2, max_size=6), st.integers(0, 8), st.booleans(), st.booleans())
def test_folds_that_are_cut_anew_are_scored_on_nothing_that_their_models_touch(edges, delays, in_two, interleaved):
    record = record_of(Snapshots([np.ones((1, 76))] * 2 if in_two else np.ones((1, 151))))
    edges = sorted(edges)
    moving = list(map(slice, edges[::2], edges[1::2]))
    folds = Folds(record, None, delays, False, moving)
    assume(folds.possible)
    folds = folds.interleaved() if interleaved else folds

    def steps_in(spans):
        return sorted(step for span in spans for step in range(span.start, span.stop))

    def with_history(steps):
        return {step + (in_two and step >= 75) + ahead for step in steps for ahead in range(-delays, 2)}

    assert steps_in(span for part in folds.parts() for span in part) == list(range(150))
    blocks, scored = folds.blocks(delays, False), set()
    assert steps_in(span for block in blocks for span in block.spans) == steps_in(folds.usable(delays, False))
    for fold in folds.names:
        own = steps_in(piece.steps for piece in folds.scored(fold)[1])
        fitted = steps_in(span for block in blocks if fold not in block.folds for span in block.spans)
        assert own and not with_history(fitted) & {step + (in_two and step >= 75) + 1 for step in own}
        assert fitted == steps_in(piece.steps for piece in folds.training(fold))
        scored.update(own)
    assert scored >= set(steps_in(moving)) & set(steps_in(folds.usable(delays, False)))


@pytest.mark.parametrize("offset", [10, 1e3, 1e6])
def test_an_offset_of_any_size_is_named(offset):
    inputs = drive(1000)
    data = Snapshots(response(inputs, noise=0.01) + offset * np.array([[1], [0.7], [0.5]]), inputs)
    assert "With center=True" in said(bigdmd.fit(data))
    assert same_set(bigdmd.fit(data, center=True).eigs, np.linalg.eigvals(A)) < 0.01


def test_delays_follow_changes_that_are_a_millionth_of_the_offset():
    inputs = drive(1000)
    states = response(inputs)
    data = Snapshots(states + 1e6, inputs)
    assert bigdmd.fit(data, delays="auto").score(data) < 1e-3 * states.std() / 1e6


@pytest.mark.parametrize(("level", "offsets"), [(-2000, [1, -1, 2]), (2000, [1, 3, 0])])
def test_an_offset_is_not_taken_for_an_unstable_plant(level, offsets):
    inputs = drive(2000)
    model = bigdmd.fit(Snapshots(response(inputs, noise=0.005) + 15_000 * np.c_[offsets], inputs + level))
    assert "unstable" not in said(model) and "With center=True" in said(model)


@pytest.mark.parametrize("options", [{}, {"delays": 3}])
@pytest.mark.parametrize("value", [20, -9999])
def test_a_glitch_is_found_and_its_remedy_works(value, options):
    inputs = drive(1000)
    states = response(inputs, noise=0.01)
    assert "sudden" not in said(bigdmd.fit(Snapshots(states, inputs), **options))
    states[1, 777] = value
    assert "1 sudden jump that the model cannot explain, the largest to snapshot 777," in said(
        bigdmd.fit(Snapshots(states, inputs), **options)
    )
    states[1, 777] = np.nan
    assert bigdmd.fit(Snapshots(states, inputs), fill=True, **options).report.validation_error < 0.03


@pytest.mark.parametrize(("role", "name"), [("input", "u"), ("output", "y1")])
def test_a_glitch_in_an_input_or_output_is_named(role, name):
    inputs = [drive(500, seed=seed) for seed in range(2)]
    states = [response(each, noise=0.01) for each in inputs]
    outputs = [each[:2, :-1].copy() for each in states]
    assert "standard deviations" not in said(bigdmd.fit(Snapshots(states, inputs, outputs)))
    (inputs if role == "input" else outputs)[1][-1, 123] = -999
    told = said(bigdmd.fit(Snapshots(states, inputs, outputs)))
    assert f"The {role} {name} is -999 at snapshot 123 of trajectory 1, 32 standard deviations" in told


@pytest.mark.parametrize("options", [{}, {"refine": True}, {"delays": 2}])
def test_an_output_that_cannot_be_predicted_is_named_however_small(options):
    inputs = drive(600)
    states = response(inputs, noise=0.01)
    unrelated = 1e-4 * np.random.default_rng(7).standard_normal(600)
    outputs = {"level": states[0, :-1], "off": np.zeros(600), "hum": unrelated}
    told = said(bigdmd.fit(Snapshots(states, inputs, outputs), **options))
    assert "The output hum hardly follows from the state" in told and "other output" not in told


def test_a_glitch_is_placed_in_its_trajectory_as_that_was_stamped():
    times = np.arange(401) + np.random.default_rng(0).uniform(-0.2, 0.2, 401)
    runs = [np.array([np.cos(0.1 * times + phase), np.sin(0.1 * times + phase)]) for phase in (0, 1)]
    runs[1][0, 123] = 50
    assert "snapshot 123 of trajectory 1" in said(bigdmd.fit(Snapshots(runs, times=[times, times])))


@pytest.mark.parametrize("options", [{"ridge": 0}, {"lift_tol": 1e-10, "delays": 2}, {"ridge": 0, "method": "direct"}])
def test_a_pinned_fit_names_a_glitch(options):
    inputs = drive(1000)
    states = response(inputs, noise=0.01)
    assert "sudden" not in said(bigdmd.fit(Snapshots(states, inputs), **options))
    states[1, 777] = -99
    assert "the largest to snapshot 777," in said(bigdmd.fit(Snapshots(states, inputs), **options))


@pytest.mark.parametrize(
    ("steps", "words"), [(1000, "make 25 sudden jumps"), (40_000, "make about 1,000 sudden jumps")]
)
def test_frequent_glitches_are_named_too(steps, words):
    inputs = drive(steps)
    states = response(inputs, noise=0.01)
    states[1, 20::40] += 30
    assert words in said(bigdmd.fit(Snapshots(states, inputs), ridge=0))


def test_an_angle_that_wraps_is_named():
    angle = 0.13 * np.arange(1000)[None]
    assert "Unwrap an angle" in said(bigdmd.fit(Snapshots(angle % (2 * np.pi)), center=True))
    assert "sudden" not in said(bigdmd.fit(Snapshots(angle), center=True))


def test_steady_states_make_no_jumps():
    steady = np.full((50, 400), 7.0) + 1e-15 * (np.arange(400) == 200)
    assert "sudden" not in said(bigdmd.fit(Snapshots(steady), ridge=0))


def test_runs_that_were_joined_are_found():
    joined = np.hstack([chaos.lorenz(1000, start=(first, 1, 1)) for first in range(3)])
    assert "2 sudden jumps" in said(bigdmd.fit(Snapshots(joined), "quadratic"))


def test_jumps_that_an_input_explains_are_no_glitch():
    inputs = 0.02 * drive(1000)
    inputs[0, [100, 400, 600, 900]] = 50
    assert "sudden" not in said(bigdmd.fit(Snapshots(response(inputs, noise=0.01), inputs)))


@pytest.mark.parametrize("options", [{"center": True}, {"center": True, "delays": "auto"}])
@pytest.mark.parametrize(("dtype", "gain"), [(bool, 1), (np.uint8, 100), (np.int8, 60), (np.float16, 500)])
def test_inputs_and_outputs_count_by_their_values_whatever_their_type(dtype, gain, options):
    switch = drive(300) > 0
    states = response(switch * 1.0, noise=0.01)
    inputs, outputs = (gain * switch).astype(dtype), (gain / 3 * np.clip(states[:1, :-1] + 1, 0, 3)).astype(dtype)
    expected = bigdmd.fit(Snapshots(states, inputs.astype(float), outputs.astype(float)), **options)
    found = bigdmd.fit(Snapshots(states, inputs, outputs), **options)
    assert found.report.validation_error == pytest.approx(expected.report.validation_error)


@pytest.mark.parametrize(
    ("gain", "offset", "options", "remedy"),
    [(1e12, 0, {"ridge": 0}, "Rescale it"), (1, 900, {"ridge": 1e-4, "center": True}, "Subtract its mean")],
)
def test_an_input_that_hides_the_rest_from_a_fixed_ridge_or_cut_is_named(gain, offset, options, remedy):
    inputs = drive(500)
    states = response(inputs, noise=0.01)
    large = Snapshots(states, gain * inputs + offset)
    assert remedy in said(bigdmd.fit(large, **options))
    for model in (bigdmd.fit(Snapshots(states, inputs), **options), bigdmd.fit(large, center=True)):
        assert "far larger" not in said(model) and same_set(model.eigs, np.linalg.eigvals(A)) < 0.01


def driven_bilinear(step, product, effect, input_at, start, steps):
    states, inputs = [np.array(start, float)], []
    for _ in range(steps):
        inputs.append(input_at(states[-1]))
        states.append((step + inputs[-1] * product) @ states[-1] + effect * inputs[-1])
    return np.transpose(states), np.array([inputs])


@pytest.mark.parametrize("offset", [0, 30])
def test_growth_is_followed_wherever_the_input_has_its_zero(offset):
    random, step = np.random.default_rng(0), np.array([[1.006, 0], [0.05, 0.9]])
    x, u = driven_bilinear(step, np.diag([0.002, 0.01]), 0, lambda _: random.uniform(-1, 1), [1, 0.5], 700)
    logged = x * (1 + 1e-3 * random.standard_normal(x.shape))
    model = bigdmd.fit(Snapshots(logged[:, :301], offset + u[:, :300]), "bilinear")
    assert "itself grows" in said(model) and relative(model.simulate(offset + u).states, x) < 0.05


@pytest.mark.parametrize("offset", [0, 10])
def test_an_unstable_plant_is_found_wherever_the_input_has_its_zero(offset):
    random, step, effect = np.random.default_rng(0), np.array([[1.05, 0.1], [0, 0.98]]), np.array([0, 0.5])
    x, u = driven_bilinear(step, np.diag([0.01, 0]), effect, lambda x: random.normal() - x @ [1.2, 0.8], [0, 0], 1500)
    model = bigdmd.fit(Snapshots(x + 1e-3 * random.standard_normal(x.shape), offset + u), "bilinear", center=True)
    assert model.score(Snapshots(x, offset + u), horizon=10) < 0.01
    assert float(re.search(r"unstable \(spectral radius ([\d.]+)", said(model))[1]) == pytest.approx(1.05, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"ridge": 0}, {"delays": 2}, {"continuous": True}])
@pytest.mark.parametrize(("offset", "product", "is_named"), [(0, 0.01, False), (293, 0.01, True), (293, 0, False)])
def test_modes_at_an_input_far_from_the_data_are_named(options, offset, product, is_named):
    random = np.random.default_rng(0)
    x, u = driven_bilinear(A, product * np.eye(3), B[:, 0], lambda _: random.uniform(-1, 1), [0, 0, 0], 300)
    model = bigdmd.fit(Snapshots(x, offset + u), "bilinear", center=True, **options)
    named = re.search(r"hold at zero input.* spectral radius is ([\d.]+),", said(model))
    assert bool(named) == is_named
    if named:
        assert float(named[1]) == pytest.approx(np.abs(np.linalg.eigvals(A)).max(), abs=5e-3)
