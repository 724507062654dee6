"""One model for a folder of OpenFOAM cases, asked for a Reynolds number that none of them has.

The cases are the wake of a cylinder at Re = 80, 100, 140 and 160. The solver is also run at 120, to check the answer.
Solving each takes a few minutes, and is skipped if it is there already.
"""

import sys

import numpy as np
from common import parser_for, print_table
from cylinder_case import is_solved, solve
from cylinder_wake import command, lift_frequency

import bigdmd

TRAINING, ASKED = (80, 100, 140, 160), 120


def main():
    folder = parser_for(__doc__).parse_args().output / "sweep"
    cases = {reynolds: folder / "cases" / f"Re{reynolds}" for reynolds in TRAINING} | {ASKED: folder / "check"}
    for reynolds, case in cases.items():
        if not is_solved(case):
            solve(case, reynolds)
    command(folder, "fit cases/Re* --parameters Re{Re} --span 80: --weights volume --center -o wake.zarr")
    command(folder, f"simulate wake.zarr --parameters Re={ASKED} -o run.xdmf")
    command(folder, "report wake.zarr -o wake.html")

    model, rows = bigdmd.load_model(folder / "wake.zarr"), {}
    for reynolds in sorted(cases):
        there = model.at({"Re": reynolds})
        rows[reynolds] = strongest_frequency(there.simulate().reduced, there.dt), lift_frequency(cases[reynolds])
    table = [(f"{reynolds}", f"{ours:.4f}", f"{solver:.4f}") for reynolds, (ours, solver) in rows.items()]
    print_table(("Re", "Strouhal number of the model's run", "of the solver's lift"), table)
    if abs(rows[ASKED][0] / rows[ASKED][1] - 1) > 0.02:
        sys.exit(f"At Re = {ASKED} the model's frequency is more than 2% from the solver's.")


def strongest_frequency(reduced, dt):
    """The peak of a run's spectrum. The zeros after it make the peak's place fine."""
    count = 256 * reduced.shape[1]
    windowed = (reduced - reduced.mean(axis=1, keepdims=True)) * np.hanning(reduced.shape[1])
    power = sum(np.abs(np.fft.rfft(row, count)) ** 2 for row in windowed)
    return np.fft.rfftfreq(count, dt)[power.argmax()]


if __name__ == "__main__":
    main()
