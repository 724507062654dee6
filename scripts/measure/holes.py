"""How well holes are filled, and what that costs a large fit."""

import os
import shutil
import warnings

import dask.array as da
import numpy as np

import bigdmd
from bigdmd.data.snapshots import record_of
from bigdmd.filling.stage import filled_apart
from scripts.measure import tones
from scripts.measure.processes import measured
from scripts.measure.synthetic import Oscillations
from scripts.measure.trust import print_rows

SHARE, BLOCK = 0.2, (12, 20)
PERIODS = np.array([3, 4.7, 7.3, 10.9, 15])
LARGE, LARGE_RANK = (250_000, 2001), 100


def waves(shape=(2000, 600), noise=0.02, seed=0):
    """Five waves of random shapes, without noise and with it."""
    random = np.random.default_rng(seed)
    phases = 2 * np.pi * np.outer(1 / PERIODS, np.arange(shape[1]))
    clean = random.standard_normal((shape[0], 2 * len(PERIODS))) @ np.vstack([np.cos(phases), np.sin(phases)])
    return clean, clean + noise * clean.std() * random.standard_normal(shape)


def scattered(shape, random):
    return random.random(shape, np.float32) < SHARE


def in_blocks(shape, random):
    """They may overlap, and so many are drawn that they cover the share in all."""
    holes = np.zeros(np.add(shape, 2 * np.array(BLOCK)), bool)
    starts = np.add(shape, BLOCK)
    for top, left in random.integers(starts, size=(round(-np.log(1 - SHARE) * starts.prod() / np.prod(BLOCK)), 2)):
        holes[top : top + BLOCK[0], left : left + BLOCK[1]] = True
    return holes[BLOCK[0] : -BLOCK[0], BLOCK[1] : -BLOCK[1]]


def whole_snapshots(shape, random):
    return np.broadcast_to(random.random(shape[1]) < SHARE, shape)


PATTERNS = {"scattered": scattered, "blocks": in_blocks, "whole snapshots": whole_snapshots}


def filled(states):
    """The states as `fill=True` fills them, and what it reports."""
    record = filled_apart(record_of(bigdmd.Snapshots(states, time_axis=1)), {})
    return record.states.load(), record.filled["states"]


def interpolated(states):
    times = np.arange(states.shape[1])
    return np.array([np.interp(times, times[row == row], row[row == row]) for row in states])


def dense_rounds(states, rank, rounds=3):
    """The plain method: from straight lines, fit each row's known values to the last round's right vectors."""
    current, known = interpolated(states), ~np.isnan(states)
    for _ in range(rounds):
        squares, vectors = np.linalg.eigh(current.T @ current)
        noise = squares[:-rank].sum() / current.size
        ridge, vectors = np.diag(noise * len(states) / squares[-rank:]), vectors[:, -rank:]
        for row, target, seen in zip(current, np.nan_to_num(states) @ vectors, known, strict=True):
            unseen = vectors[~seen]
            row[~seen] = unseen @ np.linalg.solve(np.eye(rank) - unseen.T @ unseen + ridge, target)
        yield current


def error_in(holes, estimate, truth):
    """As a share of the fluctuation there."""
    fluctuation = truth - truth.mean(axis=1, keepdims=True)
    return np.linalg.norm((estimate - truth)[holes]) / np.linalg.norm(fluctuation[holes])


def accuracy_rows(name, clean, noisy, rank=None):
    for pattern, draw in PATTERNS.items():
        holes = draw(clean.shape, np.random.default_rng(1))
        states = np.where(holes, np.nan, noisy)
        ours, facts = filled(states)
        dense = f"{min(error_in(holes, each, clean) for each in dense_rounds(states, rank)):.2g}" if rank else ""
        linear, error = (f"{error_in(holes, each, clean):.2g}" for each in (interpolated(states), ours))
        honesty = f"{facts['error']:.2g}; {error_in(holes, ours, noisy):.2g}"
        yield f"{name}; {pattern}", linear, dense, error, honesty, facts["method"]


def frequency_rows():
    noisy = waves()[1]
    for pattern, draw in {"none": lambda *_: False, **PATTERNS}.items():
        states = np.where(draw(noisy.shape, np.random.default_rng(1)), np.nan, noisy)
        found = bigdmd.fit(bigdmd.Snapshots(states), fill=True).frequencies
        yield pattern, f"{np.abs(PERIODS[:, None] * found - 1).min(axis=1).max():.1e}"


def _with_holes(block, draw, block_id=None):
    return np.where(draw(block.shape, np.random.default_rng(block_id)), np.nan, block)


def _timed_fit(truth, store, *flags):
    before = os.times()
    model = store.with_name("model.zarr")
    pinned = ("--rank", truth.rank, "--lift-tol", 1e-10)
    result = measured("fit", store, "-o", model, "--overwrite", "--memory", "1GB", *pinned, *flags)
    result["cpu"] = sum(os.times()[2:4]) - sum(before[2:4])
    return result


def cost_rows(folder, noises=(0, 0.01), patterns=("scattered",)):
    store = folder / "holes.zarr"
    for noise in noises:
        truth = Oscillations(*LARGE, LARGE_RANK, noise)
        truth.write_store(store)
        whole = _timed_fit(truth, store)
        results = {"none": whole}
        for pattern in patterns:
            states = da.map_blocks(_with_holes, truth.lazy(), PATTERNS[pattern], dtype=float)
            bigdmd.Snapshots(states).to_zarr(store, overwrite=True, holes=True)
            results[pattern] = _timed_fit(truth, store, "--fill")
        shutil.rmtree(store)
        for pattern, result in results.items():
            times = (f"{result[kind]:.0f} ({result[kind] / whole[kind]:.1f})" for kind in ("wall", "cpu"))
            error = f"{result['filled']['states']['error']:.2g}" if result["filled"] else ""
            yield f"{noise:.0%}; {pattern}", *times, f"{result['peak'] / 1e6:.0f}", error


def show(_, folder):
    warnings.simplefilter("ignore")
    flow = np.asarray(tones.coarse_flow(folder), float)
    rows = [*accuracy_rows("waves", *waves(), 2 * len(PERIODS)), *accuracy_rows("flow", flow, flow)]
    print_rows(["Data; holes", "Straight lines", "Dense", "`fill=True`", "Reported; true", "Chosen"], rows)
    print_rows(["Holes", "Worst relative error of a frequency"], frequency_rows())
    columns = ["Seconds (ratio)", "CPU seconds (ratio)", "Peak MB", "Reported error"]
    print_rows(["Noise; holes", *columns], cost_rows(folder))
