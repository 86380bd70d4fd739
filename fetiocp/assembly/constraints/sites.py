"""The points at which a pointwise limit holds."""

from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr

from fetiocp.assembly.fields import Stack, ghost_scatter
from fetiocp.assembly.handout import everywhere
from fetiocp.assembly.integrals import prepared
from fetiocp.assembly.points.interpolant import one_for_each
from fetiocp.assembly.support import entities_of
from fetiocp.meshes.locating import ReferenceCell, Region, Spots, priorities_of
from fetiocp.meshes.placement import local_count
from fetiocp.meshes.regions import facets_at, owned_sides
from fetiocp.parallel import Indices


class Sites(NamedTuple):
    """This rank's points, each with a local dof of the scalar `space` that shows it."""

    spots: Spots
    space: fem.FunctionSpace
    dofs: Indices
    at_nodes: bool


def sites_of(what: Expr, states: Stack, region: Region) -> Sites:
    """The nodes of a state or of its component, and else the midpoints of the cells or facets.

    `what` is in the user's `Function`s. Collective.
    """
    mesh, element = region.mesh, _nodal_element(what, states)
    cell, cells, places = ReferenceCell(mesh), region.own_cells(), None
    if region.facets is not None:
        cells, places = owned_sides(mesh, np.flatnonzero(region.facets), region.cells).T
    if element is None:
        space = fem.functionspace(mesh, ("DG", 0))
        middles = np.tile(cell.middle, (len(cells), 1)) if places is None else cell.middles[places]
        spots = Spots(mesh, cells, middles, places)
        return Sites(spots, space, space.dofmap.list[cells, 0], at_nodes=False)
    space, nodes = fem.functionspace(mesh, element), element.basix_element.points
    wanted = np.ones((len(cells), len(nodes)), bool)
    if places is not None:
        wanted = (abs(cell.heights(nodes)) < 1e-6).T[places]
    row, node = np.nonzero(wanted)
    dofs = space.dofmap.list[cells[row], node]
    scatter = ghost_scatter(mesh.comm, space.dofmap.index_map)
    chosen = one_for_each(scatter, dofs, priorities_of(mesh, cells[row]))
    spots = Spots(mesh, cells[row], nodes[node], None if places is None else places[row])
    return Sites(spots[chosen], space, dofs[chosen], at_nodes=True)


def narrowed(region: Region, measured: ufl.Form) -> Region | None:
    """The part of a region that a lifted form's measures cover. None if they are of two kinds."""
    mesh, (form,) = region.mesh, prepared(region.mesh, measured)
    kinds = {integral.integral_type() for integral in form.integrals()}
    if kinds != {"cell"} and not kinds <= {"exterior_facet", "interior_facet"}:
        return None
    dim = mesh.topology.dim - (kinds != {"cell"})
    marks = np.zeros(local_count(mesh, dim))
    for kind in kinds:
        rows = entities_of(list(form.integrals_by_type(kind)))
        rows = everywhere(mesh, kind) if rows is None else rows
        marks[rows.ravel() if kind == "cell" else facets_at(mesh, rows.reshape(-1, 2))] = 1
    covered = ghost_scatter(mesh.comm, mesh.topology.index_map(dim)).share(marks) > 0
    if kinds == {"cell"}:
        return region._replace(cells=region.cells & covered)
    return region._replace(facets=covered if region.facets is None else covered & region.facets)


def _nodal_element(what: Expr, states: Stack) -> ufl.AbstractFiniteElement | None:
    """If `what` is a component of a state that has nodes, its element on the problem's mesh."""
    state, index = what.ufl_operands if isinstance(what, classes.Indexed) else (what, ())
    field = next((field for field in states.fields if field.function is state), None)
    if field is None:
        return None
    element = state.ufl_element()
    component = int(np.ravel_multi_index([*map(int, index)], state.ufl_shape)) if index else 0
    while element.is_mixed:
        for element in element.sub_elements:  # noqa: B020
            if component < element.reference_value_size:
                break
            component -= element.reference_value_size
    element = (element.sub_elements or [element])[0]
    if element.is_real or element.element_family != basix.ElementFamily.P:
        return None
    on_nodes = element.degree > 0 and element.basix_element.interpolation_is_identity
    if not on_nodes or (field.on_facets and element.discontinuous):
        return None
    options = {"lagrange_variant": element.lagrange_variant, "discontinuous": element.discontinuous}
    return basix.ufl.element("P", states.mesh.basix_cell(), element.degree, **options)
