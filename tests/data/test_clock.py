import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from bigdmd import BigDMDError, BigDMDWarning, Snapshots, fit, open_snapshots
from bigdmd.data.time.even_steps import clock_from_stamps


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_even_stamps_give_their_step_without_a_note(dtype):
    clock = clock_from_stamps((5 + 0.1 * np.arange(300)).astype(dtype), "t")
    assert (clock.dt, clock.start, clock.note) == (0.1, 5, "")


@given(st.floats(1e-3, 1e2), st.sampled_from(["{:.5g}", "{:.6e}", "{:.4f}"]))
def test_rounded_stamps_pass(step, form):
    assert clock_from_stamps([float(form.format(k * step)) for k in range(500)], "t").dt == pytest.approx(
        step, rel=1e-3
    )


def test_stamps_rounded_until_they_repeat_pass_with_a_note():
    clock = clock_from_stamps([float(f"{k * 0.0077531:.5g}") for k in range(21_000)], "t")
    assert clock.dt == pytest.approx(0.0077531, rel=1e-4) and "rounded" in clock.note


@given(st.sampled_from([1, 0.1, 0.25, 0.0077531]), st.integers(2, 97), st.sampled_from([np.delete, "repeat"]))
def test_one_lost_or_doubled_sample_is_found(step, place, change):
    stamps = np.round(step * np.arange(100), 6)
    stamps = np.insert(stamps, place, stamps[place - 1]) if change == "repeat" else change(stamps, place)
    with pytest.raises(BigDMDError, match=f"at snapshot {place - 1} to .* at snapshot {place},.*--dt"):
        clock_from_stamps(stamps, "t")
    assert clock_from_stamps(stamps, "t", dt=3.0).dt == 3


@pytest.mark.parametrize("stamps", [np.logspace(0, 1, 30), np.r_[0:50, 50:150:2], np.arange(9.0)[::-1], np.zeros(5)])
def test_uneven_stamps_are_refused(stamps):
    with pytest.raises(BigDMDError, match=r"uneven|backwards|never advances"):
        clock_from_stamps(stamps, "t")


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_calendar_months_pass_but_a_missing_month_does_not(calendar):
    months = xr.date_range("2001-01-01", periods=14, freq="MS", calendar=calendar).values
    clock = clock_from_stamps(months, "time", {"units": "days since 1900-01-01"})
    assert clock.dt == pytest.approx(396 / 13) and "months" in clock.note
    assert clock.times(3).tolist() == [0, 31, 59]
    with pytest.raises(BigDMDError, match="2001-05-01"):
        clock_from_stamps(np.delete(months, 5), "time")


@pytest.mark.parametrize(
    ("units", "start", "step"),
    [
        ("days since 1858-11-17", 60_000, 1 / 144),
        ("hours since 1900-01-01", 1.09e6, 1 / 6),
        ("seconds since 1970-01-01", 1.7e9, 60),
        ("s", 5000, 0.002),
    ],
)
@pytest.mark.parametrize("opener", [open_snapshots, lambda path: Snapshots(xr.load_dataset(path))])
def test_stamps_stored_in_single_precision_are_even(tmp_path, units, start, step, opener):
    times = (start + step * np.arange(500)).astype("f4").astype("f8" if units == "s" else "f4")
    field = xr.Dataset({"u": (("time", "x"), np.ones((500, 3)))}, {"time": ("time", times, {"units": units})})
    field.to_netcdf(tmp_path / "run.nc")
    with pytest.warns(BigDMDWarning, match="rounded"):
        data = opener(tmp_path / "run.nc")
    assert data.dt == pytest.approx(step, rel=5e-3)
    assert np.ptp(np.diff(data.times).astype(float)) <= 1e-6 * np.diff(data.times).astype(float).mean()


def test_a_lost_sample_is_found_among_single_precision_stamps():
    stamps = np.delete(60_000 + np.arange(500) / 24, 200).astype("f4").astype("f8")
    with pytest.raises(BigDMDError, match="at snapshot 199"):
        clock_from_stamps(stamps, "t")


def test_numbers_since_a_date_may_be_calendar_months():
    clock = clock_from_stamps([0, 31, 60, 91, 121], "time", {"units": "days since 2000-01-01"})
    assert "months" in clock.note and clock.times(7)[-2:].tolist() == [152, 182]


def test_dates_with_a_fraction_of_a_day_as_cdo_writes_them():
    dates = xr.date_range("2000-01-25", periods=60, freq="8h")
    stamps = (dates.strftime("%Y%m%d").astype(int) + dates.hour / 24, {"units": "day as %Y%m%d.%f"})
    data = Snapshots(xr.DataArray(np.ones((60, 3)), {"time": ("time", *stamps)}, ("time", "x")))
    assert data.dt == pytest.approx(1 / 3) and np.array_equal(data.times, dates)


@pytest.mark.filterwarnings("ignore:.*are rounded")
@pytest.mark.parametrize("step", [1 / 144, 1 / 192])
def test_short_stretches_of_rounded_stamps_have_the_step_of_the_whole(tmp_path, step):
    def wave(step):
        times = ("time", (60_000 + step * np.arange(400)).astype("f4"), {"units": "days since 1858-11-17"})
        return xr.DataArray(np.sin(0.3 * np.arange(400)[:, None] + np.arange(3)), {"time": times}, ("time", "x"))

    parts = [wave(step)[start : start + 25] for start in range(0, 400, 25)]
    for index, part in enumerate(parts):
        part.to_netcdf(tmp_path / f"part{index}.nc")
    whole = open_snapshots(tmp_path)
    assert whole.lengths == [400] and whole.dt == pytest.approx(step, rel=1e-4)
    assert Snapshots(parts).dt == pytest.approx(step, rel=2e-3)
    model = fit(whole, lift_tol=1e-10)
    assert model.score(Snapshots(parts[2][:16])) < 1e-10
    with pytest.raises(BigDMDError, match="These data have dt"):
        model.score(Snapshots(wave(1.02 * step)))
