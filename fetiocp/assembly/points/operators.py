"""UFL's index notation and its functions of numbers, on NumPy arrays.

The value of a node has three leading axes: for the points, and for the basis functions of the test
and the trial function. Each has length one where the value does not depend on it. The axes of the
node's shape follow, and then one for each free index.
"""

import string
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special
from ufl import classes
from ufl.core.expr import Expr

from fetiocp.errors import InputError
from fetiocp.parallel import Array

type Operation = Callable[..., Any]
"""Takes the values of a node's operands. Those of indices and labels are None."""

_ELEMENTWISE: dict[type, Operation] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.BesselI: special.iv,
    classes.BesselK: special.kv,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conditional: np.where,
}


def everywhere(value: object) -> Array:
    """The value of a node that is the same at all points."""
    return np.asarray(value, float)[None, None, None]


def operation(node: Expr) -> Operation:
    """What gives the value of an operator or a literal."""
    if type(node) in _ELEMENTWISE:
        return _elementwise(node)
    match node:
        case classes.MultiIndex() | classes.Label():
            return lambda: None
        case classes.Variable():
            return lambda value, _: value
        case classes.Indexed():
            return _indexed(node)
        case classes.ComponentTensor():
            scalar, indices = node.ufl_operands
            order = [*(index.count() for index in indices), *node.ufl_free_indices]
            return _relabelled(scalar.ufl_free_indices, order)
        case classes.IndexSum():
            summand, (index,) = node.ufl_operands
            axis = 3 + len(node.ufl_shape) + summand.ufl_free_indices.index(index.count())
            return lambda value, _: value.sum(axis=axis)
        case classes.ListTensor():
            return lambda *rows: np.stack(np.broadcast_arrays(*rows), axis=3)
        case classes.Zero():
            value = everywhere(np.zeros(node.ufl_shape + node.ufl_index_dimensions))
        case classes.Identity():
            value = everywhere(np.eye(node.ufl_shape[0]))
        case classes.RealValue():
            value = everywhere(node.value())
        case _:
            raise InputError(
                f"A {type(node).__name__} cannot be evaluated at points. Write the expression "
                "without it, or interpolate that part into a Function."
            )
    return lambda: value


def _elementwise(node: Expr) -> Operation:
    """Each operand gets an axis of length one for what it lacks of the node's."""
    function, rank = _ELEMENTWISE[type(node)], len(node.ufl_shape)

    def widening(operand: Expr) -> tuple[object, ...]:
        own = [index in operand.ufl_free_indices for index in node.ufl_free_indices]
        present = [bool(operand.ufl_shape)] * rank + own
        return (..., *(slice(None) if there else None for there in present))

    widenings = list(map(widening, node.ufl_operands))
    return lambda *values: function(*(value[w] for value, w in zip(values, widenings)))


def _indexed(node: Expr) -> Operation:
    tensor, indices = node.ufl_operands
    fixed = [isinstance(index, classes.FixedIndex) for index in indices]
    picks = (*[slice(None)] * 3, *(int(i) if f else slice(None) for i, f in zip(indices, fixed)))
    labels = [index.count() for index, f in zip(indices, fixed) if not f]
    relabel = _relabelled([*labels, *tensor.ufl_free_indices], node.ufl_free_indices)
    return lambda value, _: relabel(value[picks], None)


def _relabelled(given: Sequence[int], wanted: Sequence[int]) -> Operation:
    """Reorders the last axes by their labels. A label that is given twice takes the diagonal."""
    if list(given) == list(wanted):
        return lambda value, _: value
    letters = dict(zip(given, string.ascii_letters))
    way = "->".join("..." + "".join(map(letters.__getitem__, labels)) for labels in (given, wanted))
    return lambda value, _: np.einsum(way, value)
