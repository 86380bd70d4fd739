"""Moving data between ranks: one-off deliveries, and repeated scatters between copies."""

import math

from mpi4py import MPI

import numpy as np

from fetiocp.parallel import Array, Indices, offsets

_LASTING = [MPI.COMM_SELF, MPI.COMM_WORLD]
_PRIVATE: list[MPI.Comm] = []  # on these, our messages cannot meet those of the user's program


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """A communicator with the same ranks that is never freed, for PETSc objects. Collective.

    In parallel PETSc destroys an object only when its communicator is next cleaned up. On a mesh's
    own communicator that would be never, and MPI would soon run out of them.
    """
    return _twin(comm, _LASTING)


def _twin(comm: MPI.Comm, known: list[MPI.Comm]) -> MPI.Comm:
    """The `known` communicator with the same ranks, which is added if there is none."""
    for other in known:
        if MPI.Comm.Compare(comm, other) in (MPI.IDENT, MPI.CONGRUENT):
            return other
    known.append(comm.Dup())
    return known[-1]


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


type _Runs = list[tuple[int, slice]]
"""Ranks, each with its run of an array's rows."""


class Post:
    """Delivers item i of an array to rank `destinations[i]`, and answers back. Collective.

    All ranks must give arrays of one type, with rows of one shape.

    Only ranks that have items for each other exchange messages. In a multigrid cycle a PETSc star
    forest takes a third longer, and it must be set up anew for each width of the items.
    """

    def __init__(self, comm: MPI.Comm, destinations: Indices) -> None:
        self._is_serial = comm.size == 1
        if not self._is_serial:
            self._comm, is_sorted = _twin(comm, _PRIVATE), np.all(np.diff(destinations) >= 0)
            self._order = None if is_sorted else np.argsort(destinations, kind="stable")
            sent = np.bincount(destinations, minlength=comm.size)
            comm.Alltoall(sent, received := np.empty_like(sent))
            self._sent, self._received = _runs(sent), _runs(received)
            self._sent_count, self._received_count = len(destinations), int(received.sum())

    def send(self, items: np.ndarray) -> np.ndarray:
        """Return the items addressed to this rank, in the order of their senders."""
        if self._is_serial:
            return items
        ordered = items if self._order is None else items.take(self._order, axis=0)
        return self._moved(ordered, self._sent, self._received, self._received_count)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Given one answer for each item received, return one for each item sent."""
        if self._is_serial:
            return answers
        arrived = self._moved(answers, self._received, self._sent, self._sent_count)
        if self._order is None:
            return arrived
        ordered = np.empty_like(arrived)
        ordered[self._order] = arrived
        return ordered

    def _moved(self, items: np.ndarray, out: _Runs, into: _Runs, count: int) -> np.ndarray:
        items = np.ascontiguousarray(items)
        arrived = np.empty((count, *items.shape[1:]), items.dtype)
        if len(out) == len(into) == 1:
            self._comm.Sendrecv(items, out[0][0], 0, arrived, into[0][0])
            return arrived
        requests = [self._comm.Irecv(arrived[run], rank) for rank, run in into]
        requests += [self._comm.Isend(items[run], rank) for rank, run in out]
        MPI.Request.Waitall(requests)
        return arrived


def _runs(counts: Indices) -> _Runs:
    bounds = starts(counts).tolist()
    return [(rank, slice(*bounds[rank : rank + 2])) for rank in np.flatnonzero(counts).tolist()]


class Links:
    """Ties copy i to row `places[i]` of an array of originals on rank `ranks[i]`. Collective.

    Attributes:
        post: From the copies to their originals' ranks.
        asked: The rows of this rank that have copies, in the order in which their post arrives.
    """

    def __init__(self, comm: MPI.Comm, ranks: Indices, places: Indices) -> None:
        self.post = Post(comm, ranks)
        self.asked = self.post.send(places)
        self._entries: dict[int, Indices] = {}  # of the asked rows, by their width

    def fetch(self, originals: np.ndarray) -> np.ndarray:
        """The copies."""
        return self.post.reply(originals.take(self.asked, axis=0))

    def combine(self, originals: np.ndarray, copies: np.ndarray, op: np.ufunc = np.add) -> None:
        """Take the copies into the originals, in place. Those must be contiguous."""
        width = math.prod(originals.shape[1:])
        if width not in self._entries:  # NumPy is fast only at those of a flat array
            self._entries[width] = unrolled(self.asked, width)
        op.at(originals.reshape(-1), self._entries[width], self.post.send(copies).ravel())


def owners_of(bounds: Indices, numbers: Indices) -> Indices:
    """The ranks that own global `numbers`, where rank r owns `bounds[r]` up to `bounds[r + 1]`."""
    return np.searchsorted(bounds, numbers, side="right") - 1


def located(bounds: Indices, numbers: Indices) -> tuple[Indices, Indices]:
    """The same, and the places of the numbers on those ranks."""
    ranks = owners_of(bounds, numbers)
    return ranks, numbers - bounds[ranks]


class Fetch:
    """Gets the rows `wanted` from arrays of which this rank holds `count` consecutive rows.

    Making one and calling it are collective.
    """

    def __init__(self, comm: MPI.Comm, count: int, wanted: Indices) -> None:
        self._links = Links(comm, *located(offsets(comm, count), wanted))

    def __call__(self, share: np.ndarray) -> np.ndarray:
        return self._links.fetch(share)


def _as_slice(indices: Indices) -> slice | Indices:
    """The same, without any memory if they are consecutive."""
    first = int(indices[0]) if len(indices) else 0
    end = first + len(indices)
    is_range = np.array_equal(indices, np.arange(first, end, dtype=indices.dtype))
    return slice(first, end) if is_range else indices.astype(np.intp)


class Scatter:
    """Links each local copy to its original, entry `indices[i]` of rank `ranks[i]`.

    All methods are collective, and all ranks must give values of one type.
    """

    def __init__(self, comm: MPI.Comm, owned: int, ranks: Indices, indices: Indices) -> None:
        self.comm, self.owned, self.copies = comm, int(owned), len(indices)
        away = np.flatnonzero(ranks != comm.rank)
        self._away = _as_slice(away)
        self._near = (
            _as_slice(np.flatnonzero(ranks == comm.rank)) if len(away) else slice(0, self.copies)
        )
        self._sources = _as_slice(indices[self._near])
        self._links = Links(comm, ranks[away].astype(np.int64), indices[away].astype(np.intp))
        self._owned_come_first = all(
            isinstance(each, slice) and each == slice(0, owned)
            for each in (self._near, self._sources)
        )
        self.is_identity = comm.size == 1 and self._owned_come_first

    @classmethod
    def to_numbers(cls, comm: MPI.Comm, bounds: Indices, numbers: Indices) -> "Scatter":
        """The scatter to global `numbers`, where rank r owns `bounds[r]` up to `bounds[r + 1]`."""
        return cls(comm, bounds[comm.rank + 1] - bounds[comm.rank], *located(bounds, numbers))

    def spread(self, originals: np.ndarray) -> np.ndarray:
        """Give each copy the value of its original."""
        copies = np.empty(self.copies, originals.dtype)
        if self.comm.size > 1:
            copies[self._away] = self._links.fetch(originals)
        if isinstance(self._near, slice) and not isinstance(self._sources, slice):
            originals.take(self._sources, out=copies[self._near], mode="clip")
        else:
            copies[self._near] = originals[self._sources]
        return copies

    def collect(self, copies: np.ndarray, op: MPI.Op = MPI.SUM, initial: float = 0) -> np.ndarray:
        """Give each original the sum, the minimum or the maximum of its copies."""
        originals = np.zeros(self.owned, copies.dtype)
        if initial:
            originals[:] = initial
        combine = np.add if op == MPI.SUM else np.minimum if op == MPI.MIN else np.maximum
        if isinstance(self._sources, slice):
            combine(own := originals[self._sources], copies[self._near], out=own)
        else:
            combine.at(originals, self._sources, copies[self._near])
        return self._with_remote(originals, copies, combine)

    def _with_remote(self, originals: np.ndarray, copies: np.ndarray, op: np.ufunc) -> np.ndarray:
        """Combine the other ranks' copies with `originals`, in place."""
        if self.comm.size > 1:
            self._links.combine(originals, copies[self._away], op)
        return originals

    def viewed(self, originals: np.ndarray) -> np.ndarray:
        """As `spread`, for copies that are only read, and so may be the originals."""
        return originals if self.is_identity else self.spread(originals)

    def summed(self, copies: np.ndarray) -> np.ndarray:
        """As `collect`, for copies that are no longer needed. It may sum in their memory."""
        if self.is_identity:
            return copies
        if self._owned_come_first:
            return self._with_remote(copies[: self.owned], copies, np.add)
        return self.collect(copies)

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
