"""The relative residual of the first-order conditions.

It is a function of the point alone. No choice of units changes it, and neither does the way by
which a solve got there.
"""

from collections.abc import Container, Iterator

from mpi4py import MPI

import numpy as np

from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, Masks, reciprocal
from fetiocp.linalg.scaling import equilibration
from fetiocp.linalg.sparse import magnitudes_times
from fetiocp.parallel import Array, Mask, anywhere, dot, largest, norm, total

_ROUND_OFF = 1e-5
_MISFIT = 1e-2
FLOOR = 1e-4
"""No condition's size counts as less than this part of what the cost's size implies."""


def ratio(error: float, size: float) -> float:
    """The error relative to the size, at most 1. An overflow is no evidence, and gives 1."""
    if not np.isfinite(error + size):
        return 1.0
    return float(error / max(size, error)) if error else 0.0


def optimality(
    x: Fields,
    residuals: Fields,
    matrix: BlockMatrix,
    free: Masks,
    violations: Fields,
    costless: Container[int],
    leverage: Fields | None = None,
) -> float:
    """Measure each condition against the size of its own terms, and return the worst. Collective.

    `violations` replaces the residuals of fields that have bounds, and `costless` are the controls
    that J does not hold. Norms are taken after
    equilibration. The state equation is also weighted by the adjoint, which gives its error in the
    cost.

    Two floors keep round-off from counting as a residual. The sums within a term cancel, so a small
    part of their summands is added. And a field may be zero at the optimum, so a small part of the
    size that the other fields imply is added too.

    A parameter's `leverage` is the cost's curvature in it, with the state following. Its gradient
    is measured against the one that a small misfit could give.
    """
    comm, (scales, curvatures) = matrix.comm, matrix.derived(_yardsticks, free)
    for i, curvature in (leverage or {}).items():
        scales, curvatures = scales | {i: curvature**-0.5}, curvatures | {i: (_MISFIT / FLOOR) ** 2}
    if anywhere(comm, [(free[i] & ~(scale > 0)).any() for i, scale in scales.items()]):
        return 1.0  # the matrix has overflowed
    unit = _unit(matrix, x, residuals, scales)
    x = {i: x[i] for i in scales if anywhere(comm, x[i])}
    if unit != 1:
        x, residuals, violations = (
            {i: values / unit for i, values in each.items()} for each in (x, residuals, violations)
        )
    errors = residuals | violations

    sizes, works, energy, data = {}, {}, 0.0, 0.0
    for i, scale in scales.items():
        sizes[i] = work = 0.0
        size = abs(x[i]) if i in x else None
        for term, is_data in _terms(matrix, i, x, residuals[i], free[i]):
            if is_data and i == STATE and violations:
                data = dot(comm, term, term * reciprocal(abs(matrix.diagonal(i, i))))
            work, sizes[i] = np.add((work, sizes[i]), _measured(comm, term, size, scale))
            del term
        floor = np.multiply(_ROUND_OFF, _measured(comm, _summands(matrix, i, x), size, scale))
        works[i], sizes[i] = np.add((work, sizes[i]), floor)
        energy += work
        if i not in (STATE, ADJOINT) and (
            i in costless or not anywhere(comm, matrix.diagonal(i, i))
        ):
            sizes[i] += _MISFIT * norm(comm, scale * _without_data(matrix, i, x, free[STATE]))
    # What bounds keep the controls from gaining. No more than the misfit of a zero state is there.
    gain = sum(norm(comm, scales[i] * (residuals[i] - errors[i])) ** 2 for i in violations)
    energy += min(FLOOR * gain, data or np.inf)

    floors = {i: FLOOR * np.sqrt(curvature * energy) for i, curvature in curvatures.items()}
    ratios = [ratio(norm(comm, s * errors[i]), sizes[i] + floors[i]) for i, s in scales.items()]
    in_cost = abs(dot(comm, x[ADJOINT], errors[ADJOINT])) if ADJOINT in x else 0.0
    return max(*ratios, ratio(in_cost, works[ADJOINT] + FLOOR**2 * energy))


def _terms(
    matrix: BlockMatrix, i: int, x: Fields, residual: Array, free: Mask
) -> Iterator[tuple[Array, bool]]:
    """Those of condition i, each with whether it is the data's, which is the last."""
    rest = residual.copy()
    for term in matrix.terms(i, x):
        rest -= np.multiply(term, free, out=term)
        yield term, False
        del term
    yield rest, True


def _measured(comm: MPI.Comm, term: Array, size: Array | None, scale: Array) -> tuple[float, float]:
    """A term's work against a field of this size, and its scaled norm. It spoils the term."""
    work = 0.0 if size is None else dot(comm, size, np.abs(term, out=term))
    return work, norm(comm, np.multiply(term, scale, out=term))


def _unit(matrix: BlockMatrix, x: Fields, residuals: Fields, scales: Fields) -> float:
    """The optimality is homogeneous. In this unit, no square leaves the range of the floats."""

    def peak(values: Array) -> float:
        return largest(matrix.comm, [values.max(initial=0.0), -values.min(initial=0.0)])

    tops = {i: peak(scale) or 1.0 for i, scale in scales.items()}
    unit = max(max(peak(x[i]) / top, peak(residuals[i]) * top) for i, top in tops.items())
    return 1.0 if unit == 0 or 1e-20 < unit < 1e20 else unit


def _summands(matrix: BlockMatrix, i: int, x: Fields) -> Array:
    """The size of what is summed in F's term of condition i."""
    other = STATE if i == ADJOINT else ADJOINT
    if other not in x or (block := matrix.local(i, other)) is None:
        return np.zeros(matrix.scatters[i].owned)
    if i in (STATE, ADJOINT):
        return matrix.diagonal(ADJOINT, STATE) * x[other]
    sizes = matrix.scatters[other].viewed(abs(x[other]))
    return matrix.scatters[i].summed(magnitudes_times(block, sizes))


def _without_data(matrix: BlockMatrix, i: int, x: Fields, free: Mask) -> Array:
    """At least the gradient in control i, if no data cancelled the state in the tracking term.

    A control without a cost has only one term in its condition, which is no measure of itself.
    """
    load = matrix.diagonal(STATE, STATE) * x.get(STATE, 0.0) * free
    return _summands(matrix, i, {ADJOINT: load * reciprocal(matrix.diagonal(ADJOINT, STATE))})


def _yardsticks(matrix: BlockMatrix, free: Masks) -> tuple[Fields, dict[int, float]]:
    """The equilibration, and after it the cost's mean curvature in each field."""
    scales, means = matrix.derived(equilibration, free), {}
    for i, mask in free.items():
        diagonal = matrix.compliance(free) if i == ADJOINT else matrix.diagonal(i, i)
        count = max(total(matrix.comm, mask), 1)
        means[i] = total(matrix.comm, abs(diagonal) * scales[i] ** 2) / count
    return scales, means | dict.fromkeys((STATE, ADJOINT), max(means[STATE], means[ADJOINT]))
