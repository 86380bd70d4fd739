"""Reads the `bounds` and the `sparsity` that the user gives for each control."""

from collections.abc import Sequence
from numbers import Real
from typing import TypeGuard

import numpy as np
from dolfinx import fem

from fetiocp.assembly.data import describe, storage, terminals
from fetiocp.assembly.kernels import owned
from fetiocp.compat import native
from fetiocp.errors import InputError
from fetiocp.meshes.lifting import seen_on
from fetiocp.meshes.placement import root_of
from fetiocp.parallel import Array, Mask, anywhere, total


def _is_pair(thing: object) -> TypeGuard[Sequence[object]]:
    return isinstance(thing, tuple | list) and len(thing) == 2


class Limits:
    """The bounds and the sparsity weight of one control. Their values are read at each solve."""

    def __init__(self, control: fem.Function, bounds: object, sparsity: object) -> None:
        bounds = (None, None) if bounds is None else bounds
        if not _is_pair(bounds):
            raise InputError(f"bounds={bounds!r} is not a pair. Give (lower, upper).")
        if not isinstance(sparsity, Real | fem.Constant):
            raise InputError(f"sparsity is {describe(sparsity)}. Give a number or a Constant.")
        self._control, self._bounds, self._sparsity = control, bounds, sparsity
        self.inputs = [storage(item) for item in terminals([bounds, sparsity])]
        self.given = any(bound is not None for bound in bounds) or self.sparsity() > 0
        self.given |= isinstance(sparsity, fem.Constant)
        self.sparsity()
        if not any(isinstance(bound, fem.Function) for bound in bounds):
            self.bounds(np.ones(len(owned(control)), bool))

    def sparsity(self) -> float:
        weight = float(self._sparsity)
        if not 0 <= weight < np.inf:
            raise InputError(
                f"sparsity={weight} is negative or not finite. Give a weight of zero or more."
            )
        return weight

    def bounds(self, free: Mask) -> tuple[Array, Array]:
        """The bounds on the owned dofs, after checking those on `free`. Collective."""
        comm = self._control.function_space.mesh.comm
        lower, upper = map(self._values, self._bounds, (-np.inf, np.inf))
        if anywhere(comm, (np.isnan(lower) | np.isnan(upper))[free]):
            raise InputError("The bounds hold NaN. Give numbers, or None for no bound.")
        crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        if count := int(total(comm, crossed[free])):
            raise InputError(
                f"The bounds are crossed: the lower one exceeds the upper one on {count} of the "
                "control's dofs, so no control is admissible. The order is (lower, upper)."
            )
        return lower, upper

    def _values(self, bound: object, default: float) -> Array:
        U = self._control.function_space
        if isinstance(bound, fem.Function):
            related = root_of(bound.function_space.mesh) is root_of(U.mesh)
            if not related or bound.ufl_shape != U.value_shape:
                raise InputError(
                    "A bound is a Function on another mesh, or of another shape, than the control. "
                    "Make it in the control's space."
                )
            if native(bound.function_space) is not native(U):
                bound.x.scatter_forward()
                own = fem.Function(U)
                own.interpolate(seen_on(U.mesh, bound, "A bound"))
                return owned(own).copy()
            return owned(bound).copy()
        value = default if bound is None else getattr(bound, "value", bound)
        if isinstance(value, list | tuple):
            value = [default if each is None else each for each in value]
        nodes = U.dofmap.index_map.size_local
        try:
            return np.tile(np.broadcast_to(np.asarray(value, float).ravel(), U.dofmap.bs), nodes)
        except (TypeError, ValueError):
            raise InputError(
                f"A bound is {describe(bound)} that does not fit the control. Give a number, one "
                "number for each component, a Constant, a Function or None."
            ) from None


def limits_of(controls: list[fem.Function], bounds: object, sparsity: object) -> list[Limits]:
    """One pair of bounds and one weight serve all controls. A list gives each its own."""
    count = len(controls)
    each_bounds = [bounds] * count
    if isinstance(bounds, list) and any(map(_is_pair, bounds)) and (count, len(bounds)) != (1, 2):
        each_bounds = bounds  # for one control, two pairs are a bound for each component
    each_weight = sparsity if isinstance(sparsity, list | tuple) else [sparsity] * count
    if not len(each_bounds) == len(each_weight) == count:
        raise InputError(
            f"There are {count} controls, but {len(each_bounds)} pairs of bounds and "
            f"{len(each_weight)} sparsity weights. Give one for all, or a list with one for each. "
            "For the components of one control, write (lowers, uppers)."
        )
    if count > 1 and isinstance(bounds, tuple) and all(map(_is_pair, bounds)):
        raise InputError(
            "bounds is a tuple of pairs, which could mean either components or controls. "
            "Give a list, [(lower, upper), ...], with one pair for each control."
        )
    return list(map(Limits, controls, each_bounds, each_weight))
