"""The residuals and the cost of a quadratic problem from its Hessian, without any assembly."""

from collections.abc import Callable
from dataclasses import dataclass

from fetiocp.assembly.constraints.terms import Constraints
from fetiocp.linalg.blocks import ADJOINT, BlockMatrix, Fields, Masks, inner

_CANCELLED = 1e-3  # the part of the first cost, below which an expansion loses too many digits


@dataclass(frozen=True, eq=False)
class Expansion:
    """About a point with these `residuals` and this `cost`. All methods are collective."""

    matrix: BlockMatrix
    free: Masks
    point: Fields
    residuals: Fields
    cost: float

    def at(self, x: Fields) -> tuple[Fields, float]:
        comm, step = self.matrix.comm, {i: (x[i] - self.point[i]) * self.free[i] for i in x}
        residuals = {
            i: r + self.matrix.row(i, step) * self.free[i] for i, r in self.residuals.items()
        }
        rise = (inner(comm, self.residuals, step) + inner(comm, residuals, step)) / 2
        before = inner(comm, {ADJOINT: self.point[ADJOINT]}, self.residuals)
        after = inner(comm, {ADJOINT: x[ADJOINT]}, residuals)
        return residuals, self.cost + rise + before - after


def expanded(
    constraints: Constraints,
    hessian: BlockMatrix,
    free: Masks,
    x: Fields,
    loads: Fields,
    assemble: Callable[[], tuple[Fields, float]],
) -> tuple[Fields, float]:
    """What `assemble` would give, which the loop for constraints needs many times. Collective.

    The `loads` are the penalty's part of the residuals.
    """
    if known := constraints.kept.get(Expansion):
        residuals, cost = known.at(x)
        if abs(cost) >= _CANCELLED * abs(known.cost):
            return {i: residual + loads[i] for i, residual in residuals.items()}, cost
    residuals, cost = assemble()
    own = {i: (residual - loads[i]) * free[i] for i, residual in residuals.items()}
    constraints.kept[Expansion] = Expansion(hessian, free, x, own, cost)
    return residuals, cost
