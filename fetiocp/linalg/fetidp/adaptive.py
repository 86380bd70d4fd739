"""Primal constraints from an eigenproblem on each edge and face.

After Mandel and Sousedik, "Adaptive selection of face coarse degrees of freedom in the BDDC and the
FETI-DP iterative substructuring methods", in the form that deluxe scaling allows. With T_i a
definite stand-in for subdomain i's Schur complement, and F a glob,

    sum_i inv(T_i)_FF c = mu sum_i inv(T_i,FF) c.

A large mu marks a load c on F that the subdomains yield to far more if the rest of their interface
is let go, as where a stiff layer runs on. The condition number is about the largest mu that is not
made primal.
"""

import numpy as np

from fetiocp.linalg.exchange import starts
from fetiocp.linalg.fetidp.interface import Interface
from fetiocp.linalg.fetidp.subdomains import SubdomainFactors, TornMatrix
from fetiocp.parallel import Array, together

_THRESHOLD = {1: 2.5, 2: 2.5, 3: 5.0}  # for mu, by the dimension
_TINY = 1e-14


def adaptive_constraints(
    interface: Interface, factors: SubdomainFactors, matrix: TornMatrix
) -> Array:
    """Columns of weights, with a row for each dof of the state's shared nodes. Collective.

    The weights on one glob define an average of the unscaled dofs, which is to be continuous.
    """
    comm, states = interface.comm, matrix.groups[0]
    nodes, sizes = states.nodes, interface.open_sizes
    with together(comm):
        offsets = starts(2 * sizes[interface.glob] ** 2)
        copies = factors.survey(matrix, interface.for_kernel, offsets)
    pairs, first = interface.sum_runs(copies, 2 * sizes**2), starts(2 * sizes**2)

    # One rank solves each eigenproblem, so that all copies get the very same vectors.
    places, vectors = starts(sizes**2), np.zeros(int(sizes @ sizes))
    with together(comm):
        for n in np.unique(sizes[sizes > 0]):
            chosen = np.flatnonzero((sizes == n) & interface.owned)
            both = pairs[first[chosen, None] + np.arange(2 * n * n)].reshape(-1, 2, n, n)
            found = _dominant(both[:, 0], both[:, 1], _THRESHOLD[nodes.dimension])
            vectors[places[chosen, None] + np.arange(n * n)] = found.reshape(-1, n * n)
    vectors = interface.sum_over_ranks(vectors, sizes**2)

    dofs, glob, place = interface.state_dofs()
    kept = sizes[glob] > 0
    dofs, glob, place = dofs[kept], glob[kept], place[kept]
    columns, n = [], sizes[glob]
    for k in range(n.max(initial=0)):
        weights = vectors[places[glob] + place * n + np.minimum(k, n - 1)] * (k < n)
        if not weights.any():
            break
        column = np.zeros(len(nodes.shared) * nodes.components)
        column[dofs] = weights / states.view(matrix.scale)[dofs, 0]
        columns.append(column.reshape(-1, nodes.components)[nodes.shared].ravel())
    return np.reshape(columns, (len(columns), nodes.shared.sum() * nodes.components)).T


def _dominant(held: Array, free: Array, threshold: float) -> Array:
    """For stacks of matrices: columns c with `free c = mu held c`, the largest mu first.

    Those below the threshold are zero. Where the operator is not definite, magnitudes count.
    """
    values, basis = np.linalg.eigh(np.nan_to_num(held))
    floor = _TINY * abs(values).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
    basis /= np.sqrt(np.maximum(abs(values), floor))[:, None, :]
    mu, vectors = np.linalg.eigh(np.nan_to_num(basis.swapaxes(1, 2) @ free @ basis))
    vectors = basis @ vectors * (abs(mu) > threshold)[:, None, :]
    return np.take_along_axis(vectors, np.argsort(-abs(mu))[:, None, :], axis=2)
