"""Reads the mesh of an Abaqus or CalculiX input file, with its sets, surfaces and materials.

meshio lacks surfaces, parts and most types of elements, and keeps only the last list of nodes.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fetiocp.errors import InputError
from fetiocp.meshes.elements import UNTAGGED, row_labels
from fetiocp.meshes.files.abaqus_cards import Card, cards, elements
from fetiocp.meshes.files.contents import Block, Contents, damaged, renumbered
from fetiocp.meshes.files.tags import add_group, add_set
from fetiocp.meshes.files.text import Words, decoded, values_of
from fetiocp.parallel import Array, Indices

_SIDES = {  # the vertices of S1, S2 and so on
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "pyramid": [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
    "prism": [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    "hexahedron": [
        *([0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1]),
        *([1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]),
    ],
}
_BY_VERTICES = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}
_LABELS = 2**40  # the labels of each instance's elements start at a multiple of this


@dataclass
class _Instance:
    """A part in its place, or what is outside all parts."""

    name: str
    start: int
    labels: list[Indices] = field(default_factory=list)
    points: list[Array] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)

    def key(self, name: str) -> str:
        return (f"{self.name}.{name}" if self.name else name).upper()


def parse_abaqus(data: bytes, path: Path) -> Contents:
    contents = Contents(np.zeros((0, 3)), [], "vtk")
    deck = _Deck(contents.notes)
    for name, position, own in _instances(cards(data, path, contents.notes)):
        deck.add(name, position, own)
    if sum(bool(instance.blocks) for instance in deck.instances.values()) > 1:
        contents.notes.append(
            "Its instances share no nodes, so they are separate bodies: ties and contacts are "
            "not read. For one body, merge their meshes in Abaqus."
        )
    placed = []
    for instance in filter(lambda instance: instance.blocks, deck.instances.values()):
        points = renumbered(instance.labels, instance.points, instance.blocks)
        for block in instance.blocks:
            nodes = block.nodes + len(contents.points)
            placed.append(Block(block.cell, nodes, block.numbers))
            contents.blocks.append(Block(block.cell, nodes, np.full(len(nodes), UNTAGGED)))
        contents.points = np.vstack([contents.points, points])
    for key, name in deck.shown(deck.sets):
        add_set(contents, name, placed, np.concatenate(deck.sets[key]))
    for name, members in deck.materials.values():
        add_set(contents, name, placed, np.concatenate(members))
    shells = np.concatenate([np.zeros(0, np.int64), *deck.shells])
    for key, name in deck.shown(deck.surfaces):
        for side, labels in deck.surfaces[key]:
            for cell, nodes in _sides(placed, side, labels, shells):
                add_group(contents, name, cell, nodes)
    return contents


def _instances(deck: Iterable[Card]) -> Iterator[tuple[str, Array, list[Card]]]:
    """The name, position and cards of each. Last come the cards that are outside all."""
    parts: dict[str, list[Card]] = {}
    placed: list[tuple[Card, list[Card]]] = []
    current = outside = list[Card]()
    for card in deck:
        if card.keyword == "PART":
            current = parts[card.option("NAME").upper()] = []
        elif card.keyword == "INSTANCE":
            placed.append((card, current := []))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.append(card)
    for card, own in placed:
        if (part := card.option("PART").upper()) not in parts:
            raise damaged(f"it lacks the part {part}")
        yield card.option("NAME"), card.numbers(float), parts[part] + own
    for name, own in () if placed else parts.items():
        yield name, np.zeros(0), own
    yield "", np.zeros(0), outside


class _Deck:
    """Collects the cards. Sets and surfaces go by keys in capitals, with their instance's name."""

    def __init__(self, notes: list[str]) -> None:
        self.instances: dict[str, _Instance] = {}
        self.sets: dict[str, list[Indices]] = defaultdict(list)
        self.surfaces: dict[str, list[tuple[str, Indices]]] = defaultdict(list)
        self.materials: dict[str, tuple[str, list[Indices]]] = {}
        self.shells: list[Indices] = []
        self._spelled: dict[str, tuple[str, str]] = {}
        self._notes = notes

    def add(self, name: str, position: Array, own: list[Card]) -> None:
        self.instances[name.upper()] = instance = _Instance(name, len(self.instances) * _LABELS)
        sections = []
        for card in own:
            is_cartesian = card.options.get("SYSTEM", "R").upper() == "R"
            if (card.keyword in _GENERATORS and card.data) or not is_cartesian:
                raise InputError(
                    f"It computes nodes or elements by *{card.keyword}, or in a system of their "
                    "own, which is not supported. Export it with each node's x, y and z."
                )
            if card.keyword == "NODE":
                table = card.columns(4)
                instance.labels.append(values_of(table[:, 0], np.int64, "*NODE"))
                instance.points.append(_moved(values_of(table[:, 1:], float, "*NODE"), position))
            elif card.keyword == "ELEMENT":
                self._add_elements(instance, card)
            elif card.keyword == "ELSET":
                key = self._key(instance, card, "ELSET")
                self.sets[key].append(self._members(instance, card))
            elif card.keyword == "SURFACE":
                self._add_surface(instance, card)
            elif card.keyword.endswith("SECTION") and {"ELSET", "MATERIAL"} <= card.options.keys():
                sections.append(card)
        for card in sections:
            material, members = card.option("MATERIAL"), np.array([card.option("ELSET").encode()])
            _, known = self.materials.setdefault(material.upper(), (material, []))
            known.append(self._resolved(instance, members))

    def shown(self, keys: Iterable[str]) -> Iterator[tuple[str, str]]:
        """The keys of groups, with names that have their instance's only where they need it."""
        spelled = {key: self._spelled[key] for key in keys if key in self._spelled}
        names = [name.upper() for _, name in spelled.values()]
        for key, (owner, name) in spelled.items():
            yield key, f"{owner}.{name}" if owner and names.count(name.upper()) > 1 else name

    def _key(self, instance: _Instance, card: Card, option: str) -> str:
        key = instance.key(card.option(option))
        if "INTERNAL" not in card.options:
            self._spelled.setdefault(key, (instance.name, card.option(option)))
        return key

    def _add_elements(self, instance: _Instance, card: Card) -> None:
        labels: Indices = np.zeros(0, np.int64)
        if (block := elements(card)) is not None:
            labels = block.numbers = block.numbers + instance.start
            instance.blocks.append(block)
        if re.match(r"D?S(?!C)", card.option("TYPE").upper()):
            self.shells.append(labels)
        if "ELSET" in card.options:
            self.sets[self._key(instance, card, "ELSET")].append(labels)

    def _members(self, instance: _Instance, card: Card) -> Indices:
        if "INSTANCE" in card.options:
            instance = self._instance(card.option("INSTANCE"))
        if "GENERATE" not in card.options:
            words = np.array(card.data.replace(b"\n", b",").split(b","), np.bytes_)
            return self._resolved(instance, np.char.strip(words))
        labels = np.concatenate([[0], *(block.numbers for block in instance.blocks)])[1:]
        own, chosen = labels - instance.start, np.zeros(len(labels), bool)
        for first, last, step in values_of(card.columns(3), np.int64, "*ELSET"):
            chosen |= (own >= first) & (own <= last) & ((own - first) % max(step, 1) == 0)
        return labels[chosen]

    def _add_surface(self, instance: _Instance, card: Card) -> None:
        if card.options.get("TYPE", "ELEMENT").upper() != "ELEMENT":
            self._notes.append(
                f"Its surface {card.option('NAME')!r} is not of element faces, and was left out."
            )
            return
        key, (words, sides) = self._key(instance, card, "NAME"), card.columns(2).T
        if card.options.get("COMBINE", "").upper() == "UNION":
            for word in re.findall(rb"[^,\n]*[^,\s]", card.data):
                self.surfaces[key] += self.surfaces.get(instance.key(self._text(word)), [])
            return
        for side in np.unique(sides):
            members = self._resolved(instance, words[sides == side])
            self.surfaces[key].append((self._text(side).upper(), members))

    def _resolved(self, instance: _Instance, words: Words) -> Indices:
        """The elements of a list of labels and names of sets."""
        is_label = np.char.isdigit(words)
        found = [values_of(words[is_label], np.int64, "a set") + instance.start]
        for name in map(self._text, words[~is_label & (words != b"")]):
            owner, _, label = name.rpartition(".")
            if instance.key(name) in self.sets:
                found += self.sets[instance.key(name)]
            elif owner and label.isdecimal():
                found.append(np.array([self._instance(owner).start + int(label)]))
            else:
                raise damaged(f"it uses the element set {name!r}, which it has not defined")
        return np.concatenate(found)

    def _instance(self, name: str) -> _Instance:
        if name.upper() not in self.instances:
            raise damaged(f"it lacks the instance {name!r}")
        return self.instances[name.upper()]

    def _text(self, word: bytes) -> str:
        return decoded(word, self._notes).strip().strip('"')


def _moved(points: Array, position: Array) -> Array:
    """By a translation, and then by degrees about the axis through two points."""
    from scipy.spatial.transform import Rotation

    if len(position) not in (0, 2, 3, 10):
        raise damaged("an *INSTANCE has neither a translation nor a rotation")
    shift, a, b, degrees = np.split(np.pad(position, (0, 10 - len(position))), [3, 6, 9])
    if not degrees[0] or np.array_equal(a, b):
        return points + shift
    turn = Rotation.from_rotvec(degrees * (b - a) / np.linalg.norm(b - a), degrees=True)
    return np.asarray(turn.apply(points + shift - a) + a)


def _sides(
    placed: list[Block], side: str, members: Indices, shells: Indices
) -> Iterator[tuple[str, Indices]]:
    """The kinds and vertices of these elements' sides. Without a name, of their free ones."""
    for block in placed:
        chosen = np.isin(block.numbers, members)
        if not chosen.any():
            continue
        nodes, sides = block.nodes[chosen], _SIDES[block.cell]
        is_shell = np.isin(block.numbers[0], shells)
        number = int(side[1:]) if re.fullmatch(r"[SE]\d", side) else 0
        if is_shell and side.startswith("S"):  # CalculiX counts a shell's two faces first
            number -= 2
        if side in ("SPOS", "SNEG") or (is_shell and number < 1):
            yield block.cell, nodes
        elif not side:
            yield from ((_BY_VERTICES[len(s)], _free(nodes[:, s], placed)) for s in sides)
        elif 1 <= number <= len(sides):
            yield _BY_VERTICES[len(sides[number - 1])], nodes[:, sides[number - 1]]
        else:
            raise damaged(f"a surface has the side {side} of a {block.cell}")


def _free(rows: Indices, placed: list[Block]) -> Indices:
    """The sides that only one element has."""
    width = rows.shape[1]
    every = [b.nodes[:, side] for b in placed for side in _SIDES[b.cell] if len(side) == width]
    labels = row_labels(np.sort(np.vstack([rows, *every])))
    return rows[np.bincount(labels[len(rows) :])[labels[: len(rows)]] == 1]
