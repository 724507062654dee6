"""The text that LaVision's DaVis exports, up to version 8: one line about the field, and no names.

Without a column of flags, it writes a vector that is masked or rejected as zeros.
"""

from __future__ import annotations

from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Format, Reading
from bigdmd.formats.dialect import Dialect
from bigdmd.formats.text import read_text

_NAMES = {3: "x y scalar", 4: "x y u v", 5: "x y u v valid", 6: "x y z u v w", 7: "x y z u v w valid"}


def read_davis(path: str, reading: Reading) -> Catalogue:
    def name_columns(dialect: Dialect, lines: list[str]) -> None:
        count = len(dialect.columns)
        names = "x y u v w" if count == 5 and "3D-vector" in lines[0] else _NAMES.get(count)
        if names is None:
            raise BigDMDError(
                f"{path} has {count} columns, which is no DaVis field that bigdmd knows. Export it with names."
            )
        for column, name in zip(dialect.columns, names.split(), strict=True):
            column.name = name

    catalogue = read_text(path, reading, name_columns)
    names = [column.name for column in catalogue.columns or ()]
    catalogue.entries["table"].attrs["zero_is_invalid"] = "v" in names and "valid" not in names
    return catalogue


FORMAT = Format((), rb"(\xef\xbb\xbf)?#DaVis [^\n]*\d[dD]-(vector|scalar|image)", read_davis)
