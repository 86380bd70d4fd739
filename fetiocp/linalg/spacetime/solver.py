"""GMRES on state and adjoint at all times, with the controls eliminated."""

from dataclasses import replace

import numpy as np

from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, Masks, reciprocal
from fetiocp.linalg.cg import Operator
from fetiocp.linalg.gmres import right_gmres
from fetiocp.linalg.halo import Halo
from fetiocp.linalg.krylov import Iteration, KrylovError, Monitor
from fetiocp.linalg.multigrid.channels import Variable
from fetiocp.linalg.multigrid.coarsening import Part
from fetiocp.linalg.multigrid.stencil import Layer, Stencil
from fetiocp.linalg.scaling import equilibration
from fetiocp.linalg.spacetime.blocks import Term, Terms
from fetiocp.linalg.spacetime.controls import Control
from fetiocp.linalg.spacetime.cycle import TimeCycle
from fetiocp.parallel import Array, Mask, total

_PAIR = STATE, ADJOINT


class SpaceTimeSolver:
    """Solves with a `BlockMatrix` of `TimeBlock`s, and keeps its coarse spaces. Collective.

    `halo` and `variables` are the state's. GMRES keeps `restart` vectors.
    """

    exact_inertia, iterative = False, True

    def __init__(self, halo: Halo, variables: list[Variable], steps: int, restart: int) -> None:
        self._halo, self._variables, self._steps, self._restart = halo, variables, steps, restart
        self._cycle: TimeCycle | None = None
        self.negative = 0

    def factorize(self, matrix: BlockMatrix, free: Masks) -> None:
        comm, steps, self._matrix = matrix.comm, self._steps, matrix
        live, scales = free[STATE][::steps], matrix.derived(equilibration, free)
        means = np.stack([scales[i].reshape(-1, steps).mean(axis=1) for i in _PAIR], axis=1)
        self._units = comm.allreduce(means.sum(axis=0)) / max(total(comm, live), 1)
        self._weights = (means * reciprocal(self._units))[:, :, None]
        self._controls = {i: Control(matrix, i, free[i]) for i in sorted(free) if i not in _PAIR}
        self._implicit = [i for i, control in self._controls.items() if control.follows is None]

        terms = [
            self._in_units(term, i, j)
            for i in _PAIR
            for j in _PAIR
            if (block := matrix.local(i, j)) is not None
            for term in block.terms
        ]
        compliances = {
            i: self._in_units(control.compliance, ADJOINT, ADJOINT, -1.0)
            for i, control in self._controls.items()
        }
        exact = [term for i, term in compliances.items() if i not in self._implicit]
        self._operator = Terms([*terms, *exact], steps, 2)
        self._cycle = self._cycle or self._coarsened(matrix, live)
        self._cycle.set_up([*terms, *compliances.values()])
        self.negative = int(total(comm, free[STATE])) + self._cycle.coarsest.excess

    def solve(
        self, rhs: Fields, rtol: float, monitor: Monitor | None = None, *, max_iterations: int = 500
    ) -> Fields:
        """Reduce the equilibrated residual of state and adjoint by `rtol`."""
        self._accuracy = 1e-2 * rtol
        own = {i: control.solve(rhs[i], self._accuracy) for i, control in self._controls.items()}
        load = np.empty((self._halo.owned, 2, self._steps))
        for i in _PAIR:
            load[:, i] = (rhs[i] - self._matrix.row(i, own)).reshape(-1, self._steps)
        load *= self._weights * self._units[:, None]
        iteration = Iteration(self._matrix.comm, rtol, max_iterations, monitor)
        try:
            solution = right_gmres(
                iteration, self._product, self._preconditioner(), load.ravel(), self._restart
            )
        except KrylovError as error:
            raise KrylovError(str(error), self._recovered(error.result, own)) from None
        return self._recovered(solution, own)

    def _product(self, flat: Array) -> Array:
        halo, x = self._halo, flat.reshape(-1, 2 * self._steps)
        copies = x if halo.comm.size == 1 else halo.spread(x)
        product = halo.add(self._operator.add_product(copies, np.zeros(copies.shape)))
        product = product.reshape(-1, 2, self._steps)
        if self._implicit:
            controls = self._response(self._fields(flat), self._implicit)
            for i in _PAIR:
                product[:, i] -= self._units[i] * self._matrix.row(i, controls).reshape(
                    -1, self._steps
                )
        product *= self._weights
        return product.ravel()

    def _preconditioner(self) -> Operator:
        """It keeps one vector for all its loads, since fresh memory is slow."""
        cycle, halo, inverses = self._cycle, self._halo, reciprocal(self._weights)
        assert cycle is not None
        load = np.empty((halo.copies, 2, self._steps))

        def precondition(flat: Array) -> Array:
            np.multiply(flat.reshape(-1, 2, self._steps), inverses, out=load[: halo.owned])
            load[halo.owned :] = 0
            return cycle(load.reshape(-1, 2 * self._steps))[: halo.owned].ravel()

        return precondition

    def _response(self, x: Fields, fields: list[int]) -> Fields:
        """Minus the controls that go with this state and adjoint."""
        response = {}
        for i in fields:
            if (follows := self._controls[i].follows) is None:
                response[i] = self._controls[i].solve(self._matrix.row(i, x), self._accuracy)
            else:
                response[i] = (follows * x[ADJOINT].reshape(-1, self._steps)).ravel()
        return response

    def _recovered(self, flat: Array, own: Fields) -> Fields:
        x = self._fields(flat)
        return x | {i: own[i] - u for i, u in self._response(x, list(own)).items()}

    def _fields(self, flat: Array) -> Fields:
        lines = flat.reshape(-1, 2, self._steps)
        return {i: (self._units[i] * lines[:, i]).ravel() for i in _PAIR}

    def _in_units(self, term: Term, i: int, j: int, sign: float = 1.0) -> Term:
        factor = sign * self._units[i] * self._units[j]
        return replace(term, weights=factor * term.weights, channels=(i, j))

    def _coarsened(self, matrix: BlockMatrix, live: Mask) -> TimeCycle:
        """For the operator that is left where nothing changes in time, and a little mass."""
        halo, terms = self._halo, matrix.blocks[ADJOINT, STATE].terms
        means = [term.mean() * (1.0 if term.lags[1] else 1.001) for term in terms]
        steady = sum(means[1:], means[0])
        places = np.where(halo.spread(live), np.arange(halo.copies), -1)
        places = places.astype(np.int32)
        operator = Stencil.of(halo, 1, [Layer((steady + steady.T).tocsr(), places, places)])
        parts = [Part(variable.dofs, variable.modes()) for variable in self._variables]
        return TimeCycle(operator, parts, live, self._steps)
