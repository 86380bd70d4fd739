"""The derivatives of boundary values in the controls that set them."""

import functools
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from basix import compute_interpolation_operator

from fetiocp.assembly.continuity import Part, cell_dofs, cleaned, nodes_at
from fetiocp.assembly.fields import Stack
from fetiocp.assembly.layout import Layout
from fetiocp.assembly.points.interpolant import Interpolant
from fetiocp.linalg.exchange import Scatter
from fetiocp.parallel import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Steered:
    """The part of a state that equals the field `control` on some `sides` of owned cells."""

    part: Part
    control: int
    sides: Indices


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
