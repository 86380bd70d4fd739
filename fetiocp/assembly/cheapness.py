"""Tells a cheap control from a dear one by the sizes of the matrices, without solving."""

import numpy as np

from fetiocp.assembly.system import System
from fetiocp.linalg.blocks import ADJOINT, STATE
from fetiocp.parallel import total


def cheapness(system: System) -> float:
    """How much the tracking term outweighs the control's cost, for a wave as long as the mesh.

    The diagonals give that for a wave as short as a cell. An operator of second order then answers
    more by the square of the wave's length. How the body is held is not seen, so this may be off
    by a factor of 100. It is for a linear-quadratic problem without a Dirichlet control, and uses
    the undecomposed assembler. Collective.
    """
    comm, matrix = system.comm, system.undecomposed().hessian()
    everything = {i: np.ones(scatter.owned, bool) for i, scatter in matrix.scatters.items()}
    tracking = total(comm, abs(matrix.diagonal(STATE, STATE)))
    operator = abs(matrix.diagonal(ADJOINT, STATE))
    pull, spring = total(comm, matrix.afresh().compliance(everything)), total(comm, operator)
    length = total(comm, operator > 0) ** (1 / system.mesh.topology.dim)
    return tracking * pull / spring**2 * length**4 if spring else np.inf
