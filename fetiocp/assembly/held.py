"""The dofs of a control that F does not depend on. They are held at the user's values."""

import warnings
import weakref

import numpy as np
from dolfinx import fem

from fetiocp.assembly.controls import Nonsmooth
from fetiocp.assembly.kernels import frozen, owned
from fetiocp.parallel import Array, Mask, anywhere, total


class Ledger:
    """Tells the values that the user put in a control from those that solves left there.

    It belongs to the `Function`, and so serves all problems that share it.
    """

    def __init__(self, control: fem.Function) -> None:
        self._given = frozen(owned(control))
        self._left = self._given
        self._bounds: list[Array | float] = []

    def given(self, control: fem.Function) -> Array:
        """The value that the user last put in each owned dof. Collective."""
        comm, values = control.function_space.mesh.comm, owned(control)
        written = values != self._left
        if anywhere(comm, written):
            # A dof that was left at zero or at a bound may have been set to that very value.
            telling = np.logical_and.reduce([values != plain for plain in (0.0, *self._bounds)])
            if not anywhere(comm, telling & ~written & (values != self._given)):
                written[:] = True
            self._given, self._left = np.where(written, values, self._given), values.copy()
        return self._given

    def note(self, values: Array) -> None:
        """A solve has written these values."""
        self._left = frozen(values)

    def note_bounds(self, lower: Array, upper: Array) -> None:
        self._bounds = [lower, upper]


_LEDGERS: weakref.WeakKeyDictionary[fem.Function, Ledger] = weakref.WeakKeyDictionary()


def ledger_of(control: fem.Function) -> Ledger:
    if control not in _LEDGERS:
        _LEDGERS[control] = Ledger(control)
    return _LEDGERS[control]


def warn_if_costly(
    name: str, values: Array, slope: Array, held: Mask, limits: Nonsmooth, cost: float
) -> bool:
    """Warn if moving the held dofs within their bounds would lower the cost. Collective.

    `slope` is the derivative of J. It is weighed by the size of the control's values.
    """
    comm = limits.comm
    pull = abs(limits.violation(limits.clip(values), slope)) * held
    reach = max(comm.allgather(abs(values).max(initial=0.0))) or 1.0
    if not total(comm, pull) * reach > 1e-8 * abs(cost):
        return False
    count = int(total(comm, pull > 1e-12 * max(comm.allgather(pull.max(initial=0.0)))))
    warnings.warn(
        f"J could fall further through {count} dofs of {name} that F does not depend on. They are "
        "no unknowns, and keep the values that you gave them. Integrate the control's cost only "
        "where it acts, or give those dofs the values that you want there.",
        stacklevel=5,
    )
    return True
