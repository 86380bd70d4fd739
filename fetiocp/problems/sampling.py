"""The values of an expression at points."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.core.expr import Expr

from fetiocp.assembly.data import describe, terminals
from fetiocp.assembly.lifted_forms import Lifter, common_mesh, domains_of
from fetiocp.assembly.observations import everywhere_from
from fetiocp.assembly.points.evaluation import Program, batches_of
from fetiocp.errors import InputError
from fetiocp.meshes.locating import Region, Spots, distance_to, locate
from fetiocp.meshes.placement import mesh_of, placement_of
from fetiocp.parallel import Array, Indices
from fetiocp.problems.arrays import as_text, point_rows


def evaluate(expression: Expr, points: ArrayLike) -> Array:
    """The values of a `Function` or a UFL expression at points, on all ranks. Collective.

    `points` are rows of coordinates, the same on all ranks. The result has a row for each, of the
    expression's shape. Where cells meet, one of them is chosen by its position.
    """
    mesh, expression = checked_expression(expression)
    lifted, region = Lifter(mesh).expression("The expression", expression)
    program, points = Program(lifted), point_rows(mesh, points)
    rows, spots = located(region, points)
    for function in extract_coefficients(expression):
        function.x.scatter_forward()
    return everywhere_from(mesh.comm, len(points), rows, program.values(batches_of(spots)))


def checked_expression(given: object) -> tuple[Mesh, Expr]:
    """The mesh that holds all of an expression, and that expression. A list makes a vector."""
    if isinstance(given, list | tuple) and any(isinstance(part, Expr) for part in given):
        try:
            given = ufl.as_tensor(given)
        except (TypeError, ValueError) as error:
            raise InputError(f"The expression is not a vector or a matrix: {error}") from None
    if not isinstance(given, Expr):
        raise InputError(
            f"The expression is {describe(given)}. Give a Function or a UFL expression, without a "
            "measure. Of a transient result, take one step, as in result.state[-1]."
        )
    if extract_arguments(given) or given.ufl_free_indices:
        raise InputError(
            "The expression holds a test function, a trial function or a free index. Write it "
            "with Functions, Constants and coordinates."
        )
    items = terminals(given)
    if not all(isinstance(i, fem.Function | fem.Constant) and i.dtype == np.float64 for i in items):
        raise InputError(
            "The expression holds data that are not real float64 values. Use dolfinx.fem.Function "
            "and dolfinx.fem.Constant."
        )
    meshes = [item.function_space.mesh for item in items if isinstance(item, fem.Function)]
    domains = sorted(domains_of(given), key=lambda domain: placement_of(domain) is None)
    if not (meshes := meshes or list(map(mesh_of, domains))):
        raise InputError("The expression is on no mesh. Give one with a Function or coordinates.")
    return common_mesh(meshes[0], {"The expression": given}), given


def located(region: Region, points: Array) -> tuple[Indices, Spots]:
    """The numbers of this rank's points, and their spots. None may be outside. Collective."""
    rows, spots, outside = locate(region, points)
    if not outside.any():
        return rows, spots
    mesh, k, others = region.mesh, int(outside.argmax()), int(outside.sum()) - 1
    where = "the mesh"
    if region.facets is not None:
        where = "the facets on which the expression has values"
    elif mesh.comm.allreduce(int(not region.cells.all())):
        where = "the part of the mesh in which the expression has values"
    point = points[k] if points[k, mesh.geometry.dim :].any() else points[k, : mesh.geometry.dim]
    raise InputError(
        f"points[{k}], at {as_text(point)}, is outside {where}, by "
        f"{distance_to(region, points[k]):.3g}{f', and {others} more are outside' * bool(others)}. "
        "Check the units and the order of the coordinates. A point on a curved wall may have to "
        "move onto the mesh's straight facets."
    )
