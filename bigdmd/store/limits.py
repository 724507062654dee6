"""What a file's header may claim: limits far above real data, and no code to run."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

from bigdmd.errors import BigDMDError

MOST_ALONG_AN_AXIS = 10**10
MOST_VALUES = 10**14
MOST_CHUNKS_ALONG_AN_AXIS = 10**7


def check_shape(what: object, shape: Sequence[int], chunks: Sequence[int] | None = None) -> None:
    counts = [size // max(1, chunk) for size, chunk in zip(shape, chunks or shape, strict=True)]
    if (
        not all(0 <= size <= MOST_ALONG_AN_AXIS for size in shape)
        or max(math.prod(shape), math.prod(chunks or ())) > MOST_VALUES
        or max(counts, default=0) > MOST_CHUNKS_ALONG_AN_AXIS
    ):
        raise BigDMDError(
            f"{what} claims the shape {tuple(shape)}{f' in chunks of {tuple(chunks)}' if chunks else ''}. The limits "
            f"are {MOST_VALUES:.0e} values, and {MOST_ALONG_AN_AXIS:.0e} values or {MOST_CHUNKS_ALONG_AN_AXIS:.0e} "
            "chunks along an axis. Its header is probably damaged; write the file again."
        )


def refuse_pickles(codecs: str, what: str) -> None:
    """Raise if an array's codecs include pickle, which zarr offers and would run."""
    if re.search(r"""pickle['"(]""", codecs, re.IGNORECASE):
        raise BigDMDError(f"{what} holds pickled Python objects, which bigdmd never loads. Save plain arrays.")
