"""A rank's own dofs followed by ghosts, which are copies of other ranks' dofs."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.exchange import Links, Post, Scatter, located
from fetiocp.linalg.indices import index_type
from fetiocp.linalg.sparse import row_range
from fetiocp.parallel import Array, Indices, Mask, offsets


class Halo:
    """Rank r owns the global numbers from `bounds[r]` up to `bounds[r + 1]`. Collective.

    A vector has a row for each copy, and may have columns. A matrix is *global* if its columns are
    global numbers, and *local* if they are copies.
    """

    def __init__(self, comm: MPI.Comm, owned: int, ghosts: Indices) -> None:
        self.comm, self.owned, self.copies = comm, int(owned), int(owned) + len(ghosts)
        self.bounds, self._ghosts = offsets(comm, owned), ghosts.astype(np.int64)
        self.first, self.size = int(self.bounds[comm.rank]), int(self.bounds[-1])
        self._owners, self._places = located(self.bounds, self._ghosts)
        self._links = Links(comm, self._owners, self._places)

    @classmethod
    def of_columns(
        cls, comm: MPI.Comm, owned: int, matrix: sp.csr_array
    ) -> tuple["Halo", sp.csr_array]:
        """The halo that a global matrix needs, and that matrix made local."""
        first = int(offsets(comm, owned)[comm.rank])
        columns = np.subtract(matrix.indices, first, dtype=index_type(matrix.shape[1]))
        away = np.flatnonzero((columns < 0) | (columns >= owned))
        ghosts, places = np.unique(matrix.indices[away], return_inverse=True)
        columns[away] = owned + places
        parts = (matrix.data, columns.astype(np.int32, copy=False), matrix.indptr.astype(np.int32))
        return cls(comm, owned, ghosts), sp.csr_array(parts, (matrix.shape[0], owned + len(ghosts)))

    @classmethod
    def of_scatter(cls, scatter: Scatter) -> "Halo":
        """For one whose first copies are the owned dofs."""
        comm, owned = scatter.comm, scatter.owned
        return cls(
            comm, owned, scatter.spread(offsets(comm, owned)[comm.rank] + np.arange(owned))[owned:]
        )

    def restricted(self, matrix: sp.csr_array, dofs: Indices) -> tuple["Halo", sp.csr_array]:
        """The numbering of some owned dofs by themselves, and a local square matrix on them."""
        numbers = np.full(self.copies, -1)
        numbers[dofs] = offsets(self.comm, len(dofs))[self.comm.rank] + np.arange(len(dofs))
        ghosts = self.owned + np.flatnonzero(self.update(numbers)[self.owned :] >= 0)
        copies = np.concatenate([dofs, ghosts])
        if not np.array_equal(copies, np.arange(self.copies)):
            matrix = matrix[copies][:, copies]
        return Halo(self.comm, len(dofs), numbers[ghosts]), matrix

    def numbers(self) -> Indices:
        """The global number of each copy."""
        return np.concatenate([self.first + np.arange(self.owned), self._ghosts])

    def made_global(self, matrix: sp.csr_array) -> sp.csr_array:
        numbers = self.numbers().astype(index_type(self.size))
        parts = (matrix.data, numbers[matrix.indices], matrix.indptr)
        return sp.csr_array(parts, (matrix.shape[0], self.size))

    def padded(self, values: Array | Mask) -> Array:
        """A vector with these owned rows, and zero in the ghosts."""
        return np.concatenate([values, np.zeros((self.copies - self.owned, *values.shape[1:]))])

    def spread(self, values: Array | Mask) -> Array:
        """A new vector with these owned rows, and their copies in the ghosts."""
        return self.update(self.padded(values))

    def update(self, x: Array) -> Array:
        """Give the ghosts their owners' values, in place."""
        if self.comm.size > 1:
            x[self.owned :] = self._links.fetch(x)
        return x

    def add(self, x: Array) -> Array:
        """Add the ghosts to their owners, in place, and return the owned rows."""
        if self.comm.size > 1:
            self._links.combine(x, x[self.owned :])
        return x[: self.owned]

    def assemble(self, x: Array) -> Array:
        """Move the ghosts' values into their owners', in place, and return all rows."""
        self.add(x)
        x[self.owned :] = 0
        return x

    def add_rows(self, matrix: sp.csr_array) -> sp.csr_array:
        """The same for a global matrix."""
        if self.comm.size == 1:
            return matrix
        return row_range(matrix, 0, self.owned) + self.rows_from_others(matrix)

    def rows_from_others(self, matrix: sp.csr_array) -> sp.csr_array:
        """What the other ranks' ghost rows of a global matrix add to the owned rows."""
        away = row_range(matrix, self.owned, self.copies).tocoo()
        return self._delivered(away, self._owners, self._places, self.owned)

    def spread_rows(self, matrix: sp.csr_array) -> sp.csr_array:
        """A global matrix with a row for each copy, from one with the owned rows."""
        if self.comm.size == 1:
            return matrix
        post, count = self._links.post, len(self._ghosts)
        askers, places = post.send(np.full(count, self.comm.rank)), post.send(np.arange(count))
        ghosts = self._delivered(matrix[self._links.asked].tocoo(), askers, places, count)
        return sp.vstack([matrix, ghosts], format="csr")

    def _delivered(
        self, entries: sp.coo_array, ranks: Indices, places: Indices, height: int
    ) -> sp.csr_array:
        """Send row i to be row `places[i]` on `ranks[i]`, and return what arrives."""
        post = Post(self.comm, ranks[entries.row])
        values, rows = post.send(entries.data), post.send(places[entries.row])
        columns = post.send(entries.col.astype(np.int64))
        kind = index_type(max(height, entries.shape[1]))
        indices = rows.astype(kind), columns.astype(kind)
        return sp.csr_array((values, indices), (height, entries.shape[1]))
