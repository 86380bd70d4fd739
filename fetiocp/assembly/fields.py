"""A problem's `Function`s as vectors. All the states make one vector, and each control its own."""

import copy
import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from fetiocp.assembly.kernels import assign, owned
from fetiocp.compat import native
from fetiocp.linalg.exchange import Scatter, starts, unrolled
from fetiocp.linalg.ties import Entries, Ties
from fetiocp.meshes.lifting import Lifted, lifted
from fetiocp.meshes.placement import placement_of
from fetiocp.parallel import Array, Indices, anywhere, offsets


def global_numbers(index_map: IndexMap) -> Indices:
    """The global number of each owned entry, then of each ghost."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def ghost_scatter(comm: MPI.Comm, index_map: IndexMap, width: int = 1) -> Scatter:
    """The scatter from the owned entries to the owned and the ghost ones."""
    bounds = offsets(comm, index_map.size_local * width)
    return Scatter.to_numbers(comm, bounds, unrolled(global_numbers(index_map), width))


def as_function(mesh: Mesh, constant: fem.Constant) -> fem.Function:
    """A `Function` in the space of constants, with the same value and name. Collective."""
    V = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), constant.ufl_shape))
    function = fem.Function(V, name=getattr(constant, "name", None))
    function.x.array[:] = constant.value.ravel()
    return function


@dataclass(frozen=True, eq=False)
class Field:
    """A user's `Function`, and its `twin` on the problem's mesh, which stands for it in forms.

    The two are the same unless the `Function` is on a submesh. A *parameter* is a user's
    `constant`, for which a `Function` in the space of constants stands.
    """

    function: fem.Function
    lifted: Lifted
    twin: fem.Function
    constant: fem.Constant | None = None

    @classmethod
    def on(cls, mesh: Mesh, function: fem.Function) -> "Field":
        seen = lifted(function.function_space, mesh)
        return cls(function, seen, seen.twin(function))

    @classmethod
    def for_parameter(cls, mesh: Mesh, constant: fem.Constant) -> "Field":
        function = as_function(mesh, constant)
        return cls(function, lifted(function.function_space, mesh), function, constant)

    def read(self) -> Array:
        """A view of the owned dofs, as the user last set them."""
        if self.constant is not None:
            self.function.x.array[:] = self.constant.value.ravel()
        return owned(self.function)

    def write(self, values: Array) -> None:
        """Set the owned dofs. Collective."""
        assign(self.function, values)
        if self.constant is not None:
            self.constant.value = self.function.x.array.reshape(self.constant.ufl_shape)

    def set_parameter(self, source: fem.Function) -> None:
        """From a `Function` in the space of constants on any mesh. Collective."""
        self.write(source.x.array[: len(owned(self.function))])

    def like(self, name: str) -> "Field":
        """A new field in the same space."""
        function = fem.Function(self.function.function_space, name=name)
        return Field(function, self.lifted, self.lifted.twin(function))

    @property
    def space(self) -> fem.FunctionSpace:
        """That of the twin."""
        return self.lifted.space

    @property
    def width(self) -> int:
        """The number of dofs at a node."""
        return int(self.function.x.block_size)

    @property
    def on_submesh(self) -> bool:
        return self.twin is not self.function

    @property
    def on_facets(self) -> bool:
        placement = placement_of(self.function.function_space.mesh)
        return self.on_submesh and placement is not None and placement.of_facets

    def argument(self, number: int) -> Expr:
        """The test function for 0, and the trial function for 1."""
        return self.lifted.value(ufl.Argument(self.space, number))


class Stack:
    """The owned dofs of some fields, one after the other. All methods are collective.

    Where `ties` make a dof follow others, its entry is the gap by which it fails to. So continuity
    is a condition like Dirichlet's: those entries are fixed at zero.

    Attributes:
        parts: Where each field lies in the vector.
        bounds: Rank r has the global numbers from `bounds[r]` up to `bounds[r + 1]`.
        extras: The numbers of further dofs that this rank needs copies of.
        key: The same for stacks that are numbered alike.
    """

    def __init__(self, fields: Sequence[Field]) -> None:
        self.fields, self.mesh = list(fields), fields[0].space.mesh
        self.comm = self.mesh.comm
        first = starts(np.array([len(owned(field.function)) for field in fields]))
        self.parts = [slice(*first[k : k + 2]) for k in range(len(fields))]
        self.size = int(first[-1])
        self.bounds = offsets(self.comm, self.size)
        self.ties: Ties | None = None
        self.extras: Indices | None = None
        self.key: Hashable = tuple(native(field.space) for field in fields)

    @property
    def functions(self) -> list[fem.Function]:
        return [field.function for field in self.fields]

    @property
    def twins(self) -> list[fem.Function]:
        return [field.twin for field in self.fields]

    @property
    def function(self) -> fem.Function:
        """The `Function` of a stack that has only one."""
        (field,) = self.fields
        return field.function

    @property
    def is_parameter(self) -> bool:
        return self.fields[0].constant is not None

    @property
    def is_plain(self) -> bool:
        """Whether the vector and its copies are just those of one `Function`."""
        return len(self.fields) == 1 and self.ties is None and self.extras is None

    def like(self, name: str) -> "Stack":
        """New fields in the same spaces, with the same ties."""
        other = copy.copy(self)
        other.fields = [field.like(name) for field in self.fields]
        return other

    def tied(self, ties: Ties) -> "Stack":
        other = copy.copy(self)
        other.ties, other.key = ties, (self.key, ties)
        return other

    def require(self, numbers: Indices) -> None:
        """Have layouts that are made from now on keep copies of these dofs."""
        if anywhere(self.comm, ~np.isin(numbers, np.concatenate(self.numbers))):
            self.extras = np.union1d(numbers, numbers if self.extras is None else self.extras)
            self.key = object()

    @functools.cached_property
    def numbers(self) -> list[Indices]:
        """For each field, the global number of each owned dof and then of each ghost."""
        first = self.bounds[self.comm.rank]
        return [
            ghost_scatter(self.comm, field.function.x.index_map, field.width).spread(
                np.arange(first + part.start, first + part.stop)
            )
            for field, part in zip(self.fields, self.parts)
        ]

    def resolved(self, numbers: Indices) -> Entries:
        """Each of these dofs as a sum of dofs that follow no others, in the row of its place."""
        if self.ties is None:
            return Entries.ones(np.arange(len(numbers)), numbers)
        tied = self.ties.of(numbers)
        rest = np.delete(np.arange(len(numbers)), tied.rows)
        return Entries.joined([tied, Entries.ones(rest, numbers[rest])])

    def join(self, arrays: Sequence[Array]) -> Array:
        """The vector for fields with these owned dofs."""
        values = np.concatenate(arrays)
        return values - self.ties.implied(values) if self.ties else values

    def split(self, values: Array) -> list[Array]:
        """The owned dofs of each field."""
        values = values + self.ties.implied(values) if self.ties else values
        return [values[part] for part in self.parts]

    def join_derivatives(self, arrays: Sequence[Array]) -> Array:
        """The derivatives in the vector's entries, from those in each field's owned dofs."""
        slopes = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
        return slopes + self.ties.passed_on(slopes) if self.ties else slopes

    def split_derivatives(self, slopes: Array) -> Array:
        """The derivatives in all fields' owned dofs, from those in the vector's entries."""
        return slopes - self.ties.passed_on(slopes) if self.ties else slopes

    def values(self) -> Array:
        return self.join([field.read() for field in self.fields])

    def assign(self, values: Array) -> None:
        for field, part in zip(self.fields, self.split(values)):
            field.write(part)
