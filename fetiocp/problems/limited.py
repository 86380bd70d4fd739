"""Places a problem's `Constraint`s on its mesh."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from fetiocp.assembly.constraints.integral import Integral
from fetiocp.assembly.constraints.pointwise import Pointwise
from fetiocp.assembly.constraints.sites import narrowed, sites_of
from fetiocp.assembly.constraints.terms import Constraints, Limited
from fetiocp.assembly.data import storage, terminals
from fetiocp.assembly.fields import Stack
from fetiocp.assembly.lifted_forms import Lifter
from fetiocp.assembly.points.evaluation import Probe, Program
from fetiocp.assembly.scheme import Step
from fetiocp.errors import InputError
from fetiocp.meshes.locating import Region, one_spot
from fetiocp.parallel import Array, anywhere
from fetiocp.problems import inputs
from fetiocp.problems.constraints import Constraint, Limit
from fetiocp.problems.steady import Control

_INFINITE = 1e19  # a Function's value from which on it means no limit


def placed(
    given: dict[str, Constraint],
    lifter: Lifter,
    states: Stack,
    unknowns: Sequence[Control],
    step: Step | None,
) -> Constraints:
    """`step` is that of a transient problem. Collective."""
    weights, items = step.clock.weights if step else np.ones(1), []
    quantity: Integral | Pointwise
    is_last = np.arange(len(weights)) == len(weights) - 1
    factors = {"always": np.ones(len(weights)), "end": 1.0 * is_last, "total": weights}
    for name, constraint in given.items():
        _check_roles(name, constraint, unknowns, lifter)
        in_step = step.mean if step and constraint.when == "total" else lambda thing: thing
        if isinstance(constraint.what, ufl.Form):
            quantity = Integral(lifter.mesh, in_step(lifter.form(name, constraint.what)))
            limits = _reader(name, constraint, lifter, None)
        else:
            expression, region = lifter.expression(name, constraint.what)
            sites = sites_of(constraint.what, states, _region(name, constraint, lifter, region))
            quantity = Pointwise(in_step(expression), sites)
            if not anywhere(lifter.mesh.comm, quantity.size):
                raise InputError(
                    f"{name} holds nowhere: what it limits has no values in the region of where=. "
                    "Check the name of the group."
                )
            limits = _reader(name, constraint, lifter, quantity.probe)
        when, each_step = constraint.when, step is not None and constraint.when == "always"
        items.append(Limited(name, quantity, limits, when, each_step, factors[when]))
    return Constraints(lifter.mesh.comm, items)


def covered(constraint: Constraint, state: fem.Function) -> ufl.Form | Expr:
    """Something on the mesh of `where`, which the problem's mesh must hold."""
    one = fem.Constant(state.function_space.mesh, 1.0)
    return one if constraint.where is None else one * constraint.where


def _check_roles(
    name: str, constraint: Constraint, unknowns: Sequence[Control], lifter: Lifter
) -> None:
    if not {*unknowns} & {*terminals(constraint.what)}:
        raise InputError(
            f"{name} limits neither a state nor a control, so no solve can change it. Write it "
            "with the Functions that you pass as `state` and `control`."
        )
    read = [storage(item) for item in terminals([constraint.lower, constraint.upper])]
    if inputs.shares(lifter.mesh.comm, read, unknowns):
        raise InputError(
            f"A limit of {name} holds the state or a control, but limits stay fixed during a "
            "solve. For y <= w, write Constraint(y - w, upper=0)."
        )


def _region(name: str, constraint: Constraint, lifter: Lifter, region: Region) -> Region:
    """Where what is limited and its limits have values, within `where`."""
    for limit in (each for each in (constraint.lower, constraint.upper) if isinstance(each, Expr)):
        own = lifter.expression(name, limit)[1]
        facets = [marks for marks in (region.facets, own.facets) if marks is not None]
        both = np.logical_and.reduce(facets) if facets else None
        region = Region(region.mesh, region.cells & own.cells, both)
    if constraint.where is None:
        return region
    part = narrowed(region, lifter.form(name, fem.Constant(lifter.mesh, 1.0) * constraint.where))
    if part is None:
        raise InputError(
            f"The where= of {name} must be over cells alone, or over facets alone. Give a "
            "Constraint for each."
        )
    return part


def _reader(
    name: str, constraint: Constraint, lifter: Lifter, probe: Probe | None
) -> Callable[[], Array]:
    """Of the limits at a probe's points, or else of the two numbers."""
    comm, points = lifter.mesh.comm, probe or Probe(one_spot(lifter.mesh))

    def side(limit: Limit, default: float) -> Callable[[], Array]:
        if not isinstance(limit, Expr):
            return lambda: np.full(len(points.spots), default if limit is None else limit)
        expression = lifter.expression(name, limit)[0]
        program = Program(expression)
        if not isinstance(limit, fem.Function):
            return lambda: _evaluated(program, points, extract_coefficients(expression))
        return lambda: _of_function(program, points, limit)

    sides = side(constraint.lower, -np.inf), side(constraint.upper, np.inf)

    def read() -> Array:
        own = np.array([each() for each in sides])
        return own if probe else np.hstack(comm.allgather(own))

    return read


def _evaluated(program: Program, probe: Probe, functions: Sequence[fem.Function]) -> Array:
    for function in functions:
        function.x.scatter_forward()
    return program.values(probe.batches)


def _of_function(program: Program, probe: Probe, limit: fem.Function) -> Array:
    """Its infinite values are kept apart, as round-off would spread them to the other nodes."""
    values, given = limit.x.array, limit.x.array.copy()
    infinite = abs(given) >= _INFINITE
    try:
        values[:] = np.where(infinite, 0.0, given)
        finite = _evaluated(program, probe, [limit])
        values[:] = np.where(infinite, np.sign(given), 0.0)
        signs = _evaluated(program, probe, [limit])
    finally:
        values[:] = given
    return np.where(abs(signs) > 1e-9, np.copysign(np.inf, signs), finite)
