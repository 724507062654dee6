"""What 90% intervals hold of fresh data, in forecasts from starts all along a record that no fit has seen.

The true values are the record's own, noise and all, since that is what a user sets a forecast beside.
"""

import contextlib
import functools
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import print_table

import bigdmd
from scripts.measure import chaos, coverage_peers, fields, measured, trust
from scripts.measure.measured import WINDOW, Log

LEVEL, WANTED = 0.9, (0.85, 0.95)
HORIZONS = (1, 5, 20, 100)
# Neighbouring starts of the flow say nearly the same, and each of them costs far more.
STARTS, FLOW_STARTS = 300, 60


class Case(NamedTuple):
    """`tests` has the fresh records by name. The inputs of a system that has none are an array with no rows."""

    name: str
    training: Log
    tests: dict[str, Log]
    options: dict
    most_starts: int = STARTS

    def starts(self, test):
        """The last snapshot that each forecast knows. All horizons share them."""
        last = test.outputs.shape[1] - 1 - HORIZONS[-1]
        return np.unique(np.linspace(WINDOW - 1, last, self.most_starts).astype(int))


def cut(name, states, inputs, count, options, most_starts=STARTS):
    """The first `count` snapshots are for training. The first forecast starts from the last of them."""
    log = Log(states, np.empty((0, states.shape[1])) if inputs is None else inputs)
    return Case(name, log.part(np.s_[:count]), {name: log.part(np.s_[count - WINDOW :])}, options, most_starts)


@functools.cache
def thinned_flow(folder):
    fields.prepare("flow", folder)
    field = bigdmd.open_snapshots(folder / "flow.zarr").states.reshape(3, 256, 256, -1)
    return field[:, ::4, ::4].compute().reshape(3 * 64 * 64, -1)


def flow(name, folder, noise):
    states = thinned_flow(folder)
    states = chaos.with_noise(states, noise).astype(states.dtype)
    return cut(name, states, None, 1600, {"rank": 40, "center": True}, FLOW_STARTS)


def lorenz(name, noise):
    states = chaos.with_noise(chaos.lorenz(36_000), noise)
    return cut(name, states, None, 6000, {"structure": "quadratic", "center": True})


def noisy_map(name, noise):
    states, inputs = trust.random_map(6, 0, noise, 12_000)(0)
    return cut(name, states[:, :-1], chaos.with_noise(inputs, noise, seed=1), 2000, {})


def gusty_chain(name):
    return cut(name, chaos.gusty_chain(36_000), None, 6000, {})


def recorded(samples):
    public = measured.public_sets(samples / "measured") if samples else ()
    for title, training, tests, _ in (*public, *measured.unseen_sets(samples)):
        # A title has the set's name, the names of its tests if there are several, and a unit.
        name = title.rpartition(", ")[0]
        names = [name]
        if len(tests) > 1:
            name, _, parts = name.rpartition(", ")
            names = [f"{name}, {part}" for part in parts.split(" / ")]
        yield Case(name, training, dict(zip(names, tests, strict=True)), {"structure": "auto"})


def cases(samples, folder, only):
    makers = {
        "the flow, clean": functools.partial(flow, folder=folder, noise=0),
        "the flow, 1% noise": functools.partial(flow, folder=folder, noise=0.01),
        "Lorenz-63, clean": functools.partial(lorenz, noise=0),
        "Lorenz-63, 1% noise": functools.partial(lorenz, noise=0.01),
        "linear, 5% noise on states and inputs": functools.partial(noisy_map, noise=0.05),
        "linear, unmeasured forces": gusty_chain,
    }
    yield from (make(name) for name, make in makers.items() if only.lower() in name.lower())
    yield from (case for case in recorded(samples) if only.lower() in case.name.lower())


def snapshots(log):
    return bigdmd.Snapshots(log.outputs, log.inputs if len(log.inputs) else None)


def own_bounds(model, test, start):
    """(2, states, horizons). A horizon that the run does not reach gets an interval that holds nothing."""
    history = snapshots(test.part(np.s_[start + 1 - WINDOW : start + 1]))
    bounds = np.full((2, len(test.outputs), len(HORIZONS)), np.inf)
    for count in range(len(HORIZONS), 0, -1):
        steps = HORIZONS[count - 1]
        inputs = test.inputs[:, start : start + steps + 1] if len(test.inputs) else None
        with contextlib.suppress(bigdmd.DivergenceError):
            low, high = model.forecast(history, steps, inputs).interval(LEVEL)
            bounds[..., :count] = np.stack([low, high]).compute()[..., HORIZONS[:count]]
            break
    return bounds


def independent_values(errors):
    """How many independent values would pin a share of LEVEL down as well as these (starts, states) do.

    It marks the largest tenth of the errors, not the misses, of which there may be none.
    """
    marked = errors > np.quantile(errors, LEVEL, method="lower")
    shares = marked.mean(axis=1) - marked.mean()
    covariances = np.correlate(shares, shares, "full")[len(shares) - 1 :] / len(shares)
    # Past the first lag with no positive covariance, the rest is noise.
    lags = int(np.argmax(covariances <= 0))
    variance_of_mean = (covariances[0] + 2 * covariances[1:lags].sum()) / len(shares)
    return min(errors.size, marked.var() / variance_of_mean) if variance_of_mean else errors.size


class Result(NamedTuple):
    """At one horizon. `width` is in standard deviations, and `lost` counts the starts with no finite bounds."""

    covered: float
    width: float
    independent: float
    lost: int

    def __str__(self):
        return f"{self.covered:.1%}; {self.width:.2g}" + (f" ({self.lost} diverged)" if self.lost else "")


def results(bounds, test, starts):
    """One for each horizon from bounds of (starts, 2, states, horizons); None where they are all NaN."""
    spread = test.outputs.std(axis=1, dtype=float)
    for index, horizon in enumerate(HORIZONS):
        truth, low, high = test.outputs[:, starts + horizon].T, bounds[:, 0, :, index], bounds[:, 1, :, index]
        if np.isnan(low).all():
            yield None
            continue
        finite = np.isfinite(high - low).all(axis=1)
        inside = (low <= truth) & (truth <= high) & finite[:, None]
        errors = np.nan_to_num(np.abs(truth - (low + high) / 2) / (high - low), nan=np.inf)
        width = np.mean((high - low)[finite] / spread) if finite.any() else np.inf
        yield Result(inside.mean(), width, independent_values(errors), int(np.sum(~finite)))


def verdict(result, warned):
    if result is None:
        return "no interval"
    if WANTED[0] <= result.covered <= WANTED[1]:
        return "yes"
    return "warned" if warned else "LOW" if result.covered < WANTED[0] else "HIGH"


def fitted_peers(case, peers, notes):
    """Each column's predictor, or None. `notes` gathers the cases under each reason for having none."""
    for name, fit, columns in peers:
        predictors = [None] * len(columns)
        try:
            predictors = fit(case, HORIZONS, LEVEL)
        except coverage_peers.DoesNotApplyError as reason:
            notes[f"{name} does not apply, since {reason}"].append(case.name)
        except (RuntimeError, np.linalg.LinAlgError) as error:
            notes[f"{name} failed ({error})"].append(case.name)
        yield from predictors


def rows_for(case, predictors):
    model = bigdmd.fit(snapshots(case.training), **case.options)
    warned = any("intervals" in warning for warning in model.report.warnings)
    folds = " ".join(f"{share:.0%}" for share in model.report.interval_coverage) or "–"
    for name, test in case.tests.items():
        starts = case.starts(test)
        found = [results(np.array([own_bounds(model, test, start) for start in starts]), test, starts)]
        for predict in predictors:
            found.append(results(predict(test, starts), test, starts) if predict else [None] * len(HORIZONS))
        about = [name, len(starts), folds, "yes" if warned else "no"]
        for horizon, own, *others in zip(HORIZONS, *found, strict=True):
            figures = [own, f"{own.independent:.0f}"] if own else ["–", "–"]
            yield [*about, horizon, *figures, verdict(own, warned), *(other or "–" for other in others)]
            about = [""] * len(about)


def show(options):
    if options.samples is None:
        print("The measured sets need --samples. docs/accuracy.md names the files.")
    peers = () if options.no_peers else coverage_peers.PEERS
    wanted = f"In {100 * WANTED[0]:.0f}–{WANTED[1]:.0%}"
    header = ["Data", "Starts", "Held-out folds", "Warned", "Steps", "bigdmd", "Independent", wanted]
    header += [column for peer in peers for column in peer.columns]
    rows, notes = [], defaultdict(list)
    with tempfile.TemporaryDirectory() as temporary, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for case in cases(options.samples, options.data or Path(temporary), options.only):
            started = time.perf_counter()
            rows += rows_for(case, list(fitted_peers(case, peers, notes)))
            print(f"{case.name}: {time.perf_counter() - started:.0f} s", file=sys.stderr)
    print("Each pair is the share of the true values inside; the mean width over the data's standard deviation.\n")
    print_table(header, rows)
    for note, names in notes.items():
        print(f"\n{note}: {'; '.join(names)}.")
