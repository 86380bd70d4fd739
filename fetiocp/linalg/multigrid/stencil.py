"""A sparse matrix whose entries are blocks of one or two channels, such as state and adjoint."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg import kernels
from fetiocp.linalg.halo import Halo
from fetiocp.linalg.kernels import pointer
from fetiocp.linalg.sparse import Fill, Output, Sparse
from fetiocp.parallel import Array, Indices, Mask, anywhere, together


@dataclass(frozen=True, eq=False)
class Layer:
    """`factor` times a matrix, as the coupling of two `channels` of a stencil.

    `row_of` gives its row for each of the stencil's, and `column_to` the stencil's column for each
    of its own. Negative numbers leave those out.
    """

    matrix: sp.csr_array
    row_of: Indices
    column_to: Indices
    channels: tuple[int, int] = (0, 0)
    factor: float = 1.0


class Stencil:
    """A symmetric matrix that is the sum of the ranks' local ones, kept as their lower triangles.

    Vectors have a row for each of the halo's copies, and a column for each channel. Collective.
    """

    def __init__(self, halo: Halo, channels: int, room: int, fill: Fill) -> None:
        """`fill` is a kernel that writes the entries, and `room` a guess of their number."""
        self.halo, self.channels = halo, channels
        with together(halo.comm):
            out = Output.written(fill, halo.copies, room + 2 * halo.copies, channels)
        (self._starts, self._columns, self._values), self._struct = out, out.struct()

    @classmethod
    def of(cls, halo: Halo, channels: int, layers: Sequence[Layer]) -> "Stencil":
        """The sum of the layers."""
        module, matrices = kernels.load(), [Sparse(layer.matrix) for layer in layers]
        structs = [
            (
                matrix.members,
                pointer(layer.row_of),
                pointer(layer.column_to),
                layer.channels[0] * channels + layer.channels[1],
                layer.factor,
            )
            for layer, matrix in zip(layers, matrices)
        ]
        arguments = len(layers), module.ffi.new("Layer[]", structs)
        room = sum(layer.matrix.nnz for layer in layers)
        return cls(halo, channels, room, lambda out: module.lib.stack_layers(out, *arguments))

    def galerkin(self, R: Sparse, P: Sparse, halo: Halo, nodes: Array) -> "Stencil":
        """The product `R K P`, on the copies of `halo`, which belong to these `nodes`."""
        lib, factors = kernels.load().lib, (R.struct, self._struct, P.struct, pointer(nodes))
        half = Stencil(
            halo, self.channels, 3 * self.entries, lambda out: lib.galerkin(out, *factors)
        )
        return Stencil(halo, self.channels, half.entries, lambda out: lib.fold(out, half._struct))

    def add(self, change: "Stencil") -> bool:
        """Add in place, and say if the pattern has room for that. If not, the stencil is spoilt."""
        lacks_room = kernels.load().lib.add_stencil(self._struct, change._struct)
        return not anywhere(self.halo.comm, bool(lacks_room))

    def clear_channel(self, channel: int, dofs: Mask) -> None:
        """Zero the rows and the columns that these owned dofs have in a channel."""
        copies = self.halo.spread(dofs) > 0
        self._values[np.repeat(copies, np.diff(self._starts)), channel, :] = 0
        self._values[copies[self._columns], :, channel] = 0

    @property
    def entries(self) -> int:
        return len(self._columns)

    def zeros(self) -> Array:
        return np.zeros((self.halo.copies, self.channels))

    def local_diagonal(self) -> Array:
        return self._values.take(self._starts[:-1], axis=0)

    def combined(self, weights: Array) -> sp.csr_array:
        """The whole local matrix of the blocks' sums with these symmetric `weights`."""
        lib, given, rows = kernels.load().lib, (self._struct, pointer(weights)), self.halo.copies
        whole = Output.written(lambda out: lib.unfold(out, *given), rows, 2 * self.entries)
        return whole.tocsr(rows)

    def unrolled(self) -> sp.coo_array:
        """The local lower triangle, with a row and a column for each channel of each copy."""
        shape = (self.halo.copies * self.channels,) * 2
        return sp.tril(sp.bsr_array((self._values, self._columns, self._starts), shape))

    def subtract_product(self, x: Array, r: Array, first: int = 0) -> Array:
        """Take the local product with x off r, and return r. It skips the `first` dofs' block."""
        kernels.load().lib.subtract_stencil(self._struct, first, pointer(x), pointer(r))
        return r

    def relax(self, inverses: Array, b: Array, x: Array, backward: bool) -> None:
        """One sweep of Gauss-Seidel on the owned block of the local matrix. It overwrites b.

        The forward sweep starts from zero, and leaves that block's residual in b.
        """
        lib = kernels.load().lib
        sweep = lib.relax_backward if backward else lib.relax_forward
        sweep(self._struct, self.halo.owned, pointer(inverses), pointer(b), pointer(x))

    def lagging(self, scale: Array) -> Array:
        """The sum of each owned row's entries that `relax` leaves to the other ranks, scaled."""
        halo, sums = self.halo, np.zeros(self.halo.copies)
        scale = halo.spread(scale)
        kernels.load().lib.lagging(self._struct, halo.owned, pointer(scale), pointer(sums))
        return halo.add(sums)
