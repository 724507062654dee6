"""Prediction on unseen data by bigdmd, opinf and PyDMD, with the same splits and ranks. No search sees the test data.

opinf runs its own search: a grid of ridges, with a second one for the quadratic term, then its refinement.
PyDMD is linear and has no ridge, so it gets the cut of Ω whose model simulates the training data best.
"""

import itertools
import os
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import opinf
import scipy.io
from common import parser_for, print_table
from pydmd import DMD, DMDc

import bigdmd

OPERATORS = {"linear": "AB", "bilinear": "ABN", "quadratic": "ABH", "quadratic-bilinear": "ABNH"}


class Run(NamedTuple):
    states: np.ndarray
    inputs: np.ndarray | None


class Case(NamedTuple):
    """`tests` gives runs by name. Each is judged by `observe` of its states, and the errors of a name are averaged."""

    name: str
    structure: str
    rank: int
    training: list[Run]
    tests: dict[str, list[Run]]
    observe: object = np.asarray


def burgers_cases():
    for carleman, name, rank in ((False, "Burgers ODE", 20), (True, "Carleman Burgers", 40)):
        runs = {}
        for signal, steps in (("training", 10_000), ("u1", 15_000), ("u2", 15_000)):
            data = bigdmd.systems.burgers(carleman=carleman, signal=signal, steps=steps)
            runs[signal] = [Run(data.states.compute(), data.inputs.compute())]
        training = runs.pop("training")
        for structure in ("bilinear", "quadratic-bilinear")[not carleman :]:
            yield Case(name, structure, rank, training, runs, lambda states: states[:40].mean(axis=0))


def public_cases(folder):
    with h5py.File(folder / "data_driven_heat.h5") as file:
        heat = file["snapshots"][:]
    ends = heat[[0, 199], :-1]
    yield Case("heat", "linear", 13, [Run(heat[:, :314], ends[:, :313])], {"all 627": [Run(heat, ends)]})
    wake = np.loadtxt(folder / "vonKarman_a.dat")[:, 1:].T
    yield Case("cylinder wake", "quadratic", 9, [Run(wake[:, :2400], None)], {"last 600": [Run(wake[:, 2400:], None)]})
    arm = scipy.io.loadmat(folder / "arm-3link.mat", simplify_cells=True)
    training, held = ([Run(run["x"].T, run["u"].T[:, :-1]) for run in arm[key]] for key in ("train", "val"))
    for structure in ("linear", "bilinear"):
        yield Case("robot arm", structure, 6, training, {"5 runs": held})


def fit_bigdmd(case):
    states, inputs = map(list, zip(*case.training, strict=True))
    model = bigdmd.fit(bigdmd.Snapshots(states, None if inputs[0] is None else inputs), case.structure, case.rank)
    return lambda run: model.simulate(run.inputs, run.states[:, 0], run.states.shape[1] - 1).states.compute()


def fit_opinf(case):
    states, inputs = map(list, zip(*case.training, strict=True))
    driven = inputs[0] is not None
    letters = OPERATORS[case.structure].replace("B", "B" * driven)
    model = opinf.models.DiscreteModel(letters, solver=opinf.lstsq.TikhonovSolver())
    rom = opinf.ROM(model, basis=opinf.basis.PODBasis(num_vectors=case.rank))
    ridges = np.linalg.norm(np.hstack(states)) * np.logspace(-11, -1, 11)
    grid = [[ridge] for ridge in ridges]
    if "H" in letters:
        grid = [[ridge, ridge * factor] for ridge, factor in itertools.product(ridges, (1, 1e2, 1e4))]

    def regulariser(values):
        each = [np.ravel(values)[-1 if letter == "H" else 0] for letter in letters]
        return opinf.lstsq.TikhonovSolver.get_operator_regularizer(
            model.operators, each, case.rank, len(inputs[0]) if driven else 0
        )

    padded = [np.pad(each, ((0, 0), (0, 1)), "edge") for each in inputs] if driven else None
    rom.fit_regselect_discrete(np.array(grid), states, padded, regularizer_factory=regulariser)
    return lambda run: rom.predict(run.states[:, 0], run.states.shape[1], run.inputs)


def fit_pydmd(case):
    def predictor(basis, transition, drive):
        def predict(run):
            history = [basis.conj().T @ run.states[:, 0]]
            for k in range(run.states.shape[1] - 1):
                history.append(transition @ history[-1] + (0 if drive is None else drive @ run.inputs[:, k]))
            return (basis @ np.array(history).T).real

        return predict

    if case.training[0].inputs is None:
        dmd = DMD(svd_rank=case.rank).fit(case.training[0].states)
        basis = np.linalg.svd(case.training[0].states[:, :-1], full_matrices=False)[0][:, : case.rank]
        return predictor(basis, dmd.operator.as_numpy_array, None)
    best = (np.inf, None)
    # DMDc takes one trajectory, so each is tried in turn.
    for run, cut in itertools.product(case.training, np.unique(np.rint(case.rank * np.array([1, 1.25, 1.5, 2])))):
        dmd = DMDc(svd_rank=case.rank, svd_rank_omega=int(cut))
        dmd.fit(*run)
        predict = predictor(dmd.basis, dmd.operator.as_numpy_array, dmd.basis.conj().T @ dmd.B)
        best = min(best, (error(predict, case.training, np.asarray), predict), key=lambda pair: pair[0])
    return best[1]


def error(predict, runs, observe):
    try:
        pairs = [(observe(predict(run)), observe(run.states)) for run in runs]
    except bigdmd.DivergenceError:
        return np.inf
    errors = [
        np.linalg.norm(found - true) / np.linalg.norm(true) if found.shape == true.shape else np.inf
        for found, true in pairs
    ]
    return float(np.nan_to_num(np.mean(errors), nan=np.inf, posinf=np.inf))


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--samples", type=Path, default=os.environ.get("BIGDMD_SAMPLE_DATA"), help="the public files")
    samples = parser.parse_args().samples
    if samples is None:
        print("Without --samples, only the Burgers cases run. docs/accuracy.md names the public files.")
    warnings.simplefilter("ignore")
    rows = []
    for case in itertools.chain(burgers_cases(), public_cases(samples) if samples else ()):
        print(f"Fitting {case.name}, {case.structure} …", file=sys.stderr)
        predictors, seconds = [], []
        for fit in (fit_bigdmd, fit_opinf, fit_pydmd):
            started = time.perf_counter()
            predictors.append(fit(case))
            seconds.append(f"{time.perf_counter() - started:.1f}")
        for test, runs in case.tests.items():
            errors = [error(predict, runs, case.observe) for predict in predictors]
            cells = ["diverges" if each > 1e3 else f"{each:.2g}" for each in errors]
            cells = [f"**{cell}**" if each == min(errors) else cell for cell, each in zip(cells, errors, strict=True)]
            rows.append((case.name, f"{case.structure}, {case.rank}", test, *cells, " / ".join(seconds)))
    print_table(("Data", "Structure, r", "Test", "bigdmd", "opinf", "PyDMD", "Seconds to fit"), rows)


if __name__ == "__main__":
    main()
