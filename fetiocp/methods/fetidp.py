"""FETI-DP on the optimality system.

After Herzog and Rheinbach, "FETI-DP methods for optimal control problems".
"""

import functools

from fetiocp.decomposition.decomposition import Subdomains, checked
from fetiocp.decomposition.tearing import Tearing
from fetiocp.methods.kkt_method import KKTMethod, Setup
from fetiocp.objectives.reduction import Reduction
from fetiocp.optimizers.full_space import KrylovKKT
from fetiocp.optimizers.outcome import Outcome
from fetiocp.optimizers.team import Team
from fetiocp.optimizers.torn_kkt import TornKKT
from fetiocp.options import choice, count, positive
from fetiocp.problems.stationary import Stationary
from fetiocp.results.record import Record


class FETIDP(KKTMethod):
    """FETI-DP on state and adjoint together, with the Dirichlet preconditioner.

    Args:
        subdomains: A count, a grid, cell tags or a `Decomposition`. By default, boxes of the
            size that is fastest.
        coarse: "vertices" keeps only the corners continuous. "edges" adds the rigid-body averages
            on edges and faces, and "adaptive" also averages from local eigenproblems. "auto"
            starts with "edges", and turns to "adaptive" if the iterations call for it.
        scaling: "multiplicity", or "deluxe", which "auto" stands for.
        krylov: "gmres" or "qmr".
        rtol: The reduction of the preconditioned residual.
        max_iterations: The limit on the outermost loop: Krylov iterations for a linear-quadratic
            problem, and else Newton or active-set steps.
    """

    tears, _when_slow = True, "auto"

    def __init__(
        self,
        subdomains: Subdomains | None = None,
        *,
        coarse: str = "auto",
        scaling: str = "auto",
        krylov: str = "gmres",
        rtol: float = 1e-10,
        max_iterations: int = 500,
    ) -> None:
        self.subdomains = None if subdomains is None else checked(subdomains)
        self.coarse = choice("coarse", coarse, "auto", "vertices", "edges", "adaptive")
        self.scaling = choice("scaling", scaling, "auto", "multiplicity", "deluxe")
        self.krylov = choice("krylov", krylov, "gmres", "qmr")
        self.rtol = positive("rtol", rtol, below=1)
        self.max_iterations = count("max_iterations", max_iterations)

    def set_up(self, problem: Stationary, record: Record) -> Setup:
        averages, deluxe = self.coarse != "vertices", self.scaling != "multiplicity"
        when_slow = self._when_slow if deluxe else "never"
        adaptive = {"adaptive": "always", "auto": when_slow}.get(self.coarse, "never")

        def build() -> TornKKT:
            tearing = Tearing(self.name, problem.system, self.subdomains)
            # Refinement restarts the iteration, which only a fast one does not mind.
            options = {"averages": averages, "deluxe": deluxe, "single": averages and deluxe}
            return TornKKT(tearing, tearing.solver(adaptive=adaptive, **options))

        with record.timed("decomposition"):
            torn = problem.workspace((type(self), self.subdomains, self.coarse, deluxe), build)
        objective = Reduction(problem.system, torn.solvers)
        solve = functools.partial(torn.solver.solve, krylov=self.krylov)
        parameters, limit = problem.system.lagrangian.parameters, self.max_iterations
        kkt = KrylovKKT(objective, torn.factors, solve, record, limit, parameters)
        return Setup(objective, kkt, {"subdomains": torn.tearing.decomposition.cell_tags})

    def run(self, problem: Stationary, record: Record, team: Team | None = None) -> Outcome:
        outcome = super().run(problem, record, team)
        if self.coarse == "vertices" or self.scaling == "multiplicity":
            return outcome.advising("The default coarse space and scaling are more robust.")
        return outcome


class PatientFETIDP(FETIDP):
    """Minds the time and not the iterations, so it is later to enrich its coarse space."""

    name, _when_slow = "FETIDP", "late"
