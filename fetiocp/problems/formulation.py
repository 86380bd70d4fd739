"""A problem as the layers above see it. `Problem` and `TransientProblem` are its public faces."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fetiocp.assembly.compressibility import bulk_ratio
from fetiocp.assembly.finite import NotFinite
from fetiocp.assembly.kernels import Watch
from fetiocp.assembly.room import room
from fetiocp.assembly.system import System
from fetiocp.errors import InputError
from fetiocp.linalg.blocks import ADJOINT, STATE, Fields
from fetiocp.objectives.objective import Objective
from fetiocp.objectives.reduction import Solvers
from fetiocp.objectives.series import Series
from fetiocp.objectives.timetable import Rows
from fetiocp.parallel import Array, total
from fetiocp.problems.constraints import Constraint
from fetiocp.problems.multipliers import Multiplier, shown
from fetiocp.problems.observations import Observations
from fetiocp.problems.sensors import Readings

type Stored = fem.Function | Series


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What a method may ask of a problem.

    Attributes:
        quadratic: Whether the equations are linear and the cost is quadratic.
        limited: Whether there are bounds or an L1 term.
        steps: The number of time steps, or None for a stationary problem.
        varying, steady: The numbers of a transient problem's controls of either kind.
        tracks: Whether the cost sees the state before the last step.
        listed_states, listed_controls: Whether the user gave those as lists.
    """

    quadratic: bool
    limited: bool
    listed_states: bool
    listed_controls: bool
    steps: int | None = None
    varying: int = 0
    steady: int = 0
    tracks: bool = True


@dataclass(frozen=True)
class Iterate:
    """A point's fields, one for each state or control. For a transient problem they are series."""

    state: Sequence[Stored]
    adjoint: Sequence[Stored]
    control: Sequence[Stored]
    times: Array | None = None
    readings: Sequence[Readings] = ()
    multipliers: Sequence[Multiplier] = ()


@dataclass(frozen=True)
class Snapshot:
    """All that a solve writes: the fields, what follows the clock, and all steps' controls."""

    fields: Fields
    timed: Sequence[Array] = ()
    controls: Rows | None = None


class Formulation(ABC):
    """All methods are collective.

    Attributes:
        forms, constraints: Those that the user wrote.
    """

    def __init__(
        self,
        system: System,
        traits: Traits,
        forms: list[ufl.Form],
        observations: Observations,
        constraints: dict[str, Constraint],
    ) -> None:
        self.observations, self.constraints = observations, constraints
        self.system, self.traits, self.forms, self.comm = system, traits, forms, system.comm
        self._workspace: tuple[Hashable, object] | None = None

    def workspace[T](self, key: Hashable, build: Callable[[], T]) -> T:
        """What `build` makes, kept for as long as solves ask with the same key."""
        if self._workspace is None or self._workspace[0] != key:
            self._workspace = None  # frees the old factors before the new ones are made
            self._workspace = (key, build())
        return cast(T, self._workspace[1])

    def kept(self, key: Hashable) -> Any:
        """The workspace, if it is the one with this key."""
        return self._workspace[1] if self._workspace and self._workspace[0] == key else None

    def keeps_other_than(self, key: Hashable) -> bool:
        """Whether asking for this workspace would free another."""
        return self._workspace is not None and self._workspace[0] != key

    @functools.cached_property
    def size(self) -> float:
        """The free dofs of the state when it is first asked for, as it only picks methods."""
        return max(total(self.comm, self.system.free[STATE]), 1)

    @functools.cached_property
    def bulk_ratio(self) -> float:
        """Large for a nearly incompressible body. It is measured once, as it only picks methods."""
        return bulk_ratio(self.system)

    @functools.cached_property
    def room(self) -> float:
        """Large for a stationary problem's bounds that are far off. It too is measured once."""
        if not self.traits.limited:
            return math.inf
        if self.constraints:  # which may force a control that costs more than the start
            return 0.0
        start = self.snapshot()
        try:
            return room(self.system)
        except (InputError, NotFinite):  # which are for the methods to report
            return 0.0
        finally:
            self.restore(start)

    @property
    def written(self) -> list[ufl.Form | Expr]:
        """The user's forms, what the sensors read, and what is limited."""
        limited = [each.what for each in self.constraints.values()]
        return [*self.forms, *self.observations.expressions.values(), *limited]

    def start_cold(self) -> None:
        """Make zero the start of the next solve."""
        self.restore(Snapshot({i: 0 * values for i, values in self.system.values().items()}))

    def functions(self) -> Iterate:
        """The problem's own `Function`s."""
        fields = self.system.fields
        controls = [fields[i].function for i in self.system.lagrangian.controls]
        return Iterate(fields[STATE].functions, fields[ADJOINT].functions, controls)

    def readings(self) -> list[Readings]:
        predicted = (each.predicted() for each in self.system.observed)
        return self.observations.readings(predicted, self.system.fields[STATE].functions)

    def multipliers(self) -> list[Multiplier]:
        """Those of the last point at which a penalty was settled."""
        constraints = self.system.constraints
        parts = [constraints.charge.multipliers[part] for part in constraints.parts]
        return list(map(shown, constraints.items, parts)) if constraints.penalty else []

    def final_cost(self) -> float:
        return 0.0

    def boundary_values(self) -> Iterator[int]:
        """Go to each step in turn, with the Dirichlet data in the state."""
        self.system.assign({STATE: self.system.conditions.applied(self.system.values())})
        yield 0

    def kept_steps(self) -> Iterator[int]:
        """Put the fields of each step that `keep` has kept into the forms in turn."""
        yield 0

    def snapshot(self) -> Snapshot:
        return Snapshot(self.system.snapshot())

    def restore(self, snapshot: Snapshot) -> None:
        self.system.assign(snapshot.fields)

    def take_in_data(self) -> object:
        """Have the system read the user's data, as a solve does first."""
        return self.system.start()

    @abstractmethod
    def objectives(self) -> Callable[[], Objective]:
        """A maker of the reduced cost for the data as they then stand. It keeps its factors."""

    @abstractmethod
    def watch(self) -> Watch:
        """A watch on all data, which leaves out what a solve writes."""

    @abstractmethod
    def keep(self) -> Callable[[], float]:
        """Start the next objective where the last one stands. The result gives the cost there."""

    @abstractmethod
    def report(self) -> tuple[float, Iterate]:
        """The cost and copies of the fields, where the last objective stands."""

    @abstractmethod
    def simulate(self, solvers: Solvers | None = None) -> tuple[float, Iterate]:
        """The same without an adjoint, for the controls as they stand.

        A stationary problem may be given other `solvers` than a factorization.
        """

    @abstractmethod
    def iterate(self, controls: Array | None) -> Iterate:
        """What a checkpoint stores, with these packed controls if an optimizer has newer ones."""

    @abstractmethod
    def resume(self, iterate: Iterate) -> None:
        """Start the next solve from what `iterate` gave."""

    @abstractmethod
    def warn_of_held_dofs(self, cost: float, optimum: Iterate) -> None:
        """Warn if the cost could fall through dofs of the controls that are no unknowns."""

    @abstractmethod
    def not_finite(self) -> InputError:
        """The error for forms that give NaN or infinity."""


class Formulated:
    """The base of the classes that users write problems with."""

    _formulation: Formulation


def formulation_of(problem: object, user: str) -> Formulation:
    """`user` is the function that needs it, for the error."""
    if not isinstance(problem, Formulated):
        raise InputError(f"{user} needs a Problem, but got a {type(problem).__name__}.")
    return problem._formulation
