"""Text with lines that are very long: wide tables open, and the rest is refused before it fills the memory."""

import gzip

import numpy as np
import pytest

from bigdmd import BigDMDError, open_snapshots
from tests.reference import equal

STARTS = {
    "text": b"",
    "Tecplot": b'VARIABLES="x" "y" "u"\n',
    "DaVis": b"#DaVis 8.1.2 2D-vector 16 6 5\n",
    "LabVIEW": b"LabVIEW Measurement\t\n",
}


@pytest.mark.parametrize("kind", [*STARTS, "gzip"])
def test_an_endless_line_is_refused(kind, tmp_path):
    path, content = tmp_path / "log.txt", STARTS.get(kind, b"") + b"1.5," * 8_100_000
    path.write_bytes(gzip.compress(content, 1) if kind == "gzip" else content)
    with pytest.raises(BigDMDError, match=r"a line of more than (32|1) MB"):
        open_snapshots(path)
    path.unlink()


def test_a_narrow_table_has_a_lower_limit(tmp_path):
    (tmp_path / "log.csv").write_text("t,a\n" + "1,2\n" * 2000 + "11," * 400_000, encoding="utf-8")
    with pytest.raises(BigDMDError, match="more than 1 MB, from byte 8,004"):
        open_snapshots(tmp_path / "log.csv")


def test_a_line_of_too_many_values_for_the_memory_is_refused(tmp_path):
    (tmp_path / "log.csv").write_text("1," * 4_000_000, encoding="utf-8")
    with pytest.raises(BigDMDError, match=r"4,000,001 values, needs .* Raise `memory`"):
        open_snapshots(tmp_path / "log.csv", memory="2GB")


@pytest.mark.parametrize("delimiter", ", ")
def test_a_wide_table_opens(delimiter, tmp_path):
    values = np.random.default_rng(0).standard_normal((3, 6000))
    np.savetxt(tmp_path / "wide.csv", values, delimiter=delimiter)
    assert equal(open_snapshots(tmp_path / "wide.csv", dt=1).states, values.T)
