"""Solves the state equation alone."""

import contextlib

import numpy as np

from fetiocp.errors import ConvergenceError, FetiocpError, SingularError
from fetiocp.linalg.blocks import STATE
from fetiocp.methods.advice import explained
from fetiocp.methods.choice import is_too_large_to_factorize
from fetiocp.methods.multigrid import state_solvers
from fetiocp.methods.solve import guarded, result_of
from fetiocp.objectives.state import SingularState
from fetiocp.optimizers.outcome import Outcome
from fetiocp.problems.formulation import Formulation, Iterate, formulation_of
from fetiocp.problems.problem import Problem
from fetiocp.problems.transient import TransientProblem
from fetiocp.results.record import Record
from fetiocp.results.result import Result


def simulate(problem: Problem | TransientProblem) -> Result:
    """The state, the cost and the sensors' readings for the control as it stands. Collective.

    It leaves the `problem`'s state in its `Function`, and the control as it is, also outside its
    bounds. After a transient solve, the control stands as that solve's at all steps. The result has
    no adjoint, and NaN for its optimality.
    """
    formulation = formulation_of(problem, "simulate")
    record, start = Record(formulation.comm), formulation.snapshot()
    try:
        with guarded(formulation.comm, record), explained(formulation):
            cost, reached = _simulated(formulation)
    except FetiocpError:
        formulation.restore(start)
        raise
    formulation.system.assign({i: u for i, u in start.fields.items() if i != STATE})
    return result_of(formulation, "simulate", Outcome(np.nan), record, cost, reached, [])


def _simulated(problem: Formulation) -> tuple[float, Iterate]:
    if is_too_large_to_factorize(problem):
        start = problem.snapshot()
        with contextlib.suppress(ConvergenceError, SingularError, SingularState):
            return problem.simulate(state_solvers(problem.system))
        problem.restore(start)
    return problem.simulate()
