"""Adds groups to the contents of a file, from arrays of numbers and from sets of elements."""

import numpy as np

from fetiocp.meshes.elements import DIMENSION, UNTAGGED
from fetiocp.meshes.files.contents import Block, Contents
from fetiocp.parallel import Indices

_LARGEST = 2**31 - 1
_UNMARKED = {"gmsh:physical": 0, "CellEntityIds": -1}


def is_bookkeeping(name: str) -> bool:
    """Whether an array of this name says nothing about materials or boundaries."""
    return name.startswith(("gmsh:", "vtk", "GlobalElement", "Pedigree")) and name not in _UNMARKED


def group_numbers(arrays: dict[str, np.ndarray]) -> dict[str, Indices]:
    """Of arrays with a value for each element: the integer ones, or else reals that are whole."""
    integers: dict[str, Indices] = {}
    reals: dict[str, Indices] = {}
    for name, values in arrays.items():
        if np.all(values == np.round(values)):
            # DOLFIN leaves unmarked entities at the largest integer.
            marked = np.abs(values.astype(np.float64)) < _LARGEST
            marked &= values != _UNMARKED.get(name, np.inf)
            numbers = np.full(len(values), UNTAGGED)
            numbers[marked] = values[marked]
            (reals if values.dtype.kind == "f" else integers)[name] = numbers
    return integers or reals


def add_attribute(contents: Contents, name: str, placed: list[Block], values: Indices) -> None:
    """The numbers of the `placed` elements index `values`. A number keeps its first meaning."""
    taken = {dim: _numbers(contents, dim) for dim in {block.dim for block in placed}}
    for block in placed:
        numbers = values[block.numbers]
        clash = np.isin(numbers, taken[block.dim])
        if clash.any():
            contents.notes.append(
                f"The numbers {np.unique(numbers[clash])[:10].tolist()} in attribute {name!r} "
                f"were left out, because other tags of dimension {block.dim} use them."
            )
        contents.blocks.append(Block(block.cell, block.nodes[~clash], numbers[~clash], True))


def add_set(contents: Contents, name: str, placed: list[Block], elements: Indices) -> None:
    """A group of the `placed` elements whose numbers are among `elements`."""
    for block in placed:
        add_group(contents, name, block.cell, block.nodes[np.isin(block.numbers, elements)])


def add_group(contents: Contents, name: str, cell: str, nodes: Indices) -> None:
    """A new name takes the next free number. Groups of one name are one group."""
    if not len(nodes):
        return
    dim = DIMENSION[cell]
    known = {label: n for (d, n), label in contents.names.items() if d == dim}
    used = [int(block.numbers.max(initial=0)) for block in contents.blocks if block.dim == dim]
    number = known.get(name, max([0, *used, *known.values()]) + 1)
    if name:
        contents.names[dim, number] = name
    contents.blocks.append(Block(cell, nodes, np.full(len(nodes), number), True))


def _numbers(contents: Contents, dim: int) -> Indices:
    """The numbers of the groups that have elements of one dimension."""
    used = [block.numbers for block in contents.blocks if block.dim == dim]
    return np.setdiff1d(np.concatenate([[UNTAGGED], *used]), [UNTAGGED])
