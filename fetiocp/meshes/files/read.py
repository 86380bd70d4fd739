"""Reads a mesh of any supported format into a Domain."""

import os
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fetiocp.errors import InputError
from fetiocp.meshes.distribute import distribute
from fetiocp.meshes.domain import Domain
from fetiocp.meshes.files.by_meshio import of_meshio
from fetiocp.meshes.files.by_vtk import of_pyvista
from fetiocp.meshes.files.contents import Contents
from fetiocp.meshes.files.formats import check_size, read_file
from fetiocp.meshes.files.tidy import tidy
from fetiocp.meshes.files.xdmf import add_tags
from fetiocp.options import positive
from fetiocp.parallel import together

type FileName = str | os.PathLike[str]

# The module and the class of each kind of mesh in memory, and what takes it.
_OBJECTS = {
    ("meshio", "Mesh"): of_meshio,
    ("vtkmodules.vtkCommonDataModel", "vtkDataObject"): of_pyvista,
}


def read_mesh(
    path: FileName | Any,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    tags: FileName | Iterable[FileName] = (),
    size: float | None = None,
) -> Domain:
    """Read a mesh with its groups of cells and facets. Collective.

    It takes files of Gmsh, XDMF, VTK, Abaqus, Nastran, MED, Exodus II, Medit, Netgen and legacy
    DOLFIN, gzipped or not, and meshes STEP, IGES and BREP files. Rank 0 reads the file, and the
    mesh is then distributed. A `.geo` file is a script that Gmsh runs, and it can run other
    programs: read only those that you trust.

    Args:
        path: The mesh file, a `meshio.Mesh` or a PyVista grid. That of rank 0 counts.
        comm: The ranks that share the mesh.
        tags: Further files that hold cell or facet tags for this mesh: XDMF, or DOLFIN XML.
        size: For CAD geometry, the length of the cells' edges. A STEP file is read in mm.
    """
    summary = None
    with together(comm):
        names = tags if isinstance(tags, Iterable) and not isinstance(tags, str) else [tags]
        tag_files = [_path(name) for name in names]
        size = None if size is None else positive("size", size)
        if comm.rank == 0:
            try:
                if isinstance(path, str | os.PathLike):
                    contents = read_file(source := _path(path), tag_files, size)
                else:
                    source = Path(f"<{type(path).__name__}>")
                    contents = _of_object(path, tag_files, size)
                piece, tables = tidy(contents)
            except (InputError, OSError) as error:
                raise InputError(f"Cannot read the mesh {source}. {error}") from None
            summary = piece.emptied(), tables, source.name, list(dict.fromkeys(contents.notes))
    empty, tables, name, notes = comm.bcast(summary)
    for note in notes:  # on all ranks, so that a filter that raises cannot leave one waiting
        warnings.warn(f"{name}: {note}", stacklevel=2)
    tagged = distribute(comm, piece if comm.rank == 0 else empty)
    return Domain(*tagged, tables=tables, source=name)


def _path(name: object) -> Path:
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"read_mesh needs file names, but got a {type(name).__name__}.")
    return Path(name).expanduser()


def _of_object(mesh: Any, tag_files: list[Path], size: float | None) -> Contents:
    for (module, kind), reader in _OBJECTS.items():
        if isinstance(mesh, getattr(sys.modules.get(module), kind, ())):
            check_size(size, is_geometry=False)
            add_tags(contents := reader(mesh), tag_files)
            return contents
    raise InputError("read_mesh needs file names, a meshio.Mesh or a PyVista grid.")
