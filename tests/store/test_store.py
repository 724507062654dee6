import errno
import json
import os

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

import bigdmd
from bigdmd import BigDMDError, Snapshots, SnapshotWriter, open_snapshots
from bigdmd.store import tiles
from tests.reference import equal


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(tiles, "CHUNK_BYTES", 256)
    monkeypatch.setattr(tiles, "_CHUNK_COLUMNS", 8)


def edit_metadata(path, **changes):
    about = json.loads((path / "zarr.json").read_text(encoding="utf-8"))
    about["attributes"]["bigdmd"].update(changes)
    (path / "zarr.json").write_text(json.dumps(about), encoding="utf-8")


@pytest.mark.parametrize("dtype", ["f8", "f4", "c16", "c8", "i2", ">f8"])
@pytest.mark.parametrize("smooth", [False, True])
def test_bigdmd_zarr_and_xarray_read_back_the_same(path, arrays, dtype, smooth):
    x, u, y = arrays
    x = (np.ones((300, 201)) if smooth else 100 * np.random.default_rng(0).random((1300, 201))).astype(dtype)
    Snapshots(x, u, y, dt=0.25).to_zarr(path)
    data, dataset = open_snapshots(path), xr.open_zarr(path, consolidated=False)
    assert data.states.dtype == (dtype if dtype[0] in "fc" else "f8") and data.dt == 0.25
    for found in (data.states, dataset["states"], zarr.open_array(path / "states", mode="r")[:]):
        assert equal(found, x)
    assert equal(data.inputs, u) and equal(dataset["outputs"][:, :-1], y)


def test_several_trajectories_and_pairs_survive(path, arrays):
    x, u, _ = arrays
    Snapshots([x[:, :50], x[:, 60:]], [u[:, :50], u[:, 60:]]).to_zarr(path)
    Snapshots.from_pairs(x[:, :9], x[:, 1:10], u[:, :9]).to_zarr(path, append=True)
    steps = np.r_[0:49, 60:200, 0:9]
    assert equal(bigdmd.lift(open_snapshots(path)), np.vstack([x[:, steps], u[:, steps]]))


@pytest.mark.slow
@given(st.lists(st.lists(st.integers(1, 19), min_size=1, max_size=4), min_size=1, max_size=3), st.booleans())
def test_a_solver_may_stream_blocks_of_any_size(path, small_chunks, runs, reopen):
    x = np.random.default_rng(0).random((7, sum(map(sum, runs))))
    blocks = iter(np.split(x, np.cumsum([size for run in runs for size in run])[:-1], axis=1))
    calls = [(next(blocks), index > 0) for run in runs for index in range(len(run))]
    for batch in [[call] for call in calls] if reopen else [calls]:
        mode = {"overwrite": True} if batch[0] is calls[0] else {"append": True, "continues": batch[0][1]}
        with SnapshotWriter(path, **mode) as writer:
            for block, continues in batch:
                if not continues:
                    writer.new_trajectory()
                writer.append(*((block[:, 0], block[0, 0]) if block.shape[1] == 1 else (block, block[0])))
    data = open_snapshots(path)
    assert data.lengths == [sum(run) for run in runs]
    assert equal(data.states, x) and equal(data.inputs[0], x[0])


@pytest.mark.parametrize("chunks", [(5, 201), (40, 1), ((1, 39), (3, 190, 8))])
def test_the_source_may_be_chunked_any_way(path, small_chunks, chunks):
    x = np.random.default_rng(0).random((40, 201))
    Snapshots(da.from_array(x, chunks)).to_zarr(path)
    assert equal(open_snapshots(path).states, x)


@pytest.mark.parametrize("kind", ["snapshots", "model", "compression"])
@pytest.mark.parametrize("harm", ["delete", "truncate", "empty", "flip"])
def test_a_harmed_chunk_is_an_error_that_names_it(path, data, model, kind, harm):
    write, read, array = {
        "snapshots": (data.to_zarr, lambda: bigdmd.fit(open_snapshots(path)), "states"),
        "model": (model.save, lambda: bigdmd.load_model(path), "Q"),
        "compression": (bigdmd.compress(data).save, lambda: bigdmd.fit(bigdmd.load_compression(path)), "inputs"),
    }[kind]
    write(path)
    chunk = path / array / "c/0/0"
    content = bytearray(chunk.read_bytes())
    content[len(content) // 2] ^= harm == "flip"
    chunk.unlink() if harm == "delete" else chunk.write_bytes(content[: {"truncate": -9, "empty": 0}.get(harm)])
    with pytest.raises(BigDMDError, match=f"{array}/c/0/0 .* is (missing|damaged)"):
        read()


def test_overwriting_takes_a_flag_and_spares_other_folders(path, data, tmp_path):
    data.to_zarr(path)
    with pytest.raises(BigDMDError, match="overwrite=True"):
        data.to_zarr(path)
    with pytest.raises(BigDMDError, match="not a zarr store"):
        data.to_zarr(tmp_path, overwrite=True)
    opened = open_snapshots(path)
    opened.to_zarr(path, overwrite=True)
    assert equal(open_snapshots(path).states, data.states)
    with pytest.raises(BigDMDError, match="was replaced"):
        opened.states.compute()


@pytest.mark.parametrize("mode", ["overwrite", "append"])
@pytest.mark.parametrize("failure", ["nan", "full disk"])
def test_a_failed_write_leaves_the_store_as_it_was(path, arrays, small_chunks, monkeypatch, mode, failure):
    x = arrays[0]
    Snapshots(x[:, :13]).to_zarr(path)
    bad, replace, calls = x.copy(), os.replace, iter(range(10**6))

    def fill_disk(*arguments):
        if next(calls) >= 5:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(*arguments)

    if failure == "nan":
        bad[2, 150] = np.nan
    else:
        monkeypatch.setattr(os, "replace", fill_disk)
    with pytest.raises(BigDMDError, match="row 2, snapshot 150" if failure == "nan" else "disk is full"):
        Snapshots(bad).to_zarr(path, **{mode: True})
    assert equal(open_snapshots(path).states, x[:, :13])
    assert os.listdir(path.parent) == [path.name]


def test_a_store_opens_in_the_middle_of_being_replaced(path, data):
    data.to_zarr(path)
    path.rename(path.with_name(".run.zarr.replaced"))
    assert equal(open_snapshots(path).states, data.states)
    data.to_zarr(path, append=True)
    assert open_snapshots(path).lengths == [201, 201]


def test_a_solver_that_fails_writes_nothing(path):
    with pytest.raises(ZeroDivisionError), SnapshotWriter(path) as writer:
        writer.append(np.ones((3, 4)))
        raise ZeroDivisionError
    assert not os.listdir(path.parent)


def test_two_writers_do_not_share_a_store(path, data):
    with SnapshotWriter(path) as writer:
        writer.append(np.ones((3, 4)))
        with pytest.raises(BigDMDError, match="Another process is writing"):
            data.to_zarr(path)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x, u, y: Snapshots(x[:3], u, y), {}, "3 states, but the store has 4"),
        (lambda x, u, y: Snapshots(x, u), {}, "0 outputs"),
        (lambda x, u, y: Snapshots(x, u, y, dt=0.2), {}, "dt = 0.2"),
        (lambda x, u, y: Snapshots(1j * x, u, y), {}, "cannot hold"),
        (Snapshots, {"continues": True}, "last snapshot was never given"),
    ],
)
def test_an_append_must_match(path, data, arrays, change, options, message):
    data.to_zarr(path)
    with pytest.raises(BigDMDError, match=message):
        change(*arrays).to_zarr(path, append=True, **options)


def test_wrong_paths_kinds_and_versions_are_named(path, data):
    data.to_zarr(path)
    with pytest.raises(BigDMDError, match=r"does not exist\. Did you mean run\.zarr"):
        open_snapshots(path.with_name("rnu.zarr"))
    with pytest.raises(BigDMDError, match="Open it with open_snapshots"):
        bigdmd.load_model(path)
    edit_metadata(path, segments=None)
    with pytest.raises(BigDMDError, match="is damaged"):
        open_snapshots(path)
    edit_metadata(path, version=99)
    with pytest.raises(BigDMDError, match="version 99 .* Upgrade"):
        open_snapshots(path)
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((3, 9)), np.ones(5)), "5 time steps, but the states have 9 snapshots"),
        ((np.ones((3, 9)), np.ones((9, 2))), "Transpose"),
        (([np.ones((3, 9)), np.ones((4, 9))],), r"Trajectory 1 has states of shape \(4,\)"),
        (([np.ones((3, 9))] * 2, np.ones(9)), "list of as many"),
        (({"a": np.ones((3, 9)), "b": np.ones((3, 8))},), "a has 9, b has 8"),
        ((np.array([["a"]]),), "array of numbers"),
        ((np.ones((3, 0)),), "must hold snapshots"),
        ((np.ones((3, 9)), None, None, 0), "dt must be"),
        ((np.ones((3, 9)), None, None, 1, 2), "not an axis"),
    ],
)
def test_mismatched_arrays_are_named(arguments, message):
    with pytest.raises(BigDMDError, match=message):
        Snapshots(*arguments)


def test_snapshots_read_nothing_until_asked():
    def refuse(block):
        raise AssertionError

    huge = da.ones((10**7, 10**4), chunks=(10**5, 100)).map_blocks(refuse, meta=np.ones((0, 0)))
    assert "10,000,000" in repr(Snapshots(huge))
    assert bigdmd.plan(Snapshots(huge), "quadratic").lift_shape == (10**14 + 10**7, 9999)
