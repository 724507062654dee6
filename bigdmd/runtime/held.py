"""Scratch space for a cluster that shares no disk: dask holds each task's parcel. This is the client's side.

Parcels are kept until the job ends. So dask makes a lost one again from its own inputs, not from the start.
"""

from __future__ import annotations

import collections
import functools
import posixpath
import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bigdmd.errors import ignoring_warnings
from bigdmd.runtime import cluster
from bigdmd.runtime.parcels import Inconsistent, Listing, Receipt, checksum_of, matrices_in, parcel_of, receipt_for
from bigdmd.runtime.scratch import DiskScratch, Need, Scratch


class Holding(NamedTuple):
    """Where a matrix is: in the parcel that a future stands for, last seen on `worker`."""

    future: Any
    worker: str
    listing: Listing


class HeldScratch(Scratch):
    """The client's catalogue of the matrices that the workers hold.

    `home` is a scratch space on the client's disk. It takes what the client puts, and a copy of what the client gets.
    No parcel should be larger than `largest_parcel`, since one that travels is in memory whole.
    """

    shared, lasting = True, False

    def __init__(self, client: Any, home: DiskScratch, largest_parcel: int) -> None:
        super().__init__()
        self.client, self.home, self.largest_parcel = client, home, largest_parcel
        home.private = True
        # By folder, and then by full name. None stands for a matrix that only the client has so far.
        self._catalogue: dict[str, dict[str, Holding | None]] = collections.defaultdict(dict)
        self._at_home: set[str] = set()
        self._futures: list[Any] = []

    def put(self, name: str, array: np.ndarray) -> None:
        self.home.put(name, array)
        self._at_home.add(name)
        self._catalogue[posixpath.dirname(name)][name] = None

    def get(self, name: str, rows: slice | None = None) -> np.ndarray:
        self._fetch([name])
        return self.home.get(name, rows)

    def drop(self, prefix: str) -> None:
        super().drop(prefix)
        for folder in [folder for folder in self._catalogue if f"{folder}/".startswith(f"{prefix}/")]:
            self._at_home.difference_update(self._catalogue.pop(folder))
        self.home.drop(prefix)

    def bring_home(self, names: Sequence[str]) -> Scratch:
        self._fetch(names)
        return self.home

    def close(self) -> None:
        self._catalogue.clear()
        cluster.release(self._futures)
        self._futures = []

    def abandon(self, *, keep: bool) -> None:
        self.home.abandon(keep=False)

    def adopt(self, futures: Sequence[Any], receipts: Sequence[Receipt]) -> None:
        """Take finished parcels into the catalogue."""
        for future, receipt in zip(futures, receipts, strict=True):
            if receipt.listings:
                self._futures.append(future)
            for name, listing in receipt.listings.items():
                self._catalogue[posixpath.dirname(name)][name] = Holding(future, receipt.worker, listing)
                self._at_home.discard(name)
        for receipt in receipts:
            if any(self.holding(name).listing.checksum != checksum for name, checksum in receipt.used.items()):
                raise Inconsistent

    def adopt_when_made(self, futures: Sequence[Any]) -> None:
        """Wait for the tasks that make these parcels, and then take the parcels into the catalogue."""
        keys = [f"bigdmd-receipt-{uuid.uuid4().hex}" for _ in futures]
        with cluster.explaining_failures(self.client):
            # Otherwise the scheduler may meet the receipts before the tasks that they are for.
            cluster.wait(self.client, futures)
            self.adopt(futures, cluster.gather(self.client, self.client.map(receipt_for, futures, key=keys)))

    def holding(self, name: str) -> Holding:
        """Where a matrix is. One that only the client has is sent first, as a task that dask can repeat."""
        if (found := self._catalogue[posixpath.dirname(name)][name]) is not None:
            return found
        making = functools.partial(parcel_of, name, self.home.get(name))
        with cluster.explaining_failures(self.client), ignoring_warnings(UserWarning, "Sending large graph"):
            future = self.client.submit(making, key=f"bigdmd-sending-{uuid.uuid4().hex}")
        self.adopt_when_made([future])
        self._at_home.add(name)
        return self.holding(name)

    def by_parcel(self, needs: Iterable[Need]) -> list[list[Need]]:
        """Group the needs by the parcel that meets them. A need for a folder becomes one for each matrix in it."""
        groups: dict[Any, dict[Need, None]] = collections.defaultdict(dict)
        for need in needs:
            is_matrix = need.name in self._catalogue.get(posixpath.dirname(need.name), ())
            matrices = [need] if is_matrix else [Need(name) for name in self._catalogue.get(need.name, ())]
            for each in matrices:
                groups[self.holding(each.name).future.key][each] = None
        return [list(group) for group in groups.values()]

    def _fetch(self, names: Iterable[str]) -> None:
        """Copy these matrices from the workers to the client's disk, unless they are there already."""
        for batch in self._batches([name for name in names if name not in self._at_home]):
            with cluster.explaining_failures(self.client):
                futures = [self._ask_for(needs) for needs in self.by_parcel(map(Need, batch))]
                fetched = cluster.gather(self.client, futures)
            for name, array in (each for matrices in fetched for each in matrices.items()):
                if (expected := self.holding(name).listing.checksum) and expected != checksum_of(array):
                    raise Inconsistent
                self.home.put(name, array)
                self._at_home.add(name)

    def _ask_for(self, needs: list[Need]) -> Any:
        reading, parcel = functools.partial(matrices_in, needs), self.holding(needs[0].name).future
        return self.client.submit(reading, parcel, key=f"bigdmd-fetching-{uuid.uuid4().hex}")

    def _batches(self, names: list[str]) -> Iterator[list[str]]:
        batch: list[str] = []
        total = 0
        for name in names:
            size = self.holding(name).listing.size(None)
            if batch and total + size > self.largest_parcel:
                yield batch
                batch, total = [], 0
            batch.append(name)
            total += size
        if batch:
            yield batch
