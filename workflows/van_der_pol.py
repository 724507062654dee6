"""The paper's van der Pol experiment: a quadratic-bilinear model of three cubic oscillators."""

import numpy as np
from common import parser_for, plot_outputs, print_table

import bigdmd


def main():
    folder = parser_for(__doc__).parse_args().output
    data = bigdmd.systems.van_der_pol(folder / "van-der-pol.zarr", overwrite=True)
    model = bigdmd.fit(data, "quadratic-bilinear", lift_tol=1e-10)
    # The paper's C is the third row of the left singular vectors of Γ, each of which has an arbitrary sign.
    left, values, _ = bigdmd.svd(np.vstack([data.states[:, 1:], data.outputs]), rank=5)
    rows = [
        ("Ω", "49 × 500", "{} × {}".format(*model.report.lift_shape)),
        ("p", 19, model.report.lift_rank),
        ("σ₅/σ₁ of Γ", "5.8651e-04", f"{values[4] / values[0]:.4e}"),
        ("r", 5, f"{model.rank} (the rank of Xs)"),
        ("abs(C)", "0.1067 0.5580 0.0797 0.4145 0.7065", " ".join(f"{abs(each):.4f}" for each in left[2].compute())),
        ("relative output error", "plot only", f"{model.score(data):.2e}"),
    ]
    print_table(("", "paper", "bigdmd"), rows)
    plot_outputs(folder / "van-der-pol.png", {"van der Pol": (model, data)})


if __name__ == "__main__":
    main()
