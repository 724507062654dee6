"""Time bigdmd beside its peers: fresh processes, the same data, interleaved, medians."""

import argparse
import io
import json
import os
import platform
import subprocess
import sys
import tarfile
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from statistics import median
from typing import NamedTuple

import bigdmd
from scripts.measure import contenders, fields, forecasts, holes, spod, tones, trust
from scripts.measure.processes import ROOT

EARLIER = "becdb33"


class Row(NamedTuple):
    """Of several `peers` the fastest counts. A speed-up under `floor` is flagged."""

    case: str
    ours: str
    beside: str
    floor: float
    peers: tuple[str, ...] = ()

    def peer(self, runs):
        return min(self.peers or [self.beside], key=lambda name: median(run["seconds"] for run in runs[name]))


def _noisy_rows(case, store):
    snapshots = tuple(f"snapshots of {store}, {dtype}" for dtype in ("float32", "float64"))
    yield Row(case, f"ours {store}", "method of snapshots", 2.5, snapshots)
    yield Row(case, f"ours {store}", "dask read", 1 / 2, (f"dask read of {store}",))
    yield Row(case, f"ours {store}", "dask read, zarrs", 0, (f"zarrs read of {store}",))


ROWS = (
    *_noisy_rows("the flow", "flow"),
    Row(
        "the flow, all directions",
        "ours flow, all directions",
        "method of snapshots, float64",
        1 / 1.5,
        ("snapshots of flow, float64",),
    ),
    *_noisy_rows("4 GB with noise", "noisy"),
    Row("noisy Burgers, search", "ours noisy Burgers", f"bigdmd at {EARLIER}", 5, ("earlier noisy Burgers",)),
    Row("2 × 2,001, search", "ours small search", f"bigdmd at {EARLIER}", 5, ("earlier small search",)),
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
    Row("simulate, r = 3, first run", "ours simulate 3", "opinf predict", 100, ("opinf simulate 3",)),
    Row("simulate, r = 3, later runs", "ours simulate 3 again", "opinf predict", 100, ("opinf simulate 3 again",)),
    Row("simulate, r = 40, first run", "ours simulate 40", "opinf predict", 10, ("opinf simulate 40",)),
    Row("simulate, r = 40, later runs", "ours simulate 40 again", "opinf predict", 10, ("opinf simulate 40 again",)),
)


def make_data(folder, names):
    if not (folder / "model-40.zarr").exists():
        data = bigdmd.systems.burgers(folder / "burgers.zarr", overwrite=True)
        bigdmd.Snapshots(contenders.full_rank_states()).to_zarr(folder / "full-rank.zarr", overwrite=True)
        # Without outputs, since opinf has none.
        states_only = bigdmd.Snapshots(data.states, data.inputs, dt=data.dt)
        for rank, ridge in ((3, 1e-3), (40, 1e-11)):
            settings = {"ridge": ridge, "prior": "identity", "quadratic_weight": 1e4}
            model = bigdmd.fit(states_only, "quadratic-bilinear", rank, **settings)
            model.save(folder / f"model-{rank}.zarr", overwrite=True)
    if any("4 GB" in name for name in names) and not (folder / "tall.zarr").exists():
        contenders.TALL.write_store(folder / "tall.zarr")
    for store in ("flow", "noisy"):
        if f"ours {store}" in names or f"ours {store}, all directions" in names:
            fields.prepare(store, folder)
    if any(name.startswith("earlier") for name in names):
        archive = subprocess.run(["git", "archive", EARLIER, "bigdmd"], cwd=ROOT, check=True, stdout=subprocess.PIPE)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder / EARLIER, filter="data")
    os.sync()  # or the first runs would share the machine with the writing


def measure(name, folder):
    places = [folder / EARLIER] * name.startswith("earlier") + [ROOT]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, places))}
    command = [sys.executable, "-P", "-m", "scripts.measure.contenders", name, str(folder)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment).stdout)


def help_seconds():
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "bigdmd", "--help"], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def speed_up(row, runs):
    pairs = zip(runs[row.ours], runs[row.peer(runs)], strict=True)
    return median(peer["seconds"] / ours["seconds"] for ours, peer in pairs)


def print_table(rows, runs):
    def both(row, key, form):
        values = ([run[key] for run in runs[name] if run[key] is not None] for name in (row.ours, row.peer(runs)))
        return " / ".join(form(median(each)) if each else "–" for each in values)

    print("| Case | Beside | Speed-up | Seconds | Peak MB | Error |\n|---|---|---|---|---|---|")
    for row in rows:
        cells = (
            row.case,
            row.beside + (f", {row.peer(runs).rpartition(' ')[2]}" if len(row.peers) > 1 else ""),
            f"{speed_up(row, runs):.3g}×",
            both(row, "seconds", "{:.3g}".format),
            both(row, "peak", lambda size: f"{size / 1e6:.0f}"),
            both(row, "error", "{:.1e}".format),
        )
        print(f"| {' | '.join(cells)} |")
    for row in rows:
        if speed_up(row, runs) < row.floor:
            print(f"UNDER ITS FLOOR of {row.floor:.2g}×: {row.case}, beside {row.beside}")


def plot(rows, ratios, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 0.3 * len(rows) + 1), layout="constrained")
    axes = figure.subplots()
    labels = [f"{row.case} | {row.beside}" for row in rows]
    axes.barh(labels, [ratio - 1 for ratio in ratios], left=1, color="#0072b2")
    for label, ratio in zip(labels, ratios, strict=True):
        axes.text(1.08 * max(ratio, 1), label, f"{ratio:.3g}×", va="center")
    axes.set(xscale="log", xlabel="the peer's time over bigdmd's", xlim=(0.25, 3 * max(ratios)))
    axes.invert_yaxis()
    axes.margins(y=0.01)
    figure.savefig(path, dpi=110)


def speeds(options, folder):
    rows = [row for row in ROWS if options.only in f"{row.case} {row.beside}"]
    names = list(dict.fromkeys(name for row in rows for name in (row.ours, *(row.peers or [row.beside]))))
    runs = {name: [] for name in names + ["matrix product"] * ("ours direct" in names)}
    make_data(folder, names)
    for index in range(options.rounds):
        for name in reversed(runs) if index % 2 else runs:
            runs[name].append(measure(name, folder))
            print(f"round {index + 1}, {name}: {runs[name][-1]['seconds']:.3f} s", file=sys.stderr)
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


def main():
    parts = {"speeds": speeds, "fields": fields.show, "forecasts": forecasts.show, "trust": trust.show}
    parts |= {"spectrum": spod.show, "tones": tones.show, "holes": holes.show}
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", default="", metavar="TEXT", help="run the rows whose case or peer holds this text")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="keep the data here between runs")
    parser.add_argument("--plot", type=Path, metavar="PNG")
    options = parser.parse_args()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "dask", "zarr", "opinf", "pydmd"))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {libraries}")
    with tempfile.TemporaryDirectory() as temporary:
        for name in options.parts:
            print(f"\n== {name}", flush=True)
            parts[name](options, (options.data or Path(temporary)).resolve())


if __name__ == "__main__":
    main()
