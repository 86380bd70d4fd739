"""A first multiplier for a quadratic limit, from the line between zero and the optimum without it.

A limit on a norm mostly shrinks the optimum, and changes its shape little. So its multiplier is
about the cost's slope over its own, where that line crosses it.
"""

import numpy as np

from fetiocp.assembly.constraints.penalty import Walls
from fetiocp.objectives.full import FullSpace
from fetiocp.parallel import Array, largest


def first_price(objective: FullSpace, walls: Walls) -> Array:
    """Multipliers that are zero but for the limit that is crossed first, if one is. Collective.

    The objective's point is taken for that optimum, and it stays there.
    """
    point, costs, values = objective.fields, [], []
    for part in (0.0, 0.5, 1.0):
        objective.restore(objective.completed({i: part * x for i, x in point.items()}))
        costs.append(objective.smooth_cost() + objective.nonsmooth.cost(objective.x))
        values.append(objective.system.constraints.values)
    limits = np.clip(values[-1], walls.lower, walls.upper)
    side, room = np.sign(values[-1] - limits), limits - values[0]
    (rise, bend), (cost_rise, cost_bend) = _parabola(*values), _parabola(*np.array(costs))
    with np.errstate(all="ignore"):  # some limits are not crossed
        slopes = side * np.sqrt(rise**2 + 4 * bend * room)
        parts = 2 * room / (rise + slopes)
        multipliers = -(cost_rise + 2 * cost_bend * parts) / slopes
        binds = (side * room > 0) & (side * multipliers > 0)
    first = -largest(objective.comm, -parts[binds], -1.0)
    return np.where(binds & (parts == first), multipliers, 0.0)


def _parabola(first: Array, middle: Array, last: Array) -> tuple[Array, Array]:
    """The factors of t and t**2, given the values at 0, 1/2 and 1."""
    return 4 * middle - 3 * first - last, 2 * (first + last) - 4 * middle
