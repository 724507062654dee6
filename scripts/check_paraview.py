"""Check the XDMF that bigdmd writes against an installed ParaView.

    python -m scripts.check_paraview [FOLDER]

It needs `pvpython` (Debian: paraview and python3-paraview) and the extra `vtk`. Each series is fitted, saved as XDMF,
and opened in each of ParaView's three XDMF readers, each time in a process of its own, since a reader may abort. With
`xvfb-run`, one is also drawn, to FOLDER/drawn.png.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from vtkmodules import vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkGenericCell, vtkImageData, vtkUnstructuredGrid

import bigdmd
from bigdmd.formats.meshes import POLYGON, SHAPES

READERS = ("XDMFReader", "Xdmf3ReaderS", "Xdmf3ReaderT")
TENSOR = ("XX", "YY", "ZZ", "XY", "YZ", "XZ")
STEPS, DECAY, CHECKED_STEP = 5, 0.5, 2
# It runs in pvpython. A point holds its own place and a cell its number, so values that are out of order show.
READ_BACK = """
import json, os, sys
from paraview import simple
from vtkmodules.util.numpy_support import vtk_to_numpy

def read(path, name, step):
    reader = getattr(simple, name)(**{"FileNames" if name == "XDMFReader" else "FileName": [path]})
    reader.UpdatePipeline(step)
    data = reader.GetClientSideObject().GetOutputDataObject(0)
    data = data.GetBlock(0) if data.IsA("vtkMultiBlockDataSet") else data
    found = {"points": [data.GetPoint(at) for at in range(data.GetNumberOfPoints())]}
    found["cells"] = [data.GetCellType(at) for at in range(data.GetNumberOfCells())]
    for arrays in (data.GetPointData(), data.GetCellData()):
        for at in range(arrays.GetNumberOfArrays()):
            found[arrays.GetArrayName(at)] = vtk_to_numpy(arrays.GetArray(at)).tolist()
    if "stress" in found:
        found["names"] = [reader.CellData["stress"].GetComponentName(at) for at in range(6)]
    with open(f"{path}.{name}.json", "w", encoding="utf-8") as file:
        json.dump(found, file)

for path in sys.argv[3:]:
    for name in sys.argv[2].split():
        if not os.fork():
            try:
                read(path, name, float(sys.argv[1]))
            finally:
                os._exit(0)
        os.wait()
"""
DRAW = """
import sys
from paraview import simple
reader = simple.XDMFReader(FileNames=[sys.argv[1]])
shown = simple.Show(reader)
shown.Representation = "Surface With Edges"
simple.ColorBy(shown, ("CELLS", "stress", "YY"))
shown.RescaleTransferFunctionToDataRange()
shown.SetScalarBarVisibility(simple.GetActiveView(), True)
simple.Render()
simple.SaveScreenshot(sys.argv[2], ImageResolution=[800, 600])
"""


def cells_of(kinds):
    """One cell of each kind, side by side."""
    grid, points, cell = vtkUnstructuredGrid(), [], vtkGenericCell()
    for place, kind in enumerate(kinds):
        cell.SetCellType(kind)
        if kind == POLYGON:
            own = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0.5, 1.5, 0], [0, 1, 0]])
        else:
            own = np.reshape(cell.GetParametricCoords(), (-1, 3))
        grid.InsertNextCell(kind, len(own), list(range(len(points), len(points) + len(own))))
        points += list(own + np.array([2 * place, 0, 0]))
    grid.SetPoints(vtkPoints(data=numpy_to_vtk(np.array(points), deep=True)))
    return grid


def datasets():
    for name, dimensions, origin in (
        ("lattice", (5, 4, 3), (1, 2, 3)),
        ("plane", (5, 4, 1), (1, 2, 0)),
        ("raised plane", (5, 4, 1), (1, 2, 3)),
        ("xz plane", (5, 1, 4), (1, 2, 3)),
        ("yz plane", (1, 5, 4), (0, 0, 0)),
        ("line", (5, 1, 1), (1, 0, 0)),
    ):
        for suffix in ("", ", points only"):
            yield name + suffix, vtkImageData(dimensions=dimensions, origin=origin, spacing=(1, 2, 3))
    for kind, shape in SHAPES.items():
        yield shape.xdmf_name, cells_of([kind, kind])
        yield f"{shape.xdmf_name}, mixed", cells_of([kind, 5 if kind == 10 else 10, kind])


def fields_of(name, dataset):
    points = np.array([dataset.GetPoint(at) for at in range(dataset.GetNumberOfPoints())])
    numbers = 1.0 + np.arange(dataset.GetNumberOfCells())
    on_cells = {"number": numbers, "stress": numbers[:, None] + [110, 220, 330, 120, 230, 130]}
    return {"place": points}, {} if "points only" in name else on_cells


def save_as_xdmf(name, dataset, folder):
    folder.mkdir()
    writer = vtkIOXML.vtkXMLDataSetWriter(input_data=dataset)
    places = dataset.GetPointData(), dataset.GetCellData()
    for step in range(STEPS):
        for arrays, fields in zip(places, fields_of(name, dataset), strict=True):
            for label, values in fields.items():
                # The tensor comes in OpenFOAM's order, and must go out in ParaView's.
                order = [0, 3, 5, 1, 4, 2] if label == "stress" else []
                array = numpy_to_vtk(DECAY**step * (values[:, order] if order else values), deep=True)
                array.SetName(label)
                for at, component in enumerate(order):
                    array.SetComponentName(at, TENSOR[component])
                arrays.AddArray(array)
        writer.SetFileName(str(folder / f"s_{step}.vt{'i' if dataset.IsA('vtkImageData') else 'u'}"))
        writer.Write()
    bigdmd.fit(bigdmd.open_snapshots(folder, dt=1), rank=1).simulate().save(folder / "run.xdmf")
    return folder / "run.xdmf"


def fault_in(name, dataset, result):
    if not result.exists():
        return "the reader failed"
    found = json.loads(result.read_text(encoding="utf-8"))
    on_points, on_cells = fields_of(name, dataset)
    wanted = {label: DECAY**CHECKED_STEP * values for label, values in (on_points | on_cells).items()}
    for label, values in (wanted | {"points": on_points["place"]}).items():
        if np.shape(found.get(label)) != values.shape or not np.allclose(found[label], values, atol=1e-6):
            return f"{label} is wrong or missing"
    if len(found["cells"]) != dataset.GetNumberOfCells() or 0 in found["cells"]:
        return f"the cells are of the types {found['cells']}"
    return f"the tensor's components are {found['names']}" if on_cells and tuple(found["names"]) != TENSOR else None


def pvpython(script, folder, *arguments, before=()):
    (file := folder / "for_paraview.py").write_text(script, encoding="utf-8")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    environment["PATH"] = os.defpath  # Debian's pvpython takes its packages from the first Python that it finds
    command = [*before, shutil.which("pvpython"), file, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, check=False)


def main(folder):
    warnings.simplefilter("ignore", bigdmd.BigDMDWarning)
    cases = {name: (dataset, save_as_xdmf(name, dataset, folder / name)) for name, dataset in datasets()}
    pvpython(READ_BACK, folder, CHECKED_STEP, " ".join(READERS), *(path for _, path in cases.values()))
    faults = [
        f"{name}, {reader}: {fault}"
        for name, (dataset, path) in cases.items()
        for reader in READERS
        if (fault := fault_in(name, dataset, Path(f"{path}.{reader}.json")))
    ]
    print(*faults, f"{len(cases) * len(READERS) - len(faults)} of {len(cases) * len(READERS)} are right.", sep="\n")
    if shutil.which("xvfb-run"):
        pvpython(DRAW, folder, cases["plane"][1], folder / "drawn.png", before=("xvfb-run", "-a"))
    return bool(faults)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        Path(target := sys.argv[1] if len(sys.argv) > 1 else scratch).mkdir(exist_ok=True)
        sys.exit(main(Path(target).absolute()))
