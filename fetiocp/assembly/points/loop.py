"""Assembles a sum over points."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from fetiocp.assembly.loops import at_owners, copies_in
from fetiocp.assembly.points.evaluation import Probe, Program, Substitutes
from fetiocp.parallel import Array


@dataclass(frozen=True)
class PointLoop:
    """A `Loop`. Each point counts for its cell, and so for that cell's subdomain."""

    probe: Probe
    program: Program
    spaces: list[fem.FunctionSpace]
    substitutes: Substitutes | None

    def scalar(self) -> float:
        return float(self._entries().sum())

    def add_vector(self, values: Array) -> None:
        np.add.at(values, self.probe.dofs(self.spaces[0]).ravel(), self._entries())

    def matrix(self, keep: bool) -> sp.csr_array:
        rows, columns = (self.probe.dofs(V).astype(np.int32) for V in self.spaces)
        rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
        entries = self._entries(), (rows.ravel(), columns.ravel())
        matrix = sp.csr_array(entries, tuple(map(copies_in, self.spaces)))
        matrix.eliminate_zeros()
        return at_owners(matrix, self.spaces)

    def _entries(self) -> Array:
        """Of each point's tensor in turn."""
        sizes = [*(V.dofmap.list.shape[1] * V.dofmap.bs for V in self.spaces), 1, 1][:2]
        entries = np.empty((len(self.probe.spots), *sizes))
        for batch in self.probe.batches:
            entries[batch.rows] = self.program(batch, self.substitutes)
        return entries.ravel()
