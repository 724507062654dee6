"""Forecasts of chaotic and noisy data by a fit that is given no rank and no regularisation.

The search's rules were settled on the first three cases. The others were run only afterwards.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import bigdmd
from scripts.measure import chaos, fields


class Case(NamedTuple):
    """`make(folder)` gives clean states. The first `training` of them are fitted, with `noise` added."""

    name: str
    make: Callable
    training: int
    structure: str
    horizons: tuple[int, ...]
    noise: float = 0.0


def flow(folder):
    fields.prepare("flow", folder)
    return bigdmd.open_snapshots(folder / "flow.zarr").states.compute()


CASES = (
    Case("Lorenz-63", lambda _: chaos.lorenz(9000), 6000, "quadratic", (1, 20, 100)),
    Case("Lorenz-63, 2% noise", lambda _: chaos.lorenz(9000), 6000, "quadratic", (1, 20, 100), 0.02),
    Case("the flow", flow, 1600, "linear", (1, 5, 10)),
    Case("Rössler", lambda _: chaos.roessler(9000), 6000, "quadratic", (1, 20, 100)),
    Case("Rössler, 5% noise", lambda _: chaos.roessler(9000), 6000, "quadratic", (1, 20, 100), 0.05),
    Case("Lorenz-96, 10 states", lambda _: chaos.lorenz_96(9000), 6000, "quadratic", (1, 20, 100)),
    Case("Kuramoto-Sivashinsky", lambda _: chaos.kuramoto_sivashinsky(6000), 4000, "quadratic", (1, 20, 100)),
    Case("Kuramoto-Sivashinsky", lambda _: chaos.kuramoto_sivashinsky(6000), 4000, "linear", (1, 20, 100)),
    Case("masses under random forces", lambda _: chaos.gusty_chain(9000), 6000, "linear", (1, 20, 100)),
)


def listed(errors):
    return "; ".join(f"{error:.2g}" for error in errors)


def training_data(case, clean):
    training = clean[:, : case.training]
    return bigdmd.Snapshots(chaos.with_noise(training, case.noise) if case.noise else training)


def unseen_fluctuation(case, clean):
    return clean[:, case.training :] - clean[:, : case.training].mean(axis=1, keepdims=True, dtype=float)


def errors_of(model, case, clean):
    """At each horizon, as a share of the unseen data's fluctuation about the training mean."""
    unseen, fluctuation = clean[:, case.training :], unseen_fluctuation(case, clean)
    for horizon in case.horizons:
        share = np.linalg.norm(unseen[:, horizon:].astype(float)) / np.linalg.norm(fluctuation[:, horizon:])
        yield float(share * model.score(bigdmd.Snapshots(unseen), horizon=horizon))


def row_for(case, folder):
    clean = case.make(folder)
    data, fluctuation = training_data(case, clean), unseen_fluctuation(case, clean)
    model, plain = (bigdmd.fit(data, case.structure, center=True, lift_tol=cut) for cut in (None, 1e-10))
    report, curves = model.report, model.report.horizon_errors
    expected = np.interp(case.horizons, curves["steps"], np.divide(curves["model"], curves["mean"]))
    repeating = (
        np.linalg.norm(fluctuation[:, h:] - fluctuation[:, :-h]) / np.linalg.norm(fluctuation[:, h:])
        for h in case.horizons
    )
    return (
        f"{case.name}, {case.structure}",
        "; ".join(map(str, case.horizons)),
        f"{model.rank}; {report.horizon}; {report.useful_steps}",
        *map(listed, (errors_of(model, case, clean), expected, errors_of(plain, case, clean), repeating)),
    )


def show(options, folder):
    print("| Data | Steps ahead | r; horizon; useful | Default fit | It expected | `lift_tol=1e-10` | Last snapshot |")
    print("|---" * 7 + "|")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for case in (case for case in CASES if options.only in case.name):
            print(f"| {' | '.join(row_for(case, folder))} |", flush=True)
