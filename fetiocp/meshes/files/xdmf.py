"""Makes one mesh with tags from the grids of XDMF files.

DOLFINx needs the grids' names and cannot always read compressed HDF5, and meshio reads only
files of one grid. So the XML is read by the modules beside this one, and the heavy data by h5py.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fetiocp.errors import InputError
from fetiocp.meshes.elements import UNTAGGED, VERTICES
from fetiocp.meshes.files.contents import Block, Contents, damaged
from fetiocp.meshes.files.tags import add_attribute, add_set
from fetiocp.meshes.files.xdmf_grids import Grid, read_grids
from fetiocp.parallel import Array, Indices


def parse_xdmf(path: Path, tag_files: Sequence[Path]) -> Contents:
    """The first grid of the highest dimension in `path`, with the tags of all the files."""
    notes: list[str] = []
    grids = sorted(read_grids(path, notes), key=lambda grid: grid.derived)
    meshes = [grid for grid in grids if grid.points is not None]
    if not meshes:
        raise InputError(
            "It has no grid with both a topology and a geometry. If it holds only tags, "
            "use read_mesh(mesh_file, tags=[this_file])."
        )
    main = max(meshes, key=lambda grid: grid.dim)
    assert main.points is not None
    _check_nodes(main, main.points)
    blocks = [Block(run.cell, run.nodes, np.full(len(run.nodes), UNTAGGED)) for run in main.runs]
    contents = Contents(main.points, blocks, "vtk", notes=notes)
    add_tags(contents, tag_files)
    others = [grid for grid in grids if _is_another_mesh(grid, main)]
    if others:
        notes.append("It holds several meshes, of which only the first was read.")
    _attach(contents, [grid for grid in grids if not any(grid is other for other in others)])
    return contents


def add_tags(contents: Contents, tag_files: Sequence[Path]) -> None:
    """Add the tags in XDMF files to a mesh."""
    for path in tag_files:
        try:
            grids = read_grids(path, contents.notes)
            if not any(grid.tags or grid.sets for grid in grids):
                raise InputError("It has no integer attribute on cells or facets. Leave it out.")
            _attach(contents, grids)
        except InputError as error:
            raise InputError(f"The fault is in its tags file {path}. {error}") from None


def _is_another_mesh(grid: Grid, main: Grid) -> bool:
    if grid is main or grid.dim != main.dim:
        return False
    if not grid.has_points(main.points):
        return True
    if grid.tags or grid.sets or grid.derived:
        return False
    pairs = zip(grid.runs, main.runs)
    return grid.count != main.count or not all(np.array_equal(a.nodes, b.nodes) for a, b in pairs)


def _check_nodes(grid: Grid, points: Array) -> None:
    if any(run.nodes.min() < 0 or run.nodes.max() >= len(points) for run in grid.runs):
        raise damaged(
            f"an element uses a node that is not among the {len(points)} points (if they count "
            'from 1, the Topology needs BaseOffset="1")'
        )


def _attach(contents: Contents, grids: list[Grid]) -> None:
    """Add the groups of `grids`. Sets come last, as they take numbers that are still free."""
    placed = [(grid, _placed(grid, contents)) for grid in grids if grid.tags or grid.sets]
    for grid, blocks in placed:
        for name, values in grid.tags.items():
            add_attribute(contents, name, blocks, values)
    for grid, blocks in placed:
        for name, elements in grid.sets:
            add_set(contents, name, blocks, elements)


def _placed(grid: Grid, contents: Contents) -> list[Block]:
    """The elements of `grid` on the mesh's points, each with its position as its number."""
    _check_nodes(grid, contents.points if grid.points is None else grid.points)
    nodes = [run.nodes for run in grid.runs]
    if grid.points is not None and not grid.has_points(contents.points):
        vertices = [run.nodes[:, : VERTICES[run.cell]] for run in grid.runs]
        nodes = _located(vertices, grid.points, contents)
    return [Block(run.cell, rows, run.elements) for run, rows in zip(grid.runs, nodes)]


def _located(vertices: list[Indices], points: Array, contents: Contents) -> list[Indices]:
    """`vertices` of `points` as the indices of the mesh's points at the same places."""
    from scipy.spatial import KDTree

    targets = contents.points
    if not (np.isfinite(points).all() and np.isfinite(targets).all()):
        raise damaged("some coordinates are not finite")
    distances, nearest = KDTree(targets).query(points)
    tolerance = 1e-6 * np.ptp(targets, axis=0).max()  # allows for single precision
    if any(distances[rows].max() > tolerance for rows in vertices):
        raise InputError("Its tags lie on points that the mesh lacks. Save both from one mesh.")
    used = np.zeros(len(targets), dtype=bool)
    for block in contents.blocks:
        used[block.vertices] = True
    spots = np.unique(targets, axis=0, return_inverse=True)[1].ravel()
    doubled = np.bincount(spots, weights=used)[spots] > 1
    if any(doubled[nearest[rows]].any() for rows in vertices):
        raise InputError(
            "Its tags have points of their own, and lie where the mesh has two vertices at one "
            "place, as on a crack. Save the tags with all the points of the mesh, in their order."
        )
    return [nearest[rows] for rows in vertices]
