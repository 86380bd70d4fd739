"""How far a quadratic problem's start is from its optimum, and what that asks of a solve."""

import math
from dataclasses import dataclass

from fetiocp.linalg.blocks import Fields
from fetiocp.objectives.full import FullSpace
from fetiocp.parallel import norm

_COLD = 0.1  # the optimality from which a start is no better than none
_LARGE = 0.25  # the part of a cold start's residual that makes another start cold


def reduction_for(rtol: float, error: float) -> float:
    """What a linear solve must reduce its residual by, to go from this optimality to `rtol`."""
    return min(rtol / error, 1e-2) if 0 < error < _COLD else rtol


def starting_error(objective: FullSpace, residuals: Fields) -> float:
    """The optimality, or 1 where the residuals are like those of an earlier cold start. Collective.

    That spares a further target the products with the matrix. If the guess is too high, the solve
    is only more accurate than it need be.
    """
    if objective.nonsmooth.present() or objective.system.constraints:
        return objective.optimality_of(residuals)  # at their optimum, residuals need not be small
    earlier = objective.matrix.derived(_no_starts, objective.free)
    scales = objective.scales()
    size = math.hypot(*(norm(objective.comm, scales[i] * residuals[i]) for i in scales))
    error = 1.0 if size > _LARGE * earlier.largest > 0 else objective.optimality_of(residuals)
    if error >= _COLD:
        earlier.largest = max(earlier.largest, size)
    return error


@dataclass
class _ColdStarts:
    """Those with one matrix. `largest` is among their equilibrated residuals."""

    largest: float = 0.0


def _no_starts(*_: object) -> _ColdStarts:
    return _ColdStarts()
