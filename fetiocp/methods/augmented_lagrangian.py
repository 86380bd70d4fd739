"""The augmented-Lagrangian method, with the interface flux as a virtual control.

Algorithm 4.1 of Vieira, Cocquet and Gander, "A FETI-inspired approach for a linear quadratic
optimal control problem".
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fetiocp.decomposition.decomposition import Subdomains, checked
from fetiocp.decomposition.tearing import Tearing
from fetiocp.errors import ConvergenceError, InputError
from fetiocp.linalg.blocks import ADJOINT, Fields
from fetiocp.linalg.krylov import KrylovError, Monitor
from fetiocp.methods.method import Method
from fetiocp.objectives.reduction import Reduction
from fetiocp.optimizers.convexity import check_control_cost, lacks_cost
from fetiocp.optimizers.full_space import SLACK, solve_with_kkt
from fetiocp.optimizers.inner_problem import InnerProblem
from fetiocp.optimizers.kkt import KKT
from fetiocp.optimizers.outcome import Outcome, unlogged
from fetiocp.optimizers.start import reduction_for
from fetiocp.optimizers.torn_kkt import TornKKT
from fetiocp.options import choice, count, positive
from fetiocp.parallel import Array
from fetiocp.problems.stationary import Stationary
from fetiocp.results.record import Record

_RELATIVE_PENALTY = 200.0
_MOST_STEPS = 200  # of Newton's method or of the active set, each with an outer loop of its own


def contraction_factor(alpha: ArrayLike, penalty: ArrayLike, frequency: ArrayLike) -> Array:
    """The factor by which one outer step shrinks a Fourier mode of the multiplier's error.

    It holds for Poisson's equation on two half planes, with exact inner solves. Arrays broadcast.

    Args:
        alpha: The weight of the control's cost.
        penalty: The weight rho of the squared jump.
        frequency: That of the mode along the interface, in radians for each unit of length.
    """
    if not all(np.all(np.asarray(value) > 0) for value in (alpha, penalty)):
        raise InputError("The contraction factor needs a positive alpha and a positive penalty.")
    root = np.sqrt(np.square(frequency) + 1j / np.sqrt(alpha))
    return 1 / (1 + 2 * np.asarray(penalty) / np.sqrt(alpha) / root.imag)


@dataclass(frozen=True)
class Tolerances:
    """The paper's omega and eta, on relative norms. `rate` is the relative penalty."""

    gradient: float
    jump: float

    @classmethod
    def reset(cls, rate: float) -> "Tolerances":
        return cls(1.0, 1.0).tightened(rate)

    def tightened(self, rate: float) -> "Tolerances":
        rate = max(1 + rate, 10.0)
        return Tolerances(max(self.gradient / rate, 1e-15), self.jump / np.sqrt(rate))


class OutOfIterations(ConvergenceError):
    """The outer loop reached its limit. `result` holds its last fields."""


class AugmentedLagrangian(Method[Stationary]):
    """Separate solves in the subdomains, tied by a multiplier and a penalty on the state's jump.

    Args:
        subdomains: A count, a grid, cell tags or a `Decomposition`. By default the submeshes of
            states that `Continuity` ties, and else boxes.
        penalty: The first rho. By default it follows from the problem's own scale.
        rtol: The relative size of the jump and of the gradient at the end.
        max_iterations: The limit on the outer iterations. A nonlinear or bounded problem has as
            many for each Newton or active-set step.
        growth: The factor tau by which the penalty is raised.
        fixed_penalty: Never raise it, and update the multiplier at every step.
        multiplier: Its start: a number, a tuple, a function of x, or an earlier result's.
        omega, eta: The first relative tolerances on the gradient and on the jump.
        omega_star, eta_star: The paper's final tolerances, which replace `rtol`. They are
            absolute, on the squared L2 norms of the gradient and of the jump, and apply to
            linear-quadratic problems without bounds.
        coarse: "vertices" holds only the corners together. "edges" adds the rigid-body
            averages of edges and faces. "auto" adds them when there are over two subdomains.
    """

    tears, takes_constraints = True, False

    def __init__(
        self,
        subdomains: Subdomains | None = None,
        *,
        penalty: float | None = None,
        rtol: float = 1e-8,
        max_iterations: int = 50,
        growth: float = 10.0,
        fixed_penalty: bool = False,
        multiplier: object = None,
        omega: float | None = None,
        eta: float | None = None,
        omega_star: float | None = None,
        eta_star: float | None = None,
        coarse: str = "auto",
    ) -> None:
        def optional(name: str, value: float | None) -> float | None:
            return None if value is None else positive(name, value)

        self.subdomains = None if subdomains is None else checked(subdomains)
        self.penalty, self.rtol = optional("penalty", penalty), positive("rtol", rtol, below=1)
        self.max_iterations = count("max_iterations", max_iterations)
        self.growth = positive("growth", growth)
        if self.growth <= 1:
            raise InputError(f"growth={growth} raises nothing. Give more than 1, or fixed_penalty.")
        self.fixed_penalty, self.multiplier = bool(fixed_penalty), multiplier
        self.omega, self.eta = optional("omega", omega), optional("eta", eta)
        self.omega_star = optional("omega_star", omega_star)
        self.eta_star = optional("eta_star", eta_star)
        if (omega_star is None) != (eta_star is None):
            raise InputError("omega_star and eta_star go together. Give both, or use rtol.")
        self.coarse = choice("coarse", coarse, "auto", "vertices", "edges")

    def _outer_loop(
        self, inner: InnerProblem, met: Callable[[], bool], log: Callable[..., None]
    ) -> Fields:
        """Algorithm 4.1, for one linear-quadratic problem or model."""
        multiplier, penalty = inner.load, self.penalty or _RELATIVE_PENALTY * inner.scale
        first = Tolerances.reset(penalty / inner.scale)
        tolerances = Tolerances(self.omega or first.gradient, self.eta or first.jump)
        for _ in range(self.max_iterations):
            inner.minimize(multiplier, penalty, tolerances.gradient)
            log(**inner.figures(multiplier, penalty))
            if met():
                return inner.glued()
            if inner.relative_jump() <= tolerances.jump or self.fixed_penalty:
                multiplier = inner.load  # which is multiplier + penalty * jump
                tolerances = tolerances.tightened(penalty / inner.scale)
            else:
                penalty *= self.growth
                tolerances = Tolerances.reset(penalty / inner.scale)
        raise OutOfIterations(
            f"After {self.max_iterations} outer iterations the jumps are at "
            f"{inner.discontinuities[-1]:.1e} of their start. Raise max_iterations or the penalty.",
            inner.glued(),
        )

    def run(self, problem: Stationary, record: Record) -> Outcome:
        def build() -> TornKKT:
            tearing = Tearing(self.name, problem.system, self.subdomains, by_submeshes=True)
            many = tearing.layout.pieces.bounds[-1] > 2
            averages = self.coarse == "edges" or (self.coarse == "auto" and many)
            return TornKKT(tearing, tearing.solver(averages=averages))

        def solve(rhs: Fields, rtol: float, _: Monitor) -> Fields:
            inner = InnerProblem(torn, rhs, rtol)
            return self._outer_loop(inner, inner.is_continuous, record.step)

        with record.timed("decomposition"):
            torn = problem.workspace((AugmentedLagrangian, self.subdomains, self.coarse), build)
        objective = Reduction(problem.system, torn.solvers)
        parameters = problem.system.lagrangian.parameters
        kkt = KKT(torn.factors, solve, record, parameters)
        check_control_cost(objective.system, objective.assembler)
        start = (
            None if self.multiplier is None else torn.jumps.load(torn.jumps.values(self.multiplier))
        )
        plain = objective.quadratic and not objective.nonsmooth.present()
        try:
            outcome = None
            if plain and not (parameters or lacks_cost(objective)):
                with contextlib.suppress(KrylovError):  # which the solves below then report
                    outcome = self._as_published(objective, torn, kkt, start)
            rtol = self.rtol / SLACK
            outcome = outcome or solve_with_kkt(objective, kkt, unlogged, rtol, _MOST_STEPS, True)
        except OutOfIterations as error:
            outcome = Outcome(objective.evaluate(objective.fields)[1], str(error))
        return outcome.holding(
            subdomains=torn.tearing.decomposition.cell_tags, **torn.interface_fields()
        )

    def _as_published(
        self, objective: Reduction, torn: TornKKT, kkt: KKT, multiplier: Array | None
    ) -> Outcome | None:
        """Run the loop from the user's multiplier, with each iterate put in the problem.

        Only the paper's absolute tolerances end the solve here. Otherwise the optimality does.
        """
        residuals, before = objective.evaluate(objective.fields)
        kkt.factorize(objective.matrix, objective.system.free)
        start, condensed = objective.fields, torn.factors.condensed
        rhs = condensed.reduce({i: -residual for i, residual in residuals.items()})
        inner = InnerProblem(torn, rhs, reduction_for(self.rtol / SLACK, before), multiplier)

        def go(step: Fields) -> float:
            step = condensed.recover(step, rhs)
            return objective.evaluate({i: start[i] + step[i] for i in start})[1]

        def log(**figures: float) -> None:
            if kkt.record.is_watched:
                go(inner.glued())
            kkt.record.step(**figures)

        def met() -> bool:
            if self.omega_star and self.eta_star:
                return (
                    inner.jump(ADJOINT) ** 2 < self.omega_star and inner.jump() ** 2 < self.eta_star
                )
            return inner.is_continuous()

        try:
            with kkt.record.timed("solve"):
                error = go(self._outer_loop(inner, met, log))
        except OutOfIterations as stopped:
            return Outcome(go(stopped.result), str(stopped))
        if self.omega_star:
            return Outcome(error)
        if before < error:  # the start was the optimum
            objective.restore(start)
        return None
