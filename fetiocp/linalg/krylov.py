"""PETSc's Krylov methods on plain arrays, with the symmetric QMR that PETSc lacks."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from fetiocp.errors import ConvergenceError
from fetiocp.linalg.callbacks import Callbacks
from fetiocp.linalg.cg import Operator
from fetiocp.linalg.exchange import lasting
from fetiocp.parallel import Array

_PREFIX = "fetiocp_"
AT_LIMIT, BROKE_DOWN = "reached its limit of iterations", "broke down"
NOT_FINITE = "met a value that is not finite"
_REASONS = {
    PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT: AT_LIMIT,
    PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN: BROKE_DOWN,
    PETSc.KSP.ConvergedReason.DIVERGED_DTOL: "diverged",
    PETSc.KSP.ConvergedReason.DIVERGED_NANORINF: NOT_FINITE,
}


type Monitor = Callable[[float], None]
"""Gets the relative residual of each iteration."""


class KrylovError(ConvergenceError):
    """A Krylov method stopped early. `result` is the last iterate of whoever raised it."""


def stopped(
    method: str, why: str, iteration: int, reached: float, rtol: float, solution: Array
) -> KrylovError:
    return KrylovError(
        f"{method} {why} at iteration {iteration}, with the residual at {reached:.1e} of its "
        f"start where {rtol:.1e} was asked.",
        solution,
    )


class _Shell:
    """A function of arrays, as the context of a PETSc matrix or preconditioner."""

    def __init__(self, function: Operator, callbacks: Callbacks) -> None:
        def multiply(_: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
            y.array[:] = function(x.array_r)

        def stop(_: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
            y.array[:] = np.nan

        self.mult = self.apply = callbacks.guarded(multiply, instead=stop)


class _SymmetricQMR:
    """QMR for a symmetric matrix and a symmetric preconditioner, both indefinite.

    After Freund and Nachtigal, "A new Krylov-subspace method for symmetric indefinite linear
    systems": the CG recurrence, smoothed to quasi-minimize the preconditioned residual.
    """

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        matrix, pc = ksp.getOperators()[0], ksp.getPC()
        r, z, product, iterate = b.copy(), b.duplicate(), b.duplicate(), b.duplicate()
        pc.apply(r, z)
        direction, smoothed = z.copy(), z.copy()
        x.zeroEntries()
        iterate.zeroEntries()
        rho, tau2 = r.dot(z), z.dot(z)
        for iteration in range(ksp.max_it + 1):
            size = smoothed.norm()
            ksp.setIterationNumber(iteration)
            ksp.monitor(iteration, size)
            reason = ksp.callConvergenceTest(iteration, size)
            if reason or iteration == ksp.max_it:
                break
            matrix.mult(direction, product)
            curvature = direction.dot(product)
            if curvature == 0 or rho == 0:
                reason = PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN
                break
            iterate.axpy(rho / curvature, direction)
            r.axpy(-rho / curvature, product)
            pc.apply(r, z)
            weight = tau2 / (tau2 + z.dot(z))
            tau2 = weight * z.dot(z)
            x.axpby(weight, 1 - weight, iterate)
            smoothed.axpby(weight, 1 - weight, z)
            rho, previous = r.dot(z), rho
            direction.aypx(rho / previous, z)
        ksp.setConvergedReason(reason or PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT)
        for vector in (r, z, product, iterate, direction, smoothed):
            vector.destroy()


def configure(solver: Any, **settings: Any) -> None:
    """Set PETSc options on one KSP or PC and set it up, leaving none behind for others."""
    options = PETSc.Options(_PREFIX)
    for name, value in settings.items():
        options[name] = value
    solver.setOptionsPrefix(_PREFIX)
    solver.setFromOptions()
    try:
        solver.setUp()
    finally:
        for name in settings:
            del options[name]


def krylov_solve(
    comm: MPI.Comm,
    operator: Operator,
    preconditioner: Operator,
    rhs: Array,
    *,
    method: str,
    rtol: float,
    max_iterations: int,
    atol: float = 0.0,
    restart: int | None = None,
    monitor: Monitor | None = None,
) -> Array:
    """Solve from zero, by "qmr" or a PETSc method. `monitor` gets each relative residual.

    GMRES and QMR measure the preconditioned residual. "fgmres" measures the true one. What the
    three functions raise comes out as itself, on all ranks.
    """
    comm, size = lasting(comm), (len(rhs), None)
    callbacks = Callbacks(comm)
    sizes: list[float] = []

    def record(_: PETSc.KSP, iteration: int, residual: float) -> None:
        if iteration == len(sizes):  # a restart reports its iteration twice
            sizes.append(residual)
            if iteration and monitor:
                monitor(residual / sizes[0])

    with ExitStack() as cleanup, callbacks:
        matrix = PETSc.Mat().createPython((size, size), _Shell(operator, callbacks), comm=comm)
        matrix.setUp()
        ksp, solution = PETSc.KSP().create(comm), np.zeros(len(rhs))
        x, b = (
            PETSc.Vec().createWithArray(array, matrix.sizes[0], comm=comm)
            for array in (solution, np.require(rhs, float, ["C", "W"]))
        )
        for thing in (b, x, matrix, ksp):
            cleanup.callback(thing.destroy)
        ksp.setOperators(matrix)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(_Shell(preconditioner, callbacks))
        if method == "qmr":
            ksp.setType("python")
            ksp.setPythonContext(_SymmetricQMR())
        else:
            ksp.setType(method)
            ksp.setGMRESRestart(restart or min(max(max_iterations, 1), 1000))
            # Without refinement it stalls near 1e-11.
            configure(ksp, ksp_gmres_cgs_refinement_type="refine_ifneeded")
        ksp.setTolerances(rtol=rtol, atol=max(atol, 1e-300), divtol=1e30, max_it=max_iterations)
        ksp.setMonitor(callbacks.guarded(record, instead=lambda *_: None))
        ksp.solve(b, x)
        reason = ksp.getConvergedReason()
    if reason < 0:
        words = _REASONS.get(reason, f"failed with PETSc's reason {reason}")
        reached = sizes[-1] / sizes[0] if sizes else np.nan
        raise stopped(method.upper(), words, max(len(sizes) - 1, 0), reached, rtol, solution)
    return solution
