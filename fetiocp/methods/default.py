"""The method that `solve` takes when it is given none."""

from typing import Any

from fetiocp.errors import SingularError
from fetiocp.linalg.blocks import STATE
from fetiocp.methods.direct import Direct
from fetiocp.methods.fetidp import FETIDP
from fetiocp.methods.method import Method, Outcome
from fetiocp.methods.multigrid import Multigrid, Unsuited
from fetiocp.methods.reduced import Reduced
from fetiocp.methods.tearing import obstacle
from fetiocp.methods.time_windows import TimeWindows
from fetiocp.problems.problem import Problem
from fetiocp.problems.transient import TransientProblem
from fetiocp.results.record import Record

_SMALL = 2000  # state dofs, below which the decomposition costs more than it saves
_LARGE = 10000  # state dofs, above which multigrid is faster in 3D


class InTurn(Method):
    """Goes on with the next method where one does not converge."""

    def __init__(self, *methods: Method) -> None:
        self.methods, self._takes = methods, methods[0]._takes

    @property
    def name(self) -> str:
        return self.methods[0].name

    def _run(self, problem: Any, record: Record) -> Outcome:
        while len(self.methods) > 1:
            try:
                if not (outcome := self.methods[0]._run(problem, record)).failure:
                    return outcome
                problem._report()  # which leaves the last iterate in the problem
            except (SingularError, Unsuited):
                pass  # a subdomain's matrix may be singular where the whole one is not
            self.methods = self.methods[1:]
            record.say(f"going on with {self.name}")
        return self.methods[0]._run(problem, record)


def default_method(problem: Problem | TransientProblem) -> Method:
    system = problem._system
    if isinstance(problem, TransientProblem):
        scheme = problem._stepper.scheme
        if not scheme.quadratic or scheme.tracks or system.limited:
            return Reduced()
        # CG is the cheapest where it converges at all, and windows win on ill-posed problems.
        return InTurn(Reduced(max_iterations=100), TimeWindows(min(16, problem.steps)))
    dofs = system.fields[STATE].function_space.dofmap
    size = dofs.index_map.size_global * dofs.index_map_bs
    if size < _SMALL or system.lagrangian.mesh.topology.dim == 1 or obstacle(system):
        return Direct()
    if not system.quadratic or system.limited:
        return FETIDP()
    if system.lagrangian.mesh.topology.dim == 3 and size > _LARGE:
        multigrid = Multigrid(max_iterations=150)
        multigrid._only_at_its_best = True
        return InTurn(multigrid, FETIDP(), Direct())
    return InTurn(FETIDP(), Direct())
