"""One timed run, in a process of its own: `python -m scripts.measure.contenders NAME FOLDER`.

A contender sets up, imports included, and returns the work to time. That work returns a function for its error.
"""

import functools
import json
import sys
import time
import warnings
from pathlib import Path

import dask.array as da
import distributed  # noqa: F401  (dask would import it inside the first timed compute)
import numpy as np
import scipy.linalg
import zarr
from threadpoolctl import threadpool_limits

import bigdmd
from bigdmd.runtime.cluster import connect
from bigdmd.runtime.memory import peak_resident
from scripts.measure.synthetic import Oscillations

RANK = 40
TALL = Oscillations(250_000, 2001, 100)
FULL_RANK_SHAPE = (300, 1001)


def relative(found, wanted):
    return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))


def burgers_in_memory(folder):
    data = bigdmd.open_snapshots(folder / "burgers.zarr")
    return data.states.compute(), data.inputs.compute(), data.outputs.compute()


def output_error(states, outputs):
    """Every Burgers contender is judged by the mean velocity of its simulation of the training input."""
    return relative(states[:40, :-1].real.mean(axis=0), outputs[0])


def ours_on_burgers(structure, folder):
    data, fit = bigdmd.open_snapshots(folder / "burgers.zarr"), bigdmd.fit

    def work():
        model = fit(data, structure, RANK, lift_tol=1e-10)
        basis = model.basis.compute()
        return lambda: output_error(basis[:40] @ model.simulate(data.inputs).reduced, data.outputs.compute())

    return work


def dense_svds(folder):
    states, inputs, outputs = burgers_in_memory(folder)
    omega = np.vstack([states[:, :-1], inputs, inputs * states[:, :-1]])
    gamma = np.vstack([states[:, 1:], outputs])

    def work():
        for matrix in (omega, gamma):  # LAPACK is fastest on the tall form, which needs no copy either
            scipy.linalg.svd(matrix.T, full_matrices=False, overwrite_a=True, check_finite=False)

    return work


def pydmd_control(folder):
    from pydmd import DMDc

    states, inputs, outputs = burgers_in_memory(folder)

    def work():
        dmd = DMDc(svd_rank=RANK, svd_rank_omega=66)  # the p that lift_tol = 1e-10 gives here
        dmd.fit(states, inputs)

        def error():
            state, history = np.zeros(RANK), [np.zeros(RANK)]
            drive = dmd.basis.T @ dmd.B
            for u in inputs.T:
                history.append(state := dmd.operator.as_numpy_array @ state + drive @ u)
            return output_error(dmd.basis[:40] @ np.array(history).T, outputs)

        return error

    return work


def opinf_fit(operators, solver, folder):
    import opinf

    states, inputs, outputs = burgers_in_memory(folder)
    options = {"max_vectors": RANK, "random_state": 0, "n_iter": 1} if solver == "randomized" else {}

    def work():
        # For the "method-of-snapshots" solver the matrix would be m × m, which is slower still.
        basis = opinf.basis.PODBasis(num_vectors=RANK, svdsolver=solver, **options).fit(states)
        model = opinf.models.DiscreteModel(operators, solver=opinf.lstsq.L2Solver(1e-8))
        model.fit(basis.compress(states), inputs=inputs)
        return lambda: output_error(
            basis.entries[:40] @ model.predict(np.zeros(RANK), states.shape[1], inputs), outputs
        )

    return work


def ours_on_tall(folder, threads=None, workers=None):
    data, fit = bigdmd.open_snapshots(folder / "tall.zarr"), bigdmd.fit
    cluster = connect(workers, None, "1GB")
    client = cluster.__enter__()
    if client:
        client.run(lambda: __import__("bigdmd.fitting.fit") and None)

    def work():
        # The fit leaves the basis, orthonormal and whole, in scratch.
        model = fit(data, "linear", 100, lift_tol=1e-10, memory="1GB", threads=threads, client=client)

        def error():
            cluster.__exit__(None, None, None)
            return TALL.eigenvalue_error(model)

        return error

    return work


def tall_array(folder, tiles, zarrs):
    """Bands of whole chunks, `tiles` thick: on the store's own small chunks dask is slower."""
    if zarrs:
        zarr.config.set({"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"})
    array = zarr.open_array(folder / "tall.zarr" / "states", mode="r")
    return da.from_zarr(array, chunks=(tiles * array.chunks[0], array.shape[1]))


def dask_read(folder, zarrs=False):
    array = tall_array(folder, 1, zarrs)
    return lambda: array.sum().compute() and None


def dask_compressed_svd(folder, zarrs=False):
    array = tall_array(folder, 4, zarrs)

    def work():
        with threadpool_limits(1):
            da.compute(*da.linalg.svd_compressed(array, k=110, compute=True, seed=0))

    return work


def full_rank_states():
    return np.random.default_rng(0).standard_normal(FULL_RANK_SHAPE)


def ours_direct(folder):
    data, fit = bigdmd.open_snapshots(folder / "full-rank.zarr"), bigdmd.fit

    def work():
        model = fit(data, "quadratic", 20, lift_tol=1e-10, method="direct")
        model.basis.compute()

        def error():  # this Ω is so well conditioned that its Gram matrix gives the truth
            gram = (states := full_rank_states()[:, :-1]).T @ states
            return relative(model.report.lift_singular_values, np.sqrt(np.linalg.eigvalsh(gram + gram**2))[::-1])

        return error

    return work


def dask_tsqr(folder):
    states = full_rank_states()[:, :-1]
    left = da.from_array(states, chunks=(38, -1))
    rows = tuple(len(states) * size for size in left.chunks[0])
    block = left.map_blocks(lambda x: (x[:, None] * states).reshape(-1, x.shape[1]), chunks=(rows, left.chunks[1]))

    def work():
        with threadpool_limits(1):
            da.linalg.tsqr(block)[1].compute()  # R alone, which is the least that it can be asked for

    return work


def simulation(library, folder):
    model = bigdmd.load_model(folder / "model.zarr")
    inputs = bigdmd.systems.burgers_input("u1")(1e-3 * np.arange(15_000))
    theirs = model.to_opinf()

    def run_opinf():
        return theirs.predict(np.zeros(RANK), len(inputs) + 1, inputs)

    def work():
        found = run_opinf() if library == "opinf" else model.simulate(inputs).reduced
        return None if library == "opinf" else lambda: relative(found, run_opinf())

    return work


def matrix_product(folder):
    square = np.ones((4000, 4000))
    return lambda: (square @ square).size and None


CONTENDERS = {
    **{
        f"ours {name}": functools.partial(ours_on_burgers, name)
        for name in ("linear", "bilinear", "quadratic-bilinear")
    },
    "two dense SVDs": dense_svds,
    "PyDMD DMDc": pydmd_control,
    **{
        f"opinf {operators}, {solver} POD": functools.partial(opinf_fit, operators, solver)
        for operators in ("ABN", "ABNH")
        for solver in ("dense", "randomized")
    },
    "ours 4 GB": ours_on_tall,
    "ours 4 GB, one thread": functools.partial(ours_on_tall, threads=1),
    "ours 4 GB, two processes": functools.partial(ours_on_tall, workers=2),
    "ours 4 GB, one process": functools.partial(ours_on_tall, workers=1),
    "dask read": dask_read,
    "dask svd_compressed": dask_compressed_svd,
    "dask read, zarrs": functools.partial(dask_read, zarrs=True),
    "dask svd_compressed, zarrs": functools.partial(dask_compressed_svd, zarrs=True),
    "ours direct": ours_direct,
    "dask tsqr": dask_tsqr,
    "ours simulate": functools.partial(simulation, "ours"),
    "opinf predict": functools.partial(simulation, "opinf"),
    "matrix product": matrix_product,
}


def main():
    warnings.simplefilter("ignore")
    work = CONTENDERS[sys.argv[1]](Path(sys.argv[2]))
    started = time.perf_counter()
    error = work()
    result = {"seconds": time.perf_counter() - started, "peak": peak_resident()}
    print(json.dumps({**result, "error": error() if error else None}))


if __name__ == "__main__":
    main()
