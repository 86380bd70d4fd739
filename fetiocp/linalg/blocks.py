"""A symmetric block matrix that each rank holds unassembled, and its scaling.

Fields are numbered. `STATE` and `ADJOINT` share their dofs; controls follow. A vector is a
dictionary from field to the array of its owned dofs.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.exchange import Scatter
from fetiocp.parallel import Array, Mask, total

STATE, ADJOINT, CONTROL = 0, 1, 2

type Fields = dict[int, Array]
type Masks = dict[int, Mask]


@dataclass(eq=False)
class BlockMatrix:
    """Block (i, j) is the sum over ranks of `R_i' blocks[i, j] R_j`, with R_i = `scatters[i]`.

    Only blocks with i >= j are stored, and none that is zero.
    """

    blocks: dict[tuple[int, int], sp.csr_array]
    scatters: dict[int, Scatter]
    _diagonals: dict[tuple[int, int], Array] = field(default_factory=dict)

    @property
    def comm(self) -> MPI.Comm:
        return self.scatters[STATE].comm

    def local(self, i: int, j: int) -> sp.sparray | None:
        """This rank's part of block (i, j), on either side of the diagonal."""
        block = self.blocks.get((max(i, j), min(i, j)))
        return block if block is None or i >= j else block.T

    def terms(self, i: int, x: Fields) -> Iterator[Array]:
        """The product of each block of row i with its field of x."""
        for j, values in x.items():
            if (block := self.local(i, j)) is not None:
                yield self.scatters[i].collect(block @ self.scatters[j].spread(values))

    def row(self, i: int, x: Fields) -> Array:
        """Field i of the product with x. Fields that x lacks count as zero."""
        return sum(self.terms(i, x), np.zeros(self.scatters[i].owned))

    def diagonal(self, i: int, j: int) -> Array:
        """The assembled diagonal of a square block."""
        if (i, j) not in self._diagonals:
            block, scatter = self.local(i, j), self.scatters[i]
            local = np.zeros(scatter.copies) if block is None else block.diagonal()
            self._diagonals[i, j] = scatter.collect(local)
        return self._diagonals[i, j]

    def same_as(self, other: "BlockMatrix | None") -> bool:
        """Whether both are made of the very same local blocks."""
        if other is None or self.blocks.keys() != other.blocks.keys():
            return False
        return all(block is other.blocks[key] for key, block in self.blocks.items())

    def plus(self, additions: dict[tuple[int, int], sp.sparray]) -> "BlockMatrix":
        """The sum with other local blocks."""
        blocks = dict(self.blocks)
        for key, block in additions.items():
            blocks[key] = (blocks[key] + block if key in blocks else block).tocsr()
        return BlockMatrix(blocks, self.scatters)

    def compliance(self, free: Masks) -> Array:
        """Roughly the diagonal of `B inv(Q) B'`: what the controls add to the adjoint block."""
        local = np.zeros(self.scatters[ADJOINT].copies)
        for i in free.keys() - {STATE, ADJOINT}:
            if (block := self.local(ADJOINT, i)) is not None:
                weights = reciprocal(abs(self.diagonal(i, i)) * free[i])
                local += block.power(2) @ self.scatters[i].spread(weights)
        return self.scatters[ADJOINT].collect(local) + abs(self.diagonal(ADJOINT, ADJOINT))


def reciprocal(values: Array) -> Array:
    """One over the values, and zero where they are zero."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values != 0)


def equilibration(matrix: BlockMatrix, free: Masks) -> Fields:
    """The scaling of each dof that frees the matrix of units, and zero on dofs that are fixed.

    The state and the adjoint of one dof are coupled by [m a; a -c]. They are scaled by `w t` and
    `w / t`: `w` makes that block's size one, and the single number `t` makes m and c alike on
    average. For the model problem, `t**4` is one over alpha.
    """

    def inverse_root(size: Array, mask: Mask) -> Array:
        mean = total(matrix.comm, size[mask]) / max(total(matrix.comm, mask), 1)
        return mask / np.sqrt(np.where(size > 0, size, mean or 1.0))

    scales = {i: inverse_root(abs(matrix.diagonal(i, i)), free[i]) for i in sorted(free)}
    if ADJOINT in free:
        mask = free[STATE]
        m, a = abs(matrix.diagonal(STATE, STATE)), abs(matrix.diagonal(ADJOINT, STATE))
        c = matrix.compliance(free)
        m_sum, a_sum, c_sum = (total(matrix.comm, part[mask]) for part in (m, a, c))
        typical = a_sum / np.sqrt(max(total(matrix.comm, mask), 1)) or 1.0
        if m_sum and c_sum:
            t2 = np.sqrt(c_sum / m_sum)
        else:  # the system is triangular
            t2 = typical / m_sum if m_sum else c_sum / typical or 1.0
        w = inverse_root(a + np.maximum(m * t2, c / t2), mask)
        scales[STATE], scales[ADJOINT] = w * np.sqrt(t2), w / np.sqrt(t2)
    return scales
