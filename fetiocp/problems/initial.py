"""The initial state of a transient problem."""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fetiocp.assembly.continuity import Part
from fetiocp.assembly.data import storage, terminals
from fetiocp.assembly.kernels import owned
from fetiocp.assembly.points.interpolant import Interpolant, variables_in
from fetiocp.errors import InputError
from fetiocp.linalg.blocks import CONTROL
from fetiocp.meshes.locating import Region
from fetiocp.meshes.regions import Regions
from fetiocp.meshes.values import Value
from fetiocp.parallel import Array, anywhere
from fetiocp.problems.inputs import shares
from fetiocp.problems.steady import Control
from fetiocp.problems.unknowns import Unknowns


class Initial:
    """Interpolates the initial states, at each solve and without compiling again. Collective.

    Where `given` holds a state itself, it means the values that the state has now. None is zero.
    It may hold the `steady` ones among the user's `controls`.

    Attributes:
        inputs: The arrays that it reads.
        parts: The values that follow the steady controls.
        footprints: Forms that hold those controls where they so act.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        given: Mapping[str, object],
        controls: list[Control],
        steady: list[Control],
    ) -> None:
        states = self._states = unknowns.states
        self._functions = [fem.Function(state.function_space) for state in states.functions]
        self._values: dict[str, tuple[Value, fem.Function]] = {}
        self.inputs: list[Array] = []
        self.parts: list[Interpolant] = []
        self.footprints: list[ufl.Form] = []
        for k, ((name, each), function) in enumerate(zip(given.items(), self._functions)):
            each = 0 if each is None else _frozen(each, states.functions)
            value = Value(function.function_space, each, name)
            self.inputs += map(storage, value.inputs)
            others = [storage(item) for item in value.inputs if item not in set(steady)]
            if shares(states.comm, others, controls) or _reads(value, function, controls):
                raise InputError(
                    f"{name} holds a control in a way that is not differentiated. To fit an "
                    "initial state, give control=Steady(u), and write the initial value as a UFL "
                    "expression in u itself. If you mean the values that it has now, give a copy()."
                )
            if len(others) < len(value.inputs):
                self._follow(unknowns, k, unknowns.lifter.expression(name, value.written)[0])
            else:
                self._values[name] = value, function
                self._put(name)

    def values(self) -> Array:
        """For the controls and the data as they stand."""
        for name in self._values:
            self._put(name)
        dofs = np.concatenate(list(map(owned, self._functions)))
        return self._states.join([sum((part.values() for part in self.parts), dofs)])

    def _put(self, name: str) -> None:
        value, function = self._values[name]
        value.put(function)
        if anywhere(self._states.comm, ~np.isfinite(function.x.array)):
            raise InputError(f"{name} has values that are not finite. Give finite ones.")

    def _follow(self, unknowns: Unknowns, k: int, expression: Expr) -> None:
        states, controls = self._states, dict(enumerate(unknowns.controls, CONTROL))
        everywhere, regions, mesh = np.ones(states.size, bool), Regions(), states.mesh
        for variable in variables_in(states, Part(k), expression):
            self.parts.append(Interpolant(states, *variable, everywhere, controls))
        cells = Region(mesh, states.fields[k].lifted.cells).own_cells()
        where = regions.enter(cells) if states.fields[k].on_submesh else "everywhere"
        measure = ufl.dx(where, domain=mesh, subdomain_data=regions)
        held = set(terminals(expression))
        twins = [stack.twins[0] for stack in controls.values()]
        self.footprints += [ufl.inner(u, u) * measure for u in twins if u in held]


def _reads(value: Value, function: fem.Function, controls: list[Control]) -> bool:
    """Whether the values change with the controls, as those of a Python function can."""
    if isinstance(value.given, np.ndarray | Expr):
        return False

    def values() -> Array:
        value.put(function)
        return owned(function).copy()

    comm, arrays = function.function_space.mesh.comm, list(map(storage, controls))
    before, saved = values(), [array.copy() for array in arrays]
    if anywhere(comm, values() != before):  # random data
        return False
    try:
        for array in arrays:
            array[...] = 1.37 * array + 0.61
        return anywhere(comm, values() != before)
    finally:
        for array, old in zip(arrays, saved):
            array[...] = old


def _frozen(given: object, states: list[fem.Function]) -> object:
    """`given` with a copy in place of each state, whose values every solve overwrites."""
    if isinstance(given, tuple | list):
        return [_frozen(part, states) for part in given]
    if isinstance(given, fem.Function):
        if not shares(states[0].function_space.mesh.comm, [given.x.array], states):
            return given
        return given.collapse() if given.function_space.component() else given.copy()
    if isinstance(given, Expr):
        functions = ufl.algorithms.extract_coefficients(given)
        frozen = {f: _frozen(f, states) for f in functions if isinstance(f, fem.Function)}
        return ufl.replace(given, frozen) if any(f is not g for f, g in frozen.items()) else given
    return given
