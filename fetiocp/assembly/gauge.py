"""Parts of the states that are fixed only up to a constant, as the pressure in a closed cavity.

Such a constant is a null vector of the state operator and of its transpose. If neither the cost
nor the controls see it, one dof is held while solving, and the part gets zero mean afterwards.
"""

import warnings
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from scipy.sparse.csgraph import connected_components

from fetiocp.assembly.continuity import Part
from fetiocp.assembly.derivatives import Derivative, Index, compile_together
from fetiocp.assembly.fields import Stack
from fetiocp.assembly.integrals import prepared
from fetiocp.assembly.lagrangian import Lagrangian
from fetiocp.errors import InputError
from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Masks
from fetiocp.linalg.sparse import magnitudes_times
from fetiocp.meshes.regions import Regions
from fetiocp.parallel import Array, Indices, Mask, anywhere, largest, offsets

_NONE = np.iinfo(np.int64).max
_NOTED, _REFUSED = 1e-7, 0.05  # net flow into a cavity, relative to the gross flow


@dataclass(frozen=True, eq=False)
class Level:
    """The constant of one part in one connected region. All methods are collective.

    Attributes:
        name: What messages call the part.
        constant: The owned dofs of the function that is one there.
        weights: The integrals of the basis functions there, over that of the constant.
        pin: Marks the one dof that is held.
        flows: The size of each dof's term in the sum of the part's equations.
    """

    comm: MPI.Comm
    name: str
    constant: Array
    weights: Array
    pin: Mask
    flows: Array

    def centred(self, values: Array) -> Array:
        """A state or an adjoint with zero mean."""
        return values - self.constant * self.comm.allreduce(self.weights @ values)

    def balanced(self, residual: Array) -> Array:
        """The state equation's residual, with any net flow spread evenly as a source."""
        return residual - self.weights * self.comm.allreduce(self.constant @ residual)

    def sees(self, derivative: Array) -> bool:
        """Whether a functional with this derivative changes with the constant."""
        net, gross = self._sums(derivative)
        return net > 1e-9 * gross

    def check_flow(self, residual: Array, state: Array) -> None:
        """Check the equation for a solution, given its residual for the boundary values alone."""
        net, gross = self._sums(residual)
        gross += 1e-4 * self.comm.allreduce(self.flows @ abs(state))
        where = f"The equation of {self.name} (a pressure, in a closed cavity)"
        if net > _REFUSED * gross:
            raise InputError(
                f"{where} has no solution: its boundary values and sources have a net flow of "
                f"{net:.3g}. Balance inflow and outflow, or leave an outlet without a condition."
            )
        if net > _NOTED * gross:
            warnings.warn(
                f"{where} has boundary values and sources that do not quite balance. The net flow "
                "is spread evenly as a source.",
                stacklevel=2,
            )

    def _sums(self, dual: Array) -> tuple[float, float]:
        terms = np.where(self.constant != 0, self.constant * dual, 0.0)
        return abs(self.comm.allreduce(terms.sum())), self.comm.allreduce(abs(terms).sum())


@dataclass(frozen=True, eq=False)
class Floating:
    """Scalar `parts` that are tied together, and the function that is one in all of them."""

    parts: list[Part]
    constant: Array


def floating_parts(lagrangian: Lagrangian, free: Mask) -> list[Floating]:
    """Those that conditions do not wholly fix, and that another part's equation may hold."""
    states, found = lagrangian.fields[STATE], []
    coupled = {
        k for pair in lagrangian.hessian[ADJOINT, STATE].forms if len(set(pair)) > 1 for k in pair
    }
    teams = []
    for k, field in enumerate(states.fields):
        V = field.function.function_space
        if V.ufl_element().is_mixed:
            teams += [[Part(k, (n,))] for n in range(V.num_sub_spaces) if _has_level(V.sub(n))]
        elif k in coupled and _has_level(V) and not field.on_facets:
            teams.append([Part(k)])
    for link in lagrangian.links:
        for path in {(), *(part.path for team in teams for part in team)}:
            ends = {Part(part.state, part.path + path) for part in link}
            joined = [part for team in teams if ends & set(team) for part in team]
            teams = [team for team in teams if not ends & set(team)] + [joined] * bool(joined)
    for team in sorted(map(sorted, teams)):
        ones = states.like("one")
        for part in team:
            function = ones.functions[part.state]
            function = function.sub(*part.path) if part.path else function
            function.interpolate(lambda x: np.ones(x.shape[1]))
        values = np.where(abs(ones.values()) > 1e-12, ones.values(), 0.0)
        if anywhere(states.comm, values * free):
            found.append(Floating(team, values))
    return found


def _has_level(V: fem.FunctionSpace) -> bool:
    element = V.ufl_element()
    return not (V.value_shape or element.has_custom_quadrature or element.is_real)


def _volumes(states: Stack, parts: list[Part]) -> Array:
    """The integral of each basis function of these parts."""
    forms: dict[Index, ufl.Form] = {}
    count = states.mesh.topology.index_map(states.mesh.topology.dim).size_local
    for part in parts:
        field, regions = states.fields[part.state], Regions()
        test = ufl.split(field.argument(0))[part.path[0]] if part.path else field.argument(0)
        cells = regions.enter(np.flatnonzero(field.lifted.cells[:count]))
        (forms[part.state,],) = prepared(states.mesh, test * ufl.dx(cells, subdomain_data=regions))
    volumes = Derivative((states,), forms)
    compile_together(states.mesh, [volumes])
    return volumes.vector()


def levels_of(states: Stack, floating: Floating, matrix: BlockMatrix, free: Mask) -> list[Level]:
    """The regions in which the state operator and its transpose do not see a part's constant."""
    constant, (state, path) = floating.constant, floating.parts[0]
    name = "the state" if len(states.fields) == 1 else f"state[{state}]"
    name = f"part {path[0]} of {name}" if path else name
    comm, scatter, inside = matrix.comm, matrix.scatters[STATE], constant != 0
    open_dofs = inside & ~free
    for row, column in ((ADJOINT, STATE), (STATE, ADJOINT)):
        for rows in (inside, ~inside):
            open_dofs |= _felt(matrix, row, column, constant, rows & free)
    numbers = offsets(comm, len(free))[comm.rank] + np.arange(len(free))
    marks = np.where(open_dofs, -1, np.where(inside, numbers, _NONE))
    regions = _least_in_region(matrix, marks, inside, free)
    closed = np.unique(np.concatenate(comm.allgather(np.unique(regions[inside & (regions >= 0)]))))
    if not len(closed):
        return []
    integrals, levels = _volumes(states, floating.parts), []
    for first in closed:
        one, weights = constant * (regions == first), integrals * (regions == first)
        flows = scatter.collect(abs(matrix.blocks[ADJOINT, STATE]).T @ scatter.spread(abs(one)))
        weights /= comm.allreduce(weights @ one)
        levels.append(Level(comm, name, one, weights, numbers == first, flows))
    return levels


def is_free(level: Level, matrix: BlockMatrix, free: Masks, slopes: list[Array]) -> bool:
    """Whether a level may be held. `slopes` are the derivatives of the costs in the state.

    Where the cost fixes it and the controls balance its equation, the optimality system is regular.
    """
    controls = [i for i in free if i not in (STATE, ADJOINT)]

    def felt_by_controls(column: int) -> bool:
        rows = [_felt(matrix, i, column, level.constant, free[i]).any() for i in controls]
        return anywhere(level.comm, rows)

    costly = any(map(level.sees, slopes)) or felt_by_controls(STATE)
    steered = felt_by_controls(ADJOINT)
    part = f"{level.name} (a pressure, in a closed cavity)"
    if costly and not steered:
        raise InputError(
            f"The state equation is singular: it fixes {part} only up to a constant, and the cost "
            "depends on that constant. Fix the part at one point, or put only its gradient in the "
            "cost."
        )
    if steered and not costly:
        raise InputError(
            f"The state equation is singular: it fixes {part} only up to a constant, and has no "
            "solution where the control brings a net flow. Leave an outlet without a condition, "
            "or control only a tangential component."
        )
    return not costly


def _felt(matrix: BlockMatrix, row: int, column: int, constant: Array, rows: Mask) -> Mask:
    """Those of `rows` in which a block's product with the constant is more than round-off."""
    if (block := matrix.local(row, column)) is None:
        return np.zeros(len(rows), bool)
    collect, copies = matrix.scatters[row].collect, matrix.scatters[column].spread(constant)
    product, size = collect(block @ copies), collect(magnitudes_times(block, abs(copies)))
    return rows & (abs(product) > 1e-9 * size + 1e-11 * largest(matrix.comm, size[rows]))


def _least_in_region(matrix: BlockMatrix, marks: Indices, inside: Mask, free: Mask) -> Indices:
    """The least mark among the dofs that the equations of the dofs `inside` link together."""
    scatter, A = matrix.scatters[STATE], matrix.blocks[ADJOINT, STATE]
    # An entry links two dofs if one is inside (2), and the other is inside or free (1).
    kinds = scatter.spread(np.where(inside, 2, free).astype(np.int8))
    is_link = (np.repeat(kinds, np.diff(A.indptr)) * kinds[A.indices] >= 2) & (A.data != 0)
    links = sp.csr_array((is_link, A.indices.copy(), A.indptr.copy()), A.shape)
    links.eliminate_zeros()
    count, label = connected_components(links, directed=False)
    while True:
        least = np.full(count, _NONE)
        np.minimum.at(least, label, scatter.spread(marks))
        marks, before = scatter.collect(least[label], MPI.MIN, _NONE), marks
        if not anywhere(matrix.comm, marks != before):
            return marks
