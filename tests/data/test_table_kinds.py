"""Tables as pandas and spreadsheets leave them: each kind in files and in memory."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bigdmd import BigDMDError, BigDMDWarning, Snapshots, open_snapshots
from tests.reference import equal

K = np.arange(12)
A, B = np.cos(K).round(4), np.sin(K).round(4)
ROWS = [["time", "a", "b"], *np.c_[K / 2, A, B].tolist()]


@pytest.fixture(params=["memory", "parquet", "csv"])
def read_frame(request, tmp_path):
    def read(frame):
        if request.param == "memory":
            return Snapshots(frame)
        path = tmp_path / f"log.{request.param}"
        frame.to_parquet(path) if request.param == "parquet" else frame.to_csv(path, index=bool(frame.index.name))
        return open_snapshots(path)

    return read


@pytest.fixture(params=["xlsx", "csv", "padded.csv"])
def read_rows(request, tmp_path):
    def read(rows):
        path, width = tmp_path / f"log.{request.param}", max(map(len, rows)) * (request.param == "padded.csv")
        if request.param == "xlsx":
            return open_snapshots(workbook(path, rows))
        padded = [[*row, *[None] * (width - len(row))] for row in rows]
        path.write_text(
            "".join(",".join("" if cell is None else str(cell) for cell in row) + "\n" for row in padded),
            encoding="utf-8",
        )
        return open_snapshots(path)

    return read


def workbook(path, *sheets):
    book = openpyxl.Workbook()
    for index, rows in enumerate(sheets):
        sheet = book.create_sheet(f"part{index}") if index else book.active
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def is_right(data, dt):
    return (
        equal(data.states, [A, B]) and data.dt == pytest.approx(dt, rel=1e-12) and list(data.to_xarray()) == ["a", "b"]
    )


def test_a_range_of_times(read_frame):
    assert is_right(read_frame(pd.DataFrame({"a": A, "b": B}, pd.RangeIndex(0, 60, 5, name="time"))), 5)


@pytest.mark.parametrize("step", [100, 2500])
@pytest.mark.parametrize("start", [np.timedelta64(0, "ns"), np.datetime64("2024-03-01T12:00", "ns")])
def test_nanoseconds(read_frame, start, step):
    times = pd.Index(start + K * np.timedelta64(step, "ns"), name="time")
    assert is_right(read_frame(pd.DataFrame({"a": A, "b": B}, times)), step * 1e-9)


def test_a_column_of_vectors(read_frame):
    data = read_frame(pd.DataFrame({"time": K, "U": np.c_[A, B].tolist(), "p": A * 2}))
    assert equal(data.states, [A, B, A * 2]) and list(data.to_xarray()) == ["U_0", "U_1", "p"]


def test_vectors_are_picked_by_their_name(tmp_path):
    pd.DataFrame({"time": K, "U": np.c_[A, B].tolist(), "p": A}).to_parquet(tmp_path / "log.parquet")
    assert equal(open_snapshots(tmp_path / "log.parquet", inputs="U").inputs, [A, B])


def test_records_of_numbers(tmp_path):
    pd.DataFrame({"time": K, "U": [{"x": a, "y": b} for a, b in zip(A, B, strict=True)]}).to_parquet(tmp_path / "a.pq")
    assert equal(open_snapshots(tmp_path / "a.pq", states="U_y").states, [B])


def test_vectors_of_several_lengths_are_left_out_by_name(read_frame):
    with pytest.warns(BigDMDWarning, match="Left out.*: U"):
        assert is_right(read_frame(pd.DataFrame({"time": K, "a": A, "b": B, "U": [[1.0] * (2 + k % 2) for k in K]})), 1)


MOMENTS = pd.date_range("2024-01-13 23:55", periods=12, freq="min")


@pytest.mark.parametrize(
    "columns",
    [
        {"Date": MOMENTS.normalize(), "Time": MOMENTS.time},
        {"Time": MOMENTS.time, "Date": MOMENTS.date},
        {"Date": MOMENTS.strftime("%d.%m.%Y"), "Time": MOMENTS.strftime("%H:%M")},
        {"Date": MOMENTS.strftime("%Y-%m-%d"), "Time": MOMENTS.strftime("%I:%M:%S %p")},
    ],
)
def test_date_and_time_in_two_columns(read_frame, columns):
    data = read_frame(pd.DataFrame({**columns, "a": A, "b": B}))
    assert is_right(data, 60) and data.to_xarray()["Date"].values[-1] == MOMENTS[-1]


def test_date_and_time_in_two_cells(read_rows):
    days = [datetime.datetime(each.year, each.month, each.day) for each in MOMENTS]
    assert is_right(read_rows([["Date", "Time", "a", "b"], *zip(days, MOMENTS.time, A, B, strict=True)]), 60)


@pytest.mark.parametrize(
    ("row", "note"),
    [(4, [None, "mean", 0.2]), (0, [None, "gain", 2.5]), (9, ["checked"]), (13, [None] * 4 + ["mean", 0.2])],
)
def test_a_note_beside_the_table(read_rows, row, note):
    rows = [*ROWS, []]
    rows[row] = [*rows[row], *note]
    with pytest.warns(BigDMDWarning, match="beside the table.*(mean|gain|checked)"):
        assert is_right(read_rows(rows), 0.5)


def test_an_empty_column_does_not_cost_the_names(read_rows):
    assert is_right(read_rows([[*row[:2], None, row[2]] for row in ROWS]), 0.5)


def test_a_named_column_with_few_values_is_no_note(read_rows):
    data = read_rows([[*ROWS[0], "c"], [*ROWS[1], 7], *([*row, None] for row in ROWS[2:])])
    assert list(data.to_xarray()) == ["a", "b", "c"]


def test_numbers_typed_as_text(read_frame):
    assert is_right(read_frame(pd.DataFrame({"time": K, "a": A.astype(str), "b": B})), 1)


@pytest.mark.parametrize("form", ["{}", "'{}"])
def test_a_sheet_of_numbers_typed_as_text(read_rows, form):
    assert is_right(read_rows([ROWS[0], *([form.format(cell) for cell in row] for row in ROWS[1:])]), 0.5)


def test_formulas_without_values_are_named(tmp_path):
    path = workbook(tmp_path / "log.xlsx", [ROWS[0], *([*row[:2], "=B2*2"] for row in ROWS[1:])])
    with pytest.warns(BigDMDWarning, match=r"no saved values in the column 'b' \(C\)"):
        open_snapshots(path)


def test_a_column_without_values_is_named(read_frame):
    with pytest.warns(BigDMDWarning, match="no value in any row: c"):
        read_frame(pd.DataFrame({"time": K, "a": A, "c": np.nan}))


def test_a_cover_sheet_is_passed_over_and_named(tmp_path):
    with pytest.warns(BigDMDWarning, match="no table of numbers: the sheet Sheet"):
        assert is_right(open_snapshots(workbook(tmp_path / "log.xlsx", [["version", 2]], ROWS)), 0.5)


def test_a_vector_of_another_length_far_down_is_an_error(tmp_path):
    (tmp_path / "log.csv").write_text(
        "t,U\n" + "".join(f"{k},[1 {k}]\n" for k in range(1100)) + "1100,[1 2 3]\n", encoding="utf-8"
    )
    with pytest.raises(BigDMDError, match=r"line 1102: .* not a vector of 2"):
        open_snapshots(tmp_path / "log.csv")


def grid_frame(lacks_a_position):
    frame = pd.DataFrame({"x": K % 4 / 2, "y": K // 4 / 2, "u": A, "v": B})
    frame.loc[5, "x"] = np.nan if lacks_a_position else 0.5
    return frame


@pytest.mark.parametrize("header", [True, False])
def test_a_lone_frame_that_lacks_a_position_is_still_one_snapshot(header, tmp_path):
    grid_frame(True).to_csv(tmp_path / "frame.csv", index=False, header=header, na_rep="nan")
    with pytest.warns(BigDMDWarning, match="Some points have no value of (x|column0)"):
        assert equal(open_snapshots(tmp_path / "frame.csv").states, np.append(A, B)[:, None])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lacks_a_position", [True, False])
def test_a_dataframe_of_points_that_is_read_as_times_says_so(lacks_a_position):
    frame = grid_frame(lacks_a_position)
    with pytest.warns(BigDMDWarning, match="look like the points of a grid.*each='snapshot'.*time_axis=0"):
        Snapshots(frame)
    assert Snapshots(frame, time_axis=0).lengths == [12]
