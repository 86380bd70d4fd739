"""Boundary and initial values: numbers, tuples, UFL expressions, callables and Functions."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl.algorithms.analysis import extract_arguments, extract_coefficients, extract_constants
from ufl.core.expr import Expr

from fetiocp.compiler import compile_expression
from fetiocp.errors import InputError
from fetiocp.meshes.lifting import seen_on
from fetiocp.parallel import Array, Indices, together


class Value:
    """What a user gives for a field in V. Errors call it `what`. Collective.

    Attributes:
        written: The same as an array, a callable or a UFL expression.
        given: That again, with an expression moved to V's mesh.
        inputs: The user's `Constant`s and `Function`s in it.
    """

    def __init__(self, V: fem.FunctionSpace, given: object, what: str) -> None:
        self._V, self._what, self._shape = V, what, tuple(V.value_shape)
        with together(V.mesh.comm):
            self.written = self.given = self._checked(given)
        self.inputs: tuple[fem.Constant | fem.Function, ...] = ()
        if isinstance(self.given, Expr):
            self.inputs = (*extract_constants(self.given), *extract_coefficients(self.given))
            self.given = seen_on(V.mesh, self.given, what)
        self._expression: fem.Expression | None = None

    @property
    def is_zero(self) -> bool:
        return isinstance(self.given, np.ndarray) and not self.given.any()

    def put(self, function: fem.Function, cells: Indices | None = None) -> None:
        """Interpolate it as it now stands, on `cells` or on all. It is compiled only once."""
        if self.is_zero:
            function.x.array[:] = 0
            return
        source = self._source()
        if isinstance(source, fem.Function) and source.function_space is function.function_space:
            function.x.array[:] = source.x.array
            return
        with together(self._V.mesh.comm), np.errstate(all="ignore"):
            try:
                if cells is None or cells.size:
                    function.interpolate(source, cells)
            except RuntimeError as error:
                raise self._misfit(error) from None

    def _source(self) -> fem.Function | fem.Expression | Callable[[Array], Array]:
        for function in (item for item in self.inputs if isinstance(item, fem.Function)):
            function.x.scatter_forward()
        if isinstance(self.given, fem.Function):
            return self.given
        if not isinstance(self.given, Expr) or isinstance(self.given, fem.Constant):
            return self._at_points
        if self._expression is None:
            mesh = self._V.mesh
            anchored = self.given + fem.Constant(mesh, np.zeros(self._shape))  # on this mesh
            try:
                points = self._V.element.interpolation_points
                self._expression = compile_expression(mesh.comm, anchored, points)
            except RuntimeError as error:
                raise self._misfit(error) from None
        return self._expression

    def _checked(self, value: object) -> Array | Expr | Callable[[Array], object]:
        if isinstance(value, tuple | list) and _holds_ufl(value):
            try:
                value = ufl.as_tensor(value)
            except (ValueError, TypeError) as error:
                raise InputError(f"{self._what} is not a vector or matrix: {error}") from None
        if isinstance(value, Expr):
            if extract_arguments(value) or value.ufl_free_indices:
                raise InputError(
                    f"{self._what} holds a test function, a trial function or a free index. "
                    "Write it with coordinates, Constants and Functions."
                )
            self._require_shape(value.ufl_shape)
            return value
        if callable(value):
            return value
        numbers = self._numbers(value)
        if numbers.shape == () and numbers == 0:
            return np.zeros(self._shape)
        self._require_shape(numbers.shape)
        return numbers

    def _numbers(self, value: object) -> Array:
        try:
            return np.asarray(value).astype(default_scalar_type, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(
                f"{self._what} {value!r} is not a real number, tuple, UFL expression, callable or "
                "Function. Give one of those."
            ) from None

    def _require_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self._shape:
            raise InputError(
                f"{self._what} does not fit: it has shape {shape}, but the space has shape "
                f"{self._shape}. Give one entry for each component."
            )

    def _misfit(self, error: Exception) -> InputError:
        return InputError(
            f"{self._what} does not fit the space {self._V.ufl_element()} ({error}). Give a "
            "Function of that space."
        )

    def _at_points(self, x: Array) -> Array:
        """The values, with one column for each point."""
        shape, size, count = self._shape, int(np.prod(self._shape)), x.shape[1]
        if isinstance(self.given, np.ndarray | fem.Constant):
            values = getattr(self.given, "value", self.given)
        else:
            values = self._called(self.given, x)
        if values.shape == shape:
            return np.repeat(values.reshape(size, 1), count, axis=1)
        if values.shape not in ((*shape, count), (size, count)):
            raise InputError(
                f"{self._what} does not fit: the callable returned shape {values.shape} for "
                f"{count} points. Return shape {(*shape, count)}: one column for each point."
            )
        return np.ascontiguousarray(values.reshape(size, count))

    def _called(self, function: Callable[[Array], object], x: Array) -> Array:
        try:
            result = function(x)
        except Exception as error:
            raise InputError(
                f"{self._what} is a callable that raised {type(error).__name__}: {error}. "
                "It must take an array x of shape (3, points) and work on all points at once."
            ) from error
        if isinstance(result, tuple | list) and len(self._shape) == 1:
            result = np.broadcast_arrays(*result, x[0])[:-1]  # lets a component be a plain number
        return self._numbers(result)


def _holds_ufl(value: object) -> bool:
    if isinstance(value, tuple | list):
        return any(_holds_ufl(item) for item in value)
    return isinstance(value, Expr)
