"""What noise does to eigenvalues, coefficients and predictions."""

import numpy as np
from common import print_table
from compare_with_peers import Case, Run, error, fit_opinf
from pydmd import BOPDMD, HankelDMD

import bigdmd
from scripts.measure import equations

SEEDS = range(20)
EQUATIONS = [
    (name, system, level, seeds)
    for name, system in (("Lotka-Volterra", equations.lotka_volterra), ("Lorenz-63", equations.lorenz))
    for level, seeds in ((0, SEEDS[:1]), (0.01, SEEDS[:10]))
]
BURGERS_MODELS = (("bilinear", 20), ("quadratic-bilinear", 12))


def noisy_oscillations():
    """Each name, the snapshots for a seed, dt, and the continuous eigenvalues."""
    yield "one pair, 2 × 200, noise 0.05", lambda seed: equations.oscillation(0.05, seed), 0.05, [-0.02 + 2j]
    yield "the same, noise 0.01", lambda seed: equations.oscillation(0.01, seed), 0.05, [-0.02 + 2j]
    values, t, x = np.array([-0.1 + 2.3j, 0.05 + 3.7j]), 0.05 * np.arange(200), np.linspace(0, 1, 40)[:, None]
    field = sum((np.exp(3j * (1 + index) * x) * np.exp(value * t)).real for index, value in enumerate(values))
    yield "two pairs, 40 × 200, 30% noise", lambda seed: equations.noisy(field, 0.3, seed), 0.05, values
    yield "the same, 5% noise", lambda seed: equations.noisy(field, 0.05, seed), 0.05, values
    yield "two pairs, one signal, 10% noise", lambda seed: equations.noisy(field[:1], 0.1, seed), 0.05, values


def delays_for(states, rank):
    return 40 * (len(states) < rank)


def refined_rates(states, dt, rank):
    model = bigdmd.fit(bigdmd.Snapshots(states, dt=dt), rank=rank, delays=delays_for(states, rank), refine=True)
    return np.log(model.eigs) / dt


def worst_distance(true, found):
    return np.abs(np.subtract.outer(true, found)).min(axis=1).max()


def oscillations(_):
    """All get the true rank, and those that take delays 40 of them where they need or gain by them."""
    rows = []
    for name, make, dt, values in noisy_oscillations():
        rank, errors = 2 * len(values), []
        for seed in SEEDS:
            states = make(seed)
            delays = delays_for(states, rank)
            stacked = np.vstack([states[:, lag : states.shape[1] - delays + lag] for lag in range(delays + 1)])
            optimised = BOPDMD(svd_rank=rank).fit(stacked, dt * np.arange(stacked.shape[1]))
            hankel = HankelDMD(svd_rank=rank, d=41).fit(states)
            found = (refined_rates(states, dt, rank), optimised.eigs, np.log(hankel.eigs.astype(complex)) / dt)
            errors.append([worst_distance(values, each) for each in found])
        rows.append((name, *(f"{each:.3g}" for each in np.sqrt(np.mean(np.square(errors), axis=0)))))
    print_table(("RMS error of the eigenvalues, 20 seeds", "bigdmd, refined", "BOPDMD", "HankelDMD"), rows)


def equation_errors(system, level, seeds):
    """For each seed, that of all the coefficients in norm, and of the worst."""
    states, dt, operators = system()
    data = (bigdmd.Snapshots(equations.noisy(states, level, seed), dt=dt) for seed in seeds)
    models = (bigdmd.fit(each, "quadratic", continuous=True) for each in data)
    return np.array([equations.coefficient_errors(each.operators(original=True), operators) for each in models])


def coefficients(_):
    rows = []
    for name, system, level, seeds in EQUATIONS:
        errors = equation_errors(system, level, seeds)
        cells = (" / ".join(dict.fromkeys(f"{pick(each):.1e}" for pick in (np.median, np.max))) for each in errors.T)
        rows.append((name, f"{level:.0%}", *cells))
    print_table(("System", "Noise", "All coefficients, in norm: median / worst seed", "The worst true one"), rows)


def noisy_burgers():
    """Each level of noise, the paper's Carleman data with it, and the two clean tests by name."""
    runs = {}
    for signal, steps in (("training", 10_000), ("u1", 15_000), ("u2", 15_000)):
        data = bigdmd.systems.burgers(signal=signal, steps=steps)
        runs[signal] = Run(data.states.compute(), data.inputs.compute())
    states, inputs = runs.pop("training")
    for level in (0.001, 0.01):
        noise = level * states.std() * np.random.default_rng(0).standard_normal(states.shape)
        yield level, Run(states + noise, inputs), runs


def velocities_by(model):
    return lambda run: model.simulate(run.inputs, run.states[:, 0]).states[:40].compute()


def mean_velocity_error(predict, run):
    return error(predict, [run], lambda states: states[:40].mean(axis=0))


def burgers(_):
    rows = []
    for level, training, tests in noisy_burgers():
        compression = bigdmd.compress(bigdmd.Snapshots(*training))
        for structure, rank in BURGERS_MODELS:
            models = [bigdmd.fit(compression, structure, rank, refine=refine) for refine in (False, True)]
            predictors = [*map(velocities_by, models), fit_opinf(Case("", structure, rank, [training], {}))]
            cells = (
                " / ".join(f"{mean_velocity_error(each, run):.2g}" for run in tests.values()) for each in predictors
            )
            kept = "yes" if models[1].report.refinement["kept"] else "no"
            rows.append((f"{level:.1%}", f"{structure}, {rank}", *cells, kept))
    print_table(("Noise", "Structure, r", "bigdmd: u₁ / u₂", "With refine", "opinf", "Refinement kept"), rows)
