"""The norm in which steps of the controls are measured, and its inverse as a preconditioner."""

import contextlib
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from fetiocp.assembly.assembler import Assembler
from fetiocp.assembly.derivatives import Derivative
from fetiocp.assembly.finite import NotFinite
from fetiocp.assembly.integrals import depends_on
from fetiocp.assembly.lagrangian import Lagrangian
from fetiocp.linalg.blocks import reciprocal
from fetiocp.linalg.cg import NegativeCurvature, Operator, Until, conjugate_gradients
from fetiocp.linalg.condensation import block_inverse
from fetiocp.linalg.direct import DirectOperator
from fetiocp.linalg.exchange import Scatter
from fetiocp.linalg.packing import Packing
from fetiocp.linalg.sparse import rows_scaled
from fetiocp.parallel import Array, Mask, anywhere, induced_norm, largest, total

STAND_IN = 1e-6
"""The size of a metric that is no term of the cost, relative to the cost's curvature."""

_LARGE = 2000  # free dofs, from which a mass matrix's factors are dearer than `_FEW` solves by CG
_FEW = 16
_RTOL, _LIMIT = 1e-13, 80  # of such a solve

type Term = tuple[float, Derivative]
"""A factor, and a second derivative of the cost in one control that holds no other unknown."""


class Gram:
    """A positive definite matrix on one control, which solves on any set of its dofs.

    Attributes:
        regularizes: Whether it is a term of the cost, and not a stand-in for one.
        definite: Whether that term is a norm, and no seminorm.
    """

    def __init__(
        self,
        block: sp.csr_array,
        scatter: Scatter,
        cellwise: bool,
        regularizes: bool = True,
        definite: bool = True,
    ) -> None:
        self.block, self._scatter, self._cellwise = block, scatter, cellwise
        self.regularizes, self.definite = regularizes, definite
        self._free: Mask | None = None
        self._inverse: Operator | None = None
        self._direct, self._suits_cg, self._by_cg = DirectOperator(scatter), not cellwise, 0

    def __matmul__(self, x: Array) -> Array:
        return self._scatter.collect(self.block @ self._scatter.spread(x))

    def row_sums(self) -> Array:
        """A diagonal matrix that is at least this one in every direction."""
        return self._scatter.collect(abs(self.block).sum(axis=1))

    def is_diagonal(self) -> bool:
        return not anywhere(self._scatter.comm, np.diff(self.block.indptr) > 1)

    def solve(self, rhs: Array, free: Mask) -> Array:
        """The solution that is zero off `free`. A large set is factorized only if it lasts."""
        comm = self._scatter.comm
        if anywhere(comm, self._free is None or not np.array_equal(free, self._free)):
            self._free, self._inverse = free, None
            self._by_cg = _FEW if total(comm, free) >= _LARGE else 0
        if self._suits_cg and self._by_cg:
            self._by_cg -= 1
            if (solution := self._iterated(rhs, free)) is not None:
                return solution
            self._suits_cg = False
        self._inverse = self._inverse or self._inverted(free)
        return self._inverse(rhs)

    def _iterated(self, rhs: Array, free: Mask) -> Array | None:
        """None if CG is slow, as it is for a cost with derivatives."""
        comm, stop = self._scatter.comm, Until(_RTOL, _LIMIT)
        weights = free * reciprocal(self._scatter.collect(self.block.diagonal()))
        scale = largest(comm, abs(rhs[free])) or 1.0
        try:
            x, rest = conjugate_gradients(
                comm, self.__matmul__, lambda r: weights * r, free * rhs / scale, stop
            )
        except NegativeCurvature:
            return None
        return scale * x if induced_norm(comm, rest, weights * rest) <= stop.tolerance else None

    def _inverted(self, free: Mask) -> Operator:
        scatter = self._scatter
        if self._cellwise:
            inverse = block_inverse(self.block, scatter.spread(free) & (self.block.diagonal() != 0))
            if not anywhere(scatter.comm, inverse is None):
                return lambda rhs: scatter.collect(inverse @ scatter.spread(rhs))
        self._direct.factorize(self.block, free, symmetric=True)
        return self._direct.solve


@dataclass(frozen=True)
class Grams:
    """A `Gram` for each control of a packing, as one matrix."""

    packing: Packing
    of: dict[int, Gram]

    def __matmul__(self, x: Array) -> Array:
        parts = self.packing.split(x)
        return self.packing.join({i: gram @ parts[i] for i, gram in self.of.items()})

    def diagonal(self) -> tuple[Array, bool]:
        """A diagonal matrix that is at least this one, and whether the two are equal."""
        sums = self.packing.join({i: gram.row_sums() for i, gram in self.of.items()})
        return sums, all(gram.is_diagonal() for gram in self.of.values())

    def solve(self, rhs: Array, free: Mask, skipped: Container[int] = ()) -> Array:
        parts, masks = self.packing.split(rhs), self.packing.split(free)
        wanted = (i for i in self.of if i not in skipped)
        return self.packing.join(parts | {i: self.of[i].solve(parts[i], masks[i]) for i in wanted})


def mass_grams(lagrangian: Lagrangian, assembler: Assembler, packing: Packing) -> Grams:
    """The controls' L2 products."""
    masses = {i: assembler.block(lagrangian.mass[i]) for i in packing.free}
    grams = {
        i: Gram(M, assembler.scatters[i], lagrangian.is_cellwise(i)) for i, M in masses.items()
    }
    return Grams(packing, grams)


def diagonal_gram(lagrangian: Lagrangian, assembler: Assembler, i: int, diagonal: Array) -> Gram:
    """A stand-in on the parameter i, with a number for each of its components."""
    identity = assembler.block(lagrangian.mass[i])
    block = rows_scaled(identity, np.resize(diagonal, identity.shape[0]))
    return Gram(block, assembler.scatters[i], False, regularizes=False, definite=False)


def regularization_gram(
    lagrangian: Lagrangian,
    assembler: Assembler,
    i: int,
    free: Mask,
    terms: Sequence[Term],
    curvature: Callable[[Gram], float],
) -> Gram:
    """The cost's own `terms` in control i, so that an H1 cost gives an H1 metric.

    A little of the mass matrix makes a seminorm a norm. A secant stands for a term that is not
    quadratic. Where the cost has no such term, the mass matrix is scaled by the reduced cost's
    `curvature` relative to it.
    """
    scatter, cellwise = assembler.scatters[i], lagrangian.is_cellwise(i)
    comm, control, block = scatter.comm, lagrangian.fields[i].twins[0], None
    varies = [depends_on(term, [control]) for _, term in terms]
    with contextlib.suppress(NotFinite):
        blocks = [
            _secant_block(assembler, control, term) if bent else assembler.block(term)
            for (_, term), bent in zip(terms, varies)
        ]
        blocks = [
            each if factor == 1 else factor * each for (factor, _), each in zip(terms, blocks)
        ]
        block = sum(blocks[1:], blocks[0]) if blocks else None
    if block is None or anywhere(comm, scatter.collect(block.diagonal())[free] <= 0):
        mass = assembler.block(lagrangian.mass[i])
        scale = STAND_IN * abs(curvature(Gram(mass, scatter, cellwise))) or 1.0
        return Gram(scale * mass, scatter, cellwise, regularizes=False, definite=False)
    if not anywhere(comm, np.diff(block.indptr) > 1):
        return Gram(block, scatter, cellwise, regularizes=not any(varies))
    mass = assembler.block(lagrangian.mass[i])
    own, masses = (total(comm, scatter.collect(b.diagonal())[free]) for b in (block, mass))
    topology = lagrangian.mesh.topology
    squared_width = topology.index_map(topology.dim).size_global ** (-2 / topology.dim)
    little = 0.1 * squared_width * own / (masses or 1.0)
    definite = _charges_constants(block, scatter, lagrangian.fields[i].fields[0].width)
    return Gram((block + little * mass).tocsr(), scatter, cellwise, not any(varies), definite)


def _secant_block(assembler: Assembler, control: fem.Function, kernel: Derivative) -> sp.csr_array:
    """The mean curvature, between zero and here, of a regularization that is not quadratic.

    Total variation is almost linear along the present gradient, so Newton's steps overshoot. Its
    mean curvature is the lagged diffusivity, with which they do not.
    """
    values, parts = control.x.array.copy(), []
    try:
        for part in 4.0 ** -np.arange(10):
            control.x.array[:] = part * values
            parts.append(part * np.log(4) * assembler.block(kernel))
    finally:
        control.x.array[:] = values
    return sum(parts[1:], parts[0] / 2)


def _charges_constants(block: sp.csr_array, scatter: Scatter, width: int) -> bool:
    """Whether a quadratic term is more than round-off on a constant in each component."""
    constants = np.resize(np.eye(width), (block.shape[0], width))
    charges = (constants * (block @ constants)).sum(axis=0)
    sizes = (constants * (abs(block) @ constants)).sum(axis=0)
    return bool(np.all(scatter.comm.allreduce(charges - 1e-12 * sizes) > 0))
