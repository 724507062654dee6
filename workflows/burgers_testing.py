"""The paper's second Burgers experiment: the bilinear model of rank 40 on two unseen inputs, for 15 time units."""

from common import parser_for, plot_outputs, print_table

import bigdmd

PAPER = {"u1": "plot only: a close match", "u2": "plot only: a worse match"}


def main():
    folder = parser_for(__doc__).parse_args().output
    compression = bigdmd.compress(bigdmd.systems.burgers(folder / "burgers.zarr", overwrite=True))
    plain = bigdmd.fit(compression, "bilinear", rank_tol=1e-6, lift_tol=1e-10)
    searched = bigdmd.fit(compression, "bilinear", rank_tol=1e-6)
    rows, cases = [("r", 40, plain.rank, searched.rank)], {}
    for name, verdict in PAPER.items():
        data = bigdmd.systems.burgers(folder / f"burgers-{name}.zarr", signal=name, steps=15_000, overwrite=True)
        rows.append((f"output error on {name}", verdict, *(f"{model.score(data):.2e}" for model in (plain, searched))))
        cases[f"input {name}"] = (plain, data)
    print_table(("", "paper", "bigdmd, the paper's estimator", "bigdmd, with its search"), rows)
    plot_outputs(folder / "burgers-testing.png", cases)


if __name__ == "__main__":
    main()
