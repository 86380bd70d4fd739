"""The `Constant`s among a result's controls, which a solve holds as fields of constants."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fetiocp.assembly.fields import as_function
from fetiocp.assembly.kernels import owned
from fetiocp.objectives.series import Series
from fetiocp.parallel import Array
from fetiocp.problems.formulation import Stored

UNNAMED = "f"  # what DOLFINx calls a Function that was given no name


class Constants(Sequence[fem.Constant]):
    """One `Constant` for each time step. `numpy.asarray` gives a row of values for each."""

    def __init__(self, mesh: Mesh, values: Array, name: str) -> None:
        self._mesh, self.value, self.name = mesh, values, name

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return [self[k] for k in chosen]
        return _constant(self._mesh, self.value[chosen], self.name)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.value, dtype)

    def __repr__(self) -> str:
        return f"<Constants {self.name!r} of {len(self)} steps>"


type Parameter = fem.Constant | Constants


def is_parameter(control: object) -> bool:
    return isinstance(control, fem.Constant | Constants)


def as_parameter(field: Stored) -> Parameter:
    """From a field in the space of constants. Collective."""
    V = field.function_space
    if isinstance(field, Series):
        values = np.array([step.x.array for step in field]).reshape(len(field), *V.value_shape)
        return Constants(V.mesh, values, field.name)
    return _constant(V.mesh, field.x.array.reshape(V.value_shape), field.name)


def as_field(mesh: Mesh, parameter: Parameter) -> Stored:
    """The reverse. Collective."""
    if isinstance(parameter, fem.Constant):
        return as_function(mesh, parameter)
    first, values = as_function(mesh, parameter[0]), parameter.value
    size = len(owned(first))
    return Series(first.function_space, len(values), lambda k: values[k].ravel()[:size], first.name)


def _constant(mesh: Mesh, value: Array, name: str) -> fem.Constant:
    constant = fem.Constant(mesh, np.array(value))
    if name != UNNAMED:
        constant.name = name
    return constant


@dataclass(frozen=True)
class Entry:
    """One component of a parameter: a number, or one for each step. So is its standard `error`."""

    name: str
    value: Array
    error: Array | None

    @property
    def is_undetermined(self) -> bool:
        return self.error is not None and bool(np.isinf(self.error).any())

    def __str__(self) -> str:
        if self.value.ndim:
            return f"{self.name}: from {self.value.min():.6g} to {self.value.max():.6g} over time"
        if self.error is None or not np.isfinite(self.error):
            return f"{self.name} = {self.value:.8g}" + ", undetermined" * self.is_undetermined
        digits = _digits(self.value, self.error)
        return f"{self.name} = {self.value:.{digits}g} ± {self.error:.2g}"


def _digits(value: Array, error: Array) -> int:
    """Of a value, down to the second one of its error."""
    if not (value and error):
        return 8
    return int(np.clip(np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 2, 1, 8))


def entries_of(controls: Sequence[object], errors: Sequence[Any]) -> Iterator[Entry]:
    """`errors` has those of each control, or None."""
    for k, (control, error) in enumerate(zip(controls, errors)):
        if isinstance(control, fem.Constant | Constants):
            name = getattr(control, "name", UNNAMED)
            name = name if name != UNNAMED else "control" + f"[{k}]" * (len(controls) > 1)
            for index in np.ndindex(control.value.shape[isinstance(control, Constants) :]):
                own = None if error is None else np.asarray(error)[..., *index]
                yield Entry(
                    name + "".join(f"[{i}]" for i in index), control.value[..., *index], own
                )
