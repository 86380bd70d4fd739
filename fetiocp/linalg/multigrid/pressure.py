"""Finds the pressures of a saddle point, and inverts their Schur complements roughly.

Where the velocity's operator is `K = Z + B grad - N laplace`, and G is the pressure's gradient,

    inv(G' inv(K) G)  is about  N inv(Mp) + (Z + B grad) inv(L),    L = G' inv(M) G.

Without B this is the preconditioner of Cahouet and Chabard, and with it that of Kay, Loghin and
Wathen. For an optimality system N, B and Z couple the two channels: Z holds the weights of the
tracking term and of the control.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, Masks, reciprocal
from fetiocp.linalg.cg import chebyshev
from fetiocp.linalg.halo import Halo
from fetiocp.linalg.multigrid.channels import Variable
from fetiocp.linalg.multigrid.coarsening import Part
from fetiocp.linalg.multigrid.cycle import Cycle
from fetiocp.linalg.multigrid.moments import moments_of
from fetiocp.linalg.multigrid.stencil import Layer, Stencil
from fetiocp.linalg.sparse import Sparse, rows_scaled, weighted_product
from fetiocp.parallel import Array, Mask, dot, total

_WEAK = 0.2  # how much of its own diagonal the Schur complement must add to make a pressure
_CENTRING = 1.9  # walls lower the eigenvalues, and this puts them around the velocity's


def pressures_among(
    variables: list[Variable], matrix: BlockMatrix, free: Masks
) -> list["Pressure"]:
    """The scalars whose own diagonal is small beside what eliminating a vector would add to it."""
    equations, scatter = ADJOINT if ADJOINT in free else STATE, matrix.scatters[STATE]
    A, diagonal = matrix.blocks[equations, STATE], abs(matrix.diagonal(equations, STATE))

    def copies(variable: Variable) -> Mask:
        marks = np.zeros(scatter.owned, bool)
        marks[variable.dofs] = True
        return scatter.spread(marks & free[STATE])

    fields, found = [v for v in variables if not v.is_constant], []
    vectors = [v for v in fields if v.dofs.shape[1] in (2, 3)]
    for scalar in (v for v in fields if vectors and v.dofs.shape[1] == 1):
        rows = np.flatnonzero(copies(scalar))
        products = abs(A[rows].multiply(A[:, rows].T))
        inverse = scatter.spread(reciprocal(diagonal))
        added = [total(matrix.comm, products @ (inverse * copies(v))) for v in vectors]
        if max(added) > _WEAK * total(matrix.comm, diagonal[scalar.dofs]):
            found.append(Pressure(scalar, vectors[np.argmax(added)], matrix, free))
    return found


class Pressure:
    """A pressure, with the velocity or displacement that it constrains. Collective."""

    def __init__(
        self, variable: Variable, velocity: Variable, matrix: BlockMatrix, free: Masks
    ) -> None:
        comm, scatter = matrix.comm, matrix.scatters[STATE]
        self.variable = variable
        self._velocity = velocity
        self._comm = comm
        self._free = free[STATE]
        self._fields = [i for i in (STATE, ADJOINT) if i in free]
        self._dofs, self._live = variable.dofs[:, 0], free[STATE][variable.dofs[:, 0]]
        self._state = Halo.of_scatter(scatter)
        self._nodes, self._mass = variable.mass()
        numbers = np.full(scatter.owned, -1)
        numbers[self._dofs] = self._nodes.first + np.arange(self._nodes.owned)
        self._numbers = scatter.spread(numbers)

        integrals, squares = velocity.integrals()
        # With this diagonal for M, L is the Laplacian for smooth pressures.
        squares *= total(comm, integrals**2 / squares) / total(comm, integrals)
        self._integrals = self._on_velocity(integrals * (integrals > 0.1 * squares))
        self._masses, self._points = self._on_velocity(squares), velocity.points()
        self._cycle: Cycle | None = None

    def set_up(self, matrix: BlockMatrix) -> None:
        self._halo, columns = Halo.of_columns(self._comm, len(self._dofs), self._columns(matrix))
        whole = rows_scaled(columns, self._masses > 0)
        G, strength = rows_scaled(whole, self._free), self._strength(whole)
        self._gradient, self._sigma = Sparse(G), self._divergence_factor(matrix, G)
        Z, B, N = self._coefficients(matrix, whole)
        viscosity = N[:, -1, 0]

        # The pressure's own block, as of a solid that is not quite incompressible, joins Mp and L.
        own = columns[self._dofs] / -self._sigma
        stiff = self._scaled_mass(strength**2 * reciprocal(viscosity), matrix, G)
        summed = stiff + self._halo.made_global(own)
        share = stiff.sum(axis=1) * reciprocal(summed.sum(axis=1))
        self._viscous = _MassSolver(self._comm, summed, self._live)
        self._N = N * reciprocal(viscosity)[:, None, None]
        self._Z, self._B = Z * share[:, None, None] ** 2, B / -self._mean(strength)
        if self._cycle is None:
            inertia = abs(np.linalg.det(Z)) ** (1 / len(self._fields)) * np.sign(viscosity)
            self._cycle = self._laplace_cycle(G, self._mean(inertia) * own)

    def eliminate(self, r: Fields, z: Fields) -> Fields:
        """Write the pressures for these residuals into z, and return what is left of them."""
        assert self._cycle is not None
        load = np.stack([r[i][self._dofs] * self._live for i in reversed(self._fields)], axis=1)
        load[:, 0] /= self._sigma
        potential = self._cycle(self._halo.padded(load))
        y = _times(self._N, self._viscous.solve(load)) + _times(self._Z, potential)
        if self._convects:
            y += self._averaged(_times(self._B, self._force(potential)))
        y *= _CENTRING * self._live[:, None]
        z[STATE][self._dofs] = -y[:, -1]
        if ADJOINT in self._fields:
            z[ADJOINT][self._dofs] = -y[:, 0] / self._sigma
        return r | {i: r[i] + force for i, force in zip(self._fields, self._force(y).T)}

    def _columns(self, matrix: BlockMatrix) -> sp.csr_array:
        """The state operator's owned rows, assembled, in the pressure's global columns."""
        copies = np.flatnonzero(self._numbers >= 0)
        local = matrix.blocks[self._fields[-1], STATE][:, copies]
        parts = local.data, self._numbers[copies][local.indices], local.indptr
        return self._state.add_rows(sp.csr_array(parts, (local.shape[0], self._nodes.size)))

    def _strength(self, G: sp.csr_array) -> Array:
        """The factor of `p div(v)` in the momentum equation, at each node."""
        width, points = self._velocity.dofs.shape[1], self.variable.points()
        moment = np.zeros(len(points))
        for k in range(width):
            probes = (self._on_velocity(self._points[:, k] ** n, k) for n in (0, 1))
            one, linear = (self._halo.add(G.T @ probe) for probe in probes)
            moment += linear - points[:, k] * one
        return moment / width * reciprocal(self._nodes.add(self._mass.sum(axis=1)))

    def _divergence_factor(self, matrix: BlockMatrix, G: sp.csr_array) -> float:
        """The constraint's rows as a multiple of G', such as -1 if the user turned their sign."""
        pressure = np.random.default_rng(self._comm.rank).standard_normal(len(self._dofs))
        pressure *= self._live
        force = G @ self._halo.spread(pressure)
        divergence = matrix.row(self._fields[-1], {STATE: force})[self._dofs]
        return dot(self._comm, pressure, divergence) / dot(self._comm, force, force)

    def _coefficients(self, matrix: BlockMatrix, G: sp.csr_array) -> tuple[Array, Array, Array]:
        """Z and N at the pressure's nodes, and B at the velocity's dofs."""
        width = self._velocity.dofs.shape[1]
        patches = rows_scaled(abs(G), self._integrals > 0).T.tocsr()
        sizes = self._halo.spread(self._halo.add(patches @ self._integrals))
        self._patches = Sparse(rows_scaled(patches, reciprocal(sizes)))
        moments = moments_of(matrix, self._fields, self._velocity.dofs, self._points)
        Z, N = (
            np.stack([self._averaged(np.ascontiguousarray(row)) for row in each.swapaxes(0, 1)], 1)
            for each in (moments.zeroth, moments.second)
        )
        if ADJOINT in self._fields:  # a mass matrix has a second moment too, of the other sign
            N[:, 0, 0], N[:, 1, 1] = np.maximum(N[:, 0, 0], 0), np.minimum(N[:, 1, 1], 0)
        skew = (moments.first - moments.first.swapaxes(1, 2)) / 2  # the rest is the boundary's
        B = skew * reciprocal(self._integrals)[:, None, None]
        speed = abs(self._averaged(skew[:, -1, :1].copy())[:, 0])
        diameter = total(self._comm, self._mass.data) ** (1 / width)
        self._convects = self._mean(speed) * diameter > self._mean(abs(N[:, -1, 0]))
        return Z, width * B, N

    def _scaled_mass(self, factors: Array, matrix: BlockMatrix, G: sp.csr_array) -> sp.csr_array:
        """Mp times `factors`, as a global matrix, and less where walls leave few velocities."""
        stiffness = abs(matrix.diagonal(self._fields[-1], STATE))
        grip = self._halo.add(G.power(2).T @ reciprocal(stiffness))
        grip *= reciprocal(abs(factors) * self._nodes.add(self._mass.diagonal()))
        grip = np.where(grip > 0, np.minimum(grip / self._mean(grip), 1.0), 1.0)
        roots = self._nodes.spread(np.sqrt(abs(factors) * grip))
        local = rows_scaled(self._mass, np.sign(self._mean(factors)) * roots) @ sp.diags_array(
            roots
        )
        return self._nodes.add_rows(self._nodes.made_global(local))

    def _laplace_cycle(self, G: sp.csr_array, shift: sp.csr_array) -> Cycle:
        """On `L + shift` in each channel, and a little more, as a closed region's L is singular."""
        count, halo = len(self._fields), self._halo
        L = weighted_product(G, reciprocal(self._masses), G)
        shift.resize(L.shape)
        L = L + shift + sp.diags_array(1e-9 * L.diagonal())
        places = np.where(self._halo.spread(self._live), np.arange(halo.copies), -1)
        places = places.astype(np.int32)
        cycle = Cycle([Part(np.arange(halo.owned)[:, None], self.variable.modes())], self._live)
        layers = [Layer(L, places, places, (k, k)) for k in range(count)]
        cycle.coarsen(Stencil.of(halo, count, layers))
        cycle.factorize()
        return cycle

    def _force(self, pressures: Array) -> Array:
        forces = np.zeros((self._state.owned, pressures.shape[1]))
        return self._gradient.add_product(self._halo.spread(pressures), forces)

    def _averaged(self, moments: Array) -> Array:
        """Around each of the pressure's nodes, the density of these integrals at the velocity's."""
        sums = np.zeros((self._halo.copies, moments.shape[1]))
        return self._halo.add(self._patches.add_product(moments, sums))

    def _mean(self, values: Array) -> float:
        return total(self._comm, values) / self._nodes.size

    def _on_velocity(self, values: Array, component: int | slice = slice(None)) -> Array:
        """A vector of the state's dofs, with these values at the velocity's nodes."""
        vector = np.zeros(self._state.owned)
        vector[self._velocity.dofs[:, component].T] = values
        return vector


class _MassSolver:
    """A polynomial for the inverse of a global matrix that is like a mass matrix.

    A single dof that is not `live` pins the level of a closed region. It takes what balances the
    load, as otherwise the Schur complement would keep one tiny eigenvalue.
    """

    def __init__(self, comm: MPI.Comm, rows: sp.csr_array, live: Mask) -> None:
        self._halo, local = Halo.of_columns(comm, len(live), rows)
        self._matrix, self._pin = Sparse(local), ~live if total(comm, ~live) == 1 else None
        weights = np.sign(local.diagonal()) * reciprocal(abs(local).sum(axis=1))
        self._weights = (weights * live if self._pin is None else weights)[:, None]

    def solve(self, rhs: Array) -> Array:
        if self._pin is None:
            return chebyshev(self._product, self._weights, rhs, 0.2, 3)
        comm, rhs = self._halo.comm, rhs.copy()
        rhs[self._pin] = -comm.allreduce(rhs.sum(axis=0))
        x = chebyshev(self._product, self._weights, rhs, 0.2, 3)
        return x - comm.allreduce(x[self._pin].sum(axis=0))

    def _product(self, x: Array) -> Array:
        return self._matrix.add_product(self._halo.spread(x), np.zeros(x.shape))


def _times(blocks: Array, x: Array) -> Array:
    product = blocks[:, :, 0] * x[:, :1]
    if x.shape[1] == 2:
        product += blocks[:, :, 1] * x[:, 1:]
    return product
