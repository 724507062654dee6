"""Calling VTK, whose readers do not raise: they print, and give what they had read so far."""

from __future__ import annotations

import contextlib
import locale
import re
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigdmd.errors import require
from bigdmd.runtime.forking import one_for_each_process

_reading = one_for_each_process(threading.Lock)
# A file from a later VTK draws a warning even where all of it is understood.
_HARMLESS = re.compile(r"file version.*(higher than|older reader)", re.IGNORECASE)


def vtk(module: str) -> Any:
    return require(f"vtkmodules.{module}", "vtk", "Reading VTK, EnSight or Exodus files")


def numbers(array: Any) -> np.ndarray:
    return np.asarray(vtk("util.numpy_support").vtk_to_numpy(array))


@contextlib.contextmanager
def hearing_complaints() -> Iterator[list[str]]:
    """Collect VTK's errors and warnings in a list, and keep them off the screen.

    Some go only to VTK's one window for the whole process, so a lock lets one file be read at a time.
    """
    core = vtk("vtkCommonCore")
    complaints: list[str] = []

    def note(source: Any, event: str, text: str | None) -> None:
        complaint = " ".join((text or "").strip().splitlines()[1:]).rpartition("): ")[2]
        if not _HARMLESS.search(complaint):
            complaints.append(complaint[:200] or "it gives no reason")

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
        yield complaints
