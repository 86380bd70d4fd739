"""What a cycle needs for a control that sets the state on a boundary.

Such a control is a part of the state that has no equation. Treated like any other, it would make
the iterations grow with each level, and the sweeps diverge for a system such as elasticity.
"""

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.blocks import reciprocal
from fetiocp.linalg.halo import Halo
from fetiocp.linalg.multigrid.stencil import Stencil
from fetiocp.linalg.sparse import rows_scaled
from fetiocp.parallel import Array

_TOGETHER = 10.0  # neighbouring dofs move together, and the state follows beyond the first layer
_REACH = 2  # the layers of dofs across which a source is taken to feel a cost nearby


def extension(
    stencil: Stencil, functions: sp.csr_array, columns: int, weights: Array
) -> sp.csr_array:
    """The states that go with the control's coarse functions, after one step of Jacobi's iteration.

    The state's own coarse functions fall off towards the boundary by a step with these `weights`.
    So the two sum to a constant again. This rank owns `columns` of the global matrices' columns.
    """
    fine, equations = stencil.halo, _equations(stencil)
    coarse, local = Halo.of_columns(fine.comm, columns, fine.spread_rows(functions))
    residuals = fine.add_rows(coarse.made_global(equations @ local))
    return rows_scaled(residuals, -weights * reciprocal(fine.add(equations.diagonal()) / 2))


def added_curvature(stencil: Stencil, inverses: Array) -> Array:
    """For each owned dof of a control, about the cost of the state that follows it.

    `inverses` are those of the diagonal blocks.
    """
    halo, squares = stencil.halo, _equations(stencil).power(2)
    squares -= sp.diags_array(squares.diagonal())

    def around(values: Array) -> Array:
        return halo.add(squares @ halo.spread(values))

    costs, is_state = abs(inverses[:, 1, 1]), inverses[:, 1, 0] != 0  # of a unit source at a dof
    shares = is_state * reciprocal(around(np.ones(halo.owned)))
    for _ in range(_REACH):
        costs = np.maximum(costs, shares * around(costs))
    return _TOGETHER * around(costs)


def _equations(stencil: Stencil) -> sp.csr_array:
    """The local derivative of the state equation in states and controls, plus its transpose."""
    return stencil.combined(np.array([[0.0, 1.0], [1.0, 0.0]]))
