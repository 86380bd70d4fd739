"""The unknowns of several fields as one vector."""

from collections.abc import Mapping

import numpy as np

from fetiocp.linalg.blocks import Fields, Masks
from fetiocp.linalg.exchange import starts
from fetiocp.parallel import Indices


def end_to_end(sizes: Mapping[int, int]) -> dict[int, slice]:
    """Where fields of these sizes are in an array that holds one after another."""
    bounds = starts(np.array(list(sizes.values()), np.int64)).tolist()
    return {i: slice(*bounds[k : k + 2]) for k, i in enumerate(sizes)}


class Packing:
    """Joins the dofs that `free` marks into one array, field after field."""

    def __init__(self, free: Masks) -> None:
        self.free = dict(sorted(free.items()))
        sizes = {i: int(mask.sum()) for i, mask in self.free.items()}
        self.slices, self.size = end_to_end(sizes), sum(sizes.values())
        self._chosen = {i: slice(None) if mask.all() else mask for i, mask in self.free.items()}

    def join(self, fields: Mapping[int, np.ndarray]) -> np.ndarray:
        parts = [fields[i][chosen] for i, chosen in self._chosen.items()]
        return np.concatenate(parts) if parts else np.zeros(0)

    def places(self, i: int) -> Indices:
        """Where the unknowns of field i are."""
        return np.arange(self.slices[i].start, self.slices[i].stop)

    def split(self, x: np.ndarray, rest: Fields | None = None) -> dict[int, np.ndarray]:
        """The fields with unknowns x. Their other dofs are those of `rest`, or zero."""
        fields = {}
        for i, mask in self.free.items():
            shape = (len(mask), *x.shape[1:])
            fields[i] = np.zeros(shape, x.dtype) if rest is None else rest[i].copy()
            fields[i][self._chosen[i]] = x[self.slices[i]]
        return fields
