"""Data that a transient problem sets at each step."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from fetiocp.assembly.data import describe, storage
from fetiocp.assembly.integrals import Reader, depends_on
from fetiocp.assembly.kernels import assign, owned
from fetiocp.assembly.lifted_forms import Lifter
from fetiocp.errors import InputError
from fetiocp.meshes.values import Value
from fetiocp.objectives.series import Spool
from fetiocp.parallel import Array, anywhere, together
from fetiocp.problems.arrays import numbers

type Target = fem.Constant | fem.Function


def targets_of(data: object) -> dict[str, Target]:
    """What `data` sets, by the names that errors give it."""
    if not isinstance(data, Mapping | None):
        raise InputError(f"data is {describe(data)}. Give a dictionary, as in data={{f: table}}.")
    for target in data or {}:
        if not isinstance(target, fem.Constant | fem.Function):
            raise InputError(f"A key of data is {describe(target)}. Give a Constant or a Function.")
    names = [getattr(target, "name", "f") for target in data or {}]
    names = [
        f"key {k}" if name == "f" or names.count(name) > 1 else repr(name)
        for k, name in enumerate(names)
    ]
    return {f"The table for {name} of data": target for name, target in zip(names, data or {})}


class Table:
    """The values of a `target` at the ends of the steps. All methods are collective.

    A sequence has no entry for time zero, so its first stands for that too.

    Attributes:
        terminals: The target's twin, and its copies for the two steps before.
        checksum: Of all entries, as they were last read.
    """

    def __init__(self, name: str, target: Target, given: Any, times: Array, lifter: Lifter) -> None:
        self._name, self.target, self._given = name, target, given
        self._times, self._comm = times, lifter.mesh.comm
        if isinstance(target, fem.Constant):
            copies = [fem.Constant(lifter.mesh, target.value.copy()) for _ in range(2)]
            self.terminals: list[Expr] = [lifter.constant(target), *copies]
        else:
            field = lifter.field(target)
            self.terminals = [field.twin, *(field.like("earlier").twin for _ in range(2))]
        self._lags, self._starts = [0], False
        self.checksum = np.zeros(1)

    def attend(self, form: Reader, starts: bool) -> None:
        """Set only the terminals of this form. `starts` says if time zero is needed besides."""
        self._lags = [0] + [lag for lag in (1, 2) if depends_on(form, [self.terminals[lag]])]
        self._starts = starts or len(self._lags) > 1
        self.read()

    def read(self) -> None:
        """Take in all entries, as they now stand."""
        entry, rows, checksum = self._entries(), Spool(), 0
        for k in range(-1 if self._starts and _is_formula(self._given) else 0, len(self._times)):
            rows.append(values := self._values(entry(k), k))
            checksum = zlib.crc32(values.tobytes(), checksum)
        self._rows, self._first, self.checksum[0] = rows, rows.rows - len(self._times), checksum

    def row(self, k: int) -> Array:
        """The target's whole array in the step with index k."""
        return self._rows.row(max(k + self._first, 0))

    def set(self, k: int) -> None:
        for lag in self._lags:
            storage(self.terminals[lag]).flat = self.row(k - lag)

    def _entries(self) -> Callable[[int], object]:
        given, steps = self._given, len(self._times)
        if _is_formula(given):
            return self._called
        with together(self._comm):
            if hasattr(given, "to_numpy"):
                given = numbers(self._name, given)
            if not (isinstance(given, Sequence) or (isinstance(given, np.ndarray) and given.ndim)):
                raise InputError(
                    f"{self._name} is {describe(given)}. Give a sequence with an entry for each "
                    "step, or a callable of t."
                )
            if len(given) != steps:
                raise InputError(
                    f"{self._name} has {len(given)} entries, and there are {steps} steps. Give one "
                    "for the end of each step, and none for time zero."
                )
        return given.__getitem__

    def _called(self, k: int) -> object:
        t = float(self._times[k]) if k >= 0 else 0.0
        with together(self._comm):
            try:
                return self._given(t)
            except Exception as error:
                raise InputError(
                    f"{self._name} raised {type(error).__name__} at t = {t:g}: {error}. It must "
                    "take one time, and return the value then."
                ) from error

    def _values(self, entry: object, k: int) -> Array:
        what = f"{self._name}, in row {k}," if k >= 0 else f"{self._name}, at time zero,"
        if isinstance(self.target, fem.Function):
            values = self._dofs(entry, what)
        else:
            with together(self._comm):
                values, shape = numbers(what, getattr(entry, "value", entry)), self.target.ufl_shape
                if np.squeeze(values).shape != np.squeeze(self.target.value).shape:
                    raise InputError(
                        f"{what} has the shape {values.shape}, and its Constant has {shape}. Give "
                        "one number for each component."
                    )
        if anywhere(self._comm, ~np.isfinite(values)):
            raise InputError(f"{what} is not finite. Give finite values, with no gaps.")
        return values

    def _dofs(self, entry: object, what: str) -> Array:
        V = self.target.function_space
        function = fem.Function(V)
        sizes = (function.x.array.shape, owned(function).shape)
        if not anywhere(self._comm, not isinstance(entry, np.ndarray) or entry.shape not in sizes):
            assign(function, np.asarray(entry)[: len(owned(function))])
        else:
            Value(V, entry, what).put(function)
            function.x.scatter_forward()
        return function.x.array


def _is_formula(given: object) -> bool:
    return callable(given) and not isinstance(given, Expr)
