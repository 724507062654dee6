"""From a solver's files to a snapshot store, beside a plain loop over each format's own reader that writes zarr."""

import os
import shutil
import sys
from pathlib import Path
from statistics import median
from time import perf_counter

import meshio
import numpy as np
import zarr
from PIL import Image
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOGeometry import vtkOpenFOAMReader
from vtkmodules.vtkIOParallel import vtkPOpenFOAMReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import bigdmd
from scripts.measure import checks

sys.path.append(str(Path(__file__).parents[2] / "workflows"))
import cylinder_case

STEPS, SIDE, ROUNDS = 200, 320, 3
MEMORY = "1GB"


def _foam_loop(case):
    reader = vtkPOpenFOAMReader(case_type=0) if (case / "processor0").exists() else vtkOpenFOAMReader()
    reader.SetFileName(str(case / "case.foam"))
    reader.SetCreateCellToPoint(False)
    reader.UpdateInformation()
    reader.DisableAllCellArrays()
    for name in ("U", "p"):
        reader.SetCellArrayStatus(name, 1)
    for time in vtk_to_numpy(reader.GetTimeValues()).tolist():
        reader.UpdateTimeStep(time)
        cells = reader.GetOutput().GetBlock(0).GetCellData()
        yield np.concatenate([vtk_to_numpy(cells.GetArray(name)).ravel() for name in ("U", "p")])


def _foam_cases(folder):
    """The cylinder's first steps, on four times its cells."""
    case = folder / "ascii"
    cylinder_case.write_case(case, 48, 168, end=0.5, interval=0.005, step=0.005)
    cylinder_case.foam(case, "blockMesh")
    cylinder_case.foam(case, "icoFoam")
    yield "OpenFOAM, ASCII", case, _foam_loop
    control = case / "system" / "controlDict"
    settings = control.read_text(encoding="utf-8")
    control.write_text(settings.replace("writeFormat ascii", "writeFormat binary"), encoding="utf-8")
    cylinder_case.foam(case, "foamFormatConvert")
    yield "OpenFOAM, binary", case, _foam_loop
    cylinder_case.decompose(case)
    for time in case.glob("0*"):
        shutil.rmtree(time)
    yield "OpenFOAM, binary, decomposed", case, _foam_loop


def _vtu_loop(folder):
    for step in range(STEPS):
        reader = vtkXMLUnstructuredGridReader(file_name=str(folder / f"s_{step}.vtu"))
        reader.Update()
        yield vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("u")).ravel()


def _xdmf_loop(folder):
    with meshio.xdmf.TimeSeriesReader(folder / "s.xdmf") as reader:
        reader.read_points_cells()
        yield from (reader.read_data(step)[1]["u"].ravel() for step in range(STEPS))


def _piv_loop(folder):
    return (np.loadtxt(folder / f"s_{step}.txt", encoding="utf-8")[:, 2:].T.ravel() for step in range(STEPS))


def _png_loop(folder):
    return (np.asarray(Image.open(folder / f"s_{step}.png"), "f4").ravel() for step in range(STEPS))


def _other_series(folder):
    y, x = np.mgrid[:SIDE, :SIDE].reshape(2, -1) / SIDE
    corners = np.arange(SIDE**2).reshape(SIDE, SIDE)[:-1, :-1].reshape(-1, 1) + np.array([0, 1, SIDE + 1, SIDE])
    points, cells, noise = np.c_[x, y, 0 * x], [("quad", corners)], np.random.default_rng(0).random
    velocities = [np.sin(np.c_[9 * x, 7 * y, x * y] + 0.1 * step) for step in range(STEPS)]
    for name in ("vtu", "xdmf", "piv", "png"):
        (folder / name).mkdir()
    os.chdir(folder / "xdmf")  # meshio writes its HDF5 there
    with meshio.xdmf.TimeSeriesWriter("s.xdmf") as writer:
        writer.write_points_cells(points, cells)
        for step, velocity in enumerate(velocities):
            writer.write_data(step, {"u": velocity})
    os.chdir(Path(__file__).parents[2])
    for step, velocity in enumerate(velocities):
        meshio.Mesh(points, cells, {"u": velocity}).write(folder / "vtu" / f"s_{step}.vtu")
        vectors = np.c_[x, y, velocity[:, :2]][: SIDE**2 // 4]
        np.savetxt(folder / "piv" / f"s_{step}.txt", vectors, "%.5f", header="x y u v", encoding="utf-8")
        grey = np.kron(100 + 90 * velocity[:, 0].reshape(SIDE, SIDE), np.ones((2, 2)))
        grey += 20 * noise(grey.shape)
        Image.fromarray(grey.astype(np.uint8)).save(folder / "png" / f"s_{step}.png", compress_level=1)
    yield ".vtu, beside VTK", folder / "vtu", _vtu_loop
    yield "XDMF, beside meshio", folder / "xdmf", _xdmf_loop
    yield "PIV text, beside loadtxt", folder / "piv", _piv_loop
    yield "PNG, beside Pillow", folder / "png", _png_loop


def _by_loop(loop, source, target, shape):
    array = None
    for step, snapshot in enumerate(loop(source)):
        if array is None:
            array = zarr.create_array(
                target, shape=shape[::-1], chunks=(1, shape[0]), dtype=snapshot.dtype, overwrite=True
            )
        array[step] = snapshot
    return snapshot


def ingesting(folder):
    ours, theirs = folder / "ours.zarr", folder / "theirs.zarr"
    for series in (_other_series, *[_foam_cases] * bool(shutil.which("icoFoam"))):
        for name, source, loop in series(folder):
            seconds = []
            for _ in range(ROUNDS):
                marks = [perf_counter()]
                (data := bigdmd.open_snapshots(source, dt=1)).to_zarr(ours, overwrite=True)
                marks.append(perf_counter())
                last = _by_loop(loop, source, theirs, data.states.shape)
                marks.append(perf_counter())
                sum(1 for _ in loop(source))
                seconds.append(np.diff([*marks, perf_counter()]))
            own = bigdmd.open_snapshots(ours).states[:, -1].compute()
            order = np.sort if "decomposed" in name else np.asarray  # VTK leaves the processors end to end
            np.testing.assert_allclose(order(own).astype(last.dtype), order(last), rtol=2e-7, atol=1e-30)
            peak = checks.within(MEMORY, "ingest", source, "-o", ours, "--overwrite")["peak"]
            own, stored, bare = (median(column) for column in np.transpose(seconds))
            size = f"{data.states.shape[0]:,} × {data.states.shape[1]}"
            ratios = f"the loop takes {stored / own:.2f} times that, and {bare / own:.2f} if it keeps nothing"
            print(f"{name}, {size}: {own:.2f} s; {ratios}; peak {peak / 1e6:.0f} MB", flush=True)
