"""Sparse matrices on one rank."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from fetiocp.errors import FetiocpError
from fetiocp.linalg import kernels
from fetiocp.linalg.indices import narrowed
from fetiocp.linalg.kernels import pointer
from fetiocp.parallel import Array, Indices, Mask


class Sparse:
    """A local CSR matrix as the kernels take it. It acts on each channel of a vector alike."""

    def __init__(self, matrix: sp.csr_array, values: Array | None = None) -> None:
        """`values` replace the matrix's own."""
        self.matrix, values = matrix, matrix.data if values is None else values
        indices = (np.ascontiguousarray(each, np.int32) for each in (matrix.indptr, matrix.indices))
        self.members = [
            matrix.shape[0],
            *map(pointer, indices),
            pointer(np.ascontiguousarray(values)),
        ]
        self.struct = kernels.load().ffi.new("Sparse *", self.members)
        self._kernel = kernels.load().lib.add_product

    def add_product(self, x: Array, y: Array) -> Array:
        """Add the product with x to y, and return y."""
        self._kernel(self.struct, 1 if x.ndim == 1 else x.shape[1], pointer(x), pointer(y))
        return y


def magnitudes_times(block: Any, x: Array, power: int = 1) -> Array:
    """The product of `abs(block)`, to the `power` 1 or 2 by entries, with x."""
    if not sp.issparse(block):
        return (abs(block) if power == 1 else block.power(2)) @ x
    is_transposed, y = block.format == "csc", np.zeros(block.shape[0])
    matrix = Sparse(block.T if is_transposed else block.tocsr())
    kernels.load().lib.add_magnitudes(matrix.struct, power, is_transposed, pointer(x), pointer(y))
    return y


def weighted_product(left: sp.sparray, weights: Array, right: sp.sparray) -> sp.csr_array:
    """`left' diag(weights) right`, without zeros. Unlike SciPy, it copies neither factor."""
    module, shape = kernels.load(), (left.shape[1], right.shape[1])
    first, second = Sparse(left.tocsr()), Sparse(right.tocsr())
    factors = first.struct, pointer(weights), second.struct, shape[1]
    starts, room, status = np.empty(shape[0] + 1, np.int64), 3 * max(left.nnz, right.nnz) // 2, 1
    while status > 0:
        columns, values = np.empty(room, np.int32), np.empty(room)  # untouched pages cost nothing
        out = shape[0], pointer(starts), room, pointer(columns), pointer(values)
        status = module.lib.weighted_product(module.ffi.new("Output *", out), *factors)
        room *= 4
    if status < 0:
        raise MemoryError
    for array in (columns, values):
        array.resize(starts[-1], refcheck=False)
    return sp.csr_array((values, columns, narrowed(starts)), shape)


def from_blocks(
    starts: Indices, columns: Indices, values: Array, block: tuple[int, int], width: int
) -> sp.csr_array:
    """The matrix, without its zeros, of block rows over `width` block columns."""
    module, rows = kernels.load(), len(starts) - 1
    given = (rows, *block, pointer(starts), pointer(columns), pointer(values))
    count = module.lib.unblock(*given, *[module.ffi.NULL] * 3)
    if max(count, rows * block[0], width * block[1]) >= 2**31 - 1:
        raise FetiocpError("One rank's matrix has over 2**31 rows or entries. Use more ranks.")
    new_starts = np.empty(rows * block[0] + 1, np.int32)
    new_columns, new_values = np.empty(count + 1, np.int32), np.empty(count + 1)
    module.lib.unblock(*given, pointer(new_starts), pointer(new_columns), pointer(new_values))
    parts = (new_values[:count], new_columns[:count], new_starts)
    return sp.csr_array(parts, shape=(rows * block[0], width * block[1]))


def rows_scaled(matrix: sp.csr_array, factors: Array | Mask) -> sp.csr_array:
    """A copy with each row times its factor, and without zeros."""
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    scaled = sp.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
    scaled.eliminate_zeros()
    return scaled


def same_pattern(a: sp.csr_array, b: sp.csr_array) -> bool:
    return np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)
