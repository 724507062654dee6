import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

import bigdmd
from bigdmd import Snapshots
from tests.reference import relative

STEPS, PAST = 1200, 50


def record(levels, seed, order=3):
    """Clean and noisy readings of one driven system, and its input. `levels` are each sensor's shares of noise."""
    fixed, random = np.random.default_rng(2), np.random.default_rng(seed)
    step = 0.96 * np.linalg.qr(fixed.standard_normal((order, order)))[0]
    drive, sensors = fixed.standard_normal(order), fixed.standard_normal((len(levels), order))
    inputs, states = random.standard_normal(STEPS), np.zeros((order, STEPS + 1))
    for k, u in enumerate(inputs):
        states[:, k + 1] = step @ states[:, k] + drive * u
    clean = sensors @ states
    sizes = np.array(levels)[:, None] * clean.std(axis=1, keepdims=True)
    return clean, clean + sizes * random.standard_normal(clean.shape), inputs[None]


def error_of_good_sensors(model, levels):
    clean, noisy, inputs = record(levels, seed=1)
    run = model.forecast(Snapshots(noisy[:, : PAST + 1], inputs[:, :PAST]), inputs=inputs[:, PAST:-1])
    good = np.array(levels) == min(levels)
    return relative(run.states.compute()[good, PAST:], clean[good, 2 * PAST : -1])


def chosen_weights(data, **options):
    with warnings.catch_warnings(action="ignore"):
        return bigdmd.fit(data, "auto", delays=0, refine=False, **options).report.chosen.get("weights")


@pytest.mark.parametrize("levels", [[0.003, 0.003, 1], [0.003] * 21 + [0.5, 1, 2]])
@pytest.mark.slow
def test_a_noisy_sensor_does_not_spoil_the_model_of_the_others(levels):
    data = Snapshots(*record(levels, seed=0)[1:])
    with pytest.warns(bigdmd.BigDMDWarning) as caught:
        model, unweighted = bigdmd.fit(data, "auto"), bigdmd.fit(data, "auto", weights=1)
    assert "is far noisier than the best" in str(caught[0].message) and "weights" not in unweighted.report.chosen
    error = error_of_good_sensors(model, levels)
    assert error < 0.003 and 5 * error < error_of_good_sensors(unweighted, levels)


def test_the_noisy_sensor_is_named_and_the_choice_can_be_given_again():
    _, noisy, inputs = record([0.003, 0.5, 0.003], seed=0)
    data = Snapshots(dict(zip(["speed", "strain", "angle"], noisy, strict=True)), inputs)
    with pytest.warns(bigdmd.BigDMDWarning, match=r"strain is far noisier than the best: 4\d% of its"):
        model = bigdmd.fit(data, "auto", delays=0, refine=False)
    assert model.report.chosen["weights"] == [1, 0.001, 1]
    with warnings.catch_warnings(action="ignore"):
        again = bigdmd.fit(data, **model.report.chosen)
    assert again.report.validation_error == pytest.approx(model.report.validation_error, rel=0.03)


@pytest.mark.parametrize(
    "change",
    [
        lambda x, u: Snapshots(x * np.array([[1e5], [1e-3], [1]]) + 300, 1e4 * u),
        lambda x, u: Snapshots(x * (1 + 2j), u),
        lambda x, u: Snapshots(np.split(x[:, :-1], 6, axis=1), np.split(u, 6, axis=1)),
        lambda x, u: bigdmd.compress(Snapshots(x, u)),
    ],
)
def test_the_weights_do_not_depend_on_units_or_on_how_the_data_come(change):
    assert chosen_weights(change(*record([0.003, 0.003, 0.5], seed=0)[1:])) == [1, 1, 0.001]


def test_a_sensor_that_never_moves_is_not_taken_for_the_best():
    _, noisy, inputs = record([0.2, 0.2, 0.2], seed=0)
    assert chosen_weights(Snapshots(np.vstack([noisy, np.full(STEPS + 1, 7.0)]), inputs)) is None


@pytest.mark.parametrize(
    ("levels", "options"), [([0, 0, 0], {}), ([0, 0, 0.05], {}), ([0.1, 0.3, 0.5], {}), ([0, 0, 1], {"scale": True})]
)
def test_no_weights_are_chosen_for_like_sensors_slight_noise_or_a_given_scale(levels, options):
    assert chosen_weights(Snapshots(*record(levels, seed=0)[1:]), **options) is None


def test_a_gusty_signal_is_not_taken_for_a_noisy_sensor():
    _, noisy, inputs = record([0.003, 0.003, 0.003], seed=0)
    gusts = lfilter([1], [1, -0.9], np.random.default_rng(5).standard_normal(STEPS + 1))
    assert chosen_weights(Snapshots(np.vstack([noisy, gusts]), inputs)) is None


def test_a_fit_that_cannot_choose_weights_names_the_sensor_and_a_weight_that_helps():
    levels = [0.003] * 11 + [2]
    data = Snapshots(*record(levels, seed=0)[1:])
    with pytest.warns(bigdmd.BigDMDWarning) as caught:
        plain, weighted = bigdmd.fit(data), bigdmd.fit(data, weights=[1] * 11 + [0.001])
    (advice,) = (str(each.message) for each in caught if "noisier" in str(each.message))
    assert "states[11] is far noisier" in advice and "about 0.001 in `weights`" in advice
    assert 5 * error_of_good_sensors(weighted, levels) < error_of_good_sensors(plain, levels)


def test_states_that_overflow_still_get_their_own_error():
    with pytest.raises(bigdmd.BigDMDError, match="so large"):
        chosen_weights(Snapshots(1e170 * record([0, 0, 0.5], seed=0)[1]))
