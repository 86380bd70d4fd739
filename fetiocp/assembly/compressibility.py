"""Tells a nearly incompressible body from its operator, whatever the form calls its moduli."""

import numpy as np

from fetiocp.assembly.finite import NotFinite
from fetiocp.assembly.system import System
from fetiocp.assembly.variables import NodalVariable, has_nodal_variables
from fetiocp.linalg.blocks import STATE
from fetiocp.parallel import dot


def bulk_ratio(system: System) -> float:
    """The energy of the displacement (x, y) over that of (x, -y), which keeps the volume.

    That is 1 / (1 - 2 nu) for an elastic body, and 1 where the states are no displacements. The
    operator is the undecomposed assembler's, at the present point. Collective.
    """
    states, dim = system.fields[STATE], system.mesh.geometry.dim
    are_vectors = all(state.ufl_shape == (dim,) for state in states.functions)
    if dim < 2 or system.is_mixed or not (are_vectors and has_nodal_variables(states)):
        return 1.0
    assembler = system.undecomposed()
    scatter = assembler.scatters[STATE]
    along = np.zeros((2, scatter.owned))
    for state, part in zip(states.functions, states.parts):
        variable = NodalVariable(state, state.function_space, part.start, steers=False)
        points = variable.points()
        for axis in range(2):
            along[axis, variable.dofs[:, axis]] = points[:, axis]
    try:
        operator = assembler.operator()
    except NotFinite:  # which is for the methods to report
        return 1.0
    x, y = map(scatter.spread, along)
    swelling, shear = (dot(system.comm, w, operator @ w) for w in (x + y, x - y))
    return swelling / shear if swelling * shear > 0 else 1.0
