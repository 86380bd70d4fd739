"""A mesh split into subdomains."""

import functools
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

from fetiocp.assembly.fields import ghost_scatter
from fetiocp.decomposition import partition
from fetiocp.decomposition.interfaces import Interfaces
from fetiocp.decomposition.picture import plot_subdomains
from fetiocp.decomposition.pieces import Pieces
from fetiocp.decomposition.sides import Sides
from fetiocp.decomposition.submesh import Submesh
from fetiocp.errors import InputError
from fetiocp.meshes import Domain, domain_of
from fetiocp.parallel import Indices


class Decomposition:
    """Subdomains with marked interfaces. Make one with `decompose`. All of it is collective.

    Attributes:
        domain: The `Domain` that is split.
        ids: The subdomains' numbers: the values of the tags given, or else 0, 1, 2 and so on.
    """

    def __init__(self, domain: Domain, labels: Indices) -> None:
        self.domain, self.labels = domain, labels
        self.ids = tuple(partition.distinct(domain.mesh.comm, labels).tolist())

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"<Decomposition into {len(self)} subdomains>"

    @functools.cached_property
    def cell_tags(self) -> MeshTags:
        """The subdomain of each cell."""
        mesh, dim = self.domain.mesh, self.domain.mesh.topology.dim
        values = ghost_scatter(mesh.comm, mesh.topology.index_map(dim)).spread(self.labels)
        return meshtags(mesh, dim, np.arange(len(values)), values.astype(np.int32))

    @functools.cached_property
    def interface_tags(self) -> MeshTags:
        """A marker, from 1 upwards, on the facets between each pair of neighbours.

        A facet where more than two subdomains meet has the lowest of its pairs' markers.
        """
        return self._interfaces.tags()

    @property
    def interfaces(self) -> dict[tuple[int, int], int]:
        """The marker of each pair (i, j) of neighbours, i < j."""
        return dict(self._interfaces.markers)

    def submesh(self, i: int) -> Submesh:
        """Subdomain i as a DOLFINx mesh, with the parent's tags and the interface markers."""
        if i not in self.ids:
            known = list(self.ids) if len(self) < 10 else f"{self.ids[0]} to {self.ids[-1]}"
            raise InputError(f"There is no subdomain {i!r}. The subdomains are {known}.")
        return Submesh(self.domain, self.cell_tags.find(i), self._interfaces, i)

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """Show the subdomains, or write their picture to `path`."""
        return plot_subdomains(self.domain.mesh, self.cell_tags, path)

    @functools.cached_property
    def _interfaces(self) -> Interfaces:
        return Interfaces(self.domain.mesh, self.labels)

    def pieces(self, materials: Indices | None = None) -> Pieces:
        """The connected pieces, each within one of the `materials` of the owned cells."""
        mesh, labels = self.domain.mesh, self.labels
        if materials is not None:
            labels = labels.astype(np.int64) << 32 | materials
        return Pieces(mesh, Sides(mesh), labels)


type Subdomains = int | tuple[int, ...] | MeshTags | Decomposition


def checked(subdomains: Any) -> Subdomains:
    """A count, a grid, tags or a Decomposition, in a form that can be compared."""
    if isinstance(subdomains, MeshTags | Decomposition):
        return subdomains
    grid = isinstance(subdomains, tuple | list)
    counts = subdomains if grid else [subdomains]
    if not all(isinstance(n, Integral) and not isinstance(n, bool) and int(n) > 0 for n in counts):
        raise InputError(
            f"subdomains={subdomains!r} is not valid. Give a positive count, a tuple of positive "
            "counts for a grid, cell MeshTags or a Decomposition."
        )
    return tuple(map(int, counts)) if grid else int(subdomains)


def decompose(mesh_or_domain: Mesh | Domain, subdomains: Subdomains) -> Decomposition:
    """Split a mesh into subdomains with marked interfaces. Collective.

    Args:
        mesh_or_domain: A DOLFINx mesh, or a `Domain`, whose groups the submeshes then keep.
        subdomains: A count for a graph partition, a tuple for a grid of boxes, or cell tags.
    """
    domain, subdomains = domain_of(mesh_or_domain), checked(subdomains)
    if isinstance(subdomains, Decomposition):
        if subdomains.domain.mesh is not domain.mesh:
            raise InputError("The Decomposition is of another mesh. Decompose this one.")
        return subdomains
    if isinstance(subdomains, int):
        return Decomposition(domain, partition.by_graph(domain.mesh, subdomains))
    if isinstance(subdomains, tuple):
        return Decomposition(domain, partition.by_grid(domain.mesh, subdomains))
    return Decomposition(domain, partition.by_tags(domain.mesh, subdomains))
