"""Moving data between ranks: one-off deliveries, and repeated scatters between copies."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from fetiocp.linalg.indices import narrowed
from fetiocp.parallel import Array, Indices, offsets

_LASTING = [MPI.COMM_SELF, MPI.COMM_WORLD]
_UNITS = {np.dtype(np.float64): MPI.DOUBLE, np.dtype(np.int64): MPI.INT64_T}


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """A communicator with the same ranks that is never freed, for PETSc objects. Collective.

    In parallel PETSc destroys an object only when its communicator is next cleaned up. On a mesh's
    own communicator that would be never, and MPI would soon run out of them.
    """
    known = _LASTING
    if not any(MPI.Comm.Compare(comm, other) in (MPI.IDENT, MPI.CONGRUENT) for other in known):
        known.append(comm.Dup())
    return next(c for c in known if MPI.Comm.Compare(comm, c) in (MPI.IDENT, MPI.CONGRUENT))


def starts(counts: Indices) -> Indices:
    """Where consecutive runs of these lengths start, then their total."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def ranges(first: Indices, counts: Indices) -> Indices:
    """The runs `first[i], first[i] + 1, ...` of lengths `counts[i]`, joined."""
    bounds = starts(counts)
    return np.repeat(first - bounds[:-1], counts) + np.arange(bounds[-1])


def unrolled(nodes: Indices, width: int) -> Indices:
    """The dofs of `nodes`, where each has `width` consecutive ones."""
    return nodes if width == 1 else (nodes[:, None] * np.int64(width) + np.arange(width)).ravel()


class Post:
    """Delivers item i of an array to rank `destinations[i]`, and answers back. Collective."""

    def __init__(self, comm: MPI.Comm, destinations: Indices) -> None:
        self._comm = comm
        if comm.size > 1:
            self._order = np.argsort(destinations, kind="stable")
            self._sent = np.bincount(destinations, minlength=comm.size)
            self._received = np.array(comm.alltoall(self._sent.tolist()))

    def send(self, items: np.ndarray) -> np.ndarray:
        """Return the items addressed to this rank, in the order of their senders."""
        if self._comm.size == 1:
            return items
        return self._move(items[self._order], self._sent, self._received)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Given one answer for each item received, return one for each item sent."""
        if self._comm.size == 1:
            return answers
        arrived = self._move(np.ascontiguousarray(answers), self._received, self._sent)
        ordered = np.empty_like(arrived)
        ordered[self._order] = arrived
        return ordered

    def _move(self, items: np.ndarray, sent: Indices, received: Indices) -> np.ndarray:
        width = int(np.prod(items.shape[1:]))
        arrived = np.empty((received.sum(), *items.shape[1:]), items.dtype)
        self._comm.Alltoallv([items, sent * width], [arrived, received * width])
        return arrived


class Fetch:
    """Gets the rows `wanted` from arrays of which this rank holds `count` consecutive rows.

    Making one and calling it are collective.
    """

    def __init__(self, comm: MPI.Comm, count: int, wanted: Indices) -> None:
        bounds = offsets(comm, count)
        ranks = np.searchsorted(bounds, wanted, side="right") - 1
        self._post = Post(comm, ranks)
        self._asked = self._post.send(wanted - bounds[ranks])

    def __call__(self, share: np.ndarray) -> np.ndarray:
        return self._post.reply(share[self._asked])


class Scatter:
    """Links each local copy to its original, entry `indices[i]` of rank `ranks[i]`.

    Values are float64 or int64. All methods are collective.
    """

    def __init__(self, comm: MPI.Comm, owned: int, ranks: Indices, indices: Indices) -> None:
        self.comm, self.owned, self.copies = comm, int(owned), len(indices)
        self.is_identity = comm.size == 1 and np.array_equal(indices, np.arange(owned))
        remote = np.empty((self.copies, 2), PETSc.IntType)
        remote[:, 0], remote[:, 1] = ranks, narrowed(indices, PETSc.IntType, comm)
        self._forest = PETSc.SF().create(lasting(comm))
        self._forest.setGraph(self.owned, None, remote.ravel())

    @classmethod
    def to_numbers(cls, comm: MPI.Comm, bounds: Indices, numbers: Indices) -> "Scatter":
        """The scatter to global `numbers`, where rank r owns `bounds[r]` up to `bounds[r + 1]`."""
        ranks = np.searchsorted(bounds, numbers, side="right") - 1
        return cls(comm, bounds[comm.rank + 1] - bounds[comm.rank], ranks, numbers - bounds[ranks])

    def spread(self, originals: np.ndarray) -> np.ndarray:
        """Give each copy the value of its original."""
        if originals.dtype == bool:
            return self.spread(originals.astype(float)) != 0
        originals = np.ascontiguousarray(originals)
        copies = np.empty(self.copies, originals.dtype)
        unit = _UNITS[originals.dtype]
        self._forest.bcastBegin(unit, originals, copies, MPI.REPLACE)
        self._forest.bcastEnd(unit, originals, copies, MPI.REPLACE)
        return copies

    def collect(self, copies: np.ndarray, op: MPI.Op = MPI.SUM, initial: float = 0) -> np.ndarray:
        """Give each original the sum, or another reduction, of its copies."""
        return self.reduce(copies, np.full(self.owned, initial, copies.dtype), op)

    def reduce(self, copies: np.ndarray, originals: np.ndarray, op: MPI.Op = MPI.SUM) -> np.ndarray:
        """Combine the copies with `originals`, in place."""
        copies, unit = np.ascontiguousarray(copies), _UNITS[copies.dtype]
        self._forest.reduceBegin(unit, copies, originals, op)
        self._forest.reduceEnd(unit, copies, originals, op)
        return originals

    def viewed(self, originals: np.ndarray) -> np.ndarray:
        """As `spread`, for copies that are only read, and so may be the originals."""
        return originals if self.is_identity else self.spread(originals)

    def summed(self, copies: np.ndarray) -> np.ndarray:
        """As `collect`, for copies that are no longer needed."""
        return copies if self.is_identity else self.collect(copies)

    def share(self, copies: np.ndarray, op: MPI.Op = MPI.SUM, initial: float = 0) -> np.ndarray:
        """Give each copy the reduction over all copies of its original."""
        return self.spread(self.collect(copies, op, initial))


class SharedRuns:
    """Sums the runs of an array that several ranks hold. Collective.

    Run i has `sizes[i]` entries and the global name `keys[i]` (ascending). The rank `owners[i]`
    is one of its holders. Only the runs that are `shared` with another rank are sent.
    """

    def __init__(
        self, comm: MPI.Comm, keys: Indices, owners: Indices, shared: np.ndarray, sizes: Indices
    ) -> None:
        self._entries = ranges(starts(sizes)[:-1][shared], sizes[shared])
        keys, owners, sizes = keys[shared], owners[shared], sizes[shared]
        bounds = starts(sizes)
        post = Post(comm, owners)
        first = post.reply(bounds[np.searchsorted(keys, post.send(keys))])
        self._scatter = Scatter(comm, bounds[-1], np.repeat(owners, sizes), ranges(first, sizes))

    def add(self, values: Array) -> Array:
        """Sum in place, and return `values`."""
        values[self._entries] = self._scatter.share(values[self._entries])
        return values
