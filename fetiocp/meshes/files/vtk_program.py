"""The program that by_vtk.py starts: `vtk_program.py OUTPUT FILE SUFFIX`.

It pickles a list of grids, and imports nothing of fetiocp's, which would start MPI.
"""

import pickle
import sys
from pathlib import Path
from typing import Any

import numpy as np

type Grid = dict[str, Any]


def plain_grid(dataset: Any) -> Grid:
    """A PyVista grid as arrays."""
    grid = dataset.cast_to_unstructured_grid()
    offsets = grid.GetCells().GetOffsetsArray() if grid.n_cells else [0]
    return {
        "points": np.asarray(grid.points),
        "offsets": np.asarray(offsets, np.int64),
        "nodes": np.asarray(grid.cell_connectivity if grid.n_cells else [], np.int64),
        "types": np.asarray(grid.celltypes, np.int64),
        "arrays": {name: np.asarray(values) for name, values in grid.cell_data.items()},
    }


def _exodus(file: str) -> list[Grid]:
    """The blocks and side sets, on all the points, each with its number and name."""
    import pyvista
    from vtkmodules.vtkIOExodus import vtkExodusIIReader

    reader, grids = vtkExodusIIReader(), []
    reader.SetFileName(file)
    reader.SetSqueezePoints(False)
    reader.ApplyDisplacementsOff()
    reader.UpdateInformation()
    for k in range(reader.GetNumberOfObjects(reader.SIDE_SET)):
        reader.SetObjectStatus(reader.SIDE_SET, k, 1)
    reader.Update()
    output = pyvista.wrap(reader.GetOutput())
    points: dict[str, Any] = {}
    for title, kind in {"Element Blocks": reader.ELEM_BLOCK, "Side Sets": reader.SIDE_SET}.items():
        for k, dataset in enumerate(output[title] if output.n_blocks else []):
            if dataset is not None and dataset.n_cells:
                grid, name = plain_grid(dataset), reader.GetObjectName(kind, k)
                points = points or {"points": grid["points"]}  # so that they are pickled once
                grid["name"] = "" if name.startswith("Unnamed ") else name
                grid |= {"number": reader.GetObjectId(kind, k), "of_sides": title == "Side Sets"}
                grids.append(grid | points)
    return grids


def main(output: str, file: str, suffix: str) -> None:
    """VTK prints what goes wrong, and goes on with a part of the file."""
    import pyvista

    complaints = []
    with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as catcher:
        try:
            is_exodus = suffix == ".exo"
            grids = (
                _exodus(file) if is_exodus else [plain_grid(pyvista.read(file, force_ext=suffix))]
            )
        except Exception as error:
            complaints.append(str(error))
    if complaints := [event.alert for event in catcher.events] + complaints:
        sys.exit(" ".join(complaints[0].split())[:300])
    Path(output).write_bytes(pickle.dumps(grids))


if __name__ == "__main__":
    main(*sys.argv[1:])
