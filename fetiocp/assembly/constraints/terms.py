"""All the values that a problem limits, over all steps, as one vector."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from fetiocp.assembly.constraints.integral import Integral
from fetiocp.assembly.constraints.penalty import Charge, Penalty, Springs
from fetiocp.assembly.constraints.pointwise import Pointwise
from fetiocp.assembly.fields import Stack
from fetiocp.linalg.exchange import starts
from fetiocp.parallel import Array, anywhere


@dataclass(frozen=True, eq=False)
class Limited:
    """A constraint on a problem's mesh. Its values form rows: one for each step, or one in all.

    Attributes:
        limits: Gives the lower and the upper ones, as two rows, for the data as they stand.
        factors: With which each step's `quantity` goes into its row.
    """

    name: str
    quantity: Integral | Pointwise
    limits: Callable[[], Array]
    when: str
    each_step: bool
    factors: Array

    @property
    def rows(self) -> int:
        return len(self.factors) if self.each_step else 1


class Constraints:
    """The Lagrangian holds each value times its multiplier. All methods are collective.

    While there is a `penalty`, an objective must `settle` it at each point that it goes to. The
    multipliers are then the penalty's derivatives, so the Lagrangian's gradient is that of the
    penalized cost. Its Hessian lacks only the penalty's stiffness.

    Attributes:
        parts: Where each of the `items` is in the vector.
        shares: By how much each value counts in a sum over the ranks.
        values, charge: At the point that was last settled.
        kept: What objectives have worked out, for as long as there is a penalty.
        first_multipliers: Those to start the next solve from, if a checkpoint has some.
    """

    def __init__(self, comm: MPI.Comm, items: Sequence[Limited] = ()) -> None:
        self.comm, self.items = comm, items
        sizes = np.array([item.rows * item.quantity.size for item in items], int)
        first = starts(sizes)
        self.size, self.parts = int(first[-1]), list(map(slice, first[:-1], first[1:]))
        self.shares = np.repeat([item.quantity.share for item in items], sizes)
        self.terminals = [item.quantity.multiplier for item in items]
        self.forms = [form for item in items for form in item.quantity.forms]
        self.values, self._k = np.zeros(self.size), 0
        self.first_multipliers: Array | None = None
        self._instead: Array | None = None
        self.kept: dict[type, Any] = {}
        self.impose(None)

    def __bool__(self) -> bool:
        return bool(self.items)

    def bind(self, fields: dict[int, Stack], prepared: Sequence[ufl.Form]) -> list[ufl.Form]:
        """Given the `forms` back, return the Lagrangian's terms."""
        forms, quantities = iter(prepared), [item.quantity for item in self.items]
        return [each.bind(fields, *(next(forms) for _ in each.forms)) for each in quantities]

    @property
    def affine(self) -> bool:
        return all(item.quantity.affine for item in self.items)

    def impose(self, penalty: Penalty | None, estimate: Array | None = None) -> None:
        """For the objectives that are made from now on.

        An `estimate` of the multipliers weighs the values' curvature in the Hessian. A stiff
        penalty's own are far off after each step along a curved limit.
        """
        self.estimate = None if estimate is None or self.affine else estimate
        self.penalty, self.quadratic = penalty, penalty is None
        if penalty is None:
            self.kept.clear()
        elif isinstance(penalty, Springs):
            self.quadratic = self.affine or not anywhere(self.comm, penalty.weights)
        self.charge = Charge(*np.zeros((3, self.size)))
        self.set(self._k)

    @property
    def cost(self) -> float:
        return self.comm.allreduce(self.shares @ self.charge.costs) if self.penalty else 0.0

    def at(self, k: int) -> Iterator[tuple[Limited, slice, float]]:
        """Those that step k has a part in, each with its row's place and the step's factor."""
        for item, part in zip(self.items, self.parts):
            if factor := item.factors[k]:
                first = part.start + k * item.each_step * item.quantity.size
                yield item, slice(first, first + item.quantity.size), factor

    def read(self, k: int, values: Array) -> Array:
        """Add the part of step k, at which the fields stand, to the `values`."""
        for item, row, factor in self.at(k):
            values[row] += factor * item.quantity.values()
        return values

    def settle(self, values: Array) -> None:
        assert self.penalty is not None
        self.values, self.charge = values, self.penalty(values)
        self.set(self._k)

    def set(self, k: int) -> None:
        """Put the multipliers of step k into the forms."""
        self._k = k
        for multiplier in self.terminals:
            multiplier.value[...] = 0.0
        multipliers = self.charge.multipliers if self._instead is None else self._instead
        for item, row, factor in self.at(max(k, 0)):
            item.quantity.multiplier.value.flat = factor * multipliers[row]

    @contextlib.contextmanager
    def bending(self) -> Iterator[None]:
        """For the while, the forms hold the multipliers for second derivatives."""
        if self.estimate is None:
            yield
            return
        self._instead = self.estimate
        self.set(self._k)
        try:
            yield
        finally:
            self._instead = None
            self.set(self._k)

    def stiff(self) -> list[Limited]:
        """Those in which the penalty has curvature."""
        weights = self.charge.weights
        return [each for each, p in zip(self.items, self.parts) if anywhere(self.comm, weights[p])]
