"""What a solve returns."""

from dataclasses import dataclass, field
from typing import Any

from dolfinx.mesh import MeshTags

from fetiocp.meshes import Domain


@dataclass(kw_only=True, repr=False, eq=False)
class Result:
    """The outcome of a solve. Its fields are copies, which a later solve leaves alone.

    Attributes:
        cost: The cost at the returned point.
        converged: Whether the method met its tolerance. Only a `ConvergenceError` holds False.
        iterations: The iterations of the outermost loop.
        optimality: The relative residual of the undecomposed first-order conditions.
        method: The method that ran, in words.
        history: One dictionary of numbers for each iteration.
        timings: Seconds spent in each phase, and in `total`.
        state: A `Function`.
        control: A `Function`, or a list of them if the problem was given a list.
        adjoint: A `Function`.
        domain: The mesh with its groups.
        subdomains: The subdomain of each cell, if the method used a decomposition.
        control_facets: For each control, the local facets it acts on, or None if it acts in cells.
    """

    cost: float
    converged: bool
    iterations: int
    optimality: float
    method: str
    history: list[dict[str, float]]
    timings: dict[str, float]
    state: Any
    control: Any
    adjoint: Any
    domain: Domain
    subdomains: MeshTags | None = None
    control_facets: list[Any] = field(default_factory=list)

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "not converged"
        return (
            f"<Result of {self.method}: {outcome} in {self.iterations} iterations, "
            f"cost {self.cost:.10g}, optimality {self.optimality:.1e}>"
        )
