"""QMR for a symmetric matrix and a symmetric preconditioner, both indefinite, which PETSc lacks.

After Freund and Nachtigal, "A new Krylov-subspace method for symmetric indefinite linear systems":
the CG recurrence, smoothed to quasi-minimize the preconditioned residual.
"""

import numpy as np

from fetiocp.linalg.cg import Operator
from fetiocp.linalg.krylov import Iteration
from fetiocp.parallel import Array, dot, norm


def qmr(iteration: Iteration, operator: Operator, preconditioner: Operator, rhs: Array) -> Array:
    comm, solution, iterate = iteration.comm, np.zeros(len(rhs)), np.zeros(len(rhs))
    operator, preconditioner = map(iteration.guarded, (operator, preconditioner))
    with iteration:
        residual = rhs
        direction = smoothed = z = preconditioner(residual)
        rho, tau2 = dot(comm, residual, z), dot(comm, z, z)
        iteration.begin(norm(comm, z))
        while iteration.goes_on:
            product = operator(direction)
            if not (curvature := dot(comm, direction, product)) or not rho:
                iteration.has_broken_down = True
                break
            iterate += rho / curvature * direction
            residual = residual - rho / curvature * product
            z = preconditioner(residual)
            weight = tau2 / (tau2 + (square := dot(comm, z, z)))
            solution += weight * (iterate - solution)
            smoothed = weight * z + (1 - weight) * smoothed
            tau2, rho, previous = weight * square, dot(comm, residual, z), rho
            direction = z + rho / previous * direction
            iteration.advance(norm(comm, smoothed))
    return iteration.checked("QMR", solution)
