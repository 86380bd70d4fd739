"""Solvers for the coarse problem: MUMPS, or for a large one FETI-DP again, as a third level."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from fetiocp.errors import SingularError
from fetiocp.linalg.blocks import BlockMatrix, Fields, Masks
from fetiocp.linalg.fetidp.clusters import Clusters, clustered
from fetiocp.linalg.fetidp.interface import Interface
from fetiocp.linalg.fetidp.partial import PartialSystem
from fetiocp.linalg.fetidp.solver import FetiDpSolver
from fetiocp.linalg.krylov import KrylovError
from fetiocp.linalg.mumps import Mumps
from fetiocp.parallel import Array

THIRD_LEVEL = 50_000
"""The coarse unknowns from which a third level is faster than MUMPS."""

_INNER_LIMIT = 100


class CoarseSolver:
    """MUMPS also takes over if the third level fails. All methods are collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._direct, self._may_tear, self.negative = Mumps(comm, limit=1e12), True, 0
        self._torn: _ThirdLevel | None = None

    def factorize(self, interface: Interface, packed: Array, single: bool) -> None:
        self._torn, self._given = None, (interface, packed)
        is_large = interface.coarse_size >= THIRD_LEVEL
        # As a single cluster it needs half of MUMPS's memory and time.
        if self._may_tear and (is_large or (single and interface.comm.size == 1)):
            try:
                if clusters := clustered(interface, is_large):
                    self._torn = _ThirdLevel(clusters, packed, single)
                    self.negative = self._torn.solver.negative
                    return
            except SingularError:
                self._may_tear = False
        self._direct.factorize(interface.coarse_rows(packed), symmetric=True)
        self.negative = self._direct.negative

    def solve(self, load: Array) -> Array:
        if self._torn:
            try:
                return self._torn.solve(load)
            except (KrylovError, SingularError):
                self._may_tear = False
            self.factorize(*self._given, single=False)
        return self._direct.solve(load)


class _ThirdLevel:
    """Clusters of subdomains are its subdomains, and their coarse blocks its elements.

    Each field is as long as the coarse vector, and has its unknowns where the first field of its
    group has. It is solved as exactly as the level above is stored, so that one cannot tell.
    """

    def __init__(self, clusters: Clusters, packed: Array, single: bool) -> None:
        self._rtol = 1e-6 if single else 1e-13
        self._channels = {i: c for fields in clusters.fields for c, i in enumerate(fields)}
        self._free: Masks = {i: clusters.free(i) for i in self._channels}
        scatters = {i: clusters.nodes(i).scatter for i in self._free}
        diagonals = {key: sp.diags_array(d, format="csr") for key, d in clusters.diagonals(packed)}
        system = PartialSystem(
            clusters.nodes, CoarseSolver(clusters.comm), averages=True, deluxe=True
        )
        self.solver = FetiDpSolver(system, adaptive="auto", single=single)
        self.solver.factorize(
            BlockMatrix(diagonals, scatters), self._free, clusters.elements(packed)
        )

    def solve(self, load: Array) -> Array:
        rhs: Fields = {i: np.roll(load, -c) * self._free[i] for i, c in self._channels.items()}
        x = self.solver.solve_once(rhs, self._rtol, max_iterations=_INNER_LIMIT)
        return np.sum([np.roll(x[i], c) for i, c in self._channels.items()], axis=0)
