"""A searched nonlinear model cannot blow up, says when it was held, and keeps its hold wherever it goes."""

import warnings

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bigdmd
from bigdmd import BigDMDWarning, DivergenceError, Snapshots
from scripts.measure import chaos
from scripts.measure.equations import lotka_volterra, noisy
from tests import reference
from tests.reference import System, equal, relative
from tests.selection.test_delays import measured


def driven(**options):
    states, inputs, outputs = System("quadratic-bilinear", 3).trajectories(300, noise=0.02)
    return bigdmd.fit(Snapshots(states, inputs, outputs), "quadratic-bilinear", 3, **options)


@pytest.fixture(scope="module")
def models():
    spring, census = Snapshots(*measured(cubic=0.01)), Snapshots(noisy(lotka_volterra()[0], 0.01))
    return {
        "discrete": driven(),
        "pinned": driven(ridge=0, bounded=True),
        "stacked": bigdmd.fit(spring, "cubic", delays=3, center=True),
        "narrowed": bigdmd.fit(spring, "cubic", 3, delays=4, center=True),
        "continuous": bigdmd.fit(census, "quadratic", continuous=True, refine=False),
    }


def test_only_a_searched_nonlinear_model_is_bounded_unasked(models, data):
    assert all(model.bounded for model in models.values())
    assert not any(each.bounded for each in (driven(bounded=False), driven(ridge=0), bigdmd.fit(data)))


@settings(max_examples=20)
@given(
    st.sampled_from(["discrete", "pinned", "stacked", "narrowed", "continuous"]), st.integers(0, 12), st.integers(0, 3)
)
def test_any_start_is_forgotten_and_no_input_makes_a_run_grow(models, name, start_decades, input_decades):
    model, random = models[name], np.random.default_rng(0)
    rows, count = model.basis.shape[0], len(model.input_names)
    inputs = 10**input_decades * random.uniform(-1, 1, (count, 100)) if count else None
    past = 10.0**start_decades * random.standard_normal((rows, model.delays + 1))
    start = Snapshots(past, inputs[:, : model.delays + 1]) if model.delays else past[:, 0]
    sizes = np.linalg.norm(model.simulate(inputs if inputs is None else np.tile(inputs, 4), start, 400).reduced, axis=0)
    hold = model._hold
    reach = max(1, hold.longest_axis, 10**input_decades) ** 3
    assert sizes[100:].max() < 1e3 * reach


def test_a_held_step_is_the_polynomial_of_the_state_drawn_back(models, tmp_path):
    model, inputs = models["discrete"], 30 * np.random.default_rng(0).standard_normal((2, 300))
    with pytest.warns(BigDMDWarning, match=r"was held near the training data at \d+ of its 300 steps"):
        run = model.simulate(inputs)
    model.export(tmp_path / "model.npz")
    saved, z = np.load(tmp_path / "model.npz"), run.reduced[:, 0]
    for step, u in enumerate(inputs.T):
        distance = np.linalg.norm(saved["hold_whitening"] @ (z - saved["hold_centre"]))
        held = saved["hold_centre"] + (z - saved["hold_centre"]) / max(1, distance)
        z = reference.step(reference.operators_of(model), held, u)
        assert run.held[step] == (distance > 1) and relative(run.reduced[:, step + 1], z) < 1e-8
        z = run.reduced[:, step + 1]
    assert 0 < run.held.sum() < 300 and "bounded" in str(saved["equations"])


def test_inside_its_region_the_hold_changes_nothing(models):
    inputs = 0.4 * np.random.default_rng(1).standard_normal((2, 200))
    run = models["discrete"].simulate(inputs)
    assert not run.held.any() and equal(run.reduced, driven(bounded=False).simulate(inputs).reduced)


def test_saving_and_exports_keep_the_hold_or_say_that_they_cannot(models, tmp_path):
    model, inputs = models["discrete"], 30 * np.random.default_rng(0).standard_normal((2, 20))
    run = model.simulate(inputs)
    model.save(tmp_path / "model.zarr")
    assert run.held.any() and equal(bigdmd.load_model(tmp_path / "model.zarr").simulate(inputs).reduced, run.reduced)
    response = control.input_output_response(model.to_control(), run.times[:-1], inputs, run.reduced[:, 0])
    assert relative(response.outputs, run.outputs) < 1e-8 and model.to_continuous().bounded
    with pytest.warns(BigDMDWarning, match="cannot keep this model's hold"):
        model.to_opinf()


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_system_that_grows_is_followed(noise):
    t = np.arange(300)
    x = 1.02**t * np.array([np.cos(0.3 * t), np.sin(0.3 * t)])
    with pytest.warns(BigDMDWarning, match="itself grows"):
        model = bigdmd.fit(
            Snapshots(x[:, :200] + noise * np.random.default_rng(0).standard_normal((2, 200))), "quadratic"
        )
    run = model.simulate(steps=299)
    assert not run.held.any() and relative(run.states, x) < 0.05


@pytest.mark.slow
def test_chaos_keeps_its_variance_in_long_runs_from_far_away():
    x = chaos.kuramoto_sivashinsky(3000, finest=3.5, substeps=12)
    model = bigdmd.fit(Snapshots(x), "quadratic", 18, center=True)
    for run in model.simulate_batch([None] * 2, [x[:, -1], 100 * x[:, 500]], steps=20_000):
        variance = np.linalg.norm(
            model.basis.compute() @ np.cov(run.reduced[:, 1000:]) @ model.basis.compute().T, "nuc"
        )
        assert variance == pytest.approx(x.var(axis=1).sum(), rel=0.2)


def test_the_advice_after_a_blow_up_suits_the_fit():
    large, growing = np.full((2, 400), 1e3), Snapshots(1.5 ** np.arange(20.0))
    for model, inputs, wanted, unwanted in (
        (driven(ridge=0), large, "bounded=True.*Leaving out", "stable"),
        (driven(bounded=False), large, "bounded=True", "Leaving out"),
        (bigdmd.fit(growing), None, "grows 1.5 times in a step.*stable=True", "bounded"),
    ):
        with pytest.raises(DivergenceError, match=wanted) as caught:
            model.simulate(inputs, steps=400)
        assert unwanted not in str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "stride", "warning"), [(10, 1, None), (10, 2, "each step is amplified by"), (8, 2, "not for statistics")]
)
def test_coarse_samples_keep_their_variance_or_the_fit_says_that_they_do_not(size, stride, warning):
    """With 8 states, runs of an amplified model either settle on an orbit or stay at the hold's edge."""
    x = chaos.lorenz_96(3000 * stride, size=size, dt=0.05)[:, ::stride]
    model = bigdmd.fit(Snapshots(x), "quadratic", size, center=True)
    share = model.simulate(steps=20_000).reduced[:, 5000:].var(axis=1).sum() / x.var(axis=1).sum()
    said = [each for each in model.report.warnings if "of the data's variance" in each]
    assert len(said) == bool(warning) and all(warning in each for each in said)
    assert (abs(share - 1) < 0.2) == (size == 10)
    is_amplified = warning == "each step is amplified by"
    assert (model.report.amplification > 1) == is_amplified == ("amplification" in str(model.report))


@pytest.mark.slow
def test_the_reported_settings_and_amplification_give_the_operators_again(tmp_path):
    data = Snapshots(chaos.lorenz_96(6000, dt=0.05)[:, ::2])
    bigdmd.fit(data, "quadratic", 10, center=True).save(tmp_path / "model.zarr")
    model = bigdmd.load_model(tmp_path / "model.zarr")
    settings = {name: getattr(model.report, name) for name in ("ridge", "prior", "quadratic_weight", "input_weight")}
    again = bigdmd.fit(data, "quadratic", 10, center=True, input_scales=model.report.input_scales, **settings)
    assert model.report.amplification > 1
    np.testing.assert_allclose(model.A, model.report.amplification * again.A, atol=1e-8)


@pytest.mark.slow
def test_a_model_that_must_be_stable_is_not_amplified():
    x = chaos.lorenz_96(3000, dt=0.05)[:, ::2]
    report = bigdmd.fit(Snapshots(x), "quadratic", 10, center=True, stable=True).report
    assert report.spectral_radius <= 1 and any("not for statistics" in each for each in report.warnings)


def delayed_chaos(states, steps):
    with warnings.catch_warnings(action="ignore"):
        return bigdmd.fit(Snapshots(states[:, :steps]), "quadratic", center=True, delays=3)


def test_the_hold_leaves_room_for_new_data_of_the_same_kind():
    """This polynomial blows up from the edge of any wider region. In the smallest, the error would be 0.03."""
    states = chaos.lorenz_96(6000)
    model = delayed_chaos(states, 3000)
    assert model.bounded and model.score(Snapshots(states[:, 3000:]), horizon=10) < 1e-3


@pytest.mark.parametrize(
    "make", [lambda: chaos.roessler(6000), lambda: chaos.lorenz_96(40_000)[:, ::10]], ids=["too tight", "too wide"]
)
def test_long_runs_are_not_trapped_at_the_edge_of_the_hold(make):
    states = make()
    with warnings.catch_warnings(action="ignore"):
        run = delayed_chaos(states, 2000).forecast(Snapshots(states[:, 1980:2000]), 50_000)
    assert run.states.compute().var(axis=1).sum() == pytest.approx(states.var(axis=1).sum(), rel=0.2)
