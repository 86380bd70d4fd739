"""Reads the limits for a solve, and checks them against each other and against what is fixed."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fetiocp.assembly.constraints.pointwise import Pointwise
from fetiocp.assembly.constraints.terms import Constraints, Limited
from fetiocp.assembly.layout import Layout
from fetiocp.assembly.system import System
from fetiocp.errors import InputError
from fetiocp.linalg.blocks import STATE
from fetiocp.parallel import Array, Mask, anywhere, largest, total


class Range(NamedTuple):
    """The limits of each value, which are infinite where there is none."""

    lower: Array
    upper: Array

    def excess(self, values: Array) -> Array:
        """Positive above the upper limit, and negative below the lower one."""
        return np.fmax(values - self.upper, 0.0) + np.fmin(values - self.lower, 0.0)


def range_of(system: System, steps: Iterable[int]) -> Range:
    """`steps` goes to each step in turn, with its boundary values in place. Collective.

    A point whose value no unknown can change is checked here, and then has no limit.
    """
    constraints, movable = system.constraints, system.movable()
    limits = np.empty((2, constraints.size))
    fixed = {
        item: ~item.quantity.depends_on(movable)
        for item in constraints.items
        if isinstance(item.quantity, Pointwise) and item.when != "total"
    }
    for k in steps:
        for item, row, _ in constraints.at(k):
            limits[:, row] = item.limits()
            check_order(constraints, item.name, limits[:, row])
            if item in fixed and anywhere(system.comm, fixed[item]):
                _check_fixed(system, item, fixed[item], Range(*limits[:, row]))
                limits[:, row][:, fixed[item]] = [[-np.inf], [np.inf]]
    _check_levels(system)
    return Range(*limits)


def check_order(constraints: Constraints, name: str, limits: Array) -> None:
    comm, (lower, upper) = constraints.comm, limits
    if anywhere(comm, np.isnan(limits)):
        raise InputError(f"The limits of {name} hold NaN. Give numbers, or None for no limit.")
    if anywhere(comm, crossed := (lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        gap = largest(comm, (lower - upper)[crossed])
        raise InputError(
            f"The limits of {name} are crossed: the lower one exceeds the upper one by {gap:.3g}, "
            "so nothing meets both. Check which is which."
        )


def _check_fixed(system: System, item: Limited, fixed: Mask, limits: Range) -> None:
    assert isinstance(item.quantity, Pointwise)
    comm, values = system.comm, np.where(fixed, item.quantity.values(), np.nan)
    misses = abs(limits.excess(values))
    wrong = misses > 1e-12 * largest(comm, abs(np.nan_to_num(values)), 1e-3 * _size(system, limits))
    if not anywhere(comm, wrong):
        return
    found = []
    if wrong.any():
        k = int(misses.argmax())
        limit = np.clip(values[k], limits.lower[k], limits.upper[k])
        found = [(misses[k], item.quantity.positions()[k].tolist(), values[k], limit)]
    _, point, value, limit = max(each for own in comm.allgather(found) for each in own)
    raise InputError(
        f"{item.name} contradicts a Dirichlet value, or another that no control changes, at "
        f"{total(comm, wrong):.0f} points. At ({', '.join(f'{x:.4g}' for x in point)}) the value "
        f"is {value:.6g}, and the limit {limit:.6g}. Move the limit, or leave those points out "
        "with where=."
    )


def _size(system: System, limits: Range) -> float:
    """Of the limits that are nearest to zero, to which round-off in a zero value is compared."""
    nearest = np.minimum(abs(limits.lower), abs(limits.upper))
    return largest(system.comm, nearest[np.isfinite(nearest)])


def _check_levels(system: System) -> None:
    """A constant that the equation leaves open is chosen after the solve, which must not matter."""
    for item in system.constraints.items if system.levels else ():
        slopes = item.quantity.slopes(Layout()).transposed(np.ones(item.quantity.size))
        for level in system.levels if STATE in slopes else ():
            if level.sees(slopes[STATE]):
                raise InputError(
                    f"{item.name} limits {level.name}, which the equation fixes only up to a "
                    "constant. Fix that with a Dirichlet condition at one point."
                )
