import pickle

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, open_snapshots
from bigdmd.formats.paths import natural_order
from tests.reference import equal

X = np.random.default_rng(0).standard_normal((6, 30))
U, T = np.cos(np.arange(30.0)), 0.5 * np.arange(30)
VARIABLES = {"x": X, "u": U, "t": T}


def write_hdf5(path, variables, **options):
    with h5py.File(path, "w") as file:
        for name, values in variables.items():
            file.create_dataset(name, data=values, **options)


def write_matlab_73(path, variables):
    """As MATLAB does: axes reversed, complex as a compound, cells as references, behind a text header."""

    def put(group, name, value):
        if isinstance(value, dict):
            node = group.create_group(name)
            for key, each in value.items():
                put(node, key, each)
        elif isinstance(value, list):
            store = file.require_group("#refs#")
            references = [[put(store, f"{name}{index}", each).ref] for index, each in enumerate(value)]
            node = group.create_dataset(name, data=references, dtype=h5py.ref_dtype)
        else:
            plain = np.ascontiguousarray(np.atleast_2d(value).T)
            node = group.create_dataset(
                name, data=plain.view([("real", "f8"), ("imag", "f8")]) if plain.dtype.kind == "c" else plain
            )
        node.attrs["MATLAB_class"] = np.bytes_({dict: "struct", list: "cell"}.get(type(value), "double"))
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def dataset(variables):
    return xr.Dataset({"x": (("point", "t"), variables["x"]), "u": ("t", variables["u"])}, {"t": variables["t"]})


def write_zarr_group(path, variables):
    for name, values in variables.items():
        zarr.open_group(path).create_array(name, data=values)


WRITERS = {
    "a.npz": lambda path, v: np.savez(path, **v),
    "compressed.npz": lambda path, v: np.savez_compressed(path, **v),
    "a.h5": write_hdf5,
    "chunked.h5": lambda path, v: write_hdf5(path, v, compression="gzip"),
    "v5.mat": scipy.io.savemat,
    "v73.mat": write_matlab_73,
    "classic.nc": lambda path, v: dataset(v).to_netcdf(path, format="NETCDF3_CLASSIC"),
    "four.nc": lambda path, v: dataset(v).to_netcdf(path),
    "two.zarr": lambda path, v: dataset(v).to_zarr(path, zarr_format=2),
    "three.zarr": lambda path, v: dataset(v).to_zarr(path, zarr_format=3, consolidated=False),
    "plain.zarr": write_zarr_group,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_its_values(tmp_path, name, recwarn):
    WRITERS[name](tmp_path / name, VARIABLES)
    recwarn.clear()
    data = open_snapshots(tmp_path / name, inputs="u")
    assert equal(data.states, X) and equal(data.inputs[0], U) and data.dt == 0.5
    assert not [each for each in recwarn if each.category is BigDMDWarning]


@pytest.mark.parametrize("name", [name for name in WRITERS if not name.endswith("zarr")])
@pytest.mark.parametrize("kept", [3, 0.5, -40])
def test_a_truncated_file_is_refused(tmp_path, name, kept):
    WRITERS[name](path := tmp_path / name, VARIABLES)
    content = path.read_bytes()
    path.write_bytes(content[: int(kept * len(content)) if kept == 0.5 else kept])
    with pytest.raises(BigDMDError, match="is truncated"):
        open_snapshots(path, "x", "u")


@pytest.mark.parametrize("write", [scipy.io.savemat, write_matlab_73])
def test_matlab_cells_of_structs_are_trajectories(tmp_path, write):
    runs = [{"x": (1 + 1j * k) * X.T[k:], "u": U[k:], "t": T[k:]} for k in range(1, 12)]
    cells = runs if write is write_matlab_73 else np.array(runs, object)
    write(tmp_path / "runs.mat", {"train": cells, "other": {"x": X}})
    data = open_snapshots(tmp_path / "runs.mat", "train.x", "u")
    assert equal(data.states, np.hstack([run["x"].T for run in runs])) and data.dt == 0.5
    with pytest.raises(BigDMDError, match="could be any of .*other/x"):
        open_snapshots(tmp_path / "runs.mat", "x")


def test_ambiguity_lists_the_candidates_and_the_flag(tmp_path):
    np.savez(path := tmp_path / "two.npz", first=X, square=X[:, :6])
    with pytest.raises(BigDMDError, match=r"first \(6 × 30\), square \(6 × 6\).*--states"):
        open_snapshots(path)
    with pytest.raises(BigDMDError, match=r"0 \(6 long\), 1 \(6 long\).*--time-axis"):
        open_snapshots(path, "square")
    with pytest.warns(BigDMDWarning, match="taken to be the last axis.*--time-axis"):
        open_snapshots(path, "first")
    with pytest.raises(BigDMDError, match="no variable 'frist'. It has first"):
        open_snapshots(path, "frist")
    assert equal(open_snapshots(path, "first", time_axis=0).states, X.T)


@pytest.mark.parametrize(
    "inputs", ["x[0,5]", [0, 5], "0,-1", "u.npy", "u.csv", "wide.txt", "both.npz:b", X[[0, 5]]], ids=repr
)
def test_inputs_may_be_rows_files_or_arrays(tmp_path, monkeypatch, inputs):
    monkeypatch.chdir(tmp_path)
    np.savez("run.npz", x=X, t=T)
    np.save("u.npy", X[[0, 5]].T)
    np.savetxt("u.csv", np.c_[T, X[[0, 5]].T], delimiter=",", header="time,a,b", comments="")
    np.savetxt("wide.txt", X[[0, 5]])
    np.savez("both.npz", a=U, b=X[[0, 5]])
    data = open_snapshots("run.npz", inputs=inputs)
    assert equal(data.inputs, X[[0, 5]]) and equal(data.states, X)


@pytest.mark.parametrize("form", ["h5", "zarr", "nc"])
def test_packed_values_are_decoded_and_masked(tmp_path, form):
    packed, attrs = (100 * X).astype("i2"), {"scale_factor": 0.01, "add_offset": 3.0, "_FillValue": np.int16(-999)}
    packed[2] = -999

    def opened(name):
        path = tmp_path / f"{name}.{form}"
        if form == "h5":
            with h5py.File(path, "w") as file:
                file.create_dataset("x", data=packed).attrs.update(attrs)
        elif form == "zarr":
            zarr.create_array(path, data=packed, attributes={**attrs, "_FillValue": -999})
        else:
            xr.Dataset({"x": (("point", "time"), packed, attrs)}).to_netcdf(path)
        return open_snapshots(path, time_axis=1)

    data = opened("masked")
    np.testing.assert_allclose(data.states, np.where(packed == -999, np.nan, packed / 100 + 3))
    states = bigdmd.fit(data, ridge=1e-3).simulate().states.compute()
    assert equal(np.isnan(states), packed == -999)
    packed[4, 11] = -999
    with pytest.raises(BigDMDError, match=r"row 4\b.*snapshot 11"):
        bigdmd.fit(opened("hole"))
    packed[4, 11], packed[2, 20] = 0, 0
    with pytest.raises(BigDMDError, match=r"row 2\b.*has a value at snapshot 20"):
        opened("appearing").to_zarr(tmp_path / "out.zarr")


@pytest.mark.parametrize(
    "names",
    [
        ["step2", "step10", "step100"],
        ["t0.25", "t0.5", "t1", "t10"],
        ["r1.1", "r1.2", "r1.10"],
        ["a-5.npy", "a-10.npy"],
    ],
)
def test_natural_order(names):
    assert natural_order(sorted(names, reverse=True)) == names


@pytest.mark.parametrize("suffix", ["npy", "npz", "txt", "mat", "nc"])
@pytest.mark.parametrize("pattern", ["", "step*"])
def test_a_file_for_each_snapshot(tmp_path, suffix, pattern):
    write = {
        "npy": lambda path, k: np.save(path, X[:, k]),
        "txt": lambda path, k: np.savetxt(path, X[:, k]),
        "npz": lambda path, k: np.savez(path, field=X[:, k].reshape(2, 3), t=T[k], u=U[k]),
        "mat": lambda path, k: scipy.io.savemat(path, {"field": X[:, k].reshape(2, 3), "t": T[k], "u": U[k]}),
        "nc": lambda path, k: dataset(VARIABLES).isel(t=[k]).to_netcdf(path),
    }[suffix]
    for k in range(12):
        write(tmp_path / f"step{k}.{suffix}", k)
    (tmp_path / "README.md").write_text("notes", encoding="utf-8")
    timed = suffix not in ("npy", "txt")
    data = open_snapshots(tmp_path / pattern, inputs="u" if timed else U[:12])
    assert equal(data.states, X[:, :12]) and equal(data.inputs[0], U[:12])
    assert (data.lengths, data.dt) == ([12], 0.5 if timed else 1)


def test_a_file_for_each_trajectory_or_stretch(tmp_path):
    for index, span in enumerate((slice(0, 10), slice(10, 30))):
        np.save(tmp_path / f"bare{index}.npy", X[:, span])
        np.savez(tmp_path / f"restart{index}.npz", x=X[:, span], t=T[: span.stop - span.start])
        np.savez(tmp_path / f"stretch{index}.npz", x=X[:, span], t=T[span])
    with pytest.raises(BigDMDError, match="several kinds of file"):
        open_snapshots(tmp_path)
    with pytest.raises(BigDMDError, match="--each"):
        open_snapshots(tmp_path / "bare*")
    with pytest.raises(BigDMDError, match=r"bare1.npy: This file has states of shape \(6, 20\)"):
        open_snapshots(tmp_path / "bare*", each="snapshot")
    assert open_snapshots(tmp_path / "bare*", time_axis=1).lengths == [10, 20]
    assert open_snapshots(tmp_path / "restart*").lengths == [10, 20]
    assert open_snapshots(tmp_path / "stretch*").lengths == [30]


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a user's file was unpickled",)


def test_pickles_are_never_loaded(tmp_path):
    trapped = np.array([Trap(), Trap()])
    np.save(tmp_path / "a.npy", trapped)
    np.savez(tmp_path / "a.npz", x=trapped)
    (tmp_path / "a.dat").write_bytes(pickle.dumps(Trap()))
    zarr.open_group(tmp_path / "a.zarr", zarr_format=2).create_group("deep").create_array("x", data=X, compressors=None)
    metadata = tmp_path / "a.zarr/deep/x/.zarray"
    metadata.write_text(
        metadata.read_text(encoding="utf-8").replace('"filters": null', r'"filters": [{"id": "pi\u0063kle"}]'),
        encoding="utf-8",
    )
    (tmp_path / "a.zarr/deep/x/0.0").write_bytes(pickle.dumps(Trap()))
    for name in ("a.npy", "a.npz", "a.dat", "a.zarr"):
        with pytest.raises(BigDMDError, match="never loads"):
            open_snapshots(tmp_path / name)


@pytest.mark.parametrize("shape", [(10**12, 10**6), (10**6, 10**6)])
def test_absurd_headers_are_refused(tmp_path, shape):
    with open(tmp_path / "a.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", shape, float, chunks=(100, 100))
    zarr.create_array(tmp_path / "a.zarr", shape=shape, chunks=(100, 100), dtype=float)
    for name in ("a.npy", "a.h5", "a.zarr"):
        with pytest.raises(BigDMDError, match="claims the shape"):
            open_snapshots(tmp_path / name, time_axis=1)


def test_a_temperature_named_t_is_not_the_time(tmp_path):
    xr.Dataset({"T": (("point", "time"), X)}, {"time": T}).to_netcdf(tmp_path / "field.nc")
    np.savez(tmp_path / "run.npz", x=X, t=T, T=U)
    np.savetxt(tmp_path / "log.csv", np.c_[T, U], delimiter=",", header="time,T", comments="")
    for name, states in (("field.nc", X), ("run.npz", X), ("log.csv", U[None])):
        data = open_snapshots(tmp_path / name)
        assert equal(data.states, states) and data.dt == 0.5


def test_records_that_netcdf_never_wrote_are_missing(tmp_path):
    with netCDF4.Dataset(tmp_path / "run.nc", "w") as file:
        file.createDimension("time", 30)
        file.createDimension("point", 6)
        file.createVariable("x", "f4", ("time", "point"))[:20] = X.T[:20]
    with pytest.raises(BigDMDError, match=r"NaN in row 0\b.*snapshot 20"):
        bigdmd.fit(open_snapshots(tmp_path / "run.nc"))


def test_arrays_saved_one_after_another_are_not_lost_in_silence(tmp_path):
    with open(tmp_path / "run.npy", "wb") as file:
        np.save(file, X)
        np.save(file, X)
    with pytest.warns(BigDMDWarning, match="only that array is read"):
        open_snapshots(tmp_path / "run.npy", time_axis=1)


def test_the_earlier_parts_of_a_rotated_log_are_named(tmp_path):
    for name, part in zip(["log.csv.2", "log.csv.1", "log.csv"], np.split(np.c_[T, X.T], 3), strict=True):
        np.savetxt(tmp_path / name, part, delimiter=",", header="t,a,b,c,d,e,f", comments="")
    with pytest.warns(BigDMDWarning, match=r"Left out: log\.csv\.1, log\.csv\.2"):
        assert open_snapshots(tmp_path).lengths == [10]
    assert equal(open_snapshots(tmp_path / "*").states, X)
