"""L2 integrals of jumps over the interface facets."""

from typing import Any

import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh

from fetiocp.decomposition.pieces import Sides
from fetiocp.decomposition.torn import TornLayout
from fetiocp.errors import InputError
from fetiocp.linalg.blocks import reciprocal
from fetiocp.linalg.cg import Until, chebyshev, conjugate_gradients
from fetiocp.linalg.exchange import Scatter, unrolled
from fetiocp.parallel import Array, Indices, Mask, induced_norm, offsets, together
from fetiocp.problems.kernels import release_forms
from fetiocp.problems.layout import assemble_matrix


class Jumps:
    """Maps torn fields of V to `space`, which is V's element on each interface facet by itself.

    A jump is the value in the lower-numbered subdomain less that in the higher one. `free` marks
    the torn dofs that are unknowns. All methods are collective.
    """

    def __init__(
        self, layout: TornLayout, labels: Indices, V: fem.FunctionSpace, free: Mask
    ) -> None:
        mesh, dim, width = V.mesh, V.mesh.topology.dim, V.dofmap.bs
        self.comm, sides, count = mesh.comm, Sides(mesh), layout.pieces.bounds[-1]
        low, high = sides.extremes(labels.astype(np.int64) * count + layout.pieces.of_cell)
        facets = np.flatnonzero((low < high)[: mesh.topology.index_map(dim - 1).size_local])
        interface, facet_map, _, _ = create_submesh(mesh, dim - 1, facets.astype(np.int32))
        facets = facet_map.sub_topology_to_topology(np.arange(len(facets), dtype=np.int32), False)
        self.space = fem.functionspace(interface, _facet_element(V, interface))

        here, cell_nodes = self.space.dofmap.list, V.dofmap.list[sides.first[facets]]
        nodes = np.zeros(here.size, np.int64)
        points = (
            self.space.tabulate_dof_coordinates()[here]
            if dim > 1
            else interface.geometry.x[interface.geometry.dofmaps[0]]
        )
        offset = points[:, :, None] - V.tabulate_dof_coordinates()[cell_nodes][:, None]
        nodes[here] = np.take_along_axis(cell_nodes, (offset**2).sum(axis=3).argmin(axis=2), 1)
        bounds, self._sides = offsets(self.comm, len(free)), []
        for side in (low, high):
            pieces = np.zeros(here.size, np.int64)
            pieces[here] = side[facets, None] % count
            numbers = unrolled(layout.find(V, pieces, nodes), width)
            self._sides.append(Scatter.to_numbers(self.comm, bounds, numbers))
        self._mass = sp.eye_array(here.size * width, format="csr")
        if dim > 1:
            product = ufl.inner(ufl.TrialFunction(self.space), ufl.TestFunction(self.space))
            self._mass = assemble_matrix(fem.form(product * ufl.dx))
            release_forms()

        torn = layout.nodes(V)
        self._shared = np.flatnonzero(np.repeat(torn.shared, width) & free)
        numbers = unrolled(torn.numbers, width)[self._shared]
        self._copies = Scatter.to_numbers(
            self.comm, offsets(self.comm, torn.scatter.owned * width), numbers
        )
        self._multiplicity = self._copies.share(np.ones(len(numbers)))
        self.dofs = np.isin(np.arange(len(free)), self._shared)
        row_sums = 2 * abs(self._mass).sum(axis=1)
        self._weights = (
            reciprocal(np.add(*(side.collect(row_sums) for side in self._sides))) * self.dofs
        )

    def jump(self, torn: Array) -> Array:
        return self._sides[0].spread(torn) - self._sides[1].spread(torn)

    def mean(self, torn: Array) -> Array:
        return (self._sides[0].spread(torn) + self._sides[1].spread(torn)) / 2

    def load(self, values: Array) -> Array:
        """The integral of a field in `space` times the jump of each torn test function."""
        weighted = self._mass @ values
        return (self._sides[0].collect(weighted) - self._sides[1].collect(weighted)) * self.dofs

    def penalty(self, torn: Array) -> Array:
        """The gradient of half the squared norm of the jump."""
        return self.load(self.jump(torn))

    def norm(self, torn: Array) -> float:
        """The L2 norm of the jump."""
        return self.length(self.jump(torn))

    def length(self, values: Array) -> float:
        return induced_norm(self.comm, values, self._mass @ values)

    def balanced(self, torn: Array) -> Array:
        """The part on the interface whose copies sum to zero."""
        values, part = torn[self._shared], np.zeros(len(torn))
        part[self._shared] = values - self._copies.share(values) / self._multiplicity
        return part

    def rough_inverse(self, load: Array, where: Mask) -> Array:
        """A fixed approximation to the inverse of `penalty` on the dofs `where`."""
        return chebyshev(self.penalty, self._weights * where, load, 0.2, 3)

    def field(self, load: Array, name: str) -> fem.Function:
        """The `Function` of least L2 norm with this load. It is zero where the state is fixed."""
        torn, _ = conjugate_gradients(
            self.comm, self.penalty, self._weights.__mul__, self.balanced(load), Until(1e-11, 200)
        )
        function = fem.Function(self.space, name=name)
        function.x.array[:] = self.jump(torn)
        return function

    def values(self, given: Any) -> Array:
        """A number, a tuple, a function of position or an earlier field, in `space`."""
        function = fem.Function(self.space)
        with together(self.comm):
            try:
                if isinstance(given, fem.Function):
                    here, there = (
                        f.function_space.tabulate_dof_coordinates() for f in (function, given)
                    )
                    if not np.array_equal(here, there):
                        raise ValueError("its facets are others, or in another order")
                    function.x.array[:] = given.x.array
                elif callable(given):
                    function.interpolate(given)
                else:
                    function.x.array.reshape(-1, self.space.dofmap.bs)[:] = given
                if not np.isfinite(function.x.array).all():
                    raise ValueError("it is not finite")
            except (TypeError, ValueError, RuntimeError) as error:
                raise InputError(
                    f"The starting multiplier does not fit the interface ({error}). Give a number, "
                    "a tuple, a function of x, or the multiplier of a solve on the same subdomains."
                ) from None
        return function.x.array


def _facet_element(V: fem.FunctionSpace, interface: Any) -> Any:
    element, cell = V.ufl_element(), interface.basix_cell()
    degree = element.degree if interface.topology.dim else 0
    variant = element.lagrange_variant if degree else basix.LagrangeVariant.unset
    shape = (V.dofmap.bs,) if V.value_shape else ()
    return basix.ufl.element("P", cell, degree, variant, discontinuous=True, shape=shape)
