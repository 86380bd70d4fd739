"""How an iteration ended, and what it says on the way."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

from fetiocp.objectives.objective import ControlSpace
from fetiocp.parallel import Array

ROUND_OFF_LIMIT = 1e-6
"""The largest optimality that is accepted where round-off stops all progress."""

STIFF_LIMIT = 1e-4
"""The same with a penalty, which magnifies round-off, and which its loop can soften."""


def round_off_limit(objective: ControlSpace) -> float:
    return STIFF_LIMIT if objective.system.constraints.penalty else ROUND_OFF_LIMIT


class Log(Protocol):
    """Takes the figures of one iteration. `latest` gives the best packed controls so far."""

    def __call__(self, latest: Callable[[], Array] | None = None, /, **figures: float) -> None: ...


def unlogged(latest: Callable[[], Array] | None = None, /, **figures: float) -> None:
    """The `Log` of an inner iteration."""


@dataclass(frozen=True)
class Uncertainty:
    """Of the parameters' values, in the order of the controls.

    Attributes:
        slices: Where each control is, by its number.
        errors: NaN for a value at a bound, and infinite for one that the cost does not determine.
    """

    slices: dict[int, slice]
    errors: Array
    correlations: Array


@dataclass(frozen=True)
class Outcome:
    """How a method ended. The last iterate is in the problem's `Function`s.

    `failure` says why it did not converge and what to try. `extras` go into the `Result`.
    `stateless` says that it was the state equation that failed, and `infeasible` that the
    constraints cannot be met. `method` names the one that ended the run, if another began it.
    """

    optimality: float
    failure: str | None = None
    extras: dict[str, object] = field(default_factory=dict)
    stateless: bool = False
    infeasible: bool = False
    uncertainty: Uncertainty | None = None
    method: str | None = None

    def advising(self, advice: str) -> "Outcome":
        """The same with another sentence, if it is a failure."""
        return replace(self, failure=f"{self.failure} {advice}".strip()) if self.failure else self

    def holding(self, **extras: object) -> "Outcome":
        return replace(self, extras=self.extras | extras)


def verdict(error: float, rtol: float, iterations: int, limit: int) -> Outcome:
    """The outcome of a loop that ends at its tolerance, at its limit, or when it stalls."""
    if error <= rtol or (iterations < limit and error <= ROUND_OFF_LIMIT):
        return Outcome(error)
    if iterations < limit:
        return Outcome(
            error,
            f"The optimality stalls at {error:.1e}, because round-off swamps the gradient. The "
            "state operator may be nearly singular, or the control very cheap. Raise rtol, or give "
            "the control cost a larger weight.",
        )
    return Outcome(
        error,
        f"After {iterations} iterations the optimality is {error:.1e}. Raise max_iterations or "
        "rtol, or give the control cost a larger weight.",
    )
