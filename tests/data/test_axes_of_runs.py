"""Files whose labels say that they hold several runs, or that hide a field behind a signal."""

import numpy as np
import pytest
import xarray as xr

from bigdmd import BigDMDWarning, Snapshots, open_snapshots
from tests.reference import equal

pytestmark = pytest.mark.filterwarnings("error::bigdmd.BigDMDWarning")
FIELD = np.random.default_rng(0).standard_normal((3, 20, 5))


def test_the_members_of_an_ensemble_are_pointed_out():
    members = ("number", np.arange(3), {"standard_name": "realization"})
    ensemble = xr.DataArray(FIELD, {"number": members}, ("number", "time", "x"))
    with pytest.warns(BigDMDWarning, match="trajectory_axis='number'"):
        Snapshots(ensemble)
    assert Snapshots(ensemble, trajectory_axis="number").lengths == [20] * 3


def test_the_lead_time_of_forecasts_is_pointed_out():
    leads = ("step", 6.0 * np.arange(20), {"standard_name": "forecast_period"})
    forecasts = xr.DataArray(FIELD, {"step": leads, "time": [0, 24, 48]}, ("time", "step", "x"))
    with pytest.warns(BigDMDWarning, match="time_axis='step' and trajectory_axis='time'"):
        Snapshots(forecasts)
    data = Snapshots(forecasts, time_axis="step", trajectory_axis="time")
    assert data.lengths == [20] * 3 and data.dt == 6


@pytest.mark.parametrize("second_start", [0, 12])
@pytest.mark.parametrize("opener", [open_snapshots, lambda path: Snapshots(xr.load_dataset(path))])
def test_runs_laid_end_to_end_with_their_lengths(tmp_path, opener, second_start):
    variables = {
        "rowsize": ("drifter", [12, 8], {"sample_dimension": "obs"}),
        "time": ("obs", np.r_[0:12, second_start : second_start + 8]),
        "u": (("obs", "depth"), FIELD[0]),
    }
    xr.Dataset(variables).to_netcdf(tmp_path / "drifters.nc")
    data = opener(tmp_path / "drifters.nc")
    assert data.lengths == [12, 8] and equal(data.states, FIELD[0].T)


def test_a_signal_does_not_hide_a_field_in_silence(tmp_path):
    xr.Dataset({"u": (("frame", "x"), FIELD[0]), "drag": ("time", FIELD[1, 0])}).to_netcdf(tmp_path / "run.nc")
    with pytest.warns(BigDMDWarning, match=r"taken to be drag .* no axis of u .*--states"):
        open_snapshots(tmp_path / "run.nc")
    assert equal(open_snapshots(tmp_path / "run.nc", states="u", time_axis="frame").states, FIELD[0].T)
