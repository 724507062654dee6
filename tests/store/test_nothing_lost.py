import copy
import gc
import json
import os
import pickle
import shutil
import subprocess
import sys

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots, open_snapshots
from bigdmd.data.snapshots import record_of
from bigdmd.runtime import scratch_folders
from tests.reference import equal

pytestmark = pytest.mark.filterwarnings("ignore:.*onsolidated metadata")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.zarr"


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_a_copy_outlives_the_scratch_space_of_its_original(tmp_path, data, arrays, duplicate):
    options = {"scratch": tmp_path / "scratch", "scale": True}
    model = bigdmd.fit(data, ridge=0, center=True, **options)
    things = [model, model.simulate(arrays[1]), model.mode_table(), bigdmd.compress(data, **options)]
    things.append(bigdmd.svd(arrays[0], scratch=tmp_path / "scratch"))

    def contents(model, run, modes, compression, factors):
        lazy = (model.basis, model.mean, run.states, modes.to_xarray()["states"], factors[0], factors[2], factors.error)
        return [*map(np.asarray, lazy), bigdmd.fit(compression, ridge=0).simulate(arrays[1]).states.compute()]

    wanted, copies = contents(*things), list(map(duplicate, things))
    del model, things
    gc.collect()
    assert not list(tmp_path.glob("scratch/*/*"))
    for found, expected in zip(contents(*copies), wanted, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_copy_of_parsed_text_or_an_unpacked_member_is_whole(tmp_path):
    x = np.random.default_rng(0).random((3, 50_000))
    np.savetxt(tmp_path / "run.csv", x.T, delimiter=",")
    np.savez_compressed(tmp_path / "run.npz", x=x)
    pickles = [pickle.dumps(open_snapshots(tmp_path / name)) for name in ("run.csv", "run.npz")]
    gc.collect()
    assert all(equal(pickle.loads(each).states, x) for each in pickles)


def as_dataset(x, u):
    return xr.Dataset({"states": (("state", "time"), x), "inputs": (("input", "time"), u)})


@pytest.mark.parametrize(("last_input", "lengths"), [(True, [80]), (False, [50, 30])])
def test_columns_that_zarr_added_are_read_and_kept(path, arrays, last_input, lengths):
    x, u, _ = arrays
    Snapshots(x[:, :50], u[:, : 49 + last_input]).to_zarr(path)
    group = zarr.open_group(path)
    group["states"].append(x[:, 50:80], axis=1)
    with pytest.raises(BigDMDError, match="states has 80, inputs has 50"):
        open_snapshots(path)
    group["inputs"].append(u[:, 50:80], axis=1)
    with pytest.warns(BigDMDWarning, match="Another program added 30 snapshots"):
        assert open_snapshots(path).lengths == lengths
    Snapshots(x[:, 80:200], u[:, 80:]).to_zarr(path, append=True)
    assert open_snapshots(path).lengths == [*lengths, 120] and equal(open_snapshots(path).states, x[:, :200])


def test_columns_that_xarray_added_are_read(path, arrays):
    x, u, _ = arrays
    Snapshots(x[:, :50], u[:, :50]).to_zarr(path)
    added = as_dataset(x[:, 50:80], u[:, 50:80]).assign_attrs(xr.open_zarr(path, consolidated=False).attrs)
    added.to_zarr(path, append_dim="time")
    Snapshots(x[:, 80:90], u[:, 80:90]).to_zarr(path, append=True, continues=True)
    assert open_snapshots(path).lengths == [90] and equal(xr.open_zarr(path, consolidated=False)["inputs"], u[:, :90])


def test_an_append_keeps_the_users_attributes_and_arrays(path, data):
    data.to_zarr(path)
    group = zarr.open_group(path)
    group.attrs["author"], group["states"].attrs["units"] = "a lab", "m"
    group.create_array("mesh", data=np.arange(4), dimension_names=["state"])
    data.to_zarr(path, append=True)
    dataset = xr.open_zarr(path, consolidated=False)
    assert (dataset.attrs["author"], dataset["states"].attrs["units"], dataset.sizes["time"]) == ("a lab", "m", 402)
    group.create_array("time", data=np.arange(402), dimension_names=["time"])
    with pytest.raises(BigDMDError, match="also holds 'time' along time"):
        data.to_zarr(path, append=True)


def test_an_append_that_died_after_lengthening_the_arrays_adds_nothing(path, data, monkeypatch, recwarn):
    data.to_zarr(path)
    write = bigdmd.store.archive.Draft._write_root
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            bigdmd.store.archive.Draft, "_write_root", lambda s, m: write(s, m) if "appending" in m else 1 / 0
        )
        data.to_zarr(path, append=True)
    assert zarr.open_array(path / "states").shape[1] == 402 and open_snapshots(path).lengths == [201] and not recwarn


@pytest.mark.parametrize("recoded", [False, True])
def test_a_copy_that_xarray_made_opens(path, tmp_path, arrays, recoded):
    field = np.vstack([arrays[0], np.full((1, 201), np.nan)])
    Snapshots(xr.DataArray(field, {"depth": np.arange(5.0)}, ("depth", "time"), "heat"), arrays[1], dt=0.5).to_zarr(
        path
    )
    dataset = xr.open_zarr(path, consolidated=False)
    (dataset.drop_encoding().chunk(state=1) if recoded else dataset).to_zarr(tmp_path / "copy.zarr")
    with pytest.warns(BigDMDWarning, match="opens without its numeric coordinates"):
        data = open_snapshots(tmp_path / "copy.zarr")
    assert equal(data.to_xarray()["heat"], field, equal_nan=True) and data.dt == 0.5
    assert equal(bigdmd.fit(data, ridge=0).eigs, bigdmd.fit(open_snapshots(path), ridge=0).eigs)
    with pytest.raises(BigDMDError, match="cannot be added to"):
        data.to_zarr(tmp_path / "copy.zarr", append=True)
    dataset.isel(time=slice(50)).to_zarr(tmp_path / "part.zarr")
    with pytest.raises(BigDMDError, match="changed .* from 5 × 201 to 5 × 50"):
        open_snapshots(tmp_path / "part.zarr")


@pytest.fixture
def virtual(tmp_path, arrays):
    layout = h5py.VirtualLayout((4, 200), float)
    for index in range(2):
        with h5py.File(tmp_path / f"part{index}.h5", "w") as file:
            file["x"] = arrays[0][:, 100 * index : 100 * index + 100]
        layout[:, 100 * index : 100 * index + 100] = h5py.VirtualSource(f"part{index}.h5", "x", (4, 100))
    with h5py.File(tmp_path / "whole.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    return tmp_path / "whole.h5"


@pytest.mark.parametrize("harm", ["file", "dataset", "content"])
def test_a_virtual_dataset_with_a_lost_source_is_an_error(virtual, arrays, harm):
    data, source = open_snapshots(virtual), virtual.with_name("part1.h5")
    assert equal(data.states, arrays[0][:, :200])
    before = record_of(data).identify().fingerprint
    if harm == "dataset":
        with h5py.File(source, "a") as file:
            del file["x"]
        assert record_of(data).identify().fingerprint != before
    elif harm == "content":
        source.write_bytes(b"junk")
    else:
        source.unlink()
        with pytest.raises(BigDMDError, match="part1.h5, which is now missing"):
            data.states.compute()
    with pytest.raises(BigDMDError, match="virtual dataset .*part1.h5"):
        open_snapshots(virtual)


@pytest.mark.parametrize("name", ["run.h5", "run.nc"])
def test_a_file_that_its_writer_holds_is_locked_not_damaged(tmp_path, name):
    with netCDF4.Dataset(tmp_path / name, "w") as file:
        file.createVariable("x", float, (file.createDimension("time", 9).name,))[:] = np.arange(9)
    data = open_snapshots(tmp_path / name)
    holding = "import h5py, sys; f = h5py.File(sys.argv[1], 'a'); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", holding, tmp_path / name], stdin=-1, stdout=-1) as writer:
        writer.stdout.readline()
        for action in (lambda: open_snapshots(tmp_path / name), lambda: bigdmd.fit(data)):
            with pytest.raises(BigDMDError, match="is locked by a program that is writing it"):
                action()
        writer.communicate(b"\n")


@pytest.mark.parametrize("action", ["overwrite", "append", "export"])
def test_all_is_on_the_disk_before_the_rename_that_commits_it(path, data, model, monkeypatch, action):
    data.to_zarr(path)
    events, fsync, replace = [], os.fsync, os.replace
    monkeypatch.setattr(os, "fsync", lambda fd: events.append(("flush", os.fstat(fd).st_ino)) or fsync(fd))
    monkeypatch.setattr(os, "replace", lambda a, b: events.append(("rename", str(b))) or replace(a, b))
    target = path.with_suffix(".npz") if action == "export" else path
    model.export(target) if action == "export" else data.to_zarr(path, **{action: True})
    committed = target / "zarr.json" if action == "append" else target
    last = max(index for index, event in enumerate(events) if event == ("rename", str(committed)))
    files = [file for file in (target, *target.rglob("*")) if file.is_file()]
    assert files and {("flush", file.stat().st_ino) for file in files} <= set(events[:last])
    assert ("flush", committed.parent.stat().st_ino) in events[last:]


def test_scratch_that_is_a_link_or_anothers_is_refused(tmp_path, data, monkeypatch):
    own = scratch_folders.scratch_root(tmp_path).path
    assert os.stat(own).st_mode & 0o077 == 0
    with monkeypatch.context() as patch, pytest.raises(BigDMDError, match="belongs to another user"):
        patch.setattr(os, "geteuid", lambda: 54321)
        patch.setattr(scratch_folders, "_owner_of_new_files", lambda _: 54321)
        bigdmd.fit(data, scratch=tmp_path)
    shutil.move(own, tmp_path / "elsewhere")
    os.symlink(tmp_path / "elsewhere", own)
    with pytest.raises(BigDMDError, match="is a link"):
        bigdmd.fit(data, scratch=tmp_path)
    assert not os.listdir(tmp_path / "elsewhere")


@pytest.mark.parametrize(
    ("platform", "saved"),
    [("linux", ["zarr_json", "u", "U", "a:b", "nul"]), ("win32", ["zarr_json", "u", "U_", "a_b", "_nul"])],
)
def test_any_name_can_be_saved(tmp_path, monkeypatch, platform, saved):
    states = {
        name: (0.5 + index / 10) ** np.arange(9.0) for index, name in enumerate(["zarr.json", "u", "U", "a:b", "nul"])
    }
    monkeypatch.setattr("bigdmd.model.tables.sys", type(sys)("sys"))
    bigdmd.model.tables.sys.platform = platform
    bigdmd.fit(Snapshots(states), ridge=0).simulate().save(tmp_path / "run.zarr")
    dataset = xr.open_zarr(tmp_path / "run.zarr")
    np.testing.assert_allclose([dataset[name] for name in saved], list(states.values()), atol=1e-8)
    assert json.loads((tmp_path / "run.zarr/zarr.json").read_text(encoding="utf-8"))["node_type"] == "group"
