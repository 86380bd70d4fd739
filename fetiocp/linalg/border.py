"""A few unknowns with dense rows, which border a sparse symmetric system K.

[K  B] [x]   [f]
[B' C] [c] = [g]      gives      (C - B' inv(K) B) c = g - B' inv(K) f.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fetiocp.errors import SingularError
from fetiocp.linalg.blocks import BlockMatrix, Fields, Masks
from fetiocp.linalg.few import Few
from fetiocp.linalg.packing import Packing
from fetiocp.parallel import Array

_SINGULAR = 1e-13  # an eigenvalue of the Schur complement, relative to its terms


class Border:
    """The `fields` of a matrix that each have a few dofs on one rank. Collective.

    `solve` is with K, once for each of those dofs, unless an `earlier` border has done that for the
    same K and B.

    Attributes:
        negative: The Schur complement's negative eigenvalues.
    """

    def __init__(
        self,
        matrix: BlockMatrix,
        free: Masks,
        fields: Sequence[int],
        solve: Callable[[Fields], Fields],
        earlier: "Border | None" = None,
    ) -> None:
        self._matrix, inner = matrix, [i for i in free if i not in fields]
        self._packing = packing = Packing({i: np.ones(len(free[i]), bool) for i in fields})
        few = self._few = Few(matrix.comm, packing.size, {i: packing.places(i) for i in fields})
        units = [packing.split(few.placed(unit)) for unit in np.eye(few.count)]
        self._B = [matrix.blocks.get((max(i, j), min(i, j))) for i in fields for j in inner]
        if earlier and all(new is old for new, old in zip(self._B, earlier._B)):
            self._solved: list[Fields] = earlier._solved
        else:
            self._solved = [solve({i: matrix.row(i, u) * free[i] for i in inner}) for u in units]

        C, through = (np.array(list(map(self._rows, each))) for each in (units, self._solved))
        self._free = few.gathered(packing.join(free)) > 0
        sizes = (abs(C.diagonal()) + abs(through.diagonal()))[self._free]
        self._scale = np.where(sizes > 0, sizes, 1.0) ** -0.5
        S = (C - (through + through.T) / 2)[np.ix_(self._free, self._free)]
        self._values, self._vectors = np.linalg.eigh(S * np.outer(self._scale, self._scale))
        if not np.all(abs(self._values) > _SINGULAR):
            raise SingularError("the Schur complement of the parameters is singular")
        self.negative = int(np.sum(self._values < 0))

    def completed(self, x: Fields, rhs: Fields) -> Fields:
        """The whole solution, given `x = inv(K) f`."""
        load = self._few.gathered(self._packing.join(rhs)) - self._rows(x)
        parts, c = self._vectors.T @ (self._scale * load[self._free]), np.zeros(len(load))
        c[self._free] = self._scale * (self._vectors @ (parts / self._values))
        for weight, column in zip(c, self._solved):
            x = {i: part - weight * column[i] for i, part in x.items()}
        return dict(sorted((x | self._packing.split(self._few.placed(c))).items()))

    def _rows(self, x: Fields) -> Array:
        """The border's rows of the product with x, on all ranks."""
        rows = {i: self._matrix.row(i, x) for i in self._packing.free}
        return self._few.gathered(self._packing.join(rows))
