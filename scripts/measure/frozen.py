"""Our own errors in the prediction tables of docs/accuracy.md, beside those that frozen.json holds.

A change to the choice of models may not raise their geometric mean, nor any one of them by over a fifth.

    python -m scripts.measure.frozen --samples FOLDER [--only WORD ...] [--freeze]
"""

import argparse
import functools
import json
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[2] / "workflows"))

import compare_with_peers

import bigdmd
from scripts.measure import forecasts, measured, noise

FIGURES = Path(__file__).with_suffix(".json")
WORST_RATIO = 1.2


def simulated_errors(case):
    predict = compare_with_peers.fit_bigdmd(case)
    return {test: compare_with_peers.error(predict, runs, case.observe) for test, runs in case.tests.items()}


def forecast_errors(case, clean):
    model = bigdmd.fit(forecasts.training_data(case, clean), case.structure, center=True)
    return dict(zip(map("{} steps".format, case.horizons), forecasts.errors_of(model, case, clean), strict=True))


def measured_errors(training, tests, unit):
    predict, _ = measured.by_bigdmd(training)
    return {f"test {number}": measured.error(predict, log, unit) for number, log in enumerate(tests, 1)}


def oscillation_errors(make, dt, values):
    errors = [
        noise.worst_distance(values, noise.refined_rates(make(seed), dt, 2 * len(values))) for seed in noise.SEEDS
    ]
    return {"eigenvalues": float(np.sqrt(np.mean(np.square(errors))))}


def equation_errors(system, level, seeds):
    errors = np.median(noise.equation_errors(system, level, seeds), axis=0)
    return dict(zip(("in norm", "the worst"), errors.tolist(), strict=True))


def burgers_errors(compression, structure, rank, refine, tests):
    predict = noise.velocities_by(bigdmd.fit(compression, structure, rank, refine=refine))
    return {name: noise.mean_velocity_error(predict, run) for name, run in tests.items()}


def rows(samples, folder):
    """The name of each row of the tables, and a function that fits its data and gives the errors by name."""
    for case in (*compare_with_peers.burgers_cases(), *compare_with_peers.public_cases(samples)):
        yield f"simulated: {case.name}, {case.structure}", functools.partial(simulated_errors, case)
    for case in forecasts.CASES:
        yield f"forecast: {case.name}, {case.structure}", functools.partial(forecast_errors, case, case.make(folder))
    for name, *logs in (*measured.public_sets(samples / "measured"), *measured.unseen_sets(samples)):
        yield f"measured: {name}", functools.partial(measured_errors, *logs)
    for name, *signal in noise.noisy_oscillations():
        yield f"oscillation: {name}", functools.partial(oscillation_errors, *signal)
    for name, system, level, seeds in noise.EQUATIONS:
        yield f"equation: {name}, {level:.0%} noise", functools.partial(equation_errors, system, level, seeds)
    for level, training, tests in noise.noisy_burgers():
        compression = bigdmd.compress(bigdmd.Snapshots(*training))
        for structure, rank in noise.BURGERS_MODELS:
            for refine in (False, True):
                name = f"noisy Burgers: {level:.1%}, {structure}{', refined' * refine}"
                yield name, functools.partial(burgers_errors, compression, structure, rank, refine, tests)


def compare(named_rows, frozen):
    """Print each error over the frozen one. Returns the errors by row, and all those ratios."""
    found, ratios = {}, []
    for name, errors_of in named_rows:
        started = time.perf_counter()
        found[name] = errors_of()
        cells = []
        for test, error in found[name].items():
            ratios.append(error / frozen.get(name, found[name])[test])
            cells.append(f"{test} {error:.3g} ({ratios[-1]:.2f}×{', WORSE' * (ratios[-1] > WORST_RATIO)})")
        print(f"{name}: {'; '.join(cells)}; {time.perf_counter() - started:.1f} s", flush=True)
    return found, np.array(ratios)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samples", type=Path, default=os.environ.get("BIGDMD_SAMPLE_DATA"), help="the public files")
    parser.add_argument("--data", type=Path, help="a folder that keeps the flow between runs")
    parser.add_argument("--only", nargs="+", default=[""], help="only the rows whose names hold one of these words")
    parser.add_argument("--freeze", action="store_true", help="write the errors to frozen.json")
    options = parser.parse_args()
    if options.samples is None:
        parser.error("give --samples. docs/accuracy.md names the files.")
    warnings.simplefilter("ignore")
    frozen = json.loads(FIGURES.read_text(encoding="utf-8")) if FIGURES.exists() else {}
    with tempfile.TemporaryDirectory() as temporary:
        every_row = rows(options.samples, options.data or Path(temporary))
        found, ratios = compare((row for row in every_row if any(word in row[0] for word in options.only)), frozen)
    mean = np.exp(np.log(ratios).mean())
    print(f"{len(ratios)} errors over the frozen ones: geometric mean {mean:.3f}, worst {ratios.max():.2f}")
    if options.freeze:
        FIGURES.write_text(json.dumps(frozen | found, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    elif mean > 1 + 1e-3 or ratios.max() > WORST_RATIO:
        sys.exit("The predictions have got worse.")


if __name__ == "__main__":
    main()
