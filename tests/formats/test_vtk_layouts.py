"""VTK's ghost cells, blocks and tensors, and the series that VTK reads for us: VTKHDF, Exodus and EnSight."""

import json
import os
import pickle
import shutil

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkStringArray
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkFiltersGeneral import vtkImageDataToPointSet
from vtkmodules.vtkFiltersSources import vtkCellTypeSource
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, open_snapshots
from bigdmd.data.snapshots import record_of
from bigdmd.data.sources import frames
from bigdmd.data.volumes import volumes
from bigdmd.formats import ensight_cases
from bigdmd.formats.catalogue import Reading, on_mesh
from bigdmd.formats.detection import read_catalogue
from tests.reference import equal

STEPS = np.arange(3)
EVEN, UNEVEN = [0, 0.1, 0.2, 0.3], [0, 0.1, 0.25, 0.7]
CORNERS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1.0]])
TETRAHEDRA = np.array([[0, 1, 2, 3], [1, 2, 3, 4]])


def row_of_cells(count, start=0, kind="vtu", depth=2, on_points=(), on_whole=(), **on_cells):
    dataset = vtkImageData(dimensions=(count + 1, 2, depth), origin=(start, 0, 0))
    if kind != "vti":
        converter = vtkImageDataToPointSet() if kind == "vts" else vtkAppendFilter()
        converter.SetInputData(dataset)
        converter.Update()
        dataset = converter.GetOutput()
    places = dataset.GetCellData(), dataset.GetPointData(), dataset.GetFieldData()
    for arrays, fields in zip(places, (on_cells, on_points, on_whole), strict=True):
        for name, values in dict(fields).items():
            array = numpy_to_vtk(np.array(values, np.uint8 if name == "vtkGhostType" else float), deep=True)
            array.SetName(name)
            arrays.AddArray(array)
    return dataset


def write(path, dataset):
    vtkIOXML.vtkXMLDataSetWriter(file_name=str(path), input_data=dataset).Write()
    return path.name


def write_pvd(folder, entries):
    listed = "".join(f'<DataSet timestep="{time}" {part} file="{file}"/>' for time, part, file in entries)
    (folder / "a.pvd").write_text(
        f'<VTKFile type="Collection"><Collection>{listed}</Collection></VTKFile>', encoding="utf-8"
    )
    return folder / "a.pvd"


def values_and_volumes(data):
    return np.asarray(data.states), volumes(record_of(data).layout)


def test_ghost_cells_count_once(tmp_path):
    for k in STEPS:
        write(tmp_path / f"s{k}_0.vtu", row_of_cells(3, 0, p=[k, k + 1, 99], vtkGhostType=[0, 0, 1]))
        write(tmp_path / f"s{k}_1.vtu", row_of_cells(3, 1, p=[99, k + 2, k + 3], vtkGhostType=[1, 0, 0]))
        arrays = '<PDataArray type="Float64" Name="p"/><PDataArray type="UInt8" Name="vtkGhostType"/>'
        points = '<PPoints><PDataArray type="Float32" NumberOfComponents="3"/></PPoints>'
        pieces = f'<PCellData>{arrays}</PCellData>{points}<Piece Source="s{k}_0.vtu"/><Piece Source="s{k}_1.vtu"/>'
        grid = f'<PUnstructuredGrid GhostLevel="1">{pieces}</PUnstructuredGrid>'
        (tmp_path / f"s{k}.pvtu").write_text(
            f'<VTKFile type="PUnstructuredGrid" version="2.0">{grid}</VTKFile>', encoding="utf-8"
        )
    values, sizes = values_and_volumes(data := open_snapshots(tmp_path))
    assert equal(values, np.arange(4)[:, None] + STEPS) and sizes == pytest.approx(np.ones(4))
    assert equal(data.to_xarray()["x"], [0.5, 1.5, 2.5, 3.5])
    (tmp_path / "s1_1.vtu").unlink()
    with pytest.raises(BigDMDError, match="s1_1.vtu is not there"):
        open_snapshots(tmp_path)


@pytest.mark.parametrize("kind", ["vts", "vti", "vtu"])
def test_hidden_cells_and_those_at_hidden_points_are_masked(kind, tmp_path):
    hidden = {"vtkGhostType": 2 * (np.arange(20) == 0)}
    for k in STEPS:
        dataset = row_of_cells(4, 0, kind, p=[1e30, k, 1e30, 7], vtkGhostType=[0, 0, 32, 0], on_points=hidden)
        write(tmp_path / f"s{k}.{kind}", dataset)
    data = open_snapshots(tmp_path)
    assert equal(record_of(data).layout.missing, [True, False, True, False])
    assert equal(np.asarray(data.states)[1], STEPS)


@pytest.mark.parametrize("listing", ["pvd", "vtm", "vtpc"])
def test_blocks_lie_end_to_end_and_a_boundary_is_named(listing, tmp_path):
    entries = []
    for k in STEPS:
        parts = {
            "fluid": write(tmp_path / f"f{k}.vtu", row_of_cells(2, T=[k, k + 1], p=[5, 6])),
            "solid": write(tmp_path / f"s{k}.vti", row_of_cells(1, 2, "vti", T=[k + 2])),
            "wall": write(tmp_path / f"w{k}.vtu", row_of_cells(1, depth=1, T=[99])),
        }
        listed = "".join(f'<DataSet name="{name}" file="{file}"/>' for name, file in parts.items())
        kind = "vtkMultiBlockDataSet" if listing == "vtm" else "vtkPartitionedDataSetCollection"
        (tmp_path / f"b{k}.{listing}").write_text(
            f'<VTKFile type="{kind}"><{kind}>{listed}</{kind}></VTKFile>', encoding="utf-8"
        )
        own = [(k, f'name="{name}"', file) for name, file in parts.items()]
        entries += own if listing == "pvd" else [(k, "", f"b{k}.{listing}")]
    with pytest.warns(BigDMDWarning, match="'fluid', 'solid' are read. Left out.*'wall'"):
        dataset = open_snapshots(write_pvd(tmp_path, entries)).to_xarray()
    assert equal(dataset["T"], np.arange(3)[:, None] + STEPS) and equal(dataset["x"], [0.5, 1.5, 2.5])
    np.testing.assert_array_equal(dataset["p"][:, 0], [5, 6, np.nan])


def test_a_temperature_that_rises_along_the_mesh_is_no_time(tmp_path):
    for k in STEPS:
        write(tmp_path / f"s{k}.vtu", row_of_cells(3, T=k + STEPS, p=np.ones(3)))
    assert equal(open_snapshots(tmp_path).to_xarray()["T"], STEPS[:, None] + STEPS)


def test_a_time_that_a_restart_lists_again_is_read_once_and_said(tmp_path):
    files = [write(tmp_path / f"s{k}.vtu", row_of_cells(1, p=[k])) for k in range(4)]
    with pytest.warns(BigDMDWarning, match="later file for the same time: s1.vtu"):
        data = open_snapshots(write_pvd(tmp_path, zip([0, 1, 1, 2], [""] * 4, files, strict=True)), states="p")
    assert equal(data.states, [[0, 2, 3]])


def test_every_array_that_is_left_out_is_named(tmp_path):
    for k in STEPS:
        dataset = row_of_cells(1, p=[k], on_points={"p": np.ones(8)}, on_whole={"lift": [2 * k]})
        (words := vtkStringArray(name="zone")).InsertNextValue("inlet")
        dataset.GetCellData().AddArray(words)
        write(tmp_path / f"s{k}.vtu", dataset)
    with pytest.warns(BigDMDWarning) as caught:
        assert equal(open_snapshots(tmp_path, dt=1).states, [STEPS])
    assert {str(each.message).rpartition(": ")[2] for each in caught} == {"p_point.", "lift.", "zone."}
    assert equal(np.asarray(open_snapshots(tmp_path, inputs="lift").inputs)[0, :2], [0, 2])


def test_an_intact_file_is_not_called_damaged(tmp_path):
    for k in STEPS:
        file = tmp_path / f"s{k}.vtk"
        vtkIOLegacy.vtkDataSetWriter(file_name=str(file), input_data=row_of_cells(1, p=[k])).Write()
        file.write_text(file.read_text(encoding="utf-8").replace("Version 5.1", "Version 9.0"), encoding="utf-8")
    assert equal(open_snapshots(tmp_path).states, [STEPS])
    write(tmp_path / "empty.vtu", type(row_of_cells(1))())
    with pytest.raises(BigDMDError, match=r"empty.vtu has no points\.$"):
        open_snapshots(tmp_path / "empty.vtu")
    file = tmp_path / write(tmp_path / "a.vtu", row_of_cells(1, p=[1]))
    file.write_text(
        file.read_text(encoding="utf-8").replace("vtkZLibDataCompressor", "vtkNewDataCompressor"), encoding="utf-8"
    )
    with pytest.raises(BigDMDError, match="is complete, but VTK cannot read it .*vtkNewDataCompressor"):
        open_snapshots(file)


@pytest.mark.parametrize(
    "files", [3, [3], [{"name": "a.vtu"}], [{"name": 3, "time": 0}], [{"name": "a", "time": "nan"}]]
)
def test_a_series_file_with_a_wrong_entry(files, tmp_path):
    (tmp_path / "a.series").write_text(json.dumps({"files": files}), encoding="utf-8")
    with pytest.raises(BigDMDError, match="a.series (lacks its list|has an entry)"):
        open_snapshots(tmp_path / "a.series")


def saved_and_read_by_vtk(data, folder):
    bigdmd.fit(data, rank=1).simulate().save(folder / "run.xdmf")
    reader = vtkXdmfReader()
    reader.SetFileName(str(folder / "run.xdmf"))
    reader.Update()
    return reader.GetOutputDataObject(0)


def test_a_tensor_on_a_flat_lattice_goes_out_in_the_order_that_paraview_names(tmp_path):
    by_rows = np.add([11, 12, 13, 22, 23, 33.0], [[0], [100]])
    for k in STEPS:
        dataset = row_of_cells(2, 0, "vti", 1, named=0.5**k * by_rows, plain=0.5**k * by_rows)
        for at, name in enumerate(on_mesh(by_rows, ("cell",)).coordinates["component_6"].values()):
            dataset.GetCellData().GetArray("named").SetComponentName(at, name.upper())
        write(tmp_path / f"s{k}.vti", dataset)
    found = saved_and_read_by_vtk(open_snapshots(tmp_path), tmp_path)
    assert found.GetBounds() == (0, 2, 0, 1, 0, 0)
    np.testing.assert_allclose(vtk_to_numpy(found.GetCellData().GetArray("named"))[1], [111, 122, 133, 112, 123, 113])
    np.testing.assert_allclose(vtk_to_numpy(found.GetCellData().GetArray("plain")), by_rows)


def test_six_components_without_names_go_out_as_they_are_with_a_warning(tmp_path):
    values = np.arange(12.0).reshape(2, 6, 1) * 0.5**STEPS
    field = xr.DataArray(values, {"x": [0, 1], "component_6": np.arange(6), "time": STEPS}, name="R")
    with pytest.warns(BigDMDWarning, match="six components of R are not named"):
        bigdmd.fit(bigdmd.Snapshots(field), rank=1).simulate().save(tmp_path / "run.xdmf")
    np.testing.assert_allclose(open_snapshots(tmp_path / "run.xdmf").to_xarray()["R"], values, atol=1e-12)


def test_a_hexahedron_of_27_points_among_other_cells_goes_out_with_20(tmp_path):
    both = vtkAppendFilter()
    for kind in (29, 12):
        both.AddInputConnection((source := vtkCellTypeSource(cell_type=kind)).GetOutputPort())
        source.Update()
    both.Update()
    for k in STEPS:
        (array := numpy_to_vtk(0.5**k * np.array([1.0, 2]), deep=True)).SetName("p")
        both.GetOutput().GetCellData().AddArray(array)
        write(tmp_path / f"s{k}.vtu", both.GetOutput())
    found = saved_and_read_by_vtk(open_snapshots(tmp_path, states="p"), tmp_path)
    assert [found.GetCellType(cell) for cell in range(2)] == [25, 12]


def pressure(times):
    return np.arange(5.0)[:, None] + np.arange(len(times))


def write_vtkhdf(folder, times, name="a.vtkhdf"):
    with h5py.File(folder / name, "w") as file:
        root, count = file.create_group("VTKHDF"), len(times)
        root.attrs.update(Version=[2, 0], Type=np.bytes_("UnstructuredGrid"))
        root.update(NumberOfPoints=[5], NumberOfCells=[2], NumberOfConnectivityIds=[8], Points=CORNERS)
        root.update(Connectivity=TETRAHEDRA.ravel(), Offsets=[0, 4, 8], Types=np.uint8([10, 10]))
        root["PointData/p"], steps, zeros = pressure(times).T.ravel(), root.create_group("Steps"), np.zeros(count, int)
        steps.attrs["NSteps"] = count
        steps.update(Values=np.float32(times), PartOffsets=zeros, NumberOfParts=zeros + 1, PointOffsets=zeros)
        steps.update(CellOffsets=zeros[:, None], ConnectivityIdOffsets=zeros[:, None])
        steps["PointDataOffsets/p"] = 5 * np.arange(count)
    return folder / name


def write_exodus(folder, times, name="a.e", form="NETCDF3_64BIT_OFFSET"):
    with netCDF4.Dataset(folder / name, "w", format=form) as file:
        file.setncatts({"api_version": np.float32(8), "version": np.float32(8), "title": "a"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        sizes = {"len_name": 33, "time_step": None, "num_dim": 3, "num_nodes": 5, "num_elem": 2, "num_el_blk": 1}
        for dim, size in (sizes | {"num_el_in_blk1": 2, "num_nod_per_el1": 4, "num_nod_var": 1}).items():
            file.createDimension(dim, size)
        for variable, kind, dims, values in (
            ("time_whole", "f8", "time_step", times),
            ("eb_status", "i4", "num_el_blk", 1),
            ("eb_prop1", "i4", "num_el_blk", 1),
            *((f"coord{axis}", "f8", "num_nodes", own) for axis, own in zip("xyz", CORNERS.T, strict=True)),
            ("connect1", "i4", "num_el_in_blk1 num_nod_per_el1", TETRAHEDRA + 1),
            ("name_nod_var", "S1", "num_nod_var len_name", np.frombuffer(b"p".ljust(33, b"\0"), "S1")[None]),
            ("vals_nod_var1", "f8", "time_step num_nodes", pressure(times).T),
        ):
            file.createVariable(variable, kind, dims.split())[:] = values
        file["eb_prop1"].setncattr("name", "ID")
        file["connect1"].elem_type = "TETRA4"
    return folder / name


def write_ensight(folder, times):
    def text(name, *lines):
        forms = {str: "{}", int: "{:10d}", float: "{:12.5e}"}
        (folder / name).write_text("".join(forms[type(line)].format(line) + "\n" for line in lines), encoding="utf-8")

    cells = ["".join(f"{corner + 1:10d}" for corner in cell) for cell in TETRAHEDRA]
    part = ("part", 1, "fluid", "coordinates", 5, *CORNERS.T.ravel().tolist(), "tetra4", 2, *cells)
    text("a.geo", "a", "b", "node id off", "element id off", *part)
    for k, values in enumerate(pressure(times).T.tolist()):
        text(f"p.{2 * k + 1:02d}", "p", "part", 1, "coordinates", *values)
    head = ("FORMAT", "type: ensight gold", "GEOMETRY", "model: a.geo", "VARIABLE", "scalar per node: 1 p p.**")
    numbers = (f"number of steps: {len(times)}", "filename start number: 1", "filename increment: 2")
    text("a.case", *head, "TIME", "time set: 1", *numbers, "time values:", *map(str, times))
    return folder / "a.case"


WRITERS = {
    "vtkhdf": write_vtkhdf,
    "vtkhdf named .h5": lambda *given: write_vtkhdf(*given, "a.h5"),
    "exodus": write_exodus,
    "exodus in HDF5": lambda *given: write_exodus(*given, "a.exo", "NETCDF4"),
    "ensight": write_ensight,
}


@pytest.mark.parametrize("writer", WRITERS.values(), ids=WRITERS)
def test_a_series_in_one_file_is_read_step_by_step(writer, tmp_path, monkeypatch):
    monkeypatch.setattr(frames, "_KEPT_BYTES", 0)
    steps = read_catalogue(str(writer(tmp_path, UNEVEN)), Reading()).steps
    assert [step.time for step in steps] == UNEVEN
    assert equal(pickle.loads(pickle.dumps(steps[2])).read().entries["p"].values(), pressure(UNEVEN)[:, 2])
    writer(tmp_path, EVEN)
    values, sizes = values_and_volumes(data := open_snapshots(tmp_path))
    assert equal(values, pressure(EVEN)) and data.dt == pytest.approx(0.1) and sizes.sum() == pytest.approx(0.5)


@pytest.mark.parametrize("writer", [write_vtkhdf, write_exodus, write_ensight])
def test_a_series_that_was_cut_short_or_repeats_a_time_is_refused(writer, tmp_path):
    with pytest.raises(BigDMDError, match="do not rise|a time twice"):
        open_snapshots(writer(tmp_path, [0, 1, 1, 2]))
    path = writer(tmp_path, EVEN)
    file = tmp_path / "p.07" if writer is write_ensight else path
    os.truncate(file, file.stat().st_size - 26)
    with pytest.raises(BigDMDError, match=f"{file.name}.*(cut short|truncated)"):
        open_snapshots(path)


def lines_of(*items):
    """As EnSight writes them: a float to a line, and the whole numbers of a tuple in one."""
    forms = {str: str, int: "{:10d}".format, float: "{:12.5e}".format}
    rows = (item if isinstance(item, tuple) else (item,) for item in items)
    return "".join("".join(forms[type(each)](each) for each in row) + "\n" for row in rows)


NODES = ("coordinates", 5, *CORNERS.T.ravel().tolist())
FACES = ((1, 3, 2), (1, 2, 4), (2, 3, 4), (3, 1, 4))
# The element ids, the sections before the last, the last, and the keyword and size of a variable per element.
LAST_SECTIONS = {
    "tetrahedra": ("off", NODES, ("tetra4", 2, (1, 2, 3, 4), (2, 3, 4, 5)), "tetra4", 2),
    "ids": ("given", NODES, ("tria3", 2, 11, 12, (1, 2, 3), (2, 3, 4)), "tria3", 2),
    "polygons": ("off", NODES, ("nsided", 2, 3, 4, (1, 2, 3), (2, 3, 4, 5)), "nsided", 2),
    "polyhedra": ("given", NODES, ("nfaced", 1, 7, 4, 3, 3, 3, 3, *FACES), "nfaced", 1),
    "curved block": ("off", (), ("block", (2, 2, 1), 0.0, 1.0, 0.0, 1.0, 0.0, 0.0, 1.0, 1.0, *[0.0] * 4), "block", 1),
    "rectilinear": ("off", (), ("block rectilinear", (3, 2, 1), 0.0, 1.0, 3.0, 0.0, 1.0, 0.0), "block", 2),
    "uniform": ("off", (), ("block uniform", (3, 2, 2), *[0.0] * 3, *[1.0] * 3), "block", 2),
}


@pytest.mark.parametrize(("ids", "earlier", "last", "keyword", "count"), LAST_SECTIONS.values(), ids=LAST_SECTIONS)
def test_an_ascii_ensight_file_is_refused_wherever_its_last_section_is_cut(
    ids, earlier, last, keyword, count, tmp_path
):
    geometry = lines_of("a", "b", "node id off", f"element id {ids}", "part", 1, "block", *earlier)
    files = {
        "a.geo": (geometry, lines_of(*last)),
        "a.u": (lines_of("u", "part", 1), lines_of(keyword, *[12.5] * 3 * count)),
    }
    head = ("FORMAT", "type: ensight gold", "GEOMETRY", "model: a.geo", "VARIABLE", "vector per element: u a.u")
    for name, text in {"a.case": lines_of(*head), **{name: "".join(parts) for name, parts in files.items()}}.items():
        (tmp_path / name).write_text(text, encoding="ascii")
    case = ensight_cases.Case(str(tmp_path / "a.case"))
    for name, (start, section) in files.items():
        for kept in range(1, len(section) - 1):
            (tmp_path / name).write_text(start + section[:kept], encoding="ascii")
            with pytest.raises(BigDMDError, match=f"{name} .*cut short"):
                case.check_first_files()
        (tmp_path / name).write_text(start + section[:-1], encoding="ascii")  # whole, but for its last line break
        case.check_first_files()


@pytest.mark.parametrize("name", ["a.geo", "p.03"])
def test_an_ensight_case_with_a_file_that_ends_within_a_number_does_not_open(name, tmp_path):
    path = write_ensight(tmp_path, EVEN)
    os.truncate(tmp_path / name, (tmp_path / name).stat().st_size - 2)
    with pytest.raises(BigDMDError, match=f"{name} .*cut short"):
        open_snapshots(path)


def test_a_binary_ensight_file_that_was_cut_short_is_refused(tmp_path):
    (tmp_path / "p.0").write_bytes(bytes(200))
    (tmp_path / "p.1").write_bytes(bytes(100))
    with pytest.raises(BigDMDError, match="p.1 has 100 bytes, but .*p.0 has 200"):
        ensight_cases.check_complete({str(tmp_path / "p.1"): str(tmp_path / "p.0")})


def test_the_pieces_and_the_restarts_of_exodus(tmp_path):
    shutil.copy(write_exodus(tmp_path, EVEN, "a.e.2.0"), tmp_path / "a.e.2.1")
    assert equal(open_snapshots(tmp_path / "a.e.2.0").states, np.vstack([pressure(EVEN)] * 2))
    with pytest.raises(BigDMDError, match="one of 2 pieces. Give only .*a.e.2.0"):
        open_snapshots(tmp_path)
    write_exodus(tmp_path, [0.4, 0.5], "b.e-s002")
    with pytest.warns(BigDMDWarning, match="b.e goes on in b.e-s002"):
        open_snapshots(write_exodus(tmp_path, EVEN, "b.e"))
    assert open_snapshots(tmp_path / "b.e*").states.shape == (5, 6)


def test_times_at_which_only_some_ensight_variables_were_written_are_named(tmp_path):
    text = (
        (path := write_ensight(tmp_path, EVEN))
        .read_text(encoding="utf-8")
        .replace("TIME", "scalar per node: 2 q p.**\nTIME")
    )
    path.write_text(
        f"{text}time set: 2\nnumber of steps: 2\nfilename numbers: 1 5\ntime values: 0 0.2\n", encoding="utf-8"
    )
    with pytest.warns(BigDMDWarning, match="not every variable was written then: the times 0.1, 0.3"):
        assert equal(open_snapshots(path).states, np.vstack([pressure(EVEN)[:, ::2]] * 2))


def test_cgns_in_hdf5_is_named(tmp_path):
    with h5py.File(tmp_path / "a.cgns", "w") as file:
        file["CGNSLibraryVersion/ data"], file["Base/p"] = [4.0], np.ones((3, 4))
    with pytest.raises(BigDMDError, match="is a CGNS file.*Merge Blocks"):
        open_snapshots(tmp_path / "a.cgns")


def test_the_pieces_of_a_lattice_stay_a_lattice_with_each_cell_once(tmp_path):
    for piece, (first, flags) in enumerate([(0, [0, 0, 1]), (1, [1, 0, 0])]):
        dataset = row_of_cells(3, 0, "vti", p=first + STEPS, vtkGhostType=flags)
        dataset.SetExtent(first, first + 3, 0, 1, 0, 1)
        write(tmp_path / f"piece{piece}.vti", dataset)
    arrays = '<PDataArray type="Float64" Name="p"/><PDataArray type="UInt8" Name="vtkGhostType"/>'
    pieces = "".join(f'<Piece Extent="{at} {at + 3} 0 1 0 1" Source="piece{at}.vti"/>' for at in range(2))
    about = 'WholeExtent="0 4 0 1 0 1" Origin="0 0 0" Spacing="1 1 1" GhostLevel="1"'
    image = f"<PImageData {about}><PCellData>{arrays}</PCellData>{pieces}</PImageData>"
    (tmp_path / "a.pvti").write_text(f'<VTKFile type="PImageData" version="2.0">{image}</VTKFile>', encoding="utf-8")
    assert equal(open_snapshots(tmp_path).to_xarray()["p"].sel(x_cell=[0.5, 3.5]).values.ravel(), [0, 3])


def test_values_on_a_part_that_the_ensight_geometry_lacks_do_not_crash(tmp_path):
    path = write_ensight(tmp_path, EVEN)
    for file in tmp_path.glob("p.*"):
        file.write_text(f"{file.read_text(encoding='utf-8')}part\n{2:10d}\ncoordinates\n{1:12.5e}\n", encoding="utf-8")
    with pytest.raises(BigDMDError, match="VTK (crashes on|cannot read) .*cut short"):
        open_snapshots(path)
