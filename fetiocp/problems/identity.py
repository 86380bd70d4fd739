"""What tells one problem from another, on any number of ranks and in any process."""

import itertools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fetiocp.assembly.constraints.pointwise import Pointwise
from fetiocp.assembly.fields import Field
from fetiocp.assembly.points.evaluation import is_pointwise
from fetiocp.linalg.blocks import STATE
from fetiocp.linalg.exchange import unrolled
from fetiocp.parallel import Array, largest, total
from fetiocp.problems.evolution import Evolution
from fetiocp.problems.formulation import Formulation
from fetiocp.problems.inputs import shares
from fetiocp.problems.surveys import survey


def identity(problem: Formulation) -> dict[str, Any]:
    """The signatures of the forms, and sums that change with any of the data. Collective."""
    system, read = problem.system, problem.observations.expressions.values()
    forms = problem.forms + [ufl.inner(e, e) * ufl.dx(system.mesh) for e in read]
    limited = [each.what for each in problem.constraints.values()]
    forms += [e if isinstance(e, ufl.Form) else e * ufl.dx(system.mesh) for e in limited]
    clock = problem.scheme.clock if isinstance(problem, Evolution) else None
    written = system.parameter_values + (clock.written if clock else [])
    mesh, unknowns = system.mesh, {f for stack in system.fields.values() for f in stack.functions}
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    middles = mesh.geometry.x[mesh.geometry.dofmaps[0][:count]].mean(axis=1)
    phase = middles @ np.array([13.1, 17.7, 19.3]) / (largest(mesh.comm, abs(middles)) or 1.0)

    def sums(field: Field) -> list[float]:
        field.function.x.scatter_forward()
        dofmap, cells = field.space.dofmap, np.flatnonzero(field.lifted.cells[:count])
        values = field.function.x.array[unrolled(dofmap.list[cells].ravel(), dofmap.bs)]
        values = values.reshape(len(cells), dofmap.list.shape[1] * dofmap.bs)
        values = np.nan_to_num(values, posinf=0, neginf=0)
        weights = 2 + np.sin(phase[cells, None] + np.arange(values.shape[1]))
        signed = np.maximum(values, 0), np.minimum(values, 0)
        return [total(mesh.comm, weights * part) for part in signed]

    def of_owned(i: int, values: Array) -> list[float]:
        stack = system.fields[i].like("")
        stack.assign(values)
        return [number for field in stack.fields for number in sums(field)]

    saved = problem.snapshot()
    problem.take_in_data()
    zero = {i: 0 * values for i, values in system.values().items()}
    zero |= {i: zero[i] + 0.73 for i in system.lagrangian.parameters}  # they may be in a divisor
    system.assign(zero)
    data = of_owned(STATE, system.free[STATE].astype(float))
    data += of_owned(STATE, system.conditions.applied(zero))
    for fields in system.limit_fields():
        data += [number for i, values in fields.items() for number in of_owned(i, values)]
    for form in forms:
        constants, functions = (
            [item for item in items if not shares(mesh.comm, written, [item])]
            for items in (form.constants(), form.coefficients())
        )
        data += [float(value) for constant in constants for value in constant.value.ravel()]
        data += [
            number for f in functions if f not in unknowns for number in sums(Field.on(mesh, f))
        ]
    for sensors in problem.observations.sensors:
        arrays = sensors.points, sensors.times, sensors.readings, sensors.sigma
        data += [number for array in arrays if array is not None for number in _sums(array)]
    for integral in (i for i in system.lagrangian.form.integrals() if not is_pointwise(i)):
        width = {"cell": 1, "interior_facet": 4}.get(integral.integral_type(), 2)
        for _, entities in integral.subdomain_data():
            data.append(
                total(mesh.comm, 2 + np.sin(phase[entities[::width]])) if width < 4 else 0.0
            )
    for part in (part for link in system.lagrangian.links for part in link):
        data += [part.state, *part.path]
    if isinstance(problem, Evolution):
        data += [problem.scheme.clock.horizon, problem.scheme.steps]
        data += [] if problem.scheme.clock.is_even else problem.scheme.clock.times.tolist()
        problem.scheme.clock.set(-1)
        data += of_owned(STATE, problem.initial.values()) + problem.scheme.steady
        for table, k in itertools.product(problem.tables, range(problem.scheme.steps)):
            table.set(k)
            is_field = isinstance(now := table.target, fem.Function)
            data += sums(Field.on(mesh, now)) if is_field else _sums(now.value)
    problem.restore(saved)
    data += _of_constraints(problem) if problem.constraints else []
    return {
        "forms": [form.signature() for form in forms] + [clock.scheme if clock else ""],
        "data": data,
    }


def _of_constraints(problem: Formulation) -> list[float]:
    """Sums over the points at which they hold, of their positions and of the limits there."""
    constraints, limits, data = problem.system.constraints, np.array(survey(problem).limits), []
    for item, part in zip(constraints.items, constraints.parts):
        phase = np.zeros(1)
        if isinstance(item.quantity, Pointwise):
            points = item.quantity.positions()
            phase = 13.1 * points.sum(axis=1) / (largest(problem.comm, abs(points)) or 1.0)
        weights = constraints.shares[part] * (2 + np.sin(phase + np.c_[: item.rows])).ravel()
        for side in limits[:, part]:
            finite = np.where(np.isfinite(side), side, 0.0)
            terms = np.isfinite(side), np.maximum(finite, 0), np.minimum(finite, 0)
            data += [total(problem.comm, weights * term) for term in terms]
        data += _sums(item.factors)
    return data


def _sums(values: Array) -> list[float]:
    """For numbers that all ranks have."""
    weights = 2 + np.sin(np.arange(values.size))
    parts = np.fmax(values, 0), np.fmin(values, 0), np.isnan(values)
    return [float(weights @ np.nan_to_num(part, posinf=0).ravel()) for part in parts]


def difference(ours: dict[str, Any], theirs: dict[str, Any]) -> str | None:
    """What differs between two identities, in words, or None."""
    if ours["forms"] != theirs["forms"] or len(ours["data"]) != len(theirs["data"]):
        return "forms"
    return None if np.allclose(ours["data"], theirs["data"], rtol=1e-10, atol=0) else "mesh or data"
