"""Numbers such as -9999 that stand for missing values, and are not declared."""

import warnings

import dask.array
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigdmd
from bigdmd import BigDMDWarning, Snapshots

X, T = np.linspace(0, 1, 60)[:, None], np.arange(200)
WAVES = np.sin(6 * X - 0.9 * T) + np.cos(11 * X + 0.4 * T)


def with_land(code, dtype=float):
    states = WAVES.astype(dtype)
    states[20:30] = code
    return states


def about_codes(opening):
    with warnings.catch_warnings(record=True, action="always", category=BigDMDWarning) as caught:
        opening()
    return [str(each.message) for each in caught if "stands for a missing value" in str(each.message)]


@pytest.mark.parametrize(
    ("code", "dtype"), [(-9999, "f8"), (-99.99, "f4"), (999.9, "f8"), (1e20, "f4"), (9.96921e36, "f4"), (-32768, "i2")]
)
def test_land_that_is_marked_by_a_code_is_named(code, dtype):
    (message,) = about_codes(lambda: Snapshots(with_land(code, dtype)))
    assert f"states hold {code:g} more than once, as in row 20," in message


def test_the_remedy_gives_the_waves():
    states = with_land(1e20)
    with pytest.warns(BigDMDWarning, match="set it to NaN, and give fill=True"):
        Snapshots(states)
    states[states == 1e20] = np.nan
    model = bigdmd.fit(Snapshots(states), fill=True)
    assert np.sort(np.angle(model.eigs)) == pytest.approx([-0.9, -0.4, 0.4, 0.9])


@pytest.mark.parametrize("chunks", [None, (1, 60), (50, 20)])
def test_a_code_in_a_file_is_named_with_its_variable(tmp_path, chunks):
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["time"] = T
        file.create_dataset("pressure", data=1e5 + 1e4 * WAVES.T, chunks=chunks)
        file.create_dataset("speed", data=with_land(-999).T, chunks=chunks)
    (message,) = about_codes(lambda: bigdmd.open_snapshots(tmp_path / "run.h5", states=["pressure", "speed"]))
    assert "-999 more than once, as in row 80 (speed[20])" in message


@pytest.mark.parametrize("options", [{}, {"ridge": 0}, {"scale": 2}])
@pytest.mark.parametrize(("code", "dtype"), [(1e20, "f8"), (-1e9, "f4")])
def test_a_code_that_leaves_no_change_is_named_by_the_fit(code, dtype, options):
    states = np.vstack([WAVES, with_land(code, dtype)]).astype(dtype)
    states[5] = code  # so that scaling cannot set it apart
    model = bigdmd.fit(Snapshots(dask.array.from_array(states, chunks=(25, 50))), **options)
    assert f"The largest is of size {abs(code):g}, in row 5." in " ".join(model.report.warnings)


def test_a_compression_names_it_too():
    with pytest.warns(BigDMDWarning, match=r"change by less than 1e-12 .* size 1e\+17, in row 20"):
        bigdmd.compress(Snapshots(with_land(1e17)))


@pytest.mark.parametrize(
    "states", [1e9 + WAVES, (1e5 + WAVES).astype("f4"), 0.99**T * (1 + X), np.exp(0.1j * T) * (1 + X)]
)
def test_changes_that_a_compression_keeps_are_no_cause_for_a_warning(states):
    assert not about_codes(lambda: bigdmd.compress(Snapshots(states)))


def test_a_declared_code_is_masked_in_silence(tmp_path):
    field = xr.DataArray(with_land(np.nan), dims=("x", "time"), coords={"time": T}, name="speed")
    field.to_netcdf(tmp_path / "run.nc", encoding={"speed": {"_FillValue": -9999}})
    assert not about_codes(lambda: bigdmd.open_snapshots(tmp_path / "run.nc"))


@pytest.mark.parametrize(
    ("column", "words"), [("level", "states hold -999"), ("valve", "split the run"), ("flow", "outputs hold -999")]
)
def test_drop_outs_in_a_log_are_named_in_any_role(tmp_path, column, words):
    log = pd.DataFrame(
        {"time": T, "pressure": 1e5 + 1e4 * WAVES[0], "level": WAVES[1], "valve": WAVES[2], "flow": WAVES[3]}
    )
    log.loc[150::5, column] = -999
    log.to_csv(tmp_path / "log.csv", index=False)
    (message,) = about_codes(lambda: bigdmd.open_snapshots(tmp_path / "log.csv", inputs="valve", outputs="flow"))
    assert words in message and column in message


@pytest.mark.parametrize(
    "states",
    [
        with_land(1000),  # a wall at a fixed temperature
        np.minimum(9000 + 2000 * WAVES, 9999),  # a sensor that saturates
        np.where(WAVES > 0, 65535, 0),  # a two-level image
        np.vstack([np.linspace(999, 5, 200), np.linspace(1, 9, 200)]),  # an epidemic in a population of 1,000
        1j * with_land(-999),
    ],
)
def test_true_values_are_no_codes(states):
    assert not about_codes(lambda: Snapshots(states))


def test_an_early_netcdf_4_file_is_known_by_its_suffix(tmp_path):
    """It has none of the attributes by which later ones are told from plain HDF5."""
    with h5py.File(tmp_path / "sonde.cdf", "w") as file:
        file["time"] = np.arange(4.0)
        file["time"].make_scale("time")
        file["speed"] = np.array([[1, 2, 4, 3], [9.96921e36] * 4], "f4").T
        file["speed"].dims[0].attach_scale(file["time"])
        file["height"] = [10.0, 20.0]
        file["height"].make_scale("height")
        file["speed"].dims[1].attach_scale(file["height"])
    assert np.isnan(np.asarray(bigdmd.open_snapshots(tmp_path / "sonde.cdf").states)[1]).all()


@pytest.mark.parametrize(
    ("stored", "declared"),
    [(-999.0, "-999"), (np.float32(-9.99e33), -9.99e33), (1e20, np.float32(1e20)), (0.0, 0.0)],
)
def test_a_code_that_is_declared_as_text_or_in_another_precision(tmp_path, stored, declared):
    values = np.arange(1.0, 13).reshape(3, 4)
    values[1] = stored
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file.create_dataset("x", data=values).attrs.update(missing_value=declared, scale_factor="0.5")
    states = np.asarray(bigdmd.open_snapshots(tmp_path / "run.h5", time_axis=1).states)
    assert np.isnan(states[1]).all() and np.array_equal(states[[0, 2]], values[[0, 2]] / 2)
