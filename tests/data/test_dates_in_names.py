"""The order of a series whose names hold dates that do not sort, or several numbers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bigdmd import BigDMDWarning, open_snapshots

pytestmark = pytest.mark.filterwarnings("error::bigdmd.BigDMDWarning")


def order_in(folder, names):
    for place, name in enumerate(names):
        np.save(folder / f"{name}.npy", [place, 1.0])
    return np.asarray(open_snapshots(folder / "*.npy", dt=1).states)[0].tolist()


@pytest.mark.parametrize(
    ("form", "step"),
    [
        ("%d-%m-%Y", "D"),
        ("%m%d%Y", "D"),
        ("%d.%m.%y", "7D"),
        ("%y%m%d", "D"),
        ("%d%b%Y_%H%M", "18h"),
        ("%m_%Y", "MS"),
        ("%b%Y", "MS"),
    ],
)
def test_dates_put_the_snapshots_in_order(tmp_path, form, step):
    dates = pd.date_range("2019-12-10", periods=40, freq=step)
    assert order_in(tmp_path, "sst_" + dates.strftime(form)) == list(range(40))


def test_a_missing_day_is_named(tmp_path):
    dates = pd.date_range("2019-12-10", periods=40).delete(25)
    with pytest.warns(BigDMDWarning, match=r"jump from .*03-01-2020.* to .*05-01-2020"):
        assert order_in(tmp_path, dates.strftime("%d-%m-%Y")) == list(range(39))


def test_two_counters_are_not_taken_for_one_in_silence(tmp_path):
    with pytest.warns(BigDMDWarning, match="No one number in the names counts the snapshots"):
        order_in(tmp_path, [f"u_step{step}_rank{rank}" for step in range(9) for rank in range(2)])


def test_files_that_all_have_the_time_zero_go_by_their_names(tmp_path):
    dates = pd.date_range("2019-12-28", periods=8)
    for place, date in enumerate(dates):
        xr.Dataset({"u": (("time", "x"), [[place, 1.0]])}, {"time": [0.0]}).to_netcdf(tmp_path / f"{date:%Y%m%d}.nc")
    with pytest.warns(BigDMDWarning, match="at the time that its name gives"):
        data = open_snapshots(tmp_path)
    assert np.array_equal(data.times, dates) and np.asarray(data.states)[0].tolist() == list(range(8))


@pytest.mark.parametrize("form", ["%Y%m%d", "%Y-%m-%d_%H%M"])
def test_full_dates_with_a_gap_still_give_the_times(tmp_path, form):
    dates = pd.date_range("2011-01-01 20:00", periods=15, freq="min" if "%H" in form else "D").delete(7)
    for name in dates.strftime(form):
        np.save(tmp_path / f"{name}.npy", [0.0, 1.0])
    with pytest.warns(BigDMDWarning, match="at the time that its name gives"):
        assert np.array_equal(np.diff(open_snapshots(tmp_path).times), np.diff(dates))
