import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bigdmd.model import compiled
from bigdmd.model.delays import Delays
from bigdmd.model.dynamics import Dynamics
from bigdmd.model.form import Form
from bigdmd.model.hold import Hold
from bigdmd.model.stepping import RungeKutta, Stepper, may_compile, new_history
from bigdmd.model.terms import Sizes, factors_of, terms_of, to_operators
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB
from bigdmd.selection.scoring.rollout import reduced_states
from tests import reference
from tests.reference import STRUCTURES, relative


@given(
    st.sampled_from([*STRUCTURES, "cubic"]),
    st.sampled_from([1, 3, 8, 9, 48, 51]),
    st.integers(0, 2),
    st.booleans(),
    st.booleans(),
)
def test_both_loops_follow_the_equations(structure, rank, outputs, constant, compile_):
    rank = min(rank, 9) if structure == "cubic" else rank
    random, sizes = np.random.default_rng(rank), Sizes(2, rank)
    terms = terms_of(structure, 2, constant=constant)
    factors = factors_of(terms, sizes)
    coefficients = random.standard_normal((3, rank + outputs, factors.shape[1])) / (2 * factors.shape[1] ** 0.5)
    start, inputs = 0.3 * random.standard_normal((2, 2, rank)), 0.3 * random.standard_normal((2, 6, 2))
    history = new_history(start, inputs, outputs, np.dtype(float))
    stepper = Stepper(coefficients, factors, sizes, compile_=compile_)
    for steps in (slice(0, 3), slice(2, 7)):
        stepper.advance(history[:, :, steps], np.array([2, 0]))
    for place, model in enumerate((2, 0)):
        for run in range(2):
            operators = to_operators(coefficients[model], terms, sizes)
            states, measured = reference.run(operators, start[place, run], inputs[run].T)
            assert relative(history[place, run, :, 3 : 3 + rank].T, states) < 1e-13
            assert not outputs or relative(history[place, run, 1:, 3 + rank :].T, measured) < 1e-13


@given(
    st.sampled_from([*STRUCTURES, "cubic"]),
    st.sampled_from([1, 3, 9, 51]),
    st.integers(0, 2),
    st.integers(1, 3),
    st.booleans(),
    st.booleans(),
)
def test_both_loops_integrate_the_equations(structure, rank, outputs, substeps, uneven, compile_):
    rank = min(rank, 9) if structure == "cubic" else rank
    random, sizes, terms = np.random.default_rng(rank), Sizes(2, rank), terms_of(structure, 2, constant=True)
    factors = factors_of(terms, sizes)
    coefficients = random.standard_normal((2, rank + outputs, factors.shape[1])) / (2 * factors.shape[1] ** 0.5)
    coefficients[:, rank - 1] = np.eye(factors.shape[1])[0]  # as in x' = v, which is no copy
    start, inputs = 0.3 * random.standard_normal((1, 2, rank)), 0.3 * random.standard_normal((2, 3, 2))
    durations = random.uniform(0.5, 1.5, (2, 3)) if uneven else np.ones((2, 3))
    history = new_history(start, inputs, outputs, np.dtype(float))
    stepper = RungeKutta(coefficients, factors, sizes, 0.4, substeps, compile_=compile_)
    stepper.durations = durations if uneven else None
    stepper.advance(history, np.array([1]))
    operators = to_operators(coefficients[1], terms, sizes)

    def rate(z, u):
        return reference.run(operators, z, u[:, None])[0][:, 1]

    for run, z in enumerate(start[0]):
        for step, u in enumerate(inputs[run]):
            found, h = history[0, run, step + 1, 3:], 0.4 * durations[run, step] / substeps
            assert not outputs or np.allclose(
                found[rank:], reference.run(operators, z, u[:, None])[1][:, 0], 1e-12, 1e-14
            )
            for _ in range(substeps):
                first = rate(z, u)
                second = rate(z + h / 2 * first, u)
                third = rate(z + h / 2 * second, u)
                z = z + h / 6 * (first + 2 * second + 2 * third + rate(z + h * third, u))
            assert relative(found[:rank], z) < 1e-13


@given(st.sampled_from([1, 3, 8, 11]), st.integers(0, 2), st.sampled_from([None, 0.3]), st.sampled_from([0.3, 3, 1e6]))
def test_both_loops_hold_the_states_alike(rank, free_rows, dt, size):
    random, sizes = np.random.default_rng(rank), Sizes(2, rank + free_rows)
    factors = factors_of(terms_of("quadratic-bilinear", 2, constant=True), sizes)
    coefficients = random.standard_normal((2, sizes.states + 1, factors.shape[1])) / factors.shape[1] ** 0.5
    coefficients[:, sizes.states - 1] = np.eye(factors.shape[1])[0]  # a copy, as of a delay
    rows = np.sort(random.permutation(sizes.states)[:rank])
    hold = Hold(rows, 0.1 * random.standard_normal(rank), random.standard_normal((rank, rank)) / rank)
    start, inputs = size * random.standard_normal((2, 3, sizes.states)), random.standard_normal((3, 4, 2))
    if free_rows:  # which nothing would keep finite
        start = np.clip(start, -3, 3)

    def run(**options):
        history = new_history(start, inputs, 1, np.dtype(float))
        kind, more = (Stepper, ()) if dt is None else (RungeKutta, (dt, 2))
        kind(coefficients, factors, sizes, *more, **options).advance(history)
        return history

    assert relative(run(compile_=True, hold=hold), run(compile_=False, hold=hold)) < 1e-10
    if size < 1:  # a hold that is never met changes nothing
        assert np.array_equal(run(compile_=True, hold=hold.widened(1e30))[:, :, :2], run(compile_=True)[:, :, :2])


def test_a_long_run_is_the_same_without_the_compiler(model, monkeypatch):
    inputs, calls, advance = 0.3 * np.sin(np.arange(20_000).reshape(2, -1)), [], compiled.CompiledLoop.advance
    monkeypatch.setattr(compiled.CompiledLoop, "advance", lambda *arguments: calls.append(1) or advance(*arguments))
    fast, count = model.simulate(inputs).outputs, len(calls)
    monkeypatch.setattr(compiled, "is_available", lambda: False)
    assert relative(model.simulate(inputs).outputs, fast) < 1e-13 and len(calls) == count > 0


@pytest.mark.parametrize(("hide", "loaded"), [(False, "False True"), (True, "False False")])
@pytest.mark.slow
def test_the_compiler_loads_only_if_it_pays_and_may_be_absent(hide, loaded):
    program = f"""
import sys, numpy, bigdmd
if {hide}: sys.modules["llvmlite"] = None
model = bigdmd.fit(bigdmd.Snapshots(0.999 ** numpy.arange(9)), ridge=0)
for steps in (100, 5000):
    assert abs(abs(model.simulate(steps=steps).reduced[0, -1]) / 0.999**steps - 1) < 1e-9
    print("llvmlite.binding" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.split() == loaded.split(), done.stderr


def test_the_compiler_stays_out_of_a_tight_ceiling(monkeypatch):
    held = 200 * MB
    monkeypatch.setattr("bigdmd.runtime.job.resident", lambda: held)  # the true figure falls when a job frees memory
    monkeypatch.setattr(compiled, "is_loaded", lambda: False)
    assert not may_compile(10**6, Job(held + compiled.LOADED_BYTES // 2, local=True))
    job = Job(held + 4 * compiled.LOADED_BYTES, local=True)
    room = job.room
    assert may_compile(10**6, job) and job.room == room - compiled.LOADED_BYTES


@pytest.mark.parametrize("structure", [*STRUCTURES, "cubic"])
@pytest.mark.parametrize("has_delays", [False, True])
def test_the_linear_part_under_steady_inputs_is_the_slope_of_a_step(structure, has_delays):
    random, form = np.random.default_rng(0), Form(structure, True, Sizes(2, 3))
    if has_delays:
        form = Form.with_delays(Delays(1, 2, np.zeros(2), np.ones(2), 4), structure, True, False)
    rank, inputs, nudge = form.sizes.states, np.array([3.0, -2.0]), 1e-5
    model = Dynamics(form, random.standard_normal((1, rank, form.factors.shape[1])))
    above, below = (
        reduced_states(model.stepper(), sign * nudge * np.eye(rank), np.tile(inputs, (rank, 1, 1)))[:, 0]
        for sign in (1, -1)
    )
    assert np.allclose(model.linear_part_under(inputs), (above - below).T / (2 * nudge), atol=1e-6)
