"""The diagonal scaling that frees a block matrix of the user's units."""

import numpy as np

from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, Masks
from fetiocp.linalg.sparse import magnitudes_times
from fetiocp.parallel import Array, Mask, anywhere, total

_ALIKE = 30.0  # components whose entries differ by less than this share their unit


def equilibration(matrix: BlockMatrix, free: Masks) -> Fields:
    """The scaling of each dof, and zero on dofs that are fixed.

    The state and the adjoint of one dof are coupled by [m a; a -c]. They are scaled by `w t` and
    `w / t`: `w` makes that block's size one, and the single number `t` makes m and c alike on
    average. For the model problem, `t**4` is one over alpha.
    """

    def inverse_root(size: Array, mask: Mask) -> Array:
        mean = total(matrix.comm, size[mask]) / max(total(matrix.comm, mask), 1)
        return mask / np.sqrt(np.where(size > 0, size, mean or 1.0))

    pair = (STATE, ADJOINT) if ADJOINT in free else ()
    scales = {
        i: inverse_root(abs(matrix.diagonal(i, i)), free[i]) for i in sorted(free) if i not in pair
    }
    if pair:
        mask = free[STATE]
        m, a = abs(matrix.diagonal(STATE, STATE)), abs(matrix.diagonal(ADJOINT, STATE))
        c = matrix.compliance(free)
        y_unit, p_unit = _component_units(matrix, mask, m, a, c)
        m, a, c = m * y_unit**2, a * y_unit * p_unit, c * p_unit**2
        m_sum, a_sum, c_sum = (total(matrix.comm, part[mask]) for part in (m, a, c))
        typical = a_sum / np.sqrt(max(total(matrix.comm, mask), 1)) or 1.0
        if m_sum and c_sum:
            t2 = np.sqrt(c_sum / m_sum)
        else:  # the system is triangular
            t2 = typical / m_sum if m_sum else c_sum / typical or 1.0
        w = inverse_root(a + np.maximum(m * t2, c / t2), mask)
        scales[STATE], scales[ADJOINT] = w * np.sqrt(t2) * y_unit, w / np.sqrt(t2) * p_unit
    _scale_constraint_rows(matrix, scales)
    return dict(sorted(scales.items()))


def _component_units(
    matrix: BlockMatrix, free: Mask, m: Array, a: Array, c: Array
) -> tuple[Array | float, Array | float]:
    """Factors for state and adjoint where the state's components have different units.

    They bring the blocks between components as near to one as a least-squares fit of their
    logarithms can, as Curtis and Reid do for entries. No change of units alters the result.
    """
    if matrix.components is None:
        return 1.0, 1.0
    count, label = matrix.components

    def means(values: Array) -> Array:
        sums = matrix.comm.allreduce(
            np.stack([np.bincount(label, v * free, count) for v in (values, 1)])
        )
        return sums[0] / np.maximum(sums[1], 1)

    sizes = [means(values) for values in (m, a, c)]
    if all(size.max() <= _ALIKE * size.min() for size in sizes):
        return 1.0, 1.0
    rows, logs, unit = [], [], np.eye(2 * count)
    signs = np.random.default_rng(matrix.comm.rank).choice([-1.0, 1.0], len(label))
    for j in range(count):
        column = np.sqrt(means(matrix.row(ADJOINT, {STATE: signs * (label == j) * free}) ** 2))
        terms = [(column[i], j, count + i, 10.0 if i == j else 1.0) for i in range(count)]
        terms += [(sizes[0][j], j, j, 0.1), (sizes[2][j], count + j, count + j, 0.1)]
        for size, first, second, weight in terms:
            if size > 0:
                rows.append(weight * (unit[first] + unit[second]))
                logs.append(-weight * np.log(size))
    units = np.exp(np.linalg.lstsq(np.array(rows), np.array(logs))[0])
    return units[:count][label], units[count:][label]


def _scale_constraint_rows(matrix: BlockMatrix, scales: Fields) -> None:
    """Rescale dofs that have no diagonal entry, such as pressures, by the size of their rows."""

    def rescale(i: int, j: int, bare: Mask, others: Mask) -> None:
        block = matrix.local(i, j)
        if block is not None and anywhere(matrix.comm, bare & (scales[i] > 0)):
            weights = matrix.scatters[j].spread(scales[j] * others)
            size = matrix.scatters[i].collect(magnitudes_times(block, weights)) * scales[i]
            scales[i] = scales[i] / np.where(bare & (size > 0), size, 1.0)

    pair = [i for i in (STATE, ADJOINT) if i in scales]
    bare = matrix.diagonal(pair[-1], STATE) == 0
    for i, j in zip(pair, reversed(pair)):
        rescale(i, j, bare, ~bare)
    for i in sorted(scales.keys() - set(pair)):
        rescale(i, ADJOINT, matrix.diagonal(i, i) == 0, scales[ADJOINT] > 0)
