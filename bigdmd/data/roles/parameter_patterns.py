"""Patterns such as `Re{Re}` or `nu{nu}_a{a}`, which find the values of parameters in the names of runs."""

from __future__ import annotations

import functools
import itertools
import os
import re
from collections.abc import Iterable, Sequence

from bigdmd.errors import BigDMDError

# In names, p may stand for the point and m for a minus.
NUMBER = r"[-+m]?(?:\d+(?:[.p]\d+)?|\.\d+)(?:[eE][-+m]?\d+)?"
_FIELD = re.compile(r"\{([^{}]*)\}")
_STARTS_A_WORD = r"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z]))"
_STARTS_A_NUMBER = r"(?<![A-Za-z\d])(?<!\d\.)(?!(?<=\d)[-+])"


def is_pattern(text: str) -> bool:
    return "{" in text or "}" in text


def number_in(text: str) -> float:
    return float(text.replace("p", ".").replace("m", "-"))


def names_in(pattern: str) -> list[str]:
    """The names between a pattern's braces. Raises if it is malformed."""
    names, between = [name.strip() for name in _FIELD.findall(pattern)], _FIELD.split(pattern)[::2]
    if not all(names) or len(set(names)) < len(names) or any(map(is_pattern, between)) or not all(between[1:-1]):
        raise BigDMDError(
            f"{pattern!r} is not a pattern of parameters. Put each name in braces once, with some text between "
            "them, as in 'nu{nu}_a{a}'."
        )
    return names


@functools.lru_cache(maxsize=32)
def _compiled(pattern: str) -> re.Pattern[str]:
    between = [re.escape(text).replace(r"\*", "[^/]*?") for text in _FIELD.split(pattern)[::2]]
    start = ""
    if pattern[0].isalpha():
        start = _STARTS_A_WORD
    elif pattern[0] == "{":
        start = _STARTS_A_NUMBER
    return re.compile(start + rf"({NUMBER})(?!\d)".join(between))


def values_in(path: str, patterns: Sequence[str]) -> dict[str, float]:
    """The values that the patterns find in a path, each from its last match."""
    found: dict[str, float] = {}
    for pattern in patterns:
        if match := _last_match(pattern, path):
            found |= zip(names_in(pattern), map(number_in, match.groups()), strict=True)
    return found


def _last_match(pattern: str, path: str) -> re.Match[str] | None:
    matches = list(_compiled(pattern).finditer(f"{path.replace(os.sep, '/')}/"))
    return matches[-1] if matches else None


def notes_on_split_numbers(paths: Iterable[str], patterns: Sequence[str]) -> list[str]:
    """A warning for the first path in which a pattern may have read only one half of a number such as 0_01.

    The other half could as well be a counter, as in Re80_3, so the two are never joined.
    """
    for path, pattern in itertools.product(paths, patterns):
        if (match := _last_match(pattern, path)) is None:
            continue
        for group, name in enumerate(names_in(pattern), 1):
            if whole := _with_other_half(match, group, pattern):
                return [
                    f"In {path}, {name} is read as {number_in(match[group]):g}, which is only a part of {whole!r}. If "
                    f"that is one number, write its point as . or p, or give the values as {name}=1,2,3. If it is "
                    "not, add the mark between the two to the pattern."
                ]
    return []


def _with_other_half(match: re.Match[str], group: int, pattern: str) -> str | None:
    """A whole number with the digits that a mark joins to it, unless the pattern itself spells that mark out."""
    number, between = match[group], _FIELD.split(pattern)[::2]
    if "." in number or "p" in number:
        return None
    after = re.match(r"[_,-]\d+", match.string[match.end(group) :])
    if after and between[group][:1] in ("", "*"):
        return number + after[0]
    before = re.search(r"\d+[_,-]$", match.string[: match.start(group)])
    if before and between[group - 1][-1:] in ("", "*"):
        return before[0] + number
    return None


def has_words(pattern: str) -> bool:
    """Whether a pattern has letters outside its braces. Without any, it would match the counters of groups too."""
    return any(character.isalpha() for character in _FIELD.sub("", pattern))


def check_matched(found: dict[str, float], patterns: Sequence[str], path: str) -> None:
    for pattern in patterns:
        if not set(names_in(pattern)) <= set(found):
            raise BigDMDError(
                f"The pattern {pattern!r} does not match {path}. Spell it as the names are spelt, with the braces "
                "where the number stands ('Re_{Re}' for Re_80), or leave that path out."
            )
