"""Assembles the second derivatives in a layout, again only where their data have changed."""

import functools

import scipy.sparse as sp

from fetiocp.assembly.blocks import Block
from fetiocp.assembly.conditions import Conditions
from fetiocp.assembly.constraints.stiffness import Stiffness
from fetiocp.assembly.derivatives import Derivative
from fetiocp.assembly.integrals import depends_on
from fetiocp.assembly.lagrangian import Lagrangian
from fetiocp.assembly.layout import Layout
from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix


class Assembler:
    """A block that has not changed is returned as the same object, so solvers can tell.

    With `conditions`, the Hessian is of a state whose fixed dofs follow the controls.
    """

    def __init__(
        self, lagrangian: Lagrangian, layout: Layout, conditions: Conditions | None = None
    ) -> None:
        self._lagrangian, self.layout = lagrangian, layout
        self._traces = conditions.traces if conditions else []
        self._curved = [each for each in conditions.fitted if each.curvature] if conditions else []
        self.scatters = {i: layout.copies(stack).scatter for i, stack in lagrangian.fields.items()}
        self.stiffness = Stiffness(lagrangian.constraints, layout, self._traces)
        self._blocks: dict[Derivative, Block] = {}
        self._hessian: tuple[list[sp.csr_array], BlockMatrix] | None = None

    def block(self, derivative: Derivative) -> sp.csr_array:
        """This rank's matrix of any second derivative, at the current values. Collective."""
        if derivative not in self._blocks:
            moving = [*self._lagrangian.unknowns, *self._lagrangian.constraints.terminals]
            varies = depends_on(derivative, moving)
            self._blocks[derivative] = Block(derivative, self.layout, varies)
        return self._blocks[derivative].matrix()

    def hessian(self, exact: bool = True) -> BlockMatrix:
        """Unless it is to be `exact`, the adjoint must be zero, and conditions count as affine."""
        lagrangian = self._lagrangian
        wanted = lagrangian.hessian if exact else lagrangian.without_adjoint
        blocks = {key: self.block(each) for key, each in wanted.items()}
        slopes = [trace.matrix(self.layout) for trace in self._traces]
        bends = self._bends() if exact else []
        parts = [*blocks.values(), *slopes, *(block for bend in bends for block in bend.values())]
        if self._hessian is None or [*map(id, parts)] != [*map(id, self._hessian[0])]:
            self._hessian, matrix = None, BlockMatrix(blocks, self.scatters, lagrangian.components)
            for trace, E in zip(self._traces, slopes):
                matrix = _with_trace(matrix, trace.control, E)
            self._hessian = parts, functools.reduce(BlockMatrix.plus, bends, matrix)
        return self._hessian[1]

    def _bends(self) -> list[dict[tuple[int, int], sp.csr_array]]:
        """The second derivatives of the Dirichlet values, weighted by the reactions there."""
        for value in self._curved:
            value.weigh(self._lagrangian.gradient[STATE].vector())
        return [{key: self.block(d) for key, d in each.curvature.items()} for each in self._curved]

    def operator(self) -> sp.csr_array:
        """The derivative of F with respect to the state."""
        return self.block(self._lagrangian.hessian[ADJOINT, STATE])


def _with_trace(matrix: BlockMatrix, i: int, E: sp.csr_array) -> BlockMatrix:
    """The Hessian once the state is `y + E u`: control i takes on the state's rows and columns."""
    rows = {j: E.T @ b for j in matrix.scatters if (b := matrix.local(STATE, j)) is not None}
    additions = {
        (max(i, j), min(i, j)): row if i > j else row.T for j, row in rows.items() if j != i
    }
    own = [rows[i], rows[i].T] if i in rows else []
    own += [rows[STATE] @ E] if STATE in rows else []
    traced = matrix.plus(additions | ({(i, i): sum(own[1:], own[0])} if own else {}))
    traced.original = matrix.original or matrix
    return traced
