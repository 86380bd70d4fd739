"""Some dofs of a block system as one vector with channels, which a stencil acts on."""

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, Masks
from fetiocp.linalg.exchange import starts
from fetiocp.linalg.halo import Halo
from fetiocp.linalg.multigrid.coarsening import Linear, Part
from fetiocp.linalg.multigrid.stencil import Layer, Stencil
from fetiocp.parallel import Array, Indices, offsets


class Variable(Protocol):
    """A scalar or a vector in a field, such as a velocity. `dofs` is owned nodes x components."""

    dofs: Indices
    is_constant: bool
    steers: bool

    def modes(self) -> Array | Linear: ...
    def points(self) -> Array: ...
    def integrals(self) -> tuple[Array, Array]: ...
    def mass(self) -> tuple[Halo, sp.csr_array]: ...


class Channels:
    """The dofs of some variables, field after field. Collective.

    A dof of the state has its adjoint in a second channel, if the system has one. A dof of a
    control leaves that channel empty.

    Attributes:
        live: Which of the owned dofs are unknowns.
        places: For each copy of each field's dofs its place here, or -1 for no unknown.
    """

    def __init__(
        self, matrix: BlockMatrix, free: Masks, variables: dict[int, list[Variable]]
    ) -> None:
        comm, self._variables, self.count = matrix.comm, variables, 1 + (ADJOINT in free)
        dofs = {
            i: np.sort(np.concatenate([v.dofs for v in each], axis=None))
            for i, each in variables.items()
        }
        bounds = starts(np.array([len(chosen) for chosen in dofs.values()]))
        first, ghosts = offsets(comm, bounds[-1])[comm.rank], np.zeros(0, np.int64)
        self.places: dict[int, Indices] = {}
        self._own_places: dict[int, Indices] = {}  # also of the dofs that are no unknowns
        self._owned: dict[int, tuple[slice, Indices | slice]] = {}  # rows here, and dofs there
        for (i, chosen), start, end in zip(dofs.items(), bounds, bounds[1:]):
            scatter = matrix.scatters[i]
            own = self._own_places[i] = np.full(scatter.owned, -1)
            own[chosen] = np.arange(start, end)
            numbers = scatter.spread(np.where(free[i] & (own >= 0), first + own, -1))
            away = scatter.owned + np.flatnonzero(numbers[scatter.owned :] >= 0)
            self.places[i] = np.where(numbers >= 0, numbers - first, -1).astype(np.int32)
            self.places[i][away] = bounds[-1] + len(ghosts) + np.arange(len(away))
            ghosts = np.append(ghosts, numbers[away])
            self._owned[i] = slice(start, end), slice(None) if end - start == len(own) else chosen
        self.halo = Halo(comm, bounds[-1], ghosts)
        self.live = np.concatenate([free[i][chosen] for i, chosen in dofs.items()])
        if self.count == 2:
            self.places[ADJOINT], self._owned[ADJOINT] = self.places[STATE], self._owned[STATE]

    def parts(self) -> list[Part]:
        return [
            Part(
                self._own_places[i][v.dofs],
                v.modes(),
                (self.count - 1, 0) if i == STATE else (0, 0),
                v.steers,
            )
            for i, each in self._variables.items()
            for v in each
        ]

    def stencil(self, matrix: BlockMatrix, units: dict[int, float]) -> Stencil:
        """The matrix on these dofs, with each field in its unit."""
        sources, layers = {}, []
        for i, place in self.places.items():
            sources[i] = np.full(self.halo.copies, -1, np.int32)
            sources[i][place[place >= 0]] = np.flatnonzero(place >= 0)
        for i in self.places:
            for j in self.places:
                if (block := matrix.local(i, j)) is not None:
                    channels = int(i == ADJOINT), int(j == ADJOINT)
                    factor = units[i] * units[j]
                    layers.append(
                        Layer(block.tocsr(), sources[i], self.places[j], channels, factor)
                    )
        return Stencil.of(self.halo, self.count, layers)

    def gather(self, x: Fields, units: dict[int, float]) -> Array:
        """The vector with a row for each copy, of which the ghosts are zero."""
        joined = np.zeros((self.halo.copies, self.count))
        for i, (rows, dofs) in self._owned.items():
            np.multiply(x[i][dofs], units[i], out=joined[rows, int(i == ADJOINT)])
        return joined

    def scatter(self, joined: Array, units: dict[int, float], x: Fields) -> None:
        """Write the owned rows into the fields."""
        for i, (rows, dofs) in self._owned.items():
            x[i][dofs] = units[i] * joined[rows, int(i == ADJOINT)]
