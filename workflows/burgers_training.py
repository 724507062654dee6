"""The paper's first Burgers experiment: bilinear models of three ranks, on their own training input."""

import numpy as np
from common import parser_for, plot_outputs, print_table
from matplotlib.figure import Figure

import bigdmd

# For each tolerance, what the paper prints: r, |D| and ‖F‖₂.
PAPER = {1e-4: (25, "1.1744e-14", "6.7734e-04"), 1e-5: (32, "about 0", "6.9597e-04"), 1e-6: (40, "–", "–")}


def plot_singular_values(report, path):
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, values, colour in (("Ω", report.lift_singular_values, "c"), ("Γ", report.target_singular_values, "m")):
        axes.semilogy(1 + np.arange(len(values)), values / values[0], f"{colour}.-", label=name)
    for tolerance in PAPER:
        axes.axhline(tolerance, color="black", linestyle=":")
    axes.set(xlabel="index", ylabel="normalised singular value", title="Singular values above 1e-13", ylim=(1e-14, 3))
    axes.legend()
    figure.savefig(path, dpi=110)
    print(f"Plot: {path}")


def main():
    folder = parser_for(__doc__).parse_args().output
    data = bigdmd.systems.burgers(folder / "burgers.zarr", overwrite=True)
    compression = bigdmd.compress(data)  # one read of the store serves all three fits
    rows, cases = [], {}
    for tolerance, (rank, feedthrough, bilinear) in PAPER.items():
        model = bigdmd.fit(compression, "bilinear", rank_tol=tolerance, lift_tol=1e-10)
        rows += [
            (f"r at {tolerance:.0e}", rank, model.rank),
            ("  abs(D)", feedthrough, f"{abs(model.D.item()):.4e}"),
            ("  ‖F‖₂", bilinear, f"{np.linalg.norm(model.F):.4e}"),
            ("  relative output error", "plot only", f"{model.score(data):.2e}"),
        ]
        cases[f"r = {model.rank}"] = (model, data)
    print_table(("", "paper", "bigdmd"), [("p at 1e-10", 86, model.report.lift_rank), *rows])
    plot_singular_values(model.report, folder / "burgers-singular-values.png")
    plot_outputs(folder / "burgers-training.png", cases)


if __name__ == "__main__":
    main()
