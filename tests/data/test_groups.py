"""Labelled zarr and NetCDF, as other writers than xarray's defaults leave them."""

import numpy as np
import pytest
import xarray as xr

from bigdmd import open_snapshots
from tests.reference import equal

pytestmark = pytest.mark.filterwarnings("error::bigdmd.BigDMDWarning", "ignore:Consolidated metadata")
X = np.random.default_rng(0).standard_normal((20, 4))
FIELD = xr.Dataset({"u": (("time", "x"), X)}, {"time": 0.5 * np.arange(20), "x": np.arange(4.0)})


@pytest.mark.parametrize("name", ["run.nc"])
def test_coordinates_come_from_the_groups_above(tmp_path, name):
    tree = xr.DataTree.from_dict({"/": xr.Dataset(coords=FIELD.coords), "flow/fine": FIELD})
    (tree.to_netcdf if name.endswith(".nc") else tree.to_zarr)(tmp_path / name)
    data = open_snapshots(tmp_path / name)
    assert equal(data.to_xarray().x, FIELD.x) and data.dt == 0.5


def test_complex_netcdf(tmp_path):
    (FIELD * (1 + 2j)).to_netcdf(tmp_path / "run.nc", auto_complex=True)
    assert equal(open_snapshots(tmp_path / "run.nc").states, X.T * (1 + 2j))
