"""The product that GMRES repeats: of an equilibrated block matrix with all its fields at once."""

import numpy as np

from fetiocp.linalg.blocks import BlockMatrix, Fields
from fetiocp.linalg.exchange import Links, Scatter
from fetiocp.linalg.packing import end_to_end
from fetiocp.linalg.sparse import Sparse
from fetiocp.parallel import Array


class Product:
    """`D K D` on flat vectors, which hold the owned dofs of one field after another. Collective.

    Each block is read once, for itself and for its mirror, and the ghosts of all fields travel
    together. The matrix must be sparse, with the owned dofs as the first copies.
    """

    def __init__(self, matrix: BlockMatrix, scales: Fields) -> None:
        """`scales` are the diagonal of D."""
        scatters = {i: matrix.scatters[i] for i in scales}
        self.scale = np.concatenate(list(scales.values()))
        self._flat = end_to_end({i: scatter.owned for i, scatter in scatters.items()})
        self._copies = end_to_end({i: scatter.copies for i, scatter in scatters.items()})
        self._size = sum(scatter.copies for scatter in scatters.values())
        links = [_ghosts(scatter, self._copies[i].start) for i, scatter in scatters.items()]
        self._ghosts, owners, originals = np.concatenate(links, axis=1)
        self._links = Links(matrix.comm, owners, originals)
        self.renew(matrix)

    def renew(self, matrix: BlockMatrix) -> None:
        """Go on with another matrix on the same dofs."""
        assert not matrix.outer
        self._blocks = [
            (self._copies[i], self._copies[j], Sparse(block.tocsr()))
            for (i, j), block in matrix.blocks.items()
            if i in self._copies and j in self._copies
        ]

    def fields(self, flat: Array) -> Fields:
        return {i: flat[part] for i, part in self._flat.items()}

    def joined(self, x: Fields) -> Array:
        return np.concatenate([x[i] for i in self._flat])

    def __call__(self, flat: Array) -> Array:
        x, y = np.empty(self._size), np.zeros(self._size)
        for i, part in self._flat.items():
            np.multiply(flat[part], self.scale[part], out=self._owned(x, i))
        x[self._ghosts] = self._links.fetch(x)
        for rows, columns, block in self._blocks:
            if rows == columns:
                block.add_product(x[rows], y[rows])
            else:
                block.add_both_products(x[columns], y[rows], x[rows], y[columns])
        self._links.combine(y, y[self._ghosts])
        product = x[: len(flat)]
        for i, part in self._flat.items():
            np.multiply(self._owned(y, i), self.scale[part], out=product[part])
        return product

    def _owned(self, copies: Array, i: int) -> Array:
        return copies[self._copies[i]][: self._flat[i].stop - self._flat[i].start]


def _ghosts(scatter: Scatter, first: int) -> np.ndarray:
    """Three rows: their places, their owners, and their places there.

    On each rank, the field's copies start at its own `first` place.
    """
    places = first + np.arange(scatter.copies)
    owners = scatter.spread(np.full(scatter.owned, scatter.comm.rank))
    columns = places, owners, scatter.spread(places[: scatter.owned])
    return np.stack([each[scatter.owned :] for each in columns])
