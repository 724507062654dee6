"""The ways in which a case keeps its times, meshes, regions and fields."""

import gzip
import re
import shutil

import numpy as np
import pytest

from bigdmd import BigDMDError, BigDMDWarning, open_snapshots
from bigdmd.data.snapshots import record_of
from bigdmd.data.volumes import volumes
from bigdmd.formats import openfoam
from bigdmd.formats.foam_lists import FoamFile
from tests.formats.foam_cases import (
    PRESSURE,
    TIMES,
    VELOCITY,
    VOLUMES,
    collate,
    listed,
    write,
    write_case,
    write_field,
    write_mesh,
    write_part,
)
from tests.reference import equal

STATES = np.vstack([VELOCITY.reshape(12, -1), PRESSURE])
NAMES = [f"{time:g}" for time in TIMES]


def names_in(data):
    return [variable.name for variable in record_of(data).layout.variables]


@pytest.mark.parametrize(
    ("form", "folders", "newer"),
    [
        ("ascii", {"processors2": [0, 1]}, False),
        ("binary", {"processors2": [0, 1]}, True),
        ("binary", {"processors2_0-0": [0], "processors2_1-1": [1]}, False),
    ],
)
def test_a_collated_case(form, folders, newer, tmp_path):
    collate(write_case(tmp_path, form, decomposed=True), folders, newer=newer)
    assert equal(open_snapshots(tmp_path).states, STATES)
    np.testing.assert_allclose(volumes(record_of(open_snapshots(tmp_path, "p")).layout), VOLUMES)
    last = tmp_path / max(folders) / "2.75" / "p"
    last.write_bytes(last.read_bytes()[:-30])
    with pytest.raises(BigDMDError, match="truncated.*--span=:2.5"):
        open_snapshots(tmp_path)
    if len(folders) > 1:
        shutil.rmtree(tmp_path / max(folders))
        with pytest.raises(BigDMDError, match="not all its 2 processors"):
            open_snapshots(tmp_path)


def test_each_time_and_field_comes_from_wherever_it_is(tmp_path):
    write_case(write_case(tmp_path), decomposed=True)
    for name in NAMES[8:]:
        shutil.rmtree(tmp_path / name)
    for name in NAMES[1:7]:
        for rank in "01":
            shutil.rmtree(tmp_path / f"processor{rank}" / name)
    (tmp_path / NAMES[7] / "p").unlink()
    assert equal(open_snapshots(tmp_path).states, STATES)


def test_a_mesh_in_a_time_folder_is_that_of_the_times_from_then_on(tmp_path):
    write_part(tmp_path, order := [3, 1, 0, 2], "ascii")
    write_mesh(tmp_path, order, "ascii", "0.25")
    write_mesh(tmp_path, [0, 1, 2, 3], "ascii")
    np.testing.assert_allclose(volumes(record_of(open_snapshots(tmp_path, "p", span=(1, 2))).layout), VOLUMES[order])
    with pytest.warns(BigDMDWarning, match="The time 0 is left out, since the later times are on another mesh"):
        assert open_snapshots(tmp_path).lengths == [11]
    write_mesh(tmp_path, order, "ascii", "2")
    with pytest.raises(BigDMDError, match="2 has a mesh of its own.*--span=:1.75"):
        open_snapshots(tmp_path, span=(1, None))


def test_points_that_move_give_a_warning(tmp_path):
    write_case(tmp_path)
    for name in NAMES[1:]:
        (tmp_path / name / "polyMesh").mkdir()
        shutil.copy(tmp_path / "constant" / "polyMesh" / "points", tmp_path / name / "polyMesh")
    with pytest.warns(BigDMDWarning, match="points of the mesh move"):
        assert equal(open_snapshots(tmp_path).states, STATES)


def test_fields_are_told_by_more_than_their_names_and_none_is_left_out_in_silence(tmp_path):
    write_case(tmp_path)
    for name in NAMES:
        write_field(tmp_path / name / "C", "scalar", b"uniform 2")
        write_field(tmp_path / name / "pMean", "scalar", b"uniform 2")
        write(tmp_path / name / "V", "volScalarField", b"dimensions [0 3 0 0 0 0 0];", "ascii")
        write(tmp_path / name / "phi", "surfaceScalarField", b"", "ascii")
        write(tmp_path / name / "lift", "pointVectorField", b"", "ascii")
    for name in NAMES[8:]:
        write_field(tmp_path / name / "T", "scalar", b"uniform " + name.encode())
    with pytest.warns(BigDMDWarning) as caught:
        assert names_in(open_snapshots(tmp_path)) == ["C", "U", "p"]
    assert [str(each.message).split(": ")[-1] for each in caught] == ["T (--span=2:2.75).", "V, pMean.", "lift."]
    with pytest.raises(BigDMDError, match=r"span=\(2, 2.75\)"):
        open_snapshots(tmp_path, "T")
    assert equal(open_snapshots(tmp_path, "T", span=(2, 2.75)).states[0], TIMES[8:])
    with pytest.warns(BigDMDWarning):
        assert "T" in names_in(open_snapshots(tmp_path, span=(2, 2.75)))


def test_the_largest_region_is_read_and_the_others_are_named(tmp_path):
    case = tmp_path / "case"
    for region, cells in (("air", [0, 1]), ("water", [0, 1, 2, 3])):
        write_part(tmp_path / region, cells, "ascii")
        for folder in (tmp_path / region).iterdir():
            shutil.copytree(folder, case / folder.name / region)
    write(case / "system" / "controlDict", "dictionary", b"", "ascii")
    with pytest.warns(BigDMDWarning, match="largest region is read, water; air left out") as caught:
        assert equal(open_snapshots(case).states, STATES)
    advised = re.search(r"as in (.*)\.$", str(caught[0].message))[1]
    assert equal(open_snapshots(advised, "p").states, PRESSURE[:2])
    shutil.rmtree(case / "0" / "air")
    with pytest.warns(BigDMDWarning, match="The time 0 is left out, since the region air has no fields then"):
        open_snapshots(advised, "p")


@pytest.mark.parametrize("stored", ["<i4", "<i8", "<f4", "<f8"])
def test_the_size_of_binary_numbers_is_found_without_arch(stored, tmp_path):
    values = np.array([3, ord(")"), ord(")"), 5])  # a bracket stands where the shorter list would end
    write(tmp_path / "list", "labelList", b"4(" + values.astype(stored).tobytes() + b")\n", "binary")
    assert equal(FoamFile(str(tmp_path / "list")).numbers(int if "i" in stored else float), values)


@pytest.mark.parametrize(
    ("name", "body"),
    [
        ("constant/polyMesh/owner", b"999999999999{0}"),
        ("constant/polyMesh/owner", listed([0, 10**12], False)),
        ("constant/polyMesh/owner", b"9" * 5000 + b"(0)"),
        ("constant/polyMesh/faces", b"2(3(0 1 2) 3(0 1 99))"),
        ("1/p", b"internalField nonuniform List<scalar> 999999999999{1}; boundaryField {}"),
    ],
    ids=["repeats", "label", "digits", "faces", "field"],
)
def test_a_huge_or_false_count_is_a_clear_error(name, body, tmp_path):
    write(write_case(tmp_path) / name, "volScalarField", body, "ascii")
    with pytest.raises(BigDMDError, match="truncated or damaged"):
        open_snapshots(tmp_path)


def test_a_field_that_unpacks_without_end_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(openfoam, "_MOST_BYTES", 0)
    field = write_case(tmp_path, "gzipped") / "1" / "p.gz"
    field.write_bytes(gzip.compress(gzip.decompress(field.read_bytes()) + b" " * 10**5))
    with pytest.raises(BigDMDError, match="p.gz has over 16,384 bytes"):
        open_snapshots(tmp_path)


@pytest.mark.filterwarnings("ignore::bigdmd.BigDMDWarning")
@pytest.mark.parametrize(("name", "count"), [("coll", 13), ("split", 13), ("region", 12)])
def test_cases_that_openfoam_wrote_agree(name, count, samples):
    plain = open_snapshots(samples / "solvers" / "foam" / "conc", ["U", "p"])
    found = open_snapshots(samples / "solvers" / "foam" / name)
    np.testing.assert_allclose(found.states, plain.states[:, -count:], rtol=0, atol=1e-15)
