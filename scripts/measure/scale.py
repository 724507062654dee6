"""Check the memory ceiling, scaling, noise, clusters and crashes at full size. It needs 40 GB of free disk."""

import argparse
import functools
import os
import shutil
import tempfile
from pathlib import Path
from statistics import median
from time import perf_counter

import numpy as np
import psutil
import xarray

import bigdmd
from scripts.measure import bandwidth, checks, crashes, ingest, sources, speed_up, terabyte
from scripts.measure.contenders import cached
from scripts.measure.synthetic import Oscillations

MEMORY = "1GB"


def show(name, result, more=""):
    print(f"{name}: peak {result['peak'] / 1e6:.0f} MB, {result['wall']:.1f} s{more and ', '}{more}", flush=True)


def describe(truth):
    return f"{truth.shape[0]:,} × {truth.shape[1]:,} ({8e-9 * truth.shape[0] * truth.shape[1]:.1f} GB)"


def burgers(folder):
    bigdmd.systems.burgers(folder / "burgers.zarr")
    command = (
        "fit",
        folder / "burgers.zarr",
        "-o",
        folder / "model.zarr",
        "--rank",
        40,
        "--overwrite",
        "--structure",
    )
    for structure, memory in (("bilinear", "512MB"), ("quadratic-bilinear", MEMORY)):
        for how, flags in (("pinned", checks.PINNED), ("searched", ())):
            result = checks.within(memory, *command, structure, *flags)
            show(f"Burgers, {structure}, {how}, under {memory}", result, f"fit alone {result['seconds']:.1f} s")


def _fit_from_cache(truth, folder):
    """`fetched` is the bytes that the page cache did not keep, and that the disk had to give again."""
    source = cached(folder / "store.zarr")
    before = psutil.disk_io_counters().read_bytes
    result = checks.fit_within(MEMORY, truth, source, folder)
    return result | {"fetched": psutil.disk_io_counters().read_bytes - before}


def growth(folder):
    """Both series end at 16 GB."""
    for axis, shapes in (
        ("rows", [(100_000, 2001), (1_000_000, 2001)]),
        ("snapshots", [(2001, 100_000), (2001, 1_000_000)]),
    ):
        seconds = []
        for shape in shapes:
            truth = Oscillations(*shape, 100)
            truth.write_store(folder / "store.zarr")
            os.sync()
            results = [_fit_from_cache(truth, folder) for _ in range(3)]
            seconds.append(median(result["seconds"] for result in results))
            show(
                describe(truth),
                max(results, key=lambda result: result["peak"]),
                f"fit alone {seconds[-1]:.1f} s, {median(each['fetched'] for each in results) / 1e9:.1f} GB from disk",
            )
            shutil.rmtree(folder / "store.zarr")
        print(f"ten times the {axis}: {seconds[1] / seconds[0]:.1f} times the time")
        assert seconds[1] <= 12 * seconds[0]


def layouts(folder):
    for name, truth, chunks, options in (
        ("one snapshot to a chunk", Oscillations(250_000, 2001, 100), (250_000, 1), {}),
        ("row bands, zarr v2", Oscillations(250_000, 2001, 100), (2000, 2001), {"zarr_format": 2}),
        ("shards", Oscillations(250_000, 2001, 100), (1024, 256), {"shards": (16384, 1024)}),
        ("large both ways, 32 MB tiles", Oscillations(32_768, 32_769, 100), (2048, 2048), {}),
        ("tall", Oscillations(10_000_000, 101, 20, weakest=1e-2), (50_000, 101), {}),
    ):
        truth.write_plain_zarr(folder / "plain.zarr", chunks, compressors=None, **options)
        show(f"{name}, {describe(truth)}", checks.fit_within(MEMORY, truth, folder / "plain.zarr", folder))
        if name in ("one snapshot to a chunk", "tall"):
            show("  ingest", checks.within(MEMORY, "ingest", folder / "plain.zarr", "-o", folder / "out.zarr"))
            shutil.rmtree(folder / "out.zarr")
            show(
                "  reconstruct",
                checks.within(MEMORY, "simulate", folder / "model.zarr", "-o", folder / "out.zarr"),
            )
            shutil.rmtree(folder / "out.zarr")


def many_files(folder):
    """With at most 64 files open at once."""
    import resource

    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (64, limits[1]))
    x = np.linspace(0, 1, 50)
    writers = {
        "npy": lambda path, time: np.save(path, np.sin(3 * x + time)),
        "csv": lambda path, time: np.savetxt(path, np.c_[x, np.sin(3 * x + time)], header="x u", encoding="utf-8"),
        "nc": lambda path, time: xarray.Dataset({"u": ("x", np.sin(3 * x + time))}, {"time": time}).to_netcdf(path),
    }
    for suffix, write in writers.items():
        (folder / suffix).mkdir()
        seconds, made = [], 0
        for count in (2000, 20_000):
            for index in range(made, count):
                write(folder / suffix / f"u{index}.{suffix}", 0.1 * index)
            made, started = count, perf_counter()
            data = bigdmd.open_snapshots(folder / suffix, dt=0.1, progress=True)
            seconds.append(perf_counter() - started)
        assert abs(bigdmd.fit(data, lift_tol=1e-10).frequencies.max() * 2 * np.pi - 1) < 1e-6
        print(
            f"20,000 .{suffix} files open in {seconds[1]:.1f} s, {seconds[1] / seconds[0]:.1f} times as long as 2,000"
        )
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def noise(folder):
    truth = Oscillations(250_000, 2001, 100, noise=0.01)
    result = checks.noisy_fit_within(MEMORY, truth, folder)
    show(
        f"1% noise, {describe(truth)}",
        result,
        f"{result['passes']} passes; the {result['above']} singular values well above the noise within "
        f"{result['value_error']:.2%}; residual {result['residual_ratio']:.4f} times the best; error reported "
        f"{result['compression_error']:.4e}, true {result['true_error']:.4e}",
    )


def refusals(folder):
    for name, (flags, shape) in checks.REFUSED_FITS.items():
        (folder / name).mkdir()
        amount, result = checks.fit_within_what_a_refusal_names(shape, flags, folder / name)
        show(f"{name}, under the {amount} that it asked for", result)


def clusters(folder):
    Oscillations(250_000, 2001, 100).write_store(folder / "store.zarr")
    for name, difference in checks.schedulers_agree(folder / "store.zarr", folder, "--memory", MEMORY).items():
        print(f"{name}: differs from threads by {difference:.1e}")


def kills(folder):
    for action in ("ingest", "append", "fit", "save"):
        (folder / action).mkdir()
        count, resumed = crashes.survive_kills(action, folder / action, 200_000, 600, (0, 0.1, 0.3, 0.5, 0.8))
        print(
            f"{action}: survived {count} kills" + (f", {resumed} reruns resumed" if action == "fit" else ""),
            flush=True,
        )
        shutil.rmtree(folder / action)


PARTS = {part.__name__: part for part in (burgers, growth, layouts, many_files, noise, refusals, clusters, kills)}
PARTS |= {
    part.__name__: part for part in (sources.dask_arrays, sources.object_store, sources.flushing, ingest.ingesting)
}
PARTS |= {part.__name__: part for part in (bandwidth.slow_storage, speed_up.many_workers, terabyte.graphs)}


def main():
    parser = argparse.ArgumentParser(prog="scripts/scale", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--folder", help="where the data go for the time of each part")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="that of scripts/bench, for slow_storage")
    options = parser.parse_args()
    parts = PARTS | {"slow_storage": functools.partial(bandwidth.slow_storage, kept=options.data)}
    for name in options.only:
        print(f"== {name}", flush=True)
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
