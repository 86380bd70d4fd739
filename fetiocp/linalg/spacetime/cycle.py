"""A multigrid cycle for state and adjoint at all times, which coarsens in space alone.

Gauss-Seidel visits the dofs in turn, and solves for each one's state and adjoint over the whole
horizon: a shifted sweep forwards in time and one back. This is the time-line smoothing of Borzi,
"Multigrid methods for parabolic distributed optimal control problems". Ranks exchange whole lines,
once for each sweep, and never wait for each other step by step.

A vector has a row for each copy of a dof, with the state's line and then the adjoint's.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg import kernels
from fetiocp.linalg.blocks import reciprocal
from fetiocp.linalg.halo import Halo
from fetiocp.linalg.kernels import pointer
from fetiocp.linalg.multigrid.coarsening import Part, Transfer
from fetiocp.linalg.multigrid.coarsest import Coarsest
from fetiocp.linalg.multigrid.solver import TooSlow
from fetiocp.linalg.multigrid.stencil import Stencil
from fetiocp.linalg.spacetime.blocks import Term, Terms
from fetiocp.linalg.sparse import Sparse
from fetiocp.parallel import Array, Mask, norm, together, total

_COARSEST = 15  # dofs
_LARGEST = 500  # dofs of a level that cannot be smoothed, up to which it is factorized
_CHEAP = 0.55  # a level's work relative to the one above, up to which it is visited twice
_GROWTH = 1.3  # of an error in one sweep, beyond which a level cannot be smoothed


class TimeCycle:
    """The coarse spaces are those of `operator`, which is typical of all steps. Collective."""

    def __init__(self, operator: Stencil, parts: list[Part], live: Mask, steps: int) -> None:
        comm, self._steps = operator.halo.comm, steps
        self._spaces = [(operator.halo, _damping(operator, live))]
        self._transfers: list[Transfer] = []
        while (size := total(comm, live)) > _COARSEST:
            transfer = Transfer(operator, parts, live)
            if not 0 < total(comm, transfer.live) < 0.8 * size:
                break
            operator, parts, live = transfer.coarse(operator), transfer.parts, transfer.live
            self._transfers.append(transfer)
            self._spaces.append((operator.halo, _damping(operator, live)))
        self._tried = False

    def set_up(self, terms: list[Term]) -> None:
        """`terms` make a symmetric matrix. The first time, it finds how deep it can smooth."""
        self._levels: list[_Level] = []
        for transfer, space in zip(self._transfers, self._spaces):
            self._levels.append(_Level(terms, *space, self._steps))
            terms = [_coarsened(term, transfer) for term in terms]
        while self._levels and not self._tried and not self._levels[-1].growth() < _GROWTH:
            terms = self._levels.pop().terms
            self._transfers.pop()
        halo, damping = self._spaces[len(self._levels)]
        live = damping > 0
        if total(halo.comm, live) > max(_LARGEST, 6 * halo.comm.size):
            raise TooSlow("Gauss-Seidel diverges, as for waves or strong advection.")
        self.coarsest, self._tried = _factorized(terms, halo, live, self._steps), True

    def __call__(self, b: Array, depth: int = 0) -> Array:
        """An approximate solution, with its ghosts. Those of b are zero, and it spoils b."""
        if depth == len(self._levels):
            return self.coarsest.solve(b)
        level, transfer, x = self._levels[depth], self._transfers[depth], np.zeros(b.shape)
        level.relax(b, x, backward=False)
        load = level.restricted_residual(b, x, transfer)
        twice = depth + 1 < len(self._levels) and self._levels[depth + 1].work < _CHEAP * level.work
        correction = self(load.copy() if twice else load, depth + 1)
        if twice:
            correction += self(self._levels[depth + 1].residual(load, correction), depth + 1)
        level.relax(b, transfer.prolongation.add_product(correction, x), backward=True)
        return x


class _Level:
    def __init__(self, terms: list[Term], halo: Halo, damping: Array, steps: int) -> None:
        self._compiled, self._halo = Terms(terms, steps, 2), halo
        self.terms, self.work = terms, total(halo.comm, [term.matrix.nnz for term in terms])
        is_shared = halo.add(np.ones(halo.copies)) > 1
        self._solved = halo.padded((damping == 1) & ~is_shared).astype(np.int32)  # by a sweep
        own = []
        for term in (term for term in terms if term.lags[1] >= term.lags[0]):
            diagonal = halo.add(term.diagonal())
            if term.lines is None:
                own.append(replace(term, matrix=_diagonal_matrix(diagonal[:, 0])))
            else:
                own.append(replace(term, matrix=_diagonal_matrix(damping), lines=diagonal))
        diagonals = Terms(own, steps, 2)
        with together(halo.comm):
            self._factors = np.empty((halo.owned, steps, diagonals.depth + 1, 2, 2), np.float32)
            arrays = pointer(damping), pointer(self._factors)
            if kernels.load().lib.factorize_lines(diagonals.struct, halo.owned, *arrays):
                raise MemoryError

    def residual(self, b: Array, x: Array) -> Array:
        """In the memory of b."""
        return self._halo.assemble(self._compiled.add_product(x, b, -1.0))

    def restricted_residual(self, b: Array, x: Array, transfer: Transfer) -> Array:
        """The next level's load, right after a forward sweep."""
        load = np.zeros((transfer.halo.copies, b.shape[1]))
        structs = self._compiled.struct, transfer.prolongation.struct
        arrays = pointer(self._solved), pointer(b), pointer(x), pointer(load)
        if kernels.load().lib.restrict_lines(*structs, *arrays):
            raise MemoryError
        return transfer.halo.assemble(load)

    def relax(self, b: Array, x: Array, backward: bool) -> None:
        """Improve x in place. A forward sweep starts from zero, and a backward one spoils b."""
        halo = self._halo
        if backward:  # take off what other ranks' cells add to our rows
            halo.add(self._compiled.add_product(x, b, -1.0, halo.owned))
        arrays = pointer(self._factors), pointer(b), pointer(x)
        if kernels.load().lib.relax_lines(self._compiled.struct, halo.owned, backward, *arrays):
            raise MemoryError
        halo.update(x)

    def growth(self) -> float:
        """The factor by which a sweep changes a random error that is constant in time."""
        halo, steps = self._halo, self._factors.shape[1]
        scale = np.sqrt(abs(self._factors[:, steps // 2, 0]).max(axis=(1, 2), initial=0.0))[:, None]
        noise = np.random.default_rng(halo.comm.rank).uniform(-1, 1, (halo.owned, 2)) * scale
        x, sizes = halo.spread(np.repeat(noise, steps, axis=1)), []
        for _ in range(3):
            self.relax(np.zeros(x.shape), x, backward=True)
            sizes.append(norm(halo.comm, x[: halo.owned] * reciprocal(scale)))
        return sizes[2] / sizes[1] if sizes[1] else 0.0


def _diagonal_matrix(values: Array) -> sp.csr_array:
    places = np.arange(len(values) + 1, dtype=np.int32)
    return sp.csr_array((np.ascontiguousarray(values), places[:-1], places), (len(values),) * 2)


def _damping(operator: Stencil, live: Mask) -> Array:
    """Less than one on a rank's border, and zero for a dof that is no unknown."""
    diagonal = abs(operator.halo.add(operator.local_diagonal())[:, 0, 0])
    return live / (1 + operator.lagging(np.sqrt(reciprocal(diagonal))) / 4)


def _coarsened(term: Term, transfer: Transfer) -> Term:
    R, P = transfer.restriction, transfer.prolongation
    if term.lines is None:
        return replace(term, matrix=R.matrix @ (term.matrix @ P.matrix))
    ones = sp.csr_array(
        (np.ones(term.matrix.nnz), term.matrix.indices, term.matrix.indptr), term.matrix.shape
    )
    pattern = Sparse((abs(R.matrix) @ (ones @ abs(P.matrix))).sorted_indices())
    fine, lines = Sparse(term.matrix, term.lines), np.zeros((pattern.matrix.nnz, len(term.weights)))
    structs = R.struct, fine.struct, P.struct, pattern.struct
    if kernels.load().lib.galerkin_lines(*structs, lines.shape[1], pointer(lines)):
        raise MemoryError
    return replace(term, matrix=pattern.matrix, lines=lines)


def _factorized(terms: list[Term], halo: Halo, live: Mask, steps: int) -> Coarsest:
    parts, sizes = [], np.zeros((halo.copies, 1))
    for term in terms:
        k, entries = np.arange(max(term.lags), steps), term.matrix.tocoo()
        rows, columns = (
            ((2 * dofs.astype(np.int64) + channel) * steps)[:, None] + k - lag
            for dofs, channel, lag in zip(entries.coords, term.channels, term.lags)
        )
        values, lower = (term.values * term.weights)[:, k], rows >= columns
        parts.append((values[lower], rows[lower], columns[lower]))
        sizes[:, 0] += abs(term.mean().diagonal())
    values, rows, columns = map(np.concatenate, zip(*parts))
    scale = np.repeat(np.sqrt(reciprocal(halo.add(sizes))) * live[:, None], 2 * steps, axis=1)
    return Coarsest(
        halo, sp.coo_array((values, (rows, columns)), (halo.copies * 2 * steps,) * 2), scale
    )
