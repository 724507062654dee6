"""Pictures as fields of rows from the top, columns, and colours if they have any. Pillow decodes them."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from bigdmd.errors import require
from bigdmd.formats.catalogue import Catalogue, Entry, Format, Reading, Step
from bigdmd.formats.faults import explaining_read_errors

# Pillow has others, and runs an outside program for some.
_DECODERS = ("PNG", "TIFF", "JPEG", "BMP", "PPM", "GIF")


def _opened(path: str) -> Any:
    return require("PIL.Image", "images", "Reading images").open(path, formats=_DECODERS)


def _page(path: str, page: int, name: str) -> Catalogue:
    with explaining_read_errors(path, "an image"), _opened(path) as image:
        image.seek(page)
        bands = image.getbands()
        if bands[0] in ("1", "L"):
            image = image.convert("L")
        elif len(bands) > 1 or bands == ("P",):
            image = image.convert("RGB")
        values = np.asarray(image)
    values = values.astype(np.result_type(values.dtype, np.float32))
    entry = Entry(values, ("y", "x", "colour")[: values.ndim])
    if values.ndim == 3:
        entry.coordinates["colour"] = Entry(np.array(["red", "green", "blue"]), ("colour",))
    return Catalogue(name, {"intensity": entry}, fields=True, parsed=True)


def read_image(path: str, reading: Reading) -> Catalogue:
    with explaining_read_errors(path, "an image"), _opened(path) as image:
        pages = getattr(image, "n_frames", 1)
    if pages == 1:
        return _page(path, 0, path)
    names = [f"{path}, page {page}" for page in range(pages)]
    return Catalogue(
        path, {}, steps=[Step(name, functools.partial(_page, path, page, name)) for page, name in enumerate(names)]
    )


FORMAT = Format(
    (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".gif"),
    rb"\x89PNG|II[*+]\0|MM\0[*+]|\xff\xd8\xff|GIF8[79]a",
    read_image,
)
