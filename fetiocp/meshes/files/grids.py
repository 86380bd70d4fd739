"""What meshio and PyVista have in common: runs of elements in VTK's node order, with arrays."""

from collections.abc import Mapping

import numpy as np

from fetiocp.meshes.elements import UNTAGGED
from fetiocp.meshes.files.contents import Block, Contents, damaged
from fetiocp.meshes.files.tags import add_attribute, add_set, group_numbers, is_bookkeeping
from fetiocp.parallel import Array

_FEW = 100  # elements. With more, an array that never repeats a value numbers them


def of_grid(points: Array, placed: list[Block], arrays: Mapping[str, np.ndarray]) -> Contents:
    """The numbers of the `placed` elements are their places in the `arrays`.

    Whole numbers are group numbers, each string names a group, and a Boolean array marks one.
    """
    check_nodes(placed, len(points))
    blocks = [Block(b.cell, b.nodes, np.full(len(b.nodes), UNTAGGED)) for b in placed]
    contents = Contents(in_space(points), blocks, "vtk")
    columns = {
        name: values.ravel()
        for name, values in arrays.items()
        if values.size == len(values) and not is_bookkeeping(name) and not _are_labels(values)
    }
    numeric = {name: values for name, values in columns.items() if values.dtype.kind in "iuf"}
    for name, numbers in group_numbers(numeric).items():
        add_attribute(contents, name, placed, numbers)
    for name, values in columns.items():
        if values.dtype.kind == "b":
            add_set(contents, name, placed, np.flatnonzero(values))
        elif values.dtype.kind in "US":
            for word in np.unique(values[values.astype(str) != ""]):
                add_set(contents, str(word.astype(str)), placed, np.flatnonzero(values == word))
    return contents


def in_space(points: Array) -> Array:
    """With three columns, in double precision."""
    points = np.asarray(points, np.float64)
    if points.ndim != 2 or points.shape[1] > 3:
        raise damaged(f"its points have the shape {points.shape}")
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def check_nodes(blocks: list[Block], count: int) -> None:
    if any(((block.nodes < 0) | (block.nodes >= count)).any() for block in blocks):
        raise damaged(f"an element uses a node that is not among the {count} points")


def _are_labels(values: np.ndarray) -> bool:
    return len(values) > _FEW and values.dtype.kind != "O" and len(np.unique(values)) == len(values)
