"""Tests of whether a cost has a minimum."""

from collections.abc import Container

import numpy as np

from fetiocp.assembly.assembler import Assembler
from fetiocp.assembly.system import System
from fetiocp.errors import InputError
from fetiocp.linalg.blocks import ADJOINT, STATE
from fetiocp.linalg.cg import NegativeCurvature, Until, conjugate_gradients
from fetiocp.objectives.full import FullSpace
from fetiocp.objectives.objective import ControlSpace, Objective
from fetiocp.objectives.reduction import Reduction
from fetiocp.optimizers.kkt import KKT
from fetiocp.parallel import Array, Mask, anywhere, dot, induced_norm, largest

_PROBES = 4


def check_control_cost(system: System, assembler: Assembler) -> None:
    for i, curvature in system.lagrangian.regularization.items():
        diagonal = assembler.scatters[i].collect(assembler.block(curvature).diagonal())
        if anywhere(system.comm, diagonal[system.free[i]] < 0):
            raise InputError(
                "The control cost has the wrong sign: J falls as the control grows, so there is "
                "no minimum. Give the term in the control a positive weight alpha."
            )


def lacks_cost(objective: Reduction, ignored: Container[int] = ()) -> bool:
    """Whether a plainly convex quadratic problem leaves some unknown of a control free of cost."""
    matrix, free = objective.matrix, objective.packing.free
    bare = [
        (matrix.diagonal(i, i)[mask] == 0).any() for i, mask in free.items() if i not in ignored
    ]
    return anywhere(objective.comm, bare) and objective.plainly_convex()


def negative_curvature(objective: Objective, free: Mask | None = None) -> NegativeCurvature | None:
    """A direction of negative curvature among all unknowns, or the `free` ones, if there is one.

    CG cannot converge on a general right-hand side without meeting one, if there is one.
    """
    unknowns = np.ones(len(objective.x), bool) if free is None else free
    try:
        conjugate_gradients(
            objective.comm,
            objective.hessian,
            lambda residual: objective.precondition(residual, unknowns),
            objective.metric(objective.probe()),
            Until(1e-5, 200),
        )
    except NegativeCurvature as found:
        return found if found.curvature < 0 else None
    return None


def require_convexity(objective: Objective) -> None:
    """Raise `NegativeCurvature` unless a quadratic objective is convex."""
    if not objective.plainly_convex() and (found := negative_curvature(objective)):
        raise found


def is_strict_minimum(objective: FullSpace, free: Mask, kkt: KKT) -> bool:
    """Whether a stationary point is one, by factors in the `free` controls. If in doubt, no.

    An inertia that is only a torn or a coarse system's shows where the curvature is far below
    zero. Where it is a little below, the inverse of the Hessian has a large negative eigenvalue.
    """
    if not kkt.convex:
        return False
    if kkt.surely_convex or objective.plainly_convex():
        return True
    return _least_of_inverse(objective, kkt, free) > -0.05


def unpressed(objective: ControlSpace, gradient: Array) -> Mask:
    """The unknowns that are at a bound or a kink, and that the gradient does not hold there."""
    terms = objective.nonsmooth
    slack = abs(abs(gradient) - terms.price) <= 1e-9 * largest(objective.comm, abs(gradient))
    return slack & ~terms.smooth_at(objective.x) & (terms.lower < terms.upper)


def _least_of_inverse(objective: FullSpace, kkt: KKT, free: Mask) -> float:
    """The least Ritz value of the Hessian's inverse times the metric, by a few steps of Arnoldi."""
    comm, packing = objective.comm, objective.packing
    solved = dict.fromkeys((STATE, ADJOINT), np.zeros(len(objective.fields[STATE])))
    vector, basis, ritz = objective.probe() * free, [], np.zeros((_PROBES, _PROBES))
    for k in range(_PROBES):
        image = objective.metric(vector) * free
        if not (size := induced_norm(comm, vector, image)):
            break
        basis.append((vector / size, image / size))
        vector = packing.join(kkt.solve(solved | packing.split(image / size), 1e-2))
        for j, (known, dual) in enumerate(basis):
            ritz[k, j] = dot(comm, dual, vector)
            vector -= ritz[k, j] * known
    return float(np.linalg.eigvalsh(ritz)[0])
