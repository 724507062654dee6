"""Frequencies that the data determine, their standard errors and residuals, and runs from chosen modes."""

import numpy as np
import pytest

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots
from scripts.measure import chaos, tones, turbulence
from tests.reference import relative


def table_of(model):
    return model.mode_table().to_xarray().drop_vars("states")


@pytest.fixture(scope="module")
def flow():
    return turbulence.snapshots(700, points=48, solver_points=48).reshape(700, -1).T


@pytest.mark.parametrize(("frequency", "share", "noise"), [(0.6, 0.05, 0), (1.2, 0.02, 0.01), (3, 0.02, 0)])
@pytest.mark.slow
def test_a_tone_in_a_flow_keeps_its_frequency_and_stands_out(flow, frequency, share, noise):
    model = tones.fitted(chaos.with_noise(tones.with_tone(flow, frequency, share), noise))
    table = table_of(model)
    tone = table.isel(mode=int(np.abs(table["frequency"].values - frequency).argmin()))
    assert float(tone["frequency"]) == pytest.approx(frequency, rel=0.005)
    assert 2.5 * tone["residual"] < table["residual"].median() and model.report.excitation["linear"] > 0.99


@pytest.mark.parametrize("options", [{}, {"ridge": 0}])
def test_fine_sampling_does_not_make_a_mode_real(field, options):
    fine, coarse = (bigdmd.fit(Snapshots(field[:, ::step]), rank=10, center=True, **options) for step in (1, 4))
    assert table_of(fine)["residual"].min() > 0.4
    assert np.median(table_of(fine)["residual"]) == pytest.approx(np.median(table_of(coarse)["residual"]), rel=0.3)


def test_noise_does_not_make_a_finely_sampled_mode_false():
    states = tones.waves([0.01j], 30, 3000, 0.01)(0)
    assert table_of(bigdmd.fit(Snapshots(states), rank=2))["residual"].max() < 0.02


@pytest.mark.parametrize(
    ("make", "exponent"),
    [
        (tones.waves([tones.STEADY], 20, 200, 0.02), tones.STEADY),
        (tones.waves([tones.DECAYING], 20, 200, 0.02), tones.DECAYING),
        (tones.gusty(tones.DECAYING, 1000), tones.DECAYING),
    ],
    ids=["steady", "decaying", "gusty"],
)
@pytest.mark.slow
def test_two_standard_errors_hold_the_truth_and_are_not_too_wide(make, exponent):
    held, over_true_error, _ = tones.standard_errors(make, exponent, {"rank": 2}, range(20))
    assert held.min() >= 17 and np.all((over_true_error > 0.6) & (over_true_error < 2))


@pytest.mark.slow
def test_a_nonlinear_model_has_errors_from_its_folds():
    states = chaos.with_noise(chaos.lotka_volterra(1500), 0.001)
    table = table_of(bigdmd.fit(Snapshots(states, dt=0.05), "quadratic", continuous=True))
    missed = np.abs(table["growth_rate"].values - [1.1, -0.4])
    assert np.all((missed < 3 * table["growth_rate_error"].values) & (table["growth_rate_error"].values < 0.01))


def test_errors_are_known_only_from_held_out_data_and_for_the_fitted_operator(blended, field, tmp_path):
    pinned = bigdmd.fit(Snapshots(field), rank=4, ridge=0)
    assert table_of(pinned)["frequency_error"].isnull().all() and "not known" in repr(pinned.mode_table())
    blended.save(tmp_path / "model.zarr")
    model = bigdmd.load_model(tmp_path / "model.zarr")
    assert table_of(model).equals(table_of(blended)) and "±" in repr(model.mode_table())
    converted = table_of(model.to_continuous("exact"))
    assert sorted(converted["growth_rate_error"].values) == pytest.approx(
        sorted(table_of(model)["growth_rate_error"].values)
    )
    model.A *= 0.9
    assert table_of(model)["growth_rate_error"].isnull().all()


@pytest.mark.parametrize("options", [{}, {"center": True}, {"continuous": True}, {"delays": 1, "rank": 4}])
def test_a_run_from_one_pair_of_modes_is_that_wave(options):
    x, k = np.linspace(0, 1, 30)[:, None], np.arange(120)
    slow, fast = np.exp(-0.01 * k) * np.sin(5 * x - 0.1 * k), 0.5 * np.cos(11 * x + 0.4 * k)
    offset = 2 * x**2 * bool(options.get("center"))
    model = bigdmd.fit(Snapshots(slow + fast + offset, dt=0.5), **{"rank": 4, **options})
    index = int(np.abs(model.frequencies - 0.4 / np.pi).argmin())
    run = model.reconstruct([index])
    assert run.states.dtype == float and run.times == pytest.approx(0.5 * k)
    assert relative(np.diff(run.states), np.diff(fast)) < 1e-4
    assert relative(model.reconstruct(np.ones(4, bool)).states, slow + fast + offset) < 1e-4


def test_a_complex_mode_stands_alone():
    x, k = np.arange(6)[:, None], np.arange(50)
    up, down = np.exp(1j * x + 0.3j * k), np.exp(2j * x - 0.3j * k)
    model = bigdmd.fit(Snapshots(up + down), rank=2)
    assert relative(model.reconstruct(int(model.frequencies.argmax())).states, up) < 1e-8


def test_modes_leave_out_inputs_and_say_so(model):
    with pytest.warns(BigDMDWarning, match="leaves out what inputs and products did"):
        run = model.reconstruct([0])
    assert run.inputs is None and run.outputs.shape == (len(model.output_names), 200) and run.to_xarray()


@pytest.mark.parametrize("modes", [[], [4], [0.5], "0", [[0]], [True], None])
def test_bad_modes_are_refused(model, modes):
    with pytest.raises(BigDMDError, match="indices into eigs, from 0 to 3"):
        model.reconstruct(modes)
