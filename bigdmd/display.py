"""How objects show themselves in a terminal and in a notebook."""

from __future__ import annotations

import html
from collections.abc import Mapping


def printable(text: str) -> str:
    """Names come from users' files, and must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def text_table(facts: Mapping[str, str]) -> str:
    width = max(map(len, facts), default=0)
    return "\n".join(printable(f"  {name:<{width}}  {value}") for name, value in facts.items())


def html_table(facts: Mapping[str, str]) -> str:
    cells = (
        f'<tr><th style="text-align:left">{html.escape(name)}</th>'
        f'<td style="text-align:left">{html.escape(value)}</td></tr>'
        for name, value in facts.items()
    )
    return f"<table>{''.join(cells)}</table>"


class Described:
    """Subclasses list their facts once, for both kinds of display."""

    def _facts(self) -> dict[str, str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}\n{text_table(self._facts())}"

    def _repr_html_(self) -> str:
        return f"<strong>{type(self).__name__}</strong>{html_table(self._facts())}"
