"""Logs in local time skip an hour in spring and repeat one in autumn, and times of day begin again at midnight."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots


def local(start, count, step="h", zone="Europe/Berlin"):
    return pd.date_range(start, periods=count, freq=step, tz=zone).tz_localize(None)


def hours_of(data):
    return (data.times - data.times[0]) / np.timedelta64(1, "h")


def log(dates):
    """A first-order lag under a random input, which has no error only if every step is the same."""
    u, x = np.random.default_rng(0).normal(size=len(dates)), np.zeros(len(dates))
    for k in range(len(x) - 1):
        x[k + 1] = 0.9 * x[k] + u[k]
    return pd.DataFrame({"time": dates, "u": u, "x": x})


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago", "Australia/Sydney"])
@pytest.mark.parametrize(("step", "seconds"), [("10min", 600), ("h", 3600), ("2h", 7200)])
@pytest.mark.parametrize(("start", "days"), [("2023-03-01", 60), ("2023-09-20", 60), ("2022-01-01", 600)])
def test_local_time_has_even_steps(zone, step, seconds, start, days):
    dates = local(start, days * 86400 // seconds, step, zone)
    with pytest.warns(BigDMDWarning, match="summer time"):
        data = Snapshots(np.sin(np.arange(len(dates)))[None], times=dates)
    steady = dates[-1] - pd.to_timedelta(seconds * np.arange(len(dates))[::-1], "s")
    assert data.dt == seconds and np.array_equal(data.to_xarray().time, steady)


def test_a_log_that_drops_the_repeated_hour_keeps_its_dates():
    dates = local("2021-01-01", 20_000).drop_duplicates()
    with pytest.warns(BigDMDWarning, match="summer time"):
        data = Snapshots(np.sin(np.arange(len(dates)))[None], times=dates)
    assert hours_of(data)[-1] == 19_999 and np.count_nonzero(np.diff(hours_of(data)) == 2) == 2


def test_other_lost_hours_do_not_hide_a_repeated_one():
    dates = local("2023-10-20", 600).delete([50, 400])
    with pytest.warns(BigDMDWarning, match="summer time"):
        data = Snapshots(np.sin(np.arange(len(dates)))[None], times=dates)
    assert np.array_equal(hours_of(data), np.delete(np.arange(600), [50, 400]))


@pytest.mark.parametrize("lost", [["2023-03-22 02:00"], ["2023-03-26 02:00", "2023-03-28 14:00"]])
def test_hours_lost_by_chance_stay_lost(lost):
    dates = pd.date_range("2023-03-20", periods=600, freq="h").drop(pd.to_datetime(lost))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        data = Snapshots(np.sin(np.arange(len(dates)))[None], times=dates)
    assert np.array_equal(data.to_xarray().time, dates)


def test_an_hour_repeated_on_another_night_is_an_error():
    dates = pd.date_range("2023-07-10", periods=100, freq="h")
    with pytest.raises(BigDMDError, match="not always positive"):
        Snapshots(np.sin(np.arange(101))[None], times=dates.insert(26, dates[26]))


@pytest.mark.filterwarnings("ignore::bigdmd.BigDMDWarning")
@pytest.mark.parametrize("start", ["2023-03-15", "2023-10-18"])
@pytest.mark.parametrize("known", [200, 400])
def test_forecasts_take_inputs_in_local_time(tmp_path, start, known):
    table = log(local(start, 600))
    table[:known][["time", "x"]].to_csv(tmp_path / "x.csv", index=False)
    table[:known][["time", "u"]].to_csv(tmp_path / "u.csv", index=False)
    history = bigdmd.open_snapshots(tmp_path / "x.csv", inputs=str(tmp_path / "u.csv"))
    model = bigdmd.fit(history)
    for first in (0, known - 1):
        run = model.forecast(history, 150, inputs=table[first:].set_index("time")[["u"]])
        np.testing.assert_allclose(np.asarray(run.states)[0], table.x[known - 1 : known + 150], atol=1e-6)


def test_times_of_day_go_on_past_midnight(tmp_path):
    log(pd.date_range("2023-10-20 20:00", periods=600, freq="10min").strftime("%H:%M:%S")).to_csv(tmp_path / "a.csv")
    with pytest.warns(BigDMDWarning, match="next day"):
        data = bigdmd.open_snapshots(tmp_path / "a.csv", states="x")
    assert data.dt == 600 and data.lengths == [600]


def test_the_names_of_zones_leave_local_time(tmp_path):
    dates = pd.date_range("2023-10-20", periods=600, freq="h", tz="Europe/Berlin")
    log(dates.strftime("%Y-%m-%d %H:%M %Z")).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(BigDMDWarning, match="summer time"):
        assert np.array_equal(hours_of(bigdmd.open_snapshots(tmp_path / "a.csv")), np.arange(600))
