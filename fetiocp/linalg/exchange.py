"""Moving data between ranks: one-off deliveries, and repeated scatters between copies."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from fetiocp.linalg.indices import narrowed
from fetiocp.parallel import Array, Indices, anywhere, offsets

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


def _as_slice(indices: Indices) -> slice | Indices:
    """The same, without any memory if they count up from zero."""
    is_range = np.array_equal(indices, np.arange(len(indices), dtype=indices.dtype))
    return slice(len(indices)) if is_range else indices.astype(np.intp)


class Scatter:
    """Links each local copy to its original, entry `indices[i]` of rank `ranks[i]`.

    Values are float64 or int64. PETSc carries those between ranks. All methods are collective.
    """

    def __init__(self, comm: MPI.Comm, owned: int, ranks: Indices, indices: Indices) -> None:
        self.comm, self.owned, self.copies = comm, int(owned), len(indices)
        indices, away = narrowed(indices, PETSc.IntType, comm), ranks != comm.rank
        self._near = _as_slice(np.flatnonzero(~away)) if away.any() else slice(self.copies)
        self._sources = _as_slice(indices[self._near])
        is_whole = isinstance(self._sources, slice) and self.copies == owned
        self.is_identity, self._forest = comm.size == 1 and is_whole, None
        if anywhere(comm, away):
            remote = np.stack([ranks[away], indices[away]], axis=1).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(lasting(comm))
            leaves = np.flatnonzero(away).astype(PETSc.IntType)
            self._forest.setGraph(self.owned, leaves, remote.ravel())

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
        copies, unit = np.empty(self.copies, originals.dtype), _UNITS[originals.dtype]
        if self._forest:
            self._forest.bcastBegin(unit, originals, copies, MPI.REPLACE)
        if isinstance(self._near, slice) and not isinstance(self._sources, slice):
            originals.take(self._sources, out=copies[self._near], mode="clip")
        else:
            copies[self._near] = originals[self._sources]
        if self._forest:
            self._forest.bcastEnd(unit, originals, copies, MPI.REPLACE)
        return copies

    def collect(self, copies: np.ndarray, op: MPI.Op = MPI.SUM, initial: float = 0) -> np.ndarray:
        """Give each original the sum, the minimum or the maximum of its copies."""
        originals = np.zeros(self.owned, copies.dtype)
        if initial:
            originals[:] = initial
        return self.reduce(copies, originals, op)

    def reduce(self, copies: np.ndarray, originals: np.ndarray, op: MPI.Op = MPI.SUM) -> np.ndarray:
        """Combine the copies with `originals`, in place."""
        copies, unit = np.ascontiguousarray(copies), _UNITS[copies.dtype]
        combine = np.add if op == MPI.SUM else np.minimum if op == MPI.MIN else np.maximum
        if isinstance(self._sources, slice):
            combine(own := originals[self._sources], copies[self._near], out=own)
        else:
            combine.at(originals, self._sources, copies[self._near])
        if self._forest:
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
