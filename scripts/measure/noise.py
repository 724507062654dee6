"""What noise does to eigenvalues, coefficients and predictions."""

import numpy as np
from common import print_table
from compare_with_peers import Case, Run, error, fit_opinf
from pydmd import BOPDMD, HankelDMD

import bigdmd
from scripts.measure import equations

SEEDS = range(20)


def _noisy_oscillations():
    """Each name, the snapshots for a seed, dt, and the continuous eigenvalues."""
    yield "one pair, 2 × 200, noise 0.05", lambda seed: equations.oscillation(0.05, seed), 0.05, [-0.02 + 2j]
    yield "the same, noise 0.01", lambda seed: equations.oscillation(0.01, seed), 0.05, [-0.02 + 2j]
    values, t, x = np.array([-0.1 + 2.3j, 0.05 + 3.7j]), 0.05 * np.arange(200), np.linspace(0, 1, 40)[:, None]
    field = sum((np.exp(3j * (1 + index) * x) * np.exp(value * t)).real for index, value in enumerate(values))
    yield "two pairs, 40 × 200, 30% noise", lambda seed: equations.noisy(field, 0.3, seed), 0.05, values
    yield "the same, 5% noise", lambda seed: equations.noisy(field, 0.05, seed), 0.05, values
    yield "two pairs, one signal, 10% noise", lambda seed: equations.noisy(field[:1], 0.1, seed), 0.05, values


def oscillations(_):
    """All get the true rank, and those that take delays 40 of them where they need or gain by them."""
    rows = []
    for name, make, dt, values in _noisy_oscillations():
        rank, errors = 2 * len(values), []
        for seed in SEEDS:
            states = make(seed)
            delays = 40 * (len(states) < rank)
            model = bigdmd.fit(bigdmd.Snapshots(states, dt=dt), rank=rank, delays=delays, refine=True)
            stacked = np.vstack([states[:, lag : states.shape[1] - delays + lag] for lag in range(delays + 1)])
            optimised = BOPDMD(svd_rank=rank).fit(stacked, dt * np.arange(stacked.shape[1]))
            hankel = HankelDMD(svd_rank=rank, d=41).fit(states)
            found = (np.log(model.eigs) / dt, optimised.eigs, np.log(hankel.eigs.astype(complex)) / dt)
            errors.append([np.abs(np.subtract.outer(values, each)).min(axis=1).max() for each in found])
        rows.append((name, *(f"{each:.3g}" for each in np.sqrt(np.mean(np.square(errors), axis=0)))))
    print_table(("RMS error of the eigenvalues, 20 seeds", "bigdmd, refined", "BOPDMD", "HankelDMD"), rows)


def coefficients(_):
    rows = []
    for name, system in (("Lotka-Volterra", equations.lotka_volterra), ("Lorenz-63", equations.lorenz)):
        states, dt, operators = system()
        for level, seeds in ((0, SEEDS[:1]), (0.01, SEEDS[:10])):
            data = (bigdmd.Snapshots(equations.noisy(states, level, seed), dt=dt) for seed in seeds)
            models = (bigdmd.fit(each, "quadratic", continuous=True) for each in data)
            errors = np.array(
                [equations.coefficient_errors(each.operators(original=True), operators) for each in models]
            )
            cells = (
                " / ".join(dict.fromkeys(f"{pick(column):.1e}" for pick in (np.median, np.max))) for column in errors.T
            )
            rows.append((name, f"{level:.0%}", *cells))
    print_table(("System", "Noise", "All coefficients, in norm: median / worst seed", "The worst true one"), rows)


def burgers(_):
    """The paper's Carleman data and its two tests, by the mean velocity."""
    runs = {}
    for signal, steps in (("training", 10_000), ("u1", 15_000), ("u2", 15_000)):
        data = bigdmd.systems.burgers(signal=signal, steps=steps)
        runs[signal] = Run(data.states.compute(), data.inputs.compute())
    (states, inputs), rows = runs.pop("training"), []
    for level in (0.001, 0.01):
        training = Run(states + level * states.std() * np.random.default_rng(0).standard_normal(states.shape), inputs)
        compression = bigdmd.compress(bigdmd.Snapshots(*training))
        for structure, rank in (("bilinear", 20), ("quadratic-bilinear", 12)):
            models = [bigdmd.fit(compression, structure, rank, refine=refine) for refine in (False, True)]
            predictors = [
                lambda run, model=model: model.simulate(run.inputs, run.states[:, 0]).states[:40].compute()
                for model in models
            ]
            predictors.append(fit_opinf(Case("", structure, rank, [training], {})))
            cells = (
                " / ".join(
                    f"{error(each, [run], lambda states: states[:40].mean(axis=0)):.2g}" for run in runs.values()
                )
                for each in predictors
            )
            rows.append(
                (f"{level:.1%}", f"{structure}, {rank}", *cells, "yes" if models[1].report.refinement["kept"] else "no")
            )
    print_table(("Noise", "Structure, r", "bigdmd: u₁ / u₂", "With refine", "opinf", "Refinement kept"), rows)
