"""How the dofs of the user's spaces are numbered and shared while matrices are assembled."""

from collections.abc import Hashable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.common import IndexMap

from fetiocp.assembly.fields import Field, Stack, ghost_scatter
from fetiocp.compat import native, renumbered
from fetiocp.linalg.exchange import Post, Scatter
from fetiocp.linalg.ties import Entries
from fetiocp.parallel import Indices, offsets


@dataclass(frozen=True, eq=False)
class Copies:
    """The dofs of a stack that a rank's local matrices have rows or columns for.

    Attributes:
        scatter: From the owned dofs to these copies.
        sizes: The number of rows that each field has while it is assembled.
        embedding: Gives those rows, field after field, from the copies. None is the identity.
    """

    scatter: Scatter
    sizes: list[int]
    embedding: sp.csr_array | None = None

    def find(self, numbers: Indices) -> Indices:
        """A copy of each dof with these global numbers. Collective."""
        first = offsets(self.scatter.comm, self.scatter.owned)[self.scatter.comm.rank]
        own = self.scatter.spread(first + np.arange(self.scatter.owned))
        order = np.argsort(own)
        return order[np.searchsorted(own, numbers, sorter=order)]


class Layout:
    """The undecomposed layout: each rank keeps what its own cells give, unassembled.

    The owned dofs are the first copies. Methods are collective the first time that they meet a
    space or a stack.
    """

    def __init__(self) -> None:
        self._spaces: dict[Hashable, fem.FunctionSpace] = {}
        self._copies: dict[Hashable, Copies] = {}

    def space(self, field: Field) -> fem.FunctionSpace:
        """The space of the field's twin, with this layout's numbering."""
        if native(field.space) not in self._spaces:
            self._spaces[native(field.space)] = self._renumbered(field)
        return self._spaces[native(field.space)]

    def copies(self, stack: Stack) -> Copies:
        if stack.key not in self._copies:
            self._copies[stack.key] = self._copied(stack)
        return self._copies[stack.key]

    def post(self, cells: Indices) -> Post:
        """From some owned cells to the ranks that keep their entries. Collective."""
        return Post(MPI.COMM_SELF, cells)

    def _renumbered(self, field: Field) -> fem.FunctionSpace:
        V, index_map = field.space, field.space.dofmap.index_map
        private = IndexMap(V.mesh.comm, index_map.size_local + index_map.num_ghosts)
        return renumbered(V, private, V.dofmap.list)

    def _copied(self, stack: Stack) -> Copies:
        comm, sizes = stack.comm, [len(function.x.array) for function in stack.functions]
        if stack.is_plain:
            x = stack.function.x
            return Copies(ghost_scatter(comm, x.index_map, x.block_size), sizes)
        local = np.concatenate(stack.numbers)
        parts = [Entries.ones(np.arange(len(local)), local)]
        parts += [stack.ties.of(local)] if stack.ties else []
        rows, columns, weights = Entries.joined(parts)
        first, end = stack.bounds[comm.rank : comm.rank + 2]
        needed = columns if stack.extras is None else np.append(columns, stack.extras)
        others = np.unique(needed[(needed < first) | (needed >= end)])
        scatter = Scatter.to_numbers(comm, stack.bounds, np.append(np.arange(first, end), others))
        own = (first <= columns) & (columns < end)
        columns = np.where(own, columns - first, stack.size + np.searchsorted(others, columns))
        if np.array_equal(columns, np.arange(scatter.copies)) and len(columns) == len(local):
            return Copies(scatter, sizes)
        shape = (len(local), scatter.copies)
        return Copies(scatter, sizes, sp.csr_array((weights, (rows, columns)), shape=shape))
