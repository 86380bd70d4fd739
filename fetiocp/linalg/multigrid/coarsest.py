"""The direct solver on a cycle's last level."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.dense import DenseFactors
from fetiocp.linalg.halo import Halo
from fetiocp.linalg.mumps import HARMLESS, Mumps, gather_rows
from fetiocp.parallel import Array, Indices, anywhere, offsets, total

_REPLICATED = 10_000  # unknowns, up to which every rank factorizes the level by itself
_DENSE = 600  # unknowns, up to which LAPACK is faster than MUMPS


class Coarsest:
    """Factorizes the sum of the ranks' symmetric matrices, given their `lower` triangles.

    A dof has several values, as `scale` has columns. Those with a zero scale are no unknowns.

    Attributes:
        excess: The negative eigenvalues, less the unknowns in the second half of the columns,
            which are the adjoint's.
    """

    def __init__(self, halo: Halo, lower: sp.coo_array, scale: Array) -> None:
        comm, self.halo, present = halo.comm, halo, scale != 0
        bounds = offsets(comm, int(present.sum()))
        numbers, self._size = np.full(scale.shape, -1), int(bounds[-1])
        numbers[present] = np.arange(*bounds[comm.rank : comm.rank + 2])
        numbers = halo.spread(numbers).ravel().astype(np.int64)
        scales = halo.spread(scale).ravel()
        values = lower.data * scales[lower.row] * scales[lower.col]
        rows, columns = numbers[lower.row[values != 0]], numbers[lower.col[values != 0]]
        upper = np.minimum(rows, columns), np.maximum(rows, columns), values[values != 0]
        self._replicated = comm.size == 1 or self._size <= _REPLICATED
        dense = _dense(comm, self._size, *upper)
        self._factors = dense or _sparse(comm, bounds, upper, self._replicated)
        adjoints = present[:, (scale.shape[1] + 1) // 2 :]
        self.excess = self._factors.negative - int(total(halo.comm, adjoints))
        self._entries = np.flatnonzero(scales if self._replicated else scale)
        self._numbers, self._scale = numbers[self._entries], scales[self._entries]

    def solve(self, b: Array) -> Array:
        """With the ghosts, for the sum of the ranks' b. It may spoil b."""
        halo, x = self.halo, np.zeros(b.shape)
        if not self._replicated:
            load = self._scale * halo.add(b).ravel()[self._entries]
            x.ravel()[self._entries] = self._scale * self._factors.solve(load)
            return halo.update(x)
        load = np.zeros(self._size)
        np.add.at(load, self._numbers, self._scale * b.ravel()[self._entries])
        if halo.comm.size > 1:
            halo.comm.Allreduce(MPI.IN_PLACE, load)
        x.ravel()[self._entries] = self._scale * self._factors.solve(load)[self._numbers]
        return x


def _dense(
    comm: MPI.Comm, size: int, rows: Indices, columns: Indices, values: Array
) -> DenseFactors | None:
    """None for a large matrix, and for one that may be singular, which MUMPS is to judge."""
    if not 0 < size <= _DENSE:
        return None
    upper = np.bincount(rows * size + columns, values, size**2).astype(float, copy=False)
    comm.Allreduce(MPI.IN_PLACE, upper)
    factors = DenseFactors(upper.reshape(size, size))
    return None if anywhere(comm, not factors.inverse_norm < HARMLESS) else factors


def _sparse(
    comm: MPI.Comm, bounds: Indices, entries: tuple[np.ndarray, ...], replicated: bool
) -> Mumps:
    if replicated and comm.size > 1:
        entries = tuple(np.concatenate(comm.allgather(each)) for each in entries)
        comm, bounds = MPI.COMM_SELF, bounds[[0, -1]]
    mumps = Mumps(comm)
    mumps.factorize(gather_rows(comm, bounds, *entries), symmetric=True)
    return mumps
