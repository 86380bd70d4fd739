"""All time steps' controls as one vector: the steady ones once, then the rest step by step."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fetiocp.linalg.packing import Packing
from fetiocp.parallel import Array, Mask


@dataclass(frozen=True, eq=False)
class Rows:
    """Each step's packed controls, or columns of such.

    Attributes:
        steady: Marks those that all steps share.
        once, each: Their values, and a row of the others' for each step.
    """

    steady: Mask
    once: Array
    each: Array

    @classmethod
    def of_steps(cls, each: Array) -> "Rows":
        return cls(np.zeros(each.shape[1], bool), np.zeros(0), each)

    def __len__(self) -> int:
        return len(self.each)

    def __getitem__(self, k: int) -> Array:
        if not len(self.once):
            return self.each[k]
        row = np.empty((len(self.steady), *self.once.shape[1:]), self.once.dtype)
        row[self.steady], row[~self.steady] = self.once, self.each[k]
        return row

    def __iter__(self) -> Iterator[Array]:
        return map(self.__getitem__, range(len(self)))

    def add(self, k: int, row: Array) -> None:
        """The transpose of indexing."""
        if len(self.once):
            self.once[:] += row[self.steady]
            row = row[~self.steady]
        self.each[k] += row

    def vector(self) -> Array:
        flat = self.each.reshape(len(self) * self.each.shape[1], *self.each.shape[2:])
        return np.concatenate([self.once, flat]) if len(self.once) else flat


class Timetable:
    """`packing` is that of one step, and `steady` are the numbers of the steady controls.

    Attributes:
        once, each: The packings of the steady controls, and of the others.
    """

    def __init__(self, packing: Packing, steady: Sequence[int], steps: int) -> None:
        self.once = Packing({i: free for i, free in packing.free.items() if i in steady})
        self.each = Packing({i: free for i, free in packing.free.items() if i not in steady})
        self.steps, self.size = steps, self.once.size + steps * self.each.size
        self._steady = packing.join(
            {i: np.full(len(f), i in steady) for i, f in packing.free.items()}
        )

    def rows(self, x: np.ndarray) -> Rows:
        """A view of a vector, or of columns."""
        each = x[self.once.size :].reshape(self.steps, self.each.size, *x.shape[1:])
        return Rows(self._steady, x[: self.once.size], each)

    def repeated(self, row: Array, factors: Array | None = None) -> Rows:
        """The same row for all steps, or with a factor for each, whose sum the steady ones get."""
        once, each = row[self._steady], row[~self._steady]
        if factors is None:
            return Rows(self._steady, once, np.broadcast_to(each, (self.steps, len(each))))
        return Rows(self._steady, factors.sum() * once, np.outer(factors, each))

    def tiled(self, row: Array, factors: Array | None = None) -> Array:
        """The vector of `repeated`, without memory where all its entries are the same."""
        if len(row) and np.all(row == row[0]) and (factors is None or not row[0]):
            return np.broadcast_to(row[0], self.size)
        return self.repeated(row, factors).vector()

    def places(self, i: int) -> np.ndarray:
        """Where the unknowns of control i are in the vector."""
        if i in self.once.free:
            return self.once.places(i)
        first = self.once.size + self.each.size * np.arange(self.steps)
        return (first[:, None] + self.each.places(i)).ravel()
