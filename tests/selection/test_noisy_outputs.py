import functools
import warnings

import numpy as np
import pytest

import bigdmd
from bigdmd import Snapshots, systems
from bigdmd.cli.main import main
from tests.reference import System, relative

burgers = functools.cache(functools.partial(systems.burgers, carleman=False, points=12, steps=3000))


def with_outputs(change):
    clean = burgers()
    return Snapshots(clean.states, clean.inputs, change(clean.outputs.compute()), dt=clean.dt)


def noisy_burgers(level):
    """Clean states, whose output has this share of noise."""
    return with_outputs(lambda y: y + level * y.std() * np.random.default_rng(0).standard_normal(y.shape))


def drifting():
    return with_outputs(lambda y: y + 1e-3 * y.std() * np.random.default_rng(0).standard_normal(y.shape).cumsum(axis=1))


def lagging():
    return with_outputs(lambda y: np.pad(y, ((0, 0), (20, 0)))[:, :-20])


@pytest.mark.parametrize("level", [0.001, 0.1])
def test_noise_on_an_output_does_not_spoil_the_model_of_the_states(level):
    model = bigdmd.fit(noisy_burgers(level), "quadratic-bilinear")
    score = model.score(burgers(signal="u1"))
    assert score.states < 0.003 and score.outputs < 0.03 and "output_ridge" in model.report.chosen


@pytest.mark.parametrize("fault", [drifting, lagging])
def test_nor_does_an_output_that_drifts_or_lags(fault):
    with warnings.catch_warnings(action="ignore"):
        model = bigdmd.fit(fault(), "quadratic-bilinear")
    assert model.score(burgers(signal="u1")).states < 0.003 and model.report.chosen["output_ridge"] > model.report.ridge


@pytest.mark.parametrize("make", [functools.partial(noisy_burgers, 0.01), drifting])
def test_the_report_makes_the_same_operators_again(make):
    with warnings.catch_warnings(action="ignore"):
        model = bigdmd.fit(make(), "quadratic-bilinear", 8)
    names = ("ridge", "prior", "quadratic_weight", "bilinear_weight", "input_weight", "input_scales")
    settings = {name: getattr(model.report, name) for name in names}
    again = bigdmd.fit(make(), "quadratic-bilinear", 8, **settings, **model.report.chosen)
    assert relative(again.C, model.C) < 1e-6 and relative(again.A, model.A) < 1e-6


def test_a_pinned_fit_is_as_told_and_warns_that_it_amplifies_the_noise():
    data = noisy_burgers(0.01)
    with pytest.warns(bigdmd.BigDMDWarning, match="y is far noisier than the states.*output_ridge='auto'"):
        plain = bigdmd.fit(data, "quadratic-bilinear", lift_tol=1e-10)
    denoised = bigdmd.fit(data, "quadratic-bilinear", lift_tol=1e-10, output_ridge="auto")
    assert np.array_equal(denoised.A, plain.A) and np.linalg.norm(plain.C) > 100 * np.linalg.norm(denoised.C)
    assert denoised.score(burgers()).outputs < 0.002


def test_each_output_gets_the_ridge_for_its_own_noise():
    clean, noisy = burgers(), noisy_burgers(0.1)
    both = Snapshots(clean.states, clean.inputs, np.vstack([clean.outputs.compute(), noisy.outputs.compute()]))
    alone = bigdmd.fit(clean, "quadratic-bilinear", ridge=1e-8)
    together = bigdmd.fit(both, "quadratic-bilinear", alone.rank, ridge=1e-8, output_ridge="auto")
    assert relative(together.C[:1], alone.C) < 1e-6 and np.linalg.norm(together.C[1]) < 10 * np.linalg.norm(alone.C)


def test_well_determined_outputs_stay_as_least_squares_has_them():
    (states,), (inputs,), (outputs,) = System("linear").trajectories(300)
    data = Snapshots(states, inputs, outputs + 0.01 * np.random.default_rng(0).standard_normal(outputs.shape))
    plain, denoised = (bigdmd.fit(data, ridge=0, output_ridge=choice) for choice in (None, "auto"))
    assert np.array_equal(plain.C, denoised.C)


def test_refinement_does_not_fit_the_outputs_to_their_noise():
    model = bigdmd.fit(noisy_burgers(0.01), "quadratic-bilinear", refine=True)
    assert model.report.refinement["kept"] and model.score(burgers(signal="u1")).outputs < 0.02


@pytest.mark.parametrize("value", ["yes", -1.0, np.nan])
def test_a_bad_output_ridge_is_refused(value):
    with pytest.raises(bigdmd.BigDMDError, match="output_ridge"):
        bigdmd.fit(burgers(), output_ridge=value)


def test_the_command_has_the_flag(tmp_path):
    noisy_burgers(0.01).to_zarr(tmp_path / "run.zarr")
    arguments = ["--structure", "quadratic-bilinear", "--lift-tol", "1e-10", "--output-ridge", "auto"]
    assert not main(["fit", str(tmp_path / "run.zarr"), *arguments, "-o", str(tmp_path / "model.zarr")])
    assert bigdmd.load_model(tmp_path / "model.zarr").score(burgers(signal="u1")).outputs < 1


@pytest.mark.parametrize("options", [{"ridge": 0}, {}])
def test_an_output_whose_square_overflows_is_refused(options):
    with pytest.raises(bigdmd.BigDMDError, match="outputs are so large"):
        bigdmd.fit(with_outputs(lambda y: np.where(y == y.max(), 1e300, y)), **options)
