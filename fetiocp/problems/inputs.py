"""What a problem reads besides its forms, and the check that no unknown hides there.

An unknown where no derivative is taken would give a wrong optimum.
"""

from collections.abc import Iterable, Mapping, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fetiocp.assembly.conditions import Imposed
from fetiocp.assembly.data import condition_inputs, storage, terminals
from fetiocp.errors import InputError
from fetiocp.meshes import refresh
from fetiocp.parallel import Array, anywhere
from fetiocp.problems.steady import Control

_COPY = "If you mean the values that it has now, give a copy()."


def shares(comm: MPI.Comm, arrays: Iterable[Array], items: Sequence[Control]) -> bool:
    """Whether any array is the memory of one of the items, as that of `u.sub(0)` is u's."""
    return anywhere(comm, [np.may_share_memory(a, storage(b)) for a in arrays for b in items])


def aliases(comm: MPI.Comm, thing: object, items: Sequence[Control]) -> bool:
    """Whether a form or an expression holds something else that has the memory of an item."""
    others = [each for each in terminals(thing) if not any(each is item for item in items)]
    return shares(comm, map(storage, others), items)


def check_forms(
    comm: MPI.Comm, forms: Mapping[str, ufl.Form | Expr], unknowns: list[Control]
) -> None:
    for k, unknown in enumerate(unknowns[1:], 1):
        if shares(comm, [storage(unknown)], unknowns[:k]):
            raise InputError("The state and the controls share their memory. Give each its own.")
    for name, form in forms.items():
        if aliases(comm, form, unknowns):
            raise InputError(
                f"{name} holds a Function that shares its values with the state or a control, as "
                "those from .sub() and .split() do. UFL takes it for data, and would not "
                "differentiate it. Write ufl.split(y) or y[i] instead."
            )


def check_conditions(
    imposed: Sequence[Imposed], states: list[fem.Function], controls: list[Control]
) -> None:
    comm = states[0].function_space.mesh.comm
    for condition in imposed:
        read, own = condition_inputs(condition.bc), states[condition.state]
        if shares(comm, read, [u for u in controls if isinstance(u, fem.Function)]):
            raise InputError(
                f"The value of {condition.name} holds a control, and an ordinary condition is not "
                "differentiated in a Function. Give oc.DirichletControl(control, facets) with a "
                f"continuous Lagrange control, or impose the value weakly in F, under ds. {_COPY}"
            )
        for state in states:
            if shares(comm, read, [state]) and not (
                state is own and _keeps_values(condition.bc, own)
            ):
                tie = "" if state is own else "Tie two states with oc.Continuity. "
                raise InputError(
                    f"The value of {condition.name} depends on the state, and a condition is not "
                    f"differentiated in that. Impose it weakly in F, under ds. {tie}{_COPY}"
                )


def check_data(
    comm: MPI.Comm,
    targets: Mapping[str, Control],
    forms: Mapping[str, ufl.Form | Expr],
    others: Sequence[Array],
    taken: Sequence[Control],
) -> None:
    """`others` are the arrays that are read outside the forms. `taken` may be no target."""
    read = [*others, *map(storage, terminals(list(forms.values())))]
    for name, target in targets.items():
        if shares(comm, [storage(target)], taken):
            raise InputError(
                f"{name} would set the state, a control or the time. Give it a Function or a "
                "Constant of its own."
            )
        if not shares(comm, read, [target]):
            raise InputError(
                f"{name} sets what the problem does not read. Make its key the very Function or "
                "Constant that the forms or the conditions hold."
            )
        if aliases(comm, list(forms.values()), [target]):
            raise InputError(
                f"{name} sets a Function of which the forms hold a part from .sub() or .split(). "
                "Write ufl.split(f) or f[i] instead."
            )


def _keeps_values(bc: fem.DirichletBC, state: fem.Function) -> bool:
    """Whether a condition merely holds the state at the values that it has."""
    values, saved = state.x.array, state.x.array.copy()
    values[:] = np.random.default_rng(0).uniform(1, 2, len(values))
    state.x.scatter_forward()
    try:
        refresh(bc)
        imposed = values.copy()
        bc.set(imposed)
        return not anywhere(state.function_space.mesh.comm, abs(imposed - values) > 1e-10)
    finally:
        values[:] = saved


def check_limits(
    bounds: object, sparsity: object, unknowns: list[Control], timed: Sequence[Control] = ()
) -> None:
    """`timed` are the time, and the data that follow it."""
    comm = unknowns[0].function_space.mesh.comm
    read = list(map(storage, terminals([bounds, sparsity])))
    if shares(comm, read, unknowns):
        raise InputError(
            "A bound holds the state or a control, but bounds stay fixed during a solve. For "
            f"u <= w, make d = w - u the control, with the bounds (0, None). {_COPY}"
        )
    if shares(comm, read, timed):
        raise InputError(
            "A bound or the sparsity weight is the time, or follows it, but they are the same at "
            "all steps. For u <= g(t), write g(t) * w in the forms, and bound the control w by 1."
        )
