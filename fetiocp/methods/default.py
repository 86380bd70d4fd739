"""The method that `solve` takes when it is given none."""

from fetiocp.linalg.blocks import STATE
from fetiocp.methods.direct import Direct
from fetiocp.methods.fetidp import FETIDP
from fetiocp.methods.method import Method
from fetiocp.methods.tearing import obstacle
from fetiocp.problems.problem import Problem

_SMALL = 2000  # state dofs, below which the decomposition costs more than it saves


def default_method(problem: Problem) -> Method:
    lagrangian = problem._system.lagrangian
    dofs = lagrangian.fields[STATE].function_space.dofmap
    small = dofs.index_map.size_global * dofs.index_map_bs < _SMALL
    if small or lagrangian.mesh.topology.dim == 1 or obstacle(problem._system):
        return Direct()
    return FETIDP()
