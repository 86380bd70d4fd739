"""What two iterations of CG on a cost's model, without its limits, tell of the rest."""

from dataclasses import dataclass

import numpy as np

from fetiocp.linalg.cg import Operator
from fetiocp.objectives.objective import Objective
from fetiocp.parallel import Array, dot, total

_SOLVED = 1e-12  # a fall of the squared residual, which leaves no second direction


@dataclass(frozen=True)
class Outlook:
    """Whether CG would be slow, and whether the limits would matter.

    Attributes:
        stiffness: The curvature along the second direction, over that of the control's own cost.
            The first one would show only the softest mode of a body that bends.
        held: The part of the control that the limits hold, at the second iterate.
    """

    stiffness: float
    held: float


def outlook_of(objective: Objective) -> Outlook | None:
    """None unless the model curves upwards. It solves for state and adjoint. Collective.

    It is not `conjugate_gradients`, as the second curvature needs no solve for an adjoint.
    """
    comm, x, terms = objective.comm, objective.x, objective.nonsmooth
    objective.move(x, persist=False)
    residual = -objective.gradient()
    diagonal = objective.metric_diagonal()[0]
    precondition = _preconditioner(objective, diagonal)

    direction = precondition(residual)
    product = objective.hessian(direction)
    size, curvature = dot(comm, residual, direction), dot(comm, direction, product)
    if not curvature > 0:
        return None
    step, residual = size / curvature * direction, residual - size / curvature * product

    solved, stiffness = precondition(residual), 1.0
    if (left := dot(comm, residual, solved)) > _SOLVED * size:
        direction = solved + left / size * direction
        curvature = float(objective.curvatures(direction[:, None])[0, 0])
        if not curvature > 0:
            return None
        step += left / curvature * direction
        stiffness = curvature / dot(comm, direction, objective.metric(direction))

    is_held = ~terms.smooth_at(terms.prox(x + step, stiffness * diagonal))
    return Outlook(stiffness, total(comm, diagonal[is_held]) / total(comm, diagonal))


def _preconditioner(objective: Objective, diagonal: Array) -> Operator:
    """A mass matrix is not worth its factors here."""
    if any(term.has_gradients() for term in objective.system.lagrangian.regularization.values()):
        return lambda residual: objective.precondition(residual, np.ones(len(residual), bool))
    return lambda residual: residual / diagonal
