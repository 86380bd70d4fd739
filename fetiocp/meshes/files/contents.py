"""What the readers of all file formats return, and the helpers they share."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fetiocp.errors import InputError
from fetiocp.meshes.elements import DIMENSION, VERTICES
from fetiocp.parallel import Array, Indices

type Members = tuple[Indices, Indices]  # pairs of an entity and the number of a group it is in


@dataclass
class Block:
    """Elements of one kind. An element may appear in several blocks, or twice in one."""

    cell: str
    nodes: Indices  # a row of indices into the points for each element, vertices first
    numbers: Indices  # a group number for each element, or UNTAGGED
    only_tags: bool = False  # whether these merely refer to elements of other blocks

    @property
    def dim(self) -> int:
        return DIMENSION[self.cell]

    @property
    def vertices(self) -> Indices:
        return self.nodes[:, : VERTICES[self.cell]]


@dataclass
class Contents:
    """A mesh file as it is stored."""

    points: Array  # three columns
    blocks: list[Block]
    ordering: str  # of the nodes in an element: "gmsh" or "vtk"
    names: dict[tuple[int, int], str] = field(default_factory=dict)  # by dimension and number
    notes: list[str] = field(default_factory=list)  # to be shown as warnings
    declared: set[tuple[int, int]] = field(default_factory=set)  # groups that may lack a name
    why_empty: str = "No element in the file is in them. Check what they were defined on."


class Relabelled(InputError):
    """Two nodes have one label."""


def damaged(fault: str) -> InputError:
    return InputError(f"It is damaged or incomplete: {fault}. Copy or export it again.")


def renumbered(labels: list[Indices], points: list[Array], blocks: list[Block]) -> Array:
    """Replace the node labels in `blocks` by indices into the points, which are returned."""
    if not any(map(len, labels)):
        raise InputError("It holds no nodes. Generate the mesh before saving it.")
    known, first, inverse = np.unique(np.concatenate(labels), True, True)
    joined = np.concatenate(points)
    if not np.array_equal(joined[first][inverse], joined, equal_nan=True):
        raise Relabelled(*damaged("two different nodes have the same number").args)
    for block in blocks:
        indices = np.searchsorted(known, block.nodes).clip(max=known.size - 1)
        if (missing := block.nodes[known[indices] != block.nodes]).size:
            raise damaged(f"an element uses node {missing[0]}, which is not among its nodes")
        block.nodes = indices
    return joined[first]


def run_of[T: np.number](data: NDArray[T], start: int, width: int, header: slice) -> NDArray[T]:
    """The records of `width` numbers from `start` on that have the first one's `header`."""
    available = (data.size - start) // width
    if available < 1:
        raise damaged("a list of nodes or elements ends in the middle of one")
    records = data[start : start + available * width].reshape(available, width)
    count = 1
    while count < available:  # looks ahead in growing steps, so that a short run is cheap
        same = (records[count : 8 * count, header] == records[0, header]).all(axis=1)
        if not same.all():
            return records[: count + int(same.argmin())]
        count += same.size
    return records
