"""Descent with one step length for each time window, the windows in parallel.

Algorithms 3 and 4 of Riahi, "An approach to improve ill-conditioned steepest descent methods,
application to a parabolic optimal control problem via time domain decomposition".
"""

from mpi4py import MPI

import numpy as np

from fetiocp.assembly.finite import NotFinite
from fetiocp.errors import InputError
from fetiocp.linalg.split_descent import descend
from fetiocp.methods.method import Method, Unsuited
from fetiocp.objectives.sweeps import Sweeps
from fetiocp.optimizers.convexity import check_control_cost, require_convexity
from fetiocp.optimizers.outcome import Outcome, verdict
from fetiocp.optimizers.uncertainty import assessed
from fetiocp.optimizers.windows import windows_of
from fetiocp.options import count, positive
from fetiocp.parallel import Array, together
from fetiocp.problems.evolution import Evolution
from fetiocp.results.record import Record


class TimeWindows(Method[Evolution]):
    """For a linear-quadratic `TransientProblem` without bounds.

    Args:
        windows: How many. They need not divide the steps.
        conjugate: Minimize over the window pieces of the earlier gradients too. False is the
            published algorithm, and with one window that is steepest descent.
        rtol: The reduction of the gradient.
        comm: The ranks that share the windows. Each must hold the problem on `MPI.COMM_SELF`.
        max_iterations: The limit on the iterations.
        memory: The bytes that each rank may spend on earlier gradients before it starts afresh.
    """

    takes, takes_constraints = Evolution, False

    def __init__(
        self,
        windows: int,
        *,
        conjugate: bool = True,
        rtol: float = 1e-8,
        comm: MPI.Comm | None = None,
        max_iterations: int = 2000,
        memory: float = 2**30,
    ) -> None:
        if comm is not None and not isinstance(comm, MPI.Comm):
            raise InputError(f"comm={comm!r} is not an MPI communicator. Give MPI.COMM_WORLD.")
        self.windows, self.conjugate, self.comm = count("windows", windows), bool(conjugate), comm
        self.rtol, self.memory = positive("rtol", rtol, below=1), positive("memory", memory)
        self.max_iterations = count("max_iterations", max_iterations)

    def run(self, problem: Evolution, record: Record) -> Outcome:
        comm = self.comm or MPI.COMM_SELF
        sweeps, gradient = self._start(problem, comm)
        require_convexity(sweeps)
        windows = windows_of(sweeps, self.windows, comm)
        error, before = comm.bcast(sweeps.optimality(gradient)), np.inf
        while self.rtol < error < before / 2 and record.iterations < self.max_iterations:
            x, cost = sweeps.x, sweeps.cost
            for step in descend(windows, gradient, self.memory * self.conjugate):
                x, cost = sweeps.x + step.x, cost - step.decrease
                record.step(x.copy, cost=cost, residual=error * step.size, windows=step.parts)
                if error * step.size <= self.rtol or record.iterations >= self.max_iterations:
                    break
            sweeps.expect_end()
            sweeps.move(x)
            gradient = sweeps.gradient()
            error, before = comm.bcast(sweeps.optimality(gradient)), error
        return assessed(verdict(error, self.rtol, record.iterations, self.max_iterations), sweeps)

    def _start(self, problem: Evolution, comm: MPI.Comm) -> tuple[Sweeps, Array]:
        if comm.size > 1 and problem.comm.size > 1:
            raise InputError(
                "TimeWindows spreads the windows over comm, so each rank needs the whole mesh. "
                "Make the mesh with comm=MPI.COMM_SELF, or leave comm out."
            )
        if problem.traits.steady:
            raise Unsuited(self.name, "a Steady control belongs to no one window", "Reduced()")
        with together(comm):
            if self.windows > problem.scheme.steps:
                raise InputError(
                    f"{self.windows} windows are more than the {problem.scheme.steps} steps. "
                    "Use fewer."
                )
            sweeps = problem.sweeps()
            if not sweeps.quadratic or sweeps.nonsmooth.present():
                what = "has bounds or an L1 term" if sweeps.quadratic else "is nonlinear"
                raise InputError(
                    f"TimeWindows needs a linear-quadratic problem, and this one {what}. "
                    "Solve it with Reduced()."
                )
            check_control_cost(sweeps.system, sweeps.assembler)
            try:
                cost, gradient = sweeps.move(sweeps.x), sweeps.gradient()
            except NotFinite:
                raise problem.not_finite() from None
        marks = np.array(comm.allgather([len(gradient), cost, np.linalg.norm(gradient)]))
        if not np.allclose(marks, marks[0], rtol=1e-9, atol=0):
            raise InputError("The ranks of comm hold different problems. Give each the same.")
        return sweeps, gradient
