"""A few entries of a distributed vector, as a short vector that all ranks have."""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np

from fetiocp.linalg.exchange import starts
from fetiocp.parallel import Array, Indices


class Few:
    """`places` are each field's among this rank's `size` entries. One rank has all of a field's.

    Attributes:
        slices: Where each field is in the short vector.
    """

    def __init__(self, comm: MPI.Comm, size: int, places: Mapping[int, Indices]) -> None:
        self._comm, self._size = comm, size
        bounds = starts(comm.allreduce(np.array([len(each) for each in places.values()], int)))
        self.slices = {i: slice(*bounds[k : k + 2]) for k, i in enumerate(places)}
        self.count, none = int(bounds[-1]), np.zeros(0, int)
        self._places = np.concatenate([none, *places.values()])
        mine = (self.slices[i].start + np.arange(len(each)) for i, each in places.items())
        self._mine = np.concatenate([none, *mine])

    def gathered(self, x: np.ndarray) -> Array:
        """Of a vector, or of columns. Collective."""
        short = np.zeros((self.count, *x.shape[1:]))
        short[self._mine] = x[self._places]
        return self._comm.allreduce(short)

    def placed(self, short: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
        """`x` with these values written into it. By default it is zero."""
        x = np.zeros((self._size, *short.shape[1:]), short.dtype) if x is None else x
        x[self._places] = short[self._mine]
        return x
