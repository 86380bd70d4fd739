"""Runs a method on a problem."""

import sys
from typing import Any

from petsc4py import PETSc

import numpy as np
from threadpoolctl import threadpool_limits

from fetiocp.errors import ConvergenceError, InputError, SingularError
from fetiocp.meshes import domain_of
from fetiocp.methods.default import default_method
from fetiocp.methods.method import Method, Outcome
from fetiocp.problems.assembler import NotFinite
from fetiocp.problems.problem import Problem
from fetiocp.problems.support import facets_of
from fetiocp.results.record import Record
from fetiocp.results.result import Result


def solve(
    problem: Problem, method: Method | None = None, *, progress: bool | None = None
) -> Result:
    """Find the optimum, from the values in the state and the control, and leave it in them.

    Collective. With no method, the fastest that applies is taken, and named on standard error
    unless `progress` is False. After an `InputError` the state and the control are as before.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"solve needs a Problem, but got a {type(problem).__name__}.")
    if method is not None and not isinstance(method, Method):
        raise InputError(f"{method!r} is not a method. Give one such as FETIDP() or Direct().")
    system, record = problem._system, Record()
    lagrangian = system.lagrangian
    if method is None:
        method = default_method(problem)
        if progress is not False and system.comm.rank == 0:
            print(f"fetiocp: solving with {type(method).__name__}", file=sys.stderr, flush=True)
    PETSc.garbage_cleanup(system.comm)
    start = system.values()
    try:
        with threadpool_limits(1, "blas"), np.errstate(over="ignore", invalid="ignore"):
            try:
                outcome = method._run(problem, record)
            except SingularError as error:
                raise InputError(
                    f"The problem is singular, so it has no unique optimum ({error}). Check that "
                    "the boundary conditions fix the state (and a pressure), and that J has a "
                    "cost on each control."
                ) from None
            except ConvergenceError as error:
                outcome = Outcome(np.inf, str(error))
            except NotFinite:
                raise system.not_finite() from None
        with record.timed("optimality"):
            cost = system.cost() + system.nonsmooth.cost(system.packing.join(system.values()))
        if not np.isfinite(cost) and not outcome.failure:
            raise system.not_finite()
    except InputError:
        system.assign(start)
        raise
    state, adjoint, *controls = (_copy(function) for function in system.fields.values())
    result = Result(
        cost=cost,
        converged=not outcome.failure,
        iterations=len(record.history),
        optimality=outcome.optimality,
        method=type(method).__name__,
        history=record.history,
        timings=record.timings,
        state=state,
        control=controls if isinstance(problem.control, list | tuple) else controls[0],
        adjoint=adjoint,
        domain=domain_of(lagrangian.mesh),
        control_facets=[facets_of(lagrangian.mesh, m) for m in lagrangian.measures.values()],
        **outcome.extras,
    )
    if outcome.failure:
        raise ConvergenceError(f"{result.method} did not converge. {outcome.failure}", result)
    return result


def _copy(function: Any) -> Any:
    copy = function.copy()
    copy.name = function.name
    return copy
