"""GMRES on a symmetric block system, preconditioned by one multigrid cycle on all its fields."""

from collections.abc import Callable

import numpy as np

from fetiocp.errors import ConvergenceError
from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, Masks, differ, reciprocal
from fetiocp.linalg.gmres import right_gmres
from fetiocp.linalg.krylov import Iteration, KrylovError, Monitor
from fetiocp.linalg.multigrid.channels import Channels, Variable
from fetiocp.linalg.multigrid.cycle import Cycle
from fetiocp.linalg.multigrid.lumping import LumpedControls
from fetiocp.linalg.multigrid.pressure import pressures_among
from fetiocp.linalg.multigrid.product import Product
from fetiocp.linalg.scaling import equilibration
from fetiocp.parallel import Array, anywhere, largest, norm, total

type Variables = Callable[[int], list[Variable]]
"""Gives those of a field."""

_RESTART = 50
_ROUND_OFF = 5e-16
_PATIENCE = 150  # iterations of one solve, after which another method is likely the faster
_FAILURES = 3  # of solves that a caller may try to mend, as Newton does by a shift
_ALIKE = 0.1  # how much a matrix may change while its cycle still serves
_FEW = 0.2  # the part of the entries, up to which a change is added to the levels as they stand
_SPARE = 20  # dofs that may be held, while a cycle in which they are free still serves
_RESHAPED = 100.0  # how much its diagonal may change in shape while the coarse spaces do


class TooSlow(ConvergenceError):
    """Multigrid suits this matrix badly."""


class MultigridSolver:
    """Keeps the cycle, and else its coarse spaces, for as long as they serve. Collective.

    It raises `TooSlow` when several solves have failed. Unless it is `patient`, it does so at the
    first that takes many iterations, or where it would have to factorize most of the system.

    Attributes:
        negative: The negative eigenvalues, if there are none that the coarsest level misses.
    """

    exact_inertia, iterative = False, True

    def __init__(self, variables: Variables, patient: bool = True) -> None:
        self._variables, self._patient, self.negative = variables, patient, 0
        self._free: Masks = {}
        self._preconditioner: _Preconditioner | None = None
        self._witness: tuple[Array, Array] | None = None  # a solution, and its right-hand side
        self._stale, self._failures = False, 0

    def begin(self) -> None:
        """Forget the failures of an earlier run."""
        self._failures = 0

    def factorize(self, matrix: BlockMatrix, free: Masks) -> None:
        self._matrix, known, self._free = matrix, self._free, dict(free)
        self._stale = not anywhere(matrix.comm, differ(free, known)) and self._still_serves()
        if not self._stale:
            self._renew(in_part=True)

    def solve(
        self, rhs: Fields, rtol: float, monitor: Monitor | None = None, *, max_iterations: int = 500
    ) -> Fields:
        """Reduce the equilibrated residual by `rtol`."""
        limit = max_iterations if self._patient else min(max_iterations, _PATIENCE)
        iteration = Iteration(self._matrix.comm, rtol, limit, monitor)
        round_off = _ROUND_OFF if rtol < 1e-9 else 0.0  # only so tight a tolerance can meet it
        try:
            load = self._product.scale * self._product.joined(rhs)
            solution = right_gmres(
                iteration, self._product, self._precondition, load, _RESTART, round_off
            )
        except KrylovError as error:
            if self._stale:
                self._renew()
                return self.solve(rhs, rtol, monitor, max_iterations=max_iterations)
            self._failures += 1
            if self._failures > _FAILURES * self._patient:
                raise TooSlow(str(error)) from None
            raise KrylovError(str(error), self._unscaled(error.result)) from None
        if self._witness is None:
            self._witness = solution, self._product(solution)
        return self._unscaled(solution)

    def _still_serves(self) -> bool:
        """Whether the new matrix would change each field of the cycle's first solution little."""
        if self._witness is None:
            return False
        (solution, load), comm = self._witness, self._matrix.comm
        self._product.renew(self._matrix)
        changes = self._product.fields(self._precondition(self._product(solution) - load))
        sizes = {i: norm(comm, part) for i, part in self._product.fields(solution).items()}
        return all(norm(comm, changes[i]) < _ALIKE * size for i, size in sizes.items())

    def _renew(self, in_part: bool = False) -> None:
        matrix, free, earlier = self._matrix, self._free, self._preconditioner
        self._preconditioner, self._witness, self._stale = None, None, False
        scales = equilibration(matrix, free)
        self._product: Product = Product(matrix, scales)
        self._inverse = reciprocal(self._product.scale)
        lumped = LumpedControls(matrix, free, self._variables, earlier.lumped if earlier else None)
        rest = {i: mask for i, mask in free.items() if i not in lumped.fields}
        if earlier and in_part and earlier.has_few_to_spare(lumped.matrix, rest):
            self._stale = True
        elif earlier is None or not earlier.suits(matrix, rest):
            del earlier
            earlier = _Preconditioner(matrix, rest, self._variables)
        elif in_part:
            self._stale = earlier.updated(lumped)
        if not self._stale:
            earlier.set_up(lumped, scales, self._patient)
        self._preconditioner = earlier
        self.negative = int(total(matrix.comm, free[STATE])) + earlier.cycle.coarsest.excess

    def _precondition(self, flat: Array) -> Array:
        assert self._preconditioner is not None
        z, fields = np.zeros(len(flat)), self._product.fields
        self._preconditioner.apply(fields(self._inverse * flat), fields(z))
        z *= self._inverse
        return z

    def _unscaled(self, flat: Array) -> Fields:
        return self._product.fields(self._product.scale * flat)


class _Preconditioner:
    """Eliminates the lumped controls, then the pressures, and runs a cycle on the rest."""

    def __init__(self, matrix: BlockMatrix, free: Masks, variables: Variables) -> None:
        self._free, self._diagonal = free, _operator_diagonal(matrix, free)
        self._pressures = pressures_among(variables(STATE), matrix, free)
        apart = [pressure.variable for pressure in self._pressures]
        cycled = {
            i: [v for v in variables(i) if v not in apart] for i in sorted(free) if i != ADJOINT
        }
        self._channels = Channels(matrix, free, cycled)
        self.cycle = Cycle(self._channels.parts(), self._channels.live)

    def suits(self, matrix: BlockMatrix, free: Masks) -> bool:
        """Whether the coarse spaces do for another matrix."""
        comm = matrix.comm
        if anywhere(comm, differ(free, self._free)):
            return False
        new, old = _operator_diagonal(matrix, free), self._diagonal
        growth, fall = largest(comm, new * reciprocal(old)), largest(comm, old * reciprocal(new))
        return growth * fall < _RESHAPED and not anywhere(comm, (new == 0) != (old == 0))

    def has_few_to_spare(self, matrix: BlockMatrix, free: Masks) -> bool:
        """Whether this is its system but for a few dofs that are now held.

        That is a change of low rank, which GMRES makes up for sooner than a new cycle is made.
        """
        comm, known = matrix.comm, self._free
        is_same = matrix.same_as(self.lumped.matrix) and free.keys() == known.keys()
        if anywhere(comm, not is_same or any((free[i] & ~known[i]).any() for i in free)):
            return False
        spare = sum(total(comm, known[i] & ~free[i]) for i in free)
        return 0 < spare <= _SPARE and self.cycle.coarsest.excess == 0

    def set_up(self, lumped: LumpedControls, scales: Fields, patient: bool) -> None:
        comm, matrix, self.lumped = lumped.matrix.comm, lumped.matrix, lumped
        self._units = {
            i: total(comm, scale) / (total(comm, scale > 0) or 1.0) or 1.0
            for i, scale in scales.items()
        }
        self.cycle.release()
        if not self.cycle.coarsen(self._channels.stencil(matrix, self._units)) and not patient:
            raise TooSlow("Gauss-Seidel diverges on the finest level.")
        self.cycle.factorize()
        for pressure in self._pressures:
            pressure.set_up(matrix)

    def updated(self, lumped: LumpedControls) -> bool:
        """Take in a new active set where it has changed, and say if that was all there was to do.

        With the controls eliminated, a set shows only in the adjoint's own block.
        """
        key, new, old = (ADJOINT, ADJOINT), lumped.matrix, self.lumped.matrix
        alike = all(key in each.blocks for each in (new, old)) and not self._pressures
        if anywhere(new.comm, not (alike and new.same_as(old, ignored=key))):
            return False
        change = new.blocks[key] - old.blocks[key]
        if total(new.comm, change.nnz) > _FEW * total(new.comm, new.blocks[ADJOINT, STATE].nnz):
            return False
        stencil = self._channels.stencil(BlockMatrix({key: change}, new.scatters), self._units)
        if not self.cycle.add(stencil):
            return False
        self.lumped = lumped
        self.cycle.factorize()
        return True

    def apply(self, r: Fields, z: Fields) -> None:
        """Write the result into z, which is zero."""
        r = self.lumped.reduce(r)
        for pressure in self._pressures:
            r = pressure.eliminate(r, z)
        self._channels.scatter(self.cycle(self._channels.gather(r, self._units)), self._units, z)
        self.lumped.recover(r, z)


def _operator_diagonal(matrix: BlockMatrix, free: Masks) -> Array:
    return abs(matrix.diagonal(ADJOINT if ADJOINT in free else STATE, STATE))[free[STATE]]
