"""The factors of this rank's subdomains: a thin, typed face on the C kernels."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from fetiocp.errors import FetiocpError, SingularError
from fetiocp.linalg import kernels
from fetiocp.linalg.fetidp.globs import TornNodes
from fetiocp.linalg.indices import narrowed
from fetiocp.linalg.kernels import pointer
from fetiocp.machine import cheap_small_pages
from fetiocp.parallel import Array, Indices, Mask

_SMALLEST_PIVOT = 1e-12

type Members = dict[str, Any]
"""Those of a struct in kernels/api.h, with arrays for its pointers."""


@dataclass(frozen=True)
class Group:
    """Fields on the same nodes. Their unknowns are interleaved, from `offset` on."""

    fields: tuple[int, ...]
    nodes: TornNodes
    offset: int

    @property
    def end(self) -> int:
        return self.offset + len(self.nodes.numbers) * self.nodes.components * len(self.fields)

    def view(self, flat: np.ndarray) -> np.ndarray:
        """The group's part of a flat vector, with one column for each field."""
        return flat[self.offset : self.end].reshape(-1, len(self.fields))


@dataclass(frozen=True, eq=False)
class TornMatrix:
    """The sum of the `blocks` and the dense `elements`, with `scale` on both sides."""

    groups: list[Group]
    scale: Array
    blocks: dict[tuple[int, int], sp.csr_array]
    elements: Members = field(default_factory=dict)


def _int32(values: np.ndarray) -> Any:
    return pointer(narrowed(values.astype(np.int32) if values.dtype == bool else values))


def _check(status: int, pivots: Any = None) -> None:
    if status:
        raise FetiocpError(
            "There is not enough memory to factorize the subdomains. "
            "Use more and smaller subdomains, or more ranks."
        )
    if pivots and pivots.smallest < _SMALLEST_PIVOT:
        raise SingularError("the matrix of a subdomain is singular")


class SubdomainFactors:
    """Eliminates each subdomain's interior and then its dual unknowns. Nothing is collective.

    Methods named `forward` and `backward` are the two halves of a block solve, in place.
    """

    def __init__(self, threads: int = 1) -> None:
        module = kernels.load()
        self._ffi, self._lib, self._threads = module.ffi, module.lib, threads
        handle = self._lib.factors_create(threads, cheap_small_pages())
        _check(handle == self._ffi.NULL)
        self._handle = self._ffi.gc(handle, self._lib.factors_destroy)
        self._fronts: list[Indices] = []
        self._dissected: tuple[list[tuple[int, ...]], int] = ([], 0)
        self.negative = 0

    def factorize(
        self, matrix: TornMatrix, globs: Members, coarse: Array, single: bool, stale: Mask | None
    ) -> None:
        """Write the lower triangles of the subdomains' `coarse` matrices, packed by columns.

        The arguments are those of the kernel.
        """
        held: list[Any] = []
        pivots = self._ffi.new("Pivots *", (0, np.inf))
        structs = self._torn(matrix, held), self._struct("Globs *", globs, held)
        marks = self._ffi.NULL if stale is None else _int32(stale)
        status = self._lib.factorize(self._handle, *structs, single, marks, pointer(coarse), pivots)
        _check(status, pivots)
        self.negative = pivots.negative

    def survey(self, matrix: TornMatrix, globs: Members, offsets: Indices) -> Array:
        """Square matrices for each glob that `offsets` gives room. The factors are lost."""
        held: list[Any] = []
        structs = self._torn(matrix, held), self._struct("Globs *", globs, held)
        out = np.zeros(offsets[-1])
        _check(self._lib.survey(self._handle, *structs, pointer(offsets), pointer(out)))
        return out

    def reflect(self, globs: Members, x: Array, back: bool = False) -> None:
        """Change a flat vector, in place, to the basis with averages, or back."""
        held: list[Any] = []
        self._lib.reflect(
            self._struct("Globs *", globs, held), len(globs["size"]), back, pointer(x)
        )

    def interior_forward(self, x: Array) -> None:
        self._lib.interior_forward(self._handle, pointer(x))

    def interior_backward(self, x: Array) -> None:
        self._lib.interior_backward(self._handle, pointer(x))

    def dual_forward(self, dual: Array, primal: Array) -> None:
        self._lib.dual_forward(self._handle, pointer(dual), pointer(primal))

    def dual_backward(self, dual: Array, primal: Array) -> None:
        self._lib.dual_backward(self._handle, pointer(dual), pointer(primal))

    def schur(self, dual: Array, within_globs: bool = False) -> Array:
        """The product with the Schur complements' dual blocks, or with their globs' blocks."""
        return self._product("glob_product" if within_globs else "schur_product", dual)

    def add_glob_blocks(self, offsets: Indices, sums: Array) -> Array:
        """Add those blocks, packed by columns, to the `sums` at these places."""
        self._lib.add_glob_blocks(self._handle, pointer(offsets), pointer(sums))
        return sums

    def invert_sums(self, sizes: Indices, channels: Indices, offsets: Indices, sums: Array) -> None:
        """Keep the inverse of each glob's sum of Schur complements."""
        pivots = self._ffi.new("Pivots *", (0, np.inf))
        arrays = _int32(sizes), _int32(channels), pointer(offsets), pointer(sums)
        _check(self._lib.invert_sums(self._handle, len(sizes), *arrays, pivots), pivots)

    def inverse_sums(self, summed: Array) -> Array:
        return self._product("inverse_sum_product", summed)

    def _product(self, kernel: str, x: Array) -> Array:
        product = np.empty(len(x))
        getattr(self._lib, kernel)(self._handle, pointer(x), pointer(product))
        return product

    def _struct(self, kind: str, members: Members, held: list[Any]) -> Any:
        """Whatever it points to is added to `held`, which keeps that alive."""
        members = {k: pointer(v) if isinstance(v, np.ndarray) else v for k, v in members.items()}
        held += [members, struct := self._ffi.new(kind, members)]
        return struct

    def _torn(self, matrix: TornMatrix, held: list[Any]) -> Any:
        """The kernels' matrix. It is dissected again if its pattern has grown much."""
        groups, new = matrix.groups, self._ffi.new
        blocks = {key: block.tocsr() for key, block in matrix.blocks.items()}
        narrowed(np.array(len(matrix.scale)))  # the kernels number the unknowns in 32 bits
        place = {i: (g, c) for g, group in enumerate(groups) for c, i in enumerate(group.fields)}
        fields, entries = [g.fields for g in groups], sum(b.nnz for b in blocks.values())
        stale = fields != self._dissected[0] or entries > 1.2 * self._dissected[1]
        if stale:
            self._fronts = [-group.nodes.shared.astype(np.int32) for group in groups]
        group_members = [
            (g.offset, g.nodes.components, len(g.fields), _int32(g.nodes.first))
            + (pointer(g.nodes.points), pointer(fronts))
            for g, fronts in zip(groups, self._fronts, strict=True)
        ]
        block_members = [
            (*place[i], *place[j], _int32(b.indptr), _int32(b.indices), pointer(b.data))
            for (i, j), b in blocks.items()
        ]
        held += [group_members, block_members]
        members: Members = {
            "subdomain_count": len(groups[0].nodes.names),
            "group_count": len(groups),
            "block_count": len(blocks),
            "groups": new("Group[]", group_members),
            "blocks": new("Block[]", block_members),
            "scale": matrix.scale,
            "unknowns": len(matrix.scale),
        }
        if matrix.elements:
            members["elements"] = self._struct("Elements *", matrix.elements, held)
        torn = self._struct("Torn *", members, held)
        if stale:
            _check(self._lib.dissect(torn, self._threads))
            self._dissected = (fields, entries)
        return torn
