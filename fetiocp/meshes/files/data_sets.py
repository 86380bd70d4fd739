"""One array of a PyVista data set, or of a file that PyVista reads, as a function of position."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fetiocp.errors import InputError
from fetiocp.parallel import Array, Mask

if TYPE_CHECKING:
    import pyvista


class DataSet:
    """The `array` of a `source`, for a space of some value `shape`. It leaves the source alone.

    Points without cells are joined by Delaunay's triangulation.

    Attributes:
        name: That of the array.
    """

    def __init__(self, source: object, array: str | None, shape: tuple[int, ...]) -> None:
        whole = _opened(source)
        self.name = _chosen(whole, array)
        on_points = self.name in whole.point_data
        values = _fitted(self.name, (whole.point_data if on_points else whole.cell_data), shape)
        self._grid, self._width = whole.copy(deep=False), values.shape[1]
        self._grid.clear_data()
        (self._grid.point_data if on_points else self._grid.cell_data)["values"] = values
        if on_points and not (whole.n_cells and whole.max_cell_dimensionality):
            self._grid = _joined(self._grid)

    def sample(self, points: Array, reach: float) -> tuple[Array, Mask]:
        """The values in rows, and which points are within `reach` times a cell's size of a cell."""
        values, covered = self._probed(points)
        if (outside := np.flatnonzero(~covered)).size:
            cells, nearest = self._grid.find_closest_cell(points[outside], True)
            cells, nearest = np.atleast_1d(cells), np.atleast_2d(nearest)
            gaps = np.linalg.norm(nearest - points[outside], axis=1)
            distinct, inverse = np.unique(cells, return_inverse=True)
            beside = self._grid.extract_cells(distinct)
            middles = beside.cell_centers().points[inverse]
            values[outside], found = self._probed(nearest + 1e-9 * (middles - nearest))
            covered[outside] = found & (gaps <= reach * _sizes(beside)[inverse])
        return values, covered

    def _probed(self, points: Array) -> tuple[Array, Mask]:
        import pyvista

        if not len(points):
            return np.zeros((0, self._width)), np.zeros(0, bool)
        found = pyvista.PointSet(points).sample(self._grid, tolerance=1e-7 * self._grid.length)
        values = np.array(found["values"], float).reshape(len(points), self._width)
        return values, np.array(found["vtkValidPointMask"], bool)


def _opened(source: object) -> "pyvista.DataSet":
    import pyvista

    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not path.is_file():
            raise InputError(f"{path} is not a file. Check the name and the folder.")
        try:
            with pyvista.VtkErrorCatcher(raise_errors=True, send_to_logging=False):
                source = pyvista.read(path)
        except Exception as error:
            raise InputError(
                f"PyVista cannot read {path} ({' '.join(str(error).split())[:200]}). Give a whole "
                "file in one of its formats, such as VTU, VTI or VTK."
            ) from None
    if isinstance(source, pyvista.MultiBlock) and source.n_blocks:
        source = source.combine()
    if not isinstance(source, pyvista.DataSet):
        raise InputError(
            f"The source is a {type(source).__name__}. Give a Function, a PyVista data set or the "
            "name of a file."
        )
    if not source.n_points:
        raise InputError("The data set has no points. Check the file that it came from.")
    return source


def _chosen(data: "pyvista.DataSet", array: str | None) -> str:
    names = list(dict.fromkeys([*data.point_data, *data.cell_data]))
    if array in names or (array is None and len(names) == 1):
        return array or str(names[0])
    fault = "has no single array" if array is None else f"has no array {array!r}"
    raise InputError(
        f"The data set {fault}. Those on its points and cells are: {', '.join(names) or 'none'}. "
        "Name one with array=."
    )


def _fitted(name: str, arrays: "pyvista.DataSetAttributes", shape: tuple[int, ...]) -> Array:
    """The values in rows. VTK pads vectors and tensors to three dimensions, which is undone."""
    if np.asarray(arrays[name]).dtype.kind not in "biuf":
        raise InputError(f"The array {name!r} holds no real numbers. Name another with array=.")
    values = np.array(arrays[name], float).reshape(len(arrays[name]), -1)
    if values.shape[1] == np.prod(shape):
        return values
    if shape and max(shape) < 3 and values.shape[1] == 3 ** len(shape):
        padded = values.reshape(-1, *[3] * len(shape))
        return padded[:, *map(slice, shape)].reshape(len(values), -1)
    raise InputError(
        f"The array {name!r} has {values.shape[1]} component(s), and the space has the shape "
        f"{shape}. Give a space with as many, or name another array."
    )


def _joined(cloud: "pyvista.DataSet") -> "pyvista.UnstructuredGrid":
    import pyvista
    from scipy.spatial import Delaunay, QhullError

    points = np.asarray(cloud.points, float)
    spread = points[:, np.ptp(points, axis=0) > 0]
    order, kinds = np.argsort(spread.sum(axis=1)), pyvista.CellType
    try:
        line = np.column_stack([order[:-1], order[1:]])
        cells = line if spread.shape[1] == 1 else Delaunay(spread).simplices
    except (QhullError, ValueError):
        raise InputError(
            "The data set has no cells, and its points span none. Give it cells, or use its points "
            "as Sensors."
        ) from None
    kind = {2: kinds.LINE, 3: kinds.TRIANGLE, 4: kinds.TETRA}[cells.shape[1]]
    grid = pyvista.UnstructuredGrid({kind: cells}, points)
    grid["values"] = cloud["values"]
    return grid


def _sizes(grid: "pyvista.UnstructuredGrid") -> Array:
    """The longest side of the box around each cell."""
    corners, firsts = np.asarray(grid.points)[grid.cell_connectivity], grid.offset[:-1]
    return (np.maximum.reduceat(corners, firsts) - np.minimum.reduceat(corners, firsts)).max(axis=1)
