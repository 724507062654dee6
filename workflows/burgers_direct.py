"""The quadratic-bilinear Burgers model by both methods. `direct` makes and factors the full-size Ω: allow minutes."""

import numpy as np
from common import parser_for, print_table

import bigdmd


def main():
    folder = parser_for(__doc__).parse_args().output
    data = bigdmd.systems.burgers(folder / "burgers.zarr", overwrite=True)
    rows, outputs, values = [], [], []
    for method in ("compressed", "direct"):
        model = bigdmd.fit(data, "quadratic-bilinear", 40, lift_tol=1e-10, method=method, memory="1GB", progress=True)
        report = model.report
        rows.append((method, report.state_rank, report.lift_rank, f"{model.score(data):.3e}", f"{report.seconds:.1f}"))
        outputs.append(model.simulate(data.inputs).outputs)
        values.append(report.lift_singular_values[: rows[0][2]])
    print("Ω is {:,} × {:,}".format(*report.lift_shape))
    print_table(("method", "states lifted", "p", "training error", "seconds"), rows)
    print(f"The p singular values differ by at most {np.abs(values[0] / values[1] - 1).max():.1e}, relatively.")
    print(f"The outputs differ by {np.linalg.norm(outputs[0] - outputs[1]) / np.linalg.norm(outputs[1]):.1e}.")


if __name__ == "__main__":
    main()
