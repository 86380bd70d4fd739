"""Carries a Function from a mesh to its refinement, through the parent of each cell."""

from collections.abc import Iterator

import basix
import numpy as np
from dolfinx import fem

from fetiocp.errors import InputError
from fetiocp.meshes.distribute import delivered
from fetiocp.meshes.lagrange import basis_at
from fetiocp.meshes.refinement import ORIGIN
from fetiocp.parallel import Indices


def transfer(coarse: fem.Function, fine: fem.Function) -> None:
    """Interpolate `coarse` into `fine`, which lives on `refine()` of its Domain. Collective.

    The spaces are Lagrange, continuous or not, of any degrees and the same shape; mixed spaces
    go block by block. The result is exact where the fine space contains the coarse one.
    """
    if not (isinstance(coarse, fem.Function) and isinstance(fine, fem.Function)):
        raise InputError("transfer(coarse, fine) needs two dolfinx.fem.Function objects.")
    mesh = fine.function_space.mesh
    parent, children = getattr(mesh, ORIGIN, (lambda: None, None))
    if children is None or parent() is not coarse.function_space.mesh:
        raise InputError(
            "transfer(coarse, fine) needs `fine` on the Domain that refine() made from the "
            "Domain of `coarse`. Over several refinements, transfer one step at a time."
        )
    sources, targets = list(_blocks(coarse.function_space)), list(_blocks(fine.function_space))
    shapes = [[(V.value_shape, V.ufl_element().block_size) for V in s] for s in (sources, targets)]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"Cannot transfer from {coarse.ufl_element()} to {fine.ufl_element()}. "
            "Give both spaces the same blocks and shapes."
        )
    coarse.x.scatter_forward()
    members = children.by_pattern()
    for V, W in zip(sources, targets):
        given, wanted = V.ufl_element().basix_element, W.ufl_element().basix_element
        old, new = coarse.x.array[_dofs(V)], _dofs(W)
        values = np.empty((len(children.parents), *new.shape[1:]), dtype=old.dtype)
        for some, points in zip(members, children.in_parent(wanted.points)):
            matrix = wanted.interpolation_matrix @ basis_at(given, points)
            values[some] = np.einsum(
                "ij,cjk->cik", matrix, old[children.parents[some]], optimize=True
            )
        fine.x.array[new] = delivered(mesh, values)
    fine.x.scatter_forward()


def _blocks(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    element = V.ufl_element()
    if element.is_mixed:
        for i in range(V.num_sub_spaces):
            yield from _blocks(V.sub(i))
    elif (
        element.is_quadrature
        or element.is_real
        or element.map_type != basix.MapType.identity
        or element.basix_element.value_size != 1
        or V.element.needs_dof_transformations
    ):
        raise InputError(
            f"transfer takes Lagrange spaces, continuous or not, but got {element}. "
            "Interpolate into a discontinuous Lagrange space, and transfer that."
        )
    else:
        yield V


def _dofs(V: fem.FunctionSpace) -> Indices:
    """Positions in a Function's array, by cell, basis function and component."""
    element, size = V.ufl_element(), V.dofmap.bs
    unrolled = V.dofmap.list[:, :, None] * size + np.arange(size, dtype=np.int32)
    return unrolled.reshape(-1, element.basix_element.dim, element.block_size)
