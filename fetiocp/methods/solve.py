"""Runs a method on a problem."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from threadpoolctl import threadpool_limits

from fetiocp.errors import ConvergenceError, InputError, SingularError
from fetiocp.linalg.cg import NegativeCurvature
from fetiocp.linalg.exchange import lasting
from fetiocp.meshes import domain_of
from fetiocp.methods.default import default_method
from fetiocp.methods.method import Method, Outcome
from fetiocp.problems.assembler import NotFinite
from fetiocp.problems.checks import not_finite
from fetiocp.problems.problem import Problem
from fetiocp.problems.support import facets_of
from fetiocp.problems.transient import TransientProblem
from fetiocp.results.checkpoint import Checkpoint
from fetiocp.results.record import Record
from fetiocp.results.result import Result


def solve(
    problem: Problem | TransientProblem,
    method: Method | None = None,
    *,
    progress: bool | None = None,
    checkpoint: str | Path | None = None,
) -> Result:
    """Find the optimum, from the values in the state and the control, and leave it in them.

    Collective. With no method, the fastest that applies is taken, and named on standard error
    unless `progress` is False. After an `InputError` the state and the control are as before.
    With `checkpoint`, each outer iterate is stored in that folder, and a solve goes on from it.
    """
    if not isinstance(problem, Problem | TransientProblem):
        raise InputError(f"solve needs a Problem, but got a {type(problem).__name__}.")
    comm, chosen = problem._system.comm, method is None
    method = default_method(problem) if method is None else method
    if not isinstance(method, Method):
        raise InputError(f"{method!r} is not a method. Give one such as FETIDP() or Direct().")
    if not isinstance(problem, method._takes):
        raise InputError(
            f"{method.name} does not solve a {type(problem).__name__}. "
            "Use Reduced(), or give no method."
        )
    record, start = Record(comm, progress, method.comm), problem._snapshot()
    if chosen:
        record.say(f"solving with {method.name}")
    try:
        with guarded(comm, record, problem):
            stored = _attached(checkpoint, problem, record, method.comm)
            try:
                outcome = method._run(problem, record)
            except ConvergenceError as error:
                outcome = Outcome(np.inf, str(error))
        return finished(problem, method.name, outcome, record, stored)
    except InputError:
        problem._restore(start)
        raise


def _attached(path: Any, problem: Any, record: Record, team: MPI.Comm | None) -> Checkpoint | None:
    """Go on from the checkpoint if there is one, and have each iteration stored in it."""
    if path is None:
        return None
    stored = Checkpoint(path, problem, team)
    if stored.exists:
        stored.restore(problem)
        record.say(f"going on from iteration {len(stored.earlier)} in {path}")

    def save() -> None:
        if record.history[-1].keys() - {"iteration", "residual", "seconds"}:  # else no new iterate
            stored.save(problem, record.history)

    record.after_step = save
    return stored


@contextmanager
def guarded(comm: MPI.Comm, record: Record, problem: Any = None) -> Iterator[None]:
    """Give each rank one BLAS thread, and put what stops a method in the user's terms."""
    PETSc.garbage_cleanup(lasting(comm))
    try:
        with threadpool_limits(1, "blas"), np.errstate(over="ignore", invalid="ignore"):
            yield
    except SingularError as error:
        raise InputError(
            f"The problem is singular, so it has no unique optimum ({error}). Check that the "
            "boundary conditions fix the state (and a pressure), and that each control has a cost."
        ) from None
    except NegativeCurvature:
        raise InputError(
            "J is not convex in the control, so its stationary point is no minimum. Check the "
            "signs of its terms, give the control cost a larger weight, or bound the control."
        ) from None
    except NotFinite:
        raise (problem._not_finite() if problem else not_finite(None, [], {})) from None
    finally:
        record.close()


def finished(
    problem: Any, method: str, outcome: Outcome, record: Record, stored: Checkpoint | None
) -> Result:
    """The result for the problem as it stands, or the `ConvergenceError` that holds it."""
    with record.timed("report"):
        report = problem._report()
    result = result_of(problem, method, outcome, record, report)
    if stored:
        result.history = stored.continued(record.history)
    if outcome.failure:
        raise ConvergenceError(f"{method} did not converge. {outcome.failure}", result)
    if not np.isfinite(result.cost):
        raise problem._not_finite()
    return result


def result_of(
    problem: Any, method: str, outcome: Outcome, record: Record, report: dict[str, Any]
) -> Result:
    lagrangian = problem._system.lagrangian
    if not isinstance(problem.control, list | tuple):
        report = report | {"control": report["control"][0]}
    return Result(
        converged=not outcome.failure,
        iterations=len(record.history),
        optimality=float(outcome.optimality),
        method=method,
        history=record.history,
        timings=record.timings,
        domain=domain_of(lagrangian.mesh),
        control_facets=[facets_of(lagrangian.mesh, m) for m in lagrangian.measures.values()],
        **report,
        **outcome.extras,
    )
