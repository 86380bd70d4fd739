"""Matrices and factors for loops that apply them thousands of times, to one column or more."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from fetiocp.errors import SingularError
from fetiocp.linalg.blocks import STATE, Masks
from fetiocp.linalg.direct import DirectOperator
from fetiocp.linalg.exchange import Scatter, starts
from fetiocp.linalg.sparse import Sparse
from fetiocp.parallel import Array, Indices, offsets


@dataclass(frozen=True)
class Side:
    """The rows or the columns of a local block that are unknowns, and the scatter to them."""

    chosen: Indices | slice
    scatter: Scatter

    @classmethod
    def packed(cls, scatters: dict[int, Scatter], free: Masks) -> "Side":
        """For the `free` dofs of several fields, whose local blocks stand side by side."""
        comm = scatters[STATE].comm
        first = starts(np.array([mask.sum() for mask in free.values()]))
        bounds = offsets(comm, first[-1])
        numbers = np.concatenate(
            [
                scatters[i].spread((bounds[comm.rank] + start + np.cumsum(mask)) * mask) - 1
                for (i, mask), start in zip(free.items(), first)
            ]
        )
        chosen = np.flatnonzero(numbers >= 0)
        return cls(chosen, Scatter.to_numbers(comm, bounds, numbers[chosen]))


class _Map:
    """Goes straight to a kernel, as SciPy's checks take longer than a small product."""

    def __init__(self, local: sp.csr_array, rows: Scatter, columns: Scatter) -> None:
        self._local, self._rows, self._columns, self.nnz = Sparse(local), rows, columns, local.nnz

    def __matmul__(self, x: Array) -> Array:
        rows, columns = self._rows, self._columns
        if not (rows.is_identity and columns.is_identity):
            if x.ndim == 2:
                return np.stack([self @ column for column in x.T], axis=1)
            return rows.collect(self._product(columns.spread(x)))
        return self._product(np.ascontiguousarray(x))

    def __add__(self, other: "_Map") -> "_Map":
        return _Map(self._local.matrix + other._local.matrix, self._rows, self._columns)

    def _product(self, x: Array) -> Array:
        return self._local.add_product(x, np.zeros((self._rows.copies, *x.shape[1:])))


def linear_map(local: sp.sparray, rows: Side, columns: Side) -> Any:
    """What multiplies owned vectors, by `@`, with the sum of the ranks' local blocks."""
    local = local.tocsr()
    if local.shape != (rows.scatter.copies, columns.scatter.copies):
        local = local[rows.chosen][:, columns.chosen]
    return _Map(local, rows.scatter, columns.scatter)


class Factors:
    """The LU factors of a square matrix: by SuperLU on one rank, and by MUMPS on several.

    `size` is their bytes. MUMPS's count as infinite, since each holds MPI communicators.
    """

    def __init__(self, local: sp.csr_array, scatter: Scatter, recycled: Any = None) -> None:
        """`recycled` are factors that are no longer needed, whose analysis may serve again."""
        self.size: float = np.inf
        if scatter.comm.size > 1:
            self._mumps: Any = recycled._mumps if recycled else DirectOperator(scatter)
            self._mumps.factorize(local, np.ones(scatter.owned, bool), symmetric=False)
            return
        from scipy.sparse.linalg import splu

        try:
            options = {"SymmetricMode": True}
            self._lu = splu(local.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options=options)
        except RuntimeError as error:
            raise SingularError("the matrix is singular") from error
        self._mumps, self.size = None, 40.0 * self._lu.nnz  # SuperLU reserves more than it fills

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        if self._mumps is None:
            return self._lu.solve(rhs, "T" if transpose else "N")
        return self._mumps.solve(rhs, transpose)
