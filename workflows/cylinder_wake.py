"""From an OpenFOAM case to a model, a report and modes for ParaView, in three commands.

The case is the wake of a cylinder at Re = 100. Solving it takes a few minutes, and is skipped if it is there already.
"""

import subprocess
import sys

import numpy as np
from common import parser_for, print_table
from cylinder_case import SETTLED, is_solved, solve, solve_adaptively

import bigdmd

KNOWN_STROUHAL = 0.165


def command(folder, line):
    print(f"$ bigdmd {line}", flush=True)
    subprocess.run([sys.executable, "-m", "bigdmd", *line.split(), "--overwrite"], cwd=folder, check=True)


def lift_frequency(case):
    """From the upward crossings of the solver's own lift coefficient."""
    history = bigdmd.open_snapshots(case / "postProcessing" / "lift", states="Cl").to_xarray()
    lift = history["Cl"].sel(time=slice(SETTLED, None)).compute()
    times, values = lift["time"].values, (lift - lift.mean()).values
    up = np.flatnonzero((values[:-1] < 0) & (values[1:] >= 0))
    crossings = times[up] - values[up] * np.diff(times)[up] / np.diff(values)[up]
    return (len(crossings) - 1) / (crossings[-1] - crossings[0])


def main():
    parser = parser_for(__doc__)
    parser.add_argument(
        "--adaptive", action="store_true", help="solve with adjustTimeStep, on two processors and collated"
    )
    options = parser.parse_args()
    folder = options.output / "adaptive" if options.adaptive else options.output
    if not is_solved(folder / "cylinder"):
        (solve_adaptively if options.adaptive else solve)(folder / "cylinder")
    command(folder, "fit cylinder --weights volume --center -o wake.zarr")
    command(folder, "report wake.zarr --data cylinder -o wake.html")
    command(folder, "modes wake.zarr -o modes.xdmf")

    model = bigdmd.load_model(folder / "wake.zarr")
    leading = abs(model.frequencies[np.argmax(model.mode_table().to_xarray()["share"].values)])
    of_lift = lift_frequency(folder / "cylinder")
    rows = [("the leading mode", leading), ("the solver's lift", of_lift), ("experiments", KNOWN_STROUHAL)]
    print_table(("Strouhal number of", ""), [(name, f"{value:.4f}") for name, value in rows])
    bigdmd.report.plot_modes(model, 3).savefig(folder / "wake.png", dpi=110)
    if abs(leading / of_lift - 1) > 0.01:
        sys.exit("The leading frequency is more than 1% from that of the lift.")


if __name__ == "__main__":
    main()
