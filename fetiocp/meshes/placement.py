"""Where a submesh lies in the mesh that it was taken from."""

import functools
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx.mesh import (
    EntityMap,
    Mesh,
    MeshTags,
    create_submesh,
    meshtags,
    transfer_meshtags_to_submesh,
)

from fetiocp.parallel import Indices, Mask

_PLACEMENT = "_fetiocp_placement"  # on the UFL domain, which is all that a form knows of a mesh


def facets_of_cells(mesh: Mesh) -> Indices:
    """The facets of each local cell, in the cell's own order."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim, dim - 1)
    return topology.connectivity(dim, dim - 1).array.reshape(-1, mesh.ufl_cell().num_facets)


def local_count(mesh: Mesh, dim: int) -> int:
    """The number of this rank's entities of a dimension, ghosts included."""
    index_map = mesh.topology.index_map(dim)
    return int(index_map.size_local + index_map.num_ghosts)


@dataclass(frozen=True, eq=False)
class Placement:
    """A submesh of cells or of facets. A submesh of a submesh has the same root.

    Attributes:
        root: The whole mesh.
        dim: The dimension of the submesh's cells.
        entities: The root's cell or facet for each local cell.
        facets: For a submesh of cells, the root's facet for each local facet.
        name: What messages call the submesh.
        maps: DOLFINx's maps to the root, of the vertices and of the cells.
    """

    root: Mesh
    dim: int
    entities: Indices
    facets: Indices
    name: str
    maps: tuple[EntityMap, EntityMap]

    @property
    def of_facets(self) -> bool:
        return self.dim < self.root.topology.dim

    @functools.cached_property
    def inside(self) -> Mask:
        """Marks the root's local cells, or facets, that the submesh holds."""
        inside = np.zeros(local_count(self.root, self.dim), bool)
        inside[self.entities] = True
        return inside


def placement_of(mesh: Mesh | ufl.Mesh) -> Placement | None:
    """None for a mesh that did not come from `Domain.submesh`."""
    return getattr(mesh.ufl_domain() if isinstance(mesh, Mesh) else mesh, _PLACEMENT, None)


def root_of(mesh: Mesh) -> Mesh:
    return placement.root if (placement := placement_of(mesh)) else mesh


def mesh_of(domain: ufl.Mesh) -> Mesh:
    """The whole mesh behind a UFL domain, for an expression that holds no `Function`."""
    placement = placement_of(domain)
    return placement.root if placement else Mesh(domain.ufl_cargo(), domain)


def is_within(domain: ufl.Mesh, root: Mesh) -> bool:
    """Whether a UFL domain is that of `root`, or of one of its submeshes."""
    placement = placement_of(domain)
    return placement.root is root if placement else bool(domain == root.ufl_domain())


class Facets(np.ndarray):
    """Local facets that remember their mesh, so that they can be found on a related one."""

    mesh: Mesh | None

    @classmethod
    def of(cls, mesh: Mesh, facets: Indices) -> "Facets":
        found = np.asarray(facets, np.int32).view(cls)
        found.mesh = mesh
        return found

    def __array_finalize__(self, source: object) -> None:
        self.mesh = getattr(source, "mesh", None)

    def __array_wrap__(  # type: ignore[override]
        self, array: np.ndarray, context: object = None, scalar: bool = False
    ) -> np.ndarray:
        """What is computed from them is plain."""
        return array[()] if scalar else np.asarray(array)

    def __reduce__(self) -> str | tuple[object, ...]:
        return np.asarray(self).__reduce__()

    def on(self, mesh: Mesh) -> Indices:
        """Those that `mesh` has, in its own numbers."""
        facets = np.asarray(self)
        if self.mesh is None or mesh is self.mesh:
            return facets
        source, target = placement_of(self.mesh), placement_of(mesh)
        if any(placement and placement.of_facets for placement in (source, target)):
            return facets[:0]
        facets = source.facets[facets] if source else facets
        found = np.flatnonzero(np.isin(target.facets, facets)) if target else np.sort(facets)
        return found.astype(np.int32)


def placed_submesh(root: Mesh, dim: int, entities: Indices, name: str) -> Mesh:
    """The submesh of these local cells or facets, ghosts included. Collective."""
    mesh, entity_map, vertex_map, _ = create_submesh(root, dim, np.asarray(entities, np.int32))
    cells = np.arange(local_count(mesh, dim), dtype=np.int32)
    entities, facets = entity_map.sub_topology_to_topology(cells, False), cells[:0]
    if dim == root.topology.dim:  # a cell lists its facets in the same order in both meshes
        here = facets_of_cells(mesh)
        facets = np.zeros(local_count(mesh, dim - 1), np.int32)
        facets[here] = facets_of_cells(root)[entities]
    placement = Placement(root, dim, entities, facets, name, (vertex_map, entity_map))
    setattr(mesh.ufl_domain(), _PLACEMENT, placement)
    return mesh


def inherited(
    tags: MeshTags, entities: Indices, parent: Mesh, mesh: Mesh, maps: tuple[EntityMap, EntityMap]
) -> MeshTags:
    """`tags` on a submesh of `parent`, in whose numbers they mark `entities`. Collective.

    `maps` are those of the vertices and of the cells, from `create_submesh`.
    """
    order = np.argsort(entities)
    values = tags.values[order].astype(np.promote_types(tags.values.dtype, np.int32))
    on_parent = meshtags(parent, tags.dim, entities[order], values)
    on_mesh = transfer_meshtags_to_submesh(on_parent, mesh, *maps)
    on_mesh.name = tags.name
    return on_mesh
