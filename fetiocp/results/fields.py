"""The fields of a result, one by one and by name, and the PyVista grid that holds them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dolfinx.fem import Function
from dolfinx.mesh import MeshTags
from numpy.typing import NDArray

from fetiocp.parallel import Indices, on_root
from fetiocp.rendering.sampling import Sampler

if TYPE_CHECKING:
    import pyvista


@dataclass(frozen=True)
class Field:
    """A scalar, vector or tensor field, and the facets to which it is confined, if any."""

    name: str
    function: Function
    facets: Indices | None = None


def named_fields(
    state: Function, control: Any, adjoint: Function, control_facets: Sequence[Indices | None]
) -> list[Field]:
    """State, controls and adjoint, in that order, with mixed functions taken apart."""
    controls = list(control) if isinstance(control, list | tuple) else [control]
    fields = list(_parts("state", state))
    for i, (u, facets) in enumerate(zip(controls, control_facets or [None] * len(controls))):
        fields += _parts("control" if len(controls) == 1 else f"control[{i}]", u, facets)
    return fields + list(_parts("adjoint", adjoint))


def highest_degree(fields: Sequence[Field]) -> int:
    return max(1, *(field.function.ufl_element().embedded_superdegree for field in fields))


def to_grid(
    fields: Sequence[Field], subdomains: MeshTags | None
) -> "pyvista.UnstructuredGrid | None":
    """One grid with all `fields` on rank 0, and None on other ranks. Collective."""
    mesh = fields[0].function.function_space.mesh
    sampler = Sampler(mesh, highest_degree(fields))
    arrays: dict[str, NDArray] = {field.name: sampler.field(field.function) for field in fields}
    if subdomains is not None:
        arrays["subdomain"] = sampler.tags(subdomains)
    return on_root(mesh.comm, lambda: sampler.grid(arrays))


def _parts(name: str, function: Function, facets: Indices | None = None) -> Iterator[Field]:
    element = function.ufl_element()
    if not element.is_mixed:
        yield Field(name, function, facets)
        return
    for i in range(element.num_sub_elements):
        yield from _parts(f"{name}[{i}]", function.sub(i).collapse(), facets)
