"""The dofs of the states that conditions set: to data, to a control, or to their neighbours'."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from fetiocp.assembly.continuity import Part
from fetiocp.assembly.fields import Stack
from fetiocp.assembly.points.interpolant import Interpolant, variables_in
from fetiocp.assembly.traces import ParameterTrace, Steered, Trace
from fetiocp.errors import InputError
from fetiocp.linalg.blocks import STATE, Fields
from fetiocp.linalg.exchange import Scatter
from fetiocp.meshes import refresh
from fetiocp.parallel import Array, Indices, anywhere


@dataclass(frozen=True, eq=False)
class Imposed:
    """An ordinary condition on the state with this index. `name` is its place in `bcs`.

    If its value holds parameters, `expression` is that value in the fields' twins.
    """

    state: int
    bc: fem.DirichletBC
    name: str
    expression: Expr | None = None


class Conditions:
    """Where several set a dof, the last ordinary one holds, and else the first control. Collective.

    Attributes:
        unset: Marks the owned dofs that none sets.
        steered: The traces of the Dirichlet controls.
        fitted: The values that hold parameters.
        traces: The derivatives of both in the controls.
    """

    def __init__(
        self, fields: dict[int, Stack], imposed: Sequence[Imposed], steered: Sequence[Steered]
    ) -> None:
        self._states = states = fields[STATE]
        self.imposed, self.bcs = imposed, [condition.bc for condition in imposed]
        turns = self._find_fixed()
        taken = self._fixed
        self.steered: list[Trace] = []
        for condition in steered:
            self.steered.append(Trace(condition, states, fields[condition.control], taken))
            taken = taken | self.steered[-1].dofs
        controls = {i: stack for i, stack in fields.items() if stack.is_parameter}
        self.fitted = [
            Interpolant(states, *variable, turns == turn, controls, to_leaders=True)
            for turn, condition in enumerate(imposed)
            if condition.expression is not None
            for variable in variables_in(states, _part_of(condition), condition.expression)
        ]
        self.traces: list[Trace | ParameterTrace] = [*self.steered]
        self.traces += [
            ParameterTrace(each, i, states) for each in self.fitted for i in each.controls
        ]
        self.affine = all(each.affine for each in self.fitted)
        self.unset = ~taken
        self._data = np.zeros(states.size)

    def read(self) -> None:
        """Take in the values of the ordinary conditions."""
        states = self._states
        arrays = [np.zeros(len(function.x.array)) for function in states.functions]
        for condition in (each for each in self.imposed if each.expression is None):
            refresh(condition.bc)
            condition.bc.set(arrays[condition.state])
            if anywhere(states.comm, ~np.isfinite(arrays[condition.state])):
                raise InputError(
                    f"{condition.name} has values that are not finite. Give finite ones."
                )
        data = np.concatenate([a[: p.stop - p.start] for a, p in zip(arrays, states.parts)])
        if states.ties:
            given = self._to_leaders.collect(data[self._deciding], MPI.MAX, -np.inf)
            data = np.where(np.isfinite(given) & ~states.ties.followers, given, 0.0)
        self._data = data

    def applied(self, x: Fields) -> Array:
        """The state of x, with the Dirichlet data and the Dirichlet controls in place.

        Parameters in the data are set to those of x.
        """
        state = np.where(self._fixed, self._data, x[STATE])
        for value in self.fitted:
            for i, parameter in value.controls.items():
                parameter.assign(x[i])
            state = np.where(value.dofs, value.values(), state)
        for trace in self.steered:
            state = np.where(trace.dofs, trace(x[trace.control]), state)
        return state

    def traces_of(self, control: int) -> list[Trace | ParameterTrace]:
        return [trace for trace in self.traces if trace.control == control]

    def _find_fixed(self) -> Indices:
        """Mark the dofs that any rank's copy of a condition fixes, and those tied to them.

        Return for each owned dof the index of the condition whose value counts there, or -1.
        """
        states, comm = self._states, self._states.comm
        turns = [np.full(len(numbers), -1) for numbers in states.numbers]
        for turn, condition in enumerate(self.imposed):
            turns[condition.state][condition.bc.dof_indices()[0]] = turn
        numbers, local = np.concatenate(states.numbers), np.concatenate(turns)
        to_owners = Scatter.to_numbers(comm, states.bounds, numbers[local >= 0])
        last = to_owners.collect(local[local >= 0], MPI.MAX, -1)
        self._fixed = last >= 0
        if states.ties:
            fixed = np.flatnonzero(self._fixed)
            leaders = states.ties.leaders(states.bounds[comm.rank] + fixed)
            latest = Scatter.to_numbers(comm, states.bounds, leaders).share(
                last[fixed], MPI.MAX, -1
            )
            decides = last[fixed] == latest
            self._deciding = fixed[decides]
            self._to_leaders = Scatter.to_numbers(comm, states.bounds, leaders[decides])
            reached = self._to_leaders.collect(np.ones(len(self._deciding))) > 0
            self._fixed = reached | states.ties.followers
            counts = self._to_leaders.spread(~states.ties.followers)
            last[np.setdiff1d(fixed, self._deciding[counts])] = -1
        return last


def _part_of(condition: Imposed) -> Part:
    return Part(condition.state, tuple(condition.bc.function_space.component()))
