"""What all methods have in common."""

import copy
from abc import ABC, abstractmethod
from typing import Self

from mpi4py import MPI

from fetiocp.errors import ConvergenceError, InputError
from fetiocp.optimizers.outcome import Outcome
from fetiocp.problems.formulation import Formulation
from fetiocp.problems.stationary import Stationary
from fetiocp.results.record import Record


class NotConvex(InputError):
    """A quadratic cost falls without limit."""


class Unsuited(InputError):
    """A method does not take this problem, for a `reason`, while another does."""

    def __init__(self, method: str, reason: str, other: str) -> None:
        super().__init__(f"{method} does not apply: {reason}. Use {other}, or give no method.")
        self.reason = reason


class NoState(ConvergenceError):
    """No state was found for the starting control."""


class Infeasible(ConvergenceError):
    """The constraints cannot be met."""


class Method[P: Formulation](ABC):
    """A choice of algorithm with its options. It holds no data of any problem.

    Attributes:
        takes: The kind of problem that it solves.
        tears: Whether it factorizes subdomains, which can fail where the whole problem is sound.
        takes_constraints: Whether the loop for constraints can run it.
        comm: The ranks that work together, where those are not the mesh's.
    """

    takes: type[Formulation] = Stationary
    tears, takes_constraints = False, True
    comm: MPI.Comm | None = None
    rtol = 1e-13

    @property
    def name(self) -> str:
        """As in `result.method`."""
        return type(self).__name__

    @abstractmethod
    def run(self, problem: P, record: Record) -> Outcome:
        """Leave the last iterate in the problem. For `solve` to call, and not for users."""

    def within(self, rtol: float) -> Self:
        """The same, with a tolerance that is no tighter than this."""
        looser = copy.copy(self)
        looser.rtol = max(rtol, self.rtol)
        return looser

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({options})"
