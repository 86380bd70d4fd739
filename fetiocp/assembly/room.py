"""Tells bounds that are too far off to matter, without solving any equation."""

import numpy as np

from fetiocp.assembly.system import System
from fetiocp.linalg.blocks import ADJOINT, STATE
from fetiocp.parallel import anywhere


def room(system: System) -> float:
    """The distance to the nearer bounds, over the distance that the start's cost could pay for.

    Both are in the norm of the control's own cost. If the start solves the state equation and J is
    a sum of squares, an optimum cannot cost more than J does there. For a linear equation it then
    lies within 1/2, as s / (s**2 + 1) is at most that. Where the start is no such one, or there is
    an L1 term, the answer is zero. It changes the fields. Collective.
    """
    comm, start = system.comm, system.start()
    terms, x = system.nonsmooth, system.packing.join(start)
    system.assign({STATE: system.conditions.applied(start)})
    if anywhere(comm, terms.price) or anywhere(comm, system.residual(ADJOINT)):
        return 0.0
    cost = system.cost()
    nearer = np.where(x - terms.lower < terms.upper - x, terms.lower, terms.upper)
    system.assign(system.packing.split(np.where(np.isinf(nearer), x, nearer), start))
    rise = system.cost() - cost
    return float(np.sqrt(rise / cost)) if rise > 0 and cost > 0 else 0.0
