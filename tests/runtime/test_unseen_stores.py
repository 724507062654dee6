"""zarr reads a missing chunk as the fill value. A store that cannot be seen must not be read so."""

import itertools
import shutil

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import bigdmd
from bigdmd import BigDMDError, Snapshots
from bigdmd.linalg.arrays.conversion import as_matrix, in_memory
from bigdmd.runtime.folder import Folder
from scripts.measure import network
from tests.reference import equal
from tests.runtime.apart import cluster_apart

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

X = np.random.default_rng(0).standard_normal((400, 12))
X[100:300] = 0  # chunks that are not written
VALUES = np.linalg.svd(X, compute_uv=False)[:3]
UNSEEN = r"A worker cannot see .*run\.zarr.* Put "


@pytest.fixture(scope="module", autouse=True)
def no_search_for_credentials():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        yield


def write(place, zarr_format=3, storage_options=None, **encoding):
    dataset = xr.Dataset({"x": (("point", "time"), X)}, {"time": np.arange(12.0)})
    # In format 2, xarray would mask a fill value.
    encoding = {"chunks": (100, 6), "_FillValue": None, "write_empty_chunks": False, **encoding}
    encoding |= {"fill_value": 0} if zarr_format == 3 else {}
    dataset.to_zarr(place, zarr_format=zarr_format, encoding={"x": encoding}, storage_options=storage_options)
    return str(place)


def raw(place, **options):
    return zarr.open_array(place, path="x", mode="r", **options)


def in_a_closure(place, **options):
    array = raw(place, **options)
    return da.from_delayed(dask.delayed(lambda: array[...])(), X.shape, float)


def tangled(place, **options):
    """Each chunk needs all the others, so dask's own scheduler computes it."""
    array = da.from_zarr(raw(place, **options), chunks=(25, 12))
    mixed = array + 0 * array.mean()
    assert not as_matrix(mixed).self_contained and as_matrix(mixed).in_whole_series is None
    return mixed


ARRAYS = {
    "zarr": raw,
    "from_zarr": lambda place, **options: da.from_zarr(place, "x", **options),
    "inlined": lambda place, **options: da.from_zarr(place, "x", inline_array=True, **options),
    "optimised": lambda place, **options: dask.optimize(da.from_zarr(place, "x", **options) + 0)[0],
    "closure": in_a_closure,
    "tangled": tangled,
    "xarray": lambda place, **options: xr.open_zarr(place, **options).x * 1,
    "unchunked xarray": lambda place, **options: xr.open_zarr(place, chunks=None, **options).x,
}
WAYS = [*ARRAYS, "open_snapshots"]
READ_BY_WORKERS = [way for way in WAYS if way != "unchunked xarray"]


def snapshots(way, place, **options):
    if way == "open_snapshots":
        return bigdmd.open_snapshots(place, **options)
    return Snapshots(ARRAYS[way](place, **options))


def largest_values(data, **where):
    return bigdmd.compress(data, **where).singular_values[:3]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("layout", [{"zarr_format": 2}, {}, {"shards": (200, 12)}], ids=["v2", "v3", "shards"])
def test_left_out_chunks_are_fill_until_the_store_goes(tmp_path, way, layout):
    place = write(tmp_path / "run.zarr", **layout)
    assert "shards" in layout or raw(place).nchunks_initialized == 4
    data = snapshots(way, place)
    assert equal(data.states, X)
    shutil.rmtree(place)
    with pytest.raises(BigDMDError, match=UNSEEN):
        largest_values(data)
    assert not (tmp_path / "run.zarr").exists()


@pytest.mark.parametrize("way", ARRAYS)
def test_plain_arrays_are_guarded_too(tmp_path, way):
    array = ARRAYS[way](write(tmp_path / "run.zarr"))
    assert bigdmd.svd(array, rank=12)[1][:3] == pytest.approx(VALUES)
    shutil.rmtree(tmp_path / "run.zarr/x")
    with pytest.raises(BigDMDError, match=UNSEEN):
        bigdmd.svd(array)
    assert not np.nan_to_num(np.asarray(array[:])).any()  # the user's own array is as it was


def test_small_dask_arrays_are_guarded_too(tmp_path):
    array = da.from_zarr(write(tmp_path / "run.zarr"), "x")
    shutil.rmtree(tmp_path / "run.zarr")
    with pytest.raises(BigDMDError, match=UNSEEN):
        in_memory(array[0])


def test_the_guard_copies_no_store(tmp_path):
    with zarr.storage.ZipStore(tmp_path / "run.zip", mode="w") as store:  # which a pickled copy would empty
        assert equal(as_matrix(zarr.create_array(store, data=X, chunks=(100, 6))).load(), X)


@pytest.fixture(scope="module")
def blind(tmp_path_factory):
    """A client, and a folder over which its only worker has mounted another."""
    with cluster_apart(tmp_path_factory.mktemp("blind"), 1) as apart:
        yield apart.client, apart.hidden


@pytest.mark.parametrize(("way", "zarr_format"), list(zip(READ_BY_WORKERS, itertools.cycle([2, 3]))))
@pytest.mark.slow
def test_a_worker_with_another_folder_at_the_path(blind, tmp_path, way, zarr_format):
    client, hidden = blind
    seen = snapshots(way, write(tmp_path / "run.zarr", zarr_format))
    assert largest_values(seen, client=client) == pytest.approx(VALUES)
    place = hidden / tmp_path.name / "run.zarr"
    data = snapshots(way, write(place, zarr_format))
    for _ in ("nothing at the path", "an empty folder"):
        with pytest.raises(BigDMDError, match=UNSEEN):
            largest_values(data, client=client)
        client.run((place / "x").mkdir, parents=True, exist_ok=True)


@pytest.mark.slow
def test_an_array_that_is_opened_here_and_used_in_a_task(blind):
    client, hidden = blind
    array = ARRAYS["unchunked xarray"](write(hidden / "run.zarr"))
    with pytest.raises(BigDMDError, match=UNSEEN):
        client.submit(lambda: bigdmd.svd(array), pure=False).result()


@pytest.fixture(scope="module")
def bucket():
    """A proxy before moto, and the arguments that lead through it to a store."""
    with network.moto_process() as endpoint, network.Proxy(endpoint) as proxy:
        options = network.s3_options(proxy.url)
        for name in ("bucket", "empty"):
            Folder(f"s3://{name}", options).filesystem.mkdir(name)
        write("s3://bucket/run.zarr", storage_options=options)
        yield proxy, {"storage_options": options}


@pytest.mark.parametrize("way", ["zarr", "tangled", "xarray", "open_snapshots"])
@pytest.mark.slow
def test_a_worker_that_reaches_an_empty_bucket(blind, bucket, monkeypatch, way):
    (client, _), (proxy, options) = blind, bucket
    data = snapshots(way, "s3://bucket/run.zarr", **options)
    assert largest_values(data, client=client) == pytest.approx(VALUES)
    monkeypatch.setattr(proxy, "upstream", f"{proxy.upstream}/empty")
    with pytest.raises(BigDMDError, match=r"cannot see the zarr store s3://bucket/run\.zarr"):
        largest_values(data, client=client)


@pytest.mark.slow
def test_only_missing_chunks_cost_a_request_and_they_share_it(bucket, monkeypatch):
    proxy, options = bucket
    matrix = as_matrix(raw("s3://bucket/run.zarr", **options))
    for rows, expected in ((slice(0, 100), {0}), (slice(100, 300), {1, 2, 3})):
        proxy.reset()
        monkeypatch.setattr(proxy, "seconds", 0.3)
        assert equal(matrix[rows, :].load(), X[rows])
        assert sum(path.endswith("zarr.json") for _, path in proxy.requests) in expected
