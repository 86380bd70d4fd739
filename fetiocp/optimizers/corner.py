"""How a cost falls from a control towards the corner of its box that the gradient points to."""

import numpy as np

from fetiocp.linalg.cg import conjugate_gradients
from fetiocp.objectives.objective import Objective
from fetiocp.parallel import Array, dot


class WayToCorner:
    """For an objective whose unknowns all have two bounds. It solves for state and adjoint.

    Attributes:
        descent: Where the cost's model is lowest on the line to the corner, which is at 1.
        stiffness: Its curvature along that line, over that of the control's own cost.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective, x, terms = objective, objective.x, objective.nonsmooth
        objective.move(x, persist=False)
        gradient = objective.gradient()
        pulled = np.where(abs(gradient) > terms.price, np.copysign(np.inf, -gradient), 0.0)
        corner = terms.clip(pulled)
        self._way, self._slope = corner - x, gradient + terms.price * np.sign(corner)
        curvature = float(objective.curvatures(self._way[:, None])[0, 0])
        gain = terms.cost(x) - terms.cost(corner) - dot(objective.comm, gradient, self._way)
        self.descent = gain / curvature if curvature > 0 else 0.0
        self._own = self._own_curvature(self._way) if objective.regularized() else 0.0
        self.stiffness = curvature / self._own if self._own else np.inf

    def is_exceeded(self, factor: float, iterations: int) -> bool:
        """Whether so many of CG, without the bounds, go `factor` times as far as the corner is.

        Its iterates only grow in the control's own norm, so the minimizer is further still.
        """
        objective, moving, step = self._objective, self._way != 0, np.zeros(len(self._way))

        def is_far() -> bool:
            return self._own_curvature(step) > factor**2 * self._own

        if not self._own:
            return False
        conjugate_gradients(
            objective.comm,
            objective.hessian,
            lambda residual: objective.precondition(residual, moving),
            -self._slope,
            lambda done, *_: done >= iterations or is_far(),
            x=step,
        )
        return is_far()

    def _own_curvature(self, step: Array) -> float:
        return dot(self._objective.comm, step, self._objective.metric(step))
