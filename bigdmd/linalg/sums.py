"""Large matrices that tasks add up. They pass through scratch, so only the running tasks hold any."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.linalg.finite import checked_by_sums
from bigdmd.runtime.job import Job
from bigdmd.runtime.scratch import Scratch

# Which of the items a sum covers: the first and the last.
Span = tuple[int, int]


@dataclass(frozen=True)
class Total:
    """Sums in scratch, by name."""

    scratch: Scratch
    folder: str

    def __getitem__(self, name: str) -> np.ndarray:
        return self.scratch.get(f"{self.folder}/{name}")

    @property
    def names(self) -> list[str] | None:
        """None until all of it is there."""
        return self.scratch.recall(f"{self.folder}-names")

    def save(self, name: str, array: np.ndarray) -> None:
        self.scratch.put(f"{self.folder}/{name}", array)

    def finish(self, names: list[str]) -> None:
        self.scratch.note(f"{self.folder}-names", names)


@dataclass(frozen=True)
class _Adding:
    terms_of: Callable[[Any], dict[str, np.ndarray]]
    scratch: Scratch
    name: str

    def total(self, span: Span) -> Total:
        return Total(self.scratch, f"{self.name}/{span[0]}-{span[1]}")

    def leaf(self, numbered: tuple[int, Any]) -> Span:
        index, item = numbered
        total = self.total((index, index))
        if total.names is None:
            terms = checked_by_sums(lambda: self.terms_of(item))
            for name, array in terms.items():
                total.save(name, array)
            total.finish(list(terms))
        return index, index

    def merge(self, spans: list[Span]) -> Span:
        whole, parts = (spans[0][0], spans[-1][1]), [self.total(span) for span in spans]
        total = self.total(whole)
        if total.names is None:
            names = parts[0].names or []
            for name in names:
                array = parts[0][name].copy()
                for part in parts[1:]:
                    array += part[name]
                total.save(name, array)
            total.finish(names)
        for part in parts:
            self.scratch.drop(part.folder)
        return whole


def add_up(
    terms_of: Callable[[Any], dict[str, np.ndarray]],
    items: Sequence[Any],
    task_bytes: int,
    job: Job,
    name: str,
    label: str,
) -> Total:
    """The sums over the items of each named matrix of `terms_of(item)`. A rerun with the same items resumes.

    Every value that `terms_of` reads must go into its terms, which stand in for the check for NaN. The tasks follow
    a walk over the same data, for which the job has planned.
    """
    adding = _Adding(terms_of, job.scratch, name)
    (whole,) = job.map(label, adding.leaf, list(enumerate(items)), task_bytes, merge=adding.merge, planned=True)
    return adding.total(whole)
