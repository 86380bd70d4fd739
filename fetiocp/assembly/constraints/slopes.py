"""The derivative G of limited values in the fields, and the stiffness `G' W G` of a penalty."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from fetiocp.assembly.layout import Layout
from fetiocp.assembly.traces import ParameterTrace, Trace
from fetiocp.linalg.blocks import STATE, BlockMatrix, Fields, inner
from fetiocp.linalg.exchange import Post, Scatter
from fetiocp.linalg.sparse import weighted_product
from fetiocp.parallel import Array


@dataclass(frozen=True, eq=False)
class PointSlopes:
    """For each field a matrix, with a row for each point that the `post` brings. Collective.

    The columns are the copies of the `scatters`, which all fields have.
    """

    matrices: dict[int, sp.csr_array]
    scatters: dict[int, Scatter]
    post: Post

    def tangent(self, change: Fields) -> Array:
        parts = [G @ self.scatters[i].viewed(change[i]) for i, G in self.matrices.items()]
        return self.post.reply(sum(parts[1:], parts[0]))

    def transposed(self, load: Array) -> Fields:
        load = self.post.send(load)
        return {i: self.scatters[i].summed(G.T @ load) for i, G in self.matrices.items()}

    def following(self, trace: Trace | ParameterTrace, layout: Layout) -> "PointSlopes":
        """For a state whose boundary values follow a control."""
        if STATE not in self.matrices:
            return self
        i, through = trace.control, self.matrices[STATE] @ trace.matrix(layout)
        through = self.matrices[i] + through if i in self.matrices else through
        return replace(self, matrices=self.matrices | {i: through})

    def blocks(self, weights: Array) -> dict[tuple[int, int], sp.csr_array]:
        weights, G = self.post.send(weights), self.matrices
        pairs = [(i, j) for i in G for j in G if i >= j]
        return {(i, j): weighted_product(G[i], weights, G[j]).sorted_indices() for i, j in pairs}

    def stiffened(self, matrix: BlockMatrix, weights: Array) -> BlockMatrix:
        return matrix.plus(self.blocks(weights))


@dataclass(frozen=True, eq=False)
class IntegralSlopes:
    """For each field the owned entries of a vector. The one value is on all ranks. Collective."""

    vectors: Fields
    comm: MPI.Comm

    def tangent(self, change: Fields) -> Array:
        return np.array([inner(self.comm, self.vectors, change)])

    def transposed(self, load: Array) -> Fields:
        return {i: load[0] * vector for i, vector in self.vectors.items()}

    def following(self, trace: Trace | ParameterTrace, layout: Layout) -> "IntegralSlopes":
        if STATE not in self.vectors:
            return self
        through = trace.transposed(self.vectors[STATE]) + self.vectors.get(trace.control, 0.0)
        return replace(self, vectors=self.vectors | {trace.control: through})

    def stiffened(self, matrix: BlockMatrix, weights: Array) -> BlockMatrix:
        return matrix.plus_outer(weights[0], self.vectors)


type Slopes = PointSlopes | IntegralSlopes
