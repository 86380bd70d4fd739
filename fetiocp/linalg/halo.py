"""A rank's own dofs followed by ghosts, which are copies of other ranks' dofs."""

import math

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.exchange import Post, Scatter, unrolled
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
        self._owners = np.searchsorted(self.bounds, ghosts, side="right") - 1
        self._scatters: dict[int, Scatter] = {}

    @classmethod
    def of_columns(
        cls, comm: MPI.Comm, owned: int, matrix: sp.csr_array
    ) -> tuple["Halo", sp.csr_array]:
        """The halo that a global matrix needs, and that matrix made local."""
        columns = matrix.indices - offsets(comm, owned)[comm.rank]
        away = (columns < 0) | (columns >= owned)
        ghosts, places = np.unique(matrix.indices[away], return_inverse=True)
        columns[away] = owned + places
        parts = (matrix.data, columns.astype(np.int32), matrix.indptr.astype(np.int32))
        return cls(comm, owned, ghosts), sp.csr_array(parts, (matrix.shape[0], owned + len(ghosts)))

    @classmethod
    def of_scatter(cls, scatter: Scatter) -> "Halo":
        """For one whose first copies are the owned dofs."""
        comm, owned = scatter.comm, scatter.owned
        return cls(
            comm, owned, scatter.spread(offsets(comm, owned)[comm.rank] + np.arange(owned))[owned:]
        )

    def numbers(self) -> Indices:
        """The global number of each copy."""
        return np.concatenate([self.first + np.arange(self.owned), self._ghosts])

    def made_global(self, matrix: sp.csr_array) -> sp.csr_array:
        parts = (matrix.data, self.numbers()[matrix.indices], matrix.indptr)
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
            ghosts = x[self.owned :]
            ghosts[:] = self._scatter(x).spread(x[: self.owned].ravel()).reshape(ghosts.shape)
        return x

    def add(self, x: Array) -> Array:
        """Add the ghosts to their owners, in place, and return the owned rows."""
        if self.comm.size > 1:
            self._scatter(x).reduce(x[self.owned :].ravel(), x[: self.owned].reshape(-1))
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
        away, places = matrix[self.owned :].tocoo(), self._ghosts - self.bounds[self._owners]
        return matrix[: self.owned] + self._delivered(away, self._owners, places, self.owned)

    def spread_rows(self, matrix: sp.csr_array) -> sp.csr_array:
        """A global matrix with a row for each copy, from one with the owned rows."""
        if self.comm.size == 1:
            return matrix
        post, count = Post(self.comm, self._owners), len(self._ghosts)
        asked = matrix[post.send(self._ghosts - self.bounds[self._owners])].tocoo()
        askers, places = post.send(np.full(count, self.comm.rank)), post.send(np.arange(count))
        return sp.vstack([matrix, self._delivered(asked, askers, places, count)], format="csr")

    def _delivered(
        self, entries: sp.coo_array, ranks: Indices, places: Indices, height: int
    ) -> sp.csr_array:
        """Send row i to be row `places[i]` on `ranks[i]`, and return what arrives."""
        post = Post(self.comm, ranks[entries.row])
        values, rows = post.send(entries.data), post.send(places[entries.row])
        columns = post.send(entries.col.astype(np.int64))
        return sp.csr_array((values, (rows, columns)), (height, entries.shape[1]))

    def _scatter(self, x: Array) -> Scatter:
        width = math.prod(x.shape[1:])
        if width not in self._scatters:
            numbers = unrolled(self._ghosts, width)
            self._scatters[width] = Scatter.to_numbers(self.comm, self.bounds * width, numbers)
        return self._scatters[width]
