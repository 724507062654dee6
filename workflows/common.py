"""What the workflows share: an output folder, a table, and the paper's kind of plot."""

import argparse
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

sys.stdout.reconfigure(errors="backslashreplace")  # a console without Ω must not end the run


def parser_for(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("-o", "--output", type=Path, default=Path("results"), help="a folder for data and plots")
    return parser


def print_table(header, rows):
    """Aligned for the terminal, and valid as Markdown."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |")


def plot_outputs(path, cases):
    """For each title's (model, data): the two outputs on the left, and the size of their difference on the right."""
    figure = Figure(figsize=(10, 2.8 * len(cases)), layout="constrained")
    rows = figure.subplots(len(cases), 2, squeeze=False)
    for (left, right), (title, (model, data)) in zip(rows, cases.items(), strict=True):
        original, run = data.outputs.compute()[0], model.simulate(data.inputs)
        times = run.times[:-1]
        left.plot(times, original, label="original")
        left.plot(times, run.outputs[0], "--", label="reduced")
        left.set(title=title, xlabel="time", ylabel="output")
        left.legend()
        right.semilogy(times[1:], np.abs(original - run.outputs[0])[1:], color="gray", linewidth=0.8)
        right.set(title="absolute error", xlabel="time")
    figure.savefig(path, dpi=110)
    print(f"Plot: {path}")
