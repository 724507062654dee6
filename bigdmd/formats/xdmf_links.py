"""The elements of an XDMF file, with its references and inclusions followed."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

from bigdmd.errors import BigDMDError
from bigdmd.formats.safe_xml import parse_xml
from bigdmd.formats.unread import AS_PVD

DEEPEST = 32
# One step of an XPath: its slashes, a tag, and any conditions in brackets.
_CONDITION = r"""\[((?:[^\]"']|"[^"]*"|'[^']*')*)\]"""
_STEP = re.compile(rf"(//?)(\w+|\*)((?:{_CONDITION})*)")


def word(element: Any, *names: str, default: str = "") -> str:
    """The value of the first of these attributes that an element has, in lower case, since XDMF ignores case."""
    return next((element.get(name) for name in names if name in element.attrib), default).strip().lower()


class Document:
    """A parsed XDMF file. `files` are all the other files that it has needed so far."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.files: set[str] = set()
        self._tops: dict[str, Any] = {}
        self._origins: dict[Any, str] = {}  # of the elements of included files
        self._children: dict[Any, list[Any]] = {}
        self._selected: dict[tuple[str, str, bool], list[Any]] = {}
        self.root = self._top(path)[0]

    def fault(self, what: str) -> BigDMDError:
        return BigDMDError(f"{self.path} {what}. Mend that, or write the file again.")

    def unread(self, what: str) -> BigDMDError:
        return BigDMDError(f"{self.path} has {what}, which bigdmd does not read. Open it in ParaView, {AS_PVD}.")

    def file_beside(self, element: Any, name: str) -> str:
        """The path of a file that an element names, which is relative to the file that has the element."""
        if "://" in name or "\0" in name or not name:
            raise self.fault(f"names {name[:80]!r}, where it needs a file on this machine")
        folder = os.path.dirname(self._origins.get(element, self.path))
        file = os.path.join(folder, name)
        if not os.path.exists(file):  # the name may have been written on Windows
            file = os.path.join(folder, name.replace("\\", "/"))
        self.files.add(file := os.path.normpath(file))
        return file

    def _top(self, path: str) -> Any:
        """A made-up parent of a file's root element, at which its XPaths start."""
        if path not in self._tops:
            self._tops[path] = top = Element("top")
            top.append(parse_xml(path, "XDMF"))
            if path != self.path:
                self._origins |= dict.fromkeys(top.iter(), path)
        return self._tops[path]

    def children(self, element: Any, tag: str) -> list[Any]:
        if element not in self._children:
            found = (each for child in element for each in self._meant_by(child, ()))
            self._children[element] = list(found)
        return [child for child in self._children[element] if child.tag == tag]

    def _meant_by(self, element: Any, above: tuple[Any, ...]) -> list[Any]:
        """The elements that a reference or an inclusion stands for. Any other element stands for itself."""
        path, reference = self._origins.get(element, self.path), element.get("Reference")
        if element.tag.endswith("}include"):
            path = self.file_beside(element, element.get("href")) if element.get("href") else path
            pointer = element.get("xpointer", "/*")
        elif reference:
            pointer = (element.text or "") if reference.upper() == "XML" else reference
        else:
            return [element]
        if element in above or len(above) > DEEPEST:
            raise self.fault(f"has a reference that leads back to itself, {pointer.strip()[:80]!r}")
        if (key := (path, pointer, bool(reference))) not in self._selected:
            if not (found := self._select(self._top(path), pointer.strip())):
                raise self.fault(f"refers to {pointer.strip()[:80]!r}, which is not there")
            found = found[:1] if reference else found
            meant = (each for target in found for each in self._meant_by(target, (*above, element)))
            self._selected[key] = list(dict.fromkeys(meant))
        return self._selected[key]

    def _select(self, top: Any, pointer: str) -> list[Any]:
        """Evaluate as much of XPath as XDMF's writers use. ElementTree's lacks `or`, and counts otherwise."""
        rest = pointer
        if scheme := re.fullmatch(r"(xpointer|element)\((.*)\)", pointer, re.DOTALL):
            rest = re.sub(r"/(\d+)", r"/*[\1]", scheme[2]) if scheme[1] == "element" else scheme[2].strip()
        found = [top]
        while rest:
            if not (step := _STEP.match(rest)):
                raise self.unread(f"the reference {pointer[:80]!r}")
            parents = dict.fromkeys(each for own in found for each in own.iter()) if step[1] == "//" else found
            found = [child for parent in parents for child in self._matching(parent, step[2], step[3])]
            rest = rest[step.end() :]
        return [each for each in found if each is not top]

    def _matching(self, parent: Any, tag: str, conditions: str) -> Iterator[Any]:
        found = [child for child in parent if tag in ("*", child.tag)]
        for condition in re.findall(_CONDITION, conditions) if found else ():
            if re.fullmatch(r"\s*[0-9]{1,9}\s*", condition):
                found = found[int(condition) - 1 : int(condition)]
            elif equal := re.fullmatch(r"""\s*@(\w+)\s*=\s*(["'])(.*)\2\s*""", condition):
                # DOLFINx asks for a GridType that other writers leave to its default.
                default = "Uniform" if equal[1] == "GridType" else None
                found = [child for child in found if child.get(equal[1], default) == equal[3]]
            elif re.fullmatch(r"\s*self::\w+(\s+or\s+self::\w+)*\s*", condition):
                found = [child for child in found if child.tag in re.findall(r"self::(\w+)", condition)]
            else:
                raise self.unread(f"a reference with the condition {condition[:80]!r}")
        return iter(found)
