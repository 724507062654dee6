"""The 2-D zarr v3 arrays of our own formats, each chunk under a checksum.

Chunks are decoded in the task that wants them. Through zarr's own event loop a read is slower, its memory
is hard to bound, and a lost chunk reads as the fill value.
"""

from __future__ import annotations

import functools
import itertools
import json
import struct
from collections.abc import Callable, Iterator
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import blosc

from bigdmd.errors import BigDMDError
from bigdmd.linalg.blocks import BLOCK_BYTES, BLOCK_COPIES, Part, grain, group, read_ahead
from bigdmd.linalg.matrix import Matrix, join, length, overlaps, regular_cuts, spans_between
from bigdmd.runtime.folder import Folder
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB
from bigdmd.runtime.task import current_task, overlapped
from bigdmd.runtime.threads import stop_if_cancelled
from bigdmd.store.identity import CHECKSUM_BYTES

CHUNK_BYTES = 2 * MB
_CHUNK_COLUMNS = 256
_BLOSC_BLOCK_BYTES = 2**17
# Of a Blosc frame: its flags and its decoded size, and the flag for values stored as they are.
_BLOSC_HEADER, _BLOSC_PLAIN = struct.Struct("<2xBxI8x"), 0x2
_SLACK_BYTES = 64
_CHUNK_KEYS = {"name": "default", "configuration": {"separator": "/"}}
# Full-precision floats hardly compress, and then decoding them costs more than the bytes that it saves.
_WORTH_COMPRESSING = 2 / 3


def _codecs(dtype: np.dtype) -> list[dict[str, Any]]:
    settings = {"cname": "lz4", "clevel": 5, "shuffle": "shuffle", "blocksize": _BLOSC_BLOCK_BYTES}
    return [
        {"name": "bytes", "configuration": {"endian": "little"}},
        {"name": "blosc", "configuration": {**settings, "typesize": dtype.itemsize}},
        {"name": "crc32c"},
    ]


def has_our_codecs(about: dict[str, Any]) -> bool:
    """Whether an array's metadata describe chunks as we write them."""
    names = [codec["name"] for codec in about["codecs"]]
    return names == [codec["name"] for codec in _codecs(np.dtype(float))] and about["chunk_key_encoding"] == _CHUNK_KEYS


def _encode(tile: np.ndarray) -> bytes:
    payload = blosc.compress(tile, b"lz4", 5, blosc.SHUFFLE, _BLOSC_BLOCK_BYTES)
    return bytes(payload if len(payload) <= _WORTH_COMPRESSING * tile.nbytes else blosc.compress(tile, b"lz4", 0))


def _checksum(*parts: Any) -> bytes:
    return int(functools.reduce(google_crc32c.extend, parts, 0)).to_bytes(CHECKSUM_BYTES, "little")


def _power_of_two(limit: float) -> int:
    return 1 << (max(1, int(limit)).bit_length() - 1)


def _divided_up(count: int, by: int) -> int:
    return -(-count // by)


def choose_chunks(
    shape: tuple[int, int | None], item: int, room: float, source_grain: tuple[int, int] = (1, 1)
) -> tuple[int, int]:
    """A chunk shape of about CHUNK_BYTES, thin enough to be made from the source's whole chunks within `room`.

    `item` is the size of a value in bytes, and `source_grain` is the shape of the source's chunks. A width of None is
    not known yet.
    """
    height, width = shape
    cells = CHUNK_BYTES // item
    columns = min(max(_CHUNK_COLUMNS, _power_of_two(cells / height)), 16384)
    if width is not None:  # a small array is not padded far, and a narrow one gets taller tiles
        columns = min(columns, max(_power_of_two(2 * width - 1), 1024 if height < 64 else 1))
    columns = min(columns, _power_of_two(room / (source_grain[0] * item)))
    rows = min(cells // columns, 32768, _power_of_two(room / (source_grain[1] * item)))
    if rows < min(height, cells // columns) and source_grain[1] > columns:
        columns = min(_power_of_two(cells / rows), 16384)
    bands = _divided_up(height, max(1, rows))
    return _divided_up(height, bands), columns  # so that the last band is not mostly padding


class TileArray(Matrix):
    """One 2-D array of a store, as a lazy matrix.

    `guard` runs after each read, and raises if the store was replaced.
    """

    def __init__(
        self,
        folder: Folder,
        shape: tuple[int, int],
        chunks: tuple[int, int],
        dtype: Any,
        guard: Callable[[], None] | None = None,
    ) -> None:
        self.folder, self.shape, self.chunks, self.guard = folder, shape, (chunks[0], chunks[1]), guard
        self.dtype = np.dtype(np.dtype(dtype).newbyteorder("<").str)  # by name, so that it shows as native where it is
        self.edges = (regular_cuts(shape[0], chunks[0]), regular_cuts(shape[1], chunks[1]))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle it without its edges, which would make each task of a huge store large."""
        return TileArray, (self.folder, self.shape, self.chunks, self.dtype, self.guard)

    @property
    def remote(self) -> bool:
        return self.folder.remote

    def cuts(self, axis: int) -> np.ndarray:
        return self.edges[axis]

    @property
    def overhead(self) -> int:
        return 3 * self._chunk_bytes

    @property
    def _chunk_bytes(self) -> int:
        return self.chunks[0] * self.chunks[1] * self.dtype.itemsize

    def _requests_within(self, size: float) -> float:
        """How many chunks may be on their way at once, with so much memory beside the task's spare."""
        return 1 + (size + current_task().spare) // (2 * self._chunk_bytes) if self.remote else 1

    @property
    def _fill(self) -> Any:
        return np.nan if self.dtype.kind in "fc" else 0

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        block = np.empty((length(rows), length(columns)), self.dtype)
        # One buffer for all the chunks, if they come in turn: fresh memory for each costs more than decoding it.
        shared = None if self.remote else np.empty(self.chunks, self.dtype)

        def fill(where: Any) -> tuple[str, str]:
            (i, tile_rows, block_rows), (j, tile_columns, block_columns) = where
            place = tile = block[block_rows, block_columns]
            if place.shape != self.chunks or not place.flags.c_contiguous:
                tile = np.empty(self.chunks, self.dtype) if shared is None else shared
            checksum = self._decode(i, j, tile)
            if tile is not place:
                place[...] = tile[tile_rows, tile_columns]
            return f"{self.folder}/c/{i}/{j}", checksum.hex()

        wanted = list(itertools.product(overlaps(self.edges[0], rows), overlaps(self.edges[1], columns)))
        try:
            seen = dict(overlapped(fill, wanted, min(len(wanted), self._requests_within(block.nbytes))))
        finally:
            if self.guard is not None:
                self.guard()
        if self.remote and (scratch := current_task().scratch) is not None:
            scratch.witness(seen)
        return block

    def _decode(self, i: int, j: int, tile: np.ndarray) -> bytes:
        """Read chunk (i, j) into `tile`, and return its checksum. Uncompressed values go there with no copy."""
        name, values = f"c/{i}/{j}", tile.reshape(-1).view(np.uint8)
        header, tail = np.empty(_BLOSC_HEADER.size, np.uint8), np.empty(_SLACK_BYTES, np.uint8)
        remedy = "Restore it from a copy, or write the store again."
        try:
            count = self.folder.read_into(name, header.data, values.data, tail.data) - len(header)
        except FileNotFoundError:
            problem = "is missing"
        except OSError as error:
            problem, remedy = f"cannot be read ({error})", "Check your access to it."
        else:
            problem = "is damaged: it fails its checksum"
            flags, size = _BLOSC_HEADER.unpack(header.data)
            if size == len(values) == count - CHECKSUM_BYTES and flags & _BLOSC_PLAIN:
                if (checksum := _checksum(header, values)) == tail[:CHECKSUM_BYTES].tobytes():
                    return checksum
            elif size == len(values) and count > CHECKSUM_BYTES:
                stored = np.concatenate([header, values[:count], tail[: max(0, count - size)]])
                frame = stored[:-CHECKSUM_BYTES]
                if (checksum := _checksum(frame)) == stored[-CHECKSUM_BYTES:].tobytes():
                    blosc.decompress(frame, values)
                    return checksum
        where = [f"{edges[index]}–{edges[index + 1] - 1}" for edges, index in zip(self.edges, (i, j), strict=True)]
        raise BigDMDError(f"The chunk {self.folder}/{name} (rows {where[0]}, columns {where[1]}) {problem}. {remedy}")

    def write_metadata(self, dims: tuple[str, str]) -> None:
        fill = {"f": "NaN", "c": ["NaN", "NaN"], "b": False}.get(self.dtype.kind, 0)
        about = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunks}},
            "chunk_key_encoding": _CHUNK_KEYS,
            "fill_value": fill,
            "codecs": _codecs(self.dtype),
            "dimension_names": dims,
            "attributes": {},
        }
        self.folder.write("zarr.json", json.dumps(about, indent=2).encode())

    def extended(self, matrix: Matrix, job: Job | None, label: str = "Writing", *, durable: bool = False) -> TileArray:
        """Write more columns, and return the longer array. The columns already there keep their values."""
        first = self.shape[1] - self.shape[1] % self.chunks[1]
        source = join([self[:, first:], matrix], 1)
        longer = TileArray(self.folder, (self.shape[0], first + source.shape[1]), self.chunks, self.dtype, self.guard)
        if 0 in matrix.shape:
            return longer
        item = max(source.dtype.itemsize, self.dtype.itemsize)
        most = BLOCK_BYTES if job is None else (job.room - source.overhead - 32 * MB) // BLOCK_COPIES
        # Blocks are whole chunks of this array, so no two tasks write one file; and they cover the
        # source's chunks if they can, so that none of those is read twice.
        counts = [_divided_up(min(grain(matrix, axis), source.shape[axis]), self.chunks[axis]) for axis in (0, 1)]
        chunk_bytes = self.chunks[0] * self.chunks[1] * item
        while counts[0] * counts[1] * chunk_bytes > max(most, chunk_bytes):
            longer_axis = int(counts[1] > counts[0])
            counts[longer_axis] = _divided_up(counts[longer_axis], 2)
        down, across = (
            spans_between(regular_cuts(size, count * chunk))
            for size, count, chunk in zip(source.shape, counts, self.chunks, strict=True)
        )
        blocks = list(itertools.product(down, across))
        task = functools.partial(longer.write_blocks, first, durable)
        if job is None:
            task(Part(source, blocks))
        else:
            task_bytes = source.overhead + self.overhead + BLOCK_COPIES * counts[0] * counts[1] * chunk_bytes
            groups = group(blocks, (2 if self.remote or source.remote else 32) * job.workers)
            job.map(label, task, [Part.of(source, boxes) for boxes in groups], task_bytes, local=not source.portable)
        return longer

    def write_blocks(self, first: int, durable: bool, part: Part) -> None:
        def write(chunk: tuple[str, bytes]) -> None:
            self.folder.write(*chunk, _checksum(chunk[1]), durable=durable)

        list(overlapped(write, self._encoded(part.matrix, first, part.boxes), self._requests_within(0)))

    def _encoded(self, source: Matrix, first: int, blocks: list[tuple[slice, slice]]) -> Iterator[tuple[str, bytes]]:
        # The writes under way have the spare memory if there are any, and the reads otherwise.
        fetched = (source.read(*box) for box in blocks) if self.remote else read_ahead(source, blocks)
        for rows, columns in blocks:
            stop_if_cancelled()
            block = next(fetched)
            across = overlaps(self.edges[1], slice(first + columns.start, first + columns.stop))
            for (i, _, down), (j, _, along) in itertools.product(overlaps(self.edges[0], rows), across):
                tile = np.empty(self.chunks, self.dtype)
                if (length(down), length(along)) != self.chunks:
                    tile.fill(self._fill)
                tile[: length(down), : length(along)] = block[down, along]
                yield f"c/{i}/{j}", _encode(tile)
            del block
