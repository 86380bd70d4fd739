"""The sequence of meshes: when one is fine enough, and how the next is made."""

import os
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from fetiocp.errors import ConvergenceError, InputError
from fetiocp.linalg.blocks import STATE
from fetiocp.meshes import Domain
from fetiocp.methods.adaptive.estimates import Comparison, compared, extrapolated, marked
from fetiocp.methods.adaptive.level import Level, built, unknowns
from fetiocp.methods.adaptive.solvers import Inexact
from fetiocp.parallel import Indices, total
from fetiocp.problems.problem import Problem
from fetiocp.problems.stationary import Stationary

_BULK = 0.5  # the share of the error that marked cells hold
_SPREAD = 0.15  # if more than this share of the cells is marked, all are refined
_BYTES_PER_UNKNOWN = {1: 2000, 2: 4000, 3: 10000}


def affordable(domain: Domain) -> int:
    """As many unknowns as fit in the memory of the machine, with room to spare."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    memory = domain.mesh.comm.allreduce(memory, MPI.MIN)
    return int(memory / _BYTES_PER_UNKNOWN[domain.mesh.topology.dim])


class Ladder:
    """Holds the current `level`.

    Attributes:
        costs: The best costs found on the meshes since the last local refinement.
        error: The estimated error of the cost on this mesh, once `estimate` has run.
        spent: The work on the meshes that were left behind.
    """

    def __init__(
        self,
        build: Callable[[Domain], Problem],
        domain: Domain,
        solver: Inexact,
        refinement: str,
        cap: int,
    ) -> None:
        local = domain.mesh.ufl_cell().is_simplex
        if refinement == "local" and not local:
            raise InputError("Local refinement needs simplices. Use refinement='uniform'.")
        self._build, self._solver, self._cap = build, solver, cap
        self._refinement = refinement if local else "uniform"
        self.level = Level(built(build, domain), domain, solver)
        self.costs: list[float] = []
        self.error, self.spent = np.inf, 0.0
        self._behind: Comparison | None = None
        self._ahead: tuple[Stationary, Domain, Comparison] | None = None

    def progress(self) -> list[Any]:
        """What a checkpoint keeps besides the mesh and the fields."""
        return [self.costs, self.spent + self.level.work, self._refinement]

    def resume(self, parts: dict[str, Any], progress: list[Any]) -> None:
        problem = built(self._build, parts["domain"])
        stored = [parts["state"], parts["adjoint"], *parts["control"]]
        for stack, function in zip(problem.system.fields.values(), stored):
            if stack.is_parameter:
                stack.fields[0].set_parameter(function)
            else:
                stack.function.interpolate(function)
        self.level = Level(problem, parts["domain"], self._solver)
        self.costs, self.spent, self._refinement = progress

    def estimate(self, cost: float, wanted: float, compare: bool = False) -> float:
        """Estimate the error of this mesh's optimal `cost`: for free, if that shows enough."""
        self.error = np.inf
        if len(self.costs) >= 2:
            degree = (
                self.level.problem.system.fields[STATE].function.ufl_element().embedded_superdegree
            )
            self.error = extrapolated([*self.costs, cost], degree)
        elif self._behind and self._refinement == "local":
            self.error = max(abs(self._behind.limit - cost), 0.3 * self._behind.error)
        if not self._ahead and (compare or (self._refinement != "uniform" and self.error > wanted)):
            domain = self._refined()
            fine = Level(built(self._build, domain, self.level.problem), domain, None)
            self._ahead = (fine.problem, domain, compared(self.level, fine, wanted))
            self.spent += fine.work
            if self._behind:
                self._ahead[2].calibrate(self._behind)
        if self._ahead:
            self.error = self._ahead[2].error
        return self.error

    def refine(self, cost: float, wanted: float) -> float:
        """Go to the next mesh. Returns by how much the error should fall."""
        coarse, problem, cells = self.level, None, None
        if self._ahead:
            problem, domain, comparison = self._ahead
            # Marked cells lose over half of their error. Do not go far beyond what is wanted.
            bulk = float(np.clip(1.7 * (1 - wanted / self.error), 0.15, _BULK))
            cells = marked(coarse.domain, comparison.indicators, bulk)
            comm = coarse.domain.mesh.comm
            if self._refinement == "auto" and total(comm, cells) > _SPREAD * bulk / _BULK * total(
                comm, len(cells)
            ):
                cells = None
            else:
                self._refinement = "local"
        self._ahead, self._behind = None, self._ahead and self._ahead[2]
        if cells is not None or problem is None:
            domain = self._refined(None if cells is None else np.flatnonzero(cells))
            problem = built(self._build, domain, coarse.problem)
        self.costs = [*self.costs, cost] if cells is None else []
        self.level, self.spent = Level(problem, domain, self._solver), self.spent + coarse.work
        return float(
            (unknowns(coarse.problem) / unknowns(problem)) ** (2 / domain.mesh.topology.dim)
        )

    def _refined(self, cells: Indices | None = None) -> Domain:
        domain = self.level.domain
        needed = unknowns(self.level.problem) * 2**domain.mesh.topology.dim
        if cells is None and needed > self._cap:
            raise ConvergenceError(
                f"The next mesh would have about {needed} unknowns, over max_unknowns={self._cap}. "
                "Raise that or tol. If the optimal cost is zero, give an absolute atol."
            )
        return domain.refine(cells)
