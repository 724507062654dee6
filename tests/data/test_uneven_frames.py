"""A long series is parsed only when it is used, and still has its true times."""

import numpy as np
import pytest
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

from bigdmd import BigDMDError
from bigdmd.data.sources import files, frames
from bigdmd.data.trajectory import Roles
from bigdmd.formats.catalogue import Reading
from bigdmd.runtime.job import Job
from tests.reference import equal

# The first, the second and the last lie on an even grid.
TIMES = np.array([0, 0.5, 0.75, 1.625, 2.125, 2.25, 3])


def write_image(path, time):
    image, writer = vtkImageData(), vtkXMLImageDataWriter()
    image.SetDimensions(3, 1, 1)
    for data, name, values in ((image.GetPointData(), "p", [time] * 3), (image.GetFieldData(), "TimeValue", [time])):
        data.AddArray(array := numpy_to_vtk(np.array(values), deep=True))
        array.SetName(name)
    writer.SetFileName(str(path))
    writer.SetInputData(image)
    writer.Write()


def write_table(path, time):
    path.write_text("time,x,p\n" + "".join(f"{time},{x},{time}\n" for x in range(3)), encoding="utf-8")


def write_timeless_table(path, time):
    path.write_text("x,p\n" + "".join(f"{x},{time}\n" for x in range(3)), encoding="utf-8")


@pytest.fixture
def opened(monkeypatch):
    """Gives the run of some files, and how many of them were parsed to open it."""
    monkeypatch.setattr(frames, "_KEPT_BYTES", 0)
    parsed, read = [], files.read_catalogue
    monkeypatch.setattr(files, "read_catalogue", lambda path, how: parsed.append(path) or read(path, how))

    def open_files(paths):
        (run,), _ = files.runs_in_files(list(map(str, paths)), Roles(), Reading(), Job(None, local=True))
        return run, len(parsed)

    return open_files


@pytest.mark.parametrize(
    ("write", "name", "parsed"),
    [
        (write_image, "s_{index}.vti", 3),
        (write_table, "t_{time}.csv", 3),
        (write_timeless_table, "p_{time}.csv", 3),
        (write_table, "s_{index}.csv", 7),
    ],
)
def test_uneven_times_are_kept_and_files_are_parsed_for_them_only_if_need_be(write, name, parsed, tmp_path, opened):
    paths = [tmp_path / name.format(index=index, time=time) for index, time in enumerate(TIMES)]
    for path, time in zip(paths, TIMES, strict=True):
        write(path, time)
    run, count = opened(paths)
    assert equal(run.stamps.values, TIMES) and count == parsed and equal(run.states.load()[0], TIMES)


def test_a_name_that_belies_its_file_is_caught_when_that_is_parsed(tmp_path, opened):
    paths = [tmp_path / f"t_{time}.csv" for time in TIMES]
    for path, time in zip(paths, np.where(TIMES == 0.75, 1, TIMES), strict=True):
        write_table(path, time)
    with pytest.raises(BigDMDError, match="t_0.75.csv is not at the time 0.75"):
        opened(paths)[0].states.load()
