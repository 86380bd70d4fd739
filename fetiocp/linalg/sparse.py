"""Sparse matrices on one rank."""

from collections.abc import Callable
from typing import Any, NamedTuple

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
        self.matrix = matrix
        if values is None:  # SciPy may sort in place, so values are shared only if columns are
            values = matrix.data if matrix.indices.dtype == np.int32 else matrix.data.copy()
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

    def add_both_products(self, x: Array, y: Array, u: Array, v: Array) -> None:
        """Add the product with x to y, and that of the transpose with u to v. One channel only."""
        kernels.load().lib.add_both_products(self.struct, *map(pointer, (x, y, u, v)))


type Fill = Callable[[Any], int]
"""A kernel that writes into an `Output` struct, and says if that had too little room."""


class Output(NamedTuple):
    """The arrays of a CSR matrix whose `values` are square blocks."""

    starts: Indices
    columns: Indices
    values: Array

    @classmethod
    def written(cls, fill: Fill, rows: int, room: int, channels: int = 1) -> "Output":
        """`room` is a guess at the number of entries. Pages that stay untouched cost nothing."""
        status = 1
        while status > 0:
            values = np.empty((room, channels, channels))
            out = cls(np.empty(rows + 1, np.int64), np.empty(room, np.int32), values)
            status, room = fill(out.struct()), 3 * room + rows
        if status < 0:
            raise MemoryError
        for array in (out.columns, out.values):
            array.resize((out.starts[-1], *array.shape[1:]), refcheck=False)
        return out

    def struct(self) -> Any:
        """It is valid for as long as the arrays are."""
        members = [len(self.starts) - 1, self.values.shape[1], pointer(self.starts)]
        members += [len(self.columns), pointer(self.columns), pointer(self.values)]
        return kernels.load().ffi.new("Output *", members)

    def tocsr(self, width: int) -> sp.csr_array:
        """For blocks of one entry."""
        parts = self.values.ravel(), self.columns, narrowed(self.starts)
        return sp.csr_array(parts, (len(self.starts) - 1, width))


def magnitudes_times(block: Any, x: Array, power: int = 1) -> Array:
    """The product of `abs(block)`, to the `power` 1 or 2 by entries, with x."""
    if not sp.issparse(block):
        return (abs(block) if power == 1 else block.power(2)) @ x
    is_transposed, y = block.format == "csc", np.zeros(block.shape[0])
    matrix = Sparse(block.T if is_transposed else block.tocsr())
    kernels.load().lib.add_magnitudes(matrix.struct, power, is_transposed, pointer(x), pointer(y))
    return y


def weighted_product(
    left: sp.sparray,
    weights: Array,
    right: sp.sparray,
    earlier: tuple[sp.csr_array, Array] | None = None,
) -> sp.csr_array:
    """`left' diag(weights) right`, without zeros. Unlike SciPy, it copies neither factor.

    Given an `earlier` product of the same factors, and its weights, it sums only the rows anew
    that a changed weight touches.
    """
    module, height, width = kernels.load(), left.shape[1], right.shape[1]
    first, second = Sparse(left.tocsr()), Sparse(right.tocsr())
    factors, known = (first.struct, pointer(weights), second.struct, width), (module.ffi.NULL,) * 2
    if earlier:
        product = Sparse(earlier[0])
        known = product.struct, pointer(earlier[1])
    room = 3 * max(left.nnz, right.nnz) // 2
    out = Output.written(lambda to: module.lib.weighted_product(to, *factors, *known), height, room)
    return out.tocsr(width)


def united(matrices: list[Sparse]) -> Sparse:
    """Stored zeros wherever any of these matrices, which have one shape, has an entry."""
    module, (height, width) = kernels.load(), matrices[0].matrix.shape
    given = len(matrices), module.ffi.new("Sparse[]", [each.members for each in matrices]), width
    room = sum(each.matrix.nnz for each in matrices)
    out = Output.written(lambda to: module.lib.unite(to, *given), height, room)
    return Sparse(out.tocsr(width))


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


def row_range(matrix: sp.csr_array, first: int, end: int) -> sp.csr_array:
    """`matrix[first:end]`, which SciPy would copy entry by entry. It may share the memory."""
    bounds = matrix.indptr[first : end + 1]
    entries = slice(bounds[0], bounds[-1])
    parts = matrix.data[entries], matrix.indices[entries], bounds - bounds[0]
    return sp.csr_array(parts, (end - first, matrix.shape[1]))


def same_pattern(a: sp.csr_array, b: sp.csr_array) -> bool:
    return np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)
