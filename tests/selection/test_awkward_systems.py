"""Systems and records on which a search could go wrong in silence."""

import numpy as np
import pytest
import scipy.signal

import bigdmd
from bigdmd import BigDMDWarning, Snapshots
from scripts.measure.equations import lotka_volterra, noisy, oscillation
from tests.reference import relative, same_set
from tests.selection.test_delays import forecast_error, measured
from tests.selection.test_remedies import CLOSED_LOOP, GAIN, A, B


def said(model):
    return " ".join(model.report.warnings)


@pytest.mark.parametrize(
    "options",
    [
        {"structure": "auto"},
        {"structure": "bilinear", "center": True},
        {"structure": "bilinear", "center": True, "ridge": 0},
        {"structure": "quadratic-bilinear", "center": True, "scale": True, "refine": True},
    ],
)
def test_a_known_input_matrix_stays_as_given_beside_products_about_a_mean(options):
    known, product = np.array([[0.5], [0.1]]), np.array([[0.1, -0.1], [0.05, 0.1]])
    u, x = 1 + 0.5 * np.random.default_rng(0).standard_normal((1, 300)), np.zeros((2, 301))
    for k in range(300):
        x[:, k + 1] = ([[0.6, 0.1], [-0.1, 0.5]] + u[0, k] * product) @ x[:, k] + known @ u[:, k]
    found = bigdmd.fit(Snapshots(x, u), B=known, **options).operators(original=True)
    assert relative(found["B"], known) < 1e-10 and relative(found["N"], product) < 1e-6
    noisy_fit = bigdmd.fit(Snapshots(noisy(x, 0.02), u), B=known, **{"delays": 0, **options})
    assert relative(noisy_fit.operators(original=True)["B"], known) < 1e-10


def test_an_unstable_plant_under_feedback_keeps_its_poles():
    random, x, u = np.random.default_rng(0), np.zeros((2, 1001)), np.zeros((1, 1000))
    for k in range(1000):
        u[:, k] = random.standard_normal() - GAIN @ x[:, k]
        x[:, k + 1] = A @ x[:, k] + B @ u[:, k]
    data = Snapshots(x + 1e-3 * random.standard_normal(x.shape), u)
    model = bigdmd.fit(data)
    assert same_set(model.eigs, bigdmd.fit(data, ridge=0).eigs) < 2e-3 and same_set(model.eigs, [1.05, 0.98]) < 5e-3
    assert len(model.report.warnings) == 1 and "The plant is unstable" in said(model)


@pytest.mark.parametrize("delays", [0, 2])
def test_an_unstable_plant_is_named_when_no_bounded_model_comes_near_it(delays):
    random, x, u = np.random.default_rng(0), np.zeros((2, 2001)), np.zeros((1, 2000))
    for k in range(2000):
        place, speed = x[:, k]
        u[:, k] = 3 * random.standard_normal() - 12 * place - 4 * speed
        x[:, k + 1] = x[:, k] + 0.05 * np.array([speed, 4 * place + place**2 - 0.2 * speed + u[0, k]])
    logged = x + 3e-3 * x.std(axis=1, keepdims=True) * np.random.default_rng(2).standard_normal(x.shape)
    model = bigdmd.fit(Snapshots(logged, u), "quadratic", center=True, delays=delays)
    assert "The plant is unstable" in said(model) and "do not support" not in said(model)
    assert model.score(Snapshots(x, u), horizon=10) < 2e-3


@pytest.mark.parametrize("options", [{"ridge": 0}, {"ridge": 1e-4}, {"lift_tol": 1e-10}, {"lift_rank": 2}])
def test_pure_feedback_is_named_with_a_fixed_ridge_or_cut(options):
    assert "follows the state" in said(bigdmd.fit(Snapshots(CLOSED_LOOP, -GAIN @ CLOSED_LOOP), **options))


@pytest.mark.slow
def test_auto_gives_a_continuous_model_even_without_refinement():
    for states in (lotka_volterra()[0], oscillation(0.01)):
        assert bigdmd.fit(Snapshots(states), "auto", continuous=True, refine=False).continuous


@pytest.mark.parametrize("rows", [16, 17, 400])
def test_small_rows_are_kept_beside_any_number_of_large_ones(rows):
    t, mixing = 0.1 * np.arange(400), np.random.default_rng(0).standard_normal((rows - 2, 2))
    x = np.vstack([1e5 * mixing @ [np.sin(t), np.cos(t)], np.sin(2.3 * t), np.cos(2.3 * t)])
    model = bigdmd.fit(Snapshots(x), "auto")
    assert relative(model.simulate(steps=399).states[-2:], x[-2:]) < 1e-4
    plain = bigdmd.fit(Snapshots(x), rank=2)
    assert "scale=True" in said(plain)


def with_dead_time(samples, steps):
    random = np.random.default_rng(0)
    u = random.standard_normal(steps)
    y = scipy.signal.lfilter([0] * samples + [0.3], [1, -0.8], u)
    return noisy(y[None], 0.01), u[None]


def test_a_long_dead_time_is_found():
    y, u = with_dead_time(70, 3000)
    model = bigdmd.fit(Snapshots(y[:, :2400], u[:, :2400]), delays="auto")
    assert model.delays >= 69 and forecast_error(model, y[:, 2400:], u[:, 2400:], known=200) < 0.03


def test_a_cycle_longer_than_the_usual_delays_is_remembered():
    random, day = np.random.default_rng(0), 96
    sun = np.maximum(np.sin(2 * np.pi * np.arange(60 * day) / day), 0)
    power = (sun * (1 + scipy.signal.lfilter([0.2], [1, -0.7], random.standard_normal(len(sun)))))[None]
    model = bigdmd.fit(Snapshots(power[:, : 45 * day]), delays="auto", center=True)
    later = slice(45 * day, None)
    noise = relative(sun[later], power[0, later])
    assert model.delays >= day and model.score(Snapshots(power[:, later]), horizon=day // 2) < 1.25 * noise


def test_a_scrap_before_long_runs_does_not_stand_for_its_fold():
    random = np.random.default_rng(0)
    runs = [scipy.signal.lfilter([1], [1, -0.99], random.standard_normal((2, steps))) for steps in (3, 30_000)]
    model = bigdmd.fit(Snapshots(runs))
    assert model.report.horizon_errors["steps"][-1] == 5000 and model.report.useful_steps > 20


def test_a_limit_on_the_delays_that_binds_is_named():
    assert "limit of 49 delays" in said(bigdmd.fit(Snapshots(*with_dead_time(70, 400)), delays="auto"))


@pytest.mark.parametrize("delays", ["auto", 4])
def test_a_scrap_of_a_run_is_left_out(delays):
    runs = [measured(steps, seed) for seed, steps in enumerate((300, 300, 3))]
    model = bigdmd.fit(Snapshots(*map(list, zip(*runs, strict=True))), delays=delays, center=True)
    assert forecast_error(model, *measured(200, 5)) < 1e-6
    assert ("Trajectory 2 is left out" in said(model)) == (model.delays > 1)


@pytest.mark.parametrize("horizon", [None, 5])
@pytest.mark.parametrize("options", [{}, {"feedthrough": True}, {"fill": True}])
def test_a_score_leaves_out_the_scrap_as_the_fit_does(options, horizon):
    def snapshots(runs):
        return Snapshots(*map(list, zip(*runs, strict=True)))

    first, scrap, last = (measured(steps, seed, cubic=0.1) for seed, steps in enumerate((200, 3, 150)))
    if "fill" in options:
        last[0][0, 70] = np.nan
    model = bigdmd.fit(snapshots([first, scrap, last]), delays=4, center=True, **options)
    with pytest.warns(BigDMDWarning, match="Trajectory 1 is left out"):
        score = model.score(snapshots([first, scrap, last]), horizon)
    assert score == pytest.approx(model.score(snapshots([first, last]), horizon), rel=1e-2 if options else 1e-9)


def test_a_score_leaves_out_a_value_of_a_sweep_that_has_only_a_scrap():
    cubics, lengths = np.linspace(0, 0.1, 5), (100, 100, 3, 100, 100)
    runs = [measured(steps, cubic=cubic) for steps, cubic in zip(lengths, cubics, strict=True)]

    def sweep(chosen):
        return Snapshots(*([runs[at][part] for at in chosen] for part in (0, 1)), parameters={"c": cubics[chosen]})

    model = bigdmd.fit(sweep([0, 1, 2, 3, 4]), delays=4, center=True)
    with pytest.warns(BigDMDWarning, match="Trajectory 2 is left out"):
        assert model.score(sweep([0, 1, 2, 3, 4])) == model.score(sweep([0, 1, 3, 4]))


def free_decays(seed, radius, product, noise):
    """Four runs that come to rest within the first fifth of their length."""
    random, runs = np.random.default_rng(seed), np.zeros((4, 2, 301))
    turn = radius * np.array([[np.cos(0.7), -np.sin(0.7)], [np.sin(0.7), np.cos(0.7)]])
    runs[..., 0] = random.standard_normal((4, 2))
    for k in range(300):
        runs[..., k + 1] = runs[..., k] @ turn + product * runs[..., k] * runs[:, ::-1, k]
    return list(runs + noise * random.standard_normal(runs.shape))


@pytest.mark.parametrize(("radius", "product", "noise", "bound"), [(0.8, 0.05, 0, 1e-9), (0.9, 0, 1e-3, 0.03)])
def test_auto_is_judged_on_the_motion_of_a_free_decay(radius, product, noise, bound):
    model = bigdmd.fit(Snapshots(free_decays(0, radius, product, noise)), "auto")
    assert model.score(Snapshots(free_decays(1, radius, product, noise))) < bound
    assert model.report.validation_error < 2 * bound


def test_one_sensor_shows_modes_that_die_within_a_few_samples():
    poles, random = 0.65 * np.exp([0.3j, 0.9j, 1.7j]), np.random.default_rng(0)
    runs = [((random.standard_normal((3, 2)) @ [1, 1j]) @ poles[:, None] ** np.arange(200)).real for _ in range(4)]
    model = bigdmd.fit(Snapshots([run[None] for run in runs[:3]]), delays="auto")
    assert model.score(Snapshots(runs[3][None])) < 1e-9


@pytest.mark.parametrize("lengths", [(11, 150, 11), (60, 60, 2, 60, 60)])
def test_a_sweep_of_very_unequal_runs_tries_only_what_its_folds_allow(lengths):
    gains = np.linspace(1, 2, len(lengths))
    runs = [measured(steps, seed) for seed, steps in enumerate(lengths)]
    inputs = [u[:, :-1] / gain for (_, u), gain in zip(runs, gains, strict=True)]
    model = bigdmd.fit(Snapshots([y for y, _ in runs], inputs, parameters={"gain": gains}), delays="auto")
    assert model.delays > 0 and model.report.validation_error < 0.1


def test_noise_is_recognised_in_few_snapshots():
    random, t = np.random.default_rng(0), np.arange(500)
    waves = np.array([each(rate * t) for rate in (0.05, 0.13, 0.31) for each in (np.sin, np.cos)])
    clean = random.standard_normal((2000, 6)) @ waves
    with pytest.warns(BigDMDWarning, match="Past the first 8 directions the states hold only noise"):
        model = bigdmd.fit(Snapshots(noisy(clean, 0.01)), "cubic", 6)
    assert model.score(Snapshots(clean)) < 0.01


def waves_of_like_size(rows, steps):
    """A run of a random orthogonal map, whose singular values are as flat as those of noise."""
    random = np.random.default_rng(0)
    step, states = np.linalg.qr(random.normal(size=(rows, rows)))[0], [random.normal(size=rows)]
    for _ in range(steps):
        states.append(step @ states[-1])
    return np.transpose(states)


def test_many_waves_of_like_size_are_not_taken_for_noise():
    states = waves_of_like_size(200, 900)
    model = bigdmd.fit(Snapshots(states[:, :700]))
    assert not said(model) and model.score(Snapshots(states[:, 700:])) < 1e-6


def test_a_rank_above_the_first_grid_is_found():
    states = waves_of_like_size(20, 200)
    model = bigdmd.fit(Snapshots(states[:, :150]), "cubic")
    assert model.rank == 20 and model.score(Snapshots(states[:, 150:])) < 1e-4


def test_the_highest_rank_of_a_search_is_named_when_it_binds():
    states = waves_of_like_size(270, 900)
    training, unseen = Snapshots(states[:, :800]), Snapshots(states[:, 800:])
    assert "limit of rank 256" in said(bigdmd.fit(training))
    model = bigdmd.fit(training, rank=270)
    assert not said(model) and model.score(unseen) < 1e-6


@pytest.mark.parametrize("sizes", [1, np.logspace(0, 1, 16)[:, None]])
def test_chaotic_maps_are_not_taken_for_noise(sizes):
    states = [np.random.default_rng(0).random(16)]
    for _ in range(1500):
        states.append(3.99 * states[-1] * (1 - states[-1]))
    states = sizes * np.transpose(states)
    model = bigdmd.fit(Snapshots(states[:, :1200]), "quadratic")
    assert "only noise" not in said(model) and model.score(Snapshots(states[:, 1200:]), horizon=1) < 1e-8


def test_auto_finds_a_map_that_no_linear_model_predicts():
    states = [0.3]
    for _ in range(600):
        states.append(3.99 * states[-1] * (1 - states[-1]))
    states = np.array([states])
    model = bigdmd.fit(Snapshots(states[:, :500]), "auto")
    assert model.structure == "quadratic" and model.score(Snapshots(states[:, 500:]), horizon=1) < 1e-8


@pytest.mark.parametrize("given", [{"ridge": 1e-8}, {"lift_tol": 1e-9}, {"lift_rank": 5}])
@pytest.mark.parametrize(
    "options", [{"structure": "auto"}, {"delays": "auto", "center": True}, {"delays": 1, "center": True}]
)
def test_a_fixed_ridge_or_cut_goes_with_delays_and_auto(given, options):
    model = bigdmd.fit(Snapshots(*measured(300)), **options, **given)
    assert forecast_error(model, *measured(200, 5)) < 1e-5 and model.report.ridge == given.get("ridge", 0)


@pytest.mark.parametrize("options", [{}, {"continuous": True, "refine": False}, {"delays": 1}])
def test_lost_variance_suggests_an_equation_only_where_that_can_be_asked_for(options):
    driven = scipy.signal.lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal((2, 400)))
    message = said(bigdmd.fit(Snapshots(driven), rank=2, bounded=True, **options))
    assert "not for statistics" in message and ("continuous=True" in message) == (not options)


def test_a_differential_equation_can_be_kept_stable():
    t = 0.2 * np.arange(100)
    data = Snapshots(np.exp(0.02 * t) * np.array([np.cos(t), np.sin(t)]), dt=0.2)
    free, stable = (bigdmd.fit(data, continuous=True, stable=each) for each in (False, True))
    assert free.growth_rates == pytest.approx([0.02] * 2) and stable.continuous and stable.growth_rates.max() < 0
    assert abs(stable.frequencies) == pytest.approx([1 / (2 * np.pi)] * 2, rel=0.02)


@pytest.mark.parametrize(
    "options", [{"delays": 2}, {"delays": 2, "ridge": 0}, pytest.param({"structure": "auto"}, marks=pytest.mark.slow)]
)
def test_feedthrough_can_be_asked_for_or_ruled_out(options):
    data, later = Snapshots(*measured(300, direct=0.3)), measured(200, 5, direct=0.3)
    with_it, without = (bigdmd.fit(data, center=True, feedthrough=each, **options) for each in (True, False))
    assert with_it.feedthrough and forecast_error(with_it, *later) < 1e-6 and "at once" not in said(with_it)
    assert not without.feedthrough and forecast_error(without, *later) > 1e-3


def test_feedthrough_without_delays():
    u = np.random.default_rng(0).standard_normal(200)
    y = scipy.signal.lfilter([0.5], [1, -0.8], u)
    model = bigdmd.fit(Snapshots(y, u), feedthrough=True)
    assert relative(model.simulate(u, steps=199).states, y[None]) < 1e-8 and model.score(Snapshots(y, u)) < 1e-8
