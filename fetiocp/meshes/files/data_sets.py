"""One array of a PyVista data set, or of a file that PyVista reads, as a function of position."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fetiocp.errors import InputError
from fetiocp.parallel import Array, Mask

if TYPE_CHECKING:
    import pyvista

_BLANKS, _HIDDEN_POINT, _HIDDEN_CELL = "vtkGhostType", 2, 32
_ARRAY = re.compile(rb"(?i)(SCALARS|VECTORS|NORMALS|TENSORS) .*|LOOKUP_TABLE \S+|\S+ \d+ \d+ \w+")


class DataSet:
    """The `array` of a `source`, for a space of some value `shape`. It leaves the source alone.

    Points without cells are joined by Delaunay's triangulation.

    Attributes:
        name: That of the array.
    """

    def __init__(self, source: object, array: str | None, shape: tuple[int, ...]) -> None:
        whole = _visible(_opened(source))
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
            cells, nearest = self._grid.find_closest_cell(
                points[outside], return_closest_point=True
            )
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
        source = _read(Path(source).expanduser())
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


def _read(path: Path) -> "pyvista.DataObject":
    """VTK's readers go on after an error, and leave the rest of an array unset."""
    import pyvista

    if not path.is_file():
        raise InputError(f"{path} is not a file. Check the name and the folder.")
    try:
        with pyvista.VtkErrorCatcher(send_to_logging=False) as catcher:
            data = pyvista.read(path)
        faults = [str(event) for event in catcher.events if "error" in str(event).lower()]
    except Exception as error:
        faults = [str(error)]
    if not faults and path.suffix.lower() == ".vtk" and _ends_early(path.read_bytes(), data):
        faults = ["its last array ends early"]
    if faults:
        raise InputError(
            f"PyVista cannot read {path} ({' '.join(faults[0].split())[:200]}). Give a whole file "
            "in one of its formats, such as VTU, VTI or VTK."
        )
    return data


def _ends_early(text: bytes, data: "pyvista.DataSet") -> bool:
    """For a legacy file in ASCII, where VTK does not notice that."""
    if b"ASCII" not in b"".join(text[:1000].upper().splitlines()[2:3]):
        return False
    *_, last = re.finditer(rb"^(?!nan|inf)[a-z_].*", text, re.IGNORECASE | re.MULTILINE)
    sizes = [
        array.size for arrays in (data.point_data, data.cell_data) for array in arrays.values()
    ]
    return bool(_ARRAY.fullmatch(last[0].strip())) and len(text[last.end() :].split()) not in sizes


def _visible(data: "pyvista.DataSet") -> "pyvista.DataSet":
    """Without the cells and the points that VTK's blanking hides."""
    for arrays, hidden in ((data.cell_data, _HIDDEN_CELL), (data.point_data, _HIDDEN_POINT)):
        if _BLANKS in arrays and (shown := np.asarray(arrays[_BLANKS]) & hidden == 0).sum() < len(
            shown
        ):
            bare = data.copy()
            (bare.cell_data if hidden == _HIDDEN_CELL else bare.point_data).remove(_BLANKS)
            plain = {"pass_point_ids": False, "pass_cell_ids": False}
            if hidden == _HIDDEN_CELL:
                return _visible(bare.extract_cells(shown, **plain))
            return bare.extract_points(shown, adjacent_cells=False, **plain)
    return data


def _chosen(data: "pyvista.DataSet", array: str | None) -> str:
    names = list(dict.fromkeys(n for n in [*data.point_data, *data.cell_data] if n != _BLANKS))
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
    from vtkmodules.util.numpy_support import vtk_to_numpy

    corners = np.asarray(grid.points)[grid.cell_connectivity]
    firsts = vtk_to_numpy(grid.GetCells().GetOffsetsArray())[:-1]
    return (np.maximum.reduceat(corners, firsts) - np.minimum.reduceat(corners, firsts)).max(axis=1)
