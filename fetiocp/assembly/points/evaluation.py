"""Evaluates a UFL expression at spots, for each basis function of its arguments."""

import functools
from collections.abc import Iterator, Mapping

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr

from fetiocp.assembly.points.bases import basis_of, dofs_in
from fetiocp.assembly.points.operators import Operation, everywhere, operation
from fetiocp.compat import release_forms
from fetiocp.meshes.locating import Spots
from fetiocp.parallel import Array, Indices

type Substitutes = Mapping[fem.Function, fem.Function]

_BATCH = 2048  # points that are evaluated together
_GEOMETRY = classes.ReferenceNormal, classes.ReferenceCellVolume, classes.CellOrientation


class PointData(ufl.Constant):  # type: ignore[misc]
    """Stands in an expression for `value`, which has a row for each of this rank's spots."""

    def __init__(self, spots: Spots, shape: tuple[int, ...]) -> None:
        super().__init__(spots.mesh.ufl_domain(), shape)
        self.value = np.zeros((len(spots), *shape))


class Batch:
    """Some of the spots, with the basis functions there."""

    def __init__(self, spots: Spots, rows: slice) -> None:
        self.rows, self.spots = rows, spots[rows]
        self._tables: dict[tuple[object, int], Array] = {}

    def leaf(self, terminal: Expr, order: int, substitutes: Substitutes) -> Array:
        """The value of a terminal, or of its derivatives on the reference cell."""
        mesh, cells = self.spots.mesh, self.spots.cells
        match terminal:
            case PointData():
                return terminal.value[self.rows, None, None]
            case ufl.Constant():
                return everywhere(terminal.value)
            case ufl.Argument():
                table = self._basis(terminal.ufl_element(), order)
                return np.expand_dims(table, 2 - terminal.number())
            case ufl.Coefficient():
                V, function = terminal.function_space, substitutes.get(terminal, terminal)
                values = function.x.array[dofs_in(V, cells)]
                table = self._basis(V.ufl_element(), order)
                return np.einsum("pn,pn...->p...", values, table)[:, None, None]
            case classes.ReferenceNormal():
                normals = basix.cell.facet_outward_normals(mesh.basix_cell())
                return normals[self.spots.facets, None, None]
            case classes.ReferenceCellVolume():
                return everywhere(basix.cell.volume(mesh.basix_cell()))
            case classes.CellOrientation():
                return everywhere(1.0)
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim]
        table = self._basis(mesh.ufl_domain().ufl_coordinate_element().sub_elements[0], order)
        return np.einsum("pnk,pn...->pk...", nodes, table)[:, None, None]

    def _basis(self, element: ufl.AbstractFiniteElement, order: int) -> Array:
        if (element, order) not in self._tables:
            self._tables[element, order] = basis_of(element, self.spots, order)
        return self._tables[element, order]


def batches_of(spots: Spots) -> Iterator[Batch]:
    """Each keeps its tables for as long as it lives."""
    return (Batch(spots, slice(k, k + _BATCH)) for k in range(0, len(spots), _BATCH))


class Program:
    """An expression on one mesh, as a list of steps. It raises if one cannot be evaluated."""

    def __init__(self, expression: Expr) -> None:
        self.shape = expression.ufl_shape
        self._steps: list[tuple[Operation, list[int]] | tuple[Expr, int]] = []
        places: dict[Expr, int] = {}
        pending = [_on_reference_cell(expression)]
        while pending:
            node, leaf = pending[-1], _as_leaf(pending[-1])
            operands = () if leaf else node.ufl_operands
            if missing := [operand for operand in operands if operand not in places]:
                pending += missing
            elif pending.pop() not in places:
                places[node] = len(self._steps)
                self._steps.append(leaf or (operation(node), [places[o] for o in operands]))

    def __call__(self, batch: Batch, substitutes: Substitutes | None = None) -> Array:
        """Points x test functions x trial functions x shape. An absent argument has one row."""
        values: list[Array] = []
        with np.errstate(all="ignore"):
            for first, second in self._steps:
                if isinstance(second, int):
                    values.append(batch.leaf(first, second, substitutes or {}))
                else:
                    values.append(first(*[values[k] for k in second]))
        return np.broadcast_to(values[-1], (len(batch.spots), *values[-1].shape[1:]))

    def values(self, batches: Iterator[Batch] | list[Batch]) -> Array:
        """Points x shape, for an expression without arguments."""
        return np.concatenate([np.zeros((0, *self.shape)), *(self(b)[:, 0, 0] for b in batches)])


class Probe:
    """Spots that are evaluated again and again. As `subdomain_data`, it makes a sum over them."""

    def __init__(self, spots: Spots) -> None:
        self.spots = spots

    @functools.cached_property
    def batches(self) -> list[Batch]:
        return list(batches_of(self.spots))

    def ufl_id(self) -> int:
        return id(self)

    def sum_of(self, expression: Expr) -> ufl.Form:
        domain = self.spots.mesh.ufl_domain()
        return ufl.Form([ufl.Integral(expression, "custom", domain, "everywhere", {}, self)])

    def dofs(self, V: fem.FunctionSpace) -> Indices:
        return dofs_in(V, self.spots.cells)


def flattened(expression: Expr) -> Expr:
    """Its components as a vector."""
    return ufl.as_vector([expression[index] for index in np.ndindex(expression.ufl_shape)])


def is_pointwise(integral: ufl.Integral) -> bool:
    return isinstance(integral.subdomain_data(), Probe)


def _on_reference_cell(expression: Expr) -> Expr:
    lowered = apply_function_pullbacks(apply_derivatives(apply_algebra_lowering(expression)))
    for _ in range(2):  # the first round's derivatives bring more geometry
        lowered = apply_derivatives(apply_geometry_lowering(lowered))
    release_forms()
    return remove_complex_nodes(lowered)


def _as_leaf(node: Expr) -> tuple[Expr, int] | None:
    """The terminal and the order of its derivative, for a node that a `Batch` evaluates."""
    order = 0
    while isinstance(node, classes.ReferenceGrad):
        node, order = node.ufl_operands[0], order + 1
    if isinstance(node, classes.ReferenceValue):
        return node.ufl_operands[0], order
    known = isinstance(node, (ufl.Constant, ufl.SpatialCoordinate, *_GEOMETRY))
    return (node, order) if known else None
