"""Compare predictions with those of other libraries. No search sees the test data."""

import argparse
import os
import subprocess
import sys
import warnings
from pathlib import Path

WORKFLOWS = Path(__file__).parents[2] / "workflows"
sys.path.append(str(WORKFLOWS))

from scripts.measure import coverage, measured, noise, sweeps, uneven  # noqa: E402  (they import from the workflows)


def simulated(samples):
    given = ["--samples", samples] if samples else []
    subprocess.run([sys.executable, WORKFLOWS / "compare_with_peers.py", *given], check=True)


PARTS = {part.__name__: part for part in (simulated, measured.benchmarks, measured.unseen)}
PARTS |= {part.__name__: part for part in (noise.oscillations, noise.coefficients, noise.burgers, uneven.uneven_time)}
WITH_OPTIONS = {"coverage": coverage.show, "sweeps": sweeps.show}


def main():
    parser = argparse.ArgumentParser(prog="scripts/compare", description=__doc__)
    names = [*PARTS, *WITH_OPTIONS]
    parser.add_argument("--parts", nargs="+", choices=names, default=names)
    parser.add_argument("--samples", type=Path, default=os.environ.get("BIGDMD_SAMPLE_DATA"), help="the public files")
    some = parser.add_argument_group("for coverage and sweeps")
    some.add_argument(
        "--only", default="", metavar="TEXT", help='cases whose name holds this; "unseen" for two more sweeps'
    )
    some.add_argument("--data", type=Path, metavar="FOLDER", help="keep the large data here between runs")
    some.add_argument("--no-peers", action="store_true", help="measure bigdmd alone")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.parts:
        print(f"== {name}", flush=True)
        if name in WITH_OPTIONS:
            WITH_OPTIONS[name](options)
        else:
            PARTS[name](options.samples)


if __name__ == "__main__":
    main()
