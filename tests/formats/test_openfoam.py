import shutil

import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOGeometry import vtkOpenFOAMReader

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, open_snapshots
from bigdmd.data.snapshots import record_of
from bigdmd.data.sources import frames
from bigdmd.data.volumes import volumes
from bigdmd.formats.foam_lists import FoamFile
from bigdmd.linalg.jobs import parsing
from tests.formats.foam_cases import PRESSURE, VELOCITY, VOLUMES, listed, write_case, write_field
from tests.reference import equal

STATES = np.vstack([VELOCITY.reshape(12, -1), PRESSURE])


@pytest.fixture
def case(tmp_path):
    return write_case(tmp_path / "case")


@pytest.fixture
def long_series(monkeypatch):
    """Any series is then parsed only when it is used."""
    monkeypatch.setattr(frames, "_KEPT_BYTES", 0)


@pytest.mark.parametrize("decomposed", [False, True])
@pytest.mark.parametrize("form", ["ascii", "binary", "gzipped"])
def test_every_form_of_a_case_gives_its_values_times_and_volumes(form, decomposed, tmp_path):
    data = open_snapshots(write_case(tmp_path, form, decomposed))
    assert equal(data.states, STATES) and data.dt == 0.25
    dataset = data.to_xarray()
    assert equal(dataset["U"].sel(component="y"), VELOCITY[:, 1]) and dataset["x"][1] == 2
    np.testing.assert_allclose(volumes(record_of(data).layout), np.append(np.repeat(VOLUMES, 3), VOLUMES))


@pytest.mark.parametrize("form", ["ascii", "binary"])
def test_the_values_are_those_of_vtks_reader(form, tmp_path):
    (write_case(tmp_path, form) / "case.foam").touch()
    reader = vtkOpenFOAMReader()
    reader.SetFileName(str(tmp_path / "case.foam"))
    reader.UpdateTimeStep(1.5)
    theirs = vtk_to_numpy(reader.GetOutput().GetBlock(0).GetCellData().GetArray("U"))
    np.testing.assert_allclose(open_snapshots(tmp_path / "case.foam").to_xarray()["U"].sel(time=1.5), theirs, rtol=1e-7)


def test_each_file_is_parsed_once_and_only_if_it_is_wanted(case, long_series, monkeypatch):
    data, parsed, parse = open_snapshots(case, states="p"), [], FoamFile.internal_field
    monkeypatch.setattr(
        FoamFile, "internal_field", lambda file, *sizes: parsed.append(file.path) or parse(file, *sizes)
    )
    bigdmd.fit(data, scale=True)
    assert len(parsed) == len(set(parsed)) == 12 and all(path.endswith("p") for path in parsed)


@pytest.mark.slow
def test_a_long_series_is_parsed_by_other_processes(case, long_series, monkeypatch):
    data = open_snapshots(case)
    monkeypatch.setattr(parsing, "_START_SECONDS", -np.inf)
    monkeypatch.setattr("dask.system.CPU_COUNT", 2)
    here, parse = [], FoamFile.internal_field
    monkeypatch.setattr(FoamFile, "internal_field", lambda file, *sizes: here.append(file.path) or parse(file, *sizes))
    data.to_zarr(case.parent / "a.zarr", memory="8GB")
    assert equal(open_snapshots(case.parent / "a.zarr").states, STATES) and len(here) == 4  # the trial


def test_times_are_chosen_by_a_span_and_a_lone_start_is_left_out(case):
    assert equal(open_snapshots(case, time="0.5:2").states, STATES[:, 2:9])
    for time in ("0.25", "0.5"):
        shutil.rmtree(case / time)
    with pytest.warns(BigDMDWarning, match="The time 0 is left out"):
        assert equal(open_snapshots(case).states, STATES[:, 3:])
    with pytest.raises(BigDMDError, match="no time in 9:.* from 0 to 2.75"):
        open_snapshots(case, time="9:")


@pytest.mark.parametrize("share", [0, 0.3, 0.6, 0.8])
@pytest.mark.parametrize("form", ["ascii", "binary", "gzipped"])
def test_a_half_written_last_step_is_named_with_the_way_around_it(form, share, tmp_path, long_series):
    (file,) = (write_case(tmp_path, form) / "2.75").glob("U" + ".gz" * (form == "gzipped"))
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    with pytest.raises(BigDMDError, match=r"2.75.U.* truncated.*half written.*--span=:2.5"):
        open_snapshots(tmp_path)
    assert equal(open_snapshots(tmp_path, time=":2.5").states, STATES[:, :-1])


def test_a_folder_inside_a_case_says_what_to_give(case):
    with pytest.raises(BigDMDError, match="one time of an OpenFOAM case.*--span=0.5:"):
        open_snapshots(case / "0.5")
    for name in ("forces", "probes"):
        (case / "postProcessing" / name).mkdir(parents=True)
    with pytest.raises(BigDMDError, match="give that: forces, probes"):
        open_snapshots(case / "postProcessing")


def test_a_missing_field_and_a_changing_mesh_are_named(case, long_series):
    (case / "1" / "p").unlink()
    with pytest.raises(BigDMDError, match=r"there is no .*1.p\b.*--states"):
        open_snapshots(case)
    write_field(case / "1" / "p", "scalar", b"nonuniform List<scalar> " + listed(np.ones(5), False))
    with pytest.raises(BigDMDError, match="1.p has 5 values, but the mesh has 4 cells"):
        bigdmd.fit(open_snapshots(case))
    shutil.copytree(case / "constant" / "polyMesh", case / "2" / "polyMesh")
    with pytest.raises(BigDMDError, match="2 has a mesh of its own.*mapFields"):
        open_snapshots(case)


@pytest.mark.parametrize(
    "value", ['#codeStream { code #{ system("touch ran") #} }', 'uniform #calc "1 + 2"', "$elsewhere"]
)
def test_nothing_in_a_case_is_run(value, case):
    write_field(case / "0" / "p", "scalar", value.encode())
    with pytest.raises(BigDMDError, match="neither runs code nor follows includes.*--span"):
        open_snapshots(case)
    assert open_snapshots(case, time="0.25:").lengths == [11]


@pytest.mark.parametrize("value", ["nonuniform List<scalar> 4{2.5}", "nonuniform List<scalar> 4(2.5 2.5 2.5 2.5)"])
def test_short_forms_of_a_list(value, case):
    write_field(case / "1" / "p", "scalar", value.encode())
    assert equal(open_snapshots(case, states="p").states[:, 4], np.full(4, 2.5))


def test_probes_with_vectors_and_a_restart(tmp_path):
    header = "# Probe 0 (1 2 0)\n# Probe 1 (3 4 0)\n#  Probe 0 1\n#  Time\n"
    for start, times, shift in (("0", range(1, 8), 100), ("5", range(6, 11), 0)):
        (folder := tmp_path / "postProcessing" / "probes" / start).mkdir(parents=True)
        values = [(time, time + shift * (time > 5)) for time in times]
        (folder / "U").write_text(
            header + "".join(f"  {t}  ({v} 1 0)  (2 {-v} 0)\n" for t, v in values), encoding="utf-8"
        )
        (folder / "p").write_text(header + "".join(f"  {t}  {v}  -1e+300\n" for t, v in values), encoding="utf-8")
    for source in (folder.parent, f"{folder.parent}/*/*"):
        dataset = open_snapshots(source).to_xarray()
        assert equal(dataset["U"].sel(component="y")[1], -np.arange(1, 11)) and equal(dataset["x"], [1, 3])
        assert np.isnan(dataset["p"][1]).all()
    with open(folder / "U", "a", encoding="utf-8") as file:
        file.write("  11  (3 1")
    with pytest.raises(BigDMDError, match="5.U has a half-written .* line 10"):
        open_snapshots(folder.parent)


@pytest.mark.parametrize(
    ("header", "name"),
    [
        (
            "# Force\n# CofR : (0 0 0)\n#\n# Time \t(total_x total_y total_z)\t(viscous_x viscous_y viscous_z)",
            "viscous_y",
        ),
        ("# Forces\n# CofR : (0 0 0)\n# Time forces(pressure viscous)", "forces_viscous_y"),
    ],
)
def test_forces_have_their_names(header, name, tmp_path):
    (tmp_path / "force.dat").write_text(
        header + "".join(f"\n{k / 10}\t((1 2 3) (4 {k} 6))" for k in range(9)) + "\n", encoding="utf-8"
    )
    data = open_snapshots(tmp_path / "force.dat", states=name)
    assert equal(data.states[0], np.arange(9)) and data.dt == pytest.approx(0.1)


@pytest.mark.parametrize("ending", ["\n", "\r\n", " "])
def test_a_long_list_is_read_exactly_or_refused(ending, tmp_path):
    values = np.random.default_rng(0).standard_normal((700, 3)) * 10 ** np.linspace(-320, 300, 700)[:, None]
    items = ending.join("({!r} {!r} {!r})".format(*row) for row in values.tolist())

    def read(items):
        (tmp_path / "U").write_bytes(f"FoamFile {{format ascii;}} 700({items}{ending});".encode())
        return FoamFile(str(tmp_path / "U")).numbers(float, 3)

    assert equal(read(items), values)
    for damaged in (items.replace(" ", "x ", 1), items.replace(" ", " 1 ", 1), items.partition(" ")[2]):
        with pytest.raises(EOFError):
            read(damaged)


@pytest.mark.parametrize(("last", "words"), [("nan 3\n", "no time in line 5"), ("3 3.1", "line 5.* line break")])
def test_no_row_of_a_log_is_dropped_or_cut_in_silence(last, words, tmp_path):
    (tmp_path / "p").write_text(f"# Probe 0 (1 2 0)\n# Time\n1 1\n2 2\n{last}", encoding="utf-8")
    with pytest.raises(BigDMDError, match=words):
        open_snapshots(tmp_path / "p")
