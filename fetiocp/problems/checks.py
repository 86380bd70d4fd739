"""Checks of what the user gives to a problem. Every rank reaches the same verdict."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem

from fetiocp.assembly.data import describe
from fetiocp.errors import InputError
from fetiocp.meshes.placement import is_within, root_of
from fetiocp.problems.steady import Control, Steady


@contextlib.contextmanager
def shallow_forms() -> Iterator[None]:
    """UFL and FFCx recurse, and give up on a table that is written as a formula."""
    try:
        yield
    except RecursionError:
        raise InputError(
            "A form is nested too deeply, as a long chain of conditionals is. Give readings as "
            "oc.Sensors, values over time as data={f: table}, and values in space as a Function."
        ) from None


def is_listed(given: object) -> bool:
    return isinstance(given, list | tuple)


def unknowns(state: object, control: object) -> tuple[list[fem.Function], list[Control]]:
    """Check the states and the controls, and return both as lists, without any `Steady`."""
    states = _listed("state", state)
    controls = [u.control if isinstance(u, Steady) else u for u in _listed("control", control)]
    for role, given in (("state", states), ("control", controls)):
        for each in given:
            _check_unknown(role, each, states[0])
    if len({*states, *controls}) < len(states) + len(controls):
        raise InputError(
            "One Function or Constant is given twice as state or control. Give each its own."
        )
    return states, controls


def steady_places(control: object) -> list[int]:
    return [k for k, u in enumerate(_listed("control", control)) if isinstance(u, Steady)]


def _listed(role: str, given: object) -> list[Any]:
    items = list(given) if isinstance(given, list | tuple) else [given]
    if not items:
        raise InputError(f"{role} is an empty list. Give at least one Function.")
    return items


def _check_unknown(role: str, given: object, first: fem.Function) -> None:
    if not isinstance(given, fem.Function if role == "state" else fem.Function | fem.Constant):
        kinds = "a dolfinx.fem.Function" + " or Constant" * (role == "control")
        raise InputError(f"The {role} is {describe(given)}. Give {kinds}.")
    if isinstance(given, fem.Function) and given.function_space.component():
        raise InputError(f"The {role} is part of a mixed Function. Give a whole Function.")
    if given.dtype != np.float64:
        raise InputError(f"The {role} holds {given.dtype}. Use real float64 values.")
    if not is_within(ufl.domain.extract_unique_domain(given), root_of(first.function_space.mesh)):
        raise InputError(
            f"A {role} lives on another mesh than the first state, and the two have no common "
            "parent. Take their meshes from one Domain, with domain.submesh."
        )


def for_each_state[T](name: str, given: T | Sequence[T], state: object) -> dict[str, T]:
    """An argument's entry for each state, by the name that errors give it."""
    if not isinstance(state, list | tuple):
        return {name: cast(T, given)}
    entries = list(given) if isinstance(given, list | tuple) else [cast(T, given)]
    if len(entries) != len(state):
        raise InputError(
            f"The lists differ in length: state has {len(state)} entries, and {name} has "
            f"{len(entries)}. Give {name} as a list with one entry for each state, in their order."
        )
    return {f"{name}[{k}]": entry for k, entry in enumerate(entries)}


def residual(name: str, form: object, state: fem.Function) -> None:
    """Check that a form is a residual for the state."""
    if isinstance(form, ufl.Form) and len(_test_functions(form)) > 1:
        raise InputError(
            f"{name} holds test functions of several spaces. Give each state its own equation, "
            "as in F=[F1, F2] with state=[y1, y2]."
        )
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
        raise InputError(
            f"{name} is {describe(form)}, not a residual. Write it with one TestFunction, and with "
            "the state Function where a TrialFunction would stand."
        )
    tested, V = form.arguments()[0].ufl_function_space(), state.function_space
    if tested.ufl_element() != V.ufl_element() or tested.ufl_domain() != V.ufl_domain():
        raise InputError(
            f"The test function of {name} is not from the state's space. Use "
            "TestFunction(state.function_space), and list equations in the order of their states."
        )
    _integrands(name, form)


def _test_functions(form: ufl.Form) -> set[ufl.Argument]:
    arguments = ufl.algorithms.extract_type(form, ufl.Argument)
    return {argument for argument in arguments if argument.number() == 0}


def functional(name: str, form: object) -> None:
    if not isinstance(form, ufl.Form) or form.arguments() or form.empty():
        raise InputError(
            f"{name} is {describe(form)}, not a scalar cost. Write an integral without test or "
            "trial functions, as in 0.5 * inner(y - target, y - target) * dx."
        )
    _integrands(name, form)


def _integrands(name: str, form: ufl.Form) -> None:
    for integral in form.integrals():
        if ufl.algorithms.extract_arguments(integral) != list(form.arguments()):
            raise InputError(f"A term of {name} lacks the test function. Multiply it by one.")
    for item in (*form.coefficients(), *form.constants()):
        if not isinstance(item, fem.Function | fem.Constant):
            raise InputError(
                f"{name} holds a bare UFL {type(item).__name__}, which has no values. "
                "Use dolfinx.fem.Function and dolfinx.fem.Constant."
            )
        if item.dtype != np.float64:
            raise InputError(f"{name} holds {item.dtype} data. Use real float64 values.")


def conditions(bcs: object) -> tuple[object, ...]:
    return tuple(bcs) if isinstance(bcs, Sequence) else () if bcs is None else (bcs,)
