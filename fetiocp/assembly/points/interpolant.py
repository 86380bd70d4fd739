"""The interpolant of an expression in the controls, with its first and second derivatives.

Boundary and initial values are such interpolants. Their dofs are `Q f`, where f is the expression
at some spots, pulled back to the reference cell, and Q has the element's interpolation weights.
"""

from collections.abc import Iterator, Mapping

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr

from fetiocp.assembly.continuity import Part
from fetiocp.assembly.data import storage, terminals
from fetiocp.assembly.derivatives import Derivative, compile_together
from fetiocp.assembly.fields import Stack, ghost_scatter
from fetiocp.assembly.finite import finite
from fetiocp.assembly.integrals import is_polynomial
from fetiocp.assembly.kernels import Watch
from fetiocp.assembly.points.bases import dofs_in, orientations
from fetiocp.assembly.points.evaluation import PointData, Probe, Program, flattened
from fetiocp.errors import InputError
from fetiocp.linalg.exchange import Scatter
from fetiocp.meshes.locating import Spots, best_of, priorities_of
from fetiocp.parallel import Array, Indices, Mask


class Interpolant:
    """Of an `expression` in the space of one variable, on the owned dofs `wanted`. Collective.

    Vectors are those of the `states`. Each dof takes its value from one cell, which does not depend
    on the ranks. With `to_leaders`, a dof that is tied to another hands its value to that one.

    Attributes:
        dofs: Marks the entries that it sets.
        controls: Those of the given ones that the expression holds, by their numbers.
        curvature: The second derivatives in those, of the dofs' sum with the weights of `weigh`.
        affine: Whether it is so in the controls.
    """

    def __init__(
        self,
        states: Stack,
        part: Part,
        expression: Expr,
        wanted: Mask,
        controls: Mapping[int, Stack],
        to_leaders: bool = False,
    ) -> None:
        V, self._comm, mesh = part.space(states), states.comm, states.mesh
        if V.element.needs_dof_transformations:
            mesh.topology.create_entity_permutations()
        cells, local, numbers = _sources(states, part, wanted)
        self._Q, spots = _weights(V, cells, local)
        self._probe, f = Probe(spots), _pulled_back(V, expression)
        numbers = states.ties.leaders(numbers) if states.ties and to_leaders else numbers
        self._to_owners = Scatter.to_numbers(self._comm, states.bounds, numbers)
        self.dofs = self._to_owners.collect(np.ones(len(numbers))) > 0

        held = set(extract_coefficients(f))
        self.controls = {i: stack for i, stack in controls.items() if stack.twins[0] in held}
        self._values, self._load = Program(f), PointData(spots, f.ufl_shape)
        self._slopes = {i: _Slope(self._probe, f, stack) for i, stack in self.controls.items()}
        summed = Derivative.of(self._probe.sum_of(ufl.dot(self._load, f)))
        first = {i: summed.along(stack) for i, stack in self.controls.items()}
        second = {(i, j): first[i].along(controls[j]) for i in first for j in first if j <= i}
        self.curvature = {key: block for key, block in second.items() if block}
        compile_together(mesh, list(self.curvature.values()))
        twins = [stack.twins[0] for stack in self.controls.values()]
        self.affine = is_polynomial(summed.forms[()], first.values(), twins)

    def values(self) -> Array:
        """For the controls and the data as they stand."""
        f = self._values.values(self._probe.batches)
        return finite(self._comm, self._to_owners.collect(self._Q @ f.ravel()))

    def slope(self, i: int) -> sp.csr_array:
        """The derivative of f in control i. It is the same object until it changes."""
        return self._slopes[i].matrix()

    def tangent(self, i: int, change: Array) -> Array:
        """The change of the values for one of control i's owned dofs. It also takes columns."""
        if change.ndim == 2:
            return np.stack([self.tangent(i, column) for column in change.T], axis=1)
        local = self.slope(i) @ self._slopes[i].scatter.spread(change)
        return self._to_owners.collect(self._Q @ local)

    def transposed(self, i: int, load: Array) -> Array:
        """The transpose of `tangent`."""
        if load.ndim == 2:
            return np.stack([self.transposed(i, column) for column in load.T], axis=1)
        local = self._Q.T @ self._to_owners.spread(load)
        return self._slopes[i].scatter.collect(self.slope(i).T @ local)

    def weigh(self, load: Array) -> None:
        self._load.value.flat = self._Q.T @ self._to_owners.spread(load)


class _Slope:
    """The derivative of f in one control, with a column for each owned dof and each ghost."""

    def __init__(self, probe: Probe, f: Expr, control: Stack) -> None:
        (twin,), self._probe, self._comm = control.twins, probe, control.comm
        self._V, self._width = twin.function_space, len(f)
        slope = expand_derivatives(ufl.derivative(f, twin, ufl.TestFunction(self._V)))
        self._program = Program(slope)
        self.scatter = ghost_scatter(control.comm, twin.x.index_map, twin.x.block_size)
        self._watch = Watch(control.mesh, arrays=list(map(storage, terminals(slope))))
        self._matrix: sp.csr_array | None = None

    def matrix(self) -> sp.csr_array:
        if self._watch.changed() or self._matrix is None:
            self._matrix, dofs = None, self._probe.dofs(self._V)
            values = np.empty((len(dofs), self._width, dofs.shape[1]))
            for batch in self._probe.batches:
                values[batch.rows] = self._program(batch)[:, :, 0].swapaxes(1, 2)
            columns = np.repeat(dofs, self._width, axis=0).ravel()
            parts = (
                finite(self._comm, values.ravel()),
                columns,
                np.arange(0, values.size + 1, dofs.shape[1]),
            )
            self._matrix = sp.csr_array(parts, (len(dofs) * self._width, self.scatter.copies))
        return self._matrix


def variables_in(states: Stack, part: Part, expression: Expr) -> Iterator[tuple[Part, Expr]]:
    """The parts of a space that are not mixed, each with its share of an expression."""
    V = part.space(states)
    if not V.ufl_element().is_mixed:
        yield part, expression
        return
    entries = iter(expression)

    def taken(shape: tuple[int, ...]) -> Expr:
        return (
            ufl.as_tensor([taken(shape[1:]) for _ in range(shape[0])]) if shape else next(entries)
        )

    for k in range(V.num_sub_spaces):
        share = taken(tuple(V.sub(k).value_shape))
        yield from variables_in(states, Part(part.state, (*part.path, k)), share)


def _sources(states: Stack, part: Part, wanted: Mask) -> tuple[Indices, Indices, Indices]:
    """For each dof that this rank evaluates: a cell, the place there, and the global number."""
    field, mesh, comm = states.fields[part.state], states.mesh, states.comm
    if field.on_facets:
        raise InputError(
            "A state on a submesh of facets cannot take its initial or boundary values from a "
            "control. Impose them weakly in F."
        )
    x = field.function.x
    scatter = ghost_scatter(comm, x.index_map, x.block_size)
    cells = np.flatnonzero(
        field.lifted.cells[: mesh.topology.index_map(mesh.topology.dim).size_local]
    )
    dofs = dofs_in(part.space(states), cells)
    row, place = np.nonzero(scatter.spread(wanted[states.parts[part.state]])[dofs])
    chosen = one_for_each(scatter, dofs[row, place], priorities_of(mesh, cells[row]))
    row, place = row[chosen], place[chosen]
    return cells[row], place, states.numbers[part.state][dofs[row, place]]


def one_for_each(scatter: Scatter, dofs: Indices, priorities: Array) -> Indices:
    """Among all ranks' entries with the same dof, the highest. It gives this rank's positions."""
    best = best_of(dofs, np.zeros(len(dofs)), priorities)
    dofs, winning = dofs[best], np.ones(len(best), bool)
    for score in (priorities[best], np.full(len(best), float(scatter.comm.rank))):
        local = np.full(scatter.copies, -np.inf)
        local[dofs[winning]] = score[winning]
        winning &= score == scatter.share(local, MPI.MAX, -np.inf)[dofs]
    return best[winning]


def _weights(V: fem.FunctionSpace, cells: Indices, places: Indices) -> tuple[sp.csr_array, Spots]:
    """Q, with a column for each component at each of the spots."""
    core, mesh = V.element.basix_element, V.mesh
    count, blocks = len(core.points), V.element.space_dimension // core.dim
    each = core.interpolation_matrix[places // blocks]
    for chosen, turn in orientations(core, mesh, cells):
        each[chosen] = np.linalg.solve(turn.T, core.interpolation_matrix)[places[chosen] // blocks]
    rows = sp.coo_array(each * (abs(each) > 1e-13))
    width = core.value_size * blocks
    components, points = np.divmod(rows.col, count)
    components = components + places[rows.row] % blocks
    keys, spots = np.unique(cells[rows.row].astype(np.int64) * count + points, return_inverse=True)
    Q = sp.csr_array(
        (rows.data, (rows.row, spots * width + components)), (len(cells), len(keys) * width)
    )
    return Q, Spots(mesh, keys // count, core.points[keys % count])


def _pulled_back(V: fem.FunctionSpace, expression: Expr) -> Expr:
    """The vector of what the element's dofs are weighted sums of."""
    kind, mesh = V.element.basix_element.map_type, V.mesh
    if kind == basix.MapType.covariantPiola:
        return ufl.Jacobian(mesh).T * expression
    if kind == basix.MapType.contravariantPiola:
        return ufl.JacobianDeterminant(mesh) * ufl.JacobianInverse(mesh) * expression
    if kind != basix.MapType.identity or isinstance(
        V.ufl_element().pullback, ufl.SymmetricPullback
    ):
        raise InputError(
            f"A state with the element {V.ufl_element()} cannot take its initial or boundary "
            "values from a control. Impose them weakly in F."
        )
    return flattened(expression)
