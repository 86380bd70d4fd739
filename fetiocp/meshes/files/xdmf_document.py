"""The XML of an XDMF file, with its XIncludes and References followed."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath
from urllib.parse import unquote
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from fetiocp.errors import InputError
from fetiocp.meshes.files.contents import damaged
from fetiocp.meshes.files.text import unzipped, without_mark
from fetiocp.meshes.files.xpath import selected

_DEEPEST = 100
_MOST_LINKS = 100_000  # a few includes that each include the next twice would never end
_INCLUDE = re.compile(r"\{http://www\.w3\.org/200[13]/XInclude\}include")
_UNDEFINED_ENTITY = 11  # expat's error code


@dataclass
class _Files:
    roots: dict[Path, Element] = field(default_factory=dict)
    links: int = 0

    def root(self, path: Path) -> Element:
        if path not in self.roots:
            self.roots[path] = parsed(path)
        return self.roots[path]


@dataclass(frozen=True)
class Node:
    """An XML element, and the file that it is in."""

    element: Element
    file: Path
    files: _Files
    depth: int = 0
    linked: bool = False  # whether its parent only points to it

    @property
    def tag(self) -> str:
        return self.element.tag.rpartition("}")[2]

    def get(self, *names: str, default: str = "") -> str:
        """The value of the first of these attributes that it has."""
        given = {name.lower(): value.strip() for name, value in self.element.items()}
        return next((given[n.lower()] for n in names if given.get(n.lower())), default)

    def choice(self, names: Collection[str], known: Collection[str], remedy: str) -> str:
        """The one of `known` that an attribute has, in any case. The first is the default."""
        value = self.get(*names, default=next(iter(known)))
        for option in known:
            if option.lower() == value.lower():
                return option
        raise self.unsupported(f'{next(iter(names))}="{value}"', remedy)

    def integers(self, *names: str) -> list[int]:
        words = self.get(*names).split()
        if not all(re.fullmatch(r"[+-]?[0-9]{1,18}", word) for word in words):
            raise damaged(f'a <{self.tag}> has {names[0]}="{self.get(*names)}", not whole numbers')
        return [int(word) for word in words]

    def unsupported(self, what: str, remedy: str) -> InputError:
        return InputError(f"It has a <{self.tag}> with {what}, which is not supported. {remedy}")

    def text(self) -> str:
        """Its text, with that of the files which it includes as text."""
        parts = [self.element.text or ""]
        for child in self.element:
            if _INCLUDE.fullmatch(child.tag) and child.get("parse") == "text":
                file = self.beside(unquote(child.get("href", "")))
                parts.append(without_mark(file.read_bytes()).decode(errors="replace"))
            parts.append(child.tail or "")
        return "".join(parts).strip()

    def children(self, *tags: str) -> Iterator["Node"]:
        """Its children with one of `tags`, or all. A link gives way to what it points to."""
        for element in self.element:
            for child in replace(self._step(element, self.file), linked=False).followed():
                if not tags or child.tag in tags:
                    yield child

    def child(self, tag: str) -> "Node | None":
        return next(self.children(tag), None)

    def find(self, name: str) -> Path | None:
        """A file that it names, which may have been moved along with the XDMF file."""
        places = self.file.parent / name, self.file.parent / PureWindowsPath(name).name
        return next((path for path in places if path.is_file()), None)

    def beside(self, name: str) -> Path:
        if (path := self.find(name)) is None:
            raise InputError(
                f"Its data file {self.file.parent / name} is missing. Keep the two files together."
            )
        return path

    def _step(self, element: Element, file: Path) -> "Node":
        if self.depth >= _DEEPEST or self.files.links > _MOST_LINKS:
            raise InputError(
                "Its includes or references go round in a circle, or are too many. "
                "Write out what they stand for."
            )
        return Node(element, file, self.files, self.depth + 1, linked=True)

    def followed(self) -> Iterator["Node"]:
        """Itself, or if it is a link, what that points to."""
        if _INCLUDE.fullmatch(self.element.tag):
            targets = [] if self.get("parse") == "text" else self._included()
        elif reference := self.get("Reference"):
            pointer = self.text() if reference.upper() == "XML" else reference
            targets = self._pointed_to(self.file, pointer)[:1]
        else:
            yield self
            return
        self.files.links += 1
        for target in targets:
            yield from target.followed()

    def _included(self) -> list["Node"]:
        name, pointer = unquote(self.get("href")), self.get("xpointer", default="/*")
        if name and self.find(name) is None:
            if (fallback := self.child("fallback")) is not None:
                return list(fallback.children())
            if _may_dangle(pointer):
                return []
        return self._pointed_to(self.beside(name) if name else self.file, pointer)

    def _pointed_to(self, file: Path, pointer: str) -> list["Node"]:
        elements = selected(self.files.root(file), pointer)
        if not elements and not _may_dangle(pointer):
            raise InputError(f"It points to {pointer!r}, which {file.name} lacks. Correct that.")
        return [self._step(element, file) for element in elements]


def document(path: Path) -> Node:
    """The <Xdmf> element of a file."""
    files = _Files()
    root = Node(files.root(path), path, files)
    if root.tag != "Xdmf":
        raise InputError(f"It is XML of the kind <{root.tag}>, and not XDMF. Export it as that.")
    return root


def _may_dangle(pointer: str) -> bool:
    """DOLFINx points to the mesh's geometry even from a file that holds only tags or values."""
    return "Geometry" in pointer.rpartition("/")[2]


def parsed(path: Path) -> Element:
    stored = unzipped(path)
    data = without_mark(stored)
    try:
        # A byte-order mark overrules the declaration, which an editor leaves as it was.
        parser = ElementTree.XMLParser(encoding=None if data == stored else "utf-8")
        root = ElementTree.fromstring(data.lstrip(), parser)
    except ElementTree.ParseError as error:
        if error.code == _UNDEFINED_ENTITY:
            raise InputError(
                f"It uses an entity that {path.name} does not spell out ({error}), which is not "
                "supported. Put the entity's text in its place."
            ) from None
        raise damaged(f"{path.name} is not well-formed XML ({error})") from None
    except (LookupError, ValueError) as error:
        raise InputError(f"Its encoding is not supported ({error}). Save it as UTF-8.") from None
    level = [root]
    for _ in range(_DEEPEST):
        level = [child for element in level for child in element]
    if level:
        raise InputError(f"Its XML is nested more than {_DEEPEST} deep. Save it as a plain grid.")
    return root
