"""The fields in a stored result: what they are called, where they live, and their elements."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fetiocp.errors import InputError
from fetiocp.meshes.placement import Placement
from fetiocp.objectives.series import Series
from fetiocp.parallel import Array
from fetiocp.problems.formulation import Stored
from fetiocp.problems.multipliers import Multiplier
from fetiocp.results.fields import Given, listed, placement_in
from fetiocp.results.parameters import as_field, as_parameter, is_parameter
from fetiocp.results.storage.cells import CellTables
from fetiocp.results.storage.elements import describe, rebuild
from fetiocp.results.storage.folder import Content
from fetiocp.results.storage.manifest import LENGTHS, ON_INTERFACE, field_names, home
from fetiocp.results.storage.plain import Json, decoded, encoded
from fetiocp.results.storage.submeshes import read_submesh
from fetiocp.results.storage.values import read_field


class Catalogue:
    """The fields to store, from those `given` by role. It refuses any that cannot come back.

    Attributes:
        fields: Each by the name of its files.
        meshes: The whole "mesh", and the "interface" if a field lives on one.
        submeshes: Those on which fields live, in the order of their numbers.
        entries: What the manifest says of all this.
    """

    def __init__(
        self,
        root: Mesh,
        given: Mapping[str, Given | None],
        multipliers: Sequence[Multiplier],
        times: Array | None,
    ) -> None:
        lengths = {role: _length(fields) for role, fields in given.items()}
        if given["adjoint"] is not None and lengths["adjoint"] != lengths["state"]:
            raise InputError("The states and adjoints do not pair up. Give an adjoint for each.")
        self.fields: dict[str, Stored] = {}
        for role, fields in given.items():
            if fields is not None:
                self.fields.update(zip(field_names(role, lengths[role]), listed(fields)))
        parameters = [name for name, field in self.fields.items() if is_parameter(field)]
        self.fields |= {name: as_field(root, self.fields[name]) for name in parameters}
        numbers = [None if isinstance(m, fem.Function | Series) else m for m in multipliers]
        self.fields |= {
            f"constraint-{k}": multipliers[k] for k, n in enumerate(numbers) if n is None
        }
        self.meshes = {"mesh": root}
        self.submeshes: list[Placement] = []
        described = {name: self._enter(name, field, times) for name, field in self.fields.items()}
        self.entries: dict[str, Json] = {
            "fields": described,
            "states": lengths["state"],
            "controls": lengths["control"],
            "parameters": parameters,
            "constraints": encoded(numbers, "constraint_multipliers"),
            "submeshes": [{"name": s.name, "of_facets": s.of_facets} for s in self.submeshes],
        }

    def _enter(self, name: str, field: Stored, times: Array | None) -> dict[str, Json]:
        V = getattr(field, "function_space", None)
        if V is None or V.component() or self._is_astray(name, V.mesh):
            raise InputError(
                f"The {name} is not a Function or Series of its own on the result's {home(name)}. "
                "Collapse or interpolate it to a space there."
            )
        steps = len(field) if isinstance(field, Series) else None
        if steps is not None and (times is None or steps != len(times)):
            raise InputError(f"The {name} has {steps} steps. Give the result as many times.")
        element, number = describe(V.ufl_element(), name), None
        if placement := placement_in(self.meshes[home(name)], V.mesh):
            _check_on_facets(name, V, placement)
            if placement not in self.submeshes:
                self.submeshes.append(placement)
            number = self.submeshes.index(placement)
        return {"name": field.name, "element": element, "steps": steps, "submesh": number}

    def _is_astray(self, name: str, mesh: Mesh) -> bool:
        """Whether a field on the interface has another mesh than the first one had."""
        return name in ON_INTERFACE and self.meshes.setdefault("interface", mesh) is not mesh


def read_fields(content: Content, tables: Mapping[str, CellTables]) -> dict[str, Given]:
    """The stored fields by role, on the meshes of `tables` or on new submeshes. Collective."""
    manifest = content.manifest
    numbers = range(len(manifest["submeshes"]))
    submeshes = [read_submesh(content, number, tables["mesh"]) for number in numbers]
    fields: dict[str, Given] = {}
    spaces: dict[tuple[Mesh, str], fem.FunctionSpace] = {}
    for name, entry in manifest["fields"].items():
        cells = tables[home(name)]
        mesh = cells.mesh if entry["submesh"] is None else submeshes[entry["submesh"]]
        if (key := (mesh, str(entry["element"]))) not in spaces:
            spaces[key] = fem.functionspace(mesh, rebuild(entry["element"]))
        fields[name] = read_field(content, name, spaces[key], cells)
    fields |= {name: as_parameter(fields[name]) for name in manifest["parameters"]}
    for role, length in LENGTHS.items():
        if manifest[length] is not None and f"{role}-0" in fields:
            fields[role] = [fields.pop(name) for name in field_names(role, manifest[length])]
    fields["constraint_multipliers"] = multipliers_in(manifest, lambda _, name: fields.pop(name))
    return fields


def multipliers_in(manifest: Json, field: Callable[[int, str], Stored]) -> list[Multiplier]:
    """`field` gives those that are no numbers, by their place and their name."""
    return [
        field(k, f"constraint-{k}") if entry is None else np.array(entry, float)[()]
        for k, entry in enumerate(decoded(manifest["constraints"]))
    ]


def _length(fields: Given | None) -> int | None:
    return len(fields) if isinstance(fields, list | tuple) else None


def _check_on_facets(name: str, V: fem.FunctionSpace, placement: Placement) -> None:
    """The dofs on a facet are told apart by their points."""
    if not placement.of_facets or V.dofmap.list.shape[1] == 1:
        return
    if V.ufl_element().is_mixed or not V.element.interpolation_ident:
        raise InputError(
            f"The {name} has the element {V.ufl_element()} on a submesh of facets, where only "
            "values at nodes can be stored. Interpolate each part to a Lagrange or DG space."
        )
