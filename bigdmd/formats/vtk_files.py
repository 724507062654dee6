"""VTK's XML and legacy files, read by VTK."""

from __future__ import annotations

import contextlib
import functools
import locale
import os
import re
import threading
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError, require
from bigdmd.formats import meshes
from bigdmd.formats.catalogue import Catalogue, Format, MeshSource, Reading, checksum, on_mesh
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.meshes import SHAPES, Cells, Lattice, Mesh
from bigdmd.formats.unread import refuse_if_known
from bigdmd.runtime.forking import one_for_each_process

_KINDS = r"P?(UnstructuredGrid|PolyData|ImageData|RectilinearGrid|StructuredGrid)"
_XML_START = rf"<VTKFile[^>]*type=.({_KINDS})".encode()
_BOOKKEEPING = re.compile(r"vtk[A-Z].*|(cell|point|patch|proc)ID|Global(Node|Element|Cell|Point)Ids?")
_IN_PIECES = (".pvtu", ".pvti", ".pvtp", ".pvtr", ".pvts")
_POLYHEDRON = 42
_reading = one_for_each_process(threading.Lock)
# Those that are one of ours with other corners: pixels, voxels, and the Lagrange cells, of which only the corners stay.
_AS_OTHERS = {8: (9, [0, 1, 3, 2]), 11: (12, [0, 1, 3, 2, 4, 5, 7, 6])} | {
    own: (plain, list(range(SHAPES[plain].points)))
    for own, plain in {68: 3, 69: 5, 70: 9, 71: 10, 72: 12, 73: 13, 34: 5}.items()
}


def _vtk(module: str) -> Any:
    return require(f"vtkmodules.{module}", "vtk", "Reading VTK files")


def _numbers(array: Any) -> np.ndarray:
    return np.asarray(_vtk("util.numpy_support").vtk_to_numpy(array))


def _dataset(path: str) -> Any:
    """VTK does not raise. It prints, and gives what it had read so far."""
    with open(path, "rb") as file:
        start = file.read(4096)
    if re.search(rb"<!(ENTITY|DOCTYPE)", start):
        raise BigDMDError(f"{path} declares XML entities, which bigdmd never expands. Write it without them.")
    if kind := re.search(_XML_START, start):
        reader = getattr(_vtk("vtkIOXML"), f"vtkXML{kind[1].decode()}Reader")()
    else:
        refuse_if_known(path, start)  # a list may name files of any kind
        reader = _vtk("vtkIOLegacy").vtkDataSetReader()
        for arrays in ("Scalars", "Vectors", "Normals", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{arrays}On")()
    reader.SetFileName(path)
    complaints = _complaints_while(reader)
    if complaints or reader.GetOutput() is None or not reader.GetOutput().GetNumberOfPoints():
        raise EOFError(complaints[0] if complaints else "it has no points")
    return reader.GetOutput()


def _complaints_while(reader: Any) -> list[str]:
    """Some go only to VTK's one window for the whole process, so one file is read at a time."""
    core, complaints = _vtk("vtkCommonCore"), []

    def note(source: Any, event: str, text: str) -> None:
        complaints.append(" ".join(text.strip().splitlines()[1:]).rpartition("): ")[2][:200])

    note.CallDataType = core.VTK_STRING  # type: ignore[attr-defined]
    with _reading(), contextlib.ExitStack() as restoring:
        window, logger = core.vtkOutputWindow.GetInstance(), core.vtkLogger
        restoring.callback(logger.SetStderrVerbosity, logger.GetCurrentVerbosityCutoff())
        restoring.callback(window.SetDisplayMode, window.GetDisplayMode())
        # The legacy reader of some versions leaves the whole process in the C locale, whose text is ASCII.
        restoring.callback(locale.setlocale, locale.LC_ALL, locale.setlocale(locale.LC_ALL))
        logger.SetStderrVerbosity(logger.VERBOSITY_OFF)
        window.SetDisplayModeToNever()
        for event in ("ErrorEvent", "WarningEvent"):
            restoring.callback(window.RemoveObserver, window.AddObserver(event, note))
        reader.Update()
    return complaints


def _lattice(dataset: Any) -> Lattice | None:
    if dataset.IsA("vtkRectilinearGrid"):
        return Lattice(*(_numbers(getattr(dataset, f"Get{axis}Coordinates")()).astype(float) for axis in "XYZ"))
    if not dataset.IsA("vtkImageData") or not dataset.GetDirectionMatrix().IsIdentity():
        return None
    extent, origin, spacing = dataset.GetExtent(), dataset.GetOrigin(), dataset.GetSpacing()
    return Lattice(*(origin[at] + spacing[at] * np.arange(extent[2 * at], extent[2 * at + 1] + 1) for at in range(3)))


def _unstructured(dataset: Any) -> Any:
    if dataset.IsA("vtkUnstructuredGrid"):
        return dataset
    converter = _vtk("vtkFiltersCore").vtkAppendFilter()
    converter.AddInputData(dataset)
    converter.Update()
    return converter.GetOutput()


def _cells_in(listed: Any, types: np.ndarray | None = None) -> Cells:
    sizes = np.diff(_numbers(listed.GetOffsetsArray())).astype(np.int64)
    types = np.full(len(sizes), meshes.POLYGON, np.uint8) if types is None else types
    return Cells(types, sizes, _numbers(listed.GetConnectivityArray()).astype(np.int64), np.arange(len(sizes)))


def _mesh(grid: Any, path: str) -> Mesh:
    version = _vtk("vtkCommonCore").vtkVersion
    is_recent = (version.GetVTKMajorVersion(), version.GetVTKMinorVersion()) >= (9, 6)
    kinds = grid.GetCellTypes() if is_recent else grid.GetCellTypesArray()
    cells = _cells_in(grid.GetCells(), _numbers(kinds) if grid.GetNumberOfCells() else np.zeros(0, np.uint8))
    parts = [cells.only(np.flatnonzero(np.isin(cells.types, list(SHAPES))))]
    for kind in set(np.unique(cells.types).tolist()) - set(SHAPES):
        own = cells.only(np.flatnonzero(cells.types == kind))
        if kind in _AS_OTHERS:
            plain, corners = _AS_OTHERS[kind]
            parts.append(Cells.alike(plain, own.connectivity[own.starts[:, None] + corners], own.parents))
        elif kind == _POLYHEDRON:
            of_cells = _cells_in(grid.GetPolyhedronFaceLocations())
            faces = _cells_in(grid.GetPolyhedronFaces()).only(of_cells.connectivity)
            solids = meshes.tetrahedra_of(faces._replace(parents=np.repeat(of_cells.parents, of_cells.sizes)))
            parts.append(meshes.right_side_out(solids, _numbers(grid.GetPoints().GetData())))
        elif kind in (2, 4, 6):  # runs of vertices, of lines and of triangles
            size, counts = kind // 2, own.sizes - kind // 2 + 1
            corners = own.connectivity[meshes.ragged_range(own.starts, counts)[:, None] + np.arange(size)]
            parts.append(Cells.alike(2 * size - 1, corners, np.repeat(own.parents, counts)))
        else:
            raise BigDMDError(
                f"{path} has cells of VTK's type {kind}, which bigdmd does not know. Tetrahedralize them."
            )
    with explaining_read_errors(path, "VTK"):
        return Mesh.of(_numbers(grid.GetPoints().GetData()), Cells.together(parts))


def read_vtk(path: str, reading: Reading) -> Catalogue:
    with explaining_read_errors(path, "VTK"):
        dataset = _dataset(path)
    if (lattice := _lattice(dataset)) is not None:
        source = MeshSource(
            lambda: lattice, [len(axis) for axis in lattice.arrays().values()], checksum(*lattice.arrays().values())
        )
    else:
        grid = _unstructured(dataset)
        if grid.GetCells() is None:
            grid.Allocate(1)  # points alone
        cells, points = (
            _numbers(each) for each in (grid.GetCells().GetConnectivityArray(), grid.GetPoints().GetData())
        )
        source = MeshSource(functools.partial(_mesh, grid, path), (len(points), checksum(cells)), checksum(points))
    catalogue, context = Catalogue(path, {}, fields=True, parsed=True, mesh=source), {}
    if path.lower().endswith(_IN_PIECES):
        catalogue.sources = [os.path.dirname(path)]
    for name in ("TimeValue", "TIME", "Time"):
        if (time := dataset.GetFieldData().GetArray(name)) is not None and time.GetNumberOfValues() == 1:
            context = {"time": _numbers(time).ravel()}
    for dim, arrays in (("cell", dataset.GetCellData()), ("point", dataset.GetPointData())):
        axes = lattice.axes(dim) if lattice else {}
        for array in filter(None, map(arrays.GetArray, range(arrays.GetNumberOfArrays()))):
            values, name = _numbers(array), array.GetName() or dim
            if lattice is not None:
                values = values.reshape(*map(len, axes.values()), *values.shape[1:])
            entry = on_mesh(values, tuple(axes) if lattice else (dim,), axes)
            # Solvers that work on cells also write each field as it is interpolated to the points.
            entry.context, entry.auxiliary = context, name in catalogue.entries or bool(_BOOKKEEPING.fullmatch(name))
            catalogue.entries[f"{name}_point" if name in catalogue.entries else name] = entry
    if not catalogue.entries:
        raise BigDMDError(f"{path} has a mesh, but no values on it.")
    return catalogue


FORMAT = Format(
    (".vtu", ".vti", ".vtp", ".vtr", ".vts", ".vtk", *_IN_PIECES),
    rb"# vtk DataFile|.*" + _XML_START,
    read_vtk,
)
