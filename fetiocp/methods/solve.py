"""Runs a method on a problem."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from threadpoolctl import threadpool_limits

from fetiocp.assembly.support import facets_of
from fetiocp.assembly.system import System
from fetiocp.errors import ConvergenceError, InputError
from fetiocp.linalg.blocks import CONTROL
from fetiocp.linalg.exchange import lasting
from fetiocp.machine import on_threads, reuse_freed_arrays, threads_of_a_rank
from fetiocp.meshes import domain_of
from fetiocp.methods.advice import explained, other_methods, warn_of_undetermined
from fetiocp.methods.choice import is_too_large_to_factorize
from fetiocp.methods.default import in_turn
from fetiocp.methods.method import Infeasible, Method, NoState, Unsuited
from fetiocp.methods.multigrid import Multigrid, ReducedByMultigrid
from fetiocp.methods.reduced import Reduced
from fetiocp.objectives.state import StateError
from fetiocp.optimizers.constrained import ConstrainedLoop
from fetiocp.optimizers.outcome import Outcome
from fetiocp.parallel import Array, largest
from fetiocp.problems.formulation import Formulation, Iterate, formulation_of
from fetiocp.problems.problem import Problem
from fetiocp.problems.transient import TransientProblem
from fetiocp.results.parameters import as_parameter
from fetiocp.results.record import Record
from fetiocp.results.result import Result
from fetiocp.results.storage.checkpoint import Checkpoint


def solve(
    problem: Problem | TransientProblem,
    method: Method | None = None,
    *,
    progress: bool | None = None,
    checkpoint: str | Path | None = None,
) -> Result:
    """Find the optimum, from the values in the state and the control, and leave it in them.

    Collective. After an `InputError` the state and the control are as before.

    Args:
        problem: A `Problem` or a `TransientProblem`.
        method: Such as `FETIDP()` or `Reduced()`. By default those that apply are tried in turn,
            the fastest first, and named on standard error.
        progress: True shows it from the start and False never. By default it shows after 2 s.
        checkpoint: A folder in which each outer iterate is stored, and from which a solve goes on.

    Raises:
        InputError: The problem is unsound, or the method does not take it.
        ConvergenceError: The optimum was not reached. Its `result` has the last iterate.
    """
    formulation = formulation_of(problem, "solve")
    if not isinstance(method, Method | None):
        raise InputError(f"{method!r} is not a method. Give one such as FETIDP() or Direct().")
    if method and not isinstance(formulation, method.takes):
        raise InputError(
            f"{method.name} does not solve a {type(problem).__name__}. "
            "Use Reduced(), or give no method."
        )
    comm, team = formulation.comm, method.comm if method else None
    record, start = Record(comm, progress, team), formulation.snapshot()
    try:
        with guarded(comm, record):
            with explained(formulation):
                stored = _attached(checkpoint, formulation, record, team)
            attempt = functools.partial(_attempt, formulation, record, stored, method is not None)
            if method:
                return attempt(method)
            resumed = formulation.snapshot() if stored else start
            return in_turn(formulation, attempt, record, resumed)
    except InputError:
        formulation.restore(start)
        raise
    finally:
        formulation.system.constraints.impose(None)


def _attempt(
    problem: Formulation, record: Record, stored: Checkpoint | None, named: bool, method: Method
) -> Result:
    """Run one method. If the user `named` it, its errors point to the others."""
    with explained(problem, method.name if named else "", "Direct()" if method.tears else ""):
        outcome = (_constrained if problem.constraints else _restarted)(problem, method, record)
        is_own = not outcome.infeasible and (method.tears or not outcome.stateless)
        if outcome.failure and named and is_own:
            outcome = outcome.advising(other_methods(problem, method.name))
        return finished(problem, outcome.method or method.name, outcome, record, stored)


def _constrained(problem: Formulation, method: Method, record: Record) -> Outcome:
    if not method.takes_constraints:
        raise Unsuited(method.name, "the problem has constraints", "Reduced()")

    def run(rtol: float, inner: Record) -> Outcome:
        return _restarted(problem, method.within(rtol), inner)

    reduced = ReducedByMultigrid() if is_too_large_to_factorize(problem) else Reduced()
    simulator = method if isinstance(method, Multigrid) else reduced
    return ConstrainedLoop(problem, run, lambda: simulator.objective_of(problem), record).run()


def _restarted(problem: Formulation, method: Method, record: Record) -> Outcome:
    start = _peaks(problem.system)
    outcome = _outcome(problem, method, record)
    # If the start was far above the optimum, its round-off may be what is left.
    if outcome.failure and problem.traits.quadratic and any(_peaks(problem.system) < 1e-4 * start):
        problem.start_cold()
        outcome = _outcome(problem, method, record)
    return outcome


def _outcome(problem: Formulation, method: Method, record: Record) -> Outcome:
    record.begin()
    try:
        return method.run(problem, record)
    except ConvergenceError as error:
        return Outcome(np.inf, str(error), stateless=isinstance(error, StateError))


def _peaks(system: System) -> Array:
    return np.array([largest(system.comm, abs(stack.values())) for stack in system.fields.values()])


def _attached(
    path: str | Path | None, problem: Formulation, record: Record, team: MPI.Comm | None
) -> Checkpoint | None:
    """Go on from the checkpoint if there is one, and have each iteration stored in it."""
    if path is None:
        return None
    stored = Checkpoint(path, problem, team)
    if stored.exists:
        stored.restore(problem)
        record.say(f"going on from iteration {len(stored.earlier)} in {path}")

    def save(latest: Callable[[], Array] | None) -> None:
        if record.history[-1].keys() - {"iteration", "residual", "seconds"}:  # else no new iterate
            stored.save(problem, record.history, latest() if latest else None)

    record.watch(save)
    return stored


@contextmanager
def guarded(comm: MPI.Comm, record: Record) -> Iterator[None]:
    """Give a rank's cores to the kernels and not to BLAS, and end the display whatever happens."""
    PETSc.garbage_cleanup(lasting(comm))
    reuse_freed_arrays()
    try:
        with (
            record.stopwatch.running(),
            threadpool_limits(1, "blas"),
            on_threads(threads_of_a_rank(comm)),
            np.errstate(over="ignore", invalid="ignore"),
        ):
            yield
    finally:
        record.close()


def finished(
    problem: Formulation, method: str, outcome: Outcome, record: Record, stored: Checkpoint | None
) -> Result:
    """The result for the problem as it stands, or the `ConvergenceError` that holds it."""
    with record.timed("report"):
        cost, last = problem.report()
    history = stored.continued(record.history) if stored else list(record.history)
    result = result_of(problem, method, outcome, record, cost, last, history)
    if outcome.failure:
        kind = NoState if outcome.stateless else ConvergenceError
        kind = Infeasible if outcome.infeasible else kind
        raise kind(f"{method} did not converge. {outcome.failure}", result)
    if not np.isfinite(cost):
        raise problem.not_finite()
    problem.warn_of_held_dofs(cost, last)
    warn_of_undetermined(result)
    return result


def result_of(
    problem: Formulation,
    method: str,
    outcome: Outcome,
    record: Record,
    cost: float,
    last: Iterate,
    history: list[dict[str, float]],
) -> Result:
    traits, system, uncertainty = problem.traits, problem.system, outcome.uncertainty
    controls: list[Any] = list(last.control)
    errors: list[Any] = [None] * len(controls)
    for i in system.lagrangian.parameters:
        controls[i - CONTROL] = parameter = as_parameter(controls[i - CONTROL])
        if uncertainty and i in uncertainty.slices:
            errors[i - CONTROL] = uncertainty.errors[uncertainty.slices[i]].reshape(
                parameter.value.shape
            )[()]

    def given(items: Sequence[Any], is_listed: bool) -> Any:
        return None if not items else list(items) if is_listed else items[0]

    return Result(
        cost=cost,
        converged=not outcome.failure,
        iterations=len(record.history),
        optimality=float(outcome.optimality),
        method=method,
        history=history,
        timings=record.timings,
        state=given(last.state, traits.listed_states),
        control=given(controls, traits.listed_controls),
        adjoint=given(last.adjoint, traits.listed_states),
        times=last.times,
        domain=domain_of(system.mesh),
        control_facets=[
            facets_of(system.fields[i].fields[0], reach)
            for i, reach in system.lagrangian.reach.items()
        ],
        readings=list(last.readings),
        constraint_multipliers=list(last.multipliers),
        standard_errors=given(errors, traits.listed_controls) if uncertainty else None,
        correlations=uncertainty.correlations if uncertainty else None,
        **outcome.extras,  # type: ignore[arg-type]
    )
