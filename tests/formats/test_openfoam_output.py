"""What function objects write: sampled surfaces and lines, and logs."""

import re

import numpy as np
import pytest

from bigdmd import BigDMDError, BigDMDWarning, open_snapshots
from bigdmd.formats import foam_text
from tests.formats.foam_cases import PRESSURE, TIMES, VELOCITY
from tests.reference import equal

PLACES = np.c_[np.arange(4.0), [0, 2, 1, 5], np.zeros(4)]


def write_samples(folder, name, places, *fields, header=""):
    for step, time in enumerate(TIMES):
        (folder / f"{time:g}").mkdir(exist_ok=True)
        table = np.column_stack([places, *(field[..., step] for field in fields)])
        np.savetxt(folder / f"{time:g}" / name, table, header=header)


def write_log(folder, text):
    (path := folder / "postProcessing" / "log" / "0" / "log.dat").parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path.parent.parent


def test_a_sampled_surface_as_a_folder_or_a_pattern(tmp_path):
    write_samples(tmp_path, "p_wall.raw", PLACES, PRESSURE, header="p  FACE_DATA 4\nx  y  z  p")
    write_samples(tmp_path, "U_wall.raw", PLACES, VELOCITY, header="U  FACE_DATA 4\nx  y  z  U_x  U_y  U_z")
    data = open_snapshots(tmp_path).to_xarray()
    assert equal(data["U"], VELOCITY) and equal(data["p"], PRESSURE) and equal(data["y"], PLACES[:, 1])
    late = open_snapshots(f"{tmp_path}/*/p_wall.raw", time="1:2")
    assert equal(late.states, PRESSURE[:, 4:9]) and late.dt == 0.25
    last = tmp_path / "2.75" / "p_wall.raw"
    last.write_text("".join(last.read_text(encoding="utf-8").splitlines(keepends=True)[:-1]), encoding="utf-8")
    with pytest.raises(BigDMDError, match="3 of its 4 points.*--span=:2.5"):
        open_snapshots(tmp_path)


@pytest.mark.parametrize("places", [PLACES, PLACES[:, 0]], ids=["xyz", "distance"])
def test_a_line_with_a_file_for_each_kind_of_field(places, tmp_path):
    write_samples(tmp_path, "line_1_U.xy", places, VELOCITY)
    write_samples(tmp_path, "line_1_T_p_rgh.xy", places, PRESSURE, 2 * PRESSURE)
    data = open_snapshots(tmp_path).to_xarray()
    assert set(data) == {"U", "T", "p_rgh"} and equal(data["U"], VELOCITY) and equal(data["p_rgh"], 2 * PRESSURE)
    write_samples(tmp_path, "other_U.xy", places + 1, 3 * VELOCITY)
    with pytest.raises(BigDMDError, match="several surfaces or lines") as caught:
        open_snapshots(tmp_path)
    first, second = (open_snapshots(pattern).to_xarray() for pattern in re.findall("'(.*?)'", str(caught.value)))
    assert first.identical(data) and equal(second["U"], 3 * VELOCITY)


def test_a_log_with_a_row_for_each_field(tmp_path):
    rows = [f"{k}\t{name}\t{sign * k}\t(1 {k} 3)\n" for k in range(5) for name, sign in (("mag(U)", 1), ("p", -1))]
    header = "# Field minima\n# Time \tfield \tmin \tlocation(min)\n"
    data = open_snapshots(write_log(tmp_path, header + "".join(rows))).to_xarray()
    assert len(data) == 8 and equal(data["p_min"], -np.arange(5)) and equal(data["mag(U)_location(min)_y"], range(5))
    for kept, words in ((rows[:-1], "half-written last time"), (rows[:4] + rows[5:], "lacks the row of mag")):
        with pytest.raises(BigDMDError, match=words):
            open_snapshots(write_log(tmp_path, header + "".join(kept)))


def test_a_log_with_text_and_vectors(tmp_path):
    rows = [f"{k}\t{'GAMG' if k else 'N/A'}\t({k} 2 {-k})\t0.5\ttrue\n" for k in range(5)]
    log = write_log(tmp_path, "# Time\tp_solver\tsum(U)\tsum(p)\tconverged\n" + "".join(rows))
    with pytest.warns(BigDMDWarning, match="holding text: p_solver, converged"):
        data = open_snapshots(log).to_xarray()
    assert list(data) == ["sum(U)_x", "sum(U)_y", "sum(U)_z", "sum(p)"] and equal(data["sum(U)_z"], -np.arange(5))


def test_a_word_among_numbers_and_an_endless_line_are_named(tmp_path, monkeypatch):
    with pytest.raises(BigDMDError, match="other than a number by line 3"):
        open_snapshots(write_log(tmp_path, "# Time a b\n1 2 3\n2 x 3\n"))
    with pytest.raises(BigDMDError, match="other than a number by line 2"):
        open_snapshots(write_log(tmp_path, "# Time a b\n1 2,5 3\n2 3,5 3\n"))
    monkeypatch.setattr(foam_text, "_LONGEST_LINE", 1000)
    with pytest.raises(BigDMDError, match="Line 2 of .* has over 1,000 characters"):
        open_snapshots(write_log(tmp_path, "# Time a\n" + "1 " * 1000))
