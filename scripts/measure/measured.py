"""Input-output records: free runs after a window of 50 samples, by bigdmd, N4SID and sysidentpy.

The peers choose their order on the last quarter of the training record. All three may use the input of the same sample.
"""

import contextlib
import time
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.io
import scipy.signal
from common import print_table
from nfoursid.nfoursid import NFourSID
from sysidentpy.basis_function import Polynomial
from sysidentpy.model_structure_selection import FROLS
from sysidentpy.parameter_estimation import LeastSquares

import bigdmd

WINDOW = 50
# The peers' time and memory grow fast, so they get this much of a record.
_MOST_FOR_PEERS = 12_000
_N4SID_SETTINGS = [(order, rows) for rows in (5, 10, 20) for order in (1, 2, 3, 4, 6, 8, 12) if order < rows]


class Log(NamedTuple):
    outputs: np.ndarray
    inputs: np.ndarray

    def part(self, span):
        return Log(self.outputs[:, span], self.inputs[:, span])

    def quarters(self):
        cut = 3 * self.outputs.shape[1] // 4
        return self.part(np.s_[:cut]), [self.part(np.s_[cut - WINDOW :])]


def public_sets(folder):
    """Each name, training record, test records, and the unit of the errors; None for % of each output's spread."""
    box = scipy.io.loadmat(folder / "SNLS80mV.mat")
    box = Log(box["V2"].reshape(1, -1), box["V1"].reshape(1, -1))
    yield (
        "Silverbox, multisine / arrow, mV",
        box.part(np.s_[40650:105712]),
        [box.part(np.s_[105712:127400]), box.part(np.s_[100:40575])],
        1e-3,
    )
    tanks = pd.read_csv(folder / "tanks.csv")
    training, test = (
        Log(tanks[[f"y{part}"]].to_numpy().T, tanks[[f"u{part}"]].to_numpy().T) for part in ("Est", "Val")
    )
    yield "Cascaded tanks, V", training, [test], 1
    for name, file, inputs, outputs in (
        ("Heat exchanger", "exchanger", [1], [2]),
        ("Hair dryer", "dryer", [0], [1]),
        ("Evaporator", "evaporator", [0, 1, 2], [3, 4, 5]),
    ):
        rows = np.loadtxt(folder / f"{file}.dat", encoding="utf-8").T
        yield f"{name}, %", *Log(rows[outputs], rows[inputs]).quarters(), None


def unseen_sets(folder):
    """Those that had no part in settling the rules. The simulated ones have 1% noise."""
    random = np.random.default_rng(0)

    def lowpass(signal, cutoff, order=2):
        return scipy.signal.lfilter(*scipy.signal.butter(order, cutoff), signal)

    def log(response, force):
        return Log(
            (response + 0.01 * response.std() * random.standard_normal(len(response)))[None], force[None]
        ).quarters()

    force = lowpass(3 * random.standard_normal(6000), 0.3)
    yield "a saturation between two filters, %", *log(lowpass(np.tanh(lowpass(force, 0.2)), 0.15, 3), force), None
    yield (
        "a dead zone, a lag and a dead time, %",
        *log(np.roll(lowpass(force - np.clip(force, -0.5, 0.5), 0.05), 7), force),
        None,
    )
    angle, speed, angles = 0.0, 0.0, []
    for torque in np.repeat(0.35 * force, 10):
        speed += 0.03 * (torque - np.sin(angle) - 0.4 * speed - 0.05 * np.tanh(20 * speed))
        angles.append(angle := angle + 0.03 * speed)
    yield "a pendulum with dry friction, %", *log(np.array(angles[::10]), force), None
    if folder:
        flexible = pd.read_csv(folder / "faster.csv").to_numpy().T
        yield "a measured flexible structure, %", *Log(flexible[[3]], flexible[[2]]).quarters(), None


def error(predict, log, unit):
    with np.errstate(all="ignore"):
        truth = log.outputs[:, WINDOW:]
        missed = np.sqrt(np.mean((predict(log) - truth) ** 2, axis=1))
        return float(np.nan_to_num(missed[0] / unit if unit else 100 * np.mean(missed / truth.std(axis=1)), nan=np.inf))


def by_bigdmd(training):
    model = bigdmd.fit(bigdmd.Snapshots(*training), "auto")

    def predict(log):
        with contextlib.suppress(bigdmd.DivergenceError):
            steps = log.outputs.shape[1] - WINDOW
            return (
                model.forecast(bigdmd.Snapshots(*log.part(np.s_[:WINDOW])), steps, log.inputs[:, WINDOW - 1 :])
                .states[:, 1:]
                .compute()
            )
        return np.inf

    return predict, model


def standardised(fit):
    """A peer that sees centred and scaled data."""

    def fitted(training, setting):
        means, spreads = (
            [function(rows, axis=1, keepdims=True) for rows in training] for function in (np.mean, np.std)
        )

        def scaled(log):
            return Log(*((rows - mean) / spread for rows, mean, spread in zip(log, means, spreads, strict=True)))

        predict = fit(scaled(training.part(np.s_[:_MOST_FOR_PEERS])), setting)
        return lambda log: predict(scaled(log)) * spreads[0] + means[0]

    return fitted


@standardised
def by_n4sid(training, setting):
    order, block_rows = setting
    names = [[f"{letter}{index}" for index in range(len(rows))] for letter, rows in zip("yu", training, strict=True)]
    finder = NFourSID(
        pd.DataFrame(np.vstack(training).T, columns=[*names[0], *names[1]]), *names, num_block_rows=block_rows
    )
    finder.subspace_identification()
    found = finder.system_identification(rank=order)[0]
    system = (found.a, found.b, found.c, found.d, 1)

    def predict(log):
        forced = scipy.signal.dlsim(system, log.inputs[:, :WINDOW].T)[1]
        seen = np.vstack([found.c @ np.linalg.matrix_power(found.a, step) for step in range(WINDOW)])
        start = np.linalg.lstsq(seen, (log.outputs[:, :WINDOW].T - forced).ravel())[0]
        return scipy.signal.dlsim(system, log.inputs.T, x0=start)[1][WINDOW:].T

    return predict


@standardised
def by_sysidentpy(training, setting):
    """Its lags start at 1, so it gets the input one sample early."""
    degree, lags = setting
    choosing = {"n_info_values": 40, "info_criteria": "bic", "estimator": LeastSquares()}
    model = FROLS(ylag=lags, xlag=lags + 1, basis_function=Polynomial(degree), **choosing)
    model.fit(X=np.roll(training.inputs, -1).T, y=training.outputs.T)

    def predict(log):
        first = WINDOW - model.max_lag
        return model.predict(X=np.roll(log.inputs, -1).T[first:], y=log.outputs.T[first:WINDOW])[model.max_lag :].T

    return predict


def tuned(fit, settings, training):
    part, (held,) = training.part(np.s_[:_MOST_FOR_PEERS]).quarters()
    fitted = (
        fit(training, setting) for setting in sorted(settings, key=lambda each: error(fit(part, each), held, None))
    )
    return next(
        predict for predict in fitted if error(predict, held, None) < 1000
    )  # one may turn unstable on refitting


def _table(sets):
    rows = []
    for name, training, tests, unit in sets:
        started = time.perf_counter()
        own, model = by_bigdmd(training)
        seconds = time.perf_counter() - started
        predictors = [own, tuned(by_n4sid, _N4SID_SETTINGS, training), None]
        if len(training.outputs) == 1:
            predictors[2] = tuned(by_sysidentpy, ((1, 10), (2, 3), (2, 8), (3, 2), (3, 4)), training)
        errors = [" / ".join(f"{error(each, log, unit):.3g}" for log in tests) if each else "–" for each in predictors]
        chosen = [model.structure, f"{model.delays} delays", *["refined"] * model.report.chosen["refine"]]
        rows.append((name, *errors, ", ".join(chosen + ["feedthrough"] * model.feedthrough), f"{seconds:.0f}"))
    print_table(("Data", "bigdmd", "N4SID", "sysidentpy", "bigdmd chose", "Its seconds"), rows)


def benchmarks(samples):
    if samples is None:
        return print("These need --samples. docs/accuracy.md names the files.")
    return _table(public_sets(samples / "measured"))


def unseen(samples):
    _table(unseen_sets(samples))
