"""A multigrid cycle for a symmetric stencil, which may be indefinite.

Both channels share the coarse spaces, and Gauss-Seidel relaxes those of a dof together. For an
optimality system this is the collective smoothing of Borzi and Schulz, "Multigrid methods for PDE
optimization". The coarse spaces come from the state operator alone, so they outlast a change of
the cost, of the active set or of the point of linearization.
"""

import functools

import numpy as np

from fetiocp.linalg.blocks import reciprocal
from fetiocp.linalg.multigrid.coarsening import Part, Transfer, steering_dofs
from fetiocp.linalg.multigrid.coarsest import Coarsest
from fetiocp.linalg.multigrid.steering import added_curvature
from fetiocp.linalg.multigrid.stencil import Stencil
from fetiocp.parallel import Array, Mask, anywhere, norm, total

ONE_LEVEL = 600  # dofs of a whole problem that are factorized
_COARSEST = 500  # unknowns of a coarse level, which is far denser, and which every rank solves
_COARSEST_IN_DOUBT = 2000  # dofs, where a smaller level looks indefinite
_GROWTH = 1.5  # of an error in one sweep, beyond which a level cannot be smoothed
_DAMPINGS = 4  # of the finest level's controls, at most. Any other level has one


class Cycle:
    """`parts` and `live` describe the owned dofs of the stencils that it is given. Collective."""

    def __init__(self, parts: list[Part], live: Mask) -> None:
        self._parts, self._live = parts, live
        self._transfers: list[Transfer] = []
        self._smoothers: list[_Smoother] = []
        self._is_easy = False  # whether the first two levels could last be smoothed undamped
        self._is_in_doubt = False

    def release(self) -> None:
        """Free the levels' matrices, and keep the coarse spaces."""
        self._smoothers = []

    def coarsen(self, stencil: Stencil) -> bool:
        """Go down until a level is small, or cannot be smoothed. Say if it got below the finest.

        Sweeps fail on coarse levels first. So the finest is not tried again while the next is easy.
        """
        self._smoothers, parts, live, is_trusted = [], self._parts, self._live, self._is_easy
        finest = stencil
        comm = stencil.halo.comm
        while not self._is_small(stencil, live, size := total(comm, live)):
            smoother, depth = _Smoother(stencil, parts), len(self._smoothers)
            dampings = 1 if depth else _DAMPINGS
            if not (is_trusted and depth == 0) and not smoother.stabilize(live, dampings):
                break
            if depth == len(self._transfers):
                self._transfers.append(Transfer(stencil, parts, live))
            transfer = self._transfers[depth]
            if not 0 < total(comm, transfer.live) < 0.8 * size:
                break
            self._smoothers.append(smoother)
            stencil, parts, live = transfer.coarse(stencil), transfer.parts, transfer.live
        self._is_easy = [smoother.is_damped for smoother in self._smoothers[:2]] == [False, False]
        if is_trusted and not self._is_easy:
            return self.coarsen(finest)
        self._last = stencil, live
        return bool(self._smoothers) or size <= ONE_LEVEL

    def _is_small(self, stencil: Stencil, live: Mask, dofs: float) -> bool:
        """Whether the next level is. A state's dof has the adjoint's unknown too."""
        if not self._smoothers:
            return dofs <= ONE_LEVEL
        if self._is_in_doubt:
            return dofs <= _COARSEST_IN_DOUBT
        comm = stencil.halo.comm
        return dofs <= _COARSEST and total(comm, _unknown_scales(stencil, live) != 0) <= _COARSEST

    def add(self, change: Stencil) -> bool:
        """Add to the finest level, and pass it down. If that fails, `coarsen` must start afresh."""
        for smoother, transfer in zip(self._smoothers, self._transfers):
            if not smoother.stencil.add(change):
                return False
            smoother.invert()
            change = transfer.coarse(change)
        return self._last[0].add(change)

    def factorize(self) -> None:
        """The level at which `coarsen` ended, or from now on a larger one if that looks indefinite.

        On a few dozen dofs, a convex problem can show negative curvature. Newton's method would
        then shift its steps, or search for a way down that is not there.
        """
        self.coarsest = _factorized(*self._last)
        if self.coarsest.excess > 0 and (depth := len(self._smoothers)) > 1:
            stencil, live = self._smoothers[-1].stencil, self._transfers[depth - 2].live
            if total(stencil.halo.comm, live) <= _COARSEST_IN_DOUBT:
                self._smoothers.pop()
                self._last, self._is_in_doubt = (stencil, live), True
                self.factorize()

    def __call__(self, b: Array) -> Array:
        """The owned rows of an approximate solution. It spoils b, whose ghost rows are zero."""
        x = self._visit(0, b) if self._smoothers else self.coarsest.solve(b)
        return x[: len(self._live)]

    def _visit(self, depth: int, b: Array) -> Array:
        """Smooth, correct from below, and smooth again. The result's ghosts are out of date."""
        smoother, transfer = self._smoothers[depth], self._transfers[depth]
        x, residual = smoother.forward(b)
        load = np.zeros((transfer.halo.copies, b.shape[1]))
        transfer.restriction.add_product(residual, load)
        del residual
        correction = self._correction(depth + 1, load)
        return smoother.backward(b, transfer.prolongation.add_product(correction, x))

    def _correction(self, depth: int, load: Array) -> Array:
        """With the ghosts, for the sum of the ranks' loads on a level below the finest."""
        if depth == len(self._smoothers):
            return self.coarsest.solve(load)
        stencil = self._smoothers[depth].stencil
        halo, rest = stencil.halo, load.copy() if self._pays_twice(depth) else None
        x = halo.update(self._visit(depth, halo.assemble(load)))
        if rest is not None:
            stencil.subtract_product(x, rest)
            x += halo.update(self._visit(depth, halo.assemble(rest)))
        return x

    def _pays_twice(self, depth: int) -> bool:
        """A W-cycle keeps the iterations flat, where a level is cheap beside the one above."""
        return self._smoothers[depth].work < 0.4 * self._smoothers[depth - 1].work


class _Smoother:
    """Gauss-Seidel within a rank, and Jacobi between ranks.

    Rows on a rank's border are damped, as in Baker, Falgout, Kolev and Yang, "Multigrid smoothers
    for ultraparallel computing".
    """

    def __init__(self, stencil: Stencil, parts: list[Part]) -> None:
        self.stencil, self.work = stencil, total(stencil.halo.comm, stencil.entries)
        self._steering = steering_dofs(parts, stencil.halo.owned)
        self._damping: Array | float = 1.0
        self.invert()

    @property
    def is_damped(self) -> bool:
        return np.ndim(self._damping) > 0

    def invert(self) -> None:
        """Take in the stencil's diagonal, as it now stands."""
        stencil = self.stencil
        diagonal = stencil.halo.add(stencil.local_diagonal())
        self._scale, self._inverses = _scale_of(diagonal), _inverted(diagonal)
        if (controls := self._steering) is not None:
            curvature = diagonal[:, 0, 0] + added_curvature(stencil, self._inverses)
            self._inverses[controls, 0, 0] = reciprocal(curvature[controls])
        self._inverses /= self._damping
        if stencil.halo.comm.size > 1:
            self._inverses /= 1 + stencil.lagging(self._scale)[:, None, None] / 4

    def forward(self, b: Array) -> tuple[Array, Array]:
        """The first iterate, and this rank's share of its residual."""
        stencil, halo, x, residual = self.stencil, self.stencil.halo, np.empty(b.shape), b.copy()
        stencil.relax(self._inverses, residual, x, backward=False)
        return x, stencil.subtract_product(halo.update(x), residual, halo.owned)

    def backward(self, b: Array, x: Array) -> Array:
        """Improve the owned rows of x in place, and spoil b."""
        stencil, halo = self.stencil, self.stencil.halo
        halo.add(stencil.subtract_product(x, b, halo.owned))  # all that involves other ranks
        stencil.relax(self._inverses, b, x, backward=True)
        return x

    def stabilize(self, live: Mask, dampings: int) -> bool:
        """Damp the controls for as long as errors grow, and say if they then grow slowly at most.

        A sweep takes only a control's own cost for its curvature. On a coarse level, or if the
        control is cheap, the state adds far more. `invert` has counted that for one that steers.
        Sweeps that are damped again and again hardly smooth: a coarse level is better factorized.
        """
        halo, growth = self.stencil.halo, self._growth(live)
        controls = live & (self._inverses[:, -1, 0] == 0)
        if self._steering is not None:
            controls &= ~self._steering
        for _ in range(dampings if anywhere(halo.comm, controls) else 0):
            if growth < 1.1:
                break
            self._damping = self._damping * np.where(controls, 3.0, 1.0)[:, None, None]
            self._inverses[controls] /= 3
            growth = self._growth(live)
        return growth < _GROWTH

    def _growth(self, live: Mask) -> float:
        """The factor by which a sweep changes a random error, once its easy part has gone."""
        stencil, halo, scale = self.stencil, self.stencil.halo, self._scale[:, None]
        noise = np.random.default_rng(halo.comm.rank).uniform(-1, 1, (halo.owned, stencil.channels))
        x, sizes = halo.spread(noise * live[:, None] * scale), []
        for _ in range(2):
            for _ in range(2):
                halo.update(self.backward(stencil.zeros(), x))
            sizes.append(norm(halo.comm, x[: halo.owned] * reciprocal(scale)))
        return float(np.sqrt(sizes[1] / sizes[0])) if sizes[0] else 0.0


def _factorized(stencil: Stencil, live: Mask) -> Coarsest:
    return Coarsest(stencil.halo, stencil.unrolled(), _unknown_scales(stencil, live))


def _unknown_scales(stencil: Stencil, live: Mask) -> Array:
    """For each channel of each dof. They are zero where there is no unknown."""
    blocks = stencil.halo.add(stencil.local_diagonal())
    return blocks.any(axis=2) * (live * _scale_of(blocks))[:, None]


def _scale_of(blocks: Array) -> Array:
    """What brings the largest entry of each block to one, from both sides."""
    entries = abs(blocks.reshape(len(blocks), blocks.shape[1] ** 2))
    return np.sqrt(reciprocal(functools.reduce(np.maximum, entries.T)))


def _inverted(blocks: Array) -> Array:
    """The inverses of symmetric blocks. A channel that is absent stays zero."""
    if blocks.shape[1] == 1:
        return reciprocal(blocks)
    m, a, c = blocks[:, 0, 0], blocks[:, 1, 0], blocks[:, 1, 1]
    factor, alone = reciprocal(m * c - a * a), a == 0
    first = np.where(alone, reciprocal(m), c * factor)
    second = np.where(alone, reciprocal(c), m * factor)
    return np.stack([first, -a * factor, -a * factor, second], axis=1).reshape(-1, 2, 2)
