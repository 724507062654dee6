"""What data say about themselves is used, what contradicts it is an error, and what is guessed is a warning."""

import tempfile
import warnings

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots, open_snapshots
from tests.reference import equal

T = 0.1 * np.arange(60)
LAT, LON = np.array([10.0, 20, 30, 40]), np.arange(5.0)
FIELD = xr.DataArray(
    np.sin(LAT[:, None, None] ** 2 + 3 * LON[:, None] + 2 * T), {"lat": LAT, "lon": LON, "time": T}, name="p"
)
FRAME = pd.DataFrame(
    {"a": np.cos(2 * T), "b": 3 * np.sin(2 * T)}, pd.date_range("2024-01-01", periods=60, freq="100ms")
)
INPUTS = pd.DataFrame({"heat": np.sin(T**2), "fan": np.cos(5 * T)}, FRAME.index)
TURNED = {
    "reversed": FIELD.isel(lat=slice(None, None, -1)),
    "swapped": FIELD.transpose("time", "lon", "lat"),
    "shuffled": FIELD.isel(lon=[3, 0, 4, 1, 2]).transpose("lon", "time", "lat"),
}


def exact_fit(data, **options):
    return bigdmd.fit(data, lift_tol=1e-10, **options)


@pytest.mark.parametrize("kind", ["float64", "Float64"])
def test_the_rows_of_a_dataframe_are_times(kind):
    data = Snapshots(FRAME.astype(kind), INPUTS.astype(kind))
    np.testing.assert_array_equal(data.states, FRAME.T)
    assert data.dt == pytest.approx(0.1) and list(data.to_xarray()) == ["a", "b"] and "heat, fan" in str(data)
    assert np.diff(Snapshots(FRAME.drop(FRAME.index[20]), time_axis=0).times).argmax() == 19


def test_names_count_and_not_positions():
    model = exact_fit(Snapshots(FRAME, INPUTS))
    run = model.simulate(INPUTS[["fan", "heat"]], x0=FRAME.iloc[7][["b", "a"]])
    np.testing.assert_allclose(run.states[:, :20], FRAME.T.iloc[:, 7:27], atol=1e-9)
    assert model.score(Snapshots(FRAME[["b", "a"]], INPUTS[["fan", "heat"]])).states < 1e-9
    with pytest.raises(BigDMDError, match="are b, c, but those of the model are a, b"):
        model.score(Snapshots(FRAME[["b", "a"]].rename(columns={"a": "c"}), INPUTS))


@pytest.mark.parametrize("how", TURNED)
def test_a_field_is_aligned_by_its_coordinates(how, tmp_path):
    turned, flat = TURNED[how], FIELD.values.reshape(20, 60)
    model = exact_fit(Snapshots(FIELD), validation=Snapshots(turned))
    assert model.score(Snapshots(turned)).states < 1e-9 and model.report.validation_error < 1e-9
    np.testing.assert_allclose(model.reduce(turned.isel(time=3)), model.reduce(FIELD[..., 3].values), atol=1e-12)
    np.testing.assert_allclose(model.simulate(x0=turned.isel(time=5), steps=9).states, FIELD[..., 5:15], atol=1e-9)
    assert bigdmd.compress(Snapshots(FIELD)).append(Snapshots(turned)).rank == 2

    Snapshots(FIELD).to_zarr(tmp_path / "a.zarr")
    Snapshots(turned).to_zarr(tmp_path / "a.zarr", append=True)
    np.testing.assert_array_equal(open_snapshots(tmp_path / "a.zarr").states, np.hstack([flat, flat]))
    FIELD.isel(time=slice(30)).to_netcdf(tmp_path / "1.nc")
    turned.isel(time=slice(30, None)).to_netcdf(tmp_path / "2.nc")
    np.testing.assert_array_equal(open_snapshots(tmp_path / "*.nc").states, flat)


def test_another_grid_is_an_error(tmp_path):
    model, moved = exact_fit(Snapshots(FIELD)), FIELD.assign_coords(lat=LAT + 5)
    Snapshots(FIELD).to_zarr(tmp_path / "a.zarr")
    FIELD.to_netcdf(tmp_path / "1.nc")
    moved.to_netcdf(tmp_path / "2.nc")
    for attempt in (
        lambda: model.score(Snapshots(moved)),
        lambda: model.reduce(moved.isel(time=0)),
        lambda: model.simulate(x0=moved.isel(time=0)),
        lambda: exact_fit(Snapshots(FIELD), validation=Snapshots(moved)),
        lambda: Snapshots(moved).to_zarr(tmp_path / "a.zarr", append=True),
        lambda: open_snapshots(tmp_path / "*.nc"),
    ):
        with pytest.raises(BigDMDError, match="grid .* lat has 15.0 where that has 10.0"):
            attempt()


@pytest.mark.parametrize("role", ["inputs", "outputs"])
def test_signals_are_matched_by_time(role):
    data = Snapshots(FRAME[2:50], **{role: INPUTS})
    np.testing.assert_array_equal(getattr(data, role), INPUTS[2:50].T)
    with pytest.raises(BigDMDError, match=f"{role} run from .* no value at .* snapshot 0"):
        Snapshots(FRAME[:-2], **{role: INPUTS[2:]})


def test_inputs_at_another_step_are_refused():
    with pytest.raises(BigDMDError, match="inputs have dt = 0.2 seconds"):
        exact_fit(Snapshots(FRAME, INPUTS)).simulate(INPUTS[::2])


def test_a_dataset_with_bounds_is_read_as_its_file_is(tmp_path):
    dataset = FIELD.to_dataset().assign(time_bnds=(("time", "bnds"), np.c_[T, T + 0.1]))
    dataset.to_netcdf(tmp_path / "a.nc")
    from_memory, from_file = Snapshots(dataset), open_snapshots(tmp_path / "a.nc")
    assert str(from_memory) == str(from_file)
    np.testing.assert_array_equal(from_memory.states, FIELD.values.reshape(20, 60))


def test_a_list_of_frames():
    frames = list(FIELD.transpose("time", ...).values)
    with pytest.warns(BigDMDWarning, match="look like frames.*each='snapshot'"):
        assert Snapshots(frames).lengths == [5] * 60
    assert exact_fit(Snapshots(frames, dt=0.1, each="snapshot")).frequencies.max() == pytest.approx(1 / np.pi)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Snapshots(list(np.random.default_rng(0).standard_normal((60, 4, 5))))


def test_an_array_with_time_first_names_time_axis():
    array = np.sin(np.arange(200)[:, None] * [0.1, 0.2, 0.3])
    with pytest.warns(BigDMDWarning, match="time_axis"):
        Snapshots(array)
    with pytest.raises(BigDMDError, match="time_axis=0"):
        Snapshots(array, np.ones(200))


def test_runs_along_an_axis_in_memory():
    runs, inputs = np.random.default_rng(0).standard_normal((3, 20, 4)), np.arange(60.0).reshape(3, 20)
    for data in (
        Snapshots(runs, inputs, time_axis=1, trajectory_axis=0),
        Snapshots(xr.DataArray(runs, dims=("member", "time", "x")), list(inputs), trajectory_axis="member"),
    ):
        np.testing.assert_array_equal(data.states, np.hstack(list(runs.transpose(0, 2, 1))))
        assert data.lengths == [20] * 3 and np.array_equal(data.inputs[0].compute(), inputs.ravel())


@pytest.mark.parametrize("route", [open_snapshots, lambda path: Snapshots(xr.load_dataset(path))])
def test_records_that_were_never_written_are_missing(route, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 10)
        file.createDimension("x", 3)
        variable = file.createVariable("u", "i2", ("time", "x"))
        variable.scale_factor = 0.001
        variable[:7] = np.sin(np.arange(21).reshape(7, 3))
    with pytest.raises(BigDMDError, match="NaN in .* snapshot 7"):
        exact_fit(route(tmp_path / "a.nc"))


@pytest.mark.parametrize("scale", [False, True])
def test_small_waves_on_a_large_offset_in_single_precision(scale):
    data = Snapshots((101325 + 0.05 * FIELD).astype("f4"))
    for source, options in ((data, {"scale": scale}), (bigdmd.compress(data, scale=scale), {})):
        assert bigdmd.fit(source, center=True, **options).frequencies.max() == pytest.approx(0.318, abs=0.002)


def through_hdf5(field, folder):
    with h5py.File(f"{folder}/a.h5", "w") as file:
        file["fields/p"] = field.values
        for axis, dim in enumerate(field.dims):
            file[dim] = field[dim].values
            file[dim].make_scale(dim)
            file["fields/p"].dims[axis].attach_scale(file[dim])
    return f"{folder}/a.h5"


def through(write, name):
    def route(field, folder):
        write(field, f"{folder}/{name}")
        return f"{folder}/{name}"

    return route


def through_frames(write, name):
    def route(field, folder):
        for k in range(field.sizes["time"]):
            write(field.isel(time=k), f"{folder}/{name.format(k=k, t=field.time.values[k])}")
        return folder

    return route


def wide_table(field, path):
    table = field.to_series().unstack("time")
    table.rename(columns=lambda time: f"p @ t={time}").to_csv(path)


FILES = {
    "netcdf": through(xr.DataArray.to_netcdf, "a.nc"),
    "netcdf 3": through(lambda field, path: field.to_netcdf(path, format="NETCDF3_CLASSIC"), "a.nc"),
    "zarr": through(lambda field, path: field.to_zarr(path, consolidated=False), "a.zarr"),
    "our store": through(lambda field, path: Snapshots(field).to_zarr(path), "a.zarr"),
    "hdf5": through_hdf5,
    "long table": through(lambda field, path: field.to_series().to_csv(path), "a.csv"),
    "wide table": through(wide_table, "a.csv"),
    "netcdf frames": through_frames(xr.DataArray.to_netcdf, "f{k}.nc"),
    "table frames": through_frames(lambda field, path: field.to_series().to_csv(path), "p_t{t}.csv"),
}
IN_MEMORY = {
    "array": lambda field: field,
    "dask": lambda field: field.chunk(2),
    "dataset": xr.DataArray.to_dataset,
    "frames": lambda field: [field.isel(time=k) for k in range(field.sizes["time"])],
    "long dataframe": lambda field: field.to_dataframe(),
}


@pytest.mark.parametrize("route", [*FILES, *IN_MEMORY])
@settings(max_examples=6)
@given(seed=st.integers(0, 2**32 - 1), dims=st.permutations(["y", "x", "time"]))
def test_every_layout_of_a_field_gives_one_model(route, seed, dims):
    random = np.random.default_rng(seed)
    y, x = (np.cumsum(random.uniform(0.5, 2, random.integers(2, 6))) for _ in range(2))
    times = 0.25 * np.arange(-3, 7)
    field = xr.DataArray(random.standard_normal((len(y), len(x), 10)), {"y": y, "x": x, "time": times}, name="p")
    permuted = field.isel(y=random.permutation(len(y)), x=random.permutation(len(x))).transpose(*dims)
    original = Snapshots(field)
    expected = exact_fit(original, rank=3)
    expected_error = pytest.approx(expected.score(original).states)
    with tempfile.TemporaryDirectory() as folder:
        data = (
            open_snapshots(FILES[route](permuted, folder)) if route in FILES else Snapshots(IN_MEMORY[route](permuted))
        )
        model = exact_fit(data, rank=3)
        assert expected.score(data).states == expected_error
    assert model.dt == 0.25
    np.testing.assert_allclose(np.sort_complex(model.eigs), np.sort_complex(expected.eigs), atol=1e-9)
    assert model.score(original).states == expected_error


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_second_date_among_the_coordinates_is_saved_and_written(calendar, tmp_path):
    counted = {"units": "hours since 1970-01-01", "calendar": calendar}
    coordinates = {"time": ("time", 6.0 * np.arange(20), counted), "issued": ((), 12.0, counted)}
    values = np.random.default_rng(0).standard_normal((3, 20))
    xr.Dataset({"p": (("x", "time"), values)}, coordinates).to_netcdf(tmp_path / "in.nc")
    model = bigdmd.fit(bigdmd.open_snapshots(tmp_path / "in.nc"), ridge=0)
    model.save(tmp_path / "model.zarr")
    for index, each in enumerate((model, bigdmd.load_model(tmp_path / "model.zarr"))):
        for path in (tmp_path / f"run{index}.nc", tmp_path / f"run{index}.zarr"):
            each.simulate(steps=3).save(path)
            with xr.open_dataset(path) as written:
                assert str(written["issued"].values).replace("T", " ").startswith("1970-01-01 12:00:00")
                assert written["time"].dt.hour.values.tolist() == [0, 6, 12, 18]


MINUTES = pd.date_range("2024-01-31 23:30", periods=24, freq="min")


@pytest.mark.parametrize(
    "index",
    [
        MINUTES.strftime("%d/%m/%Y %H:%M"),
        MINUTES.time,
        pd.MultiIndex.from_product([[2020, 2021], range(1, 13)], names=["year", "month"]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*calendar months")
def test_times_in_the_index_make_the_rows_snapshots(index):
    values = np.random.default_rng(0).standard_normal((24, 3))
    data = Snapshots(pd.DataFrame(values, index, ["x0", "x1", "x2"]))
    assert equal(data.states, values.T) and data.dt >= 60


def test_an_axis_of_years_goes_before_one_of_longitudes():
    yearly = FIELD.transpose("time", ...).rename(time="year").assign_coords(year=1960 + np.arange(60))
    with pytest.warns(BigDMDWarning, match="the axis 'year'"):
        assert equal(Snapshots(yearly).states, Snapshots(FIELD).states)


def test_other_kinds_of_table_are_told_what_to_do():
    import dask.dataframe
    import pyarrow

    with pytest.raises(BigDMDError, match="to_dask_array"):
        Snapshots(dask.dataframe.from_pandas(FRAME))
    with pytest.raises(BigDMDError, match="to_pandas"):
        Snapshots(pyarrow.Table.from_pandas(FRAME))
    with pytest.raises(BigDMDError, match="open_snapshots"):
        Snapshots("run.nc")
    with pytest.raises(BigDMDError, match="dt must be a finite number"):
        Snapshots(FRAME, dt=np.timedelta64(1, "h"))
    with pytest.raises(BigDMDError, match="horizon must be a whole number"):
        bigdmd.fit(Snapshots(FRAME), horizon=np.timedelta64(1, "h"))
    assert equal(Snapshots(FRAME.astype(pd.SparseDtype(float))).states, FRAME.to_numpy().T)


def test_dates_in_the_columns_go_before_hours_in_the_index():
    values = np.random.default_rng(0).standard_normal((24, 9))
    by_day = pd.DataFrame(values, [f"{hour:02}:00" for hour in range(24)], pd.date_range("2024-01-01", periods=9))
    assert equal(Snapshots(by_day).states, values)


@pytest.mark.parametrize("unlabelled", [["u"], ["v"], ["u", "v"]])
def test_staggered_variables_may_give_two_lengths_one_name(unlabelled):
    fields = {"u": FIELD, "v": FIELD.isel(lon=slice(1, None))}
    result = Snapshots(fields | {name: fields[name].drop_vars("lon") for name in unlabelled}).to_xarray()
    assert equal(result.u, fields["u"]) and equal(result.v, fields["v"]) and result.sizes["lon_v"] == 4
