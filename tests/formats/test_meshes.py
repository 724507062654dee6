"""VTK and XDMF in, and XDMF out, against VTK's own readers."""

import json
import locale

import h5py
import meshio
import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import PolyCollection, TriMesh
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkFiltersSources import vtkCellTypeSource
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots, open_snapshots
from bigdmd.data.snapshots import record_of
from bigdmd.data.sources import frames
from bigdmd.data.volumes import volumes
from bigdmd.report.sections import Section
from tests.formats.foam_cases import VOLUMES, write_case
from tests.reference import equal, relative

T = 0.1 * np.arange(12)
POINTS = np.array([[0, 0, 0], [1, 0, 0], [3, 0, 0], [0, 1, 0], [1, 1, 0], [3, 1, 0]], float)
CELLS = [("quad", np.array([[0, 1, 4, 3]])), ("triangle", np.array([[1, 2, 5], [1, 5, 4]]))]
U = np.sin(np.arange(18).reshape(6, 3, 1) ** 2 + 2 * T)
P = np.cos(np.arange(3)[:, None] + 2 * T)


def write_series(folder, suffix="vtu", **options):
    folder.mkdir(exist_ok=True)
    for k in range(12):
        meshio.Mesh(POINTS, CELLS, {"u": U[..., k]}, {"p": [P[:1, k], P[1:, k]]}).write(
            folder / f"s_{k}.{suffix}", **options
        )
    return folder


def write_pvd(folder):
    listed = "".join(f'<DataSet timestep="{time}" file="s_{k}.vtu"/>' for k, time in enumerate(T))
    (write_series(folder) / "run.pvd").write_text(
        f'<VTKFile type="Collection"><Collection>{listed}</Collection></VTKFile>', encoding="utf-8"
    )
    return folder


def by_vtk(path, time=0.0):
    reader = vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.UpdateTimeStep(time)
    return reader.GetOutputDataObject(0)


def array_in(dataset, name):
    found = (each.GetArray(name) for each in (dataset.GetPointData(), dataset.GetCellData(), dataset.GetFieldData()))
    return vtk_to_numpy(next(each for each in found if each is not None))


def sizes_by_vtk(dataset):
    measure = vtkCellSizeFilter()
    measure.SetInputData(dataset)
    measure.Update()
    return sum(array_in(measure.GetOutput(), name) for name in ("Volume", "Area", "Length"))


def holds_the_series(data):
    dataset = data.to_xarray()
    assert relative(dataset["u"], U) < 1e-11 and relative(dataset["p"], P) < 1e-11
    assert list(dataset["component"]) == ["x", "y", "z"] and equal(dataset["x"], POINTS[:, 0])


@pytest.mark.parametrize("lazily", [False, True])
@pytest.mark.parametrize(("suffix", "binary"), [("vtu", True), ("vtu", False), ("vtk", True), ("vtk", False)])
def test_numbered_files(suffix, binary, lazily, tmp_path, monkeypatch):
    monkeypatch.setattr(frames, "_KEPT_BYTES", 0 if lazily else 2**20)
    holds_the_series(open_snapshots(write_series(tmp_path, suffix, binary=binary), dt=0.1))


def test_a_pvd_gives_the_times_and_its_mesh_gives_the_weights(tmp_path):
    holds_the_series(data := open_snapshots(write_pvd(tmp_path)))
    assert data.dt == pytest.approx(0.1)
    of_points = np.array([3, 11, 4, 3, 7, 8]) / 12
    np.testing.assert_allclose(volumes(record_of(data).layout), np.append([1, 1, 1], np.repeat(of_points, 3)))
    basis = bigdmd.fit(open_snapshots(tmp_path, states="u"), weights="volume").basis.compute()
    np.testing.assert_allclose(basis.T * np.repeat(of_points, 3) @ basis, np.eye(2), atol=1e-12)


def write_images(folder, times):
    for k, time in enumerate(times):
        image = vtkImageData(dimensions=(4, 3, 2), spacing=(0.5, 1, 2), origin=(1, 0, 0))
        for data, name, values in (
            (image.GetPointData(), "u", np.sin(np.arange(24) + 2 * time)),
            (image.GetCellData(), "p", np.cos(np.arange(6) + 2 * time)),
            (image.GetFieldData(), "TimeValue", np.array([time])),
        ):
            array = numpy_to_vtk(values, deep=True)
            array.SetName(name)
            data.AddArray(array)
        vtkIOXML.vtkXMLImageDataWriter(file_name=str(folder / f"s_{k}.vti"), input_data=image).Write()


def test_image_data_keep_their_grid_there_and_back(tmp_path):
    write_images(tmp_path, T)
    data = open_snapshots(tmp_path)
    assert data.to_xarray()["u"].dims == ("z", "y", "x", "time") and equal(data.to_xarray()["x"], [1, 1.5, 2, 2.5])
    bigdmd.fit(data, weights="volume").simulate().save(tmp_path / "run.xdmf")
    found = by_vtk(tmp_path / "run.xdmf", 0.55)
    assert found.GetBounds() == (1, 2.5, 0, 2, 0, 2) and found.GetCellData().GetArray("p")
    np.testing.assert_allclose(array_in(found, "u"), np.sin(np.arange(24) + 1), atol=1e-8)
    np.testing.assert_allclose(open_snapshots(tmp_path / "run.xdmf", states="p,u").states, data.states, atol=1e-8)


def test_a_long_series_keeps_a_time_that_is_off_its_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(frames, "_KEPT_BYTES", 0)
    write_images(tmp_path, np.where(np.arange(12) == 6, 0.65, T))
    assert open_snapshots(tmp_path).times[5:8] == pytest.approx([T[5], 0.65, T[7]])


@pytest.mark.parametrize("kind", [3, 5, 9, 10, 12, 13, 14, 22, 24, 25, 42, 69, 72])
def test_cells_of_each_type_have_their_size_and_go_back_to_vtk(kind, tmp_path):
    source = vtkCellTypeSource(cell_type=kind, blocks_dimensions=(2, 1, 1))
    source.Update()
    grid = source.GetOutput()
    grid.GetPointData().Initialize()
    for k in range(3):
        array = numpy_to_vtk((1.0 + np.arange(grid.GetNumberOfCells())) * 0.5**k, deep=True)
        array.SetName("p")
        grid.GetCellData().AddArray(array)
        vtkIOLegacy.vtkUnstructuredGridWriter(file_name=str(tmp_path / f"s_{k}.vtk"), input_data=grid).Write()
    data = open_snapshots(tmp_path)
    sizes = volumes(record_of(data).layout)
    np.testing.assert_allclose(sizes, sizes_by_vtk(grid))
    bigdmd.fit(data).simulate().save(tmp_path / "run.xdmf")
    found = by_vtk(tmp_path / "run.xdmf")
    assert sizes_by_vtk(found) @ array_in(found, "p") == pytest.approx(sizes @ data.states[:, 0].compute())


@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
@pytest.mark.parametrize("share", [0.2, 0.6, 0.9])
@pytest.mark.parametrize("binary", [False, True])
def test_a_half_written_file_is_named(suffix, share, binary, tmp_path, capfd):
    file = write_series(tmp_path, suffix, binary=binary) / f"s_11.{suffix}"
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    capfd.readouterr()
    with pytest.raises(BigDMDError, match="s_11.*half written"):
        open_snapshots(tmp_path)
    assert not capfd.readouterr().err


def test_a_changing_mesh_and_a_missing_field_are_named(tmp_path):
    file = write_pvd(tmp_path) / "s_4.vtu"
    meshio.Mesh(POINTS, CELLS, {"u": U[..., 4]}).write(file)
    with pytest.raises(BigDMDError, match="s_4.vtu: It lacks the field 'p'.*--states"):
        open_snapshots(tmp_path)
    meshio.Mesh(2 * POINTS, CELLS, {"u": U[..., 4]}).write(file)
    with pytest.raises(BigDMDError, match="mesh changes: .*s_4.vtu has other points.*Resample"):
        open_snapshots(tmp_path, states="u")
    meshio.Mesh(POINTS, CELLS[:1], {"u": U[..., 4]}).write(file)
    with pytest.raises(BigDMDError, match="mesh changes: .*s_4.vtu.*Resample"):
        open_snapshots(tmp_path, states="u")


@pytest.mark.parametrize("kept_bytes", [0, 2**20])
def test_points_that_move_all_along_give_a_warning(kept_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr(frames, "_KEPT_BYTES", kept_bytes)
    for k in range(12):
        meshio.Mesh(POINTS + 0.1 * k, CELLS, {"u": U[..., k]}).write(tmp_path / f"s_{k}.vtu")
    with pytest.warns(BigDMDWarning, match="points of the mesh move, as in .*s_1.vtu"):
        assert equal(open_snapshots(tmp_path).states, U.reshape(18, -1))


def write_blocks(folder, names):
    """As foamToVTK does."""
    write_series(folder / "blocks")
    for k in range(12):
        listed = "".join(f"<DataSet name='{name}' file='blocks/s_{k}.vtu'/>" for name in names)
        body = f"<vtkMultiBlockDataSet>{listed}</vtkMultiBlockDataSet>"
        (folder / f"run_{k}.vtm").write_text(f"<VTKFile type='vtkMultiBlockDataSet'>{body}</VTKFile>", encoding="utf-8")
    files = [{"name": f"run_{k}.vtm", "time": time} for k, time in enumerate(T)]
    (folder / "run.vtm.series").write_text(json.dumps({"file-series-version": "1.0", "files": files}), encoding="utf-8")
    return folder


def test_of_several_blocks_the_interior_is_read(tmp_path):
    with pytest.warns(BigDMDWarning, match="Only the block 'internal'"):
        data = open_snapshots(write_blocks(tmp_path, ["inlet", "internal"]), states="u")
    assert equal(data.states, U.reshape(18, -1)) and data.dt == pytest.approx(0.1)
    assert equal(open_snapshots(write_blocks(tmp_path, ["solid"]) / "*.vtm", states="p").states, P)
    assert equal(open_snapshots(write_blocks(tmp_path, ["solid", "fluid"]), states="p").states, np.vstack([P, P]))


@pytest.mark.parametrize("suffix", ["vtm", "pvtu"])
def test_work_is_not_resumed_after_a_piece_has_changed(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(frames, "_KEPT_BYTES", 0)
    write_blocks(tmp_path, ["internal"])
    vector = "<PDataArray type='Float64' Name='u' NumberOfComponents='3'/>"
    for k in range(12):
        parts = f"<PPointData>{vector}</PPointData><PPoints>{vector}</PPoints><Piece Source='blocks/s_{k}.vtu'/>"
        grid = f"<PUnstructuredGrid GhostLevel='0'>{parts}</PUnstructuredGrid>"
        (tmp_path / f"run_{k}.pvtu").write_text(f"<VTKFile type='PUnstructuredGrid'>{grid}</VTKFile>", encoding="utf-8")
    data = open_snapshots(tmp_path / f"*.{suffix}", states="u")
    assert equal(data.states, U.reshape(18, -1))
    before = record_of(data).identify()
    assert record_of(data).identify() == before
    meshio.Mesh(POINTS, CELLS, {"u": U[..., 0]}).write(tmp_path / "blocks" / "s_6.vtu")
    assert record_of(data).identify() != before


def test_a_list_whose_files_are_all_elsewhere_or_unread(tmp_path):
    for file in write_pvd(tmp_path).glob("*.vtu"):
        file.unlink()
    with pytest.raises(BigDMDError, match="None of the files .* s_0.vtu.*as a pattern"):
        open_snapshots(tmp_path)
    (tmp_path / "s_0.vtu").write_text("<VTKFile type='vtkOverlappingAMR'/>", encoding="utf-8")
    with pytest.raises(BigDMDError, match="s_0.vtu is an adaptive VTK file"):
        open_snapshots(tmp_path)


def test_a_polyhedron_whose_faces_point_inward_goes_out_with_a_positive_volume(tmp_path):
    corners, inward = np.vstack([np.zeros(3), np.eye(3)]), [[0, 1, 2], [0, 3, 1], [0, 2, 3], [1, 3, 2]]
    for k in range(3):
        meshio.Mesh(corners, [("polyhedron4", [inward])], cell_data={"p": [[0.5**k]]}).write(tmp_path / f"s_{k}.vtu")
    bigdmd.fit(open_snapshots(tmp_path)).simulate().save(tmp_path / "run.xdmf")
    assert sizes_by_vtk(by_vtk(tmp_path / "run.xdmf")) == pytest.approx([1 / 6])


def test_reading_leaves_the_locale_as_it_was(tmp_path):
    before = locale.setlocale(locale.LC_ALL)
    open_snapshots(write_series(tmp_path, "vtk"))
    assert locale.setlocale(locale.LC_ALL) == before


def test_another_mesh_does_not_fit_a_model(tmp_path):
    model = bigdmd.fit(open_snapshots(write_pvd(tmp_path / "a"), states="u"))
    for k in range(3):
        meshio.Mesh(2 * POINTS, CELLS, {"u": U[..., k]}).write(tmp_path / f"s_{k}.vtu")
    with pytest.raises(BigDMDError, match="The mesh of these data .* is not that of the model"):
        model.score(open_snapshots(tmp_path / "*.vtu"))


@pytest.mark.parametrize("form", ["HDF", "XML"])
def test_xdmf_as_meshio_writes_it(form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("a.xdmf", form) as writer:
        writer.write_points_cells(POINTS, CELLS)
        for k, time in enumerate(T):
            writer.write_data(time, {"u": U[..., k]}, {"p": [P[:1, k], P[1:, k]]})
    holds_the_series(data := open_snapshots(tmp_path))
    assert data.dt == pytest.approx(0.1)


def write_dolfinx(folder):
    def item(name, values):
        file[name] = values
        return f'<DataItem Dimensions="{len(values)} {values.shape[1]}" Format="HDF">a.h5:{name}</DataItem>'

    with h5py.File(folder / "a.h5", "w") as file:
        topology = item("/Mesh/mesh/topology", np.array([[0, 1, 3], [1, 2, 5], [1, 5, 4]]))
        text = f'<Grid Name="mesh"><Topology TopologyType="Triangle">{topology}</Topology>'
        text += f'<Geometry GeometryType="XY">{item("/Mesh/mesh/geometry", POINTS[:, :2])}</Geometry></Grid>'
        for name, centre, values in (("u", "Node", U), ("p", "Cell", P[:, None])):
            text += f'<Grid Name="{name}" GridType="Collection" CollectionType="Temporal">'
            for k, time in enumerate(T):
                stored = item(f"/Function/{name}/{time:g}".replace(".", "_"), values[..., k])
                text += "<Grid><xi:include xpointer=\"xpointer(/Xdmf/Domain/Grid[@GridType='Uniform'][1]/*)\"/>"
                text += (
                    f'<Time Value="{time:g}"/><Attribute Name="{name}" Center="{centre}">{stored}</Attribute></Grid>'
                )
            text += "</Grid>"
    root = '<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []><Xdmf xmlns:xi="https://www.w3.org/2001/XInclude">'
    (folder / "a.xdmf").write_text(f"{root}<Domain>{text}</Domain></Xdmf>", encoding="utf-8")


def test_xdmf_as_dolfinx_writes_it_and_its_values_alone(tmp_path):
    write_dolfinx(tmp_path)
    holds_the_series(open_snapshots(tmp_path / "a.xdmf"))
    holds_the_series(open_snapshots(tmp_path / "a.h5", states="u,p"))
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        del file["Function/p/1_1"]
    with pytest.raises(BigDMDError, match="a.h5 lacks.*--span=:1"):
        open_snapshots(tmp_path / "a.xdmf")


@pytest.mark.parametrize(
    ("name", "body"),
    [
        ("a.xdmf", "<Xdmf><Domain>&e;</Domain></Xdmf>"),
        ("a.pvd", '<VTKFile type="Collection">&e;</VTKFile>'),
        ("a.vtu", '<VTKFile type="UnstructuredGrid">&e;</VTKFile>'),
    ],
)
def test_entities_are_never_expanded(name, body, tmp_path):
    (tmp_path / "other.txt").write_text("private", encoding="utf-8")
    (tmp_path / name).write_text(f'<!DOCTYPE a [<!ENTITY e SYSTEM "other.txt">]>{body}', encoding="utf-8")
    with pytest.raises(BigDMDError, match="declares XML entities"):
        open_snapshots(tmp_path / name)


@pytest.mark.slow
def test_from_a_series_to_paraview_by_command(command, tmp_path):
    write_pvd(tmp_path / "series")
    command("ingest", "series", "-o", "a.zarr")
    command("compress", "a.zarr", "--weights", "volume", "-o", "c.zarr")
    command("fit", "c.zarr", "-o", "m.zarr")
    command("forecast", "m.zarr", "--data", "series", "--steps", 3, "-o", "next.xdmf")
    found = by_vtk("next.xdmf", 1.35)
    assert [found.GetCellType(cell) for cell in range(3)] == [9, 5, 5] and equal(
        vtk_to_numpy(found.GetPoints().GetData()), POINTS
    )
    np.testing.assert_allclose(array_in(found, "p"), np.cos(np.arange(3) + 2.6), atol=1e-8)

    command("modes", "m.zarr", "-o", "modes.xdmf")
    found, model = by_vtk("modes.xdmf", 1), bigdmd.load_model("m.zarr")
    np.testing.assert_allclose((array_in(found, "u_real") + 1j * array_in(found, "u_imag")).ravel(), model.modes[3:, 1])
    assert array_in(found, "frequency") == pytest.approx(model.frequencies[1])
    assert "exists" in command("modes", "m.zarr", "-o", "modes.xdmf", status=2).err
    command("report", "m.zarr", "--data", "series", "-o", "report.html")


def test_the_cells_of_an_openfoam_case_go_out_whole(tmp_path):
    data = open_snapshots(write_case(tmp_path / "case", decomposed=True), states="p", time="0.25:")
    bigdmd.fit(data).simulate().save(tmp_path / "run.xdmf")
    found = by_vtk(tmp_path / "run.xdmf", 0.25)
    assert sizes_by_vtk(found) @ array_in(found, "p") == pytest.approx(VOLUMES @ data.states[:, 0].compute())
    section = Section.of(record_of(data).layout.mesh)
    x, y = (section.at_corners(record_of(data).layout.mesh.points[:, axis][section.ends]) for axis in section.axes)
    areas = np.abs(np.linalg.det(np.stack([x, y, np.ones_like(x)], axis=-1))) / 2
    np.testing.assert_allclose(np.bincount(section.cells, areas), VOLUMES / 0.5)


def test_modes_are_drawn_on_the_mesh(tmp_path):
    figure = bigdmd.report.plot_modes(bigdmd.fit(open_snapshots(write_pvd(tmp_path))))
    assert [axes.get_ylabel() for axes in figure.axes] == ["p\ny", "u x\ny", "u y\ny", "u z\ny"]
    assert [type(axes.collections[0]) for axes in figure.axes] == [PolyCollection, TriMesh, TriMesh, TriMesh]


def test_a_grid_from_coordinates_and_names_that_stay_text(tmp_path):
    lon, lat = np.array([0.0, 10, 20]), np.array([0.0, 60])
    field = xr.DataArray(U[:, 0].reshape(3, 2, 12), {"lon": lon, "lat": lat, "time": T}, name='a"<b>&/c')
    sizes = volumes(record_of(Snapshots(field)).layout)
    np.testing.assert_allclose(sizes[:2], np.radians(10) * np.array([1, 0.5]))
    bigdmd.fit(Snapshots(field)).simulate().save(tmp_path / "run.xdmf")
    found = by_vtk(tmp_path / "run.xdmf")
    assert found.GetBounds()[:4] == (0, 20, 0, 60)
    np.testing.assert_allclose(array_in(found, field.name), field.isel(time=0).T.values.ravel(), atol=1e-9)
    with pytest.raises(BigDMDError, match="needs a mesh, or coordinates"):
        bigdmd.fit(Snapshots(U), weights="volume")


@pytest.mark.parametrize(("name", "variables"), [("out", ["phi", "u", "a"]), ("no_checkpoint", ["f_5"])])
def test_the_sample_xdmf_files_hold_what_meshio_or_vtk_reads(name, variables, samples):
    path = samples / "layouts" / "xdmf" / f"{name}.xdmf"
    dataset = open_snapshots(path).to_xarray().isel(time=3)
    for variable in variables:
        if name == "out":
            with meshio.xdmf.TimeSeriesReader(path) as reader:
                reader.read_points_cells()
                _, at_points, in_cells = reader.read_data(3)
            theirs = at_points[variable] if variable in at_points else np.concatenate(in_cells[variable])
        else:
            theirs = array_in(by_vtk(path, float(dataset["time"])), variable)
        np.testing.assert_allclose(dataset[variable], theirs, rtol=1e-6)


def test_the_sample_checkpoint_holds_the_function_that_was_also_written_plainly(samples):
    found, plain = (
        open_snapshots(samples / "layouts" / "xdmf" / f"{name}.xdmf") for name in ("checkpoint", "no_checkpoint")
    )
    np.testing.assert_allclose(found.states, plain.states, atol=1e-12)


def test_the_sample_pvd_holds_what_vtk_reads(samples):
    folder = samples / "layouts" / "pvd"
    dataset = open_snapshots(folder).to_xarray()
    for time, file in enumerate(sorted(folder.glob("*/*.vtp"))):
        reader = vtkIOXML.vtkXMLPolyDataReader(file_name=str(file))
        reader.Update()
        assert all(equal(dataset[name].sel(time=time), array_in(reader.GetOutput(), name)) for name in dataset)


def test_a_series_for_each_variable_must_be_on_one_mesh(tmp_path):
    def opened(points):
        for k in range(12):
            meshio.Mesh(POINTS, CELLS, {"u": U[..., k]}).write(tmp_path / f"u_{k}.vtu")
            meshio.Mesh(points, CELLS, {}, {"p": [P[:1, k], P[1:, k]]}).write(tmp_path / f"p_{k}.vtu")
        return open_snapshots(tmp_path / "*.vtu", states="u,p", dt=0.1)

    data, together = opened(POINTS), open_snapshots(write_series(tmp_path / "both"), states="u,p", dt=0.1)
    assert equal(data.states, together.states) and str(data) == str(together)
    with pytest.raises(BigDMDError, match=r"The mesh of p .* is not that of u"):
        opened(2 * POINTS)
