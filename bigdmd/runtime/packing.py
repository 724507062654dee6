"""A task as bytes for a worker: small, and with a list of what it will read from scratch."""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from bigdmd.errors import BigDMDError
from bigdmd.runtime.scratch import Need, Scratch

_SCRATCH = "scratch"


class ScratchReader:
    """Something in a task that reads from `scratch`, and can say beforehand what."""

    scratch: Scratch

    def needs(self) -> Iterable[Need]:
        raise NotImplementedError


class Wording:
    """Makes an error of the facts that a task found. It stays on the client, as it may hold all the coordinates."""

    def __init__(self, describe: Callable[..., str]) -> None:
        self.describe = describe

    def error(self, *facts: Any) -> Exception:
        return BigDMDError(self.describe(*facts))


class Unworded(Exception):
    """An error raised on a worker, for the client to put in words. It holds a `Wording`'s number and the facts."""


class _WordingOnClient(NamedTuple):
    number: int

    def error(self, *facts: Any) -> Exception:
        return Unworded(self.number, facts)


class Content(NamedTuple):
    """A pickle, and apart from it the values of its arrays."""

    pickled: bytes
    buffers: tuple[bytes, ...]


class Packed(NamedTuple):
    content: Content
    needs: list[Need]


class Packer:
    """Packs the parts of one graph. If dask holds the scratch (`held`), each task gets its own view of that.

    Arrays with the same values become one object, so that the graph carries them to the scheduler once.
    """

    def __init__(self, held: Scratch | None) -> None:
        self.held = held
        self._wordings: dict[int, Wording] = {}
        self._buffers: dict[bytes, bytes] = {}

    def pack(self, value: Any) -> Packed:
        import cloudpickle

        pickled, readers, buffers = io.BytesIO(), {}, []

        def set_aside(buffer: pickle.PickleBuffer) -> None:
            values = buffer.raw().tobytes()
            buffers.append(self._buffers.setdefault(values, values))

        def left_behind(part: Any) -> Any:
            if isinstance(part, ScratchReader) and part.scratch is self.held:
                readers[id(part)] = part
            if isinstance(part, Wording):
                self._wordings[id(part)] = part
                return id(part)
            is_held_scratch = self.held is not None and part is self.held
            return _SCRATCH if is_held_scratch else None

        class Pickler(cloudpickle.Pickler):
            persistent_id = staticmethod(left_behind)

        Pickler(pickled, protocol=pickle.HIGHEST_PROTOCOL, buffer_callback=set_aside).dump(value)
        needs = [need for reader in readers.values() for need in reader.needs()]
        return Packed(Content(pickled.getvalue(), tuple(buffers)), needs)

    def worded(self, error: Unworded) -> Exception:
        number, facts = error.args
        return self._wordings[number].error(*facts)


class _Unpickler(pickle.Unpickler):
    scratch: Scratch | None = None

    def persistent_load(self, mark: Any) -> Any:
        return self.scratch if mark == _SCRATCH else _WordingOnClient(mark)


def unpack(content: Content, scratch: Scratch | None) -> Any:
    """Load what this job's own client packed, with `scratch` in place of the scratch space that dask holds."""
    buffers = map(bytearray, content.buffers)  # copies, since a task may write to its arrays
    unpickler = _Unpickler(io.BytesIO(content.pickled), buffers=buffers)
    unpickler.scratch = scratch
    return unpickler.load()
