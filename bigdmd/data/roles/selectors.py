"""The names that users give: `u`, `train.x`, `run*/u`, `snapshots[0,199]`, `1:4`, or a list of those."""

from __future__ import annotations

import fnmatch
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue
from bigdmd.formats.paths import natural_order
from bigdmd.names import abridge, folded, pattern_of, without_units

_INDICES = r"\s*(?:-?\d+|-?\d*:-?\d*)\s*(?:,\s*(?:-?\d+|-?\d*:-?\d*)\s*)*"
_MOST_LISTED_APART = 8


class Selector(NamedTuple):
    """One name that a user gave. Its `text` splits into a name and indices, either of which may be absent."""

    text: str
    name: str | None
    indices: str | None

    def pick(self, count: int, what: str) -> list[int]:
        """The indices that it picks out of `count`, counted from 0. `what` names them in an error."""
        picked: list[int] = []
        for part in (self.indices or ":").split(","):
            bounds = [int(bound) if bound.strip() else None for bound in part.split(":")]
            found = range(count)[slice(*bounds)] if len(bounds) == 2 else [int(part) % count]
            if not found or any(abs(bound) > count for bound in bounds if bound) or bounds == [count]:
                raise BigDMDError(f"{self.text!r} is out of range: there are {count} {what}, counted from 0.")
            picked += found
        return picked


def is_array(given: Any) -> bool:
    """Whether values were given in place of a name. Whole numbers in a list are indices."""
    if isinstance(given, list | tuple):
        return not all(isinstance(each, str | int | np.integer) for each in given)
    return hasattr(given, "shape") and not isinstance(given, np.generic)


def parse(given: Any, literal: Collection[str] = ()) -> list[Selector]:
    """The selectors in a user's argument. Commas separate them, unless the whole text is one of the `literal` names."""
    texts = [str(each) for each in (given if isinstance(given, list | tuple | range) else [given])]
    parts = [part for text in texts for part in ([text] if text in literal else re.split(r",(?![^\[]*\])", text))]
    selectors = []
    for text in filter(None, map(str.strip, parts)):
        if text in literal and not re.fullmatch(_INDICES, text):
            selectors.append(Selector(text, text, None))
        elif match := re.fullmatch(rf"(.*)\[({_INDICES})\]", text):
            selectors.append(Selector(text, match[1] or None, match[2]))
        else:
            selectors.append(Selector(text, None, text) if re.fullmatch(_INDICES, text) else Selector(text, text, None))
    return selectors


def matching(name: str, names: Sequence[str]) -> list[str]:
    """Those of `names` that `name` stands for.

    It is tried exactly, then in any letter case, then without units, then as a glob pattern, until one finds something.
    """
    tests = (
        lambda candidate: candidate == name,
        lambda candidate: folded(candidate) == folded(name),
        lambda candidate: without_units(folded(candidate)) == folded(name),
        lambda candidate: fnmatch.fnmatchcase(candidate, name),
    )
    for test in tests:
        if found := [candidate for candidate in names if test(candidate)]:
            return found
    return []


def family(path: str) -> str:
    """A path without its indices: `train/3/x` is one of `train/x`."""
    return "/".join(part for part in path.split("/") if pattern_of(part) != "*") or path


def find(catalogue: Catalogue, name: str) -> list[str]:
    """The entries that a name stands for, in order: one, or one for each trajectory."""
    paths = list(catalogue.entries)
    # MATLAB's `train.x` and `runs{2}.x` are `train/x` and `runs/2/x`.
    as_path = re.sub(r"\.|\{(\d+)\}\.?", lambda match: f"/{match[1]}/" if match[1] else "/", name)
    for spelling in (name.strip("/"), as_path.strip("/")):
        if found := matching(spelling, paths):
            return natural_order(found)
        for shorten in (family, lambda path: family(path).rpartition("/")[2]):
            kinds = matching(spelling, list(dict.fromkeys(map(shorten, paths))))
            found = [path for path in paths if shorten(path) in kinds]
            if len({pattern_of(family(path)) for path in found}) > 1:
                raise BigDMDError(f"{name!r} could be any of {listing(catalogue, found)}. Name one of them in full.")
            if found:
                return natural_order(found)
    raise BigDMDError(f"{catalogue.path} has no variable {name!r}. It has {listing(catalogue, paths) or 'none'}.")


def listing(catalogue: Catalogue, paths: Sequence[str]) -> str:
    """These entries with their shapes, for a message. A long numbered series is listed once."""
    groups: dict[str, list[str]] = {}
    patterns = Counter(pattern_of(family(path)) for path in paths)
    for path in paths:
        pattern = pattern_of(family(path))
        groups.setdefault(pattern if patterns[pattern] > _MOST_LISTED_APART else family(path), []).append(path)
    described = []
    for name, members in groups.items():
        entry = catalogue.entries[members[0]]
        shape = " × ".join(map(str, entry.shape)) or ("scalar" if entry.is_numeric else "not numbers")
        described.append(f"{name} ({shape}{f', {len(members)} of them' if len(members) > 1 else ''})")
    return abridge(described, 24)
