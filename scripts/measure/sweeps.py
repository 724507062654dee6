"""Errors at parameter values that were never run, beside opinf's and PyDMD's. Every fit has one thread.

A sweep with a memory ceiling fits each library in a process of its own:
`python -m scripts.measure.sweeps SWEEP LIBRARY FOLDER`.
"""

import functools
import importlib.util
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import bigdmd
from bigdmd.runtime.memory import peak_resident
from scripts.measure import sweeps_cases, sweeps_unseen
from scripts.measure.processes import ROOT

PEERS = ("opinf", "ParametricDMD", "ParametricDMD, best kernel")
HEADER = ("Sweep", "Library", "Error", "Fit: wall s", "CPU s", "Peak MB", "Chose")


def sweep_makers(samples, folder):
    makers = {
        "viscous Burgers": sweeps_cases.viscous_burgers,
        "Carleman Burgers": functools.partial(sweeps_cases.carleman_burgers, folder),
        "heat": functools.partial(sweeps_cases.unsteady_heat, samples),
        "inviscid Burgers, rank 5": functools.partial(sweeps_cases.inviscid_burgers, 5),
        "inviscid Burgers, rank 10": functools.partial(sweeps_cases.inviscid_burgers, 10),
        "unseen: noisy oscillations": sweeps_unseen.noisy_string,
        "unseen: reaction-diffusion": sweeps_unseen.reaction_diffusion,
    }
    return {name: make for name, make in makers.items() if samples or name != "heat"}


def fit_bigdmd(fit, sweep):
    return fit(sweep.data, sweep.structure, sweep.rank, memory=sweep.memory, threads=1)


def own_predictors(model, sweep):
    """The model, which is given no start, and the projection of the true run on its basis."""
    # Where a model is fitted to each value, the columns need not be orthonormal.
    basis = scipy.linalg.orth(model.basis.compute().astype(float))

    def simulate(number, run):
        parameters = dict(zip(sweep.data.parameters, sweep.test_values[number], strict=True))
        return model.simulate(run.inputs, steps=run.states.shape[1] - 1, parameters=parameters).states.compute()

    def project(number, run):
        # A centred model's basis is about its mean.
        mean = 0 if model.mean is None else np.asarray(model.mean).reshape(-1, 1)
        return mean + basis @ (basis.T @ (run.states - mean))

    return simulate, project


def fitter(library):
    """With its imports done, so that they are not timed. The peers stay out of the process whose peak is bigdmd's."""
    if library == "bigdmd":
        return functools.partial(fit_bigdmd, bigdmd.fit)
    from scripts.measure import sweeps_peers

    if library == "opinf":
        return sweeps_peers.fit_opinf
    import ezyrb  # noqa: F401  (it loads PyTorch, which stays out of the peak of opinf too)
    import pydmd  # noqa: F401

    return functools.partial(sweeps_peers.fit_pydmd, search_kernel=library != "ParametricDMD")


def errors_of(predictors, sweep):
    """A summary for each predictor. The true runs are made once, and a run that blows up has an infinite error."""
    errors = np.full((len(predictors), len(sweep.test_values)), np.inf)
    for number, run in enumerate(sweep.tests()):
        for row, predict in zip(errors, predictors, strict=True):
            try:
                row[number] = sweep.error(predict(number, run), run.states)
            except bigdmd.DivergenceError:
                continue
    return [sweep.summary(np.where(np.isnan(row), np.inf, row)) for row in errors]


def measure(sweep, libraries):
    """The table's rows from "Library" on. A peak means something only in a process that has fitted nothing else."""
    rows, predictors = [], []
    for library in libraries:
        fit = fitter(library)
        with threadpool_limits(1):
            wall, cpu = time.perf_counter(), time.process_time()
            fitted = fit(sweep)
            cost = [f"{time.perf_counter() - wall:.1f}", f"{time.process_time() - cpu:.1f}"]
        cost.append(f"{peak_resident() / 1e6:.0f}" if sweep.memory else "–")
        if library == "bigdmd":
            predictors += own_predictors(fitted, sweep)
            rows.append([library, *cost, f"{fitted.structure}, rank {fitted.rank}, {fitted.delays} delays"])
            rows.append(["projection on its basis", "–", "–", "–", ""])
        else:
            predictors.append(fitted[0])
            rows.append([library, *cost, fitted[1]])
    return [[row[0], error, *row[1:]] for row, error in zip(rows, errors_of(predictors, sweep), strict=True)]


def measure_apart(name, library, folder):
    command = [sys.executable, "-m", __name__, name, library, folder.resolve()]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, cwd=ROOT, check=True).stdout)


def rows_for(name, sweep, libraries, folder):
    driven = sweep.data.inputs is not None
    able = [library for library in libraries if not (driven and library.startswith("ParametricDMD"))]
    if sweep.memory:
        rows = [row for library in able for row in measure_apart(name, library, folder)]
    else:
        rows = measure(sweep, able)
    if able != list(libraries):
        rows.append(["ParametricDMD", "does not apply: it has no inputs", "–", "–", "–", ""])
    return [["" if index else name, *row] for index, row in enumerate(rows)]


def show(options):
    from common import print_table  # it loads matplotlib, which would count toward a fit's peak

    if options.samples is None:
        print("The heat data need --samples. docs/accuracy.md names the files.")
    libraries = ("bigdmd",) if options.no_peers else ("bigdmd", *PEERS)
    if not (options.no_peers or importlib.util.find_spec("ezyrb")):  # it brings PyTorch, so it is not installed unasked
        print("ParametricDMD is left out. To have it: .venv-peers/bin/pip install ezyrb")
        libraries = libraries[:2]
    only, rows = options.only.lower(), []
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.data or Path(temporary)
        for name, make in sweep_makers(options.samples, folder).items():
            # The unseen sweeps run only when asked for, so that nobody tunes on them by habit.
            if only in name.lower() and name.startswith("unseen") == only.startswith("unseen"):
                print(f"Fitting {name} …", file=sys.stderr)
                rows += rows_for(name, make(), libraries, folder)
    print("Relative errors of the states. The times count each search. opinf is told the form and the true start.\n")
    print_table(HEADER, rows)


def main():
    warnings.simplefilter("ignore")
    name, library, folder = sys.argv[1:]
    print(json.dumps(measure(sweep_makers(None, Path(folder))[name](), [library])))


if __name__ == "__main__":
    main()
