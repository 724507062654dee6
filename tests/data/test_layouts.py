"""Files as solvers and instruments lay them out. Each holds F, or a part of it."""

import gzip
import re
import struct
import warnings

import h5py
import netCDF4
import numpy as np
import psutil
import pytest
import scipy.io
import xarray as xr

from bigdmd import BigDMDError, BigDMDWarning, open_snapshots
from bigdmd.formats import numpy_files
from bigdmd.runtime import job
from tests.data.test_readers import write_hdf5, write_matlab_73

X, T = np.arange(6) / 5, np.arange(12) / 10
F = np.round(np.sin(3 * X[:, None] + 2 * T) + 2, 6)


@pytest.fixture(autouse=True)
def in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()


def opened(path, **flags):
    """The data, and all the warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = open_snapshots(path, **flags)
    return data, " ".join(str(each.message) for each in caught if each.category is BigDMDWarning)


def holds(data, states=F, dt=0.1):
    np.testing.assert_allclose(data.states, states, atol=1e-6)
    assert data.dt == pytest.approx(dt)


def write_table(path, header, rows, delimiter=","):
    np.savetxt(path, rows, "%.9g", delimiter, header=header, comments="")


def test_a_dataset_for_each_time_with_an_underscore_for_the_point():
    steps = {f"Function/p/{0.25 * k:g}".replace(".", "_"): F[:, [k]] for k in range(12)}
    write_hdf5("a.h5", steps | {"Mesh/mesh/geometry": np.ones((6, 2)), "Mesh/mesh/topology": np.ones((4, 3), int)})
    holds(open_snapshots("a.h5"), dt=0.25)


def test_a_group_for_each_step_with_its_time_in_an_attribute():
    with h5py.File("a.h5", "w") as file:
        for k in range(12):
            file[f"Step#{k}/p"] = F[:, k]
            file[f"Step#{k}"].attrs["time"] = T[k]
    data, said = opened("a.h5")
    holds(data)
    assert not said


@pytest.mark.parametrize("name", ["in/u_t{:g}.npy", "in/{:g}/u.npy", "in/u_time={:.2e}.npy"])
def test_negative_and_decimal_times_in_names(name, tmp_path):
    for k in range(6):
        path = tmp_path / name.format(0.5 * k - 1.5)
        path.parent.mkdir(exist_ok=True)
        np.save(path, F[:, k])
    data, said = opened("in")
    holds(data, F[:, :6], 0.5)
    assert data.to_xarray().time[0] == -1.5 and "--dt" in said


def test_files_whose_names_do_not_sort_by_time():
    whole = xr.Dataset({"p": (("time", "x"), F.T)}, {"time": T, "x": X})
    for k, month in enumerate(["jan", "feb", "mar", "apr"]):
        whole.isel(time=slice(3 * k, 3 * k + 3)).to_netcdf(f"in/run_{month}.nc")
    holds(data := open_snapshots("in"))
    assert data.lengths == [12]


def test_time_as_a_dimension_scale():
    field = F.T[:, :, None] * np.arange(1, 5)
    for part in range(2):
        with h5py.File(f"in/snapshots_s{part + 1}.h5", "w") as file:
            span = slice(6 * part, 6 * part + 6)
            file["tasks/b"] = field[span]
            for name, values in (("sim_time", T[span]), ("wall_time", 7 * T[span] ** 2), ("iteration", np.arange(6))):
                file[f"scales/{name}"] = values
                file[f"scales/{name}"].make_scale(name)
                file["tasks/b"].dims[0].attach_scale(file[f"scales/{name}"])
    holds(open_snapshots("in"), field.reshape(12, -1).T)


def test_runs_as_groups():
    groups = {f"{k:04}/{name}": each for k in range(3) for name, each in (("data", (k + 1) * F.T), ("grid/t", T))}
    write_hdf5("a.h5", groups)
    holds(data := open_snapshots("a.h5"), np.hstack([F, 2 * F, 3 * F]))
    assert data.lengths == [12, 12, 12]


def test_runs_along_an_axis_with_one_stamp_too_many(command):
    write_hdf5("a.h5", {"tensor": [F.T, 2 * F.T, 3 * F.T], "t-coordinate": np.arange(13) / 10, "x-coordinate": X})
    assert opened("a.h5")[1].startswith("The axis 0 of 'tensor' is read as part of the state")
    command("ingest", "a.h5", "--trajectory-axis", 0, "-o", "a.zarr")
    holds(data := open_snapshots("a.zarr"), np.hstack([F, 2 * F, 3 * F]))
    assert data.lengths == [12, 12, 12]


def test_simulink_names():
    scipy.io.savemat("a.mat", {"tout": T[:, None], "xout": F.T, "u": np.cos(T)[:, None]})
    holds(data := open_snapshots("a.mat", inputs="u"))
    np.testing.assert_allclose(data.inputs[0], np.cos(T))


@pytest.mark.parametrize(
    "header",
    [
        "% Model,heat.mph\n% X," + ",".join(f"T (K) @ t={t:g}" for t in T),
        "x," + ",".join(f"t={t:g}" for t in T),
        "x," + ",".join(f"{t:g}" for t in T),
    ],
)
def test_a_column_for_each_time(header):
    write_table("a.csv", header, np.c_[X, F])
    holds(data := open_snapshots("a.csv"))
    assert any(np.array_equal(values, X) for values in data.to_xarray().coords.values())


def test_a_column_whose_time_is_garbled_is_not_dropped_in_silence():
    write_table("a.csv", "x,#REF!," + ",".join(f"{t:g}" for t in T[1:]), np.c_[X, F])
    assert "no time for #REF!" in opened("a.csv")[1]


@pytest.mark.parametrize("seed", [None, 1])
def test_a_long_table_in_any_order(seed):
    rows = np.c_[np.repeat(T, 6), np.tile(X, 12), F.T.ravel()]
    write_table("a.csv", "time,x,u", rows if seed is None else np.random.default_rng(seed).permutation(rows))
    np.testing.assert_allclose(open_snapshots("a.csv").to_xarray().u.sortby("x"), F)
    write_table("a.csv", "time,x,u", np.delete(rows, 20, 0))
    with pytest.raises(BigDMDError, match="no row for x = 0.4 at the time 0.3"):
        open_snapshots("a.csv")


def test_times_that_repeat_in_blocks_are_not_rounding():
    write_table("a.csv", "time,u", np.c_[np.repeat(T, 6), F.T.ravel() + np.arange(72)])
    with pytest.raises(BigDMDError, match="comes 6 times in a row"):
        open_snapshots("a.csv")


def test_a_table_for_each_frame():
    for k in range(12):
        write_table(f"in/u_{k}.csv", "x,u", np.c_[X, F[:, k]])
    assert "--dt" in opened("in")[1]
    holds(open_snapshots("in", dt=0.1))


@pytest.mark.parametrize(
    ("header", "delimiter"),
    [
        ("PIVlab, ASCII chart output\nFRAME: 1\nx [m],y [m],u [m/s],v [m/s],vector type [-]", ","),
        ('TITLE="a" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC" ZONE I=3, J=2, F=POINT', ", "),
    ],
)
def test_piv_frames_are_fields_on_their_grid_even_with_dt(header, delimiter):
    y, x = np.mgrid[:2, :3].reshape(2, -1)
    for k in range(4):
        write_table(f"in/f{k:03}.txt", header, np.c_[x, y, F[:, k], -F[:, k], np.ones(6)], delimiter)
    data = open_snapshots("in", dt=0.1)
    holds(data, np.vstack([F, -F])[:, :4])
    assert [field.shape for field in data.to_xarray().values()] == [(2, 3, 4)] * 2


@pytest.mark.parametrize(
    ("header", "delimiter"),
    [('"report"\n"Time Step" "cd etc.."\n("Time Step" "cd" "cl" "flow-time")', " "), ("Sample,a,b,Time (s)", ",")],
)
def test_a_counter_before_the_time(header, delimiter):
    write_table("a.out", header, np.c_[np.arange(12), F[:2].T, T], delimiter)
    holds(open_snapshots("a.out"), F[:2])


def test_gzipped_text():
    with gzip.open("a.csv.gz", "wt", encoding="utf-8") as file:
        write_table(file, "time,a,b", np.c_[T, F[:2].T])
    holds(open_snapshots("a.csv.gz"), F[:2])


def test_times_as_characters():
    for k in range(4):
        with netCDF4.Dataset(f"in/wrfout_d01_2005-08-28_{3 * k:02}_00_00", "w") as file:
            for name, size in (("Time", None), ("DateStrLen", 19), ("south_north", 2), ("west_east", 3)):
                file.createDimension(name, size)
            file.createVariable("Times", "S1", ("Time", "DateStrLen"))[0] = list(f"2005-08-28_{3 * k:02}:00:00")
            file.createVariable("T2", "f8", ("Time", "south_north", "west_east"))[0] = F[:, k].reshape(2, 3)
    holds(open_snapshots("in"), F[:, :4], 10800)


def test_a_chunked_character_variable_is_passed_over():
    with netCDF4.Dataset("a.nc", "w") as file:
        for name, size in (("time", 12), ("x", 6), ("length", 4)):
            file.createDimension(name, size)
        file.createVariable("station", "S1", ("x", "length"), chunksizes=(2, 4))[:] = [list("abcd")] * 6
        file.createVariable("u", "f8", ("time", "x"))[:] = F.T
    holds(open_snapshots("a.nc", dt=0.1))


def matlab_table(name):
    """What MATLAB writes for a table: an opaque variable, with its name, its kind and its class."""
    texts = (struct.pack("<II", 1, len(text)) + text.ljust(8, b"\0") for text in (name, b"MCOS", b"table"))
    content = struct.pack("<IIII", 6, 8, 17, 0) + b"".join(texts)
    return struct.pack("<II", 14, len(content)) + content


def test_an_array_beside_matlab_tables():
    scipy.io.savemat("a.mat", {"X": F, "t": T})
    with open("a.mat", "ab") as file:
        file.write(matlab_table(b"results"))
    data, said = opened("a.mat")
    holds(data)
    assert "cannot read them: results" in said
    with pytest.raises(BigDMDError, match="'results' in .* is a MATLAB table"):
        open_snapshots("a.mat", states="results")


def test_the_handle_of_a_matlab_table_is_not_read_as_numbers():
    write_matlab_73("a.mat", {"results": np.arange(6.0)})
    with h5py.File("a.mat", "r+") as file:
        file["results"].attrs.update({"MATLAB_class": np.bytes_("table"), "MATLAB_object_decode": 3})
    with pytest.raises(BigDMDError, match="'results' is a MATLAB table"):
        open_snapshots("a.mat")


def test_arrays_of_unequal_sizes_are_named():
    write_hdf5("a.h5", {"u0": F[:4, 0], "u1": F[:, 1], "u2": F[:, 2]})
    with pytest.raises(BigDMDError, match=re.escape("u0 (4), u1 (6), u2 (6)")):
        open_snapshots("a.h5")
    with pytest.raises(BigDMDError, match="'u1' has .*6.*'u0' has .*4"):
        open_snapshots("a.h5", states="u*", each="snapshot")


def test_paraview_frames_with_components():
    for k in range(3):
        write_table(f"in/velocity0.2{k}.csv", '"U:0","U:1","p"', np.c_[F[:, k], -F[:, k], X])
    assert opened("in", states="U:0,U:1")[1].startswith("Each table is read as a trajectory. If each is a snapshot")
    holds(open_snapshots("in", states="U:0,U:1", each="snapshot"), np.vstack([F, -F])[:, :3], 0.01)


@pytest.mark.parametrize(("shift", "lengths"), [(0, [12]), (1, [7, 6])])
def test_files_that_share_a_time_are_named(shift, lengths):
    whole = xr.Dataset({"p": (("time", "x"), F.T)}, {"time": T})
    whole.isel(time=slice(7)).to_netcdf("in/early.nc")
    (whole.isel(time=slice(6, None)) + shift).to_netcdf("in/late.nc")
    data, said = opened("in")
    assert data.lengths == lengths and re.search("early.nc and .*late.nc share the time 0.6", said)


def test_labview():
    header = "LabVIEW Measurement\t\nDecimal_Separator\t,\n***End_of_Header***\t\n\nX0\t0,0\t0,0\nDelta_X\t0,1\t0,1\n"
    rows = "".join(f"\t{a}\t{b}\n".replace(".", ",") for a, b in F[:2].T)
    with open("a.lvm", "w", encoding="utf-8") as file:
        file.write(f"{header}***End_of_Header***\t\t\nX_Value\ta\tb\tComment \n{rows}")
    holds(open_snapshots("a.lvm"), F[:2])


@pytest.mark.parametrize("form", ["%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%B %d %Y"])
def test_dates_whose_order_the_column_settles(form):
    days = (np.datetime64("2024-03-06") + np.arange(12)).tolist()
    with open("a.csv", "w", encoding="utf-8") as file:
        file.writelines(["date,a\n", *(f"{day:{form}},{value}\n" for day, value in zip(days, F[0], strict=True))])
    holds(data := open_snapshots("a.csv"), F[:1], 86400)
    assert data.to_xarray().date[0] == np.datetime64(days[0])


def test_a_fault_of_our_own_is_not_called_damage(monkeypatch):
    np.save("a.npy", F)
    monkeypatch.setattr(numpy_files, "RawArray", None)
    with pytest.raises(BigDMDError, match="bigdmd's reader failed .* the file may be sound"):
        open_snapshots("a.npy")


def test_an_error_about_a_series_names_its_files():
    for k in (0, 1, 2, 4, 5):
        np.save(f"in/u_t{k / 2}.npy", F[:, k])
    assert open_snapshots("in").times.tolist() == [0, 0.5, 1, 2, 2.5]
    np.save("in/u_t1.5.npy", F[:4, 3])
    with pytest.raises(BigDMDError, match=r"u_t1.5.npy.*u_t0.0.npy"):
        open_snapshots("in")


def test_a_long_series_holds_no_files_open_and_shows_progress(monkeypatch):
    for k in range(300):
        np.save(f"in/u{k}.npy", F[:, k % 12])
    bars = []
    counting = job.counting
    monkeypatch.setattr(
        job, "counting", lambda *what, shown: bars.append((shown, *what)) or counting(*what, shown=False)
    )
    before = len(psutil.Process().open_files())
    data = open_snapshots("in", dt=0.1, progress=True)
    assert len(psutil.Process().open_files()) == before
    assert bars == [(True, "Opening the files", 300)]
    holds(data, np.tile(F, 25))


SAMPLES = {
    "dolfinx.h5": ({}, F, 0.25),
    "neg": ({}, F[:, :6], 0.5),
    "dedalus": ({}, (24, 12), 0.1),
    "pdebench_groups.h5": ({}, np.hstack([F, 2 * F, 3 * F]), 0.1),
    "pdebench.hdf5": ({"trajectory_axis": 0}, np.hstack([F, 2 * F, 3 * F]), 0.1),
    **dict.fromkeys(["steps.h5", "mmdd", "simulink.mat", "comsol.csv", "wide.csv", "long.csv"], ({}, F, 0.1)),
    "profile": ({"dt": 0.1}, F, 0.1),
    "pivlab": ({}, np.vstack([F, -F])[:, :4], 1),
    "fluent_transient.out": ({}, F[:2], 0.1),
    **dict.fromkeys(["idx_timeus.csv", "log.csv.gz", "log.xlsx", "log.parquet"], ({"inputs": "u"}, F[:2], 0.1)),
    **dict.fromkeys(["vtu", "vtk_ascii"], ({}, F[:, :4], 1)),
    "meshio.xdmf": ({}, F, 0.1),
    "png": ({}, (30, 4), 1),
    "wrf_series": ({}, F[:, :4], 10800),
    "char_var.nc": ({}, (3, 5), 1),
    "array_beside_tables_v7.mat": ({}, (3, 20), 1),
    "pydmd_paraview": ({"states": "U:0,U:1"}, (14438, 3), 0.01),
    "piv_insight": ({}, (2 * 41 * 43, 3), 1),
    "hadgem": ({}, (4, 829), 30),
    "short.lvm": ({}, (2, 10), 3.90625e-5),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_the_sample_layouts(name, samples):
    flags, states, dt = SAMPLES[name]
    data = open_snapshots(samples / "layouts" / name, **flags)
    if isinstance(states, tuple):
        assert data.states.shape == states and data.dt == pytest.approx(dt)
    else:
        holds(data, states, dt)
