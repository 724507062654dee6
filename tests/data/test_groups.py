"""Labelled zarr and NetCDF, as other writers than xarray's defaults leave them."""

import numpy as np
import pytest
import xarray as xr
import zarr

from bigdmd import BigDMDWarning, open_snapshots
from tests.reference import equal

pytestmark = pytest.mark.filterwarnings("error::bigdmd.BigDMDWarning", "ignore:Consolidated metadata")
X = np.random.default_rng(0).standard_normal((20, 4))
FIELD = xr.Dataset({"u": (("time", "x"), X)}, {"time": 0.5 * np.arange(20), "x": np.arange(4.0)})


@pytest.mark.parametrize("name", ["run.nc", "run.zarr"])
def test_coordinates_come_from_the_groups_above(tmp_path, name):
    tree = xr.DataTree.from_dict({"/": xr.Dataset(coords=FIELD.coords), "flow/fine": FIELD})
    (tree.to_netcdf if name.endswith(".nc") else tree.to_zarr)(tmp_path / name)
    data = open_snapshots(tmp_path / name)
    assert equal(data.to_xarray().x, FIELD.x) and data.dt == 0.5


def test_zarrs_default_fill_value_is_no_missing_time(tmp_path):
    group = zarr.open_group(tmp_path / "run.zarr", zarr_format=2)
    for name, variable in FIELD.variables.items():
        group.create_array(name, data=variable.values, fill_value=0, attributes={"_ARRAY_DIMENSIONS": variable.dims})
    with pytest.warns(BigDMDWarning, match="Zeros in u count as missing"):
        data = open_snapshots(tmp_path / "run.zarr")
    assert equal(data.times, FIELD.time) and equal(data.to_xarray().x, FIELD.x) and equal(data.states, X.T)


@pytest.mark.parametrize("version", [2, 3])
def test_one_array_of_a_store_knows_its_time_axis(tmp_path, version):
    FIELD.to_zarr(tmp_path / "run.zarr", zarr_format=version)
    assert equal(open_snapshots(tmp_path / "run.zarr/u").states, X.T)


def test_complex_netcdf(tmp_path):
    (FIELD * (1 + 2j)).to_netcdf(tmp_path / "run.nc", auto_complex=True)
    assert equal(open_snapshots(tmp_path / "run.nc").states, X.T * (1 + 2j))
