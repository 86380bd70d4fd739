"""The standard errors of the parameters, from the Hessian of a cost that is a log-likelihood."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fetiocp.errors import FetiocpError
from fetiocp.linalg.cg import NegativeCurvature
from fetiocp.linalg.few import Few
from fetiocp.objectives.objective import Objective
from fetiocp.optimizers.krylov_model import KrylovModel
from fetiocp.optimizers.models import Model, Task
from fetiocp.optimizers.outcome import Outcome, Uncertainty
from fetiocp.parallel import Array, Mask, anywhere, total
from fetiocp.timing import timed

_MOST_STEPS = 128  # values of a `Constant` that varies in time, for which errors are given
_FLAT = 1e-11  # an eigenvalue of the Hessian, once each parameter by itself has the curvature one
_FLAT_BESIDE_OTHERS = 1e-7  # the same, where iterative solves eliminate the other unknowns
_INVOLVED = 1e-3  # a parameter's share of such an eigenvector


def assessed(
    outcome: Outcome, objective: Objective, model: Callable[[], Model] | None = None
) -> Outcome:
    """The same with its uncertainty. Collective.

    `model` makes a quadratic one without a slope. By default that uses conjugate gradients.
    """
    model = model or (lambda: KrylovModel(objective, np.zeros(len(objective.x)), 1e-9, 2000))
    is_held = bool(objective.system.constraints.stiff())  # by a limit, and not by the data
    if outcome.failure or is_held or not (few := _values_to_assess(objective)).count:
        return outcome
    return replace(outcome, uncertainty=_uncertainty(objective, model, few, outcome.optimality))


@timed("uncertainty")
def _uncertainty(
    objective: Objective, model: Callable[[], Model], few: Few, optimality: float
) -> Uncertainty:
    """The other unknowns are marginalized, which leaves the Hessian's Schur complement."""
    smooth = objective.nonsmooth.smooth_at(objective.x)
    others, inside = few.placed(np.zeros(few.count, bool), smooth.copy()), few.gathered(smooth) > 0
    units = few.placed(np.eye(few.count))
    hessian = objective.curvatures(units)
    sizes, idle = abs(hessian.diagonal()), few.gathered(objective.idle_parameters()) > 0
    flat = max(_FLAT, optimality)  # as the Hessian is known no better than the point
    if anywhere(objective.comm, others):
        flat = max(flat, _FLAT_BESIDE_OTHERS)
        try:
            for k in np.flatnonzero(inside):
                hessian[k] = few.gathered(_slope_after(model(), others, units[:, k]))
        except (FetiocpError, NegativeCurvature):
            warnings.warn(
                "The parameters have no standard errors, as the other controls are not determined. "
                "Give each of those a cost of its own.",
                stacklevel=2,
            )
            inside[:] = False
    errors, correlations = np.full(few.count, np.nan), np.full((few.count,) * 2, np.nan)
    block = np.ix_(inside, inside)
    errors[inside], correlations[block] = _inverted(
        hessian[block], sizes[inside], idle[inside], flat
    )
    return Uncertainty(few.slices, errors, correlations)


def _values_to_assess(objective: Objective) -> Few:
    """Those that vary in time are dear, so they are assessed only in a fit, and if they are few."""
    system, fixed = objective.system, objective.fixed_parameters()
    places = {i: objective.places(i) for i in system.lagrangian.parameters}
    for i in sorted(places.keys() - fixed.keys()):
        if total(objective.comm, len(places[i])) > _MOST_STEPS or not system.observed:
            del places[i]
    return Few(objective.comm, len(objective.x), places)


def _slope_after(model: Model, free: Mask, held: Array) -> Array:
    """The gradient of the model once it is minimized over `free`."""
    model.minimize(Task(free, held, np.zeros(len(free)), 0.0))
    if not model.converged:
        raise NegativeCurvature
    return model.slope


def _inverted(hessian: Array, sizes: Array, idle: Mask, flat: float) -> tuple[Array, Array]:
    """The standard errors and the correlations."""
    scale = np.where(idle | (sizes == 0), 0.0, np.maximum(sizes, np.finfo(float).tiny) ** -0.5)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(scale, scale))
    covariance = vectors / np.maximum(values, flat) @ vectors.T
    spreads = np.sqrt(covariance.diagonal())
    undetermined = np.linalg.norm(vectors[:, values < flat], axis=1) > _INVOLVED
    return np.where(undetermined, np.inf, spreads * scale), covariance / np.outer(spreads, spreads)
