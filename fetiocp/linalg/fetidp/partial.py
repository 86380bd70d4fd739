"""A torn system that is assembled only in its primal unknowns, with its Dirichlet preconditioner.

FETI-DP and the augmented Lagrangian both stand on it.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, Masks, reciprocal
from fetiocp.linalg.exchange import starts
from fetiocp.linalg.fetidp.adaptive import adaptive_constraints
from fetiocp.linalg.fetidp.globs import TornNodes
from fetiocp.linalg.fetidp.interface import Interface, triangle
from fetiocp.linalg.fetidp.renewal import compared, is_comparable
from fetiocp.linalg.fetidp.subdomains import Group, Members, SubdomainFactors, TornMatrix
from fetiocp.linalg.scaling import equilibration
from fetiocp.linalg.sparse import magnitudes_times
from fetiocp.machine import THREADS
from fetiocp.parallel import Array, Mask, anywhere, together, total

_SINGLE_FROM = 2.5e7  # entries of all Schur complements, below which a second solve costs more
_GARBAGE = 0.5  # the part of the factors that renewals may leave behind in the kernels' storage


class Coarse(Protocol):
    """Solves the coarse problem, given the subdomains' packed blocks."""

    negative: int

    def factorize(self, interface: Interface, packed: Array, single: bool) -> None: ...
    def solve(self, load: Array) -> Array: ...


class PartialSystem:
    """Local factors and a coarse problem. All methods are collective.

    A flat vector holds the scaled torn unknowns of all fields. Between `condense` and `extend`
    its interface is in the basis with averages.

    Attributes:
        is_single: Whether the solves have the errors of single precision.
    """

    def __init__(
        self, nodes: Callable[[int], TornNodes], coarse: Coarse, *, averages: bool, deluxe: bool
    ) -> None:
        self._nodes, self._coarse, self.averages, self._deluxe = nodes, coarse, averages, deluxe
        self.comm, self.dimension = nodes(STATE).scatter.comm, nodes(STATE).dimension
        with together(self.comm):
            self._local = SubdomainFactors(THREADS.get())
        self._further: Array | None = None
        self._is_whole, self.is_single = False, False

    @property
    def scale(self) -> Array:
        return self._matrix.scale

    def take(self, matrix: BlockMatrix, free: Masks, elements: Members | None = None) -> None:
        """Have `factorize` work on this matrix. With `elements`, it only gives their scale."""
        pair = tuple(i for i in (STATE, ADJOINT) if i in free)
        self._groups: list[Group] = []
        for fields in [pair, *((i,) for i in sorted(free.keys() - set(pair)))]:
            offset = self._groups[-1].end if self._groups else 0
            self._groups.append(Group(fields, self._nodes(fields[0]), offset))
        blocks = {key: b for key, b in matrix.blocks.items() if free.keys() >= set(key)}
        scales = {
            i: matrix.scatters[i].spread(s) for i, s in equilibration(matrix.afresh(), free).items()
        }
        for group in self._groups[1:]:  # a subdomain that a control does not act in needs no copy
            (i,) = group.fields
            rows = [block for j in free if (block := matrix.local(i, j)) is not None]
            scales[i] *= (
                sum(magnitudes_times(block, np.ones(block.shape[1])) for block in rows) != 0
            )
        new = TornMatrix(
            self._groups, self.flatten(scales), {} if elements else blocks, elements or {}
        )
        self._stale: Mask | None = None
        if not anywhere(self.comm, not (self._is_whole and is_comparable(new, self._matrix))):
            new, self._stale = compared(new, self._matrix)
        self._matrix: TornMatrix = new

    def adapt(self) -> None:
        """Add averages that suit the matrix. They stay for later ones. `factorize` comes next."""
        self._is_whole, self._stale = False, None
        interface = Interface(self.comm, self._matrix, self.averages)
        self._further = adaptive_constraints(interface, self._local, self._matrix)

    def factorize(self, single: bool = False) -> None:
        """If `single`, large factors are stored in that precision."""
        interface = Interface(self.comm, self._matrix, self.averages, self._further)
        single = single and total(self.comm, interface.local_sizes**2) > _SINGLE_FROM
        stale = self._stale if single == self.is_single else None
        self._is_whole, self._stale, self.is_single = False, None, single
        with together(self.comm):
            self._packed, stale = self._kept_blocks(interface, stale)
            self.interface: Interface = interface
            self._local.factorize(self._matrix, interface.for_kernel, self._packed, single, stale)
        if self._deluxe:
            self._invert_sums()
        self._coarse.factorize(interface, self._packed, single)
        self.negative = self.comm.allreduce(self._local.negative) + self._coarse.negative
        self._is_whole = True

    def _kept_blocks(self, interface: Interface, stale: Mask | None) -> tuple[Array, Mask | None]:
        """Room for the coarse blocks, with those that stay, and the subdomains to factorize."""
        lengths = triangle(interface.coarse_sizes)
        if stale is not None and len(stale):
            stale = stale | (interface.coarse_sizes != self.interface.coarse_sizes)
            self._garbage += stale.mean() + 0.04  # the sums for deluxe scaling are always new
            if self._garbage < _GARBAGE:
                packed, earlier = np.empty(lengths.sum()), triangle(self.interface.coarse_sizes)
                packed[np.repeat(~stale, lengths)] = self._packed[np.repeat(~stale, earlier)]
                return packed, stale
        self._garbage: float = 0.0
        return np.empty(lengths.sum()), None

    def _invert_sums(self) -> None:
        interface = self.interface
        offsets = starts(lengths := triangle(interface.sizes))
        sums = self._local.add_glob_blocks(offsets[interface.glob], np.zeros(offsets[-1]))
        sums = interface.sum_over_ranks(sums, lengths)
        with together(self.comm):
            self._local.invert_sums(interface.sizes, interface.channels, offsets, sums)

    def flatten(self, torn: Fields) -> Array:
        """Interleave torn fields. Those that are missing are zero."""
        flat = np.zeros(self._groups[-1].end)
        for i, view in self.views(flat).items():
            if i in torn:
                view[:] = torn[i]
        return flat

    def views(self, flat: Array) -> Fields:
        return {i: g.view(flat)[:, c] for g in self._groups for c, i in enumerate(g.fields)}

    def condense(self, loads: Fields) -> Array:
        """Eliminate the interiors from torn loads, and return the flat vector."""
        flat = self.flatten(loads)
        flat *= self.scale
        self._local.interior_forward(flat)
        self._local.reflect(self.interface.for_kernel, flat)
        return flat

    def solve_interface(self, dual: Array, primal: Array | None = None) -> tuple[Array, Array]:
        """Solve with the partially assembled Schur complement."""
        coarse = self.interface.coarse
        dual, primal = dual.copy(), np.zeros(coarse.copies) if primal is None else primal.copy()
        self._local.dual_forward(dual, primal)
        primal = coarse.spread(self._coarse.solve(coarse.collect(primal)))
        self._local.dual_backward(dual, primal)
        return dual, primal

    def extend(self, flat: Array, dual: Array, primal: Array) -> Fields:
        """Solve in the interiors of a condensed vector, given the interface values."""
        flat[self.interface.dual], flat[self.interface.primal] = dual, primal
        self._local.reflect(self.interface.for_kernel, flat, back=True)
        self._local.interior_backward(flat)
        flat *= self.scale
        return self.views(flat)

    def trace(self, fields: Fields) -> Array:
        """The dual vector of torn fields."""
        flat = self.flatten(fields) * reciprocal(self.scale)
        self._local.reflect(self.interface.for_kernel, flat)
        return flat[self.interface.dual]

    def load(self, dual: Array) -> Fields:
        """The torn loads of a dual vector: the transpose of `trace`."""
        return self.views(self._scattered(dual) * reciprocal(self.scale))

    def forces(self, loads: Fields) -> Array:
        """The dual vector of torn loads on the interface: the transpose of `field`."""
        flat = self.flatten(loads) * self.scale
        self._local.reflect(self.interface.for_kernel, flat)
        return flat[self.interface.dual]

    def field(self, dual: Array) -> Fields:
        """The torn fields with this dual vector, and zero in all other unknowns."""
        return self.views(self._scattered(dual) * self.scale)

    def scale_of(self, i: int) -> Array:
        """The scaling of the torn dofs of field i, which is zero where they are no unknowns."""
        return self.views(self.scale)[i]

    def entries_of(self, i: int) -> Mask:
        """Which entries of a dual vector belong to field i."""
        marks = self.flatten({i: np.ones(len(self.scale_of(i)))})
        return marks[self.interface.dual] != 0

    def _scattered(self, dual: Array) -> Array:
        flat = np.zeros(len(self.scale))
        flat[self.interface.dual] = dual
        self._local.reflect(self.interface.for_kernel, flat, back=True)
        return flat

    def average(self, dual: Array) -> Array:
        """The weighted mean of the copies: by multiplicity, or by the Schur complements."""
        mean = self.interface.mean(dual)
        return mean + self._weighted(dual - mean)  # exact for equal copies, in any precision

    def distribute(self, load: Array) -> Array:
        """The transpose of `average`: sum a load, and share it out by the same weights."""
        return self.interface.mean(load) + self.interface.jump(self._weighted_transposed(load))

    def precondition(self, jump: Array) -> Array:
        """The Dirichlet preconditioner: the flux that would close a jump."""
        flux = self._local.schur(jump - self._weighted(jump))
        return flux - self._weighted_transposed(flux)

    def _weighted(self, dual: Array) -> Array:
        if not self._deluxe:
            return self.interface.mean(dual)
        summed = self.interface.sum(self._local.schur(dual, within_globs=True))
        return self._local.inverse_sums(summed)[self.interface.slots]

    def _weighted_transposed(self, load: Array) -> Array:
        if not self._deluxe:
            return self.interface.mean(load)
        solved = self._local.inverse_sums(self.interface.sum(load))
        return self._local.schur(solved[self.interface.slots], within_globs=True)
