"""What a VTK reader gave, as blocks of ours: without its ghost cells, and with what it hides masked."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats import meshes
from bigdmd.formats.blocks import Block, Values, catalogue_of, off_the_mesh, unreadable
from bigdmd.formats.catalogue import TENSOR_DIAGONAL_FIRST, Catalogue, MeshSource, checksum
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.meshes import SHAPES, Cells, Lattice, Mesh
from bigdmd.formats.unread import AS_PVD
from bigdmd.formats.vtk_library import numbers, vtk

_BOOKKEEPING = re.compile(
    r"vtk[A-Z].*|(cell|point|patch|proc)ID|(Global|Pedigree)(Node|Element|Cell|Point)Ids?|(object|file)_id|ObjectId"
    r"|CYCLE|Cycle"
)
_TIME_NAMES = ("Time", "TIME", "TimeValue")
_EMPTY, _POLYHEDRON = 0, 42
# The bits of VTK's ghost array. A cell that a finer one covers counts as hidden.
_GHOSTS, _DUPLICATE, _HIDDEN = "vtkGhostType", 1, {"point": 2, "cell": 32 | 8}
# Those that are one of ours with other corners: pixels, voxels, and cells of a higher order, whose corners alone stay.
_OF_HIGHER_ORDER = {
    3: (35, 68, 75),
    5: (34, 69, 76),
    9: (30, 70, 77),
    10: (71, 78),
    12: (33, 72, 79),
    13: (31, 32, 73, 80),
    14: (37, 74, 81),
}
_AS_OTHERS = {8: (9, [0, 1, 3, 2]), 11: (12, [0, 1, 3, 2, 4, 5, 7, 6])} | {
    own: (plain, list(range(SHAPES[plain].points))) for plain, kinds in _OF_HIGHER_ORDER.items() for own in kinds
}


def datasets_in(output: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """The leaves of a reader's output, each with its name or its place."""
    if output is None:
        return
    if output.IsA("vtkDataSet"):
        yield name, output
    elif output.IsA("vtkPartitionedDataSet"):
        for index in range(output.GetNumberOfPartitions()):
            yield from datasets_in(output.GetPartition(index), name)
    else:
        is_tree = output.IsA("vtkMultiBlockDataSet")
        for index in range(output.GetNumberOfBlocks() if is_tree else output.GetNumberOfPartitionedDataSets()):
            child = output.GetBlock(index) if is_tree else output.GetPartitionedDataSet(index)
            yield from datasets_in(child, output.GetMetaData(index).Get(output.NAME()) or name or f"block {index}")


def catalogue_of_datasets(path: str, datasets: Sequence[tuple[str, Any]]) -> Catalogue:
    """The catalogue of one step, from the name and the VTK dataset of each of its blocks."""
    blocks = [_block(name, dataset, path) for name, dataset in datasets if dataset.GetNumberOfPoints()]
    catalogue = catalogue_of(path, blocks)
    catalogue.parsed = True
    found = (dataset.GetFieldData().GetArray(name) for name in _TIME_NAMES for _, dataset in datasets)
    if times := [time for time in found if time is not None and time.GetNumberOfValues() == 1]:
        for entry in catalogue.entries.values():
            entry.context = {"time": numbers(times[0]).ravel()}
    return catalogue


def forget_duplicates(dataset: Any) -> None:
    """Clear the ghost flags of a lattice that VTK put together from pieces.

    It has each cell once, but with the flags of any of the pieces.
    """
    for arrays in (dataset.GetPointData(), dataset.GetCellData()):
        if (flags := arrays.GetArray(_GHOSTS)) is not None:
            numbers(flags)[:] &= ~np.uint8(_DUPLICATE)


def _arrays_in(arrays: Any) -> Iterator[Any]:
    return map(arrays.GetAbstractArray, range(arrays.GetNumberOfArrays()))


def _block(name: str, dataset: Any, path: str) -> Block:
    data = {"cell": dataset.GetCellData(), "point": dataset.GetPointData()}
    counts = {"cell": dataset.GetNumberOfCells(), "point": dataset.GetNumberOfPoints()}
    for dim, arrays in data.items():
        for array in _arrays_in(arrays):
            if array.GetNumberOfTuples() != counts[dim]:
                raise BigDMDError(
                    f"{array.GetName()!r} in {path} has {array.GetNumberOfTuples():,} values for {counts[dim]:,} "
                    f"{dim}s. Write the file again."
                )
    flags = {dim: _take_flags(data[dim], count) for dim, count in counts.items()}
    hidden = {dim: flags[dim] & _HIDDEN[dim] > 0 for dim in flags}
    lattice = None if (flags["cell"] & _DUPLICATE).any() else _lattice(dataset)
    kept: dict[str, np.ndarray] = {}
    if hidden["point"].any():
        cells = _all_cells(_unstructured(dataset))
        hidden["cell"][np.repeat(cells.parents, cells.sizes)[hidden["point"][cells.connectivity]]] = True
    if lattice is not None:
        axes = lattice.arrays().values()
        source = MeshSource(lambda: lattice, [len(axis) for axis in axes], checksum(*axes))
    else:
        grid = _unstructured(dataset)
        kept = _without_ghosts(grid, flags)
        corners, points = numbers(grid.GetCells().GetConnectivityArray()), numbers(grid.GetPoints().GetData())
        topology = (len(points), checksum(corners, *kept.values()))
        source = MeshSource(functools.partial(_mesh, grid, kept, path), topology, checksum(points))
        counts |= {dim: int(chosen.sum()) for dim, chosen in kept.items()}
    block = Block(name, source, counts, dataset.GetMaxSpatialDimension() if counts["cell"] else 0, lattice)
    for dim, arrays in data.items():
        for array in _arrays_in(arrays):
            label = array.GetName() or dim
            if not array.IsNumeric():
                block.others[label] = unreadable("holds no numbers")
            elif counts[dim]:
                block.fields[dim, label] = _values(array, hidden[dim], kept.get(dim))
    for array in _arrays_in(dataset.GetFieldData()):
        label = array.GetName() or "field"
        is_field = array.IsNumeric() and array.GetNumberOfValues() and not _BOOKKEEPING.fullmatch(label)
        if is_field and label not in _TIME_NAMES:
            block.others[label] = off_the_mesh(_numbers_of(array).ravel())
    return block


def _numbers_of(array: Any) -> np.ndarray:
    if array.IsA("vtkBitArray"):
        packed, array = array, vtk("vtkCommonCore").vtkUnsignedCharArray()
        array.DeepCopy(packed)
    return numbers(array)


def _values(array: Any, hidden: np.ndarray, kept: np.ndarray | None) -> Values:
    values, width = _numbers_of(array), array.GetNumberOfComponents()
    if hidden.any():
        values = values.astype(np.result_type(values, np.float32))
        values[hidden] = np.nan
    # ParaView takes six components for a symmetric tensor, unless they have names of their own.
    names = [(array.GetComponentName(at) or "").lower() for at in range(width)]
    tensor: Sequence[str] | None = None
    if not any(names):
        tensor = TENSOR_DIAGONAL_FIRST
    elif set(names) == set(TENSOR_DIAGONAL_FIRST):
        tensor = names
    is_bookkeeping = bool(_BOOKKEEPING.fullmatch(array.GetName() or ""))
    return Values(values if kept is None else values[kept], width, tensor, is_bookkeeping)


def _take_flags(arrays: Any, count: int) -> np.ndarray:
    """Remove a dataset's ghost array and return it, since VTK would turn the hidden cells into empty ones."""
    if (flags := arrays.GetArray(_GHOSTS)) is None:
        return np.zeros(count, np.uint8)
    found = numbers(flags).reshape(count, -1)[:, 0].astype(np.uint8) if count else np.zeros(0, np.uint8)
    arrays.RemoveArray(_GHOSTS)
    return found


def _without_ghosts(grid: Any, flags: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Masks of the cells and points that stay, or {} if all do.

    A point stays if one of its cells does or, having none, if it is no copy.
    """
    is_own = (flags["cell"] & _DUPLICATE == 0) & (_types(grid) != _EMPTY)
    points = flags["point"] & _DUPLICATE == 0
    if is_own.all() and points.all():
        return {}
    cells = _all_cells(grid)
    points[cells.connectivity] = False
    points[cells.connectivity[np.repeat(is_own, cells.sizes)]] = True
    return {"cell": is_own, "point": points}


def _lattice(dataset: Any) -> Lattice | None:
    if dataset.IsA("vtkRectilinearGrid"):
        return Lattice(*(numbers(getattr(dataset, f"Get{axis}Coordinates")()).astype(float) for axis in "XYZ"))
    if not dataset.IsA("vtkImageData") or not dataset.GetDirectionMatrix().IsIdentity():
        return None
    extent, origin, spacing = dataset.GetExtent(), dataset.GetOrigin(), dataset.GetSpacing()
    return Lattice(*(origin[at] + spacing[at] * np.arange(extent[2 * at], extent[2 * at + 1] + 1) for at in range(3)))


def _unstructured(dataset: Any) -> Any:
    if not dataset.IsA("vtkUnstructuredGrid"):
        converter = vtk("vtkFiltersCore").vtkAppendFilter()
        converter.AddInputData(dataset)
        converter.Update()
        dataset = converter.GetOutput()
    if dataset.GetCells() is None:
        dataset.Allocate(1)  # points alone
    return dataset


def _types(grid: Any) -> np.ndarray:
    if not grid.GetNumberOfCells():
        return np.zeros(0, np.uint8)
    version = vtk("vtkCommonCore").vtkVersion
    is_recent = (version.GetVTKMajorVersion(), version.GetVTKMinorVersion()) >= (9, 6)
    return numbers(grid.GetCellTypes() if is_recent else grid.GetCellTypesArray())


def _cells_in(listed: Any, types: np.ndarray | None = None) -> Cells:
    sizes = np.diff(numbers(listed.GetOffsetsArray())).astype(np.int64)
    types = np.full(len(sizes), meshes.POLYGON, np.uint8) if types is None else types
    return Cells(types, sizes, numbers(listed.GetConnectivityArray()).astype(np.int64), np.arange(len(sizes)))


def _all_cells(grid: Any) -> Cells:
    return _cells_in(grid.GetCells(), _types(grid))


def _mesh(grid: Any, kept: dict[str, np.ndarray], path: str) -> Mesh:
    cells, points = _all_cells(grid), numbers(grid.GetPoints().GetData())
    parts = [cells.only(np.flatnonzero(np.isin(cells.types, list(SHAPES))))]
    for kind in set(np.unique(cells.types).tolist()) - {*SHAPES, _EMPTY}:
        own = cells.only(np.flatnonzero(cells.types == kind))
        if kind in _AS_OTHERS:
            plain, corners = _AS_OTHERS[kind]
            parts.append(Cells.alike(plain, own.connectivity[own.starts[:, None] + corners], own.parents))
        elif kind == _POLYHEDRON:
            of_cells = _cells_in(grid.GetPolyhedronFaceLocations())
            faces = _cells_in(grid.GetPolyhedronFaces()).only(of_cells.connectivity)
            solids = meshes.tetrahedra_of(faces._replace(parents=np.repeat(of_cells.parents, of_cells.sizes)))
            parts.append(meshes.right_side_out(solids, points))
        elif kind in (2, 4, 6):  # runs of vertices, of lines and of triangles
            size, counts = kind // 2, own.sizes - kind // 2 + 1
            corners = own.connectivity[meshes.ragged_range(own.starts, counts)[:, None] + np.arange(size)]
            parts.append(Cells.alike(2 * size - 1, corners, np.repeat(own.parents, counts)))
        else:
            raise BigDMDError(
                f"{path} has cells of VTK's type {kind}, which bigdmd does not know. Use ParaView's Tetrahedralize, "
                f"{AS_PVD}."
            )
    with explaining_read_errors(path, "VTK"):
        mesh = Mesh.of(points, Cells.together(parts))
    return _part_of(mesh, kept) if kept else mesh


def _part_of(mesh: Mesh, kept: dict[str, np.ndarray]) -> Mesh:
    cells = mesh.cells.only(np.flatnonzero(kept["cell"][mesh.cells.parents]))
    renumbered = {dim: np.cumsum(chosen) - 1 for dim, chosen in kept.items()}
    cells = cells._replace(
        connectivity=renumbered["point"][cells.connectivity], parents=renumbered["cell"][cells.parents]
    )
    return Mesh(mesh.points[kept["point"]], cells)
