import csv
import datetime
import sys
import warnings

import numpy as np
import pandas
import pytest

from bigdmd import BigDMDError, BigDMDWarning, Snapshots, open_snapshots
from bigdmd.formats import text
from tests.reference import equal

TABLE = np.array([[0.5 * k, np.round(np.sin(k), 4), 0.00125 * k, -1500.5 + k * k] for k in range(12)])


def written(header="t,u,débit,y", number=repr, delimiter=",", line="{}\n"):
    rows = [header.replace(",", delimiter), *(delimiter.join(map(number, row)) for row in TABLE.tolist())]
    return "".join(line.format(row) for row in rows)


CLEAN = written()
SPELLINGS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "Windows lines": written(line="{}\r\n").encode(),
    "old Mac lines": written(line="{}\r").encode(),
    "decimal commas": written(number=lambda v: repr(v).replace(".", ","), delimiter=";").encode(),
    "quoted decimal commas": written(number=lambda v: f'"{v}"'.replace(".", ",")).encode(),
    "declared separator": ("sep=;\n" + written(delimiter=";")).encode(),
    "tabs": written(delimiter="\t").encode(),
    "aligned": written(number="{:14.6f}".format, delimiter="  ").encode(),
    "spaces after commas": written(delimiter=", ").encode(),
    "trailing delimiter": written(line="{},\n").encode(),
    "title": ("Rig 4, run 12,,\nrate,2\n\n" + CLEAN).encode(),
    "comments": ("# made today\n% by a solver\n" + CLEAN + "# the end\n").encode(),
    "commented header": ("# " + written(delimiter=" ")).encode(),
    "commented header, then units": ("# " + CLEAN.replace("\n", "\n# s,V,l/s,mm\n", 1)).encode(),
    "commented header, then notes": ("# " + CLEAN.replace("\n", "\n#\n# from the rig\n", 1)).encode(),
    "a station's numbers above the header": ("723170,36.1,-79.95\n" + CLEAN).encode(),
    "units row": CLEAN.replace("\n", "\ns,V,l/s,mm\n", 1).encode(),
    "empty rows": written(line="{}\n,,,\n\n").encode(),
    "letter case": written("Time (s),U,DÉBIT,Y").encode(),
    "Fortran": written(number=lambda v: f"{v:.8E}".replace("E", "D"), delimiter=" ").encode(),
    "row index": "".join(f"{k - 1 if k else ''},{row}\n" for k, row in enumerate(CLEAN.splitlines())).encode(),
    "label column": "".join(f"{row},{'ok' if k else 'note'}\n" for k, row in enumerate(CLEAN.splitlines())).encode(),
}


@pytest.fixture
def opened(tmp_path):
    def open_text(content, **options):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_snapshots(tmp_path / "log.csv", **options)

    return open_text


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_text_as_people_save_it(opened, spelling):
    data = opened(SPELLINGS[spelling], inputs="u")
    assert equal(data.states, TABLE.T[2:]) and equal(data.inputs[0], TABLE[:, 1])
    assert data.dt == 0.5 and [name.lower() for name in data.to_xarray()] == ["débit", "y"]


def test_a_long_file_goes_through_scratch(opened, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_VALUES", 20)
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", 100)
    assert equal(opened(CLEAN, states="y,u").states, TABLE.T[[3, 1]])


def test_without_a_header_the_guesses_are_said(opened):
    body = CLEAN.partition("\n")[2]
    with pytest.warns(BigDMDWarning, match="first column .* read as the time"):
        assert equal(opened(body, inputs=1).states, TABLE.T[2:])
    with pytest.warns(BigDMDWarning, match="rows is taken to be a snapshot"):
        assert equal(opened(body, states="0:4").states, TABLE.T)
    assert equal(opened(body, time_axis=1).states, TABLE)


@pytest.mark.parametrize(("stamp", "step"), [("2024-03-01T00:{:02}:00Z", 60), ("2024/3/1{}", 86400), ("0:00:0{}.5", 1)])
def test_dates_give_the_step(opened, stamp, step):
    assert opened("when,x\n" + "".join(f"{stamp.format(k)},{k * k}\n" for k in range(8))).dt == step


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y"])
@pytest.mark.parametrize(("clock", "hours_behind"), [(",{}:00", 0), (" {}:00", 0), (" {}:00:00-09:00", 9)])
def test_a_moment_may_lie_past_the_day_that_is_written(opened, form, clock, hours_behind):
    days = [datetime.date(2024, 1, 28) + datetime.timedelta(days=count) for count in range(9)]
    rows = [f"{day:{form}}{clock.format(hour)},{day.day * hour}\n" for day in days for hour in (6, 12, 18, 24)]
    data = opened(("date,time,x\n" if "," in clock else "date,x\n") + "".join(rows))
    wanted = np.datetime64("2024-01-28T06") + hours_behind + 6 * np.arange(len(rows))
    assert np.array_equal(data.to_xarray()["date"], wanted)


def test_a_number_sign_in_a_name_starts_no_comment(opened):
    data = opened("t,Run #,Sensor #1,Sensor #2 # in volts\n0,1,2,3 # warm\n1,1,5,1\n2,1,3,3\n")
    assert list(data.to_xarray()) == ["Run #", "Sensor #1", "Sensor #2"] and equal(data.states[2], [3, 1, 3])


@pytest.mark.parametrize("form", ["%b-%d-%Y", "%Y-%b-%d", "%Y %b", "%b-%Y"])
def test_months_by_name(opened, form):
    months = [datetime.date(1995, month, 1) for month in range(1, 8)]
    data = opened("date,x\n" + "".join(f"{month:{form}},{month.month**2}\n" for month in months))
    assert np.array_equal(data.to_xarray()["date"], np.array(months, "datetime64[D]"))


@pytest.mark.parametrize("source", ["file", "frame", "vector"])
@pytest.mark.parametrize(
    ("form", "step"),
    [
        ("%m/%d/%y %H:%M", "5h"),
        ("%d.%m.%y", "D"),
        ("%y-%m-%d", "D"),
        ("%d-%b-%y %I:%M %p", "5h"),
        ("%b-%y", "MS"),
        ("%YM%m", "MS"),
        ("%G-W%V", "7D"),
        ("%Y%m%dT%H%M%S", "5h"),
        ("%a %b %d %H:%M:%S %Y", "5h"),
        ("%a, %d %b %Y %H:%M:%S GMT", "5h"),
    ],
)
def test_other_ways_to_write_dates(opened, source, form, step):
    dates = pandas.date_range("1999-11-01", periods=400, freq=step)
    frame = pandas.DataFrame({"date": dates.strftime(form), "x": np.sin(np.arange(400))})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if source == "file":
            data = opened(frame.to_csv(index=False))
        elif source == "frame":
            data = Snapshots(frame)
        else:
            data = Snapshots(frame.x.to_numpy()[None], times=list(frame.date))
    assert np.array_equal(data.to_xarray()["time" if source == "vector" else "date"], dates)
    assert any("start on 1999-11-01" in str(each.message) for each in caught) == ("%y" in form)


@pytest.mark.parametrize(("form", "site"), [("%Y-%m-%d %H:%M:%S", "ok"), ("%d %b %Y %I:%M %p", "mast 1 of 2")])
@pytest.mark.parametrize("names", [["time", "a", "b"], ["Date/Time", "wind speed", "ch 2"]])
def test_spaces_do_not_split_the_cells_between_tabs(opened, form, site, names):
    dates = pandas.date_range("2020-01-30 22:00", periods=len(TABLE), freq="3h").strftime(form)
    frame = pandas.DataFrame({names[0]: dates, names[1]: TABLE[:, 1], "site": site, names[2]: TABLE[:, 3]})
    with pytest.warns(BigDMDWarning, match="Left out.*: site"):
        data = opened(frame.to_csv(sep="\t", index=False))
    assert list(data.to_xarray()) == names[1:] and equal(data.states, TABLE.T[[1, 3]]) and data.dt == 10_800


@pytest.mark.parametrize("below", ["V,degC", "m/s,%", "kg m-3,[-]", "-----,-----"])
def test_a_row_of_units_is_no_header_where_no_time_is_named(opened, below):
    data = opened(f"left,right\n{below}\n3,1\n1,4\n5,9\n2,6\n")
    assert list(data.to_xarray()) == ["left", "right"] and data.lengths == [4]


@pytest.mark.parametrize("above", ["", "Rate,100\n", "probe,probe\n"])
def test_names_may_look_like_units(opened, above):
    assert list(opened(f"{above}V,A\n3,1\n1,4\n5,9\n2,6\n").to_xarray()) == ["V", "A"]


@pytest.mark.parametrize(("off", "on"), [("False", "True"), ("OFF", "ON"), ("false", "true")])
def test_a_switch_can_be_an_input(opened, off, on):
    heater = [1, 1, 0, 1, 0, 0]
    content = "t,heater,x\n" + "".join(f"{k},{on if each else off},{k * k}\n" for k, each in enumerate(heater))
    assert equal(opened(content, inputs="heater").inputs[0], heater)
    with pytest.raises(BigDMDError, match="'heater' holds text"):
        opened(content.replace(f"3,{on}", "3,fault"), inputs="heater")


def test_one_name_for_a_date_and_its_time_between_spaces(opened):
    data = opened("time a b\n" + "".join(f"2024-03-01 00:0{k}:00 {k * k} {k % 3}\n" for k in range(8)))
    assert list(data.to_xarray()) == ["a", "b"] and data.dt == 60


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d/%m/%y %H:%M"])
@pytest.mark.filterwarnings("ignore:.*two digits")
def test_two_days_with_a_gap_show_the_order_at_midnight(opened, form):
    dates = pandas.date_range("2016-01-09 15:30", periods=150, freq="10min").delete([2, 3])
    data = opened(pandas.DataFrame({"time": dates.strftime(form), "x": np.sin(np.arange(148))}).to_csv(index=False))
    assert np.array_equal(data.times, dates)


def test_a_short_date_that_nothing_decides_is_refused(opened):
    with pytest.raises(BigDMDError, match="nor dates in a clear order"):
        opened("date,x\n" + "".join(f"01/{day:02}/23,{day**2}\n" for day in range(1, 9)))


@pytest.mark.parametrize("form", ["{year}Q{quarter}", "{year}-Q{quarter}", "Q{quarter} {year}"])
def test_a_quarter_is_no_number_with_an_exponent(opened, form):
    rows = [f"{form.format(year=1960 + k // 4, quarter=1 + k % 4)},{k * k}\n" for k in range(12)]
    with pytest.warns(BigDMDWarning, match="calendar months"):
        data = opened("period,x\n" + "".join(rows), span=("1960Q2", "1961Q1"))
    assert equal(data.states, [[1, 4, 9, 16]])
    assert np.array_equal(data.to_xarray()["period"], np.datetime64("1960-04") + 3 * np.arange(4))


def test_a_bad_cell_counts_only_in_a_column_that_is_used(opened):
    content = CLEAN.replace("0.0025", "nil")
    assert equal(opened(content, states="y", inputs="u").states, TABLE.T[3:])
    for roles in ({}, {"states": "débit"}, {"states": "y", "outputs": "débit"}, {"states": "y", "time": "débit"}):
        with pytest.raises(BigDMDError, match="line 4, column débit: 'nil' is not a number"):
            opened(content, **roles)


@pytest.mark.parametrize(
    ("content", "states"),
    [
        (CLEAN + "total,1,2,3\n", "y"),
        ("k,a\n1,4\n2,6\n3,5\n4,1\ntotal,16\n", "a"),
        ("x,t=0,t=1\n0,1,2\n1,3,total\n", "states"),
    ],
)
def test_a_bad_cell_is_an_error_where_the_layout_needs_its_column(opened, content, states):
    with pytest.raises(BigDMDError, match="'total' is not a number"):
        opened(content, states=states)


def test_a_sentence_among_the_comments_is_no_header(opened):
    body = "4 1 2\n3 5 1\n6 3 3\n1 2 9\n"
    assert opened("# time in seconds\n# made by a solver\n" + body).states.shape == (3, 4)
    assert list(opened("# time left right\n# s mm mm\n0 1 2\n1 5 1\n2 3 3\n").to_xarray()) == ["left", "right"]


def test_complex_values(opened):
    assert equal(opened("t,z\n0,(1+2j)\n1,3-4i\n2,5\n").states, [[1 + 2j, 3 - 4j, 5]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.0025", "oops"), "line 4, column débit: 'oops' is not a number"),
        (CLEAN.replace("0.0,0.0,0.0", "0.0,oops,0.0"), "line 2, column u: 'oops'"),
        (CLEAN.replace("0.0,0.0,0.0", "zero,0.0,0.0"), "line 2, column t: 'zero'"),
        (CLEAN.replace("0.0,0.0,0.0", "#DIV/0!,0.0,0.0"), "line 2, column t: '#DIV/0!'"),
        ("#VALUE! 1 2\n3 4 5\n6 7 9\n", "line 1, column 0: '#VALUE!'"),
        (CLEAN[:-12], "line 13 has 3 values.*truncated"),
        (CLEAN + "total,1,2,3\n", "line 14, column t: 'total'"),
        (written(number=lambda v: f"{v:,}", delimiter=";"), "'-1,500.5' is not a number.*thousands"),
        (written(number=lambda v: repr(v).replace(".", ",")), "header has 4 names, but the rows have 8"),
        ("a\tb\n1,234\t5\n2,345\t6\n3,456\t7\n", "decimal mark or a thousands separator"),
        ("date,x\n01/02/2024,1\n02/02/2024,2\n", "'0./02/2024'.*start with the year"),
        ("t,time,x\n0,0,1\n1,2,2\n", "could be the column 't' or 'time'"),
        ("t,x\n", "no table of numbers"),
        (b"\x00\x01\x02\x03" * 9 + b"\x00\x00\x07", "no format that bigdmd reads"),
    ],
)
def test_what_cannot_be_read_is_named(opened, content, message):
    with pytest.raises(BigDMDError, match=message):
        opened(content)


@pytest.mark.parametrize("arrow", [True, False])
def test_a_long_table_keeps_its_values_and_its_line_numbers(arrow, tmp_path, monkeypatch):
    if not arrow:
        monkeypatch.setitem(sys.modules, "pyarrow", None)
    values, path = np.random.default_rng(0).standard_normal((30_000, 2)), tmp_path / "log.csv"
    lines = ["a,b", *(f"{a!r},{b!r}" for a, b in values.tolist())]
    path.write_text("\n".join(lines), encoding="utf-8")
    assert equal(open_snapshots(path, dt=1).states, values.T)
    path.write_text("\n".join([*lines[:29_000], "1,2,3", "4", *lines[29_000:]]), encoding="utf-8")
    with pytest.raises(BigDMDError, match="line 29001 has 3 values"):
        open_snapshots(path, dt=1)


def test_a_later_frame_may_have_a_long_preamble(tmp_path):
    x = np.arange(200.0)
    for step in range(4):
        preamble = "scale 2.5\n" * 30 if step == 2 else ""
        rows = "".join(f"{place} {place + step} {place * step}\n" for place in x)
        (tmp_path / f"frame{step}.txt").write_text(f"{preamble}x u v\n{rows}", encoding="utf-8")
    assert equal(open_snapshots(tmp_path, dt=1).states[:, 2], np.r_[x + 2, 2 * x])


TECPLOT, POINTS = 'VARIABLES="x" "y" "u"\n', "0 0 1\n1 0 2\n0 1 3\n1 1 4\n"
LABVIEW = "LabVIEW Measurement,\nX_Value,a\n0,2\n1,2\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TECPLOT + f"ZONE I=2, J=2\n{POINTS}" * 2, "a second zone at line 7"),
        (f"{TECPLOT}ZONE N=4, E=2, F=FEPOINT, ET=TRIANGLE\n{POINTS}1 2 3\n2 4 3\n", "a mesh of elements"),
        (LABVIEW + ",3\n", "does not give one X0"),
        (LABVIEW + "X_Value,b,c\n2,1,1\n", "line 5 names other channels"),
        ("t;a\n" + "".join(f"19\xa0580\xa032{k};316,1\n" for k in range(5)), "is not a number.*thousands"),
    ],
)
def test_an_intact_file_is_refused_for_its_true_cause(opened, content, message):
    with pytest.raises(BigDMDError, match=message):
        opened(content)


@pytest.mark.parametrize(("form", "step", "units"), [("{}:{:02}", 900, "hours"), ("{:02}:{:02}.0", 15, "and seconds")])
def test_times_of_two_fields(opened, form, step, units):
    rows = [f"{form.format(*divmod(15 * k, 60))},{k * k}\n" for k in range(12)]
    with pytest.warns(BigDMDWarning, match=units):
        assert opened("time,x\n" + "".join(rows)).dt == step


@pytest.mark.parametrize("form", ["%m/%d/%Y %H:%M", "%d/%m/%Y %H:%M", "%y/%m/%d %H:%M"])
@pytest.mark.filterwarnings("ignore:.*two digits")
def test_daily_files_show_the_order_of_their_dates_together(tmp_path, form):
    dates = pandas.date_range("2023-06-28", periods=14 * 24 + 1, freq="h")
    log = pandas.DataFrame({"time": dates, "x": np.sin(np.arange(len(dates)))})
    for day, rows in log.groupby(dates.day_of_year):
        rows.to_csv(tmp_path / f"log{day}.csv", index=False, date_format=form)
    assert np.array_equal(open_snapshots(tmp_path).times, dates)


LOG = pandas.DataFrame({"time": 0.5 * np.arange(12), "a": np.cos(np.arange(12)).round(3), "b": np.arange(12.0) ** 2})


@pytest.mark.parametrize(
    "text",
    [
        LOG.to_string(),
        *(
            LOG.rename(index=lambda k: str(k + 1)).to_csv(sep=sep, index_label=False, quoting=csv.QUOTE_NONNUMERIC)
            for sep in " ,\t"
        ),
        LOG.set_axis(pandas.MultiIndex.from_product([["x"], ["y"] * 12])).to_csv(),
    ],
    ids=["pandas", "R with spaces", "R with commas", "R with tabs", "two levels"],
)
def test_row_labels_need_no_name(opened, text):
    data = opened(text)
    assert data.dt == 0.5 and "2 (a, b)" in str(data)
    assert np.allclose(np.asarray(data.states), LOG[["a", "b"]].to_numpy().T)


def test_quoted_dates_are_no_row_labels(opened):
    with pytest.raises(BigDMDError, match="the header has 2 names, but the rows have 3"):
        opened('"time","a"\n' + "".join(f'"2024-01-{day}",{day},5\n' for day in range(10, 20)))


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H",
        "%Y%m%d %H:%M",
        "%Y-%m-%dT%H%M%S",
        "%Y-%m-%d %H:%M:%S Z",
        "%d.%m.%Y %H:%M:%S.%f GMT+00:00",
        "%a %b %d %Y %H:%M:%S GMT+0000",
    ],
)
def test_more_ways_to_write_the_hour_and_the_zone(opened, form):
    dates = pandas.date_range("2024-02-28", periods=60, freq="h", name="time")
    text = pandas.DataFrame({"x": np.cos(np.arange(60))}, dates).to_csv(date_format=form)
    assert np.array_equal(opened(text).times, dates)
    assert opened(text, span=(None, "2024-02-28T05")).lengths == [6]


@pytest.mark.filterwarnings("ignore::bigdmd.BigDMDWarning")
def test_an_indented_title_names_no_columns(opened):
    data = opened("      Some results\n" + "".join(f"{k * k % 7} {k}.500 {-k}.250\n" for k in range(1, 9)))
    assert data.states.shape == (3, 8) and "results" not in str(data)


def test_a_time_of_day_with_its_own_name_gets_no_second_one(opened):
    with pytest.raises(BigDMDError, match="the header has 3 names, but the rows have 4"):
        opened("date time a\n" + "".join(f"2024-01-28 0{k}:00:00 {k * k} 7\n" for k in range(8)))
