"""Stores a mesh and its tags, and builds them again on any number of ranks."""

import numpy as np
import ufl
from dolfinx import mesh as dmesh
from dolfinx.mesh import Mesh, MeshTags

from fetiocp.linalg.exchange import Fetch
from fetiocp.meshes.distribute import partitioner_for
from fetiocp.meshes.elements import UNTAGGED
from fetiocp.parallel import Array, Indices, anywhere, largest
from fetiocp.results.storage.arrays import StoredArray, write_array
from fetiocp.results.storage.cells import CellTables
from fetiocp.results.storage.conformity import check_cells
from fetiocp.results.storage.elements import rebuild
from fetiocp.results.storage.folder import Content
from fetiocp.results.storage.plain import Json


def write_mesh(content: Content, name: str, cells: CellTables) -> None:
    """Store the points, and the nodes of each cell. Collective."""
    geometry = cells.mesh.geometry
    nodes, points = geometry.dofmaps[0], geometry.index_map()
    cells.write(
        content, f"{name}-cells", points.local_to_global(nodes.ravel()).reshape(nodes.shape)
    )
    write_array(content, f"{name}-points", geometry.x[: points.size_local, : geometry.dim])


def cells_per_facet(cells: CellTables) -> int:
    """More than 2 where the mesh branches. Collective."""
    counts = cells.summed(cells.mesh.topology.dim - 1, cells.sides()[: cells.owned], 1.0)
    return int(largest(cells.comm, counts, 2))


def read_mesh(content: Content, name: str, element: dict[str, Json], links: int) -> Mesh:
    """A stored mesh, partitioned afresh and with ghost cells. Collective."""
    nodes, points = _checked(content, name, element, links)
    comm, partitioner = content.comm, partitioner_for(content.comm, links)
    return dmesh.create_mesh(comm, nodes, ufl.Mesh(rebuild(element)), points, partitioner, links)


def read_interface(content: Content, name: str, element: dict[str, Json], parent: Mesh) -> Mesh:
    """A stored mesh of facets of `parent`, which may be points, or none at all. Collective."""
    comm, dim, stored = content.comm, parent.topology.dim - 1, StoredArray(content, f"{name}-cells")
    if stored.shape[0] == 0:
        return dmesh.create_submesh(parent, dim, np.zeros(0, np.int32))[0]
    nodes, points = _checked(content, name, element, None)
    if dim == 0:
        return dmesh.create_point_mesh(comm, Fetch(comm, len(points), nodes[:, 0])(points))
    unlimited = None  # any number of interface facets may meet
    partitioner = None
    if comm.size > 1:
        partitioner = dmesh.create_cell_partitioner(dmesh.GhostMode.none, unlimited)
    domain = ufl.Mesh(rebuild(element))
    return dmesh.create_mesh(comm, nodes, domain, points, partitioner, unlimited)


def _checked(
    content: Content, name: str, element: dict[str, Json], links: int | None
) -> tuple[Indices, Array]:
    """This rank's share of the cells and the points, if DOLFINx can safely be given them."""
    cells, points = (StoredArray(content, f"{name}-{part}") for part in ("cells", "points"))
    nodes, coordinates = cells.rows(), points.rows()
    if anywhere(content.comm, (nodes < 0) | (nodes >= points.shape[0])):
        raise cells.misfit("uses points that the mesh lacks")
    if element["cell"] != "point":
        check_cells(content, element["cell"], element["degree"], nodes, links)
    return nodes, coordinates


def write_tags(
    content: Content,
    name: str,
    cells: CellTables,
    dim: int,
    entities: Indices,
    values: Indices | int,
) -> None:
    """Store tags of cells or facets. One of the ranks that hold an entity must list it."""
    listed = cells.summed(dim, entities, 1.0)
    means = cells.summed(dim, entities, values) / np.maximum(listed, 1)
    tags = np.where(listed > 0, np.rint(means), UNTAGGED).astype(np.int32)
    cells.write(content, name, tags if dim == cells.mesh.topology.dim else tags[cells.sides()])


def read_tags(content: Content, name: str, cells: CellTables, dim: int) -> MeshTags:
    """Stored tags of cells or facets, ghosts included. Collective."""
    mesh, tags = cells.mesh, cells.read(content, name)
    if dim < mesh.topology.dim:
        sides, by_side = cells.sides(), tags
        tags = np.full(sides.max(initial=-1) + 1, UNTAGGED, np.int32)
        tags[sides] = by_side
    entities = np.flatnonzero(tags != UNTAGGED).astype(np.int32)
    return dmesh.meshtags(mesh, dim, entities, tags[entities])
