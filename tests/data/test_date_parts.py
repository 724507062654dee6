"""Dates that a table spreads over several columns."""

import numpy as np
import pandas as pd
import pytest

from bigdmd import BigDMDWarning, Snapshots, open_snapshots

VALUES = np.random.default_rng(0).standard_normal((2, 60))


def table(dates, **parts):
    columns = {name: getattr(dates, part) for name, part in parts.items()}
    return pd.DataFrame({**columns, "a": VALUES[0], "b": VALUES[1]})


@pytest.mark.parametrize(
    ("step", "parts"),
    [
        ("MS", {"Year": "year", "Month": "month"}),
        ("QS", {"year": "year", "quarter": "quarter"}),
        ("D", {"DAY": "day", "MONTH": "month", "YEAR": "year"}),
        ("D", {"YEAR": "year", "DOY": "day_of_year"}),
        ("D", {"year": "year", "day": "day_of_year"}),
        ("6h", {"YEAR": "year", "MO": "month", "DY": "day", "HR": "hour"}),
        ("10min", {"YYYY": "year", "MM": "month", "DD": "day", "hh": "hour", "mm": "minute"}),
        ("20s", {name: name for name in ("year", "month", "day", "hour", "minute", "second")}),
    ],
)
def test_the_columns_make_the_time_together(step, parts, tmp_path):
    dates = pd.date_range(
        "1999-12-31 23:50" if step[0].isdigit() and step != "6h" else "1999-12-01", periods=60, freq=step
    )
    frame = table(dates, **parts)
    frame.to_csv(tmp_path / "log.csv", index=False)
    for data in (open_snapshots(tmp_path / "log.csv"), Snapshots(frame)):
        assert np.allclose(data.states, VALUES)
        assert np.array_equal(data.to_xarray()["time"], dates)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%m/%d/%Y", "%Y%m%d"])
def test_dates_that_repeat_take_the_hour_from_a_column_of_numbers(form, tmp_path):
    starts = pd.date_range("2020-01-12", periods=60, freq="h")
    frame = pd.DataFrame({"Date": starts.strftime(form), "Hour Ending": starts.hour + 1, "a": VALUES[0]})
    frame.to_csv(tmp_path / "load.csv", index=False)
    data = open_snapshots(tmp_path / "load.csv")
    assert np.allclose(data.states, VALUES[:1])
    assert np.array_equal(data.to_xarray()["Date"], starts + pd.Timedelta(hours=1))


def test_a_part_can_be_an_input_too(tmp_path):
    dates = pd.date_range("2020", periods=60, freq="h")
    table(dates, year="year", month="month", day="day", hour="hour").to_csv(tmp_path / "log.csv", index=False)
    data = open_snapshots(tmp_path / "log.csv", inputs="hour")
    assert data.dt == 3600 and np.allclose(data.states, VALUES)
    assert np.array_equal(np.asarray(data.inputs)[0, :30], dates.hour[:30])


def test_a_measurement_that_is_named_like_a_part_stays_a_state():
    frame = table(pd.date_range("2020", periods=60), year="year", month="month", day="day")
    data = Snapshots(frame.assign(hr=10 + VALUES[0]))
    assert data.dt == 86400 and data.states.shape == (3, 60)


@pytest.mark.parametrize("wrong", [{"month": 13}, {"month": 1.5}, {"year": 5}, {"year": np.nan}, {"year": 1900}])
def test_columns_that_give_no_rising_dates_are_states(wrong):
    frame = table(pd.date_range("2020", periods=60, freq="MS"), year="year", month="month").astype(float)
    frame.loc[30, list(wrong)] = list(wrong.values())
    assert Snapshots(frame).states.shape == (4, 60)


def test_parts_of_a_date_among_the_states_are_named(tmp_path):
    rows = [f"2024-03-01 {hour:02}:00,2024,3,{hour},{hour**2}\n" for hour in range(12)]
    (tmp_path / "sun.csv").write_text("time,Year,Month,Hour,ghi\n" + "".join(rows))
    with pytest.warns(BigDMDWarning, match="part of a date: Year, Month, Hour[.]"):
        assert open_snapshots(tmp_path / "sun.csv").states.shape == (4, 12)


def test_the_year_of_a_long_table_is_named_and_can_be_its_time(tmp_path):
    rows = [f"{lake},{year},{year % 7 + len(lake)}\n" for lake in ("Erie", "Huron") for year in range(1990, 2002)]
    (tmp_path / "lakes.csv").write_text("lake,year,level\n" + "".join(rows))
    with pytest.warns(BigDMDWarning, match="part of a date: year[.]|Left out") as caught:
        open_snapshots(tmp_path / "lakes.csv")
    assert any("time=" in str(each.message) for each in caught)
    assert open_snapshots(tmp_path / "lakes.csv", time="year").states.shape == (2, 12)
