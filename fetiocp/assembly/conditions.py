"""The dofs of the states that conditions set: to data, to a control, or to their neighbours'."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from basix import compute_interpolation_operator
from dolfinx import fem
from ufl.core.expr import Expr

from fetiocp.assembly.continuity import Part, cell_dofs, cleaned, nodes_at
from fetiocp.assembly.fields import Stack
from fetiocp.assembly.layout import Layout
from fetiocp.assembly.points.interpolant import Interpolant, variables_in
from fetiocp.errors import InputError
from fetiocp.linalg.blocks import STATE, Fields
from fetiocp.linalg.exchange import Scatter
from fetiocp.meshes import refresh
from fetiocp.parallel import Array, Indices, Mask, anywhere


@dataclass(frozen=True, eq=False)
class Imposed:
    """An ordinary condition on the state with this index. `name` is its place in `bcs`.

    If its value holds parameters, `expression` is that value in the fields' twins.
    """

    state: int
    bc: fem.DirichletBC
    name: str
    expression: Expr | None = None


@dataclass(frozen=True, eq=False)
class Steered:
    """The part of a state that equals the field `control` on some `sides` of owned cells."""

    part: Part
    control: int
    sides: Indices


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

    def traces_of(self, control: int) -> list["Trace | ParameterTrace"]:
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


class ParameterTrace:
    """The derivative E of a Dirichlet value in one of its parameters, where those now stand."""

    def __init__(self, value: Interpolant, control: int, states: Stack) -> None:
        self._value, self.control, self._states = value, control, states
        self._parameter = value.controls[control]
        self._known: WeakKeyDictionary[Layout, tuple[object, sp.csr_array]] = WeakKeyDictionary()

    def matrix(self, layout: Layout) -> sp.csr_array:
        """E on the layout's copies. It is the same object until it changes."""
        slope, parameter = self._value.slope(self.control), self._parameter
        if layout not in self._known or self._known[layout][0] is not slope:
            rows, columns = layout.copies(self._states).scatter, layout.copies(parameter).scatter
            units = np.eye(parameter.bounds[-1])[
                :, slice(*parameter.bounds[parameter.comm.rank :][:2])
            ]
            dense = [rows.spread(self._value.tangent(self.control, unit)) for unit in units]
            firsts = sp.eye_array(len(units), columns.copies)  # any copy of a parameter serves
            self._known[layout] = slope, (sp.csr_array(np.transpose(dense)) @ firsts).tocsr()
        return self._known[layout][1]

    def transposed(self, load: Array) -> Array:
        return self._value.transposed(self.control, load)


class Trace:
    """The linear map E from a Dirichlet control to the state dofs that it sets. Collective.

    Attributes:
        control: The number of that field.
        dofs: Marks the owned dofs that E sets, which are none of those `taken`.
        reach: Marks the control's owned dofs that E reads.
    """

    def __init__(self, condition: Steered, states: Stack, control: Stack, taken: Mask) -> None:
        self.control, self._controls, comm = condition.control, control, states.comm
        rows, columns, weights = _rows(condition, states, control)
        to_owners = Scatter.to_numbers(comm, states.bounds, rows)
        self.dofs = (to_owners.collect(np.ones(len(rows))) > 0) & ~taken

        # One of the ranks that know a row hands it to all that have a copy of its dof.
        hands_over = to_owners.share(np.full(len(rows), comm.rank), MPI.MAX) == comm.rank
        copies = Layout().copies(states).scatter
        rows, self._height = np.flatnonzero(copies.spread(self.dofs)), copies.copies
        columns, weights = (
            np.stack([copies.spread(to_owners.collect(c * hands_over))[rows] for c in table.T], 1)
            for table in (columns, weights)
        )
        row, place = np.nonzero(weights)
        self._entries = rows[row], columns[row, place], weights[row, place]
        rows, columns, weights = self._entries
        control.require(columns)

        own = np.flatnonzero(rows < states.size)
        self._read = Scatter.to_numbers(comm, control.bounds, columns[own])
        entries = (weights[own], (rows[own], np.arange(len(own))))
        self._owned = sp.csr_array(entries, shape=(states.size, len(own)))
        self.reach = self._read.collect(np.ones(len(own))) > 0

    def matrix(self, layout: Layout) -> sp.csr_array:
        """E on the copies of a layout, which must be undecomposed."""
        return self._matrix

    @functools.cached_property
    def _matrix(self) -> sp.csr_array:
        (rows, columns, weights), copies = self._entries, Layout().copies(self._controls)
        shape = (self._height, copies.scatter.copies)
        return sp.csr_array((weights, (rows, copies.find(columns))), shape=shape)

    def __call__(self, control: Array) -> Array:
        return self._owned @ self._read.spread(control)

    def transposed(self, load: Array) -> Array:
        return self._read.collect(self._owned.T @ load)


def _rows(condition: Steered, states: Stack, control: Stack) -> tuple[Indices, Indices, Array]:
    """The rows of E that this rank's cells give: their numbers, columns and weights."""
    target, source = condition.part.space(states), control.fields[0].space
    cells, (row, node) = condition.sides[:, 0], nodes_at(target, condition.sides)
    rows = states.numbers[condition.part.state][cell_dofs(target, cells)[row, node]]
    columns = control.numbers[0][cell_dofs(source, cells)[row]].swapaxes(1, 2)
    elements = [space.ufl_element().basix_element for space in (source, target)]
    weights = cleaned(compute_interpolation_operator(*elements))[node.repeat(rows.shape[1])]
    rows = states.ties.leaders(rows.ravel()) if states.ties else rows.ravel()
    rows, once = np.unique(rows, return_index=True)
    return rows, columns.reshape(weights.shape)[once], weights[once]
