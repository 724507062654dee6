"""How objects show themselves in a terminal and in a notebook."""

from __future__ import annotations

import codecs
import html
import math
import sys
from collections.abc import Iterable, Mapping

_FEWEST_DIGITS, _MOST_DIGITS = 2, 8
_SPELLINGS = str.maketrans(
    {"Ω": "Omega", "Γ": "Gamma", "σ": "sigma", "ℓ": "l", "×": "x", "…": "...", "–": "-", "₁": "1"}
)


def printable(text: str) -> str:
    """Text with its control characters escaped, since a name from a user's file must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def spelled_out(text: str) -> str:
    """Text with our Greek letters and symbols written in ASCII."""
    return text.translate(_SPELLINGS)


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return spelled_out(error.object[error.start : error.end]).encode("ascii", "backslashreplace").decode(), error.end


# An error handler for streams whose encoding lacks some characters, such as a Windows console's.
SPELLING = "bigdmd-spelling"
codecs.register_error(SPELLING, _spell)


def for_console(text: str) -> str:
    """Text with each character that standard output cannot encode spelled out or escaped."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELLING).decode(encoding)


def text_table(facts: Mapping[str, str]) -> str:
    facts = {for_console(name): for_console(value) for name, value in facts.items()}
    width = max(map(len, facts), default=0)
    return "\n".join(printable(f"  {name:<{width}}  {value}") for name, value in facts.items())


def html_table(facts: Mapping[str, str]) -> str:
    cells = (
        f'<tr><th style="text-align:left">{html.escape(name)}</th>'
        f'<td style="text-align:left">{html.escape(value)}</td></tr>'
        for name, value in facts.items()
    )
    return f"<table>{''.join(cells)}</table>"


def html_columns(names: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    """A table of numbers, with a heading for each column."""
    lines = ["".join(f"<th>{html.escape(name)}</th>" for name in names)]
    lines += ["".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in rows]
    return '<table class="numbers">' + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


class Described:
    """A base for objects that print as a table of facts. A subclass lists them once, for both text and HTML."""

    def _facts(self) -> dict[str, str]:
        raise NotImplementedError

    def _details(self) -> dict[str, str]:
        """Further facts that few readers need, shown apart."""
        return {}

    def __repr__(self) -> str:
        text, details = f"{type(self).__name__}\n{text_table(self._facts())}", self._details()
        return f"{text}\nDetails\n{text_table(details)}" if details else text

    def _repr_html_(self) -> str:
        markup, details = f"<strong>{type(self).__name__}</strong>{html_table(self._facts())}", self._details()
        return f"{markup}<details><summary>Details</summary>{html_table(details)}</details>" if details else markup


def facts_of(thing: Described) -> dict[str, str]:
    return thing._facts()  # noqa: SLF001


def details_of(thing: Described) -> dict[str, str]:
    return thing._details()  # noqa: SLF001


def count_of(count: int, noun: str) -> str:
    """A count with its noun, as in "1 delay" and "2,000 steps"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def singular_unit(unit: str) -> str:
    """A unit of time in the singular: "days" is "day". A symbol such as "s" or "ms" is no plural, and stays."""
    return unit.removesuffix("s") if len(unit) > 2 else unit


def with_error(value: float, error: float) -> str:
    """A value to as many digits as its standard error warrants, with that error if it is known."""
    if not (value and math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.4g}" + (f" ± {error:.2g}" if error > 0 and math.isfinite(value) else "")
    digits = 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
    return f"{value:.{min(max(digits, _FEWEST_DIGITS), _MOST_DIGITS)}g} ± {error:.2g}"
