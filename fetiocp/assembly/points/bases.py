"""The basis functions of a space on the reference cell, each at a point in a cell of its own."""

import itertools
from collections.abc import Iterator

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import AbstractFiniteElement

from fetiocp.errors import InputError
from fetiocp.linalg.exchange import unrolled
from fetiocp.meshes.locating import Spots
from fetiocp.parallel import Array, Indices, Mask


def dofs_in(V: fem.FunctionSpace, cells: Indices) -> Indices:
    """A row of local dofs for each cell."""
    nodes, width = V.dofmap.list[cells], V.dofmap.bs
    return unrolled(nodes.ravel(), width).reshape(len(cells), nodes.shape[1] * width)


def basis_of(element: AbstractFiniteElement, spots: Spots, order: int) -> Array:
    """Points x dofs x reference value shape, and an axis for each derivative."""
    table, dim = np.ascontiguousarray(_flat(element, spots, order)), spots.reference.shape[1]
    return table.reshape(*table.shape[:2], *element.reference_value_shape, *[dim] * order)


def orientations(core: FiniteElement, mesh: Mesh, cells: Indices) -> Iterator[tuple[Mask, Array]]:
    """For an element with oriented dofs: each class of the cells, and what turns its basis."""
    if core.dof_transformations_are_permutations or not len(cells):
        return
    kinds = mesh.topology.get_cell_permutation_info()[cells]
    for kind in np.unique(kinds):
        turn = np.eye(core.dim, dtype=core.dtype)
        core.T_apply(turn.reshape(-1), core.dim, int(kind))
        yield kinds == kind, turn


def _flat(element: AbstractFiniteElement, spots: Spots, order: int) -> Array:
    """Points x dofs x components x derivatives."""
    X = spots.reference
    size, count = element.reference_value_size, X.shape[1] ** order
    if element.has_custom_quadrature:
        raise InputError(
            "A Function in a quadrature space has no values between its points. Interpolate or "
            "project it to a DG space."
        )
    if element.is_real:
        return np.broadcast_to(np.eye(size)[:, :, None] * (not order), (len(X), size, size, count))
    if not element.sub_elements:
        core, axes = element.basix_element, range(X.shape[1])
        rows = [basix.index(*map(way.count, axes)) for way in itertools.product(axes, repeat=order)]
        table = np.moveaxis(core.tabulate(order, np.ascontiguousarray(X, core.dtype))[rows], 0, -1)
        for chosen, turn in orientations(core, spots.mesh, spots.cells):
            table[chosen] = np.einsum("mn,pn...->pm...", turn, table[chosen])
        return table
    table = np.zeros((len(X), element.dim, size, count))
    if not element.is_mixed:
        scalar, width = _flat(element.sub_elements[0], spots, order)[:, :, 0], element.block_size
        for k in range(width):
            table[:, k::width, k] = scalar
        return table
    dof = component = 0
    for part in (_flat(each, spots, order) for each in element.sub_elements):
        table[:, dof : dof + part.shape[1], component : component + part.shape[2]] = part
        dof, component = dof + part.shape[1], component + part.shape[2]
    return table
