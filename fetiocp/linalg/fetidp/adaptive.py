"""Primal constraints from an eigenproblem on each edge or face F between two subdomains.

After Mandel and Sousedik, "Adaptive selection of face coarse degrees of freedom in the BDDC and the
FETI-DP iterative substructuring methods", in the form that deluxe scaling allows. T_i is a definite
stand-in for subdomain i's Schur complement, and `X : Y` is `inv(inv(X) + inv(Y))`. Then

    (T_1,FF : T_2,FF) w = mu inv(inv(T_1)_FF + inv(T_2)_FF) w

compares what the preconditioner charges for a jump w with the least that it can cost. The condition
number is about the largest mu that the constraints leave. The left side holds only the dual
unknowns, and so changes with each constraint: the choice is repeated until no large mu is left.

That bound needs two subdomains at F. An edge where more meet becomes primal as a whole.
"""

import numpy as np

from fetiocp.linalg.exchange import ranges, starts
from fetiocp.linalg.fetidp.interface import Interface
from fetiocp.linalg.fetidp.subdomains import SubdomainFactors, TornMatrix
from fetiocp.parallel import Array, together

_THRESHOLD = {1: 1.2, 2: 1.2, 3: 1.5}  # for mu, by the dimension
_TINY = 1e-15


def adaptive_constraints(
    interface: Interface, factors: SubdomainFactors, matrix: TornMatrix
) -> Array:
    """Columns of weights, with a row for each dof of the state's shared nodes. Collective.

    The weights on one glob define an average of the unscaled dofs, which is to be continuous.
    """
    states, globs, sizes = matrix.groups[0], interface.state_globs, interface.open_sizes
    glob = globs.each_dof(interface.glob[interface.group == 0])
    first = np.zeros(len(sizes), np.int64)  # where the dofs of some copy of each glob start
    first[glob] = np.arange(len(glob)) - globs.place
    blocks, places = _surveyed(interface, factors, matrix)

    # One rank makes each choice, so that all copies get the very same vectors.
    rows, vectors, averages = starts(sizes**2), np.zeros(int(sizes @ sizes)), globs.averages()
    with together(interface.comm):
        for n in np.unique(sizes[sizes > 0]):
            chosen = np.flatnonzero((sizes == n) & interface.owned)
            found, faces = np.tile(np.eye(n), (len(chosen), 1, 1)), interface.is_face[chosen]
            shape = (faces.sum(), 2, len(states.fields), 2, n, n)
            found[faces] = _further(
                blocks[places[chosen[faces], None] + np.arange(np.prod(shape[1:]))].reshape(shape),
                averages[first[chosen[faces], None] + np.arange(n)],
                _THRESHOLD[states.nodes.dimension],
            )
            vectors[rows[chosen, None] + np.arange(n * n)] = found.reshape(-1, n * n)
    vectors = interface.sum_over_ranks(vectors, sizes**2)

    lengths, columns = sizes[glob], list[Array]()
    shared = np.repeat(states.nodes.shared, states.nodes.components)
    while len(some := np.flatnonzero(lengths > len(columns))):
        weights = vectors[rows[glob[some]] + globs.place[some] * lengths[some] + len(columns)]
        if not weights.any():
            break
        column, dofs = np.zeros(len(shared)), globs.dofs[some]
        column[dofs] = weights / states.view(matrix.scale)[dofs, 0]
        columns.append(column[shared])
    return np.reshape(columns, (len(columns), shared.sum())).T


def _surveyed(
    interface: Interface, factors: SubdomainFactors, matrix: TornMatrix
) -> tuple[Array, np.ndarray]:
    """The kernel's blocks of both sides of each face, and where each glob's start."""
    lengths = 2 * len(matrix.groups[0].fields) * interface.open_sizes**2 * interface.is_face
    own, places = lengths[interface.glob], starts(2 * lengths)
    with together(interface.comm):
        copies = factors.survey(matrix, interface.for_kernel, starts(own))
    names, ones = matrix.groups[0].nodes.names[interface.subdomain], np.ones(len(lengths), np.int64)
    sums = interface.sum_over_ranks(np.bincount(interface.glob, names).astype(float), ones)
    is_second, blocks = 2 * names > sums[interface.glob], np.zeros(places[-1])
    blocks[ranges(places[interface.glob] + is_second * own, own)] = np.nan_to_num(copies)
    return interface.sum_over_ranks(blocks, 2 * lengths), places


def _further(blocks: Array, averages: Array, threshold: float) -> Array:
    """For a stack of faces, the constraints beside their `averages`: columns, padded by zeros.

    `blocks` has the axes face, side, stand-in, and T_FF or inv(T)_FF.
    """
    start = np.eye(blocks.shape[-1]) - _projector(averages)
    dual = start.copy()
    for stand_in in blocks.swapaxes(0, 2):
        least, open_faces = _power(stand_in[:, :, 1].sum(axis=0), -1), np.arange(len(dual))
        for _ in range(dual.shape[-1]):
            sides = stand_in[:, open_faces, 0]
            found = _violated(sides, least[open_faces], dual[open_faces], threshold)
            dual[open_faces] -= _projector(found)
            if not len(open_faces := open_faces[found.any(axis=(1, 2))]):
                break
    values, vectors = np.linalg.eigh(start - dual)
    return (vectors * (values > 0.5)[:, None, :])[:, :, ::-1]


def _violated(sides: Array, least: Array, dual: Array, threshold: float) -> Array:
    """The loads of the eigenvectors above the threshold, within the range of the projector."""
    primal = np.eye(dual.shape[-1]) - dual
    compliance = _power(dual @ sides @ dual + primal, -1).sum(axis=0)
    root = _power(compliance, 0.5)
    inverses, vectors = np.linalg.eigh(root @ (dual @ least @ dual + primal / 2) @ root)
    loads = dual @ _power(compliance, -0.5) @ vectors
    return loads * (threshold * inverses < 1)[:, None, :]


def _power(matrices: Array, exponent: float) -> Array:
    """Of symmetric matrices. Where an operator is not definite, magnitudes count."""
    values, vectors = np.linalg.eigh(matrices)
    floor = _TINY * abs(values).max(axis=-1, keepdims=True, initial=1e-200)
    powers = np.maximum(abs(values), floor) ** exponent
    return (vectors * powers[..., None, :]) @ vectors.swapaxes(-1, -2)


def _projector(columns: Array) -> Array:
    """The orthogonal one on their span."""
    lengths = np.linalg.norm(columns, axis=1, keepdims=True)
    basis, sizes, _ = np.linalg.svd(columns / np.where(lengths > 0, lengths, 1.0), False)
    basis *= (sizes > 1e-6)[:, None, :]
    return basis @ basis.swapaxes(1, 2)
