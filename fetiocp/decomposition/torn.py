"""Torn assembly: every subdomain's matrix in one pass over the user's own mesh."""

from collections.abc import Hashable, Sequence

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.mesh import exterior_facet_indices

from fetiocp.assembly.continuity import Link
from fetiocp.assembly.fields import Field, Stack, global_numbers
from fetiocp.assembly.layout import Copies, Layout
from fetiocp.compat import native, renumbered
from fetiocp.decomposition.pieces import Pieces
from fetiocp.linalg.exchange import Post, Scatter, owners_of, unrolled
from fetiocp.linalg.fetidp.globs import TornNodes
from fetiocp.meshes.placement import Facets
from fetiocp.meshes.points import node_points
from fetiocp.meshes.regions import cells_at_facets, facets_at, owned_sides
from fetiocp.parallel import Indices, Mask, offsets

_TAG = 7311  # for the messages of IndexMap


class TornLayout(Layout):
    """Numbers each pair of a piece and a node, on the rank that solves the piece.

    A form that is attached to this layout assembles to a matrix with one diagonal block for each
    piece. DOLFINx carries the entries from the ranks that hold the cells. Where `links` tie states,
    a piece has copies of the leading nodes in place of their followers.

    A pair's key is `piece * count + node`, where `count` is the global number of nodes.
    """

    def __init__(self, pieces: Pieces, links: Sequence[Link] = ()) -> None:
        super().__init__()
        self.pieces, self._links = pieces, links
        self._field_keys: dict[Hashable, Indices] = {}
        self._stack_keys: dict[Hashable, Indices] = {}
        self._nodes: dict[Hashable, TornNodes] = {}

    def post(self, cells: Indices) -> Post:
        pieces = self.pieces
        return Post(pieces.comm, owners_of(pieces.bounds, pieces.of_cell[cells]))

    def _renumbered(self, field: Field) -> fem.FunctionSpace:
        V, pieces = field.space, self.pieces
        comm, index_map, count = V.mesh.comm, V.dofmap.index_map, V.dofmap.index_map.size_global
        lives = field.lifted.cells[: len(pieces.of_cell)]
        cells = np.flatnonzero(lives) if field.on_submesh else slice(len(lives))
        keys = pieces.of_cell[cells, None] * count + global_numbers(index_map)[V.dofmap.list[cells]]
        keys, inverse = _distinct(keys.ravel())
        ranks = owners_of(pieces.bounds * count, keys)
        away = ranks != comm.rank
        post = Post(comm, ranks[away])
        guests = post.send(keys[away])
        mine = self._field_keys[native(V)] = _merged(keys[~away], guests)
        ghosts = post.reply(offsets(comm, len(mine))[comm.rank] + np.searchsorted(mine, guests))
        local = np.where(away, len(mine) + np.cumsum(away) - 1, np.searchsorted(mine, keys))
        nodes = np.zeros_like(V.dofmap.list)
        nodes[cells] = local[inverse].reshape(-1, nodes.shape[1])
        torn_map = IndexMap(comm, len(mine), ghosts, ranks[away].astype(np.int32), _TAG)
        return renumbered(V, torn_map, nodes)

    def _copied(self, stack: Stack) -> Copies:
        comm, width, size = stack.comm, stack.fields[0].width, stack.bounds[-1]
        parts = [self._dof_keys(stack, k) for k in range(len(stack.fields))]
        keys, embedding = parts[0], None
        if len(parts) > 1:
            pieces, numbers = np.divmod(np.concatenate(parts), size)
            rows, columns, weights = stack.resolved(numbers)
            keys, columns = np.unique(pieces[rows] * size + columns, return_inverse=True)
            embedding = sp.csr_array((weights, (rows, columns)), shape=(len(numbers), len(keys)))
        is_plain = len(parts) == 1  # and then its keys are held once
        own = self._field_keys[native(stack.fields[0].space)]
        self._stack_keys[stack.key] = own if is_plain else keys[::width] // width
        scatter = Scatter.to_numbers(comm, stack.bounds, keys % size)
        return Copies(scatter, list(map(len, parts)), embedding)

    def _dof_keys(self, stack: Stack, k: int) -> Indices:
        """The keys of field k's torn dofs, with the stack's dofs in place of nodes."""
        field = stack.fields[k]
        self.space(field)
        dofmap, keys = field.space.dofmap, self._field_keys[native(field.space)]
        keys = unrolled(keys, dofmap.bs)
        if len(stack.fields) == 1:
            return keys
        pieces, dofs = np.divmod(keys, dofmap.index_map.size_global * dofmap.bs)
        bounds = offsets(stack.comm, dofmap.index_map.size_local * dofmap.bs)
        own = stack.numbers[k][: dofmap.index_map.size_local * dofmap.bs]
        return pieces * stack.bounds[-1] + Scatter.to_numbers(stack.comm, bounds, dofs).spread(own)

    def nodes(self, stack: Stack) -> TornNodes:
        """What the solvers need to know of the torn nodes of Lagrange fields of one shape."""
        if stack.key in self._nodes:
            return self._nodes[stack.key]
        self.copies(stack)
        comm, keys, width = stack.comm, self._stack_keys[stack.key], stack.fields[0].width
        pieces = np.arange(self.pieces.bounds[comm.rank], self.pieces.bounds[comm.rank + 1] + 1)
        count = stack.bounds[-1] // width
        scatter = Scatter.to_numbers(comm, stack.bounds // width, keys % count)
        points = np.vstack([node_points(function.function_space) for function in stack.functions])
        outside = np.concatenate([self._outside(stack, k) for k in range(len(stack.fields))])
        self._nodes[stack.key] = TornNodes(
            scatter=scatter,
            components=width,
            dimension=stack.mesh.topology.dim,
            first=np.searchsorted(keys, pieces * count),
            names=pieces[:-1],
            numbers=keys % count,
            points=np.stack([scatter.spread(x) for x in points.T], axis=1),
            shared=scatter.share(np.ones(len(keys))) > 1,
            outside=scatter.spread(outside),
        )
        return self._nodes[stack.key]

    def _outside(self, stack: Stack, k: int) -> Mask:
        """Marks the owned nodes of field k on its boundary, but for where it is tied."""
        field, mesh = stack.fields[k], stack.mesh
        V, index_map = field.function.function_space, field.function.x.index_map
        if field.on_facets:
            return np.ones(index_map.size_local, bool)
        facets = exterior_facet_indices(mesh.topology)
        if field.on_submesh:
            ends = [{part.state for part in link} for link in self._links if stack.ties]
            partners = {k}.union(*(states for states in ends if k in states))
            cells = np.logical_or.reduce([stack.fields[n].lifted.cells for n in partners])
            bounding = np.flatnonzero(cells_at_facets(mesh, cells) == 1)
            sides = owned_sides(mesh, bounding, field.lifted.cells)
            facets = Facets.of(mesh, facets_at(mesh, sides)).on(V.mesh)
        outside = np.zeros(index_map.size_local + index_map.num_ghosts, bool)
        outside[fem.locate_dofs_topological(V, mesh.topology.dim - 1, facets)] = True
        return outside[: index_map.size_local]

    def joined_at(self, states: Stack, facets: Indices) -> Mask:
        """Marks those interior facets across which a state goes on, or is tied to another."""
        if not states.fields[0].on_submesh:
            return np.ones(len(facets), bool)
        cells = [cells_at_facets(states.mesh, f.lifted.cells)[facets] for f in states.fields]
        tied = [cells[a.state] * cells[b.state] > 0 for a, b in self._links]
        return np.logical_or.reduce([*(count > 1 for count in cells), *tied])

    def find(self, stack: Stack, pieces: Indices, dofs: Indices) -> Indices:
        """The global torn number of each piece's copy of a dof, given its number. Collective."""
        self.copies(stack)
        comm, mine, width = stack.comm, self._stack_keys[stack.key], stack.fields[0].width
        post = Post(comm, owners_of(self.pieces.bounds, pieces))
        keys = post.send((pieces * stack.bounds[-1] + dofs) // width)
        nodes = post.reply(offsets(comm, len(mine))[comm.rank] + np.searchsorted(mine, keys))
        return nodes * width + dofs % width


def _distinct(keys: Indices) -> tuple[Indices, Indices]:
    """As `np.unique` with the inverse, but by a sort that gains from the order of a mesh."""
    order = np.argsort(keys, kind="stable")
    is_new, inverse = np.diff(keys[order], prepend=-1) != 0, np.empty_like(order)
    inverse[order] = np.cumsum(is_new) - 1
    return keys[order[is_new]], inverse


def _merged(ascending: Indices, others: Indices) -> Indices:
    if not len(others):
        return ascending
    both = np.sort(np.concatenate([ascending, others]))
    return both[np.diff(both, prepend=-1) != 0]
