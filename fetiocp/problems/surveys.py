"""What the loop for constraints reads off a problem, over all its steps. All are collective."""

from typing import NamedTuple

import numpy as np

from fetiocp.assembly.constraints.integral import Integral
from fetiocp.assembly.constraints.survey import Range, range_of
from fetiocp.linalg.blocks import STATE
from fetiocp.parallel import Array
from fetiocp.problems.formulation import Formulation


class Survey(NamedTuple):
    """`data_cost` is the cost's size with a zero state. A close fit leaves round-off of that."""

    limits: Range
    data_cost: float


def survey(problem: Formulation) -> Survey:
    """As the user's data now stand."""
    system, saved = problem.system, problem.snapshot()
    try:
        problem.take_in_data()
        limits = range_of(system, problem.boundary_values())
        zero = np.zeros(system.fields[STATE].size)
        system.assign(dict.fromkeys(system.fields.keys() - system.supports.keys(), zero))
        cost = sum(system.cost() for _ in problem.boundary_values()) + problem.final_cost()
    finally:
        problem.restore(saved)
    return Survey(limits, abs(cost) if np.isfinite(cost) else 0.0)


def magnitudes_of(problem: Formulation) -> Array:
    """Of the limited values where the last objective stands, had no integral cancelled."""
    constraints = problem.system.constraints
    sums = np.zeros(constraints.size)
    for k in problem.kept_steps() if constraints.forms else ():
        for item, row, factor in constraints.at(k):
            if isinstance(item.quantity, Integral):
                sums[row] += factor * item.quantity.magnitudes()
    return np.maximum(abs(constraints.values), sums)
