"""The inner problem of the augmented Lagrangian, for one linear optimality system.

    minimize  J(y, u) + (multiplier, [y]) + penalty / 2 |[y]|^2   over u and the flux g,
    where     F_i(y_i, u; v) = (g, [v])   in each subdomain i.

At its minimum the adjoint is continuous, and the load on the state's jump is

    mu = multiplier + penalty W [y],

with W the interface's mass matrix. Each subdomain's own optimality system is factorized, so only
g and mu are left to find. GMRES finds them with FETI-DP's Dirichlet preconditioner, which does not
mind how cheap the control is.
"""

import numpy as np

from fetiocp.linalg.blocks import STATE, Fields
from fetiocp.linalg.gmres import left_gmres
from fetiocp.linalg.krylov import Iteration, KrylovError
from fetiocp.optimizers.torn_kkt import TornKKT
from fetiocp.parallel import Array, norm, total

_INNER_LIMIT = 500


class InnerProblem:
    """Multipliers are dual vectors of the torn system. All methods are collective.

    Attributes:
        load: The present mu, and in the adjoint's entries the flux.
        gradient: What the last `minimize` left of its residual, relative to the first one.
        iterations: Those of the last `minimize`.
        discontinuities: After each, all jumps in the preconditioner's norm, relative to the start.
        scale: The cost of a jump of unit norm.
    """

    def __init__(
        self, torn: TornKKT, rhs: Fields, rtol: float, multiplier: Array | None = None
    ) -> None:
        """The jumps are to fall by `rtol`. The starting `multiplier` is a torn load."""
        # Without averages this is the paper's method, in which the subdomains count alike.
        self._dual = dual = torn.solver.dual_system(rhs, weighted=torn.solver.system.averages)
        self._torn, self._jumps, self._system = torn, torn.jumps, dual.system
        self._of_state = self._system.entries_of(STATE)
        self._movable = self._system.field(np.cos(np.arange(len(dual.gap))))[STATE] != 0
        self._implied = torn.implied_multiplier()
        self.load, self._gap = np.zeros(len(dual.gap)), dual.gap
        if multiplier is not None:
            forces = self._system.forces({STATE: multiplier - self._implied})
            self.load = (self._system.interface.jump(forces) - dual.shifted) * self._of_state
            self._gap = dual.gap - dual.response(self.load)
        self._first = self._size(self._gap) or 1.0
        self.scale, self.gradient, self.iterations = torn.penalty_scale(), 1.0, 0
        self.discontinuities: list[float] = []
        self._rtol, self._unit = rtol, 0.0

    def minimize(self, multiplier: Array, penalty: float, tolerance: float) -> None:
        """Go on from the last minimum until the relative residual is below the tolerance."""

        def residual(gap: Array, excess: Array) -> Array:
            """The jumps that are left, where mu exceeds the multiplier by `excess`."""
            imbalance = self._penalty_load(gap) - excess * self._of_state / penalty
            return np.where(self._of_state, self._jump_for(imbalance), gap)

        sizes: list[float] = []
        tolerance = max(tolerance, self._rtol / 10)
        rhs = residual(self._gap, self.load - multiplier)
        start = self._size(rhs) / self._first
        rtol = float(np.clip(tolerance / (start or 1.0), 1e-11, 0.1))
        try:
            self.load = self.load + left_gmres(
                Iteration(self._system.comm, rtol, _INNER_LIMIT, sizes.append, self._dual.noise),
                lambda change: residual(self._dual.response(change), -change),
                self._system.precondition,
                rhs,
            )
        except KrylovError as error:
            raise KrylovError(f"An inner minimization failed. {error}", self.glued()) from None
        self._gap = self._dual.gap - self._dual.response(self.load)
        self.gradient, self.iterations = start * (sizes[-1] if sizes else 1.0), len(sizes)
        size = self._size(self._gap)
        self.discontinuities.append(size / self._first if size > 100 * self._dual.noise else 0.0)
        self._unit = self._unit or max(self._size_of_state(), penalty * self.jump() / self.scale)

    def jump(self, field: int = STATE) -> float:
        """The L2 norm of the state's jump, or of the adjoint's, which is the gradient in g."""
        return self._jumps.norm(self._system.field(self._gap)[field])

    def relative_jump(self) -> float:
        """The state's jump, against the size that the state or the multiplier first had."""
        return self.jump() / (self._unit or 1.0)

    def is_continuous(self) -> bool:
        """Whether the jumps have fallen by `rtol`, or as far as round-off lets them."""
        left = self.discontinuities
        return left[-1] <= self._rtol or (len(left) > 3 and left[-4] / 2 < left[-1] < 1e-5)

    def figures(self, multiplier: Array, penalty: float) -> dict[str, float]:
        """A row of the history."""
        load = self._implied + self._system.load(multiplier + self._dual.shifted)[STATE]
        return {
            "jump": self.jump(),
            "gradient": self.gradient,
            "penalty": penalty,
            "multiplier": self._jumps.length(self._jumps.field(load, "").x.array),
            "inner_iterations": self.iterations,
        }

    def glued(self) -> Fields:
        """The continuous fields next to the present ones."""
        return self._dual.solution(self.load)

    def _size_of_state(self) -> float:
        """The norm of a jump that costs as much as the state."""
        state = self._torn.solvers.assembler.scatters[STATE].spread(self.glued()[STATE])
        cost = total(self._system.comm, self._torn.tracking_weights() * state**2)
        return float(np.sqrt(cost / self.scale))

    def _size(self, gap: Array) -> float:
        return norm(self._system.comm, self._system.precondition(gap))

    def _penalty_load(self, gap: Array) -> Array:
        """W [y]"""
        load = self._jumps.penalty(self._system.field(gap)[STATE])
        return self._system.interface.jump(self._system.forces({STATE: load}))

    def _jump_for(self, load: Array) -> Array:
        """Roughly inv(W) times a load."""
        torn = self._jumps.rough_inverse(self._system.load(load)[STATE], self._movable)
        return self._system.interface.jump(self._system.trace({STATE: torn}))
