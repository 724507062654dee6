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
import scipy.sparse
import zarr
from threadpoolctl import threadpool_limits

import bigdmd
from bigdmd.runtime.cluster import connect
from bigdmd.runtime.memory import peak_resident
from scripts.measure import chaos
from scripts.measure.synthetic import Oscillations

RANK = 40
TALL = Oscillations(250_000, 2001, 100)
NOISY = Oscillations(250_000, 2001, 100, noise=0.01)
FULL_RANK_SHAPE = (300, 1001)
# The rank, the steps, and whether the process has simulated before, so that the loop is compiled already.
SIMULATIONS = {
    "simulate 3": (3, 300_000, False),
    "simulate 3 again": (3, 15_000, True),
    "simulate 40": (40, 100_000, False),
    "simulate 40 again": (40, 15_000, True),
}


def relative(found, wanted):
    return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))


def cached(store):
    """Read a store's files once, since a virtual machine may drop them from its page cache between two runs."""
    for file in store.rglob("c/*/*"):
        file.read_bytes()
    return store


def burgers_in_memory(folder):
    data = bigdmd.open_snapshots(folder / "burgers.zarr")
    return data.states.compute(), data.inputs.compute(), data.outputs.compute()


def output_error(states, outputs):
    """Every Burgers contender is judged by the mean velocity of its simulation of the training input."""
    return relative(states[:40, :-1].real.mean(axis=0), outputs[0])


def ours_on_burgers(structure, folder):
    data, fit = bigdmd.open_snapshots(cached(folder / "burgers.zarr")), bigdmd.fit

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
    data, fit = bigdmd.open_snapshots(cached(folder / "tall.zarr")), bigdmd.fit
    cluster = connect(workers, None, "1GB")
    client = cluster.__enter__()
    if client:
        client.run(lambda: __import__("bigdmd.selection.fit") and None)

    def work():
        # The fit leaves the basis, orthonormal and whole, in scratch.
        model = fit(data, "linear", 100, lift_tol=1e-10, memory="1GB", threads=threads, client=client)

        def error():
            cluster.__exit__(None, None, None)
            return TALL.eigenvalue_error(model)

        return error

    return work


def store_array(folder, store, tiles, zarrs=False):
    """Bands of whole chunks, `tiles` thick: on the store's own small chunks dask is slower."""
    if zarrs:
        zarr.config.set({"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"})
    array = zarr.open_array(cached(folder / f"{store}.zarr") / "states", mode="r")
    return da.from_zarr(array, chunks=(tiles * array.chunks[0], array.shape[1]))


def dask_read(store, folder, zarrs=False):
    array = store_array(folder, store, 1, zarrs)
    return lambda: array.sum().compute() and None


def value_error(values, store, folder):
    return float(np.abs(values[:RANK] / np.load(folder / f"{store}.npy")[:RANK] - 1).max())


def ours_with_search(store, folder, **options):
    data, fit = bigdmd.open_snapshots(cached(folder / f"{store}.zarr")), bigdmd.fit

    def work():
        model = fit(data, "linear", RANK, memory="1GB", **options)
        model.basis.compute()
        return lambda: value_error(model.report.data_singular_values, store, folder)

    return work


def gram_matrix(array):
    """Each band's product is in the array's type, and their sum in double precision."""
    width = array.shape[1]
    products = array.map_blocks(lambda band: (band.T @ band)[None], new_axis=2, chunks=(1, width, width))
    with threadpool_limits(1):
        return products.sum(axis=0, dtype=float).compute()


def method_of_snapshots(store, dtype, folder):
    array = store_array(folder, store, 4).astype(dtype)

    def work():
        width = array.shape[1]
        squares, vectors = scipy.linalg.eigh(gram_matrix(array), subset_by_index=(width - RANK, width - 1))
        with threadpool_limits(1):
            (array @ (vectors / np.sqrt(squares)).astype(dtype)).compute()
        return lambda: value_error(np.sqrt(squares[::-1]), store, folder)

    return work


def noisy_burgers_search(folder):
    data, fit = bigdmd.systems.burgers(carleman=False), bigdmd.fit
    states, inputs = data.states.compute(), data.inputs.compute()
    noisy = bigdmd.Snapshots(chaos.with_noise(states, 0.01), inputs)

    def work():
        model = fit(noisy, "quadratic-bilinear", 12, memory="1GB")
        return lambda: float(model.score(bigdmd.Snapshots(states, inputs)))

    return work


def small_search(folder):
    states, fit = chaos.lotka_volterra(2001), bigdmd.fit
    noisy = bigdmd.Snapshots(chaos.with_noise(states, 0.01))

    def work():
        model = fit(noisy, "quadratic", memory="1GB")
        return lambda: float(model.score(bigdmd.Snapshots(states)))

    return work


def dask_compressed_svd(folder, zarrs=False):
    array = store_array(folder, "tall", 4, zarrs)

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


def simulation(library, rank, steps, again, folder):
    model = bigdmd.load_model(folder / f"model-{rank}.zarr")
    inputs = np.resize(bigdmd.systems.burgers_input("u1")(1e-3 * np.arange(15_000)), steps)
    theirs = model.to_opinf()

    def run_opinf(count):
        return theirs.predict(np.zeros(rank), count + 1, inputs[:count])

    def work():
        found = run_opinf(steps) if library == "opinf" else model.simulate(inputs).reduced
        return None if library == "opinf" else lambda: relative(found[:, :5001], run_opinf(5000))

    if again:
        work()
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
    "dask read": functools.partial(dask_read, "tall"),
    "dask svd_compressed": dask_compressed_svd,
    "dask read, zarrs": functools.partial(dask_read, "tall", zarrs=True),
    "dask svd_compressed, zarrs": functools.partial(dask_compressed_svd, zarrs=True),
    "ours direct": ours_direct,
    "dask tsqr": dask_tsqr,
    **{
        f"{library} {name}": functools.partial(simulation, library, *settings)
        for library in ("ours", "opinf")
        for name, settings in SIMULATIONS.items()
    },
    **{f"ours {store}": functools.partial(ours_with_search, store) for store in ("flow", "noisy")},
    **{f"dask read of {store}": functools.partial(dask_read, store) for store in ("flow", "noisy")},
    **{f"zarrs read of {store}": functools.partial(dask_read, store, zarrs=True) for store in ("flow", "noisy")},
    **{
        f"snapshots of {store}, {dtype}": functools.partial(method_of_snapshots, store, dtype)
        for store in ("flow", "noisy")
        for dtype in ("float32", "float64")
    },
    "ours flow, all directions": functools.partial(ours_with_search, "flow", state_rank=2001),
    **{f"{whose} noisy Burgers": noisy_burgers_search for whose in ("ours", "earlier")},
    **{f"{whose} small search": small_search for whose in ("ours", "earlier")},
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
