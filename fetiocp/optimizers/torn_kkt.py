"""The optimality system on subdomains, as FETI-DP and the augmented Lagrangian keep it."""

import functools

import numpy as np
from dolfinx import fem

from fetiocp.decomposition.jumps import Jumps
from fetiocp.decomposition.tearing import Tearing
from fetiocp.linalg.blocks import ADJOINT, STATE, reciprocal
from fetiocp.linalg.fetidp.solver import FetiDpSolver
from fetiocp.objectives.reduction import torn_solvers
from fetiocp.optimizers.kkt import KKTFactors
from fetiocp.parallel import Array, largest


class TornKKT:
    """All that outlives a solve. The `solver` is one of the tearing's."""

    def __init__(self, tearing: Tearing, solver: FetiDpSolver) -> None:
        self.tearing, self.solver, self._system = tearing, solver, tearing.system
        self.factors = KKTFactors(self.solver, self._system.lagrangian.cellwise, lean=True)
        self.solvers = torn_solvers(tearing)

    @functools.cached_property
    def jumps(self) -> Jumps:
        return self.tearing.jumps()

    def implied_multiplier(self) -> Array:
        """The load on the interface that balances the subdomains' adjoint equations."""
        return -self.jumps.balanced(self.tearing.residual(STATE))

    def interface_fields(self) -> dict[str, fem.Function]:
        """The flux and the multiplier that the problem's fields imply."""
        flux = self.jumps.field(self.tearing.residual(ADJOINT), "flux")
        return {
            "flux": flux,
            "multiplier": self.jumps.field(self.implied_multiplier(), "multiplier"),
        }

    def tracking_weights(self) -> Array:
        """The cost's curvature in each torn dof of the state, and a little where it has none."""
        block = self.factors.condensed.matrix.local(STATE, STATE)
        least = 1e-8 * reciprocal(self.solver.system.scale_of(STATE)) ** 2
        return least if block is None else least + abs(block.diagonal())

    def penalty_scale(self) -> float:
        """At least the cost of a jump of unit norm, which moves at most a subdomain by as much.

        A penalty of r times this contracts the multiplier's error by 1 / (1 + r) or more.
        """
        piece = self.tearing.nodes(STATE).subdomain_of_dofs()
        costs, areas = (
            np.bincount(piece, w) for w in (self.tracking_weights(), self.jumps.diagonal())
        )
        return largest(self._system.comm, 2 * costs * reciprocal(areas)) or 1.0
