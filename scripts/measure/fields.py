"""How accurate two reads are on large fields with no small rank, and how their time grows."""

import os
from statistics import median

import dask.array as da
import numpy as np

import bigdmd
from scripts.measure import checks, contenders, turbulence
from scripts.measure.contenders import RANK
from scripts.measure.synthetic import Gapless, local_field

GAPLESS = {
    "tall-tenth": Gapless(50_000, 2001),
    "tall": Gapless(500_000, 2001),
    "wide-tenth": Gapless(2001, 50_000),
    "wide": Gapless(2001, 500_000),
    "square-tenth": Gapless(10_362, 10_363),
    "square": Gapless(32_768, 32_769),
}
WRITERS = {
    "flow": turbulence.write_store,
    "noisy": contenders.NOISY.write_store,
    "local": lambda path: bigdmd.Snapshots(local_field(200_000, 2001)).to_zarr(path, overwrite=True),
    **{f"gapless-{name}": truth.write_store for name, truth in GAPLESS.items()},
}


def prepare(name, folder):
    """Write the store, and beside it its exact singular values."""
    if (folder / f"{name}.npy").exists():
        return
    WRITERS[name](folder / f"{name}.zarr")
    if truth := GAPLESS.get(name.removeprefix("gapless-")):
        values = truth.values
    else:  # sound here: nothing under 10⁻⁶ σ₁ matters
        gram = contenders.gram_matrix(contenders.store_array(folder, name, 4).astype(float))
        values = np.sqrt(np.abs(np.linalg.eigvalsh(gram)))[::-1]
    np.save(folder / f"{name}.npy", values)
    os.sync()


def measure(name, folder, rounds):
    """A default fit of rank 40 under 1 GB, from the command line."""
    prepare(name, folder)
    source, target = contenders.cached(folder / f"{name}.zarr"), folder / "fitted.zarr"
    true = np.load(folder / f"{name}.npy")
    results = [checks.within("1GB", "fit", source, "-o", target, "--rank", RANK, "--overwrite") for _ in range(rounds)]
    result, states = results[-1], bigdmd.open_snapshots(source).states
    values = np.array(result["data_singular_values"])
    held = float(da.linalg.norm(bigdmd.load_model(target).basis.compute().T @ states).compute())
    total, best = np.linalg.norm(true), np.linalg.norm(true[RANK:])
    return {
        "shape": states.shape,
        "passes": result["passes"],
        "kept": len(values),
        "seconds": median(each["seconds"] for each in results),
        "peak": max(each["peak"] for each in results),
        "value_error": contenders.value_error(values, name, folder),
        "residual": np.sqrt(total**2 - held**2) / best,
        "reported": result["compression_error"],
        "true": np.sqrt(total**2 - np.sum(values[: result["state_rank"]] ** 2)) / total,
    }


def show(options, folder):
    print("| Field | Shape | Reads | Kept | Seconds | Peak MB | 40 values | Residual / best | Error: reported; true |")
    print("|---" * 9 + "|")
    found = {}
    for name in (name for name in WRITERS if options.only in name):
        found[name] = row = measure(name, folder, min(3, options.rounds))
        print(
            f"| {name} | {row['shape'][0]:,} × {row['shape'][1]:,} | {row['passes']} | {row['kept']} | "
            f"{row['seconds']:.1f} | {row['peak'] / 1e6:.0f} | {row['value_error']:.0e} | {row['residual']:.5f} | "
            f"{row['reported']:.4g}; {row['true']:.4g} |",
            flush=True,
        )
    for name, row in found.items():
        if tenth := found.get(f"{name}-tenth"):
            print(f"{name}: ten times the size takes {row['seconds'] / tenth['seconds']:.1f} times as long")
        if row["value_error"] > 1e-3 or row["residual"] > 1.01:
            print(f"NOT ACCURATE ENOUGH: {name}")
