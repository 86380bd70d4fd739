"""The scalar and vector variables in a stack of fields, as multigrid needs to know them."""

import functools
from collections.abc import Iterator

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import AbstractFiniteElement

from fetiocp.assembly.fields import Stack, ghost_scatter, global_numbers
from fetiocp.linalg.fetidp.globs import rigid_modes
from fetiocp.linalg.halo import Halo
from fetiocp.linalg.multigrid.channels import Variable
from fetiocp.linalg.multigrid.coarsening import Linear
from fetiocp.meshes.lagrange import basis_at, lagrange
from fetiocp.parallel import Array, Indices, offsets


def has_nodal_variables(stack: Stack) -> bool:
    """Whether each variable is a constant, or made of one scalar element for all components."""

    def is_nodal(element: AbstractFiniteElement, mesh: Mesh) -> bool:
        if element.is_mixed:
            return all(is_nodal(part, mesh) for part in element.sub_elements)
        if element.is_real:
            return True
        if element.has_custom_quadrature or mesh.topology.dim == 0:
            return False
        scalar = element.basix_element
        return scalar.value_size == 1 and scalar.dof_transformations_are_permutations

    return all(is_nodal(f.ufl_element(), f.function_space.mesh) for f in stack.functions)


def variables_of(stack: Stack, steers: bool = False) -> list[Variable]:
    return [
        NodalVariable(function, V, part.start, steers)
        for function, part in zip(stack.functions, stack.parts)
        for V in _leaves(function.function_space)
    ]


def _leaves(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if not V.ufl_element().is_mixed:
        yield V
        return
    for k in range(V.num_sub_spaces):
        yield from _leaves(V.sub(k))


class NodalVariable:
    """The part V of a function, whose dofs start at `first` in its stack. Collective.

    Attributes:
        dofs: The owned ones, nodes x components.
        steers: Whether it is a control that sets the state on a boundary.
    """

    def __init__(
        self, function: fem.Function, V: fem.FunctionSpace, first: int, steers: bool
    ) -> None:
        self._function, self._V, self._mesh, self.steers = function, V, V.mesh, steers
        element, x = V.ufl_element(), function.x
        self.is_constant, self._width = element.is_real, element.block_size
        self._leads = np.zeros(len(x.array), bool)  # whether a dof is the first at its node
        self._leads[self._cell_dofs(0)] = True
        self._owned, nodes = x.index_map.size_local * x.block_size, self._cell_nodes()
        dofs = np.empty((np.count_nonzero(self._leads), self._width), np.int32)
        for component, column in enumerate(dofs.T):
            column[nodes] = self._cell_dofs(component)
        self.dofs: Indices = first + dofs[: np.count_nonzero(self._leads[: self._owned])]

    def modes(self) -> Array | Linear:
        if self.is_constant or self._V.dofmap.dof_layout.num_dofs == self._width:
            return np.tile(np.eye(self._width), (len(self.dofs), 1, 1))
        mesh, element, nodes = self._mesh, self._V.ufl_element().basix_element, self._cell_nodes()
        corners = mesh.geometry.dofmaps[0][:, : len(basix.geometry(element.cell_type))]
        if element.degree == 1 and all(element.entity_dofs[0]):
            return self._rigid_modes(nodes, corners, len(self.dofs))

        vertices = mesh.topology.connectivity(mesh.topology.dim, 0).array.reshape(corners.shape)
        index_map, (cell, node) = mesh.topology.index_map(0), self._cells_of_nodes()
        weights = self._linear_weights()[node]
        pattern = (
            global_numbers(index_map)[vertices[cell]].ravel(),
            np.arange(0, weights.size + 1, weights.shape[1]),
        )
        matrix = sp.csr_array((weights.ravel(), *pattern), (len(cell), index_map.size_global))
        matrix.eliminate_zeros()
        return Linear(matrix, self._rigid_modes(vertices, corners, index_map.size_local))

    def points(self) -> Array:
        """Where the owned nodes are, as if the cells were affine. The origin is their middle."""
        cell, node = self._cells_of_nodes()
        geometry, weights = self._mesh.geometry, self._linear_weights()
        corners = geometry.x[geometry.dofmaps[0][cell, : weights.shape[1]]]
        return _centred(self._mesh.comm, np.einsum("nv,nvk->nk", weights[node], corners))

    def integrals(self) -> tuple[Array, Array]:
        """The integral of each owned node's basis function, and that of its square."""
        volumes, halo, mass = _volumes(self._mesh)[:, None], self._halo(), self._reference_mass
        nodes = self._cell_nodes()[: len(volumes)].ravel()
        first, second = (
            halo.add(np.bincount(nodes, (volumes * each).ravel(), halo.copies).astype(float))
            for each in (mass.sum(axis=1), mass.diagonal())
        )
        return first, second

    def mass(self) -> tuple[Halo, sp.csr_array]:
        """The local mass matrix of one component, as if the cells were affine."""
        values = _volumes(self._mesh)[:, None, None] * self._reference_mass
        nodes, halo = self._cell_nodes()[: len(values)], self._halo()
        rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
        entries = values.ravel(), (rows.ravel(), columns.ravel())
        return halo, sp.csr_array(entries, (halo.copies,) * 2)

    @functools.cached_property
    def _reference_mass(self) -> Array:
        element = self._V.ufl_element().basix_element
        degree, kind = 2 * element.embedded_superdegree, element.polyset_type
        points, weights = basix.make_quadrature(element.cell_type, degree, polyset_type=kind)
        basis = basis_at(element, points)
        return basis.T @ (weights[:, None] * basis)

    def _cell_dofs(self, component: int) -> Indices:
        """Cells x nodes."""
        dofmap = self._V.dofmap
        if dofmap.bs == 1:  # as in any part of a mixed space
            return dofmap.list[:, component :: self._width]
        return dofmap.list * dofmap.bs + component

    def _cell_nodes(self) -> Indices:
        return (np.cumsum(self._leads, dtype=np.int32) - 1)[self._cell_dofs(0)]

    def _cells_of_nodes(self) -> tuple[Indices, Indices]:
        """For each owned node, one of its cells and its place there."""
        nodes = self._cell_nodes()
        place = np.empty(nodes.max(initial=0) + 1, np.int64)
        place[nodes.ravel()] = np.arange(nodes.size)
        return np.divmod(place[: len(self.dofs)], nodes.shape[1])

    def _linear_weights(self) -> Array:
        """The dofs (rows) of the linear functions that are one at a corner (columns) of a cell."""
        element = self._V.ufl_element().basix_element
        linear = basis_at(lagrange(element.cell_type.name, 1), element.points)
        return (element.interpolation_matrix @ linear).round(12)

    def _halo(self) -> Halo:
        comm, x, owned = self._mesh.comm, self._function.x, self._owned
        numbers = offsets(comm, len(self.dofs))[comm.rank] + np.cumsum(self._leads[:owned]) - 1
        numbers = ghost_scatter(comm, x.index_map, x.block_size).spread(numbers)
        return Halo(comm, len(self.dofs), numbers[owned:][self._leads[owned:]])

    def _rigid_modes(self, nodes: Indices, corners: Indices, count: int) -> Array:
        """At the first `count` of some nodes, which each cell has at its corners."""
        geometry, width = self._mesh.geometry, self._width
        if width != geometry.dim:
            return np.tile(np.eye(width), (count, 1, 1))
        source = np.empty(nodes.max(initial=0) + 1, np.int32)
        source[nodes] = corners
        return rigid_modes(_centred(self._mesh.comm, geometry.x[source[:count]]), width)


def _centred(comm: MPI.Comm, points: Array) -> Array:
    return points - comm.allreduce(points.sum(axis=0)) / comm.allreduce(len(points))


def _volumes(mesh: Mesh) -> Array:
    """Of the owned cells, relative to the reference cell, as at their middles."""
    count, element = (
        mesh.topology.index_map(mesh.topology.dim).size_local,
        lagrange(mesh.topology.cell_name(), 1),
    )
    slopes = element.tabulate(1, element.points.mean(axis=0)[None])[1:, 0, :, 0]
    tangents = slopes @ mesh.geometry.x[mesh.geometry.dofmaps[0][:count, : element.dim]]
    return np.sqrt(abs(np.linalg.det(tangents @ tangents.transpose(0, 2, 1))))
