"""Which files hold each step of an EnSight case, and whether they are whole. VTK reads them, but says neither."""

from __future__ import annotations

import functools
import os
import re
import subprocess
import sys
from collections.abc import Mapping

from bigdmd.errors import BigDMDError
from bigdmd.formats.ensight_text import Variable, check_last_line, check_sections
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.names import abridge

_BLOCK_BYTES = 2**20
_WIDTHS = {"vector": 3, "tensor symm": 6, "tensor asym": 9}
_READ_FIRST_STEP = """
import sys
from vtkmodules.vtkIOEnSight import vtkGenericEnSightReader
reader = vtkGenericEnSightReader()
reader.SetCaseFileName(sys.argv[1])
reader.ReadAllVariablesOn()
reader.Update()
"""


class Case:
    """A parsed .case file.

    `times` are those at which every variable was written. There are none unless each step has files of its own.
    """

    def __init__(self, path: str) -> None:
        self.path = path
        self.constant_files: list[str] = []
        self._patterns: list[tuple[str, dict[float, int]]] = []  # each with the number in its name at each time
        self._first_files: list[tuple[str, str]] = []  # the key of each line that names files, and its first file
        encoding = sys.getfilesystemencoding()  # the only text that matters is the names of files
        with (
            explaining_read_errors(path, "an EnSight case"),
            open(path, encoding=encoding, errors="surrogateescape") as file,
        ):
            text = re.sub(r"(?m)^\s*#.*", "", file.read())
        if re.search(r"(?m)^model:.*[ \t]$", text):
            raise BigDMDError(f"The line model: of {path} ends in spaces, which VTK adds to the name. Remove them.")
        fields = re.findall(r"(?m)^[ \t]*([a-z][a-z _]*):(.*(?:\n(?![ \t]*[A-Za-z]).*)*)", text)
        self._is_gold = any(key == "type" and "gold" in value.lower() for key, value in fields)
        sets, timed = self._time_sets(fields), []
        for key, value in fields:
            words = [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', value) if word != "change_coords_only"]
            if not words or not (key == "model" or re.match("(scalar|vector|tensor).* per (node|element)", key)):
                continue
            leading = 0 if key == "model" else 1  # a variable has its name before its file
            numbers = sets.get(words[0]) if len(words) > leading + 1 else next(iter(sets.values()), None)
            file_name = os.path.join(os.path.dirname(path), next((word for word in words if "*" in word), words[-1]))
            if "*" in file_name and numbers:
                self._patterns.append((file_name, numbers))
                self._first_files.append((key, _numbered(file_name, next(iter(numbers.values())))))
                timed += [numbers] if leading and len(numbers) > 1 else []
            elif os.path.isfile(file_name):
                self.constant_files.append(file_name)
                self._first_files.append((key, file_name))
        every = dict.fromkeys(time for numbers in timed for time in numbers)
        self.times = [time for time in every if all(time in numbers for numbers in timed)]
        if timed and not self.times:
            raise BigDMDError(f"The variables of {path} share no time. Remove some from its section VARIABLE.")
        others = abridge((f"{time:g}" for time in sorted(every.keys() - set(self.times))), 6)
        self.notes = [f"Left out, since not every variable was written then: the times {others}."] if others else []

    def _time_sets(self, fields: list[tuple[str, str]]) -> dict[str, dict[float, int]]:
        """For each time set, the file number at each time.

        Empty if many steps share a file, since VTK then finds them by itself.
        """
        sets: list[dict[str, list[str]]] = []
        for key, value in fields:
            if key == "file set":
                return {}
            if key == "time set":
                sets.append({})
            if sets:
                sets[-1][key] = value.split()
        try:
            return {each["time set"][0]: self._numbers_by_time(each) for each in sets if "time values" in each}
        except (ValueError, IndexError) as error:
            raise BigDMDError(f"The section TIME of {self.path} cannot be read ({error}). Mend it.") from error

    def _numbers_by_time(self, section: dict[str, list[str]]) -> dict[float, int]:
        times = [float(word) for word in section["time values"]]
        if len(times) != int(section.get("number of steps", [str(len(times))])[0]):
            raise ValueError(f"it has {len(times)} times for {section['number of steps'][0]} steps")
        if len(set(times)) < len(times):
            raise ValueError("it has a time twice")
        if "filename numbers" in section:
            return dict(zip(times, map(int, section["filename numbers"]), strict=True))
        first = int(section.get("filename start number", ["0"])[0])
        increment = int(section.get("filename increment", ["1"])[0])
        return {time: first + index * increment for index, time in enumerate(times)}

    def check_first_files(self) -> None:
        """Raise if the first file of the geometry or of a variable was cut short. Later ones are compared with it."""
        geometry, variables = None, []
        for key, file in self._first_files:
            if not os.path.isfile(file):  # it may be outside the span that is read
                continue
            check_last_line(file)
            if key == "model":
                geometry = file
            else:
                kind, _, place = key.partition(" per ")
                variables.append(Variable(file, _WIDTHS.get(kind, 1), per_node=place.startswith("node")))
        if geometry is not None and self._is_gold:
            check_sections(geometry, variables)

    def files_at(self, time: float) -> dict[str, str]:
        """The files of one time, each mapped to the same variable's file at the first time."""
        return {
            _numbered(pattern, numbers[time]): _numbered(pattern, numbers.get(self.times[0], numbers[time]))
            for pattern, numbers in self._patterns
            if time in numbers
        }


def _numbered(pattern: str, number: int) -> str:
    return re.sub(r"\*+(?=[^*]*$)", lambda stars: f"{number:0{len(stars[0])}}", pattern)


@functools.lru_cache(256)
def _length_of(path: str, version: tuple[int, int]) -> str:
    """A file's length in lines or, if it is binary, in bytes. `version` keeps the cache from going stale."""
    count, last = 0, b"\n"
    with open(path, "rb") as file:
        while block := file.read(_BLOCK_BYTES):
            if b"\0" in block:
                return f"{os.path.getsize(path):,} bytes"
            count, last = count + block.count(b"\n"), block[-1:]
    count += last != b"\n"
    return f"{count:,} lines"


def _length(path: str) -> str:
    with explaining_read_errors(path, "EnSight"):
        status = os.stat(path)
        return _length_of(path, (status.st_mtime_ns, status.st_size))


def check_complete(files: Mapping[str, str]) -> None:
    """Raise unless each file is as long as the one that it maps to. VTK makes up values past a file's end."""
    for file, first in files.items():
        if _length(file) != _length(first):
            raise BigDMDError(
                f"{file} has {_length(file)}, but {first} has {_length(first)}. If one was cut short, write it again. "
                "If the mesh changes, resample the series to one mesh, as ParaView's Resample With Dataset does."
            )
        check_last_line(file)


def check_geometry(path: str) -> None:
    """Raise if VTK crashes on the first step, as it does on some cut geometries. A separate process tries it."""
    trial = subprocess.run([sys.executable, "-P", "-c", _READ_FIRST_STEP, path], capture_output=True, check=False)
    if trial.returncode < 0:
        raise BigDMDError(
            f"VTK crashes on {path} (signal {-trial.returncode}). If its geometry file was cut short, "
            "copy or write it again."
        )
