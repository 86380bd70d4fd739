"""A stationary problem, as methods see it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

from dolfinx import fem

from fetiocp.assembly.kernels import Watch, assign, owned
from fetiocp.errors import InputError
from fetiocp.linalg.blocks import ADJOINT, STATE
from fetiocp.objectives.expansion import Expansion
from fetiocp.objectives.reduction import Reduction, Solvers, undecomposed_solvers
from fetiocp.parallel import Array
from fetiocp.problems.formulation import Formulation, Iterate


class Stationary(Formulation):
    def objectives(self) -> Callable[[], Reduction]:
        system, solvers = self.system, undecomposed_solvers(self.system)
        return lambda: Reduction(system, solvers)

    def watch(self) -> Watch:
        return self.system.watch(self.written, self.observations.inputs)

    def keep(self) -> Callable[[], float]:
        return functools.partial(self._cost, self.system.constraints.kept.get(Expansion))

    def _cost(self, expansion: Expansion | None = None) -> float:
        system, x = self.system, self.system.values()
        cost = expansion.at(x)[1] if expansion else system.cost()
        if system.nonsmooth.present():
            cost += system.nonsmooth.cost(system.packing.join(x))
        return cost

    def report(self) -> tuple[float, Iterate]:
        system, x = self.system, self.system.values()
        system.assign({i: system.centred(x[i]) for i in (STATE, ADJOINT)})
        cost = self._cost()
        own = self.functions()
        readings = self.readings()
        state, adjoint, control = map(_copies, (own.state, own.adjoint, own.control))
        return cost, Iterate(state, adjoint, control, None, readings, self.multipliers())

    def simulate(self, solvers: Solvers | None = None) -> tuple[float, Iterate]:
        given = self.system.values()
        objective = Reduction(self.system, solvers or undecomposed_solvers(self.system))
        objective.move(objective.packing.join(given))
        cost, reached = self.report()
        return cost, replace(reached, adjoint=[])

    def iterate(self, controls: Array | None) -> Iterate:
        system, own = self.system, replace(self.functions(), multipliers=self.multipliers())
        if controls is None:
            return own
        functions = _copies(own.control)
        parts = system.packing.split(controls, system.values())
        for function, values in zip(functions, parts.values(), strict=True):
            assign(function, values)
        return replace(own, control=functions)

    def resume(self, iterate: Iterate) -> None:
        roles = [iterate.state, iterate.adjoint, *([control] for control in iterate.control)]
        stacks = self.system.fields.items()
        self.system.assign(
            {i: stack.join(list(map(owned, role))) for (i, stack), role in zip(stacks, roles)}
        )

    def warn_of_held_dofs(self, cost: float, optimum: Iterate) -> None:
        self.system.warn_of_held_dofs(cost)

    def not_finite(self) -> InputError:
        return self.system.not_finite()


def _copies(functions: Sequence[fem.Function]) -> list[fem.Function]:
    return [fem.Function(f.function_space, f.copy().x, f.name) for f in functions]
