"""XML with no entities, and nothing fetched."""

from __future__ import annotations

from typing import Any

from bigdmd.errors import BigDMDError, require
from bigdmd.formats.faults import explaining_read_errors


def parse_xml(path: str, form: str) -> Any:
    """The root element of an XML file. `form` names its format in errors."""
    trees = require("defusedxml.ElementTree", "files", f"Reading {form}")
    with explaining_read_errors(path, form):
        try:
            return trees.parse(path).getroot()
        except require("defusedxml", "files", form).DefusedXmlException as error:
            raise BigDMDError(
                f"{path} declares XML entities, which bigdmd never expands. Write it without them."
            ) from error
