"""A call's `client` also decides where its lazy arguments are computed."""

import os
import threading

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import bigdmd
from bigdmd import Snapshots
from tests.reference import System, relative
from tests.runtime.test_dask_users import cluster_of

pytestmark = pytest.mark.slow

(Z,), (U,), (Y,) = System("linear").trajectories(200)
X = np.random.default_rng(0).standard_normal((30, len(Z))) @ Z
SIZES = np.linspace(1, 2, len(X))
PINNED = {"rank": len(Z), "ridge": 1e-8}

# Each takes a function that makes an array lazy, and the client, and returns a model.
CALLS = {
    "weights": lambda lazy, client: fit(client, weights=lazy(SIZES)),
    "scale": lambda lazy, client: fit(client, scale=lazy(SIZES)),
    "weights in an xarray": lambda lazy, client: fit(client, weights=xr.DataArray(lazy(SIZES))),
    "weights by name": lambda lazy, client: fit(client, weights={"states": lazy(SIZES)}),
    "B": lambda lazy, client: fit(client, B=lazy(np.outer(SIZES, np.ones(len(U))))),
    "compress": lambda lazy, client: fit(client, bigdmd.compress(Snapshots(X, U), scale=lazy(SIZES), client=client)),
}
# These are streamed, as the states are.
RECORDS = {
    "inputs and outputs": lambda lazy, client: fit(client, Snapshots(X, lazy(U), lazy(Y))),
    "validation": lambda lazy, client: fit(client, validation=Snapshots(lazy(X), lazy(U))),
}


def fit(client, data=None, **options):
    return bigdmd.fit(Snapshots(X, U) if data is None else data, client=client, **PINNED, **options)


def run_of(model):
    return model.simulate(x0=X[:, 0], inputs=U[:, :20]).states.compute(scheduler="synchronous")


class Signing:
    """Makes dask arrays whose chunks leave a file named after the process that computed them."""

    def __init__(self, folder):
        self.folder = folder

    def __call__(self, values):
        folder = self.folder

        def sign(block):
            (folder / str(os.getpid())).touch()
            return block

        return da.from_array(values).map_blocks(sign, meta=values)

    @property
    def processes(self):
        return {int(file.name) for file in self.folder.iterdir()}


def processes_of(client):
    return set(client.run(os.getpid).values())


@pytest.fixture(scope="module")
def current():
    with cluster_of(1) as client:
        yield client


@pytest.fixture(scope="module")
def other():
    with cluster_of(1, default=False) as client:
        yield client


@pytest.mark.parametrize("call", [*CALLS, *RECORDS])
def test_client_false_computes_them_in_this_process(current, tmp_path, call):
    lazy, fitted = Signing(tmp_path), (CALLS | RECORDS)[call]
    model = fitted(lazy, False)
    assert lazy.processes == {os.getpid()}
    assert relative(run_of(model), run_of(fitted(np.asarray, False))) < 1e-9


@pytest.mark.parametrize("call", CALLS)
def test_a_given_client_computes_them(current, other, tmp_path, call):
    CALLS[call](lazy := Signing(tmp_path), other)
    assert lazy.processes == processes_of(other)


def test_a_later_call_that_takes_no_client_uses_the_current_one(current, tmp_path):
    model, lazy = fit(False), Signing(tmp_path)
    model.simulate(x0=lazy(X[:, 0]), inputs=lazy(U[:, :20]))
    assert lazy.processes == processes_of(current)


@pytest.mark.parametrize("given", ["threads", "another cluster"])
def test_a_persisted_argument_comes_from_its_own_cluster(current, other, given):
    model = fit(False if given == "threads" else other, weights=current.persist(da.from_array(SIZES) + 0))
    assert relative(model.basis, fit(False, weights=SIZES).basis.compute()) < 1e-9


def test_an_argument_that_cannot_be_sent_is_computed_here(other):
    weights = da.from_array(SIZES).map_blocks(lambda block, lock=threading.Lock(): block)  # noqa: B008
    assert relative(run_of(fit(other, weights=weights)), run_of(fit(False, weights=SIZES))) < 1e-9
