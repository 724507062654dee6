"""Large matrices that tasks add up. They pass through scratch, so only the running tasks hold any."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bigdmd.linalg.finite import checked_by_sums
from bigdmd.runtime.job import Job
from bigdmd.runtime.packing import ScratchReader
from bigdmd.runtime.scratch import Need, Scratch


class _Sum(NamedTuple):
    """The sum over the items from `first` to `last`. `names` are those of its matrices in scratch."""

    first: int
    last: int
    names: list[str]


def _path(folder: str, first: int, last: int) -> str:
    return f"{folder}/{first}-{last}"


@dataclass(frozen=True)
class Total(ScratchReader):
    """Sums in scratch, by name. The sums of several groups stand side by side."""

    scratch: Scratch
    folder: str
    sums: Sequence[_Sum]

    def __getitem__(self, name: str) -> np.ndarray:
        paths = [_path(self.folder, each.first, each.last) for each in self.sums if name in each.names]
        parts = [self.scratch.get(f"{path}/{name}") for path in paths]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def of_group(self, index: int) -> Total:
        return Total(self.scratch, self.folder, [self.sums[index]])

    def needs(self) -> Iterator[Need]:
        return (Need(_path(self.folder, each.first, each.last)) for each in self.sums)


@dataclass(frozen=True)
class _Adding:
    scratch: Scratch
    folder: str

    def _saved(self, first: int, last: int, make: Callable[[], Iterable[tuple[str, np.ndarray]]]) -> _Sum:
        """Store the matrices that `make` gives, unless that was done. The note of their names marks them as done."""
        path = _path(self.folder, first, last)
        if (names := self.scratch.recall(f"{path}-names")) is None:
            names = []
            for name, array in make():
                self.scratch.put(f"{path}/{name}", array)
                names.append(name)
            self.scratch.note(f"{path}-names", names)
        return _Sum(first, last, names)

    def leaf(self, terms_of: Callable[[Any], dict[str, np.ndarray]], numbered: tuple[int, Any]) -> _Sum:
        index, item = numbered
        return self._saved(index, index, lambda: checked_by_sums(lambda: terms_of(item)).items())

    def merge(self, parts: list[_Sum]) -> _Sum:
        paths = [_path(self.folder, part.first, part.last) for part in parts]

        def added(name: str) -> np.ndarray:
            array = self.scratch.get(f"{paths[0]}/{name}").copy()
            for path in paths[1:]:
                array += self.scratch.get(f"{path}/{name}")
            return array

        whole = self._saved(parts[0].first, parts[-1].last, lambda: ((name, added(name)) for name in parts[0].names))
        for path in paths:
            self.scratch.drop(path)
        return whole


def add_up(
    terms_of: Callable[[Any], dict[str, np.ndarray]],
    items: Sequence[Any],
    task_bytes: int,
    job: Job,
    name: str,
    label: str,
    **details: Any,
) -> Total:
    """The sums over the items of each named matrix of `terms_of(item)`. A rerun with the same items resumes.

    With `trees`, as many even groups of the items are added up apart. Every value that `terms_of` reads must go into
    its terms, which stand in for the check for NaN. The tasks follow a walk over the same data, for which the job has
    planned.
    """
    adding = _Adding(job.scratch, name)
    sums = job.map(
        label,
        functools.partial(adding.leaf, terms_of),
        list(enumerate(items)),
        task_bytes,
        merge=adding.merge,
        merge_reads=f"{name}/",
        planned=True,
        well_conditioned=True,
        **details,
    )
    return Total(job.scratch, name, sums)
