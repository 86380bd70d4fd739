"""How far one step may move a parameter that is in the state operator.

A long step of a coefficient can lower the cost and still be fatal: it may pass through a pole, as
at a modulus of zero or a Poisson's ratio of one half, or land where the coefficient is so large
that nothing depends on it any more. So no parameter, nor all together, may change any diagonal
entry of the operator by more than a factor. That needs no units, and lets a velocity or a logarithm
change its sign.
"""

from dataclasses import replace

import numpy as np

from fetiocp.assembly.controls import Nonsmooth
from fetiocp.linalg.few import Few
from fetiocp.objectives.objective import Objective
from fetiocp.parallel import Array

_FACTOR = 4.0
_SMALL = 0.01  # a relative step that needs no look


def narrowed(objective: Objective, target: Array) -> Nonsmooth | None:
    """Tighter bounds on the parameters that go too far on the way to `target`, if any do."""
    few = Few(objective.comm, len(target), objective.fixed_parameters())
    x, step = few.gathered(objective.x), few.gathered(target - objective.x)
    lower, upper = map(few.gathered, (objective.nonsmooth.lower, objective.nonsmooth.upper))
    parts = np.ones(few.count)
    for k in np.flatnonzero(abs(step) > _SMALL * abs(x)):
        parts[k] = _safe_part(objective, few.placed(step * (np.arange(few.count) == k)))
    if np.count_nonzero(abs(step) > _SMALL * abs(x)) > 1:
        parts *= _safe_part(objective, few.placed(parts * step))
    if np.all(parts == 1):
        return None
    lower = np.where((parts < 1) & (step < 0), x + parts * step, lower)
    upper = np.where((parts < 1) & (step > 0), x + parts * step, upper)
    terms = objective.nonsmooth
    return replace(
        terms,
        lower=few.placed(lower, terms.lower.copy()),
        upper=few.placed(upper, terms.upper.copy()),
    )


def _safe_part(objective: Objective, step: Array) -> float:
    def is_safe(part: float) -> bool:
        return objective.distortion(objective.x + part * step) <= _FACTOR

    low, high = 1.0, 1.0
    while low > 1e-30 and not is_safe(low):
        low, high = low / 8, low
    while high > 1.2 * low:
        middle = np.sqrt(low * high)
        low, high = (middle, high) if is_safe(middle) else (low, middle)
    return low
