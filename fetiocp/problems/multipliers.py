"""The constraints' multipliers as users get them, and the way back."""

import numpy as np
from dolfinx import fem

from fetiocp.assembly.constraints.integral import Integral
from fetiocp.assembly.constraints.terms import Limited
from fetiocp.assembly.kernels import owned
from fetiocp.objectives.series import Series
from fetiocp.parallel import Array

type Multiplier = float | Array | fem.Function | Series
"""Of an integral or of a pointwise limit, once or for each step."""


def shown(item: Limited, values: Array) -> Multiplier:
    """Collective."""
    quantity, rows = item.quantity, values.reshape(item.rows, item.quantity.size)
    if isinstance(quantity, Integral):
        return values.copy() if item.each_step else float(values[0])
    if not item.each_step:
        return quantity.function(rows[0])
    steps = [owned(quantity.function(row)) for row in rows]
    return Series(quantity.space, len(steps), steps.__getitem__, "f")


def taken(item: Limited, multiplier: Multiplier) -> Array:
    """Collective."""
    if isinstance(item.quantity, Integral):
        return np.ravel(multiplier)
    steps = multiplier if isinstance(multiplier, Series) else [multiplier]
    return np.concatenate(list(map(item.quantity.of_function, steps)))
