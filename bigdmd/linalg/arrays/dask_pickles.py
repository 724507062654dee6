"""A user's dask array as a pickle that is small enough to go with every task."""

from __future__ import annotations

import functools
import io
import pickle
import zlib
from typing import Any, NamedTuple

from bigdmd.linalg.arrays.dask_tasks import without_cached_tasks
from bigdmd.linalg.arrays.guarding import local_root
from bigdmd.linalg.progressions import Progression, folded, unfolded

# A graph that pickles to more than this holds data, and is not sent with each task.
_LARGEST_PICKLE = 2**22
_SHORTEST_FOLDED = 64


class Sending(NamedTuple):
    """An array's pickle if that is small, whether it can be pickled at all, and whether it reads from a URL."""

    content: bytes
    possible: bool
    remote: bool


def packed(array: Any) -> Sending:
    """Pickle and compress a dask array. The content is empty if that is impossible, or too large for a task."""
    try:
        pickled = _Pickled(array)
    except _TooLarge:
        return Sending(b"", True, False)
    except Exception:  # whatever an open file or a lock in the graph raises
        return Sending(b"", False, False)
    return Sending(zlib.compress(pickled.getvalue()), True, pickled.remote)


def unpacked(content: bytes) -> Any:
    """The dask array that `packed` pickled. It is never to be called on a user's file."""
    as_tuple = functools.cache(lambda progression: tuple(unfolded(progression).tolist()))

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, progression: Progression) -> tuple[int, ...]:
            return as_tuple(progression)

    return Unpickler(io.BytesIO(zlib.decompress(content))).load()


class _TooLarge(Exception):
    pass


class _Pickled(io.BytesIO):
    """A dask array's pickle. `remote` says if one of its zarr stores is at a URL.

    dask lists every chunk's size and start, so such lists are stored as progressions.
    """

    def __init__(self, array: Any) -> None:
        import cloudpickle
        from dask.highlevelgraph import HighLevelGraph

        super().__init__()
        self.remote = False
        pickled, fold = self, functools.cache(_folded_if_shorter)

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, value: Any) -> Progression | None:
                is_long = type(value) is tuple and len(value) >= _SHORTEST_FOLDED
                return fold(value) if is_long and set(map(type, value)) == {int} else None

            def reducer_override(self, value: Any) -> Any:
                if type(value) is HighLevelGraph:  # without the lists of tasks and keys that it has cached
                    layers = {name: without_cached_tasks(layer) for name, layer in value.layers.items()}
                    return HighLevelGraph, (layers, value.dependencies)
                if type(value).__module__.startswith("zarr.storage"):
                    pickled.remote |= hasattr(value, "fs") and local_root(value) is None
                return super().reducer_override(value)

        Pickler(self, protocol=pickle.HIGHEST_PROTOCOL).dump(array)

    def write(self, part: Any) -> int:
        if self.tell() + memoryview(part).nbytes > _LARGEST_PICKLE:
            raise _TooLarge
        return super().write(part)


def _folded_if_shorter(numbers: tuple[int, ...]) -> Progression | None:
    if max(map(abs, numbers)) >= 2**62:  # their steps would overflow
        return None
    progression = folded(numbers)
    # Only so are its own two tuples short enough to be pickled as they are.
    return progression if len(progression[0]) < _SHORTEST_FOLDED else None
