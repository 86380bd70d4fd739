"""The metric on the controls of one time step, applied to all steps at once."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from fetiocp.assembly.scheme import Scheme
from fetiocp.linalg.few import Few
from fetiocp.linalg.maps import Factors, Side, linear_map
from fetiocp.linalg.packing import Packing
from fetiocp.objectives.metric import STAND_IN, Gram, diagonal_gram, regularization_gram
from fetiocp.parallel import Array, anywhere, dot


class StepMetric:
    """The regularization on the controls that are not steady, times each step's `shares`.

    It takes a row for each step. `curvatures` is the objective's, for such rows as columns.
    Collective.
    """

    def __init__(
        self, scheme: Scheme, packing: Packing, curvatures: Callable[[Array], Array]
    ) -> None:
        lagrangian, assembler, clock = scheme.system.lagrangian, scheme.assembler, scheme.clock
        self._side, comm = Side.packed(assembler.scatters, packing.free), scheme.system.comm
        now, self.shares = clock.k, clock.weights[:, None] / float(clock.weight)

        def along(directions: Array) -> Array:
            """The curvature of a step, for each column of controls that all steps take."""
            small = curvatures(np.tile(directions, (clock.steps, 1)))
            clock.set(now)
            return small.diagonal() / clock.steps

        def gram_of(i: int) -> Gram:
            own = packing.places(i)

            def curvature(mass: Gram) -> float:
                direction = np.isin(np.arange(packing.size), own).astype(float)
                ones = packing.split(direction)[i]
                return along(direction[:, None])[0] / (dot(comm, ones, mass @ ones) or 1.0)

            terms = [(1.0, lagrangian.regularization[i])] if i in lagrangian.regularization else []
            gram = regularization_gram(lagrangian, assembler, i, packing.free[i], terms, curvature)
            if gram.regularizes or i not in lagrangian.parameters:
                return gram
            few = Few(comm, packing.size, {i: own})  # each component has its own unit
            sizes = STAND_IN * abs(along(few.placed(np.eye(few.count))))
            return diagonal_gram(lagrangian, assembler, i, np.where(sizes > 0, sizes, 1.0))

        grams = list(map(gram_of, packing.free))
        masses = [assembler.block(lagrangian.mass[i]) for i in packing.free]
        blocks = [gram.block for gram in grams]
        self._blocks = [sp.block_diag(parts, format="csr") for parts in (blocks, masses)]
        self.regularizes = any(gram.regularizes for gram in grams)
        self.definite = all(gram.definite for gram in grams)
        self._factors: dict[bool, Factors] = {}
        self._matrix = linear_map(self._blocks[0], self._side, self._side)
        magnitudes = linear_map(abs(self._blocks[0]), self._side, self._side)
        self.row_sums = magnitudes @ np.ones(packing.size)
        self.is_diagonal = not anywhere(comm, np.diff(self._blocks[0].indptr) > 1)

    def times(self, rows: Array) -> Array:
        return self.shares * (self._matrix @ rows.T).T

    def solve(self, rows: Array, mass: bool = False) -> Array:
        """Solve for each row, with the metric or with the mass matrix."""
        if self.is_diagonal and not mass:
            return rows / self.row_sums / self.shares
        if mass not in self._factors:
            local = self._blocks[mass][self._side.chosen][:, self._side.chosen]
            self._factors[mass] = Factors(sp.csr_array(local), self._side.scatter)
        solved = np.empty(rows.shape)
        for first in range(0, len(rows), 64):  # so that the columns stay in the cache
            solved[first : first + 64] = self._factors[mass].solve(rows[first : first + 64].T).T
        return solved if mass else np.divide(solved, self.shares, out=solved)
