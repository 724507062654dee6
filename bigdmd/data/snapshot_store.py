"""The snapshot store: writing a new one, and adding to one that exists."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from bigdmd.data.alignment import matched
from bigdmd.data.layout import Layout
from bigdmd.data.matching import warn_unless_following
from bigdmd.data.outside_changes import adopt_added_columns, check_appendable
from bigdmd.data.record import Record, Segment, followed_by
from bigdmd.errors import BigDMDError
from bigdmd.linalg.matrix import Matrix
from bigdmd.runtime.folder import Folder
from bigdmd.runtime.job import Job
from bigdmd.store.archive import Archive, Draft, drafting, store_at
from bigdmd.store.publishing import writing_lock
from bigdmd.store.tiles import TileArray, choose_chunks

ARRAYS = {"states": "state", "inputs": "input", "outputs": "output"}


def stored_dtype(name: str, dtype: np.dtype) -> np.dtype:
    """States keep single precision, which halves them; all else is stored in double."""
    single = name == "states" and dtype.char in "efF"
    return np.dtype(("c8" if single else "c16") if dtype.kind == "c" else ("f4" if single else "f8"))


class Store:
    """A store open for adding columns. Readers see them only after `commit`."""

    def __init__(self, draft: Draft) -> None:
        self.draft, earlier = draft, draft.earlier
        self.arrays: dict[str, TileArray] = {}
        self.segments: tuple[Segment, ...] = ()
        self.layout: Layout | None = None
        self.precision = 0.0
        if earlier is not None:
            record = Record.load(earlier)
            self.arrays = {name: earlier.tiles(name) for name in ARRAYS if name in earlier}
            self.segments = record.segments
            self.layout = record.layout
            self.precision = record.precision

    def start(self, record: Record, *, streaming: bool = False) -> Record:
        """Lay out a new store for these data, or check them against the store. Returns them, checked."""
        if self.layout is None:
            self.layout = record.layout
            for name in ARRAYS:
                matrix: Matrix = getattr(record, name)
                height, dtype = matrix.shape[0], stored_dtype(name, matrix.dtype)
                if height and streaming:
                    chunks = choose_chunks((height, None), dtype.itemsize, self.draft.room_for_block(), (height, 1))
                    self.arrays[name] = self.draft.start_array(name, height, chunks, dtype)
                elif height:
                    self.arrays[name] = self.draft.start_array(name, height, self.draft.chunks_for(matrix), dtype)
        record = matched(record, self.layout, "the store")
        for name, array in self.arrays.items():
            dtype = stored_dtype(name, getattr(record, name).dtype)
            if not np.can_cast(dtype, array.dtype):
                raise BigDMDError(
                    f"The store's {name} are {array.dtype}, which cannot hold these {dtype} values. "
                    f"Convert them with astype, or write a new store."
                )
        self.precision = max(self.precision, record.precision)
        return record.checked(keep_gaps=True)

    def extend(self, name: str, matrix: Matrix) -> None:
        self.arrays[name] = self.arrays[name].extended(
            matrix, self.draft.job, f"Writing {name}", durable=self.draft.earlier is not None
        )

    def add_segments(self, record: Record, *, continues: bool) -> None:
        if continues and self.layout is not None:
            warn_unless_following(self.layout.clock, self.segments, record.layout.clock)
        self.segments = followed_by(self.segments, record.segments, record.layout, continues)

    def add(self, record: Record, *, continues: bool = False) -> None:
        record = self.start(record)
        self.add_segments(record, continues=continues)
        for name in self.arrays:
            self.extend(name, getattr(record, name))

    def commit(self) -> None:
        if self.layout is None:
            raise BigDMDError("No snapshot was given, so no store is written.")
        for name, array in self.arrays.items():
            self.draft.finish_array(name, array, (ARRAYS[name], "time"))
        self.draft.commit(
            layout=self.draft.metadata.get("layout") or self.layout.save(self.draft),
            segments=[segment._asdict() for segment in self.segments],
            precision=self.precision,
        )


@contextlib.contextmanager
def writing_store(folder: Folder, job: Job, *, overwrite: bool, append: bool) -> Iterator[Store]:
    if overwrite and append:
        raise BigDMDError("Give overwrite or append, not both.")
    with contextlib.ExitStack() as stack:
        if append:
            # A mistyped path fails before a lock is made beside it.
            check_appendable(Archive(store_at(folder.path, folder.storage_options), "snapshots"))
            stack.enter_context(writing_lock(folder))
            with Archive.opening(folder, "snapshots") as earlier:
                adopt_added_columns(earlier)
                store = Store(Draft(earlier.folder, "snapshots", job, earlier))
        else:
            store = Store(stack.enter_context(drafting(folder, "snapshots", overwrite, job)))
        yield store
        store.commit()
