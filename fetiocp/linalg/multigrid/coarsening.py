"""Coarse spaces: linear elements below those of higher degree, and then smoothed aggregation."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg import kernels
from fetiocp.linalg.blocks import reciprocal
from fetiocp.linalg.exchange import owners_of, starts
from fetiocp.linalg.halo import Halo
from fetiocp.linalg.indices import index_type
from fetiocp.linalg.kernels import pointer
from fetiocp.linalg.multigrid import steering
from fetiocp.linalg.multigrid.stencil import Stencil
from fetiocp.linalg.sparse import Output, Sparse, magnitudes_times, row_range
from fetiocp.parallel import Array, Indices, Mask, norm, offsets, total

_STRONG = 0.2  # an edge's least weight, relative to the heaviest of its node
_UNCOUPLED = 0.02  # the part of the entries between components, below which each goes by itself


@dataclass(frozen=True, eq=False)
class Linear:
    """The linear element's functions in another element: `weights` is nodes x global vertices.

    `modes` are those of the owned vertices.
    """

    weights: sp.csr_array
    modes: Array


@dataclass(frozen=True, eq=False)
class Part:
    """Dofs that are coarsened together, such as those of a velocity.

    Attributes:
        dofs: The owned ones, nodes x components.
        modes: What the operator all but annihilates, nodes x components x modes, or else the
            linear element to go to first.
        channels: The coupling of channels that holds the operator.
        steers: Whether they are of a control that sets the state on a boundary.
    """

    dofs: Indices
    modes: Array | Linear
    channels: tuple[int, int] = (0, 0)
    steers: bool = False


def steering_dofs(parts: list[Part], owned: int) -> Mask | None:
    """Marks the owned dofs of the parts that steer. It is None on all ranks if no part does."""
    if not any(part.steers for part in parts):
        return None
    marks = np.zeros(owned, bool)
    for part in parts:
        marks[part.dofs] = part.steers
    return marks


class Transfer:
    """The prolongation from a coarser level, which has `halo`, `parts` and `live` dofs. Collective.

    It is the same in each channel. It does not mix the parts, but for those that steer, which reach
    into the state. The dofs that are not `live` are zero in every coarse function.
    """

    def __init__(self, stencil: Stencil, parts: list[Part], live: Mask) -> None:
        fine, comm = stencil.halo, stencil.halo.comm
        pieces = [piece for part in parts for piece in _coarsened(stencil, part)]
        owned = sum(piece.part.dofs.size for piece in pieces)
        first, size = offsets(comm, owned)[comm.rank], int(total(comm, owned))
        self.parts, rows = [], []
        for piece, start in zip(pieces, starts(np.array([p.part.dofs.size for p in pieces]))):
            self.parts.append(replace(piece.part, dofs=start + piece.part.dofs))
            rows.append(piece.renumbered(fine, first + start, size))
        if controls := [row for row, part in zip(rows, self.parts) if part.steers]:
            weights = np.zeros(fine.owned)
            for piece in pieces:
                weights[piece.dofs] = piece.weight
            rows.append(steering.extension(stencil, sum(controls[1:], controls[0]), owned, weights))
        whole = fine.spread_rows(sum(rows[1:], rows[0]))
        self.halo, matrix = Halo.of_columns(comm, owned, whole)
        matrix = _without_fixed(matrix, fine.spread(live) > 0, self.halo)
        self.prolongation, self.restriction = Sparse(matrix), Sparse(matrix.T.tocsr())
        self.live = self.halo.add(1.0 * np.diff(self.restriction.matrix.indptr)) > 0
        self._nodes = self.halo.numbers().astype(float)
        for coarse in (new for new, piece in zip(self.parts, pieces) if piece.aggregated):
            self._nodes[coarse.dofs] = first + coarse.dofs[:, :1]
        self.halo.update(self._nodes)

    def coarse(self, stencil: Stencil) -> Stencil:
        coarse = stencil.galerkin(self.restriction, self.prolongation, self.halo, self._nodes)
        if (controls := steering_dofs(self.parts, self.halo.owned)) is not None:
            coarse.clear_channel(1, controls)  # they reach into the state, and not the adjoint
        return coarse


@dataclass(frozen=True, eq=False)
class _Piece:
    """A coarse `part`, numbered by itself, and the global matrix that takes it to some `dofs`.

    `weight` is that of the step of Jacobi's iteration that has smoothed an `aggregated` one.
    """

    part: Part
    dofs: Indices
    matrix: sp.csr_array
    aggregated: bool = False
    weight: float = 1.0

    def renumbered(self, fine: Halo, first: int, size: int) -> sp.csr_array:
        """With a row for each fine dof, and the columns that this rank owns starting at `first`."""
        comm, matrix = fine.comm, self.matrix
        bounds, kind = offsets(comm, self.part.dofs.size), index_type(max(size, matrix.nnz))
        shifts = (np.array(comm.allgather(first)) - bounds[:-1]).astype(kind)
        if not np.all(np.diff(self.dofs) > 0):
            matrix = matrix[np.argsort(self.dofs)]
        columns, lengths = matrix.indices.astype(kind), np.zeros(fine.owned, kind)
        if shifts.any():
            columns += shifts[owners_of(bounds, columns)]
        lengths[self.dofs] = np.diff(self.matrix.indptr)
        return sp.csr_array(
            (matrix.data, columns, starts(lengths).astype(kind)), (fine.owned, size)
        )


def _without_fixed(matrix: sp.csr_array, live: Mask, coarse: Halo) -> sp.csr_array:
    """Drop the rows that are not live, and the vertices that stand for one of them."""
    dead = matrix[~live]
    stands = np.bincount(dead.indices[dead.data > 0.99], minlength=coarse.copies).astype(float)
    coarse.add(stands)
    matrix.data *= (
        np.repeat(live, np.diff(matrix.indptr)) & (coarse.update(stands) == 0)[matrix.indices]
    )
    matrix.eliminate_zeros()
    return matrix


def _coarsened(stencil: Stencil, part: Part) -> list[_Piece]:
    width = part.dofs.shape[1]
    if isinstance(part.modes, Linear):
        matrix = sp.kron(part.modes.weights, sp.eye_array(width), format="csr")
        return [_Piece(_numbered(part.modes.modes, part), part.dofs.ravel(), matrix)]
    weights = np.zeros((stencil.channels,) * 2)
    weights[part.channels] = weights[part.channels[::-1]] = 1.0  # the symmetric part
    halo, operator = stencil.halo.restricted(stencil.combined(weights), part.dofs.ravel())
    if width > 1 and _components_are_apart(halo, operator, width):
        ones = np.ones((len(part.dofs), 1, 1))
        components = [replace(part, dofs=dofs[:, None], modes=ones) for dofs in part.dofs.T]
        return [piece for each in components for piece in _coarsened(stencil, each)]
    diagonal = halo.add(operator.diagonal())
    labels, count = _aggregates(operator, diagonal, width)
    tentative, modes = _orthonormalized(
        part.modes * (diagonal != 0).reshape(-1, width, 1), labels, count, halo
    )
    inverse = reciprocal(diagonal)
    weight = 4 / 3 / _spectral_radius(operator, inverse, halo)
    matrix = _smoothed(tentative, modes.shape[0] * modes.shape[1], operator, weight * inverse, halo)
    return [_Piece(_numbered(modes, part), part.dofs.ravel(), matrix, True, weight)]


def _numbered(modes: Array, fine: Part) -> Part:
    nodes, width, _ = modes.shape
    return replace(fine, dofs=np.arange(nodes * width).reshape(nodes, width), modes=modes)


def _components_are_apart(halo: Halo, operator: sp.csr_array, width: int) -> bool:
    component, across, sizes = halo.numbers() % width, 0.0, 0.0
    for k in range(width):
        sums = magnitudes_times(operator, (component == k).astype(float))
        across, sizes = across + sums[component != k].sum(), sizes + sums.sum()
    return total(halo.comm, across) < _UNCOUPLED * total(halo.comm, sizes)


def _aggregates(operator: sp.csr_array, diagonal: Array, width: int) -> tuple[Indices, int]:
    """A label for each node, and their number. No aggregate reaches across ranks."""
    lib, nodes, matrix = kernels.load().lib, len(diagonal) // width, Sparse(operator)
    given = matrix.struct, width, pointer(np.sqrt(reciprocal(abs(diagonal))))
    graph = Output.written(lambda out: lib.node_strengths(out, *given), nodes, operator.nnz)
    strength, labels = Sparse(graph.tocsr(nodes)), np.empty(nodes, np.int32)
    return labels, lib.aggregate(strength.struct, _STRONG, pointer(labels))


def _orthonormalized(
    modes: Array, labels: Indices, count: int, halo: Halo
) -> tuple[sp.csr_array, Array]:
    """Factor the modes on each aggregate as Q R. Give Q as a global matrix, and R as coarse modes.

    A mode that the earlier ones span there leaves a zero column.
    """
    _, width, number = modes.shape
    rows = np.flatnonzero(np.repeat(labels >= 0, width))
    label, Q = labels[rows // width], modes.reshape(-1, number)[rows].T.copy()
    R = np.zeros((count, number, number))
    for k in range(number):
        before = np.bincount(label, Q[k] ** 2, count)
        for j in range(k):
            R[:, j, k] = np.bincount(label, Q[j] * Q[k], count)
            Q[k] -= R[label, j, k] * Q[j]
        after = np.bincount(label, Q[k] ** 2, count)
        R[:, k, k] = np.sqrt(after) * (after > 1e-16 * before)
        Q[k] *= reciprocal(R[:, k, k])[label]
    bounds = offsets(halo.comm, count * number)
    columns = bounds[halo.comm.rank] + number * label[:, None].astype(np.int64) + np.arange(number)
    kind = index_type(max(bounds[-1], Q.size))
    pattern = columns.ravel(), starts(number * np.repeat(labels >= 0, width))
    parts = Q.T.ravel(), *(indices.astype(kind) for indices in pattern)
    tentative = sp.csr_array(parts, (halo.owned, bounds[-1]))
    tentative.eliminate_zeros()
    return tentative, R


def _spectral_radius(operator: sp.csr_array, inverse: Array, halo: Halo) -> float:
    """Roughly, of the operator with its rows scaled by the `inverse` of its diagonal."""
    x, radius = np.random.default_rng(halo.comm.rank).standard_normal(halo.owned), 1.0
    for _ in range(10):
        x /= norm(halo.comm, x) or 1.0
        x = inverse * halo.add(operator @ halo.spread(x))
        radius = norm(halo.comm, x) or 1.0
    return radius


def _smoothed(
    tentative: sp.csr_array, columns: int, operator: sp.csr_array, factors: Array, halo: Halo
) -> sp.csr_array:
    """After one step of Jacobi's iteration. This rank owns `columns` of the columns."""
    coarse, local = Halo.of_columns(halo.comm, columns, halo.spread_rows(tentative))
    step = coarse.made_global(operator @ local)
    step.data *= np.repeat(halo.spread(factors), np.diff(step.indptr))
    step.sort_indices()
    if halo.comm.size > 1:  # as `add_rows`, but with the sparser of the two matrices
        tentative = tentative - halo.rows_from_others(step)
    return tentative - row_range(step, 0, halo.owned)
