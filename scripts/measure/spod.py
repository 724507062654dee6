"""The flow's spectrum from zarr: its accuracy against a dense computation, and its time beside PySPOD.

`python -m scripts.measure.spod NAME FOLDER` is one timed run, in a process of its own.
"""

import contextlib
import functools
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from statistics import median

import numpy as np
from scipy import fft, signal

import bigdmd
from bigdmd.runtime.memory import peak_resident
from scripts.measure import contenders, fields
from scripts.measure.processes import ROOT

SEGMENT, MODES, MEMORY, NOISE = 256, 3, "1GB", 0.01
FLOOR = 3
_ROWS_AT_ONCE = 256


def dense_energies(states, dt):
    """All energies, frequencies × segments, from the transform of every row in double precision."""
    window, products = signal.get_window("hann", SEGMENT), 0
    for top in range(0, len(states), _ROWS_AT_ONCE):
        rows = states[top : top + _ROWS_AT_ONCE].astype(float)
        rows -= rows.mean(axis=1, keepdims=True)
        segments = np.lib.stride_tricks.sliding_window_view(rows, SEGMENT, axis=1)[:, :: SEGMENT // 2]
        transforms = fft.rfft(segments * window).transpose(2, 0, 1).copy()
        products += transforms.conj().transpose(0, 2, 1) @ transforms
    energies = np.linalg.eigvalsh(products)[:, ::-1] * dt / (window @ window) / products.shape[1]
    energies[1:-1] *= 2
    return energies


def add_noise(states):
    """In place: white noise, of NOISE times the RMS fluctuation."""
    size, random = NOISE * np.sqrt(states[::16].var(axis=1, dtype=float).mean()), np.random.default_rng(0)
    for top in range(0, len(states), _ROWS_AT_ONCE):
        rows = states[top : top + _ROWS_AT_ONCE]
        rows += size * random.standard_normal(rows.shape, np.float32)


def accuracy_row(case, found, true):
    errors = 1 - found.energies / true[:, :MODES]
    total_errors = 1 - found.total / true.sum(axis=1)
    worst = np.abs(errors).max(axis=1)
    excess = max((errors - found.energy_errors).max(), (total_errors - found.total_errors).max())
    cells = (
        case,
        f"{found.accurate.sum()} of {len(worst)}",
        f"{true[found.accurate].sum() / true.sum():.1%}",
        f"{worst[found.accurate].max(initial=0):.1e}",
        f"{np.sum(worst <= 0.01)}",
        f"{max(0, excess):.0e}",
    )
    return f"| {' | '.join(cells)} |" + ("\nNOT TRUE: it says accurate" if np.any(worst[found.accurate] > 0.01) else "")


def show_accuracy(folder):
    data = bigdmd.open_snapshots(folder / "flow.zarr")
    states = data.states.compute()
    print("| Data | Said to be accurate | Their variance | Worst error there | Truly within 1% | Most over a bound |")
    print("|---" * 6 + "|")
    true = dense_energies(states, data.dt)
    print(accuracy_row("the flow", bigdmd.spectrum(data, SEGMENT, MODES), true), flush=True)
    for rank in (96, states.shape[1]):
        found = bigdmd.spectrum(bigdmd.compress(data, rank), SEGMENT, MODES)
        print(accuracy_row(f"the flow, {rank:,} directions", found, true), flush=True)
    add_noise(states)
    found = bigdmd.spectrum(bigdmd.Snapshots(states, dt=data.dt), SEGMENT, MODES)
    print(accuracy_row(f"with {NOISE:.0%} noise", found, dense_energies(states, data.dt)), flush=True)


def ours(store, state_rank=None):
    def work():
        data = bigdmd.open_snapshots(store)
        if state_rank:
            data = bigdmd.compress(data, state_rank, memory=MEMORY)
        bigdmd.spectrum(data, SEGMENT, MODES, memory=MEMORY)

    return work


def pyspod(store, precision):
    """Its batch algorithm in one process. It writes no modes, as we write none."""
    from pyspod.spod.standard import Standard

    def work():
        data = bigdmd.open_snapshots(store)
        frames = data.states.T.compute()[:, :, None]
        with tempfile.TemporaryDirectory() as results, contextlib.redirect_stdout(sys.stderr):
            settings = {"n_dft": SEGMENT, "overlap": 50, "n_modes_save": MODES, "time_step": data.dt}
            settings |= {"n_space_dims": 1, "n_variables": 1, "dtype": precision}
            Standard(settings | {"savedir": results, "savefreq_disk": False}).fit([frames])

    return work


CONTENDERS = {
    "bigdmd": ours,
    "bigdmd, 96 directions": functools.partial(ours, state_rank=96),
    "bigdmd, all directions": functools.partial(ours, state_rank=2001),
    **{f"PySPOD, {each}": functools.partial(pyspod, precision=each) for each in ("single", "double")},
}


def measure(name, folder):
    command = [sys.executable, "-m", "scripts.measure.spod", name, str(folder)]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", cwd=ROOT)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout)


def show_speed(folder, rounds):
    runs = {name: [] for name in CONTENDERS}
    for index in range(rounds):
        for name in reversed(runs) if index % 2 else runs:
            runs[name].append(measure(name, folder))
    print("| | Seconds | CPU seconds | Peak MB | Time over bigdmd's: wall; CPU |\n|---|---|---|---|---|")
    for name, own in runs.items():
        pairs = list(zip(own, runs["bigdmd"], strict=True))
        wall, cpu = (median(run[key] for run in own) for key in ("seconds", "cpu"))
        ratios = [median(run[key] / base[key] for run, base in pairs) for key in ("seconds", "cpu")]
        peak = max(run["peak"] for run in own) / 1e6
        print(f"| {name} | {wall:.1f} | {cpu:.1f} | {peak:,.0f} | {ratios[0]:.1f}×; {ratios[1]:.1f}× |", flush=True)
        if name.startswith("PySPOD") and ratios[0] < FLOOR:
            print(f"UNDER ITS FLOOR of {FLOOR}×: beside {name}")


def show(options, folder):
    fields.prepare("flow", folder)
    show_speed(folder, min(3, options.rounds))
    print()
    with warnings.catch_warnings(action="ignore", category=bigdmd.BigDMDWarning):
        show_accuracy(folder)


def main():
    work = CONTENDERS[sys.argv[1]](contenders.cached(Path(sys.argv[2]) / "flow.zarr"))
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    print(
        json.dumps({"seconds": time.perf_counter() - wall, "cpu": time.process_time() - cpu, "peak": peak_resident()})
    )


if __name__ == "__main__":
    main()
