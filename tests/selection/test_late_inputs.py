"""A fit names an input that was logged later than it acted, and the remedy that it gives is right."""

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.signal import lfilter

import bigdmd
from bigdmd import Snapshots
from tests.reference import System, same_set
from tests.selection.test_awkward_systems import said

AHEAD = "ahead of"
SYSTEM = System("linear", 4, 2, 0)


def logged_late(lags, system=SYSTEM, lengths=(600,)):
    """Runs with 1% noise, in which each input is logged so many samples after it acted."""
    states, inputs, _ = system.trajectories(*lengths)
    late = [np.array([np.roll(row, lag) for row, lag in zip(each, lags, strict=True)]) for each in inputs]
    return [each + 0.01 * each.std() * system.draw(*each.shape) for each in states], late


@pytest.mark.parametrize("options", [{}, {"ridge": 0}, {"center": True, "delays": 2}, {"structure": "bilinear"}])
@pytest.mark.parametrize(
    ("lags", "words"), [((2, 2), "2 samples ahead of u0, u1,"), ((0, 7), "7 samples ahead of u1,")]
)
def test_the_input_and_its_lag_are_named(lags, words, options):
    warnings = said(bigdmd.fit(Snapshots(*logged_late(lags)), **options))
    assert words in warnings and f"move those values {max(lags)} samples earlier" in warnings


def test_several_complex_runs_are_pooled():
    data = logged_late((3, 0), System("linear", 4, 2, 0, complex_=True), (150, 3, 200))
    assert "3 samples ahead of u0," in said(bigdmd.fit(Snapshots(*data)))


@pytest.mark.parametrize("longest", [110, 120])
def test_one_run_among_scraps_does_not_make_a_lag_by_chance(longest):
    data = System("linear", 4, 2, 0).trajectories(longest, *[8] * 90, noise=0.3)
    assert AHEAD not in said(bigdmd.fit(Snapshots(*data), ridge=0))


def test_one_sample_is_mended_by_feedthrough():
    data = Snapshots(*logged_late((1, 1)))
    assert "give feedthrough=True" in said(bigdmd.fit(data))
    mended = bigdmd.fit(data, feedthrough=True)
    assert AHEAD not in said(mended) and same_set(mended.eigs, np.linalg.eigvals(SYSTEM.operators["A"])) < 0.01
    assert AHEAD not in said(bigdmd.fit(data, feedthrough=False))


def test_feedthrough_does_not_hide_a_longer_lag():
    assert "4 samples ahead of u0, u1," in said(bigdmd.fit(Snapshots(*logged_late((4, 4))), feedthrough=True))


@pytest.mark.parametrize("lags", [(0, 0), (-3, 0), (-40, -40)])
def test_an_input_that_is_on_time_or_early_is_not_named(lags):
    assert AHEAD not in said(bigdmd.fit(Snapshots(*logged_late(lags))))


def test_resampling_neither_makes_a_lag_nor_hides_one():
    random = np.random.default_rng(0)
    force = random.standard_normal(1500)
    response = lfilter([0, 0.3], [1, -0.8], force) + 0.01 * random.standard_normal(1500)
    stamps = np.cumsum(1 + 0.3 * random.random(1500))
    assert AHEAD not in said(bigdmd.fit(Snapshots(response[None], force[None], times=stamps)))
    assert AHEAD in said(bigdmd.fit(Snapshots(response[None], np.roll(force, 3)[None], times=stamps)))


def test_tones_are_not_late_though_their_later_values_show_a_hidden_state():
    force = np.sin(0.3 * np.arange(800)) + np.sin(0.71 * np.arange(800))
    position = np.tanh(lfilter([0, 0.1], [1, -1.7, 0.9], force))
    assert AHEAD not in said(bigdmd.fit(Snapshots(position[None], force[None])))


def test_the_heat_exchanger_is_told_of_its_feedthrough(samples):
    _, flow, temperature = np.loadtxt(samples / "measured" / "exchanger.dat", encoding="utf-8").T
    data = Snapshots(temperature[None], flow[None])
    without, with_it = (bigdmd.fit(data, center=True, delays=4, feedthrough=each) for each in (None, True))
    assert "give feedthrough=True" in said(without) and AHEAD not in said(with_it)
    assert with_it.report.one_step_error < 0.7 * without.report.one_step_error


def test_the_robot_arm_is_told_of_it_though_its_inputs_seem_to_be_feedback(samples):
    arm = loadmat(samples / "arm-3link.mat", simplify_cells=True)
    training, fresh = (
        Snapshots([run["x"].T for run in arm[key]], [run["u"].T for run in arm[key]]) for key in ("train", "val")
    )
    without, with_it = bigdmd.fit(training), bigdmd.fit(training, feedthrough=True)
    assert "give feedthrough=True" in said(without) and "follows the state" in said(without)
    assert AHEAD not in said(with_it) and with_it.score(fresh) < without.score(fresh) / 10
