"""Held-out errors are true: nothing is scored on what it was fitted to, and no lucky fold makes the headline."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bigdmd
from bigdmd import BigDMDWarning, Snapshots
from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.lifting import Lifter
from bigdmd.fitting.options import Options
from bigdmd.fitting.penalty import Penalty
from bigdmd.fitting.planning import Problem
from bigdmd.linalg.jobs.running import run_job
from bigdmd.selection.scoring.candidates import Candidate, Fitter, Spec
from bigdmd.selection.scoring.splitting import folds_for
from scripts.measure import chaos
from tests.reference import System, relative
from tests.selection.test_awkward_systems import said


def fold_prediction(states, inputs, fold, spec, probe):
    """What the model that is scored on a fold makes of a `probe`, in the user's variables; and that fold's columns."""
    problem = Problem(Snapshots(states, inputs), Options(structure="auto", center=False))

    def work(job):
        job.reserve_scratch(*problem.needs(job)[::-1])
        expansion = problem.stage.run(job)[0]
        coordinates, folds = Coordinates.of(expansion, False, job), folds_for(problem, expansion.record)[0]
        guided = spec._replace(guide=Penalty()) if spec.rank else spec
        model = Fitter(Lifter(problem, coordinates, job), folds).model(Candidate(guided, Penalty()), fold)
        form, basis = model.form, coordinates.frame(spec.size).vectors.load()
        past, drive = probe[0].T[None] @ basis, probe[1].T[None]
        z = past[:, -1] if form.delays is None else form.delays.start(past[:, -1], past[:, :-1], drive[:, :-1])
        w = np.concatenate([[1], drive[0, -1], z[0]])
        following = model.coefficients[0] @ w[form.factors].prod(axis=0)
        return basis @ form.newest(following), [piece.column + np.arange(1, 1 + piece.steps.stop - piece.steps.start)
                                                for piece in folds.scored(fold)[1]]  # fmt: skip

    return run_job(work, problem.record.states, {})


@settings(max_examples=16)
@given(
    st.integers(0, 3),
    st.sampled_from([(160,), (90, 70, 80, 60, 75)]),
    st.sampled_from(
        [
            Spec("quadratic-bilinear", 2, False),
            Spec("linear", 2, False, delays=6),
            Spec("linear", 2, False, feedthrough=True, delays=3),
            Spec("quadratic", 2, False, delays=2, recent=2),
            Spec("linear", 2, False, delays=4, rank=3),
        ]
    ),
)
def test_changing_a_fold_changes_no_model_that_is_scored_on_it(fold, lengths, spec):
    system = System("bilinear", 2, 1, 0)
    states, inputs, _ = system.trajectories(*lengths, noise=0.05)
    probe = (system.draw(2, 7), system.draw(1, 7))
    before, scored = fold_prediction(states, inputs, fold, spec, probe)
    whole = np.hstack(states)
    whole[:, np.concatenate(scored)] = system.draw(2, sum(map(len, scored)))
    changed = np.split(whole, np.cumsum([each.shape[1] for each in states])[:-1], axis=1)
    assert relative(fold_prediction(changed, inputs, fold, spec, probe)[0], before) < 1e-9
    assert relative(fold_prediction(changed, inputs, (fold + 2) % 4, spec, probe)[0], before) > 1e-3


OPTIONS = {"linear": {}, "quadratic-bilinear": {"center": True}, "bilinear": {"delays": 2}}


@functools.cache
def searched_forecast(structure, rows, channels, size, units, dt):
    (x, later), (u, later_inputs), _ = System("quadratic-bilinear", 3, 2, 0).trajectories(300, 60, noise=0.02)
    drive, ahead = (each[list(channels)] * np.reshape(units, (-1, 1)) for each in (u, later_inputs))
    model = bigdmd.fit(Snapshots(size * x[list(rows)], drive, dt=dt), structure, **OPTIONS[structure])
    history = Snapshots(size * later[list(rows), :6], ahead[:, :6], dt=dt)
    return model.forecast(history, inputs=ahead[:, 5:]).states.compute()[np.argsort(rows)] / size


@pytest.mark.slow
@settings(max_examples=10)
@given(
    st.sampled_from(list(OPTIONS)),
    st.permutations(range(3)),
    st.permutations(range(2)),
    st.sampled_from([3e-5, 7e4]),
    st.sampled_from([(1e3, 1e3), (1e-4, 1e2), (1, 1e-3)]),
    st.sampled_from([1e-3, 60.0]),
)
def test_a_search_predicts_the_same_in_any_order_and_units(kind, rows, channels, size, input_units, dt):
    found = searched_forecast(kind, tuple(rows), tuple(channels), size, input_units, dt)
    assert relative(found, searched_forecast(kind, (0, 1, 2), (0, 1), 1, 1, 1)) < 1e-7


@functools.cache
def run_of_auto(rows, units):
    (x,), (u,), _ = System("linear", 3, 1, 0).trajectories(150, noise=0.02)
    units = np.reshape(units, (-1, 1))
    model = bigdmd.fit(Snapshots((units * x)[list(rows)], u), "auto", refine=False)
    return model.simulate(u).states.compute()[np.argsort(rows)] / units


@pytest.mark.slow
@settings(max_examples=3)
@given(st.permutations(range(3)), st.lists(st.floats(1e-3, 1e3), min_size=3, max_size=3))
def test_auto_predicts_the_same_whatever_the_unit_of_each_variable(rows, units):
    assert relative(run_of_auto(tuple(rows), tuple(units)), run_of_auto((0, 1, 2), 1)) < 1e-6


def test_a_fixed_ridge_that_is_refined_on_white_noise_has_an_error_of_about_one():
    noise = np.random.default_rng(0).standard_normal((30, 60))
    report = bigdmd.fit(Snapshots(noise), ridge=1e-3, refine=True).report
    assert min(report.refinement["before"], report.refinement["after"], report.validation_error) > 0.9


def test_two_lucky_folds_do_not_make_the_headline():
    x, t = np.linspace(0, 1, 200)[:, None], np.arange(187)
    pulse = np.exp(-(((x - 0.1 - 0.004 * t) / 0.05) ** 2))
    with pytest.warns(BigDMDWarning):
        model = bigdmd.fit(Snapshots(pulse[:, :150]))
    fresh = model.score(Snapshots(pulse[:, 149:]))
    assert model.report.validation_error > fresh / 2 and model.report.horizon_errors["model"][-1] > fresh / 2
    assert model.report.horizon_errors["steps"][-1] == 149 // 4


def test_with_delays_stable_reports_the_model_that_it_returns():
    growing = 1.02 ** np.arange(200) * np.cos(0.3 * np.arange(200))
    free, stable = (bigdmd.fit(Snapshots(growing), delays=1, ridge=0, stable=each) for each in (False, True))
    assert free.report.one_step_error < 1e-10 < 1e-3 < stable.report.one_step_error


def test_with_delays_the_bilinear_weight_holds_the_products_of_input_and_state():
    states, inputs, _ = System("bilinear", 2, 1, 0).trajectories(300, noise=1e-4)
    data = Snapshots(states, inputs)
    for structure in ("bilinear", "quadratic-bilinear"):
        loose, firm = (bigdmd.fit(data, structure, delays=2, ridge=1e-4, bilinear_weight=each) for each in (1, 1e6))
        assert firm.report.one_step_error > 2 * loose.report.one_step_error


def test_a_fold_that_is_worse_than_guessing_is_named_at_a_short_horizon_too():
    states = chaos.lorenz(4000)
    assert "unlike the rest" not in said(bigdmd.fit(Snapshots(states), "quadratic", center=True))
    states[:, 1000:2000] = states[:, 1000:2000][:, ::-1]
    model = bigdmd.fit(Snapshots(states), "quadratic", center=True, horizon=30)
    assert model.report.validation_errors[1] > 1 and "Part 2 of 4 of the data is unlike the rest" in said(model)
