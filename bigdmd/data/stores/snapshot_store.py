"""The snapshot store: writing a new one, and adding to one that exists."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from bigdmd.data.alignment import matched
from bigdmd.data.edited_stores import adopt_added_columns, check_appendable
from bigdmd.data.layout import Layout
from bigdmd.data.record import Record
from bigdmd.data.stores.appending import appended, goes_by_stamps
from bigdmd.data.time.timing import Timing
from bigdmd.errors import BigDMDError
from bigdmd.linalg.arrays.absent import absent_chunks, describe_absent
from bigdmd.linalg.matrix import Dense, Matrix
from bigdmd.runtime.folder import Folder
from bigdmd.runtime.job import Job
from bigdmd.store.archive import Archive, Draft, drafting, store_at
from bigdmd.store.publishing import writing_lock
from bigdmd.store.tiles import TileArray, choose_chunks

ARRAYS = {"states": "state", "inputs": "input", "outputs": "output"}
_TIMES_IN_A_CHUNK = 2**14


def stored_dtype(name: str, dtype: np.dtype) -> np.dtype:
    """The type in which an array is stored. States keep single precision, and all else is double."""
    single = name == "states" and dtype.char in "efF"
    return np.dtype(("c8" if single else "c16") if dtype.kind == "c" else ("f4" if single else "f8"))


class Store:
    """A store open for adding columns. Readers see them only after `commit`. With `holes`, it takes NaN anywhere."""

    def __init__(self, draft: Draft, holes: bool = False) -> None:
        self.draft, earlier, self.holes = draft, draft.earlier, holes
        self.arrays: dict[str, TileArray] = {}
        self.timing: Timing | None = None
        self.layout: Layout | None = None
        self.precision = 0.0
        if earlier is not None:
            record = Record.load(earlier)
            self.arrays = {name: earlier.tiles(name) for name in ARRAYS if name in earlier}
            self.timing = record.timing
            self.layout = record.layout
            self.precision = record.precision

    def start(self, record: Record, *, continues: bool, streaming: bool = False) -> Record:
        """Lay out a new store for these data, or check them against the store, and take in their times.

        Returns the columns that are to be written, checked.
        """
        record = record.without_mask() if self.holes else record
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
        any_step = self.timing is not None and goes_by_stamps(self.timing, record.timing, continues)
        record = matched(record, self.layout, "the store", any_step=any_step)
        for name, array in self.arrays.items():
            dtype = stored_dtype(name, getattr(record, name).dtype)
            if not np.can_cast(dtype, array.dtype):
                raise BigDMDError(
                    f"The store's {name} are {array.dtype}, which cannot hold these {dtype} values. "
                    f"Convert them with astype, or write a new store."
                )
        self.precision = max(self.precision, record.precision)
        if self.timing is None:
            self.timing, repeated = record.timing, 0
        else:
            self.timing, repeated = appended(self.timing, record, continues)
        record = record.checked(keep_gaps=True, holes=self.holes)
        return record.replace(**{name: getattr(record, name)[:, repeated:] for name in ARRAYS})

    def extend(self, name: str, matrix: Matrix) -> None:
        if matrix.shape[1]:
            is_durable = self.draft.earlier is not None
            self.arrays[name] = self.arrays[name].extended(
                matrix, self.draft.job, f"Writing {name}", durable=is_durable
            )

    def add(self, record: Record, *, continues: bool = False) -> None:
        if self.holes and (absent := absent_chunks(record.states, self.draft.job)):
            self.draft.job.warn(describe_absent(absent, "states"))
        record = self.start(record, continues=continues)
        for name in self.arrays:
            self.extend(name, getattr(record, name))

    def commit(self) -> None:
        """Write the times and the metadata, which makes all the added columns visible at once."""
        if self.layout is None or self.timing is None:
            raise BigDMDError("No snapshot was given, so no store is written.")
        timing = self.timing.settled()
        if timing.times is not None or "times" in self.draft.metadata["arrays"]:
            self._write_times(timing.times_on(timing.clock))
        for name, array in self.arrays.items():
            self.draft.finish_array(name, array, (ARRAYS.get(name, "stamp"), "time"))
        layout = self.draft.metadata.get("layout") or self.layout.save(self.draft)
        self.draft.commit(
            layout=layout | {"clock": timing.clock.as_saved()},
            segments=[segment._asdict() for segment in timing.segments],
            precision=self.precision,
        )

    def _write_times(self, times: np.ndarray) -> None:
        """Write the stamps that the store lacks. That is all of them if its steps were even until now."""
        earlier = self.draft.earlier
        if earlier is not None and "times" in earlier:
            self.arrays["times"] = earlier.tiles("times")
        else:
            self.arrays["times"] = self.draft.start_array("times", 1, (1, _TIMES_IN_A_CHUNK), float)
        self.extend("times", Dense(times[None, self.arrays["times"].shape[1] :]))


@contextlib.contextmanager
def writing_store(folder: Folder, job: Job, *, overwrite: bool, append: bool, holes: bool = False) -> Iterator[Store]:
    """Open a new or an existing store for adding columns, and commit it if the block ends without an error."""
    if overwrite and append:
        raise BigDMDError("Give overwrite or append, not both.")
    with contextlib.ExitStack() as stack:
        if append:
            # A mistyped path fails before a lock is made beside it.
            check_appendable(Archive(store_at(folder.path, folder.storage_options), "snapshots"))
            stack.enter_context(writing_lock(folder))
            with Archive.opening(folder, "snapshots") as earlier:
                adopt_added_columns(earlier)
                store = Store(Draft(earlier.folder, "snapshots", job, earlier), holes)
        else:
            store = Store(stack.enter_context(drafting(folder, "snapshots", overwrite, job)), holes)
        yield store
        store.commit()
