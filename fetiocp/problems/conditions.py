"""The conditions that users put in `bcs`, and which state each of them is for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from numpy.typing import ArrayLike

from fetiocp.assembly.conditions import Imposed
from fetiocp.assembly.continuity import Link, Part, is_nodal
from fetiocp.assembly.data import describe
from fetiocp.assembly.fields import Field, Stack
from fetiocp.assembly.traces import Steered
from fetiocp.compat import native
from fetiocp.errors import InputError
from fetiocp.linalg.blocks import CONTROL
from fetiocp.meshes.placement import Facets, local_count, placement_of, root_of
from fetiocp.meshes.regions import Regions, cells_at_facets, facets_at, owned_sides
from fetiocp.parallel import Indices, anywhere
from fetiocp.problems.inputs import shares
from fetiocp.problems.steady import Steady


class DirichletControl:
    """In `bcs`, imposes `state = control` strongly on `facets`.

    Args:
        control: One of the problem's controls, in a continuous Lagrange space.
        facets: This rank's boundary facets, as from `domain.facets("inlet")`. For a control on a
            submesh of facets, by default all of those.
        space: The space of the state to set, or a sub-space of it. By default the one state, or
            the one part of a state, that is there and has the control's shape.

    Where an ordinary condition fixes the same dof, that one holds.
    """

    def __init__(
        self,
        control: fem.Function | Steady,
        facets: ArrayLike | None = None,
        space: fem.FunctionSpace | None = None,
    ) -> None:
        control = control.control if isinstance(control, Steady) else control
        if not isinstance(control, fem.Function):
            raise InputError(
                f"The control is {describe(control)}. Give a dolfinx.fem.Function. A Constant "
                "goes in an ordinary condition, as in domain.dirichlet(V, c, group)."
            )
        mesh = control.function_space.mesh
        if (placement := placement_of(mesh)) and placement.of_facets:
            mesh, facets = placement.root, placement.entities if facets is None else facets
        if isinstance(facets, Facets) and facets.mesh and root_of(facets.mesh) is root_of(mesh):
            mesh = facets.mesh
        numbers, dim = np.asarray([] if facets is None else facets), mesh.topology.dim
        mesh.topology.create_connectivity(dim - 1, dim)
        wrong = numbers.size and (
            numbers.dtype.kind not in "iu"
            or not 0 <= numbers.min() <= numbers.max() < local_count(mesh, dim - 1)
        )
        if anywhere(mesh.comm, wrong) or not anywhere(mesh.comm, numbers.size):
            raise InputError(
                "DirichletControl needs the numbers of some facets. Give domain.facets(group)."
            )
        self.control, self.facets, self.space = control, Facets.of(mesh, np.unique(numbers)), space


class Continuity:
    """In `bcs`, makes the `first` state equal to the `second` where their submeshes meet.

    Equal elements are tied node by node. Otherwise the richer trace is set to the poorer. Either
    may be a part of a mixed state, as in `Continuity(w.sub(0), y)`.
    """

    def __init__(self, first: fem.Function, second: fem.Function) -> None:
        for state in (first, second):
            if not isinstance(state, fem.Function):
                raise InputError(
                    f"Continuity got {describe(state)}. Give two states, or parts of them from "
                    ".sub(k)."
                )
        self.first, self.second = first, second


type Condition = fem.DirichletBC | DirichletControl | Continuity


@dataclass
class SortedConditions:
    """The user's conditions in terms of the problem's fields.

    Attributes:
        footprints: For each Dirichlet control, a form that holds it exactly where it acts.
    """

    imposed: list[Imposed] = field(default_factory=list)
    steered: list[Steered] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    footprints: list[ufl.Form] = field(default_factory=list)


def sorted_conditions(
    bcs: Sequence[object], states: Stack, controls: list[Stack]
) -> SortedConditions:
    """Check the conditions, which are flat or in a list for each state. Collective."""
    found = SortedConditions()
    for name, bc, candidates in _named(bcs, len(states.fields)):
        if isinstance(bc, fem.DirichletBC):
            found.imposed.append(Imposed(_fixed_state(name, bc, states, candidates), bc, name))
        elif isinstance(bc, Continuity):
            found.links.append((_part(name, bc.first, states), _part(name, bc.second, states)))
        elif isinstance(bc, DirichletControl):
            found.steered.append(steered := _steered(name, bc, states, controls, candidates))
            (control,), regions = controls[steered.control - CONTROL].twins, Regions()
            where = ufl.ds(regions.enter(steered.sides), domain=states.mesh, subdomain_data=regions)
            found.footprints.append(ufl.inner(control, control) * where)
        else:
            raise InputError(
                f"{name} is {describe(bc)}. Make it with domain.dirichlet or fem.dirichletbc."
            )
    return found


def _named(bcs: Sequence[object], count: int) -> Iterator[tuple[str, object, Sequence[int]]]:
    """Each condition with its name, and the states that it may be for."""
    lists = [entry for entry in bcs if isinstance(entry, list | tuple)]
    if lists and len(lists) != count:
        raise InputError(
            f"bcs holds {len(lists)} lists, but there are {count} states. Give a flat list, or "
            "one list for each state, with [] for a state that has no conditions."
        )
    state = 0
    for index, entry in enumerate(bcs):
        if isinstance(entry, list | tuple):
            yield from ((f"bcs[{index}][{k}]", bc, [state]) for k, bc in enumerate(entry))
            state += 1
        else:
            yield f"bcs[{index}]", entry, range(count)


def _ambiguous(name: str, fitting: Sequence[int]) -> InputError:
    which = " and ".join(f"state[{k}]" for k in fitting)
    return InputError(
        f"{name} is ambiguous: it fits {which}. Give bcs as a list for each state, as in "
        "bcs=[[bc], [bc]]."
    )


def _fixed_state(name: str, bc: fem.DirichletBC, states: Stack, candidates: Sequence[int]) -> int:
    spaces = [native(function.function_space) for function in states.functions]
    fitting = [k for k in candidates if spaces[k].contains(bc.function_space)]  # type: ignore[attr-defined]
    if not fitting:
        raise InputError(
            f"{name} is a boundary condition on another space than the state's. "
            "Build it on state.function_space, or on a sub-space of it."
        )
    if len(fitting) > 1:
        raise _ambiguous(name, fitting)
    return fitting[0]


def _part(name: str, given: fem.Function, states: Stack) -> Part:
    for k, state in enumerate(states.fields):
        if shares(states.comm, [given.x.array], [state.function]):
            if state.on_facets:
                raise InputError(
                    f"{name} ties state[{k}], which is on a submesh of facets. Continuity is for "
                    "states on cells. Couple this one in F."
                )
            return Part(k, tuple(given.function_space.component()))
    raise InputError(
        f"{name} is a Continuity of the Function {given.name!r}, which is no state of the "
        "problem. Pass the same Function in `state`."
    )


def _steered(
    name: str, bc: DirichletControl, states: Stack, controls: list[Stack], candidates: Sequence[int]
) -> Steered:
    numbers = [i for i, stack in enumerate(controls, CONTROL) if stack.function is bc.control]
    if not numbers:
        raise InputError(
            "A DirichletControl holds a Function that is no control of the problem. "
            "Pass the same Function as `control`."
        )
    (control,), facets = controls[numbers[0] - CONTROL].fields, bc.facets.on(states.mesh)
    shaped = [part for k in candidates for part in _parts_for(bc, k, states.fields[k].function)]
    sides = {part: _boundary(states.fields[part.state], facets) for part in shaped}
    fitting = [part for part in shaped if anywhere(states.comm, sides[part].size)]
    if shaped and not fitting:
        raise InputError(
            f"{name} covers nothing: its facets are not on the boundary of a state's mesh. Give "
            "boundary facets, from domain.facets(group)."
        )
    if len(owners := sorted({part.state for part in fitting})) > 1:
        raise _ambiguous(name, owners)
    if len(fitting) != 1:
        raise InputError(
            f"{len(fitting)} parts of the state have the shape {bc.control.ufl_shape} of the "
            "Dirichlet control. Name one, as in DirichletControl(u, facets, space=V.sub(0))."
        )
    if not (is_nodal(control.space) and is_nodal(fitting[0].space(states))):
        raise InputError(
            "A Dirichlet control and its state must be continuous Lagrange functions. "
            "For others, impose the control weakly under ds."
        )
    _check_reach(name, control, sides[fitting[0]])
    return Steered(fitting[0], numbers[0], sides[fitting[0]])


def _parts_for(bc: DirichletControl, k: int, state: fem.Function) -> list[Part]:
    """Those of a state that have the control's shape, and are the space that was asked for."""
    V = state.function_space
    spaces = [V.sub(n) for n in range(V.num_sub_spaces)] if V.ufl_element().is_mixed else [V]
    return [
        Part(k, tuple(space.component()))
        for space in (spaces if bc.space is None else [bc.space])
        if V.contains(space) and space.value_shape == bc.control.ufl_shape
    ]


def _boundary(state: Field, facets: Indices) -> Indices:
    """The sides of owned cells at those facets that bound the state's mesh."""
    mesh, cells = state.space.mesh, state.lifted.cells
    if not state.on_submesh:
        return owned_sides(mesh, np.intersect1d(facets, exterior_facet_indices(mesh.topology)))
    bounding = (cells_at_facets(mesh, cells)[facets] == 1) & (not state.on_facets)
    return owned_sides(mesh, facets[bounding], cells)


def _check_reach(name: str, control: Field, sides: Indices) -> None:
    mesh, placement = control.space.mesh, placement_of(control.function.function_space.mesh)
    if control.on_submesh and placement:
        where = facets_at(mesh, sides) if placement.of_facets else sides[:, 0]
        if anywhere(mesh.comm, ~placement.inside[where]):
            raise InputError(
                f"{name} uses the control where it does not live: it is on {placement.name}. Put "
                "it on a submesh of these facets, or on the state's mesh."
            )
