"""Files that hold a whole series, which VTK reads one step at a time: VTKHDF, Exodus and EnSight."""

from __future__ import annotations

import functools
import glob
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError, Unavailable
from bigdmd.formats import ensight_cases
from bigdmd.formats.catalogue import Catalogue, Format, Reading, Step
from bigdmd.formats.faults import is_locked
from bigdmd.formats.netcdf import read_netcdf
from bigdmd.formats.vtk_datasets import catalogue_of_datasets, datasets_in
from bigdmd.formats.vtk_library import hearing_complaints, vtk
from bigdmd.names import abridge


@dataclass(frozen=True)
class _Source:
    """Files that VTK reads as one series. `reader` makes a new reader each time, so that a step can go to a worker."""

    form: str
    reader: Callable[[Sequence[str]], Any]
    files: tuple[str, ...]
    notes: tuple[str, ...] = ()

    def _asking(self, question: Callable[[Any], Any], name: str) -> Any:
        """Put a question to a new reader, and raise if VTK complains. `name` is for the error."""
        with hearing_complaints() as complaints:
            reader = self.reader(self.files)
            reader.UpdateInformation()
            answer = None if complaints else question(reader)
            del reader  # which closes its files, while no other thread is in VTK's copy of HDF5
        if not complaints:
            return answer
        if is_locked(self.files[0]):
            raise Unavailable(f"{self.files[0]} is locked by a program that is writing it. Wait, or read a copy.")
        raise BigDMDError(
            f"VTK cannot read {name} as {self.form} ({complaints[0].strip()}). If a file was cut short or is missing, "
            "copy or write it again."
        )

    def times(self) -> list[float]:
        key = vtk("vtkCommonExecutionModel").vtkStreamingDemandDrivenPipeline.TIME_STEPS()
        return list(self._asking(lambda reader: reader.GetOutputInformation(0).Get(key), self.files[0]) or ())

    def datasets(self, time: float | None, name: str) -> list[tuple[str, Any]]:
        def output(reader: Any) -> Any:
            if time is None:
                reader.Update()
            else:
                reader.UpdateTimeStep(time)
            return reader.GetOutputDataObject(0)

        found = self._asking(output, name)
        if found is not None and "AMR" in found.GetClassName():
            raise BigDMDError(
                f"{name} has levels of refinement, which bigdmd does not read. Apply ParaView's Resample To Image, "
                "and save all its time steps as a .pvd series."
            )
        if found is not None and not found.IsA("vtkDataSet") and not found.IsA("vtkDataObjectTree"):
            raise BigDMDError(f"{name} holds a {found.GetClassName()}, which bigdmd does not read.")
        return list(datasets_in(found))

    def read(self, time: float | None, name: str) -> Catalogue:
        catalogue = catalogue_of_datasets(name, self.datasets(time, name))
        catalogue.notes += self.notes
        catalogue.sources = list(self.files)
        return catalogue


def _as_written(times: Sequence[float]) -> list[float]:
    """Times that were rounded to single precision get their short decimals back: 0.1 for 0.10000000149."""
    with np.errstate(over="ignore"):
        single = np.array(times, np.float32)
    is_rounded = np.array_equal(single, times) and len(set(np.diff(times))) != 1
    return [float(str(time)) for time in single] if is_rounded else list(times)


def _series(source: _Source, times: Sequence[float]) -> Catalogue:
    path = source.files[0]
    if not times:
        return source.read(None, path)
    _check_rising(path, times)
    steps = []
    for time, written in zip(times, _as_written(times), strict=True):
        name = f"{path} at the time {written:g}"
        steps.append(Step(name, functools.partial(source.read, time, name), written, source.files))
    return Catalogue(path, {}, steps=steps)


def _check_rising(path: str, times: Sequence[float]) -> None:
    """Raise unless the times rise, since VTK finds a step by its time."""
    if not (rising := np.diff(times) > 0).all():
        at = int(rising.argmin())
        raise BigDMDError(
            f"The times in {path} do not rise: {times[at + 1]:g} follows {times[at]:g}, so its steps cannot be told "
            "apart. Write it again with a later time for each step."
        )


def _vtkhdf_reader(files: Sequence[str]) -> Any:
    reader = vtk("vtkIOHDF").vtkHDFReader()
    reader.SetFileName(files[0])
    return reader


def read_vtkhdf(path: str, reading: Reading) -> Catalogue:
    source = _Source("VTKHDF", _vtkhdf_reader, (path,))
    return _series(source, source.times())


def datasets_of_vtkhdf(path: str, name: str) -> list[tuple[str, Any]]:
    """The named datasets in a VTKHDF file that a list gives as one step."""
    source = _Source("VTKHDF", _vtkhdf_reader, (path,))
    if len(times := source.times()) > 1:
        raise BigDMDError(f"{path} is listed as one step, but has {len(times):,}. Give that file itself.")
    return [(own or name, dataset) for own, dataset in source.datasets(None, path)]


def _exodus_reader(files: Sequence[str]) -> Any:
    """A reader of the undisplaced element blocks. A displacement is then a field like any other."""
    reader = vtk("vtkIOIOSS").vtkIOSSReader()
    reader.SetDatabaseTypeOverride("exodus")
    reader.SetScanForRelatedFiles(False)
    reader.SetApplyDisplacements(False)
    reader.SetReadIds(False)
    for file in files:
        reader.AddFileName(file)
    return reader


def _pieces_of_exodus(path: str) -> tuple[str, ...]:
    """All the files that one stands for. A run on 4 processes writes a.e.4.0 to a.e.4.3."""
    if not (found := re.fullmatch(r"(.*\.(\d+)\.)(\d+)", path)) or int(found[3]) >= int(found[2]):
        return (path,)
    stem, count, own = found.groups()
    if int(own):
        raise BigDMDError(f"{path} is one of {count} pieces. Give only {stem}{'0' * len(own)}, which stands for all.")
    return tuple(f"{stem}{index:0{len(own)}}" for index in range(int(count)))


def read_exodus(path: str, reading: Reading) -> Catalogue:
    files = _pieces_of_exodus(path)
    # VTK would read zeros past the end of a file, and pass over a time that comes twice or a piece that is missing.
    contents = [read_netcdf(file, reading).entries for file in files]
    times = contents[0].get("time_whole")
    _check_rising(path, times.values().tolist() if times and times.size else [])
    notes = []
    if restarts := sorted(glob.glob(f"{glob.escape(path)}-s[0-9]*")):
        names = abridge(map(os.path.basename, restarts), 4)
        notes.append(f"{os.path.basename(path)} goes on in {names}. Only files that you give are read.")
    if any(re.match(r"vals_(nset|sset|edge|face)_var", name) for name in contents[0]):
        notes.append("Left out, for lying on no element block: the fields of sets of nodes, sides, edges and faces.")
    source = _Source("Exodus", _exodus_reader, files, tuple(notes))
    return _series(source, source.times())


def _ensight_reader(files: Sequence[str]) -> Any:
    reader = vtk("vtkIOEnSight").vtkGenericEnSightReader()
    reader.SetCaseFileName(files[0])
    reader.ReadAllVariablesOn()
    return reader


def _read_ensight_step(source: _Source, time: float, name: str, files: dict[str, str]) -> Catalogue:
    ensight_cases.check_complete(files)
    return source.read(time, name)


def read_ensight(path: str, reading: Reading) -> Catalogue:
    case = ensight_cases.Case(path)
    case.check_first_files()
    ensight_cases.check_geometry(path)
    source = _Source("EnSight", _ensight_reader, (path, *case.constant_files), tuple(case.notes))
    if not case.times:
        return _series(source, source.times())
    _check_rising(path, case.times)
    steps = []
    for time in case.times:
        name, files = f"{path} at the time {time:g}", case.files_at(time)
        read = functools.partial(_read_ensight_step, source, time, name, files)
        steps.append(Step(name, read, time, (*source.files, *files)))
    return Catalogue(path, {}, steps=steps)


VTKHDF = Format((".vtkhdf",), None, read_vtkhdf)
EXODUS = Format((".e", ".exo", ".ex2", ".exoii"), rb"CDF[\x01\x02\x05].*num_(el_blk|dim)\0", read_exodus)
ENSIGHT = Format((".case", ".encas"), rb"(#[^\n]*\n|\s)*FORMAT\s+type:\s*ensight", read_ensight)
