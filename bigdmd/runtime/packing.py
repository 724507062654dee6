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
    """Turns facts into an error. It stays on the client, since it may hold all the names and coordinates."""

    def __init__(self, describe: Callable[..., str]) -> None:
        self.describe = describe

    def error(self, *facts: Any) -> Exception:
        return BigDMDError(self.describe(*facts))


class Unworded(Exception):
    """From a worker: the number of a `Wording`, and the facts for it."""


class _WordingOnClient(NamedTuple):
    number: int

    def error(self, *facts: Any) -> Exception:
        return Unworded(self.number, facts)


class Packed(NamedTuple):
    content: bytes
    needs: list[Need]


class Packer:
    """Packs the parts of one graph. If dask holds the scratch (`held`), each task gets its own view of that."""

    def __init__(self, held: Scratch | None) -> None:
        self.held = held
        self._wordings: dict[int, Wording] = {}

    def pack(self, value: Any) -> Packed:
        import cloudpickle

        content, readers = io.BytesIO(), {}

        def left_behind(part: Any) -> Any:
            if isinstance(part, ScratchReader) and part.scratch is self.held:
                readers[id(part)] = part
            if isinstance(part, Wording):
                self._wordings[id(part)] = part
                return id(part)
            return _SCRATCH if part is self.held is not None else None

        class Pickler(cloudpickle.Pickler):
            persistent_id = staticmethod(left_behind)

        Pickler(content, protocol=pickle.HIGHEST_PROTOCOL).dump(value)
        return Packed(content.getvalue(), [need for reader in readers.values() for need in reader.needs()])

    def worded(self, error: Unworded) -> Exception:
        number, facts = error.args
        return self._wordings[number].error(*facts)


class _Unpickler(pickle.Unpickler):
    scratch: Scratch | None = None

    def persistent_load(self, mark: Any) -> Any:
        return self.scratch if mark == _SCRATCH else _WordingOnClient(mark)


def unpack(content: bytes, scratch: Scratch | None) -> Any:
    """What this job's own client packed."""
    unpickler = _Unpickler(io.BytesIO(content))
    unpickler.scratch = scratch
    return unpickler.load()
