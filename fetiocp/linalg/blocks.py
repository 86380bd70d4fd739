"""A symmetric block matrix that each rank holds unassembled.

Fields are numbered. `STATE` and `ADJOINT` share their dofs; controls follow. A vector is a
dictionary from field to the array of its owned dofs.
"""

import functools
import operator
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.exchange import Scatter
from fetiocp.linalg.sparse import magnitudes_times
from fetiocp.parallel import Array, Indices, Mask, anywhere, largest, total

STATE, ADJOINT, CONTROL = 0, 1, 2

type Fields = dict[int, Array]
type Masks = dict[int, Mask]


@dataclass(eq=False)
class BlockMatrix:
    """Block (i, j) is the sum over ranks of `R_i' blocks[i, j] R_j`, with R_i = `scatters[i]`.

    Only blocks with i >= j are stored, and none that is zero. For a state with several
    components, `components` is their number and the component of each owned dof. The `outer`
    products, each a weight and a vector, are dense. They count in `row`, and nowhere else.
    `original` is the matrix before a linear change of variables, which leaves a convex cost convex.
    """

    blocks: dict[tuple[int, int], sp.csr_array]
    scatters: dict[int, Scatter]
    components: tuple[int, Indices] | None = None
    outer: tuple[tuple[float, Fields], ...] = ()
    original: "BlockMatrix | None" = None
    _derived: dict[Any, tuple[Masks, Any]] = field(default_factory=dict)
    _diagonals: dict[tuple[int, int], Array] = field(default_factory=dict)
    _mirrors: dict[tuple[int, int], sp.sparray] = field(default_factory=dict)

    @property
    def comm(self) -> MPI.Comm:
        return self.scatters[STATE].comm

    def local(self, i: int, j: int) -> sp.sparray | None:
        """This rank's part of block (i, j), on either side of the diagonal."""
        block = self.blocks.get((max(i, j), min(i, j)))
        if block is None or i >= j:
            return block
        if (i, j) not in self._mirrors:  # SciPy takes as long to make one as for a small product
            self._mirrors[i, j] = block.T
        return self._mirrors[i, j]

    def terms(self, i: int, x: Fields) -> Iterator[Array]:
        """The product of each block of row i with its field of x."""
        return map(self.scatters[i].summed, self._local_terms(i, x))

    def row(self, i: int, x: Fields) -> Array:
        """Field i of the product with x. Fields that x lacks count as zero."""
        terms = self._local_terms(i, x)
        if (first := next(terms, None)) is None:
            product = np.zeros(self.scatters[i].owned)
        else:
            product = self.scatters[i].summed(functools.reduce(operator.iadd, terms, first))
        for weight, vector in self.outer:
            product += weight * inner(self.comm, vector, x) * vector.get(i, 0.0)
        return product

    def _local_terms(self, i: int, x: Fields) -> Iterator[Array]:
        for j in x:
            if (block := self.local(i, j)) is not None:
                yield block @ self.scatters[j].viewed(x[j])

    def diagonal(self, i: int, j: int) -> Array:
        """The assembled diagonal of a square block."""
        if (i, j) not in self._diagonals:
            block, scatter = self.local(i, j), self.scatters[i]
            self._diagonals[i, j] = (
                np.zeros(scatter.owned) if block is None else scatter.summed(block.diagonal())
            )
        return self._diagonals[i, j]

    def same_as(self, other: "BlockMatrix | None", ignored: tuple[int, int] | None = None) -> bool:
        """Whether both are made of the very same local blocks."""
        if other is None or self.blocks.keys() != other.blocks.keys():
            return False
        return all(self.blocks[key] is other.blocks[key] for key in self.blocks.keys() - {ignored})

    def plus(self, additions: dict[tuple[int, int], sp.sparray]) -> "BlockMatrix":
        """The sum with other local blocks."""
        blocks = dict(self.blocks)
        for key, block in additions.items():
            if key in blocks:
                block = blocks[key] + block.tocsr()
            blocks[key] = block.tocsr() if sp.issparse(block) else block
        return BlockMatrix(blocks, self.scatters, self.components, self.outer)

    def afresh(self) -> "BlockMatrix":
        """The same, for work whose by-products are not worth their memory."""
        return replace(self, _derived={}, _diagonals={})

    def plus_outer(self, weight: float, vector: Fields) -> "BlockMatrix":
        return replace(self, outer=(*self.outer, (weight, vector)))

    @property
    def sparse(self) -> "BlockMatrix":
        """Less the outer products."""
        return replace(self, outer=()) if self.outer else self

    def without(self, fields: Collection[int]) -> "BlockMatrix":
        """Less the rows and the columns of some fields."""
        blocks = {key: block for key, block in self.blocks.items() if not set(key) & set(fields)}
        return BlockMatrix(blocks, self.scatters, self.components) if fields else self

    def derived[T](self, function: Callable[["BlockMatrix", Masks], T], free: Masks) -> T:
        """`function(self, free)`, which is kept for as long as `free` stays the same."""
        known, value = self._derived.get(function, ({}, None))
        if anywhere(self.comm, differ(known, free)):
            _, value = self._derived[function] = (dict(free), function(self, free))
        return value  # type: ignore[return-value]

    def compliance(self, free: Masks) -> Array:
        """Roughly the diagonal of `B inv(Q) B'`: what the controls add to the adjoint block."""
        return self.derived(BlockMatrix._compliance, free)

    def _compliance(self, free: Masks) -> Array:
        local = np.zeros(self.scatters[ADJOINT].copies)
        for i in free.keys() - {STATE, ADJOINT}:
            if (block := self.local(ADJOINT, i)) is not None:
                weights = reciprocal(abs(self.diagonal(i, i)) * free[i])
                local += magnitudes_times(block, self.scatters[i].viewed(weights), 2)
        return self.scatters[ADJOINT].collect(local) + abs(self.diagonal(ADJOINT, ADJOINT))


def inner(comm: MPI.Comm, a: Fields, b: Fields) -> float:
    """Fields that either lacks count as zero."""
    return total(comm, [a[i] @ b[i] for i in a if i in b])


def differ(a: Masks | Fields, b: Masks | Fields) -> bool:
    return a.keys() != b.keys() or not all(np.array_equal(a[i], b[i]) for i in a)


def plainly_convex(matrix: BlockMatrix) -> bool:
    """Whether the cost passes cheap tests that any convex one without mixed terms does.

    Those that fail may be convex all the same.
    """
    matrix = matrix.original or matrix
    doubtful = any(
        i != j and ADJOINT not in (i, j) and b.nnz for (i, j), b in matrix.blocks.items()
    )
    for block in (b for (i, j), b in matrix.blocks.items() if i == j != ADJOINT):
        roots, entries = np.sqrt(np.maximum(block.diagonal(), 0)), block.tocoo()
        doubtful |= bool(
            np.any(abs(entries.data) > 1.000001 * roots[entries.row] * roots[entries.col])
        )
        doubtful |= entries.data.sum() < -1e-12 * abs(entries.data).sum()
    return not anywhere(matrix.comm, doubtful)


def is_symmetric(comm: MPI.Comm, block: sp.csr_array) -> bool:
    """Whether every rank's square block is symmetric to round-off, row by row."""
    probe = np.random.default_rng(0).uniform(1, 2, block.shape[0])
    defect, size = abs(block @ probe - block.T @ probe), magnitudes_times(block, probe)
    return largest(comm, defect - 1e-13 * size) <= 0


def reciprocal(values: Array) -> Array:
    """One over the values, and zero where they are zero."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values != 0)


def embedded(
    A: sp.csr_array,
    scatter: Scatter,
    free: Mask,
    symmetric: bool,
    components: tuple[int, Indices] | None = None,
) -> tuple[BlockMatrix, Masks]:
    """A state operator A as a symmetric system: A itself, or else [0 A'; A 0]."""
    fields = (STATE,) if symmetric else (STATE, ADJOINT)
    matrix = BlockMatrix({(fields[-1], STATE): A}, dict.fromkeys(fields, scatter), components)
    return matrix, dict.fromkeys(fields, free)
