"""An expression that is limited at each of many points."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fetiocp.assembly.constraints.sites import Sites
from fetiocp.assembly.constraints.slopes import PointSlopes
from fetiocp.assembly.derivatives import Derivative
from fetiocp.assembly.fields import Stack, ghost_scatter, global_numbers
from fetiocp.assembly.integrals import is_polynomial
from fetiocp.assembly.kernels import Watch, assign, owned
from fetiocp.assembly.layout import Layout
from fetiocp.assembly.points.evaluation import PointData, Probe, Program
from fetiocp.linalg.blocks import Masks
from fetiocp.linalg.exchange import unrolled
from fetiocp.parallel import Array, Mask

_ROUND_OFF = 1e-13  # of a basis function at another one's node


class Pointwise:
    """A value for each of this rank's `sites`. It has the methods of an `Integral`."""

    share = 1.0

    def __init__(self, expression: Expr, sites: Sites) -> None:
        self._expression, self._sites, self.probe = expression, sites, Probe(sites.spots)
        self._program, self.size = Program(expression), len(sites.spots)
        self.forms: list[ufl.Form] = []
        self.multiplier = PointData(sites.spots, ())
        self._known: WeakKeyDictionary[Layout, tuple[Watch, PointSlopes]] = WeakKeyDictionary()
        self._to_sites = ghost_scatter(sites.space.mesh.comm, sites.space.dofmap.index_map)

    def bind(self, fields: dict[int, Stack]) -> ufl.Form:
        summed, self._fields = self.probe.sum_of(self._expression), fields
        first = {i: Derivative.of(summed).along(stack) for i, stack in fields.items()}
        self._first = {i: each for i, each in first.items() if each}
        self._programs = {
            i: {k: Program(form.integrals()[0].integrand()) for (k,), form in each.forms.items()}
            for i, each in self._first.items()
        }
        twins = [twin for stack in fields.values() for twin in stack.twins]
        self.affine = is_polynomial(summed, first.values(), twins)
        # Where there is slack, the derivatives need not be finite, as those of a norm at zero.
        term = self.multiplier * self._expression
        return self.probe.sum_of(ufl.conditional(ufl.ne(self.multiplier, 0), term, 0))

    def values(self) -> Array:
        return self._program.values(self.probe.batches)

    def slopes(self, layout: Layout) -> PointSlopes:
        known = self._known.get(layout)
        watch = known[0] if known else Watch(self.probe.spots.mesh, *self._first.values())
        if watch.changed() or known is None:
            known = self._known[layout] = watch, self._assembled(layout, by_cells=False)
        return known[1]

    def depends_on(self, dofs: Masks) -> Mask:
        """The points whose values can change with these owned dofs."""
        slopes = self._assembled(Layout(), by_cells=not self._sites.at_nodes)
        unsigned = replace(slopes, matrices={i: abs(G) for i, G in slopes.matrices.items()})
        return unsigned.tangent({i: mask.astype(float) for i, mask in dofs.items()}) > 0

    def positions(self) -> Array:
        return Program(ufl.SpatialCoordinate(self.probe.spots.mesh)).values(self.probe.batches)

    def function(self, values: Array) -> fem.Function:
        function = fem.Function(self._sites.space)
        local = np.bincount(self._sites.dofs, values, self._to_sites.copies).astype(float)
        assign(function, self._to_sites.collect(local))
        return function

    def of_function(self, function: fem.Function) -> Array:
        """The reverse. Points in one cell share its value."""
        counts = self.function(np.ones(self.size)).x.array[self._sites.dofs]
        return self._to_sites.spread(owned(function))[self._sites.dofs] / counts

    @property
    def space(self) -> fem.FunctionSpace:
        return self._sites.space

    def _assembled(self, layout: Layout, by_cells: bool) -> PointSlopes:
        """If `by_cells`, the entries are one for all dofs of a point's cell."""
        post, matrices = layout.post(self.probe.spots.cells), {}
        count = len(post.send(self.probe.spots.cells))
        for i, programs in self._programs.items():
            stack, copies = self._fields[i], layout.copies(self._fields[i])
            parts = [sp.csr_array((count, width)) for width in copies.sizes]
            for k, program in programs.items():
                dofmap, dofs = (V := layout.space(stack.fields[k])).dofmap, self.probe.dofs(V)
                values = np.ones(dofs.shape) if by_cells else self._tabled(program, dofs.shape)
                numbers = unrolled(global_numbers(dofmap.index_map), dofmap.bs)[dofs]
                columns = post.send(numbers) - dofmap.index_map.local_range[0] * dofmap.bs
                starts = np.arange(0, columns.size + 1, dofs.shape[1], dtype=np.int32)
                entries = post.send(values).ravel(), columns.ravel().astype(np.int32), starts
                parts[k] = sp.csr_array(entries, parts[k].shape)
                parts[k].eliminate_zeros()
            matrix = parts[0] if len(parts) == 1 else sp.hstack(parts, format="csr")
            matrices[i] = matrix if copies.embedding is None else matrix @ copies.embedding
        scatters = {i: layout.copies(stack).scatter for i, stack in self._fields.items()}
        return PointSlopes(matrices, scatters, post)

    def _tabled(self, program: Program, shape: tuple[int, ...]) -> Array:
        values = np.empty(shape)
        for batch in self.probe.batches:
            values[batch.rows] = program(batch)[:, :, 0]
        values[~np.isfinite(values)] = 0.0
        return values * (abs(values) > _ROUND_OFF * self._sites.at_nodes)
