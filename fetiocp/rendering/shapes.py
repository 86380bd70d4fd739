"""The geometry in a scene: surfaces, cuts, outlines, subdomain borders and arrows."""

from typing import TYPE_CHECKING

import numpy as np

from fetiocp.errors import InputError
from fetiocp.parallel import Array, Indices

if TYPE_CHECKING:
    from pyvista import DataSet, PolyData

type Cut = tuple[int, float]  # an axis, and the position on it beyond which nothing is drawn


def place_cut(points: Array, axis: int, position: float | None) -> Cut:
    """Check that the plane meets the mesh. With no position it goes through the middle."""
    low, high = points[..., axis].min(), points[..., axis].max()
    if position is None:
        position = (low + high) / 2
    if not low + 1e-5 * (high - low) < position <= high + 1e-9 * (high - low):
        low, high = np.round([low, high], 9 - int(np.log10(high - low))) + 0.0
        raise InputError(
            f"The slice at {'xyz'[axis]} = {position:g} misses the mesh. "
            f"Choose a position between {low:g} and {high:g}."
        )
    return axis, position - 1e-6 * (high - low)  # off any facets, where fields have two values


def surface(grid: "DataSet", cut: Cut | None) -> "PolyData":
    """What can be seen of `grid` from outside, once it is cut."""
    if cut is not None:
        normal = np.eye(3)[cut[0]]
        grid = grid.clip(normal, origin=cut[1] * normal)
    return grid.extract_surface(algorithm="dataset_surface")


def outline(skin: "PolyData") -> "PolyData":
    """The rim and the sharp edges of a surface. A curve is its own outline."""
    if skin.n_lines or not skin.n_cells:
        return skin
    skin = skin.compute_normals()  # turns neighbours the same way up, or every edge looks sharp
    return skin.extract_feature_edges(40, non_manifold_edges=False, manifold_edges=False)


def borders(skin: "PolyData") -> "PolyData":
    """The edges of a surface at which its cell data "subdomain" changes, with its point data."""
    import pyvista

    skin = skin.triangulate().clean(tolerance=1e-9, absolute=False)
    if skin.n_lines or not skin.n_cells:
        return pyvista.PolyData()
    edges = np.sort(skin.regular_faces[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
    order = np.lexsort(edges.T)
    edges, tags = edges[order], skin.cell_data["subdomain"].repeat(3)[order]
    between = edges[1:][(edges[1:] == edges[:-1]).all(axis=1) & (tags[1:] != tags[:-1])]
    if not len(between):
        return pyvista.PolyData()
    lines = pyvista.PolyData(skin.points, lines=np.insert(between, 0, 2, axis=1).ravel())
    lines.point_data.update(skin.point_data)
    return lines


def warped(shape: "PolyData", factor: float) -> "PolyData":
    """`shape`, moved by `factor` times its data "vector"."""
    if not factor or not shape.n_cells:
        return shape
    shape = shape.copy()
    shape.points = shape.points + factor * np.nan_to_num(shape.point_data["vector"])
    return shape


def arrows(skin: "PolyData", spacing: float, longest: float | None = None) -> "PolyData":
    """Evenly spread arrows for the data "vector". The `longest` is about `spacing` long."""
    import pyvista

    source = skin.cell_centers() if "vector" in skin.cell_data else skin
    points, vectors = source.points, np.nan_to_num(source.point_data["vector"])
    steps = (points - points.min(axis=0)) / spacing
    boxes = np.rint(steps)
    order = np.argsort(np.linalg.norm(steps - boxes, axis=1))
    chosen = order[np.unique(boxes[order], axis=0, return_index=True)[1]]
    if longest is None:
        longest = np.linalg.norm(vectors[chosen], axis=1).max()
    if longest == 0:
        return pyvista.PolyData()
    tails = pyvista.PolyData(points[chosen])
    tails["arrow"] = vectors[chosen] / longest * spacing
    shape = pyvista.Arrow(tip_length=0.35, tip_radius=0.13, shaft_radius=0.035, tip_resolution=8)
    return tails.glyph(orient="arrow", scale="arrow", geom=shape)


def edge_points(lines: "PolyData") -> Array:
    """The ends and the middles of `lines`."""
    if not lines.n_lines:
        return np.zeros((0, 3))
    ends = lines.points[lines.lines.reshape(-1, 3)[:, 1:]]
    return np.vstack([ends.reshape(-1, 3), ends.mean(axis=1)])


def label_points(centres: Array, tags: Indices, edges: Array) -> tuple[Array, Indices]:
    """For each tag, a cell centre that is well clear of the points `edges`, and the tag.

    Of those that are, it is the nearest to the middle of the tag's cells.
    """
    from scipy.spatial import KDTree

    names, group, counts = np.unique(tags, return_inverse=True, return_counts=True)
    middles, widest = np.zeros((len(names), 3)), np.zeros(len(names))
    np.add.at(middles, group, centres / counts[group, None])
    room = KDTree(edges).query(centres)[0]
    np.maximum.at(widest, group, room)
    cramped = room < 0.8 * widest[group]
    order = np.lexsort([np.linalg.norm(centres - middles[group], axis=1), cramped])
    return centres[order[np.unique(group[order], return_index=True)[1]]], names


def dots(points: Array, colour: tuple[int, int, int], size: int) -> object:
    """An actor with a dot of so many pixels at each point, in front of all else."""
    import pyvista
    from vtkmodules.vtkRenderingCore import vtkActor2D, vtkCoordinate, vtkPolyDataMapper2D

    actor, mapper, space = vtkActor2D(), vtkPolyDataMapper2D(), vtkCoordinate()
    space.SetCoordinateSystemToWorld()
    mapper.SetTransformCoordinate(space)
    mapper.SetInputData(pyvista.PolyData(points))
    actor.SetMapper(mapper)
    actor.GetProperty().SetColor(colour)
    actor.GetProperty().SetPointSize(size)
    return actor
