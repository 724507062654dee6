"""The checks behind the claims on memory, noise and clusters. scripts/scale runs them large, the tests small."""

import contextlib
import re
import subprocess
import sys

import numpy as np

import bigdmd
from bigdmd.fitting.compression import expansion_of
from bigdmd.runtime.memory import parse_size
from scripts.measure.processes import measured, separate_cluster, wait_until

PINNED = ("--lift-tol", 1e-10, "--overwrite")
ABOVE_NOISE = 3


def within(memory, *arguments):
    """Run a command under a ceiling, and check that it kept to it."""
    result = measured(*arguments, "--memory", memory)
    assert result["peak"] <= parse_size(memory), f"{result['peak']:,} bytes under a ceiling of {memory}"
    return result


def fit_within(memory, truth, source, folder):
    """Fit and save under a ceiling, and check the eigenvalues."""
    result = within(memory, "fit", source, "-o", folder / "model.zarr", *PINNED)
    result["error"] = truth.eigenvalue_error(bigdmd.load_model(folder / "model.zarr"))
    assert result["rank"] == truth.rank and result["error"] < 1e-8, result["error"]
    return result


# Kinds of fit whose need of memory is worked out in different ways: their flags, and a shape that makes it large.
REFUSED_FITS = {
    "pinned": (("--structure", "quadratic", "--rank", 5, *PINNED), (70, 1700)),
    "searched": (("--structure", "quadratic", "--rank", 5), (70, 1700)),
    "searched with the rank open": ((), (700, 3500)),
    "pinned with the rank open": (PINNED, (1000, 5000)),
}


def fit_within_what_a_refusal_names(shape, flags, folder):
    """Returns the amount and the result. The data are the hardest of their shape: noise, whose lift has full rank."""
    noise, model = folder / "noise.zarr", folder / "model.zarr"
    bigdmd.Snapshots(np.random.default_rng(0).standard_normal(shape)).to_zarr(noise)
    try:
        measured("fit", noise, "-o", model, *flags, "--memory", "100MB")
    except RuntimeError as refusal:
        amount = re.search(r"needs (.*?) of memory", str(refusal))[1]
    else:
        raise AssertionError("the fit was not refused")
    assert not model.exists()
    return amount, within(amount, "fit", noise, "-o", model, *flags)


def noisy_fit_within(memory, truth, folder, *flags):
    """Returns the result with the worst error of a value well above the noise, and the residual over the best."""
    truth.write_store(folder / "noisy.zarr")
    result = within(memory, "fit", folder / "noisy.zarr", "-o", folder / "model.zarr", *PINNED, *flags)
    within(memory, "compress", folder / "noisy.zarr", "-o", folder / "compressed.zarr", "--overwrite", *flags)
    states = bigdmd.open_snapshots(folder / "noisy.zarr").states.rechunk({1: -1})
    compression = bigdmd.load_compression(folder / "compressed.zarr")
    basis, kept = expansion_of(compression).vectors, expansion_of(compression).coefficients.load()
    gram, residual, top = 0, 0, 0
    for block in states.blocks:
        rows = block.compute()
        gram += rows.T @ rows  # sound here: the noise keeps the condition number small
        residual += np.sum((rows - basis[top : top + len(rows), :].load() @ kept) ** 2)
        top += len(rows)
    true = np.sqrt(np.linalg.eigvalsh(gram)[::-1])
    edge = truth.noise * np.linalg.norm(truth.amplitudes) * np.sqrt(truth.shape).sum()
    above = int(np.sum(true > ABOVE_NOISE * edge))
    result["above"] = above
    result["value_error"] = float(np.abs(np.array(result["data_singular_values"][:above]) / true[:above] - 1).max())
    result["residual_ratio"] = float(np.sqrt(residual) / np.linalg.norm(true[compression.rank :]))
    result["true_error"] = float(np.sqrt(residual) / np.linalg.norm(true))
    assert "warning" in result["stderr"] and above and result["value_error"] < 0.01, result["value_error"]
    assert result["residual_ratio"] < 1.1 and abs(result["compression_error"] / result["true_error"] - 1) < 0.05
    return result


def schedulers_agree(source, folder, *flags):
    """The largest relative difference from the threaded model's simulation, for each way to run."""

    def prediction():
        states = bigdmd.load_model(folder / "model.zarr").simulate(steps=50).states
        return states[:: max(1, len(states) // 1000)].compute(scheduler="synchronous")

    scratch = folder / "scratch"
    command = ["fit", source, "-o", folder / "model.zarr", *PINNED, "--scratch", scratch, *flags]
    measured(*command)
    reference, found = prediction(), {}
    measured(*command, "--workers", 2)
    found["local cluster"] = prediction()
    with separate_cluster(folder) as (address, workers):
        measured(*command, "--scheduler", address)
        found["separate workers"] = prediction()
        arguments = [sys.executable, "-m", "bigdmd", *map(str, command), "--scheduler", address]
        with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as fit:
            wait_until(lambda: fit.poll() is not None or _has_begun(scratch))
            assert fit.poll() is None, "the fit ended before a worker could be killed"
            workers[0].kill()
        assert fit.returncode == 0
        found["a worker killed"] = prediction()
    differences = {
        name: float(np.linalg.norm(each - reference) / np.linalg.norm(reference)) for name, each in found.items()
    }
    assert max(differences.values()) < 1e-8, differences
    return differences


def _has_begun(scratch):
    with contextlib.suppress(OSError):  # files come and go under the search
        return any(scratch.glob("*/*/states/*/nodes/*/steps/*"))
