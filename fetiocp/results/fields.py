"""The fields of a result as they are shown: named, joined across submeshes, and unmixed."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from dolfinx.fem import Function
from dolfinx.mesh import Mesh
from ufl import AbstractFiniteElement

from fetiocp.errors import InputError
from fetiocp.meshes.placement import Placement, placement_of
from fetiocp.objectives.series import Series
from fetiocp.parallel import Indices
from fetiocp.problems.formulation import Stored
from fetiocp.problems.multipliers import Multiplier
from fetiocp.results.parameters import UNNAMED, is_parameter

type Given = Stored | Sequence[Stored]  # one field, or a list of them


@dataclass(frozen=True, eq=False)
class Field:
    """A scalar, vector or tensor field: one function, or several on disjoint submeshes.

    Attributes:
        role: "state", "control", "adjoint" or "constraint".
        name, title: What its array and its panel are called.
        functions: By their places in the result's list.
        facets: The whole mesh's local facets to which it is confined, if any.
        part: Which part of mixed functions it is, as in "[1][0]".
        varies: Whether it is one step of several, in a transient result.
    """

    role: str
    name: str
    title: str
    functions: Mapping[int, Function]
    facets: Indices | None = None
    part: str = ""
    varies: bool = True

    @property
    def first(self) -> Function:
        return next(iter(self.functions.values()))

    def apart(self) -> list["Field"]:
        """Itself, and if it has several functions, a field for each."""
        if len(self.functions) == 1:
            return [self]
        return [self] + [
            replace(self, name=f"{self.role}[{i}]{self.part}", functions={i: function})
            for i, function in self.functions.items()
        ]


def listed(given: Given) -> list[Stored]:
    return list(given) if isinstance(given, list | tuple) else [given]


def placement_in(root: Mesh, mesh: Mesh) -> Placement | None:
    """Where the mesh of a field lies in that of its result, or None if they are the same."""
    if mesh is root:
        return None
    placement = placement_of(mesh)
    if placement is None or placement.root is not root:
        raise InputError(
            "A field is neither on the result's mesh nor on a submesh from its Domain.submesh. "
            "Interpolate it to a space there."
        )
    return placement


def named_fields(
    root: Mesh,
    state: Given,
    control: Given,
    adjoint: Given | None,
    *,
    control_facets: Sequence[Indices | None],
    step: int,
    chosen: Sequence[int],
) -> list[Field]:
    """The `chosen` states, the controls, and those states' adjoints, in that order. Collective.

    Of a `Series`, they hold the function at `step`. Parameters are left out.
    """
    count, given = len(listed(state)), listed(control)
    places = [i for i, each in enumerate(given) if not is_parameter(each)]
    states, controls = _at(step, state, chosen), _at(step, control, places)
    groups = _groups(root, states)
    state_names, control_names = _names(states, groups), _names(controls, [[i] for i in places])

    fields = [_joined("state", states, group, state_names, count) for group in groups]
    for i in places:
        field = _joined("control", controls, [i], control_names, len(given))
        facets = control_facets[i] if control_facets else None
        fields.append(replace(field, facets=facets, varies=isinstance(given[i], Series)))
    if adjoint is not None:
        adjoints = _at(step, adjoint, chosen)
        fields += [_joined("adjoint", adjoints, group, state_names, count) for group in groups]
    return [part for field in fields for part in _parts(field, ": part ")]


def multiplier_fields(multipliers: Sequence[Multiplier], step: int, signs: bool) -> list[Field]:
    """Those of the pointwise limits, or their `signs`, which show where the limits are active."""
    fields = []
    for k, each in enumerate(multipliers):
        if not isinstance(each, Function | Series):
            continue
        function, name = each[step] if isinstance(each, Series) else each, f"constraints[{k}]"
        if signs:
            function = function.copy()
            function.x.array[:] = np.sign(function.x.array)
        title = f"{name} is active" if signs else f"multiplier of {name}"
        varies = isinstance(each, Series)
        fields.append(Field("constraint", f"multiplier[{k}]", title, {k: function}, varies=varies))
    return fields


def highest_degree(fields: Sequence[Field]) -> int:
    functions = (function for field in fields for function in field.functions.values())
    return max(1, *(function.ufl_element().embedded_superdegree for function in functions))


def _at(step: int, given: Given, places: Sequence[int]) -> dict[int, Function]:
    fields = listed(given)
    return {i: fields[i][step] if isinstance(fields[i], Series) else fields[i] for i in places}


def _groups(root: Mesh, states: Mapping[int, Function]) -> list[list[int]]:
    """Each state joins the first group of states with its shape, if it shares no cell with them."""
    cells = {}
    for i, state in states.items():
        placement = placement_in(root, state.function_space.mesh)
        if placement and not placement.of_facets and not state.ufl_element().is_real:
            cells[i] = placement.inside
    overlap = _overlap(root, list(cells.values()))
    rows = {i: row for row, i in enumerate(cells)}

    def fit(i: int, j: int) -> bool:
        alike = _shapes(states[i].ufl_element()) == _shapes(states[j].ufl_element())
        return alike and i in rows and j in rows and not overlap[rows[i], rows[j]]

    groups: list[list[int]] = []
    for i in states:
        if group := next((group for group in groups if all(fit(i, j) for j in group)), None):
            group.append(i)
        else:
            groups.append([i])
    return groups


def _overlap(root: Mesh, cells: Sequence[np.ndarray]) -> np.ndarray:
    """For each two sets of cells, whether they share one on any rank."""
    if len(cells) < 2:
        return np.ones((1, 1), bool)
    marks = np.array(cells, np.float32)
    return root.comm.allreduce(marks @ marks.T) > 0


def _shapes(element: AbstractFiniteElement) -> tuple:
    if element.is_mixed:
        return tuple(_shapes(part) for part in element.sub_elements)
    return tuple(element.reference_value_shape)


def _names(functions: Mapping[int, Function], groups: Sequence[Sequence[int]]) -> dict[int, str]:
    """The names that the user gave, numbered where they would not tell the panels apart."""
    given = {i: function.name for i, function in functions.items() if function.name != UNNAMED}
    uses = Counter(name for group in groups for name in {given.get(i) for i in group})
    return {i: name if uses[name] == 1 else f"{name} {i}" for i, name in given.items()}


def _joined(
    role: str,
    functions: Mapping[int, Function],
    group: Sequence[int],
    names: Mapping[int, str],
    count: int,
) -> Field:
    """The field of a `group` among the `count` that have this role."""
    is_all, name = len(group) == count, f"{role}[{'+'.join(map(str, group))}]"
    # With several mixed states, "state[0]" would read as the first of them, and not as a part.
    if is_all and (count == 1 or not functions[group[0]].ufl_element().is_mixed):
        name = role
    return Field(role, name, _title(role, group, names, is_all), {i: functions[i] for i in group})


def _title(role: str, group: Sequence[int], names: Mapping[int, str], is_all: bool) -> str:
    if names.keys() & group:
        title = ", ".join(dict.fromkeys(names.get(i, f"state {i}") for i in group))
        return f"adjoint of {title}" if role == "adjoint" else title
    if is_all:
        return role
    return f"{role}{'s' if len(group) > 1 else ''} {', '.join(map(str, group))}"


def _parts(field: Field, joint: str) -> Iterator[Field]:
    element = field.first.ufl_element()
    if not element.is_mixed:
        yield field
        return
    for k in range(element.num_sub_elements):
        functions = {i: function.sub(k).collapse() for i, function in field.functions.items()}
        name, title, part = f"{field.name}[{k}]", f"{field.title}{joint}{k}", f"{field.part}[{k}]"
        yield from _parts(
            replace(field, name=name, title=title, functions=functions, part=part), "."
        )
