"""A field over the time steps."""

import tempfile
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from fetiocp.assembly.kernels import assign
from fetiocp.assembly.points.interpolant import Interpolant
from fetiocp.linalg.blocks import Fields
from fetiocp.objectives.timetable import Rows
from fetiocp.parallel import Array

_IN_MEMORY = 2**24  # bytes of a spool, beyond which it moves to a temporary file


class Course(NamedTuple):
    """A trajectory's cost, and its owned dofs at time zero and at the step with a given index."""

    cost: float
    initial: Array
    state: Callable[[int], Array]
    adjoint: Callable[[int], Array] | None


class Start(NamedTuple):
    """What a transient solve starts from.

    Attributes:
        state: At time zero, for these controls.
        fields: Of a step, as the user left them.
        controls: Of each step.
        parts: What in the state at time zero follows the controls.
        course: Of the solve that gave those controls, if one did.
    """

    state: Array
    fields: Fields
    controls: Rows
    parts: Sequence[Interpolant] = ()
    course: Course | None = None


class Series(Sequence[fem.Function]):
    """One `Function` for each time step. Indexing makes a new one, and is collective."""

    def __init__(
        self, space: fem.FunctionSpace, steps: int, values: Callable[[int], Array], name: str
    ) -> None:
        """`values(k)` gives this rank's owned dofs at the step with index k."""
        self.function_space, self.name, self._steps, self._values = space, name, steps, values

    def __len__(self) -> int:
        return self._steps

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self._steps)[index]
        if isinstance(chosen, range):
            return [self[k] for k in chosen]
        function = fem.Function(self.function_space, name=self.name)
        assign(function, self._values(chosen))
        return function

    def __repr__(self) -> str:
        return f"<Series {self.name!r} of {self._steps} steps>"


class Spool:
    """Rows of one length, written in turn and read by number, which need not fit in memory."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._bytes = self.rows = 0

    def append(self, row: Array) -> None:
        self._file.seek(self.rows * self._bytes)
        self._file.write(row.tobytes())
        self._bytes, self.rows = row.nbytes, self.rows + 1

    def row(self, index: int) -> Array:
        self._file.seek(index % self.rows * self._bytes)
        return np.frombuffer(self._file.read(self._bytes))
