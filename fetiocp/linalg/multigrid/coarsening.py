"""Coarse spaces: linear elements below those of higher degree, and then smoothed aggregation."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg import kernels
from fetiocp.linalg.blocks import reciprocal
from fetiocp.linalg.exchange import starts
from fetiocp.linalg.halo import Halo
from fetiocp.linalg.kernels import pointer
from fetiocp.linalg.multigrid.stencil import Stencil
from fetiocp.linalg.sparse import Sparse, magnitudes_times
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
    """

    dofs: Indices
    modes: Array | Linear
    channels: tuple[int, int] = (0, 0)


class Transfer:
    """The prolongation from a coarser level, which has `halo`, `parts` and `live` dofs. Collective.

    It is the same in each channel, and does not mix the parts. The dofs that are not `live` are
    zero in every coarse function.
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
        return stencil.galerkin(self.restriction, self.prolongation, self.halo, self._nodes)


@dataclass(frozen=True, eq=False)
class _Piece:
    """A coarse `part`, numbered by itself, and the global matrix that takes it to some `dofs`."""

    part: Part
    dofs: Indices
    matrix: sp.csr_array
    aggregated: bool = True

    def renumbered(self, fine: Halo, first: int, size: int) -> sp.csr_array:
        """With a row for each fine dof, and the columns that this rank owns starting at `first`."""
        comm, entries = fine.comm, self.matrix.tocoo()
        bounds = offsets(comm, self.part.dofs.size)
        shifts = np.array(comm.allgather(first)) - bounds[:-1]
        columns = entries.col + shifts[np.searchsorted(bounds, entries.col, side="right") - 1]
        return sp.csr_array((entries.data, (self.dofs[entries.row], columns)), (fine.owned, size))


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
        return [_Piece(_numbered(part.modes.modes, part), part.dofs.ravel(), matrix, False)]
    weights = np.zeros((stencil.channels,) * 2)
    weights[part.channels] = weights[part.channels[::-1]] = 1.0  # the symmetric part
    halo, operator = _restricted(stencil.halo, stencil.combined(weights), part.dofs.ravel())
    if width > 1 and _components_are_apart(halo, operator, width):
        ones = np.ones((len(part.dofs), 1, 1))
        components = [replace(part, dofs=dofs[:, None], modes=ones) for dofs in part.dofs.T]
        return [piece for each in components for piece in _coarsened(stencil, each)]
    diagonal = halo.add(operator.diagonal())
    labels, count = _aggregates(operator[: halo.owned, : halo.owned], diagonal, width)
    tentative, modes = _orthonormalized(
        part.modes * (diagonal != 0).reshape(-1, width, 1), labels, count, halo
    )
    matrix = _smoothed(tentative, modes.shape[0] * modes.shape[1], operator, diagonal, halo)
    return [_Piece(_numbered(modes, part), part.dofs.ravel(), matrix)]


def _numbered(modes: Array, fine: Part) -> Part:
    nodes, width, _ = modes.shape
    return Part(np.arange(nodes * width).reshape(nodes, width), modes, fine.channels)


def _restricted(whole: Halo, matrix: sp.csr_array, dofs: Indices) -> tuple[Halo, sp.csr_array]:
    """The numbering of some owned dofs by themselves, and the local matrix on them."""
    numbers = np.full(whole.copies, -1.0)
    numbers[dofs] = offsets(whole.comm, len(dofs))[whole.comm.rank] + np.arange(len(dofs))
    ghosts = whole.owned + np.flatnonzero(whole.update(numbers)[whole.owned :] >= 0)
    copies = np.concatenate([dofs, ghosts])
    if not np.array_equal(copies, np.arange(whole.copies)):
        matrix = matrix[copies][:, copies]
    return Halo(whole.comm, len(dofs), numbers[ghosts]), matrix


def _components_are_apart(halo: Halo, operator: sp.csr_array, width: int) -> bool:
    component, across, sizes = halo.numbers() % width, 0.0, 0.0
    for k in range(width):
        sums = magnitudes_times(operator, (component == k).astype(float))
        across, sizes = across + sums[component != k].sum(), sizes + sums.sum()
    return total(halo.comm, across) < _UNCOUPLED * total(halo.comm, sizes)


def _aggregates(operator: sp.csr_array, diagonal: Array, width: int) -> tuple[Indices, int]:
    """A label for each node, and their number. No aggregate reaches across ranks."""
    scale = np.sqrt(reciprocal(abs(diagonal)))
    operator.data *= np.repeat(scale, np.diff(operator.indptr)) * scale[operator.indices]
    if width > 1:
        blocks = operator.tobsr((width, width))
        sizes = np.sqrt(np.einsum("kij,kij->k", blocks.data, blocks.data))
        operator = sp.csr_array((sizes, blocks.indices, blocks.indptr), (len(scale) // width,) * 2)
    strength, labels = Sparse(abs(operator)), np.empty(operator.shape[0], np.int32)
    return labels, kernels.load().lib.aggregate(strength.struct, _STRONG, pointer(labels))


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
    pattern = (columns.ravel(), starts(number * np.repeat(labels >= 0, width)))
    tentative = sp.csr_array((Q.T.ravel(), *pattern), (halo.owned, bounds[-1]))
    tentative.eliminate_zeros()
    return tentative, R


def _smoothed(
    tentative: sp.csr_array, columns: int, operator: sp.csr_array, diagonal: Array, halo: Halo
) -> sp.csr_array:
    """After one step of Jacobi's iteration. This rank owns `columns` of the columns."""
    inverse = reciprocal(diagonal)
    x, radius = np.random.default_rng(halo.comm.rank).standard_normal(halo.owned), 1.0
    for _ in range(10):
        x /= norm(halo.comm, x) or 1.0
        x = inverse * halo.add(operator @ halo.spread(x))
        radius = norm(halo.comm, x) or 1.0
    coarse, local = Halo.of_columns(halo.comm, columns, halo.spread_rows(tentative))
    step = halo.add_rows(coarse.made_global(operator @ local))
    step.data *= np.repeat(4 / 3 / radius * inverse, np.diff(step.indptr))
    step.sort_indices()
    return tentative - step
