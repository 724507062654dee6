"""Time bigdmd beside its peers: fresh processes, the same data, interleaved, medians."""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from statistics import median
from typing import NamedTuple

import bigdmd
from scripts.measure import contenders


class Row(NamedTuple):
    case: str
    ours: str
    peer: str
    required: float


ROWS = (
    Row("Burgers, bilinear", "ours bilinear", "two dense SVDs", 40),
    Row("Burgers, linear", "ours linear", "PyDMD DMDc", 40),
    Row("Burgers, bilinear", "ours bilinear", "opinf ABN, dense POD", 7),
    Row("Burgers, bilinear", "ours bilinear", "opinf ABN, randomized POD", 7),
    Row("Burgers, quadratic-bilinear", "ours quadratic-bilinear", "opinf ABNH, dense POD", 3),
    Row("Burgers, quadratic-bilinear", "ours quadratic-bilinear", "opinf ABNH, randomized POD", 3),
    Row("4 GB store", "ours 4 GB", "dask read", 1 / 1.5),
    Row("4 GB store", "ours 4 GB", "dask read, zarrs", 1 / 1.5),
    Row("4 GB store", "ours 4 GB", "dask svd_compressed", 1.8),
    Row("4 GB store", "ours 4 GB", "dask svd_compressed, zarrs", 1.8),
    Row("4 GB store", "ours 4 GB", "ours 4 GB, one thread", 1.6),
    Row("4 GB store, cluster", "ours 4 GB, two processes", "ours 4 GB, one process", 1.6),
    Row("direct, full rank", "ours direct", "dask tsqr", 2),
    Row("simulate", "ours simulate", "opinf predict", 3),
)


def make_data(folder, names):
    if not (folder / "model.zarr").exists():
        data = bigdmd.systems.burgers(folder / "burgers.zarr", overwrite=True)
        bigdmd.Snapshots(contenders.full_rank_states()).to_zarr(folder / "full-rank.zarr", overwrite=True)
        # Without outputs, since opinf has none.
        states_only = bigdmd.Snapshots(data.states, data.inputs, dt=data.dt)
        settings = {"ridge": 1e-11, "prior": "identity", "quadratic_weight": 1e4}
        bigdmd.fit(states_only, "quadratic-bilinear", contenders.RANK, **settings).save(folder / "model.zarr")
    if any("4 GB" in name for name in names) and not (folder / "tall.zarr").exists():
        contenders.TALL.write_store(folder / "tall.zarr")
    os.sync()  # or the first runs would share the machine with the writing


def measure(name, folder):
    command = [sys.executable, "-m", "scripts.measure.contenders", name, str(folder)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)


def help_seconds():
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "bigdmd", "--help"], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def speed_up(row, runs):
    return median(peer["seconds"] / ours["seconds"] for ours, peer in zip(runs[row.ours], runs[row.peer], strict=True))


def print_table(rows, runs):
    def both(row, key, form):
        values = ([run[key] for run in runs[name] if run[key] is not None] for name in (row.ours, row.peer))
        return " / ".join(form(median(each)) if each else "–" for each in values)

    print("| Case | Beside | Speed-up | Target | Seconds | Peak MB | Error |\n|---|---|---|---|---|---|---|")
    for row in rows:
        ratio = speed_up(row, runs)
        cells = (
            row.case,
            row.peer,
            f"{ratio:.3g}×",
            f"{row.required:.2g}×" + ("" if ratio >= row.required else ", **missed**"),
            both(row, "seconds", "{:.3g}".format),
            both(row, "peak", lambda size: f"{size / 1e6:.0f}"),
            both(row, "error", "{:.1e}".format),
        )
        print(f"| {' | '.join(cells)} |")


def plot(rows, ratios, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 0.36 * len(rows) + 1), layout="constrained")
    axes = figure.subplots()
    labels = [f"{row.case} | {row.peer}" for row in rows]
    axes.barh(labels, [ratio - 1 for ratio in ratios], left=1, color="#0072b2")
    for label, ratio in zip(labels, ratios, strict=True):
        axes.text(1.08 * max(ratio, 1), label, f"{ratio:.3g}×", va="center")
    axes.plot([row.required for row in rows], labels, "|", color="#d55e00", markersize=18, mew=2, label="target")
    axes.set(xscale="log", xlabel="the peer's time over bigdmd's", xlim=(0.5, 2 * max(ratios)))
    axes.invert_yaxis()
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", default="", metavar="TEXT", help="run the rows whose case or peer holds this text")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="keep the data here between runs")
    parser.add_argument("--plot", type=Path, metavar="PNG")
    options = parser.parse_args()
    rows = [row for row in ROWS if options.only in f"{row.case} {row.peer}"]
    names = list(dict.fromkeys(name for row in rows for name in (row.ours, row.peer)))
    runs = {name: [] for name in names + ["matrix product"] * ("ours direct" in names)}
    with tempfile.TemporaryDirectory() as temporary:
        folder = (options.data or Path(temporary)).resolve()
        make_data(folder, names)
        for index in range(options.rounds):
            for name in reversed(runs) if index % 2 else runs:
                runs[name].append(measure(name, folder))
                print(f"round {index + 1}, {name}: {runs[name][-1]['seconds']:.3f} s", file=sys.stderr)
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "dask", "zarr", "opinf", "pydmd"))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {libraries}")
    print("Each pair of figures is bigdmd / the peer.\n")
    print_table(rows, runs)
    if "ours direct" in runs:
        size, steps = contenders.FULL_RANK_SHAPE[0], contenders.FULL_RANK_SHAPE[1] - 1
        # What one Householder QR of the distinct rows takes; all else that the fit does counts as overhead.
        operations = 2 * (size * (size + 3) // 2) * steps**2 - 2 * steps**3 / 3
        ours, peak = (
            count / median(run["seconds"] for run in runs[name]) / 1e9
            for name, count in (("ours direct", operations), ("matrix product", 2 * 4000**3))
        )
        print(f"\ndirect: {ours:.0f} GFLOP/s, {ours / peak:.0%} of the {peak:.0f} GFLOP/s of a matrix product")
    print(f"bigdmd --help: {median(help_seconds() for _ in range(9)):.3f} s")
    if options.plot:
        plot(rows, [speed_up(row, runs) for row in rows], options.plot)


if __name__ == "__main__":
    main()
