"""The blocks of a time step's derivatives, as maps between its arguments."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from fetiocp.assembly.derivatives import Derivative
from fetiocp.assembly.scheme import Scheme
from fetiocp.linalg.blocks import ADJOINT, STATE
from fetiocp.linalg.maps import Side, linear_map
from fetiocp.linalg.sparse import rows_scaled
from fetiocp.parallel import total

OLD, NEW, INPUT = range(3)
"""The arguments of a step: the earlier states, the new ones and the packed control."""

_EQUATIONS = 3  # the rows of the step's equation, which are laid out as the new states are

type Curvature = dict[tuple[int, int], Any]
"""Second derivatives as maps, by pairs of arguments."""


class StepMaps:
    """Makes a map again only when its blocks have changed, which most never do. Collective."""

    def __init__(self, scheme: Scheme) -> None:
        self._system, self._assembler = scheme.system, scheme.assembler
        scatters, history = scheme.assembler.scatters, scheme.lags[1:]
        self._scatter, self._depth = scatters[STATE], len(history)
        states = Side(slice(None), self._scatter)
        if self._depth > 1:
            everything = np.ones(self._scatter.owned, bool)
            states = Side.packed(scatters, dict.fromkeys(history, everything))
        self.controls = Side.packed(scatters, self._system.packing.free)
        self._sides = {OLD: states, NEW: states, INPUT: self.controls, _EQUATIONS: states}
        self._fields = {OLD: history, NEW: [STATE], _EQUATIONS: [ADJOINT]}
        self._fields[INPUT] = list(self._system.packing.free)
        self._known: dict[object, tuple[list[object], Any]] = {}

    def loads(self, argument: int, unit: float) -> tuple[Any, Any]:
        """C for `OLD` or G for `INPUT`, and its transpose. Fixed dofs have a diagonal `unit`."""

        def build(block: sp.csr_array) -> tuple[Any, Any]:
            free = self._scatter.spread(self._system.free[STATE])
            block = rows_scaled(block, -1.0 * free)
            if argument == INPUT and self._system.conditions.traces:
                block = block + unit * self._traces()
            if argument == OLD and self._depth > 1:  # the newest of the old states is handed on
                block = sp.vstack([block, sp.diags_array(self._owned(), shape=block.shape)])
            block = self._widened(block, _EQUATIONS, argument)
            rows, columns = self._sides[_EQUATIONS], self._sides[argument]
            return linear_map(block, rows, columns), linear_map(block.T, columns, rows)

        traces = self._system.conditions.traces if argument == INPUT else []
        slopes = [trace.matrix(self._assembler.layout) for trace in traces]
        return self._kept(_EQUATIONS, argument, build, unit * bool(traces), slopes)

    def curvature(self, a: int, b: int) -> Any:
        """The second derivative of the step's Lagrangian in two arguments, or None for zero."""

        def build(block: sp.csr_array) -> Any:
            present = total(self._system.comm, block.nnz)
            return self._map(block, a, b) if present else None

        return self._kept(a, b, build)

    def curvatures_of(self, hessian: Mapping[tuple[int, int], Derivative]) -> Curvature:
        """The maps for other second derivatives in the state and the controls, as they stand."""
        maps = {}
        for a, b in itertools.product((NEW, INPUT), repeat=2):
            blocks = self._blocks(hessian, a, b)
            if any(block is not None for block in blocks):
                maps[a, b] = self._map(self._joined(a, b, blocks), a, b)
        return maps

    def _kept[T](
        self,
        a: int,
        b: int,
        build: Callable[[sp.csr_array], T],
        unit: float = 0.0,
        others: Sequence[object] = (),
    ) -> T:
        """What `build` makes of the blocks, anew if they, the `unit` or the `others` are."""
        blocks = self._blocks(self._system.lagrangian.hessian, a, b)
        known, value = self._known.get((a, b), ([None], None))
        if known[0] != unit or any(
            new is not old for new, old in zip([*blocks, *others], known[1:])
        ):
            value = build(self._joined(a, b, blocks))
            self._known[a, b] = [unit, *blocks, *others], value
        return value

    def _blocks(self, hessian: Mapping[tuple[int, int], Derivative], a: int, b: int) -> list[Any]:
        keys = [(max(pair), min(pair)) for pair in self._pairs(a, b)]
        return [self._assembler.block(hessian[key]) if key in hessian else None for key in keys]

    def _pairs(self, a: int, b: int) -> list[tuple[int, int]]:
        return [(i, j) for i in self._fields[a] for j in self._fields[b]]

    def _joined(self, a: int, b: int, blocks: list[Any]) -> sp.csr_array:
        """The local matrix between two arguments, from the blocks for their pairs of fields."""
        scatters, pairs, width = self._assembler.scatters, self._pairs(a, b), len(self._fields[b])
        parts = []
        for (i, j), block in zip(pairs, blocks):
            if block is None:
                parts.append(sp.csr_array((scatters[i].copies, scatters[j].copies)))
            else:
                parts.append(block if i >= j else block.T.tocsr())
        grid = [parts[k : k + width] for k in range(0, len(parts), width)]
        return parts[0] if len(parts) == 1 else sp.block_array(grid, format="csr")

    def _map(self, block: sp.csr_array, a: int, b: int) -> Any:
        return linear_map(self._widened(block, a, b), self._sides[a], self._sides[b])

    def _widened(self, block: sp.sparray, a: int, b: int) -> sp.sparray:
        """With zeros for the earlier states that follow the new one."""
        if self._depth == 1:
            return block
        block, copies = sp.csr_array(block, copy=True), self._scatter.copies * self._depth
        block.resize([n if each == INPUT else copies for each, n in zip((a, b), block.shape)])
        return block

    def _owned(self) -> np.ndarray:
        return 1.0 * (np.arange(self._scatter.copies) < self._scatter.owned)

    def _traces(self) -> sp.sparray:
        scatters, height = self._assembler.scatters, self._scatter.copies
        parts = {i: sp.csr_array((height, scatters[i].copies)) for i in self._fields[INPUT]}
        for trace in self._system.conditions.traces:
            parts[trace.control] += rows_scaled(trace.matrix(self._assembler.layout), self._owned())
        return sp.hstack(list(parts.values()))
