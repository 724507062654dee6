"""Camera frames, PIV fields and tables."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from PIL import Image

from bigdmd import BigDMDError, BigDMDWarning, open_snapshots
from tests.reference import equal

FRAMES = np.random.default_rng(0).integers(0, 255, (4, 5, 6, 3), np.uint8)
LOG = pd.DataFrame(
    {
        "when": pd.date_range("2024-03-01", periods=30, freq="2s"),
        "u": np.arange(30) % 3,
        "y": np.sin(np.arange(30)),
        "by": "a",
    }
)


@pytest.mark.parametrize(
    ("suffix", "frames"), [("png", FRAMES[..., 0]), ("bmp", FRAMES), ("tif", 257 * FRAMES[..., 0].astype(np.uint16))]
)
def test_a_folder_of_images(suffix, frames, tmp_path):
    for k, frame in enumerate(frames):
        Image.fromarray(frame).save(tmp_path / f"f{5 * k}.{suffix}")
    assert equal(open_snapshots(tmp_path, dt=0.1).to_xarray()["intensity"], np.moveaxis(frames, 0, -1))
    last = tmp_path / f"f15.{suffix}"
    last.write_bytes(last.read_bytes()[:70])
    with pytest.raises(BigDMDError, match="f15.*half written"):
        open_snapshots(tmp_path)


def test_the_pages_of_one_tiff(tmp_path):
    first, *rest = map(Image.fromarray, FRAMES[..., 0])
    first.save(tmp_path / "a.tif", save_all=True, append_images=rest)
    assert equal(open_snapshots(tmp_path / "a.tif").states, FRAMES[..., 0].reshape(4, -1).T)


@pytest.mark.parametrize(
    ("header", "delimiter", "mark", "flags"),
    [
        ('#DaVis 8.1.2 2D-vector 16 6 5 "position" "mm" "position" "mm" "velocity" "m/s"\n', "\t", ",", 0),
        ("x [mm];y [mm];u [m/s];v [m/s];isValid\n", ";", ".", 1),
        ("# x\ty\tu\tv\tflags\tmask\n", "\t", ".", 2),
        ("", "\t", ".", 1),
        ("", " ", ".", 2),
    ],
    ids=["DaVis 8", "DaVis 10", "OpenPIV", "older OpenPIV", "older OpenPIV with noise"],
)
def test_piv_frames_are_two_fields_on_their_grid(header, delimiter, mark, flags, tmp_path):
    y, x = 0.5 + np.mgrid[4:-1:-1, :6].reshape(2, -1)
    velocities = FRAMES[..., :2] / 8
    for k, frame in enumerate(velocities):
        rows = np.column_stack([x, y, frame.reshape(-1, 2), *[frame[..., 0].ravel() > 20] * flags])
        text = "".join(delimiter.join(f"{value:.4f}".replace(".", mark) for value in row) + "\n" for row in rows)
        (tmp_path / f"B{k:05}.txt").write_text(header + text, encoding="utf-8")
    dataset = open_snapshots(tmp_path, dt=0.01).to_xarray()
    assert [name[0] for name in dataset] == ["u", "v"]
    for component, field in enumerate(dataset.values()):
        assert equal(field, np.moveaxis(velocities[..., component], 0, -1)) and field[field.dims[0]][0] == 4.5


@pytest.mark.parametrize(
    "write",
    [
        lambda path: LOG.to_parquet(path, row_group_size=7),
        lambda path: LOG.set_index("when").to_parquet(path),
        lambda path: (
            LOG.to_excel(path.with_suffix(".xlsx"), index=False, startrow=2) or path.with_suffix(".xlsx").rename(path)
        ),
    ],
    ids=["parquet", "parquet with an index", "xlsx"],
)
def test_tables_with_dates_and_text(write, tmp_path, request):
    write(path := tmp_path / ("a.parquet" if "parquet" in request.node.name else "a.xlsx"))
    data = open_snapshots(path, inputs="u")
    np.testing.assert_allclose(data.states, [LOG["y"]], atol=1e-15)
    assert equal(data.inputs, [LOG["u"]]) and data.dt == 2 and data.to_xarray()["when"][0] == LOG["when"][0]
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(BigDMDError, match="truncated or damaged"):
        open_snapshots(path)


def test_a_workbook_gives_its_first_sheet_of_numbers_and_names_a_bad_cell(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    for title in ("run", "other"):
        sheet = book.create_sheet(title)
        for row in [["t", "y"], *([k / 2, k * k] for k in range(8))]:
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(BigDMDWarning, match="Only the sheet 'run'.* other"):
        assert equal(open_snapshots(tmp_path / "a.xlsx").states[0], np.arange(8) ** 2)
    book["run"]["B4"] = "#DIV/0!"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(BigDMDError, match="a.xlsx, row 4, column y"):
        open_snapshots(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.dat", b"#!TDV112\0\0", "binary Tecplot.*POINT"),
        ("a.cgns", b"@(#)ADF Database\0", "CGNS.*ParaView.*Merge Blocks"),
        ("B001.vc7", b"\0\1\2", "binary DaVis.*as text"),
        ("a.xls", b"\xd0\xcf\x11\xe0\0", "older spreadsheet.*.xlsx"),
        ("a.mp4", b"\0\0\0\x18ftypmp42", "video.*ffmpeg"),
        ("p", b"FoamFile\n{\n}\n1 2 3", "OpenFOAM.*case's folder"),
    ],
)
def test_a_format_that_is_not_read_is_named_with_a_way_to_convert_it(name, content, words, tmp_path):
    (tmp_path / name).write_bytes(content)
    for source in (tmp_path / name, tmp_path):
        with pytest.raises(BigDMDError, match=words):
            open_snapshots(source)


@pytest.mark.parametrize(
    ("suffix", "member", "content", "words"),
    [
        (".ods", "mimetype", "application/vnd.oasis.opendocument.spreadsheet", "an OpenDocument spreadsheet.*.xlsx"),
        (".xlsb", "xl/workbook.bin", "", "a binary Excel file.*.xlsx"),
    ],
)
@pytest.mark.parametrize("has_suffix", [True, False])
def test_a_zipped_spreadsheet_that_is_not_read_is_named(suffix, member, content, words, has_suffix, tmp_path):
    path = tmp_path / f"log{suffix * has_suffix}"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(member, content)
    with pytest.raises(BigDMDError, match=words):
        open_snapshots(path)


@pytest.mark.parametrize("name", ["log", "log.xls", "log.npz"])
def test_a_workbook_is_read_whatever_its_name(name, tmp_path):
    book = openpyxl.Workbook()
    for row in (["time", "a"], [0, 3], [1, 5], [2, 4]):
        book.active.append(row)
    book.save(tmp_path / name)
    assert open_snapshots(tmp_path / name).states.compute().tolist() == [[3, 5, 4]]
