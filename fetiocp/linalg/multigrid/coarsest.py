"""The direct solver on a cycle's last level."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.dense import DenseFactors
from fetiocp.linalg.halo import Halo
from fetiocp.linalg.mumps import HARMLESS, Mumps, gather_rows
from fetiocp.parallel import Array, total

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
        comm, self.halo, self._present = halo.comm, halo, scale != 0
        self._scale, self._counts = scale[self._present], comm.allgather(int(self._present.sum()))
        bounds = np.cumsum([0, *self._counts])
        self._mine = slice(*bounds[comm.rank : comm.rank + 2])

        numbers = np.full(scale.shape, -1.0)
        numbers[self._present] = np.arange(self._mine.start, self._mine.stop)
        numbers = halo.spread(numbers).ravel().astype(np.int64)
        scales = halo.spread(scale).ravel()
        values = lower.data * scales[lower.row] * scales[lower.col]
        rows, columns = numbers[lower.row[values != 0]], numbers[lower.col[values != 0]]
        upper = [np.minimum(rows, columns), np.maximum(rows, columns), values[values != 0]]
        self._replicated = comm.size > 1 and bounds[-1] <= _REPLICATED
        if self._replicated:
            upper = [np.concatenate(comm.allgather(each)) for each in upper]
            comm, bounds = MPI.COMM_SELF, bounds[[0, -1]]
        self._factors = _factors(comm, gather_rows(comm, bounds, *upper))
        adjoints = self._present[:, (scale.shape[1] + 1) // 2 :]
        self.excess = self._factors.negative - int(total(halo.comm, adjoints))

    def solve(self, b: Array) -> Array:
        """With the ghosts. Those of b are ignored."""
        halo, x = self.halo, np.zeros(b.shape)
        load = self._scale * b[: halo.owned][self._present]
        if self._replicated:
            whole = np.empty(sum(self._counts))
            halo.comm.Allgatherv(load, [whole, self._counts])
            solution = self._factors.solve(whole)[self._mine]
        else:
            solution = self._factors.solve(load)
        x[: halo.owned][self._present] = self._scale * solution
        return halo.update(x)


def _factors(comm: MPI.Comm, upper: sp.csr_array) -> DenseFactors | Mumps:
    """MUMPS also judges any matrix that may be singular."""
    if comm.size == 1 and 0 < upper.shape[0] <= _DENSE:
        dense = DenseFactors(upper.toarray())
        if dense.inverse_norm < HARMLESS:
            return dense
    mumps = Mumps(comm)
    mumps.factorize(upper, symmetric=True)
    return mumps
